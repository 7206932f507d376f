"""Princeton Instruments' files, of WinView (version 2) and LightField (3).

imageio describes the file, but its reader ignores the time stamps between frames, and so shifts
each frame further than the last. The frames are read here, at the stride in the XML.
"""

from __future__ import annotations

import math
import os
import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from astropy.io import fits

from ..._errors import FileError
from ..header import as_header
from ..source import Source, cube_shape
from ..stored import Encoding, Stored
from ..times.dates import DAY, MONTHS, parse_date
from ..times.timing import END, START, Timing
from .aborted import UNCOUNTED, cut_short, warn_aborted, whole_frames
from .base import Choices, Format, damaged, library, reading, stored_source, unsupported

_KIND = "a Princeton SPE file"
_HEADER_BYTES = 4100
# Where the XML keeps each setting, and the name that LightField's own FITS export gives it.
_SETTINGS = {
    "ExposureTime": "PI Camera ShutterTiming ExposureTime",
    "VerticalShiftRate": "PI Camera ReadoutControl VerticalShiftRate",
    "EMGain": "PI Camera Adc EMGain",
    "Quality": "PI Camera Adc Quality",
    "Adc/{*}AnalogGain": "PI Camera Adc AnalogGain",
    "Adc/{*}Speed": "PI Camera Adc Speed",
    "Acquisition/{*}FrameRate": "PI Camera Acquisition FrameRate",
    "FramesCombined": "PI Experiment OnlineProcessing FrameCombination FramesCombined",
}
# Fields of the binary header: their places and types.
_FIELDS = {
    **{"exposure": (10, "f"), "date": (20, "9s"), "local": (172, "6s"), "utc": (179, "6s")},
    **{"accumulations": (668, "i"), "footer": (678, "Q"), "count": (1446, "i")},
    **{"version": (1992, "f"), "gain_used": (4094, "h"), "gain": (4096, "h")},
}
# Two times of day give a zone only to within a day. Observatories lie from UTC-10 h to UTC+13 h.
_WESTMOST_ZONE = -10.5 * 3600
# LightField puts at most two stamps, a number and a few values of the gate after each frame.
_MOST_VALUES = 8


def read(path: str, choices: Choices) -> list[Source]:
    """Return a source for the file's frames."""
    imageio = library("imageio.v3", path)
    if os.path.getsize(path) <= _HEADER_BYTES:
        raise cut_short(path, "inside its header")
    with (
        reading(path, _KIND),
        imageio.imopen(Path(path), "r", plugin="SPE", check_filesize=False) as described,
        open(path, "rb") as file,
    ):
        head, layout = file.read(_HEADER_BYTES), described.properties()
        fields = {
            k: struct.unpack_from(f"<{form}", head, at)[0] for k, (at, form) in _FIELDS.items()
        }
        shape = cube_shape((fields["count"] or 1, *layout.shape[1:]), path)
        encoding = Encoding(layout.dtype.newbyteorder("<").str)
        stored = Stored(os.path.abspath(path), _HEADER_BYTES, shape, encoding)
        if fields["version"] < 3:
            return [_winview(path, stored, fields)]
        file.seek(min(fields["footer"], os.path.getsize(path)))
        footer = file.read() if fields["footer"] else b""
        if b"</SpeFormat>" not in footer:
            return [_without_footer(path, stored, fields)]
        xml, frame = ElementTree.fromstring(footer), stored.strides[0]
        stored = replace(stored, gap=_stride(xml, path, shape[0], frame) - frame)
        source = stored_source(path, "Princeton SPE", stored, _settings(xml))
        source.timing = _timing(xml, stored, source.settings.cycle)
    return [source]


def _winview(path: str, stored: Stored, fields: dict[str, Any]) -> Source:
    """Return the source for a file of version 2, whose settings are all in the binary header."""
    surplus = os.path.getsize(path) >= stored.end + stored.strides[0]
    if surplus and fields["count"] not in UNCOUNTED:
        raise FileError(f"{path} holds more frames than its header says.")
    stored = whole_frames(path, stored, counted=fields["count"] > 0 and not surplus)
    cards: dict[str, Any] = {"EXPTIME": (fields["exposure"], "[s]")}
    if fields["accumulations"] > 1:
        cards["ACCUM"] = (fields["accumulations"], "WinView's number of accumulations")
    if fields["gain_used"] and fields["gain"] > 0:
        cards["EMGAIN"] = (fields["gain"], "WinView's avalanche gain")
    source = stored_source(path, "Princeton SPE", stored, as_header(cards))
    source.timing = _winview_start(*(fields[k].decode("latin-1") for k in ("date", "local", "utc")))
    return source


