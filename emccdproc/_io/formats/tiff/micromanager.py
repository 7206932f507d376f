"""What Micro-Manager says of its frames, in JSON on each page."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from astropy.io import fits

from ...._errors import InputError
from ...header import as_header
from ...times.dates import parse_date
from ...times.timing import END, Timing

_TAG = 51123
# A page's JSON lists every device of the microscope. Only the first and last are parsed; the others
# are searched for their stamp.
_ELAPSED = re.compile(rb'"ElapsedTime-ms"\s*:\s*"?([-+.\deE]+)')
# Each card, and what the adapters of Andor, Photometrics and Hamamatsu cameras call it.
_PROPERTIES = {
    "EMGAIN": ("MultiplierGain", "EMGain", "Gain"),
    "OUTAMP": ("Output_Amplifier", "Port"),
    "PREAMP": ("Pre-Amp-Gain",),
    "READRATE": ("ReadoutMode", "ReadoutRate"),
    "DATATYPE": ("CountConvert",),
}


def names(summary: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Return the names of the positions and of the channels."""
    stages = summary.get("StagePositions") or summary.get("InitialPositionList") or []
    positions = [str(stage.get("Label", stage.get("label", ""))) for stage in stages]
    return positions, [str(name) for name in summary.get("ChNames") or []]


def describe(
    texts: Iterator[bytes], summary: dict[str, Any], path: str
) -> tuple[fits.Header, Timing | None]:
    """Return the camera's settings and the frames' stamps, from the pages' and run's JSON."""
    first = last = next(texts)
    elapsed = []
    for last in itertools.chain([first], texts):
        elapsed.append(float(stamp[1]) if (stamp := _ELAPSED.search(last)) else np.nan)
    cards, closing = _settings(_parsed(first)), _settings(_parsed(last))
    if changed := [key for key in cards if closing.get(key, cards[key]) != cards[key]]:
        raise InputError(
            f"The camera's {changed[0]} changes within {path}. Mixed frames cannot "
            "be reduced together; save each kind separately."
        )
    if not np.isfinite(elapsed).all():
        return as_header(cards), None
    text = str(summary.get("StartTime") or summary.get("Time") or "")
    # The time is local, so it is no use without its zone.
    began = parse_date(text) if re.search(r"[+-]\d\d:?\d\d$", text) else None
    date, tick = began or (None, 0.0)
    # A frame is stamped when the computer receives it.
    timing = Timing("Micro-Manager's ElapsedTime-ms", date, np.array(elapsed) / 1e3, END, tick=tick)
    return as_header(cards), timing


def json_of_pages(pages: list[Any]) -> Any:
    """Yield each page's JSON. The files are opened again, as tifffile keeps only one open."""
    file: IO[bytes] | None = None
    try:
        for page in pages:
            path = page.parent.filehandle.path
            if file is None or file.name != path:
                if file is not None:
                    file.close()
                file = open(path, "rb")  # noqa: SIM115
            yield _tag_text(file, page.offset, page.parent.byteorder)
    finally:
        if file is not None:
            file.close()


def _tag_text(file: IO[bytes], offset: int, order: str) -> bytes:
    """Return the JSON in the Micro-Manager tag of the page that begins at ``offset``."""
    # Micro-Manager writes classic TIFF, where a tag is its code, type, length and place.
    file.seek(offset)
    count = int(np.frombuffer(file.read(2), f"{order}u2")[0])
    layout = [("code", f"{order}u2"), ("type", "u2"), ("size", f"{order}u4"), ("at", f"{order}u4")]
    tags = np.frombuffer(file.read(12 * count), layout)
    for tag in tags[tags["code"] == _TAG]:
        file.seek(int(tag["at"]))
        return file.read(min(int(tag["size"]), 1 << 24))
    return b"{}"


def _parsed(text: bytes) -> dict[str, Any]:
    """Return a page's JSON as a flat mapping. Version 2 may nest and wrap its values."""
    found = json.loads(text.rstrip(b"\0 ").decode("utf-8", "replace"))
    found = {**(found.get("ScopeData") or {}), **found}
    return {
        key: value.get("PropVal", value.get("scalar")) if isinstance(value, dict) else value
        for key, value in found.items()
    }


def _settings(page: dict[str, Any]) -> dict[str, Any]:
    """Return cards for the settings of the camera that took a frame, among several cameras."""
    camera = page.get("Camera") or page.get("Core-Camera") or ""
    cards: dict[str, Any] = {"DETECTOR": camera}
    if exposure := page.get("Exposure-ms") or page.get(f"{camera}-Exposure"):
        cards["EXPTIME"] = (float(exposure) / 1e3, "[s]")
    for card, names in _PROPERTIES.items():
        stated = [page[key] for name in names if page.get(key := f"{camera}-{name}")]
        if stated:
            cards[card] = stated[0]
    if f"{camera}-MultiplierGain" in page and f"{camera}-Gain" in page:
        cards["PREAMP"] = page[f"{camera}-Gain"]
    if str(cards.get("DATATYPE")).lower() in ("electrons", "photons"):
        cards["CNTCVTMD"] = 1
    return cards
