"""The frames' times from a table in a text file."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..._errors import InputError
from ..._text import TextTable, plain_name, read_table
from ..._text.numbers import is_number
from ..._text.table import CLOCK, DATE
from ..units import time_unit
from . import dates
from .columns import given_timing, is_time_name, marked_by, unit_of
from .stamp_checks import LONGEST_TICK
from .timing import END, MIDDLE, START, Timing

_UNIT_IN_WORDS = re.compile(r"\s+in\s+(\w+)$|\s*/\s*(\w+)$|[\s_](min|h|hours?|days?|seconds)$")
_OTHER_NAMES = ("t", "ut", "datetime", "dateandtime", "seconds", "elapsedtime")
_UNITS_OF_JD = ("", "d", "day", "days", "gmt", "ut1")
#: A heading such as "Start time", which means the same as ``time_start``.
_MOMENT_FIRST = re.compile(r"^(start|mid|end)[\s_-]*(time|utc|m?jd)(?![a-z])", re.IGNORECASE)
_MOMENT_WORDS = {START: "start", MIDDLE: "", END: "end"}
_ISO_FORM = "a date such as 2024-03-01T04:00:00.25"
#: Rounding is warned of if it moves the times by over this share of the step between frames.
_NOTABLE_ROUNDING = 0.1


def read_times(path: str) -> Timing:
    """Return the times in a file's one column, or in the one whose heading names a time."""
    table = read_table(path, _is_name, one_column=True)
    columns = [k for k, name in enumerate(table.names) if _is_name(name)]
    if not columns and not any(table.names):
        _refuse_two_columns_in_one(table)
        is_pair = len(table.names) == 2 and _holds(table, 0, DATE) and _holds(table, 1, CLOCK)
        columns = [0, 1] if is_pair else [0] * (len(table.names) == 1)
    if not columns:
        table.lacks("time, mjd, jd or elapsed")
    columns = _in_utc(table, columns)
    if table.ecsv is not None and not any(_holds(table, k, DATE) for k in columns):
        name = min((table.names[k] for k in columns), key=lambda name: name.lower() == "elapsed")
        timing = given_timing(table.ecsv[name], name, path)
        return replace(timing, marks=marked_by(name, MIDDLE))
    days = next((k for k in columns if _holds(table, k, DATE)), None)
    moments = [k for k in columns if not _holds(table, k, DATE)] or columns[:1]
    # A date says more than seconds do; then middles are best, and then the finest steps.
    candidates = [_column(table, column, days) for column in moments]
    timing, tick, column = min(
        candidates, key=lambda one: (one[0].date is None, one[0].marks != MIDDLE, one[1])
    )
    return _checked(timing, tick, table, column)


def _name_and_unit(heading: str) -> tuple[str, str]:
    """Return a heading without its unit, and that unit."""
    heading = _MOMENT_FIRST.sub(r"\2_\1", heading)
    match = re.search(r"\s*[(\[](.*)[)\]]$", heading) or _UNIT_IN_WORDS.search(heading)
    if match is None:
        return heading, unit_of(heading, "")
    name, unit = heading[: match.start()], next(filter(None, match.groups()), "").strip()
    if re.fullmatch(r"m?jd", unit.lower()):
        return f"{unit}_{_MOMENT_WORDS[marked_by(name, MIDDLE)]}", ""
    if re.fullmatch(r"utc?|unix", unit.lower()) and is_time_name(name):
        return name, ""
    if re.fullmatch(r"utc?|unix|start|mid|end", unit.lower()):
        return f"{name}_{unit}".removesuffix("_UT"), ""
    return name, unit


def _is_name(heading: str) -> bool:
    name = _name_and_unit(heading)[0]
    return is_time_name(name) or plain_name(re.sub(r"_[mun]?s$", "", name)) in _OTHER_NAMES


def _in_utc(table: TextTable, columns: list[int]) -> list[int]:
    """Return these columns without any Julian dates that are in another scale, as ``JD (TDB)``."""
    headings = {k: _name_and_unit(table.names[k]) for k in columns}
    usable = [
        k
        for k, (name, unit) in headings.items()
        if "jd" not in name.lower() or unit.lower() in _UNITS_OF_JD
    ]
    if not usable:
        raise InputError(
            f"{table.path}: the Julian dates must be in UTC at the observatory, but are headed "
            f"{table.names[columns[0]]}. Convert them, or give an astropy Time with their scale."
        )
    return usable


def _holds(table: TextTable, column: int, pattern: str) -> bool:
    """Return whether most cells of a column have this form."""
    cells = table.text(column)[:100]
    return 2 * sum(bool(re.fullmatch(rf"({pattern})( ?[AP]M|Z)?", c)) for c in cells) > len(cells)


