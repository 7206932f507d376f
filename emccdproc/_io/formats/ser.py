"""SER videos: a header of 178 bytes, the frames, and perhaps a time stamp for each."""

from __future__ import annotations

import os
import struct
from dataclasses import replace

import numpy as np

from ..._errors import FileError
from ..header import as_header
from ..source import Source, cube_shape
from ..stored import Encoding, Stored
from ..times.dates import is_date
from ..times.timing import Timing
from .base import Choices, Format, damaged, stored_source, unsupported

_HEADER = struct.Struct("<14s7i40s40s40s2Q")
_KIND = "a SER file"
_BAYER_AND_COLOUR = (*range(8, 20), 100, 101)
# Stamps are .NET's: steps of 100 ns since the year 1, of which the top two bits are flags.
_TICKS_PER_SECOND, _TICKS_IN_1970, _TICK_BITS = 10**7, 621_355_968 * 10**9, 2**62 - 1


def read(path: str, choices: Choices) -> list[Source]:
    """The one series."""
    with open(path, "rb") as file:
        head = file.read(_HEADER.size)
    if len(head) < _HEADER.size:
        raise damaged(path, _KIND, "its header is cut short")
    _, _, colour, flag, nx, ny, depth, n_frames, *names, _, began = _HEADER.unpack(head)
    if colour in _BAYER_AND_COLOUR:
        raise unsupported(path, "is a colour video", "Photon counting needs raw, grey frames.")
    if colour or not 0 < depth <= 16:
        raise damaged(path, _KIND, f"its colour code is {colour} and its depth {depth} bits")
    encoding = Encoding("<u2" if depth > 8 else "|u1")
    shape = cube_shape((n_frames, ny, nx), path)
    stored = Stored(os.path.abspath(path), _HEADER.size, shape, encoding)
    texts = (name.split(b"\0")[0].decode("latin-1").strip() for name in names)
    cards = zip(("OBSERVER", "INSTRUME", "TELESCOP"), texts, strict=True)
    source = stored_source(path, "SER", stored, as_header({k: text for k, text in cards if text}))
    if depth > 8 and _is_big_endian(stored, flag):
        source.piece = replace(stored, encoding=Encoding(">u2")).part
    source.timing = _timing(path, stored, began)
    return [source]


def _is_big_endian(stored: Stored, flag: int) -> bool:
    """Programs disagree on what the flag means, so the samples decide wherever they can.

    Read the wrong way round, the noise of the low byte is in the high one.
    """
    count = min(1 << 16, (stored.end - stored.offset) // 2)
    words = np.fromfile(stored.path, "<u2", count, offset=stored.offset)
    if not np.any(words & 0x000F) and np.any(words >> 8):  # fewer bits, moved to the top
        return False
    little, big = (np.abs(np.diff(w.astype(float))).sum() for w in (words, words.byteswap()))
    return bool(big < little) if max(little, big) > 2 * min(little, big) else flag == 1


def _timing(path: str, stored: Stored, began: int) -> Timing:
    n_frames, extra = stored.shape[0], os.path.getsize(path) - stored.end
    if extra >= 8 * n_frames + stored.strides[0] or (extra > 8 * n_frames and extra % 8):
        raise FileError(
            f"{path} holds more than the {n_frames} frames that its header describes, so frames "
            "would be lost. Repair its header."
        )
    if 0 < extra < 8 * n_frames:
        raise damaged(path, _KIND, "its frames are followed by too few time stamps")
    if extra:
        stamps = np.fromfile(path, "<i8", n_frames, offset=stored.end) & _TICK_BITS
        seconds = (stamps - _TICKS_IN_1970) / _TICKS_PER_SECOND
        if is_date(seconds).all():
            return Timing("SER stamps", float(seconds[0]), (stamps - stamps[0]) / _TICKS_PER_SECOND)
        if stamps.any():
            raise damaged(path, _KIND, "what follows its frames is no list of time stamps")
    date = ((began & _TICK_BITS) - _TICKS_IN_1970) / _TICKS_PER_SECOND
    return Timing("the SER header", date) if is_date(date) else Timing()


FORMAT = Format("SER", (".ser",), (b"LUCAM-RECORDER",), read, known_by_suffix=True)
