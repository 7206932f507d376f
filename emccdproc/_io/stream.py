"""Sources, checked against each other and cut into batches."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from .._errors import InputError
from .arrays import Lazy
from .chunk import Chunk, ReadBuffer
from .header import split_header
from .instruments import CameraSettings
from .parser import Parser, is_finite_collection
from .source import Piece, Sequential, Source
from .stored import Stored

if TYPE_CHECKING:
    from astropy.wcs import WCS

#: Fewer frames than this join the batch before: cosmic rays are found by comparing frames.
FEWEST_IN_BATCH = 8
# A batch grows up to this many times its size to end where a dask chunk does.
_STRETCH = 8


@dataclass(frozen=True)
class RawBatch:
    """Consecutive frames in memory, the first of which is number ``start``."""

    start: int
    name: str
    #: The samples and their mask.
    chunk: Chunk
    #: The Unix time at which each frame began, or NaN.
    times: np.ndarray

    def __len__(self) -> int:
        return len(self.chunk.data)

    def read(self, buffer: ReadBuffer | None = None) -> RawBatch:
        """Itself, so that frames which were read ahead can be passed over again."""
        return self


@dataclass
class PendingBatch:
    """Consecutive frames, the first of which is number ``start``. Any thread can `read` them."""

    start: int
    name: str
    pieces: list[Piece] = field(default_factory=list)
    #: For each piece: its frames, the Unix time at which the first began, and the step in seconds.
    spans: list[tuple[int, float, float]] = field(default_factory=list)
    size: int = 0

    def __len__(self) -> int:
        return self.size

    @property
    def times(self) -> np.ndarray:
        """The Unix time at which each frame began, or NaN."""
        counts, starts, steps = (np.array(column) for column in zip(*self.spans, strict=True))
        within = np.arange(self.size) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(starts, counts) + np.where(within, within * np.repeat(steps, counts), 0)

    def lazy_arrays(self) -> list[Any]:
        """The dask arrays among the pieces, for a cluster to compute."""
        return [piece.array for piece in self.pieces if isinstance(piece, Lazy)]

    def without_lazy_arrays(self) -> PendingBatch:
        """The batch with nothing in the place of its dask arrays."""
        return self.with_arrays([None] * len(self.pieces))

    def with_arrays(self, arrays: list[Any]) -> PendingBatch:
        """The batch with these arrays in the place of its dask arrays."""
        given = iter(arrays)
        pieces = [replace(p, array=next(given)) if isinstance(p, Lazy) else p for p in self.pieces]
        return replace(self, pieces=pieces)

    def read(self, buffer: ReadBuffer | None = None) -> RawBatch:
        """Read the frames. With a buffer, they may live in it."""
        return RawBatch(self.start, self.name, self.load(buffer), self.times)

    def load(self, buffer: ReadBuffer | None = None) -> Chunk:
        """The samples alone."""
        plain = [p for p in self.pieces if isinstance(p, Stored) and p.encoding.flip is not None]
        if len(plain) < len(self.pieces):
            return Chunk.join([piece.read() for piece in self.pieces])
        words, at = (buffer or ReadBuffer()).words((self.size, *plain[0].shape[1:])), 0
        for piece in plain:
            piece.read_into(words[at : at + piece.shape[0]])
            at += piece.shape[0]
        return Chunk.of(words)


#: A batch that a driver can run on.
Readable = PendingBatch | RawBatch


class FrameStream:
    """Frames of one shape, unit and camera mode. The first source speaks for all."""

    def __init__(self, frames: Any, same_exposure: bool) -> None:
        self._frames, self._same_exposure = frames, same_exposure
        self._parser = Parser()
        self._listed: list[Source | Sequential] | None = None
        #: The number of frames, if it is known before they are read.
        self.n_frames: int | None = None
        if is_finite_collection(frames):
            self._listed = []
            for entry in self._parser.expand(frames):
                if self._listed and isinstance(entry, Source):
                    entry.header = None  # thousands of them would fill the memory
                self._listed.append(entry)
        else:
            self._parser.once = True  # an iterable of the user's own may reuse its memory
        self._unread = _flattened(self._listed or self._parser.expand(frames))
        if self._listed == [] or (first := next(self._unread, None)) is None:
            raise InputError("There are no frames: the list, iterator or collection is empty.")
        self._first = first
        self.name, self.shape, self.unit = first.name, first.shape, first.unit
        #: The settings that all frames so far share.
        self.settings = first.settings
        self.mixed_exposures = self._read = False
        if self._listed is not None:
            known = [entry for entry in self._listed if isinstance(entry, Source)]
            for source in known:
                self._check(source)
            if len(known) == len(self._listed):
                self.n_frames = sum(source.n_frames for source in known)
            self._unread.close()

    @property
    def rereadable(self) -> bool:
        """Whether `batches` may be called again."""
        nested = isinstance(self._frames, list | tuple)
        return self._listed is not None or not (nested or isinstance(self._frames, Iterator))

    @property
    def paths(self) -> list[str]:
        """The files met so far."""
        return self._parser.paths

    @property
    def kind(self) -> str:
        """The first source's format and type."""
        return self._first.kind

    @cached_property
    def _cards(self) -> tuple[fits.Header, WCS | None]:
        return split_header(self._first.header, self._first.wcs, self.name)

    @property
    def header(self) -> fits.Header:
        """The first source's cards, without those on storage or the WCS."""
        return self._cards[0]

    @property
    def wcs(self) -> WCS | None:
        """The first source's WCS, for one frame."""
        return self._cards[1]

    def sources(self) -> Iterator[Source]:
        """All sources from the start, each checked as it is reached."""
        if self._listed is not None:
            sources: Iterator[Source] = _flattened(self._listed)
        elif not self._read:
            sources = itertools.chain([self._first], self._unread)
        else:
            again = Parser()
            again.once = True
            sources = _flattened(again.expand(self._frames))
        self._read = True
        for source in sources:
            if self.n_frames is None:
                self._check(source)
            yield source

    def _check(self, source: Source) -> None:
        if source.settings.exposure != self.settings.exposure and not self._same_exposure:
            self.mixed_exposures |= None not in (source.settings.exposure, self.settings.exposure)
            self.settings = replace(self.settings, exposure=None)
        check_alike(source, self)
        self.settings = self.settings.filled_from(source.settings)
        if self.mixed_exposures:
            self.settings = replace(self.settings, exposure=None)

    def batches(self, size: int) -> Iterator[PendingBatch]:
        """The frames in batches of about ``size``, gathered across sources."""
        held, batch = None, PendingBatch(0, "")
        stamp: float | None = None
        closing = math.nan
        for source in self.sources():
            settings, at = source.settings, 0
            step = settings.cycle or settings.exposure or math.nan
            # A stamp that repeats is a whole run's, or too coarse: these frames follow the last.
            opening = closing if settings.start == stamp else settings.start or math.nan
            stamp, closing = settings.start, opening + source.n_frames * step
            while at < source.n_frames:
                stop = _next_cut(source, at, size - len(batch))
                began = opening + (at and at * step)
                batch.name = batch.name or source.name
                batch.pieces.append(source.piece(at, stop))
                batch.spans.append((stop - at, began, step))
                batch.size, at = batch.size + stop - at, stop
                if len(batch) >= min(size, FEWEST_IN_BATCH) and held is not None:
                    yield held
                    held = None
                if len(batch) >= size:
                    held, batch = batch, PendingBatch(batch.start + len(batch), "")
        if held is not None:
            pieces, spans = held.pieces + batch.pieces, held.spans + batch.spans
            yield PendingBatch(held.start, held.name, pieces, spans, held.size + batch.size)
        elif batch.size:
            yield batch