def _refuse_two_columns_in_one(table: TextTable) -> None:
    """Refuse rows such as ``3,1500``, which may as well be a frame's number and its time."""
    pairs = [re.fullmatch(r"(\d+),(0|[1-9]\d*)", cell) for cell in table.text(0)]
    if len(table.names) == 1 and len(pairs) > 2 and all(pairs):
        numbers, times = np.array([pair.groups() for pair in pairs if pair], float).T
        if np.all(np.diff(numbers) == 1) and np.all(np.diff(times) > 0) and times[-1] > 9:
            raise InputError(
                f"{table.path}, line {table.lines[-1]}: {table.rows[-1][0]} may be one number or "
                "two columns. Write the names above the rows, such as frame,time_ms."
            )


def _column(table: TextTable, column: int, days: int | None) -> tuple[Timing, float, int]:
    """Return a column's times, the seconds in their last digit, and its number."""
    (name, unit), cells = _name_and_unit(table.names[column]), table.text(column)
    if 2 * sum(map(is_number, cells)) > len(cells) or time_unit(unit) or "jd" in name.lower():
        size = dates.DAY if "jd" in name.lower() else time_unit(unit or "s")
        if size is None:
            raise InputError(f"{table.path}: {unit!r} in the heading {name} is no unit of time.")
        numbers = table.numbers(column)
        timing = given_timing(numbers, name, table.path, unit=unit * ("jd" not in name.lower()))
        assert timing.offsets is not None
        size = np.ptp(timing.offsets) / np.ptp(numbers) if np.ptp(numbers) else size
        tick = size * min(map(_last_digit, cells))
    else:
        if _holds(table, column, CLOCK):
            if days is None:
                table.refuse(0, column, f"{_ISO_FORM}, or have the date in a column of its own")
            cells = [f"{day} {clock}" for day, clock in zip(table.text(days), cells, strict=True)]
        if unit and unit.lower() not in ("iso", "isot") and ":" not in unit:
            raise InputError(f"{table.path}: the dates must be in UTC, not {unit}.")
        texts = _year_first(cells, table, column if days is None else days)
        stamps = [dates.parse_date(text) for text in texts]
        if None in stamps:
            table.refuse(stamps.index(None), column, f"{_ISO_FORM}, with its seconds")
        timing = given_timing(texts, name, table.path)
        tick = min(stamp.tick for stamp in stamps if stamp)
    return replace(timing, marks=marked_by(name, MIDDLE)), tick, column


def _last_digit(cell: str) -> float:
    match = re.search(r"(?:[.,](\d*))?(?:[eEdD]([-+]?\d+))?$", cell)
    return 10.0 ** (int(match[2] or 0) - len(match[1] or "")) if match else 1.0


def _year_first(cells: list[str], table: TextTable, column: int) -> list[str]:
    """Return dates that a spreadsheet has rewritten in the order and the hours of ISO 8601."""
    form = re.compile(r"(\d+)([-/.])(\d\d?)[-/.](\d+)[T ]+(\d\d?)(:\S+?) ?([AP]M)?")
    parts = [form.fullmatch(cell) for cell in cells]
    local = [part for part in parts if part and len(part[4]) == 4]
    day_first = any(part[2] == "." or int(part[1]) > 12 for part in local)
    unclear = [part for part in local if int(part[1]) != int(part[3])]
    if unclear and not (day_first or any(int(part[3]) > 12 for part in local)):
        wanted = f"{_ISO_FORM}, as the day cannot be told from the month"
        table.refuse(parts.index(unclear[0]), column, wanted)
    texts = []
    for cell, part in zip(cells, parts, strict=True):
        if part:
            a, _, b, c, hour, rest, half = part.groups()
            year, month, day = (a, b, c) if len(c) < 4 else (c, b, a) if day_first else (c, a, b)
            hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
            cell = f"{year}-{month:0>2}-{day:0>2}T{hours:02}{rest}"
        texts.append(cell)
    return texts


def _checked(timing: Timing, tick: float, table: TextTable, column: int) -> Timing:
    """Return the timing, with a doubt if coarsely rounded. Refuse times that fall or repeat."""
    assert timing.offsets is not None
    steps = np.diff(timing.offsets)
    if (falling := np.flatnonzero(steps < 0)).size:
        table.refuse(falling[0] + 1, column, "later than the row before: the times must rise")
    if steps.size and steps.min() == 0 and (tick > LONGEST_TICK or not steps.any()):
        raise InputError(
            f"{table.path}, line {table.lines[int(steps.argmin()) + 1]}, repeats the time before "
            f"it. The column {table.names[column] or 1} is rounded to {tick:.3g} s, as a "
            "spreadsheet does. Save it with all its digits."
        )
    # Rounding makes even steps differ by one last digit. Equal steps have lost nothing.
    usual = float(np.median(steps)) if steps.size else 0.0
    jumps = np.abs(np.abs(steps - usual) / tick - 1) < 0.01
    if tick > _NOTABLE_ROUNDING * usual > 0 and jumps.mean() > _NOTABLE_ROUNDING:
        doubt = f"has its times from {table.path}, where they are rounded to {tick:.3g} s"
        return replace(timing, doubt=doubt)
    return timing
