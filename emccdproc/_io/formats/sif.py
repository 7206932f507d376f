"""Andor Solis's own files, whose headers sif_parser reads."""

from __future__ import annotations

import io
import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from ..header import as_header
from ..source import Source, cube_shape
from ..stored import Encoding, Stored
from ..times.dates import is_date
from ..times.timing import Timing
from .aborted import cut_short, whole_frames
from .base import Choices, Format, damaged, library, reading, stored_source

MARK = b"Andor Technology"
_KIND = "an Andor SIF file"
# Stamps are microseconds, in a counter that starts again after 72 minutes.
_WRAP = 2**32 * 1e-6
# The places of the vertical shift time, the amplifier's number and the preamplifier's gain among
# the fields of the header's third line.
_SHIFT_TIME, _AMPLIFIER, _PREAMP = 41, 42, 43
_LONGEST_FIELD = 1 << 24
_LONGEST_WORD = 1 << 12
# The XML that ends a file is a few kilobytes long, and has the milliseconds of the start.
_FOOTER_BYTES = 1 << 16
_MILLISECONDS = re.compile(rb"<mSec>\s*(\d{1,3})\s*</mSec>")


class _HeaderFile(io.BufferedReader):
    """A file that stops sif_parser, which reads for ever if a word of the header has no end."""

    _in_word = 0

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size < _LONGEST_FIELD:
            raise ValueError(f"its header has a field of {size} bytes")
        if len(data := super().read(size)) < size:
            raise cut_short(self.name, "inside its header")
        self._in_word = 0 if data in (b" ", b"\n") else self._in_word + 1
        if self._in_word > _LONGEST_WORD:
            raise ValueError("its header has a field with no end")
        return data

    def readline(self, size: int | None = -1, /) -> bytes:
        return super().readline(_LONGEST_FIELD)


def describe(path: str) -> dict[str, Any]:
    """Return the header's fields, under sif_parser's names, with the amplifier and its gain."""
    # Its public functions go on to load the frames, which a spool's header file does not hold.
    parser = library("sif_parser._sif_open", path)
    with reading(path, _KIND), _HeaderFile(io.FileIO(path)) as file:
        info = parser._open(file)[3]
        file.seek(0)
        fields = [file.readline() for _ in range(3)][2].split(b" ")
        if len(fields) > _PREAMP and 0 < float(fields[_SHIFT_TIME]) < 1e-3:
            info["Amplifier"], info["PreAmpGain"] = int(fields[_AMPLIFIER]), float(fields[_PREAMP])
            info["ShiftTime"] = float(fields[_SHIFT_TIME])
        file.seek(-(length := min(os.path.getsize(path), _FOOTER_BYTES)), os.SEEK_END)
        if found := _MILLISECONDS.search(file.read(length)):
            info["mSec"] = int(found[1])
    return dict(info)


def header_of(info: dict[str, Any]) -> fits.Header:
    """Return the settings as a header, under the names that Solis's own FITS export uses."""
    cards = {
        "DETECTOR": info.get("DetectorType", ""),
        "EXPTIME": (info["ExposureTime"], "[s]"),
        "KCT": (info["CycleTime"], "[s] from one frame to the next"),
        "EMGAIN": (info["GainDAC"], "gain setting"),
        "NCOMBINE": info["AccumulatedCycles"],
        "DATATYPE": info["DataType"].decode("latin-1"),
        "READTIME": (info["PixelReadoutTime"], "[s] for one pixel"),
        # Number 0 is the EM port only on cameras that have one, so it says nothing.
        "OUTPTAMP": "Conventional" if info.get("Amplifier") == 1 else "",
    }
    if "ShiftTime" in info:
        cards |= {"VSHIFT": (info["ShiftTime"], "[s] for one row"), "VBIN": info.get("ybin", 1)}
    return as_header(cards | ({"PREAMP": info["PreAmpGain"]} if "PreAmpGain" in info else {}))


def timing_of(info: dict[str, Any], n_frames: int) -> Timing:
    """Return the start of the run, and the stamps of its first frames if it has them."""
    began, tick = info["ExperimentTime"], 1e-3 if "mSec" in info else 1.0
    date = began + info.get("mSec", 0) / 1e3 if is_date(began) else None
    stamps = 1e-6 * np.array([info[f"timestamp_of_{i}"] for i in range(n_frames)], float)
    if not np.any(intervals := np.diff(stamps)):
        return Timing("the SIF header", date, tick=tick)
    # The counter has wrapped as often as brings each interval nearest to the cycle.
    wraps = np.maximum(np.rint((np.nan_to_num(info["CycleTime"]) - intervals) / _WRAP), 0)
    return Timing("SIF stamps", date, stamps + _WRAP * np.cumsum([0, *wraps]), tick=tick)


def read(path: str, choices: Choices) -> list[Source]:
    """Return a source for the file's frames."""
    info = describe(path)
    shape = cube_shape((info["NumberOfFrames"], *info["size"][::-1]), path)
    if (
        shape[0] * info["ImageLength"]
        != info["TotalLength"]
        < 2**31
        > shape[0] * info["ImageLength"]
    ):
        raise damaged(path, _KIND, "its header's number of frames and of samples disagree")
    stored = Stored(os.path.abspath(path), info["offset"], shape, Encoding("<f4"))
    # A run that was stopped may keep the room for its other frames, whose stamps stay at 0.
    stamps = [info[f"timestamp_of_{i}"] for i in range(shape[0])]
    stored = whole_frames(path, stored, padded=any(stamps) and not stamps[-1])
    source = stored_source(path, "Andor SIF", stored, header_of(info))
    # Solis records its running average nowhere; only the fractional values show it.
    first = np.fromfile(path, "<f4", shape[1] * shape[2], offset=stored.offset)
    with np.errstate(invalid="ignore"):
        if np.any(first % 1 > 0):
            source.settings = replace(source.settings, averaged=True)
    with reading(path, _KIND):
        source.timing = timing_of(info, source.n_frames)
    return [source]


FORMAT = Format("SIF", (".sif",), (MARK,), read)
