"""Dates as cameras write them, turned into Unix time: seconds of UTC since 1970."""

from __future__ import annotations

import math
import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from astropy.time import Time, TimeDelta

from .offline import load_leap_seconds

DAY = 86400.0
_MJD_OF_1970, _JD_OF_1970 = 40587.0, 2440587.5
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# 1980 to 2100. A number outside these years is a placeholder, or counts from something else.
_EARLIEST, _LATEST = 3.15e8, 4.1e9
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ISO = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)[T ]+(\d\d?:\d\d:\d\d)(\.\d+)? ?(Z|UTC?|[+-][\d:]+)?"
)
_MONTH_FIRST = re.compile(r"([A-Za-z]{3})[A-Za-z]{0,6}-(\d\d?)-(\d{4})-(.*)")
_IN_DAYS = re.compile("JD|JULIAN|EXPSTART")
_GPS_BEHIND_TAI = 19.0
# The names that the FITS standard gives to time scales, with astropy's.
_SCALES = {
    **dict.fromkeys(("utc", "ut", "ut1", "gmt", "z"), "utc"),
    **dict.fromkeys(("tai", "iat", "gps"), "tai"),
    **dict.fromkeys(("tt", "tdt", "et"), "tt"),
    **{name: name for name in ("tdb", "tcg", "tcb")},
}


class Stamp(NamedTuple):
    """A moment in Unix time, and the step in seconds of its last digit."""

    seconds: float
    tick: float


def is_date(seconds: Any) -> Any:
    """Return whether a Unix time, or each of an array, lies between 1980 and 2100."""
    return (seconds > _EARLIEST) & (seconds < _LATEST)


def from_mjd(days: Any) -> Any:
    """Return modified Julian dates as Unix times."""
    return (days - _MJD_OF_1970) * DAY


def from_jd(days: Any) -> Any:
    """Return Julian dates as Unix times."""
    return (days - _JD_OF_1970) * DAY


def to_mjd(seconds: float) -> float:
    """Return a Unix time as a modified Julian date."""
    return seconds / DAY + _MJD_OF_1970


def to_iso(seconds: float) -> str:
    """Return a Unix time as the text of a FITS date, to the microsecond."""
    return (_EPOCH + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%S.%f")


def after(zero: float, elapsed: np.ndarray) -> np.ndarray:
    """Return the Unix times that lie ``elapsed`` seconds after ``zero``, with any leap second."""
    moments, known = zero + elapsed, np.isfinite(elapsed)
    # Only the end of a month can have one, and astropy's table of them is slow to load.
    if known.any() and to_iso(zero)[:7] != to_iso(moments[known].max())[:7]:
        later = as_time(zero) + TimeDelta(elapsed[known], format="sec")
        found = later.to_datetime(UTC, leap_second_strict="silent")
        moments[known] = [moment.timestamp() for moment in found]
    return moments


def parse_date(text: str) -> Stamp | None:
    """Parse a date and time in ISO 8601, or as ``March-01-2024-04:00:00.000``; or give `None`."""
    text = text.strip().replace(",", ".")
    if (match := _MONTH_FIRST.fullmatch(text)) and match[1].lower() in MONTHS:
        text = f"{match[3]}-{MONTHS.index(match[1].lower()) + 1:02}-{match[2]:0>2}T{match[4]}"
    if not (match := _ISO.fullmatch(text)):
        return None
    year, month, day, clock, fraction, zone = match.groups("")
    zone = zone if zone[:1] in ("+", "-") else "Z"
    # Seconds of 60 are a leap second, or more often 59.9996 rounded up.
    clock, carried = (clock[:-2] + "59", 1) if clock.endswith(":60") else (clock, 0)
    try:
        seconds = datetime.fromisoformat(f"{year}-{month}-{day}T{clock:0>8}{zone}").timestamp()
    except ValueError:
        return None
    tick = 10.0 ** -len(fraction[1:])
    return Stamp(seconds + carried + float(fraction or 0), tick) if is_date(seconds) else None


def parse_stamp(value: Any, key: str) -> Stamp | None:
    """Parse a card's value: a date as text, or a number of the kind that the keyword names."""
    if value is None or isinstance(value, bool):
        return None
    text = str(value).strip().replace(",", ".")
    if not re.fullmatch(r"\d+(\.\d*)?", text):
        return parse_date(text)
    number, tick = float(text), 10.0 ** -len(text.partition(".")[2].rstrip("0"))
    if is_date(number):
        return None if "JD" in key else Stamp(number, tick)
    # A number of the size of an MJD could also be the seconds since midnight.
    for seconds in (from_jd(number), from_mjd(number))[: 2 if _IN_DAYS.search(key) else 1]:
        if is_date(seconds):
            return Stamp(seconds, tick * DAY)
    return None


def ahead_of_utc(scale: str, seconds: float) -> float | None:
    """Return the seconds by which a time scale is ahead of UTC at a date; `None` if unknown."""
    name = re.sub(r"\(.*", "", scale).strip().lower() or "utc"
    if name not in _SCALES:
        return None
    if _SCALES[name] == "utc":
        return 0.0
    return _lead(_SCALES[name], math.floor(seconds / 60)) - _GPS_BEHIND_TAI * (name == "gps")


@lru_cache(maxsize=64)
def _lead(scale: str, minute: int) -> float:
    """Return the seconds by which one of astropy's time scales is ahead of UTC in this minute."""
    load_leap_seconds()
    reading = datetime(1970, 1, 1) + timedelta(minutes=minute)
    utc = Time(reading, scale=scale).utc.to_datetime(leap_second_strict="silent")
    return float((reading - utc).total_seconds())


def as_time(seconds: float) -> Time:
    """Return a Unix time as a `~astropy.time.Time`.

    astropy's own "unix" format is not used, because it stretches days that have a leap second.
    """
    load_leap_seconds()
    moment = Time(_EPOCH + timedelta(seconds=seconds), scale="utc", precision=6)
    moment.format = "isot"
    return moment


def from_time(moments: Time) -> tuple[float, np.ndarray]:
    """Return the Unix time of the first of some moments, and the seconds from it to each."""
    load_leap_seconds()
    moments = moments.reshape(-1)
    first = moments[0].utc.to_datetime(UTC, leap_second_strict="silent")
    return first.timestamp(), (moments - moments[0]).sec