def open_frames(frames: Any, *, same_exposure: bool = True) -> FrameStream:
    """Parse ``frames``. Listed files are all checked now; an iterator's as they come."""
    return frames if isinstance(frames, FrameStream) else FrameStream(frames, same_exposure)


def check_alike(later: Any, first: Any) -> None:
    """Refuse to mix frames that differ. Both have a name, shape, unit and settings."""
    theirs: CameraSettings = later.settings
    ours: CameraSettings = first.settings
    new: Any
    old: Any
    for what, new, old in (
        ("shape", later.shape, first.shape),
        ("unit", later.unit, first.unit),
        ("port", theirs.port, ours.port),
        ("gain setting", theirs.gain_setting, ours.gain_setting),
        ("exposure", theirs.exposure, ours.exposure),
        ("averaging", theirs.averaged, ours.averaged),
    ):
        if new is old or new is None or old is None or new == old:
            continue
        if not (isinstance(new, float) and math.isclose(new, old, rel_tol=1e-3)):
            seconds = " s" if what == "exposure" else ""
            raise InputError(
                f"{later.name} has {what} {new}{seconds}, but the earlier frames ({first.name}) "
                f"have {old}{seconds}. Mixed frames cannot be reduced together; take each kind "
                "separately."
            )


def _flattened(entries: Any) -> Any:
    for entry in entries:
        yield from entry.sources() if isinstance(entry, Sequential) else [entry]


def _next_cut(source: Source, at: int, wanted: int) -> int:
    stop = at + wanted
    if source.cuts and stop < source.n_frames:
        stop = min(source.cuts[bisect.bisect_left(source.cuts, stop)], at + _STRETCH * wanted)
    return source.n_frames if source.n_frames - stop < FEWEST_IN_BATCH else stop