def _winview_start(date: str, *clocks: str) -> Timing:
    """Return the start from the local date (01Mar2024), and local time and UTC (hhmmss)."""
    day = re.fullmatch(rf"(\d\d)({'|'.join(MONTHS)})(\d{{4}})", date.lower())
    if day is None:
        return Timing()
    iso = f"{day[3]}-{MONTHS.index(day[2]) + 1:02}-{day[1]}"
    local, utc = (
        parse_date(f"{iso}T{t[:2]}:{t[2:4]}:{t[4:]}") if t.isdecimal() else None for t in clocks
    )
    if utc is None:
        doubt = "has its start in local time only, so its date is not used"
        if local is None:
            return Timing()
        return Timing("the SPE header", local.seconds, tick=1.0, relative=True, doubt=doubt)
    days = math.floor((local.seconds - utc.seconds - _WESTMOST_ZONE) / DAY) if local else 0
    doubt = (
        f"began on another day in UTC than in local time, and its date, {date}, is taken as local"
    )
    return Timing("the SPE header", utc.seconds + days * DAY, tick=1.0, doubt=doubt * bool(days))


def _without_footer(path: str, stored: Stored, fields: dict[str, Any]) -> Source:
    """Return the source for a file of version 3 whose XML footer was never written."""
    lost = "Its settings and time stamps are lost with its footer, so give --exposure and --cycle."
    frame, counted = stored.strides[0], fields["footer"] > 0 and fields["count"] > 0
    if counted:
        stride, left = divmod(fields["footer"] - _HEADER_BYTES, fields["count"])
        if left or not 0 <= stride - frame <= 8 * _MOST_VALUES:
            raise damaged(path, _KIND, "its header's number of frames and its length disagree")
    else:
        stride = frame + _gap_in_samples(path, stored)
    planned = replace(stored, gap=stride - frame)
    stored = whole_frames(path, planned, counted=counted, more=lost)
    if stored is planned:
        warn_aborted(path, stored.shape[0], more=lost)
    return stored_source(path, "Princeton SPE", stored)


def _gap_in_samples(path: str, stored: Stored) -> int:
    """Return the number of bytes between frames, judged from the data themselves.

    The stamps and frame numbers in that gap have 64 bits, of which the top 16 are zero, whereas
    samples with a bias are not zero. The right gap has such values after every frame, followed by a
    sample.
    """
    frame, size = stored.strides[0], os.path.getsize(path)
    if size < stored.offset + frame:
        raise cut_short(path)
    with open(path, "rb") as file:

        def fits_after(number: int, values: int) -> bool:
            file.seek(stored.offset + number * (frame + 8 * values) + frame)
            data = file.read(8 * values + 8)
            small = [not any(data[at + 6 : at + 8]) for at in range(0, len(data) - 7, 8)]
            return small == ([True] * values + [False])[: len(small)]

        for values in range(_MOST_VALUES + 1):
            last = max((size - stored.offset) // (frame + 8 * values) - 1, 0)
            if all(fits_after(number, values) for number in {0, last // 2, last}):
                return 8 * values
    raise damaged(path, _KIND, "it has no footer, and its samples do not show where frames begin")


def _settings(xml: ElementTree.Element) -> fits.Header:
    found = {key: xml.findtext(f".//{{*}}{tag}") for tag, key in _SETTINGS.items()}
    return as_header({key: text for key, text in found.items() if text})


def _stride(xml: ElementTree.Element, path: str, n_frames: int, frame: int) -> int:
    block = xml.findall("{*}DataFormat/{*}DataBlock")[0]
    if len(block.findall("{*}DataBlock")) > 1:
        raise unsupported(path, "holds several regions", "Export each to a file of its own.")
    stride = int(block.attrib["stride"])
    stated = int(block.get("count", n_frames)), int(block.get("size", frame))
    if stride < frame or stated != (n_frames, frame):
        raise damaged(path, _KIND, "its header and its footer disagree on the frames")
    return stride


def _timing(xml: ElementTree.Element, stored: Stored, cycle: float | None) -> Timing:
    """Return the stamps and frame numbers that are stored after each frame, as the XML lists."""
    entries = xml.findall("{*}MetaFormat/{*}MetaBlock[1]/*")
    sizes = [int(entry.get("bitDepth", 64)) // 8 for entry in entries]
    if not entries or set(sizes) != {8} or sum(sizes) > stored.gap:
        return Timing()
    table = np.empty((stored.shape[0], len(entries)), "<i8")
    with open(stored.path, "rb", buffering=0) as file:
        for number, row in enumerate(table, 1):
            file.seek(stored.offset + number * stored.strides[0] - stored.gap)
            if file.readinto(row.data) != row.nbytes:
                raise EOFError("it ends among its time stamps")
    names = [entry.get("event") or entry.tag.rpartition("}")[2] for entry in entries]
    columns = dict(zip(names, table.T, strict=True))
    numbers = columns.get("FrameTrackingNumber")
    for event, marks in (("ExposureStarted", START), ("ExposureEnded", END)):
        if event in columns:
            entry = entries[names.index(event)]
            zero = parse_date(entry.get("absoluteTime", ""))
            offsets = columns[event] / float(entry.attrib["resolution"])
            date = zero.seconds if zero else None
            return Timing("SPE stamps", date, offsets, marks, numbers=numbers)
    if numbers is not None and cycle and np.any(np.diff(numbers) > 1):
        offsets = (numbers - numbers[0]) * cycle
        return Timing("SPE frame numbers and the frame rate", offsets=offsets, numbers=numbers)
    return Timing(numbers=numbers)


FORMAT = Format("SPE", (".spe",), (), read, known_by_suffix=True)
