"""What the XML of an OME-TIFF file says of its frames."""

from __future__ import annotations

import os
import re
from xml.etree import ElementTree

import numpy as np
from astropy.io import fits

from ...header import as_header
from ...times.dates import parse_date
from ...times.timing import Timing
from ...units import time_unit
from ..base import missing_part


def check_files(xml: str, path: str) -> None:
    """Refuse a series that lacks one of its files. A lone file may have been renamed."""
    root = ElementTree.fromstring(xml)
    others = [entry for entry in root.iterfind(".//{*}UUID") if entry.text != root.get("UUID")]
    listed = {entry.get("FileName", "") for entry in root.iterfind(".//{*}UUID")}
    for name in sorted({entry.get("FileName", "") for entry in others} if len(listed) > 1 else ()):
        if not os.path.exists(os.path.join(os.path.dirname(path), name)):
            raise missing_part(path, name)


def names(xml: str) -> tuple[list[str], list[str]]:
    """Return the names of the images, which are the positions, and of the first one's channels."""
    images = ElementTree.fromstring(xml).findall("{*}Image")
    channels = images[0].findall("{*}Pixels/{*}Channel") if images else []
    return [image.get("Name", "") for image in images], [c.get("Name", "") for c in channels]


def describe(
    xml: str, position: int, channel: int, n_frames: int
) -> tuple[fits.Header, Timing | None]:
    """Return the exposure and cycle time, and each frame's stamp, for one position and channel."""
    images = ElementTree.fromstring(xml).findall("{*}Image")
    if position >= len(images) or (pixels := images[position].find("{*}Pixels")) is None:
        return fits.Header(), None
    planes = pixels.findall("{*}Plane")
    if len(planes) > n_frames:
        planes = [plane for plane in planes if int(plane.get("TheC", 0)) == channel]
    planes.sort(key=lambda plane: [int(plane.get(f"The{axis}", 0)) for axis in "TZC"])
    planes = planes[:n_frames]
    cards = {
        "EXPTIME": (_seconds(planes[0], "ExposureTime") if planes else np.nan, "[s]"),
        "KCT": (_seconds(pixels, "TimeIncrement"), "[s] from one frame to the next"),
    }
    # Without a zone, the date may be local time.
    text = images[position].findtext("{*}AcquisitionDate") or ""
    began = parse_date(text) if re.search(r"(Z|[+-]\d\d:?\d\d)\s*$", text) else None
    date, tick = began or (None, 0.0)
    offsets = np.array([_seconds(plane, "DeltaT") for plane in planes])
    if len(offsets) == n_frames and np.isfinite(offsets).all() and offsets.any():
        return as_header(cards), Timing("OME's DeltaT", date, offsets, tick=tick)
    return as_header(cards), Timing("OME's AcquisitionDate", date, tick=tick) if began else None


def _seconds(element: ElementTree.Element, name: str) -> float:
    return float(element.get(name, "nan")) * (time_unit(element.get(f"{name}Unit", "s")) or np.nan)
