"""FITS files: plain, compressed in tiles, or compressed as a whole."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import count
from typing import IO, Any

from astropy.io.fits import VerifyError

from ...._errors import EMCCDError, FileError, InputError
from ...header import card_value, leniently
from ...source import Accompanied, Loaded, Piece, Sequential, Source
from ...stored import Stored
from ..aborted import LEAST_NONZERO, cut_short, warn_aborted
from ..base import Choices, Format, unsupported
from .extensions import companions, frame_hdus, whole_series
from .layout import HDU, unwritten, walk, whole_hdus
from .tiles import Tiles
from .time_table import table_timing

#: Cuts the frames from ``start`` up to ``stop`` out of an HDU.
Cutter = Callable[[int, int], Piece]

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_UNCERTAINTIES = {"VarianceUncertainty": "var", "InverseVariance": "ivar"}


def read(path: str, choices: Choices) -> list[Source] | list[Sequential]:
    """Return a source for each HDU that holds frames."""
    with open(path, "rb") as file:
        start = file.read(8)
        for mark, unpacker in _UNPACKERS.items():
            if start.startswith(mark):
                return [Sequential(partial(_packed_sources, unpacker, path, choices, count()))]
        file.seek(0)
        hdus = whole_hdus(file, path, os.fstat(file.fileno()).st_size)
        return _sources(hdus, path, choices, file, lambda hdu, role: _cutter(hdu, path))


def _sources(
    hdus: list[HDU],
    path: str,
    choices: Choices,
    file: IO[bytes],
    cutter: Callable[[HDU, str], Cutter],
    *,
    again: bool = False,
) -> list[Source]:
    """Return a source for each HDU of frames, with its mask, uncertainty and times.

    With ``again``, the file has been read before, and an aborted run is not warned of twice.
    """
    frames = frame_hdus(hdus, path, choices)
    extras = {role: companions(hdus, frames, role) for role in ("MASK", "UNCERT")}
    sources = []
    for hdu in frames:
        source = _source(hdu, hdus[0], path, cutter(hdu, "frames"), hdu is frames[0])
        _attach(
            source, {role: e[hdu.index] for role, e in extras.items() if hdu.index in e}, cutter
        )
        sources.append(source)
    _set_times(sources, frames, hdus, file, path)
    if hdus[-1].aborted:
        _doubt_end_stamps(sources, frames)
        if not again:
            planned = frames[0].planned if len(frames) == 1 else None
            lost = "Any mask or table of times that followed them is lost."
            warn_aborted(path, sum(source.n_frames for source in sources), planned, lost)
    return sources


def _doubt_end_stamps(sources: list[Source], frames: list[HDU]) -> None:
    """Mark stamps of the end of an aborted run as doubtful, as frames may have been lost.

    They are safe only if one header counts all the frames that were planned.
    """
    if len(sources) > 1 or not frames[0].planned:
        for source in sources:
            if source.timing.offsets is None and source.timing.frame != 0:
                doubt = "is stamped at the end of its run, and may have lost frames before that"
                source.timing = replace(source.timing, doubt=doubt)


def _set_times(
    sources: list[Source], frames: list[HDU], hdus: list[HDU], file: IO[bytes], path: str
) -> None:
    """Set the sources' times from a stamp that all HDUs share, or from a table of times."""
    series = whole_series(hdus, frames)
    places, total = _places(series)
    first = sources[0]
    if len(series) > 1:
        with leniently():
            first, last = (
                Source.of(path, (total, *first.shape), first.piece, "", [h.header, hdus[0].header])
                for h in (series[0], series[-1])
            )
        shared = first.timing
        if shared.date and all(source.timing.date == shared.date for source in (*sources, last)):
            for source, hdu in zip(sources, frames, strict=True):
                source.timing = shared
                if len(frames) < len(series):
                    frame = total - 1 if shared.frame is None else shared.frame
                    source.timing = replace(shared, frame=frame - places[hdu.index])
    timing = table_timing(hdus, total, first, file, path)
    if timing is None and len(frames) < len(series):  # a table for the chosen frames alone
        places, total = _places(frames)
        timing = table_timing(hdus, total, sources[0], file, path)
    if timing is None:
        return
    for source, hdu in zip(sources, frames, strict=True):
        if timing.offsets is not None:
            source.timing = timing.part(places[hdu.index], places[hdu.index] + source.n_frames)
        elif timing.doubt:
            source.timing = replace(source.timing, doubt=timing.doubt)


def _places(series: list[HDU]) -> tuple[dict[int, int], int]:
    """Return the number of frames before each HDU, by its index, and the total number."""
    places, total = {}, 0
    for hdu in series:
        assert hdu.shape is not None
        places[hdu.index], total = total, total + (hdu.planned or hdu.shape[0])
    return places, total


def _source(hdu: HDU, primary: HDU, path: str, piece: Cutter, first: bool) -> Source:
    assert hdu.shape is not None
    name = f"{path}[{hdu.index}]" if hdu.index else path
    kind = f"FITS, {hdu.encoding.label}" + (", compressed in tiles" if hdu.compressed else "")
    with leniently():
        headers = [hdu.header, primary.header] if hdu.index else [hdu.header]
        # The header's stamps are those of all the frames that it promises.
        planned = (hdu.planned or hdu.shape[0], *hdu.shape[1:])
        source = Source.of(name, planned, piece, kind, headers)
        source.n_frames = hdu.shape[0]
        if hdu.planned and source.timing.frame is None:
            source.timing = replace(source.timing, frame=hdu.planned - 1)
        if first and hdu.index:
            try:
                header = primary.header.copy()
                header.extend(hdu.header, strip=False, update=True)
                source.header = header
            except (ValueError, VerifyError):  # a card that cannot be repaired
                pass
    return source


