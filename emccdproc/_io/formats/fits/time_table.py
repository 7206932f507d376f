"""A table in a FITS file that has a time for each frame."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import IO

import numpy as np
from astropy.io import fits

from ...header import Cards, card_value, leniently
from ...source import Source
from ...times import dates
from ...times.columns import column_timing, is_time_name, marked_by, unit_of, without_unit
from ...times.timing import END, MIDDLE, START, Timing, at_observatory, in_utc
from ...units import time_unit
from ..base import reading
from .layout import HDU
from .tiles import as_file

# The speckle cameras of Gemini and WIYN stamp each frame as it arrives, in a table of this name.
# Some versions of their software store the starts under the same name.
_STAMPED_AT_END = re.compile(r"FRAME TIMINGS|END[ _]OF[ _]FRAME.*", re.IGNORECASE)
# A stamp within this many seconds of the header's is the same reading of the clock, however few
# digits the header has.
_SAME_READING = 1e-3
# The seconds that a camera may take to begin after its program wrote the header.
_STARTING = 2.0
# A column that begins above this value holds dates or the time since one, rather than the time
# since the first frame.
_LEAST_DATE = 1e4
_BARYCENTRIC = re.compile(r"[bh]m?jd([\W_]?(tdb|utc|tt))?", re.IGNORECASE)


def table_timing(
    hdus: list[HDU], n_frames: int, first: Source, file: IO[bytes], path: str
) -> Timing | None:
    """Return the stamps in the first table that has a time for each frame, or `None`.

    If the table names no date, they count from the stamp in the header of the ``first`` frames.
    """
    stated = first.timing
    for hdu in hdus:
        if hdu.shape or card_value(hdu.header, "NAXIS2") != n_frames:
            continue
        cards = Cards([hdu.header, hdus[0].header])
        names = {cards.text(key): key[5:] for key in hdu.header if key.startswith("TTYPE")}
        if not (columns := [*filter(_holds_times, names), *filter(_BARYCENTRIC.fullmatch, names)]):
            continue
        file.seek(hdu.start)
        with (
            reading(path, "a FITS file"),
            leniently(),
            fits.open(as_file(file.read(hdu.end - hdu.start))) as opened,
        ):
            values = {name: np.array(opened[1].data[name]) for name in columns}
        for name in columns:
            unit = unit_of(name, cards.text(f"TUNIT{names[name]}")) or cards.text("TIMEUNIT")
            source = f"column {name} of extension {hdu.name or hdu.index}"
            if _BARYCENTRIC.fullmatch(name):
                timing = _intervals(values[name], source, stated)
            elif timing := _timing(values[name], name, unit, source, cards, first):
                timing = at_observatory(timing, cards, f"TRPOS{names[name]}")
                at_end = any(map(_STAMPED_AT_END.fullmatch, (hdu.name, name)))
                named = marked_by(name, -1) >= 0 or "TIMEPIXR" in cards
                timing = replace(timing, marks=END) if at_end else timing
                timing = _checked(timing, first, settled=named and not at_end)
            if timing:
                return timing
        doubt = f"has a table of times ({hdu.name or hdu.index}) that cannot be read"
        return replace(stated, doubt=doubt)
    return None


def _holds_times(name: str) -> bool:
    return is_time_name(name) or bool(_STAMPED_AT_END.fullmatch(name))


def _checked(timing: Timing, first: Source, *, settled: bool) -> Timing:
    """Return a table's stamps after comparing them with the header's stamp.

    Unless that is ``settled``, the comparison also decides whether they mark the starts, the
    middles or the ends of the exposures.
    """
    stated, exposure = first.timing, first.settings.exposure or 0.0
    assumptions = tuple(pair for pair in stated.assumptions if pair[0] == "exposure")
    timing = replace(timing, assumptions=assumptions)
    if timing.date is None or timing.offsets is None or timing.relative:
        return timing
    taken = f"has stamps in {timing.source} that"
    unsure = f"{taken} may be starts or ends, and are taken as ends"
    if stated.date is None or stated.relative or stated.frame != 0 or stated.assumptions:
        return timing if settled or timing.marks != END else timing.assuming("stamp", unsure)
    if timing.date == stated.date and timing.tick:  # it counts from the header's stamp
        return timing
    lag = timing.date + float(timing.offsets[0]) - stated.date + stated.marks * exposure
    off = lag - timing.marks * exposure
    if exposure and not settled:
        nearest = min((START, MIDDLE, END), key=lambda marks: abs(lag - marks * exposure))
        close = exposure / 4 if stated.tick < exposure / 4 else _SAME_READING
        if timing.marks == END and nearest == MIDDLE:  # the choice is between starts and ends
            nearest, close = (START if lag < exposure / 2 else END), 2 * close
        if abs(lag - nearest * exposure) <= close:
            if nearest == timing.marks:
                return timing
            word = "start" if nearest == START else "end"
            text = f"{taken} are taken as {word}s, since the first fits {stated.source} as such"
            return replace(timing, marks=nearest).assuming("stamp", text)
    if abs(off) > stated.tick + _STARTING:
        doubt = f"{taken} are {abs(off):.4g} s from what its {stated.source} gives; they are used"
        return replace(timing, doubt=timing.doubt or doubt)
    return timing if settled or timing.marks != END else timing.assuming("stamp", unsure)


def _intervals(days: np.ndarray, source: str, stated: Timing) -> Timing | None:
    """Return the frames' spacing from a column of barycentric dates.

    Such dates are minutes away from the observatory's, but their intervals are right to 1 part in
    10,000.
    """
    if days.dtype.kind != "f" or days.ndim != 1 or not np.isfinite(days).all():
        return None
    if len(days) < 2 or not np.all(np.diff(days) > 0):
        return stated
    timing = Timing(f"the intervals in {source}", offsets=(days - days[0]) * dates.DAY)
    return timing.counted_from(stated) if stated.marks == START else timing


def _timing(
    values: np.ndarray, name: str, unit: str, source: str, cards: Cards, first: Source
) -> Timing | None:
    """Return the stamps in a column, with any TIMEOFFS or TIMEZERO added."""
    timing = _unshifted(values, name, unit, source, cards, first)
    keys = ("TIMEOFFS", "TIMEZERO")
    key = next((k for k in keys if isinstance(cards.value(k), int | float) and cards.value(k)), "")
    if timing is None or timing.date is None or not key:
        return timing
    size = time_unit(cards.text("TIMEUNIT") or "s")
    if size is None or ("TIMEUNIT" not in cards and time_unit(unit or "s") != 1):
        doubt = f"has no TIMEUNIT to say whether {key} is in s or {unit}, so its date is not used"
        return replace(timing, relative=True, doubt=doubt)
    return replace(timing, date=timing.date + cards.value(key) * size)


def _unshifted(
    values: np.ndarray, name: str, unit: str, source: str, cards: Cards, first: Source
) -> Timing | None:
    """Return the stamps in a column, before any TIMEOFFS or TIMEZERO is added."""
    scale, zero, stated = cards.text("TIMESYS"), _reference(cards), first.timing
    if (timing := _with_holes(values, name, unit, source)) is None or timing.offsets is None:
        return None
    if len(values) > 1 and not np.any(np.diff(timing.offsets)):
        return None  # never filled in
    place = cards.value("TIMEPIXR")
    timing = replace(
        timing, marks=marked_by(name, place if isinstance(place, int | float) else MIDDLE)
    )
    counts_seconds = values.dtype.kind in "iuf" and values.ndim == 1 and "jd" not in name.lower()
    if zero is not None and counts_seconds and "since" not in unit:
        return in_utc(replace(timing, date=zero + (timing.date or 0)), scale)
    if timing.date is not None:
        return in_utc(timing, scale)
    if not unit:
        timing = without_unit(timing, first.settings.exposure)
    if timing.offsets is not None and timing.offsets[0] == 0:  # so it counts from the first start
        timing = replace(timing, marks=START)
    if (
        stated.marks == START
        and timing.offsets is not None
        and abs(timing.offsets[0]) < _LEAST_DATE
    ):
        return timing.counted_from(stated)
    return timing


def _with_holes(values: np.ndarray, name: str, unit: str, source: str) -> Timing | None:
    """Return `column_timing`, with no stamp for rows that hold NaN or a placeholder."""
    if values.dtype.kind not in "iuf" or values.ndim != 1:
        return column_timing(values, name, unit, source)
    known = np.isfinite(values)
    # Rows that were never filled in hold 0, or a negative number such as -999.
    if known.any() and values[known].max() > 0:
        begun = np.maximum.accumulate(values > 0)
        known &= (values > 0) | (~begun & (values[begun.argmax()] < _LEAST_DATE))
    if known.sum() < min(2, len(values)):
        return None
    timing = column_timing(values[known], name, unit, source)
    if timing is None or timing.offsets is None or known.all():
        return timing
    offsets = np.full(len(values), np.nan)
    offsets[known] = timing.offsets
    if timing.estimated is not None:
        offsets[np.flatnonzero(known)[timing.estimated]] = np.nan
    return replace(timing, offsets=offsets)


def _reference(cards: Cards) -> float | None:
    """Return the moment in MJDREF, JDREF or DATEREF, as Unix time on the file's time scale."""

    def number(*keys: str) -> float:
        return float(sum(v for v in map(cards.value, keys) if isinstance(v, int | float)))

    # astropy writes MJDREF = 0 into every header with a WCS.
    if mjd := number("MJDREFI", "MJDREFF") or number("MJDREF"):
        zero = dates.from_mjd(mjd)
    elif jd := number("JDREFI", "JDREFF") or number("JDREF"):
        zero = dates.from_jd(jd)
    elif stamp := dates.parse_date(
        f"{cards.text('DATEREF')}T00:00:00"[: max(19, len(cards.text("DATEREF")))]
    ):
        zero = stamp.seconds
    else:
        return None
    return float(zero)
