"""Choose the best of the times in a header, and check the others against it."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from ..header import Cards
from . import dates
from .conventions import Clock
from .timing import END, MIDDLE, START, Timing, in_utc, undated

# Two stamps of one moment may be this many seconds apart through rounding, but not by a time zone.
_SAME_ZONE = 900.0
# The seconds by which cards may differ without a warning, beyond their rounding: for two that mark
# the same moment; for one that another computer wrote; and for an end that was stamped only after
# the readout and the writing of the file.
_SAME_MOMENT, _ANOTHER_COMPUTER, _READOUT = 0.25, 2.0, 60.0
# A Julian date in one float is good to this many seconds, whatever its digits.
_FLOAT_JD = 1e-4


class Frames(NamedTuple):
    """The frames that a header describes. Unknown seconds are NaN."""

    n_frames: int
    exposure: float
    cycle: float


class Candidate(NamedTuple):
    """The time in one header card, which could become the frames' stamp."""

    clock: Clock
    #: As written, on the time scale ``scale``; and the same moment in UTC.
    seconds: float
    scale: str
    utc: float
    tick: float
    #: How far off it may be, which is more than ``tick`` if its last digits may be padding.
    rounding: float
    #: Words for a warning if its comment says that it is local or barycentric time; or empty.
    foreign: str


def best_timing(cards: Cards, clocks: list[Clock], frames: Frames) -> Timing | None:
    """Return the stamp of the most trusted card, with any further digits that another has."""
    found = _readings(cards, clocks)
    if not found:
        return None
    lead = found[0]
    if lead.foreign:  # another card may be in UTC, unless it was merely derived from this one
        apart = [c for c in found if not c.foreign and abs(c.utc - lead.utc) > _SAME_ZONE]
        found = apart or [lead]
    else:
        found = [c for c in found if not c.foreign]
    lead = next((c for c in found if not c.clock.assumption), found[0])
    others = [_on_day_of(c, lead) for c in found if c is not lead]
    clock, (finest, shift) = lead.clock, _finest(lead, others, frames)
    source = finest.clock.key.replace("+", " and ")
    if clock.of_run and clock.commented and frames.n_frames > 1:
        source += f" (the {'end' if clock.marks == END else 'middle'} of the cube)"
    timing = Timing(
        source,
        lead.seconds + shift,
        marks=clock.marks,
        frame=clock.marks * (frames.n_frames - 1) * clock.of_run,
        tick=finest.tick,
        disagreements=tuple(
            (other.seconds, text)
            for other in others
            # A card outside the FITS standard may be in UTC, whatever TIMESYS says.
            if (text := _disagreement(lead, other, frames))
            and (
                other.clock.fits == "moment"
                or _disagreement(lead, other._replace(utc=other.seconds), frames)
            )
        ),
    )
    if clock.assumption:
        timing = timing.assuming("stamp", clock.assumption.format(key=clock.key))
    said = _scale_in_comment(cards, clock.key)
    if not said and clock.scale == "TAI":
        timing = timing.assuming("start", f"names no time scale for {source}, so TAI is assumed")
    elif said and dates.ahead_of_utc(said, lead.utc) != dates.ahead_of_utc(lead.scale, lead.utc):
        text = f"has {said} in the comment of {source}, but TIMESYS = '{lead.scale}', which is used"
        timing = timing.assuming("start", text)
    return undated(timing, lead.foreign) if lead.foreign else in_utc(timing, lead.scale)


def _readings(cards: Cards, clocks: list[Clock]) -> list[Candidate]:
    """Return the times in those of these cards that can be read, in the same order."""
    found: dict[str, Candidate] = {}
    for clock in clocks:
        key = clock.key.split("+")[-1]
        if key in found or (stamp := _stamp(cards, clock.key)) is None:
            continue
        said, stated = _scale_in_comment(cards, clock.key), cards.text("TIMESYS")
        if clock.scale or (found and said):
            scale = said or clock.scale
        else:
            scale = "UTC" if key.startswith("UT") and found else stated or said
        utc = stamp.seconds - (dates.ahead_of_utc(scale, stamp.seconds) or 0)
        rounding = max(stamp.tick, float(stamp.seconds % 1 == 0))
        foreign = _foreign_clock(cards, clock.key)
        tick = min(stamp.tick, 1.0)  # a Julian date with few digits may be exact
        found[key] = Candidate(clock, stamp.seconds, scale, utc, tick, rounding, foreign)
    # Midnight stands for the bare date, if another card has a time on that day.
    readings = list(found.values())
    return [
        c
        for c in readings
        if c.seconds % dates.DAY
        or not any(
            0 < o.seconds - c.seconds < dates.DAY
            and (o.clock.marks == START or o.seconds - c.seconds > _SAME_ZONE)
            for o in readings
        )
    ]