def _cutter(hdu: HDU, path: str) -> Cutter:
    assert hdu.shape is not None
    if hdu.compressed:
        span = (hdu.start, hdu.padded_end) if hdu.shape[0] == 1 else None
        return partial(Tiles, os.path.abspath(path), hdu.index, span, hdu.shape, hdu.encoding)
    return Stored(os.path.abspath(path), hdu.offset, hdu.shape, hdu.encoding).part


def _attach(
    source: Source, extras: dict[str, tuple[HDU, int]], cutter: Callable[[HDU, str], Cutter]
) -> None:
    """Make a source's pieces carry their mask and uncertainty."""
    if not extras:
        return
    data, cuts, kind = source.piece, {}, "std"
    for role, (hdu, first) in extras.items():
        assert hdu.shape is not None
        fixed = hdu.shape[0] == 1
        if hdu.shape[1:] != source.shape or not (fixed or hdu.shape[0] >= first + source.n_frames):
            raise InputError(f"The {hdu.name} of {source.name} does not have the frames' shape.")
        cuts[role] = partial(_cut_companion, cutter(hdu, role), None if fixed else first)
        if role == "UNCERT":
            kind = _UNCERTAINTIES.get(card_value(hdu.header, "UTYPE") or "", "std")

    def piece(start: int, stop: int) -> Piece:
        mask, error = (
            cuts[role](start, stop) if role in cuts else None for role in ("MASK", "UNCERT")
        )
        return Accompanied(data(start, stop), mask, error, kind)

    source.piece = piece


def _cut_companion(cut: Cutter, first: int | None, start: int, stop: int) -> Piece:
    return cut(0, 1) if first is None else cut(first + start, first + stop)


@contextmanager
def _unpacking(path: str) -> Iterator[None]:
    try:
        yield
    except EMCCDError:
        raise
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise FileError(f"{path} is truncated or damaged: {error}.") from None


def _packed_sources(
    unpacker: Callable[..., Any], path: str, choices: Choices, passes: Iterator[int]
) -> Iterator[Source]:
    """Yield the sources in a file that is compressed as a whole, and so only read forwards.

    The file is opened separately for the frames, the masks and the uncertainties. ``passes`` counts
    how often it has been read.
    """
    with ExitStack() as stack:
        opened = cache(lambda role: stack.enter_context(unpacker(path)))

        @lru_cache(maxsize=2)  # one mask or uncertainty for all frames is not unpacked again
        def load_companion(stored: Stored, role: str) -> Piece:
            return Loaded(stored.read_from(opened(role)))

        def cutter(hdu: HDU, role: str) -> Cutter:
            assert hdu.shape is not None
            if hdu.compressed:
                raise unsupported(path, "is compressed in tiles and as a whole", "Unpack it once.")
            whole, has_bias = Stored(path, hdu.offset, hdu.shape, hdu.encoding), []

            def cut(start: int, stop: int) -> Piece:
                with _unpacking(path):
                    if role != "frames":
                        return load_companion(whole.part(start, stop), role)
                    chunk = whole.part(start, stop).read_from(opened(role))
                has_bias.append(bool((chunk.data[0] != hdu.encoding.zero).mean() > LEAST_NONZERO))
                ended = stop == whole.shape[0] and hdu.may_end_unwritten and has_bias[0]
                if ended and chunk.mask is None and (chunk.data[-1] == hdu.encoding.zero).all():
                    raise unwritten(path)
                return Loaded(chunk)

            return cut

        with _unpacking(path):
            walker = walk(opened("frames"), path, None)
            try:
                primary = next(walker)
            except EOFError:
                raise cut_short(path, "inside its header") from None
            alone = unpacker is gzip.open and _gzip_length(path) == primary.padded_end % 2**32
            status = os.stat(path)
            stamp = status.st_ino, status.st_size, status.st_mtime_ns
            hdus = [primary] if alone else _packed_hdus(unpacker, path, stamp)
            sources = _sources(hdus, path, choices, opened("times"), cutter, again=next(passes) > 0)
        yield from sources
        if alone:
            with _unpacking(path):
                list(walker)  # reaches the checksum, and any frames that the header left out


def _gzip_length(path: str) -> int:
    """Return a gzip file's unpacked length modulo 4 GB, which shows if extensions follow."""
    with open(path, "rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(4), "little")


@lru_cache(maxsize=2)
def _packed_hdus(unpacker: Callable[..., Any], path: str, stamp: tuple[int, ...]) -> list[HDU]:
    """Return all HDUs of a compressed file. ``stamp`` renews the cache if the file changes."""
    with unpacker(path) as file, suppress(EOFError, FileError):
        return list(walk(file, path, None))
    # The run may have been aborted. A further pass finds how much of it can be unpacked.
    with unpacker(path) as file:
        size = 0
        with suppress(EOFError):
            while data := file.read1(1 << 20):
                size += len(data)
    with unpacker(path) as file:
        return whole_hdus(_TruncatedArchive(file), path, size)  # type: ignore[arg-type]


class _TruncatedArchive:
    """A compressed file that gives its data up to a cut, instead of raising `EOFError`."""

    def __init__(self, file: Any) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell

    def read(self, size: int) -> bytes:
        data = bytearray()
        with suppress(EOFError):
            while len(data) < size and (more := self._file.read1(size - len(data))):
                data += more
        return bytes(data)


FORMAT = Format(
    "FITS",
    (
        *(f".{a}{b}" for a in ("fits", "fit", "fts") for b in ("", ".gz", ".bz2", ".xz")),
        ".fz",
    ),
    (b"SIMPLE", *_UNPACKERS),
    read,
    ("dataset",),
)
