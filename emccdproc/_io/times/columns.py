"""A time for each frame from a column: of a FITS table, of an HDF5 file, or of a text file."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time, TimeDelta

from ..._errors import InputError
from ..._units import values as in_unit
from ..units import time_unit
from . import dates
from .timeline import SHORTEST_CYCLE
from .timing import END, MIDDLE, START, Timing, unix_timing

_TIME_NAME = re.compile(
    r"(frame|exp(osure)?|obs|ut[c1]?)?(time(stamp)?s?|mjd|jd|date|utc|unix)"
    r"(obs|beg(in)?|start|mid|avg|end|utc|unix)?|t(start|stop|end|mid)|elapsed"
)
_DURATION_NAME = re.compile(r"exp(osure)?times?")
_SINCE = re.compile(r"(\w+) since (\d{4}-\d\d-\d\d)[T ]?(\d\d?:\d\d:\d\d\S*)?.*")
# Plain numbers above this are no seconds since a run began, but dates of some kind.
_LONGEST_WAIT = 1e4
_UNIT_IN_NAME = re.compile(r"[\W_]+([mun]?s(?:ec)?)\W*$")
# With no exposure to compare with, plain numbers this far apart are unlikely to be seconds.
_SLOWEST_CYCLE = 10.0


def is_time_name(name: str) -> bool:
    """Return whether a column's name says that it holds the frames' times."""
    letters = re.sub(r"[\W_]", "", _UNIT_IN_NAME.sub("", name.lower()))
    return bool(_TIME_NAME.fullmatch(letters)) and not _DURATION_NAME.fullmatch(letters)


def marked_by(name: str, default: float) -> float:
    """Return `START`, `MIDDLE` or `END` if a column's name says which, or else ``default``."""
    for words, marks in (("start|beg|.obs", START), ("mid|avg", MIDDLE), ("end|stop", END)):
        if re.search(words, name.lower()):
            return marks
    return default


def column_timing(values: np.ndarray, name: str, unit: str, source: str) -> Timing | None:
    """Return stamps from dates as text, Julian dates, Unix times, or elapsed seconds.

    The result is `None` if the values are none of these.
    """
    if values.dtype.kind in "SUO":
        texts = (v.decode("ascii", "replace") if isinstance(v, bytes) else str(v) for v in values)
        stamps = [dates.parse_date(text) for text in texts]
        return unix_timing(np.array([s.seconds if s else np.nan for s in stamps]), source)
    if values.dtype.kind not in "iuf":
        return None
    with np.errstate(all="ignore"):
        numbers = values.astype(float)
        if numbers.ndim == 2 and numbers.shape[1] == 2:  # astropy's two parts of a Julian date
            return unix_timing(dates.from_jd(numbers[:, 0]) + numbers[:, 1] * dates.DAY, source)
        if numbers.ndim != 1 or not np.all(np.abs(numbers) < 1e20):
            return None
    if "jd" in name.lower():
        convert = dates.from_mjd if "mjd" in name.lower() else dates.from_jd
        return unix_timing(convert(numbers), source)
    if since := _SINCE.fullmatch(unit.strip()):
        zero, size = dates.parse_date(f"{since[2]}T{since[3] or '00:00:00'}"), time_unit(since[1])
        seconds = numbers * (size or np.nan) + (0 if since[2] == "1970-01-01" else np.nan)
        return unix_timing(numbers * size + zero.seconds if zero and size else seconds, source)
    if unit := unit_of(name, unit):
        size = time_unit(unit.split()[0])
    else:  # Unix time shows its unit by its size
        size = next((s for s in (1e-3, 1e-6, 1e-9) if dates.is_date(numbers[0] * s)), 1.0)
    if size is None:
        return None
    if dates.is_date(numbers[0] * size):
        return unix_timing(numbers * size, source)
    return Timing(source, offsets=numbers * size)


def unit_of(name: str, unit: str) -> str:
    """Return a column's own unit, or else one that ends its name, as in ``time_ms``."""
    return unit.strip() or (match[1] if (match := _UNIT_IN_NAME.search(name.lower())) else "")


def without_unit(timing: Timing, exposure: float | None) -> Timing:
    """Return stamps that have no unit, scaled to the unit that fits the exposure.

    They are taken as seconds, unless the frames would then be a thousand exposures apart.
    """
    if timing.date is not None or timing.offsets is None or len(timing.offsets) < 2:
        return timing
    step = float(np.median(np.diff(timing.offsets)))
    if step < (1000 * SHORTEST_CYCLE * exposure if exposure else _SLOWEST_CYCLE):
        return timing
    unit, size = "seconds", 1.0
    for finer in ("milliseconds", "microseconds", "nanoseconds"):
        if exposure and step * size >= 1000 * SHORTEST_CYCLE * exposure:
            unit, size = finer, size / 1000
    doubt = f"gives no unit for {timing.source}, whose steps of {step:g} are taken as {unit}"
    return replace(timing, offsets=timing.offsets * size, doubt=doubt)


def given_timing(values: Any, name: str, label: str, *, unit: str = "") -> Timing:
    """Return the user's mid-exposure times. ``name`` is their column; ``label`` is for errors."""
    if isinstance(values, list | tuple) and values and all(isinstance(v, Time) for v in values):
        values = Time(values)
    if isinstance(values, Time) and values.size:
        return Timing("given", *dates.from_time(values), MIDDLE, given=True)
    if isinstance(values, TimeDelta):
        values = values.to(u.s)
    if getattr(values, "unit", None) is not None:
        unit = "s"
        values = in_unit(u.Quantity(values), u.day if "jd" in name.lower() else u.s, label)
    column = np.asarray(values)
    column = column.astype(str) if column.dtype.kind in "MO" else column
    if column.dtype.kind in "SU":
        with suppress(ValueError):  # they may be dates
            column = column.astype(float)
    usable = column.ndim == 1 and column.size
    if not usable or (timing := column_timing(column, name, unit, "given")) is None:
        raise InputError(
            f"{label} must hold one time for each frame: dates such as 2024-03-01T04:00:00.25, "
            "Unix times, or seconds since the first frame began."
        )
    assert timing.offsets is not None
    if timing.date is None and abs(timing.offsets[0]) > _LONGEST_WAIT:
        raise InputError(
            f"{label} begins at {timing.offsets[0]:g}, which is no Unix time, and too much for "
            "seconds since the first frame began. Give Julian dates as an astropy Time, or in a "
            "file under the heading jd or mjd. Save a spreadsheet's day numbers as dates."
        )
    return replace(timing, marks=MIDDLE, given=True)
