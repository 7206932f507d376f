"""SER videos: a header of 178 bytes, the frames, and perhaps a time stamp for each."""

from __future__ import annotations

import os
import struct
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import FileError
from ..header import as_header
from ..source import Source, cube_shape
from ..stored import Encoding, Stored
from ..times.dates import is_date
from ..times.timing import Timing
from .aborted import UNCOUNTED, cut_short, warn_aborted, whole_frames
from .base import Choices, Format, damaged, stored_source, unsupported

_HEADER = struct.Struct("<14s7i40s40s40s2Q")
_KIND = "a SER file"
_BAYER_AND_COLOUR = (*range(8, 20), 100, 101)
# Stamps are .NET's: steps of 100 ns since the year 1, of which the top two bits are flags.
_TICKS_PER_SECOND, _TICKS_IN_1970, _TICK_BITS = 10**7, 621_355_968 * 10**9, 2**62 - 1
# The byte order is judged from runs of this many samples, at this many places in the file.
_RUN, _RUNS = 1 << 13, 8
# One order must save this many bits for each sample. Equally good ones differ by a few hundredths.
_CLEAR_BITS = 0.25


def read(path: str, choices: Choices) -> list[Source]:
    """Return a source for the file's frames."""
    with open(path, "rb") as file:
        head = file.read(_HEADER.size)
    if len(head) < _HEADER.size:
        raise cut_short(path, "inside its header")
    _, _, colour, flag, nx, ny, depth, n_frames, *names, local, began = _HEADER.unpack(head)
    if colour in _BAYER_AND_COLOUR:
        raise unsupported(path, "is a colour video", "Photon counting needs raw, grey frames.")
    if colour or not 0 < depth <= 16:
        raise damaged(path, _KIND, f"its colour code is {colour} and its depth {depth} bits")
    encoding = Encoding("<u2" if depth > 8 else "|u1")
    shape = cube_shape((n_frames or 1, ny, nx), path)
    stored = Stored(os.path.abspath(path), _HEADER.size, shape, encoding)
    stored, stamps = _frames_and_stamps(path, stored, n_frames)
    texts = (name.split(b"\0")[0].decode("latin-1").strip() for name in names)
    cards = zip(("OBSERVER", "INSTRUME", "TELESCOP"), texts, strict=True)
    source = stored_source(path, "SER", stored, as_header({k: text for k, text in cards if text}))
    if depth > 8 and _is_big_endian(stored, flag):
        source.piece = replace(stored, encoding=Encoding(">u2")).part
    source.timing = _timing(path, stamps, _seconds(local), _seconds(began))
    return [source]


def _is_big_endian(stored: Stored, flag: int) -> bool:
    """Return whether 16-bit samples are big-endian, judged from their values if possible.

    Programs disagree on what the header's flag means. With the bytes swapped, the noise of the low
    byte lands in the high one, so the differences between neighbours need more bits. Unlike the
    size of those differences, the number of bits is not dominated by a few bright events.
    """
    total = (stored.end - stored.offset) // 2
    count = min(_RUN, total)
    starts = np.unique(np.linspace(0, total - count, _RUNS).astype(np.int64))
    words = np.array(
        [
            np.fromfile(stored.path, "<u2", count, offset=stored.offset + 2 * int(at))
            for at in starts
        ]
    )
    if count < 2:
        return flag == 1
    little, big = _bits_per_step(words), _bits_per_step(words.byteswap())
    if abs(little - big) > _CLEAR_BITS:
        return big < little
    # One byte is constant, or both are noise. The smaller steps decide, or else the flag.
    little, big = (np.abs(np.diff(w.astype(float))).sum() for w in (words, words.byteswap()))
    return bool(big < little) if max(little, big) > 2 * min(little, big) else flag == 1


def _bits_per_step(words: np.ndarray) -> float:
    """Return the mean number of bits in the differences between neighbouring samples.

    Low bits that are never set do not count, as cameras move 10 to 14 bits to the top of a word.
    """
    used = int(np.bitwise_or.reduce(words, axis=None))
    steps = np.abs(np.diff(words.astype(float))) / max(used & -used, 1)
    return float(np.log2(1 + steps).mean())


def _seconds(ticks: Any) -> Any:
    """Return .NET ticks as Unix time."""
    return ((ticks & _TICK_BITS) - _TICKS_IN_1970) / _TICKS_PER_SECOND


def _frames_and_stamps(path: str, stored: Stored, stated: int) -> tuple[Stored, np.ndarray]:
    """Return the whole frames, and the ticks of each, which are 0 where the trailer has none."""
    size, frame = os.path.getsize(path), stored.strides[0]
    extra = size - stored.end
    surplus = extra >= 8 * stated + frame or (extra > 8 * stated and extra % 8 > 0)
    if surplus and stated not in UNCOUNTED:
        raise FileError(
            f"{path} holds more than the {stated} frames that its header describes, so frames "
            "would be lost. Repair its header."
        )
    if surplus or extra < 0 or not stated:
        # The count is wrong, but the trailer may have been written all the same.
        n_frames, left = divmod(size - stored.offset, frame + 8)
        if n_frames and not left:
            stamps = np.fromfile(path, "<i8", n_frames, offset=size - 8 * n_frames)
            if is_date(_seconds(stamps)).all():
                warn_aborted(path, n_frames, stated)
                return stored.part(0, n_frames), stamps & _TICK_BITS
        stored = whole_frames(path, stored, counted=stated not in UNCOUNTED)
        return stored, np.zeros(stored.shape[0], np.int64)
    stamps = np.fromfile(path, "<i8", min(extra // 8, stated), offset=stored.end) & _TICK_BITS
    if 0 < extra < 8 * stated:
        warn_aborted(path, stated, more=f"Only the first {len(stamps)} have their time stamps.")
    return stored, np.pad(stamps, (0, stated - len(stamps)))


def _timing(path: str, stamps: np.ndarray, local: float, began: float) -> Timing:
    """Return the times in the trailer; or else the header's start, ``began``, which is in UTC.

    ``local`` is that start in local time, and shows whether the trailer is in local time too.
    """
    known = is_date(_seconds(stamps))
    if np.count_nonzero(stamps[~known]) > np.count_nonzero(known):
        raise damaged(path, _KIND, "what follows its frames is no list of time stamps")
    if not known.any():
        return Timing("the SER header", began) if is_date(began) else Timing()
    first = stamps[known][0]
    offsets = np.where(known, (stamps - first) / _TICKS_PER_SECOND, np.nan)
    date, earliest = float(_seconds(first)), float(_seconds(stamps[known].min()))
    # Time zones are whole quarters of an hour, and the header's two clocks are read in turn.
    zone = 900 * round((local - began) / 900) if is_date(local) and is_date(began) else 0
    if zone and abs(earliest - local) < abs(earliest - began):
        return Timing(f"SER stamps (local time, UTC{zone / 3600:+g} h)", date - zone, offsets)
    return Timing("SER stamps", date, offsets)


FORMAT = Format("SER", (".ser",), (b"LUCAM-RECORDER",), read, known_by_suffix=True)
