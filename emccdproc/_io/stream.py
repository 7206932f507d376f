"""Sources, checked against each other and cut into batches."""

from __future__ import annotations

import bisect
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import astropy.units as u
from astropy.io import fits

from .._errors import InputError, warn
from .batches import PendingBatch
from .header import solution_key, split_header
from .parser import Parser, is_finite_collection, is_repeatable
from .pointing_log import PointingLog
from .settings import check_alike
from .source import Sequential, Source, flattened
from .times.resolution import FrameTimes, resolve
from .times.timeline import Span, Timeline
from .traits import Mixtures
from .units import is_before_register, sample_unit

if TYPE_CHECKING:
    from astropy.wcs import WCS

#: Fewer frames than this join the batch before: cosmic rays are found by comparing frames.
FEWEST_IN_BATCH = 8
# A batch grows up to this many times its size to end where a dask chunk does.
_STRETCH = 8


class FrameStream:
    """Frames of one shape, unit and camera mode. The header is the first source's."""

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
                    # Only the first header is kept: thousands of them would fill the memory.
                    entry.header, entry.headers = None, ()
                self._listed.append(entry)
        else:
            self._parser.once = True  # an iterable of the user's own may reuse its memory
        self._unread = flattened(self._listed or self._parser.expand(frames))
        if self._listed == [] or (first := next(self._unread, None)) is None:
            raise InputError("There are no frames: the list, iterator or collection is empty.")
        self._first = first
        self._units: dict[str, u.UnitBase] = {}
        self.name, self.shape, self.unit = first.name, first.shape, self._unit_of(first)
        self._timeline = Timeline()
        self._times: FrameTimes | None = None
        self._timeline_complete = self._times_reported = False
        #: The settings that all frames so far share.
        self.settings = first.settings
        self.mixed_exposures = self._read = False
        #: The first source's own name for its unit.
        self.unit_label = first.unit_label
        self.mixtures = Mixtures()
        self._pointings = PointingLog()
        if self._listed is not None:
            known = [entry for entry in self._listed if isinstance(entry, Source)]
            for source in known:
                self._check(source)
            if len(known) == len(self._listed):
                self.n_frames = 0
                for source in known:
                    self._note_traits(source, self.n_frames)
                    self.n_frames += source.n_frames
            self._unread.close()

    @property
    def rereadable(self) -> bool:
        """Whether `batches` may be called again."""
        return is_repeatable(self._frames)

    @property
    def paths(self) -> list[str]:
        """The files met so far."""
        return self._parser.paths

    @property
    def is_view(self) -> bool:
        """Whether the frames are one array of uint16, whose batches take up no memory."""
        return self._first.is_view and self._first.n_frames == self.n_frames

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

    def wcs_at(self, frame: int) -> tuple[WCS | None, int]:
        """Return the last new WCS up to a frame, and the frame from which it was stated.

        There is none unless the first source has one. Of an iterator, only the sources that have
        been read are known.
        """
        if frame < self._first.n_frames or self.wcs is None:
            return self.wcs, 0
        if not self.rereadable:
            return self._pointings.at(frame)
        latest, stated_at, known, start = self._first, 0, None, 0
        for source in self.sources_with_headers():
            if (key := solution_key(source.header, source.wcs)) and key != known:
                latest, stated_at, known = source, start, key
            if (start := start + source.n_frames) > frame:
                break
        return split_header(latest.header, latest.wcs, latest.name)[1], stated_at

    def sources(self) -> Iterator[Source]:
        """Yield all sources from the start, each checked as it is reached."""
        if self._listed is not None:
            sources: Iterator[Source] = flattened(self._listed)
        elif not self._read:
            sources = itertools.chain([self._first], self._unread)
        else:
            again = Parser()
            again.once = True
            sources = flattened(again.expand(self._frames))
        self._read = True
        start = 0
        for source in sources:
            if self.n_frames is None:
                self._check(source)
                self._note_traits(source, start)
                if not self.rereadable:
                    self._pointings.add(start, source)
            start += source.n_frames
            yield source

    def _note_traits(self, source: Source, start: int) -> None:
        self.mixtures.add(start, source.n_frames, source.name, source.settings.traits)

    def sources_with_headers(self) -> Iterator[Source]:
        """Open `rereadable` frames again, for the headers that only the first source has kept."""
        with warnings.catch_warnings(action="ignore"):  # they were given when it was first opened
            yield from flattened(Parser().expand(self._frames))

    def _check(self, source: Source) -> None:
        source.unit = self._unit_of(source)
        if source.settings.exposure != self.settings.exposure and not self._same_exposure:
            self.mixed_exposures |= None not in (source.settings.exposure, self.settings.exposure)
            self.settings = replace(self.settings, exposure=None)
        check_alike(source, self)
        self.settings = self.settings.filled_from(source.settings)
        if self.mixed_exposures:
            self.settings = replace(self.settings, exposure=None)

    def _unit_of(self, source: Source) -> u.UnitBase:
        label = source.unit_label
        if label not in self._units:
            if is_before_register(label) != is_before_register(self._first.unit_label):
                raise InputError(
                    f"{source.name} has unit {label or 'adu'} (BUNIT), but the earlier frames have "
                    f"{self._first.unit_label or 'adu'}. Take each kind separately."
                )
            if (unit := sample_unit(label, source.name)) is None:
                warn(
                    f"{source.name} is in '{label}', which is no known unit, and is taken to be "
                    "adu. To say which it is, give --unit, or FrameSeries(frames, unit=...)."
                )
            self._units[label] = u.adu if unit is None else unit
        return self._units[label]

    def times(self) -> FrameTimes:
        """Return the time of every frame, and warn once of any doubts about them.

        An iterator that has not been passed over is used up.
        """
        times = self.quiet_times()
        if not self._times_reported:
            self._times_reported = True
            if (pair := self.scrambled) is not None:
                warn(
                    f"The files are sorted as text, which puts {pair[0]} before {pair[1]}, and "
                    "they are taken in that order. For the order of their numbers, give a glob "
                    "or their folder."
                )
            for problem in times.problems:
                warn(problem)
        return times

    @property
    def scrambled(self) -> tuple[str, str] | None:
        """Two files that are out of order as a list was sorted as text, unless stamps agree."""
        if self._parser.scrambled is None or self.quiet_times().in_stamped_order:
            return None
        return self._parser.scrambled

    @property
    def timeline(self) -> Timeline:
        """The stamps of the sources that have been placed so far."""
        return self._timeline

    @property
    def zero(self) -> float | None:
        """The Unix time from which batches' times count, if that is known so far."""
        if self._times is not None:
            return self._times.zero
        return self._timeline.zero if self._timeline.dated else None

    @property
    def is_one_frame(self) -> bool:
        """Whether there is one frame only, and the clocks in its header are right and in UTC."""
        stamp = self._first.timing.source
        in_utc = str(self.header.get("TIMESYS", "UTC")).upper().startswith("UT")
        return self.n_frames == 1 and in_utc and not (self._first.timing.given or "given" in stamp)

    def quiet_times(self) -> FrameTimes:
        """Return `times` without warnings, for a result that does not depend on their order."""
        if self._times is None:
            if not self._timeline_complete:
                for _ in self._placed_sources():
                    pass
            self._times = resolve(self._timeline)
        return self._times

    def _placed_sources(self) -> Iterator[tuple[Source, Span]]:
        """Yield all sources from the start, each with the `Span` that ends with its frames."""
        timeline = Timeline()
        if not self._timeline_complete:
            self._timeline = timeline
        for source in self.sources():
            stated = source.timing, source.settings, source.airmass
            yield source, timeline.add(source.name, source.n_frames, *stated)
        self._timeline, self._timeline_complete = timeline, True

    def batches(self, size: int) -> Iterator[PendingBatch]:
        """Yield the frames in batches of about ``size``, gathered across sources.

        Their times are those of `times`, except in the first pass over an iterator or a compressed
        file. There, stamps that are too coarse or partly missing have not yet been corrected.
        """
        if self.n_frames is not None and not self._timeline_complete:
            for _ in self._placed_sources():
                pass
        final = self._timeline_complete and self._timeline.provisional
        elapsed = self.quiet_times().elapsed if final else None
        held, batch = None, PendingBatch(0, "", self.shape)
        for source, span in self._placed_sources():
            at, before = 0, span.count - source.n_frames
            while at < source.n_frames:
                stop = _next_cut(source, at, size - len(batch))
                if elapsed is None:
                    times = span.middles(before + at, before + stop)
                else:
                    times = elapsed[batch.start + len(batch) :][: stop - at]
                batch.name = batch.name or source.name
                batch.append(source.piece(at, stop), times)
                at = stop
                if len(batch) >= min(size, FEWEST_IN_BATCH) and held is not None:
                    yield held
                    held = None
                if len(batch) >= size:
                    held, batch = batch, PendingBatch(batch.start + len(batch), "", self.shape)
        if held is not None:
            for piece, times in zip(batch.pieces, batch.piece_times, strict=True):
                held.append(piece, times)
            yield held
        elif batch.size:
            yield batch


def open_frames(frames: Any, *, same_exposure: bool = True) -> FrameStream:
    """Parse ``frames``. Listed files are all checked now; an iterator's as they come."""
    return frames if isinstance(frames, FrameStream) else FrameStream(frames, same_exposure)


def _next_cut(source: Source, at: int, wanted: int) -> int:
    """Return where to end a piece that starts at frame ``at`` and has about ``wanted`` frames."""
    stop = at + wanted
    if source.cuts and stop < source.n_frames:
        stop = min(source.cuts[bisect.bisect_left(source.cuts, stop)], at + _STRETCH * wanted)
    return source.n_frames if source.n_frames - stop < FEWEST_IN_BATCH else stop
