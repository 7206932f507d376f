"""Princeton Instruments' files, of WinView (version 2) and LightField (3).

imageio describes the file, but its reader ignores the time stamps between frames, and so shifts
each frame further than the last. The frames are read here, at the stride in the XML.
"""

from __future__ import annotations

import math
import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from astropy.io import fits

from ..._errors import FileError
from ..header import as_header
from ..source import Source, cube_shape
from ..stored import Encoding, Stored
from ..times.dates import parse_date
from ..times.timing import END, START, Timing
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


def read(path: str, choices: Choices) -> list[Source]:
    """The one series."""
    imageio = library("imageio.v3", path)
    if os.path.getsize(path) <= _HEADER_BYTES:
        raise damaged(path, _KIND, "it ends inside its header")
    with (
        reading(path, _KIND),
        imageio.imopen(Path(path), "r", plugin="SPE", check_filesize=False) as file,
    ):
        layout, meta = file.properties(), file.metadata()
        shape, dtype = cube_shape(layout.shape, path), layout.dtype.newbyteorder("<")
        stride = frame = math.prod(shape[1:]) * dtype.itemsize
        xml = ElementTree.fromstring(meta["__xml"]) if "__xml" in meta else None
        if xml is None:
            header = as_header({"EXPTIME": (meta.get("exposure_sec"), "[s]")})
            if os.path.getsize(path) >= _HEADER_BYTES + (shape[0] + 1) * frame:
                raise FileError(f"{path} holds more frames than its header says.")
        else:
            header, stride = _settings(xml), _stride(xml, path, shape[0], frame)
        encoding = Encoding(dtype.str)
        stored = Stored(os.path.abspath(path), _HEADER_BYTES, shape, encoding, stride - frame)
        source = stored_source(path, "Princeton SPE", stored, header)
        if xml is not None:
            source.timing = _timing(xml, stored)
    return [source]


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


def _timing(xml: ElementTree.Element, stored: Stored) -> Timing:
    """After each frame come the values that the XML lists: stamps in ticks, and its number."""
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
    return Timing(numbers=numbers)


FORMAT = Format("SPE", (".spe",), (), read, known_by_suffix=True)