def _stamp(cards: Cards, key: str) -> dates.Stamp | None:
    """Return the time in a card, or in a date card and a time card that are joined by "+"."""
    day, _, time = key.partition("+")
    if not time:
        stamp = dates.parse_stamp(cards.value(key), key)
        # From a date with no time of day, astropy makes an MJD that says midnight.
        bare = len(cards.text(key.replace("MJD", "DATE"))) == len("2024-03-01")
        return None if stamp and "MJD" in key and bare and not stamp.seconds % dates.DAY else stamp
    # The file's own DATE gives the day only where it says no more than that.
    date = cards.text(day) if day == "DATE" else re.split("[T ]", cards.text(day))[0]
    return dates.parse_date(f"{date}T{cards.text(time)}")


def _on_day_of(candidate: Candidate, lead: Candidate) -> Candidate:
    """Return a candidate moved by whole days to be nearest ``lead``, if it is a time of day.

    A time of day may lie on the other side of midnight from the date beside it.
    """
    if "+" not in candidate.clock.key:
        return candidate
    days = round((lead.utc - candidate.utc) / dates.DAY)
    return candidate._replace(utc=candidate.utc + days * dates.DAY)


def _scale_in_comment(cards: Cards, key: str) -> str:
    """Return the time scale that a card's comment names, or "". Unix seconds are always UTC."""
    key = key.split("+")[-1]
    if re.fullmatch(r"\d{9,10}(\.\d*)?", cards.text(key)):
        return ""
    named = set(re.findall(r"\b(UTC|TAI|TT|TDB)\b", cards.comment(key).upper()))
    return named.pop() if len(named) == 1 else ""


def _foreign_clock(cards: Cards, key: str) -> str:
    """Return words for a warning if a card's comment says local or barycentric time, or ""."""
    for part in key.split("+"):
        comment = cards.comment(part)
        zone = re.search(r"\b(local|utc?|gmt)\b", comment.lower())
        has_zone = re.search(r":\d\d[.\d]* ?(Z|UTC?|[+-][\d:]+)$", cards.text(key.split("+")[-1]))
        local = zone and zone[1] == "local" and not has_zone
        if local or re.search(r"(bary|helio)cent|\b[bh]m?jd", comment.lower()):
            return f"has a {part} that is not UTC at the observatory ('{comment}')"
    return ""


def _since_start(clock: Clock, frames: Frames) -> float:
    """Return the seconds from the start of the first frame to the moment that a clock marks."""
    step = frames.exposure if math.isnan(frames.cycle) else frames.cycle
    before = (frames.n_frames - 1) * step if clock.of_run and frames.n_frames > 1 else 0
    return clock.marks * (before + frames.exposure) if clock.marks else 0.0


def _finest(lead: Candidate, others: list[Candidate], frames: Frames) -> tuple[Candidate, float]:
    """Return the candidate that gives the moment of ``lead`` most precisely, and its offset."""
    finest, shift = lead, 0.0
    for other in others:
        clock, apart = other.clock, other.utc - lead.utc
        if clock.marks != lead.clock.marks:
            # An end may include the readout, and the middle of a cube depends on its cycle.
            if clock.marks != MIDDLE or frames.n_frames > 1:
                continue
            apart -= _since_start(clock, frames) - _since_start(lead.clock, frames)
        # An MJD that astropy derived from the date has more digits, but says no more.
        says_more = max(other.rounding / 2, _FLOAT_JD) < abs(apart) < lead.rounding
        if says_more and clock.fits != "nothing" and other.rounding < finest.rounding / 5:
            finest, shift = other, apart
    return finest, shift


def _disagreement(lead: Candidate, other: Candidate, frames: Frames) -> str:
    """Return words for a warning if ``other`` contradicts ``lead``, and otherwise ""."""
    clock, several = other.clock, frames.n_frames > 1
    if clock.fits == "nothing" or (several and clock.marks == END and clock.of_run):
        return ""  # the end of a cube is compared with its cycle once that is settled
    since = other.utc - lead.utc + _since_start(lead.clock, frames)
    expected = _since_start(clock, frames)
    length = _since_start(Clock("", END, of_run=True), frames)
    if math.isnan(since + expected) or (math.isnan(length) and clock.fits == "run"):
        since, expected = other.utc - lead.utc, 0.0
        early, late = -_SAME_ZONE, _SAME_ZONE
    elif clock.fits == "run" or (several and clock.of_run) or lead.clock.marks == END:
        unknown_pace = several and math.isnan(frames.cycle)
        early = -_ANOTHER_COMPUTER - _READOUT * (lead.clock.marks == END)
        late = length + _ANOTHER_COMPUTER + _SAME_ZONE * unknown_pace
    else:
        early, late = expected - _SAME_MOMENT, expected + _SAME_MOMENT
    late += _READOUT * (clock.marks == END)
    rounding = max(lead.rounding, other.rounding)
    if early - rounding <= since <= late + rounding:
        return ""
    apart = abs(since - expected)
    amount = f"{apart / 3600:.3g} h" if apart > _SAME_ZONE else f"{apart:.3g} s"
    theirs, ours = (c.clock.key.split("+")[-1] for c in (other, lead))
    return f"has a value of {theirs} that is {amount} from what its {ours} gives, which is used"
