"""What one source records of its frames' times: a stamp in its header, or one for each frame."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..header import Cards
from ..instruments import LIGHTFIELD, ROMAN, SHOC, SOLIS, Instrument, Keys
from ..units import duration, split_number, time_unit
from . import dates
from .holes import filled

#: The part of the exposure that has passed when a stamp is taken.
START, MIDDLE, END = 0.0, 0.5, 1.0

# The FITS standard's keywords, and common forms with the time of day in a card of its own.
_STANDARD = {
    START: (
        *("DATE-BEG", "MJD-BEG", "DATE-OBS", "DATE-OBS+TIME-OBS", "DATE-OBS+UTSTART"),
        *("DATE-OBS+UTCSTART", "UTCSTART", "DATE-OBS+UT", "DATE-OBS+UTC", "MJD-OBS"),
    ),
    MIDDLE: ("DATE-AVG", "MJD-AVG"),
    END: ("DATE-END", "MJD-END"),
}
_RUN_LENGTH = "PI CAMERA EXPERIMENT ACQUISITION FRAMESTOSTORE"
# Two stamps of one moment may be this many seconds apart through rounding, but not by a time zone.
_SAME_ZONE = 900.0
#: The one doubt that a given exposure settles.
EXPOSURE_IN_DOUBT = (
    "has a TIMEUNIT longer than a second, but its exposure names no unit and is taken as seconds "
    "(--exposure replaces it)"
)


class Run(NamedTuple):
    """What a header's first and last stamps say of the frames between them."""

    #: From the start of the first frame to the end of the last.
    seconds: float
    n_frames: int
    #: The step of the coarser stamp's last digit.
    tick: float
    #: The card with the last stamp.
    key: str


@dataclass(frozen=True, slots=True, eq=False)
class Timing:
    """A source's time stamps. The default says that it has none."""

    #: Where they come from, for people to read.
    source: str = ""
    #: The Unix time of the one stamp, or the one from which ``offsets`` count.
    date: float | None = None
    #: The seconds to each frame's own stamp: from ``date``, or from an unknown moment without it.
    #: Give NaN for a frame with no stamp: it becomes an estimate, which ``estimated`` marks.
    offsets: np.ndarray | None = None
    #: `START`, `MIDDLE` or `END`.
    marks: float = START
    #: The frame that the one stamp belongs to, which may lie beyond the source. `None` stands for
    #: the last of all the frames that have this same stamp.
    frame: float | None = 0
    #: The step in seconds of the last digit of ``date``.
    tick: float = 0.0
    #: The camera's running number for each frame.
    numbers: np.ndarray | None = None
    #: Why the times may be wrong, for a warning.
    doubt: str = ""
    #: Whether the user gave them.
    given: bool = False
    #: Whether ``date`` is not the observatory's UTC, and so only places sources among each other.
    relative: bool = False
    run: Run | None = None
    #: Which of the ``offsets`` are no stamps; `None` if all are.
    estimated: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.offsets is None or (known := np.isfinite(self.offsets)).all():
            return
        changes: dict[str, Any] = {"offsets": filled(self.offsets), "estimated": ~known}
        if known.sum() < 2:  # they give no cycle, so at most one stamp is left to count from
            at = int(known.argmax())
            date = self.date + float(self.offsets[at]) if known[at] and self.date else None
            doubt = f"has no readable stamp for {(~known).sum()} of its {known.size} frames"
            changes = {"offsets": None, "date": date, "frame": at, "doubt": self.doubt or doubt}
        for name, value in changes.items():
            object.__setattr__(self, name, value)

    @property
    def stamped(self) -> bool:
        """Whether there is any stamp."""
        return self.date is not None or self.offsets is not None

    def counted_from(self, stated: Timing) -> Timing:
        """Offsets with no date, given that of a header's stamp."""
        doubt = self.doubt or stated.doubt * stated.relative
        return replace(
            self, date=stated.date, tick=stated.tick, relative=stated.relative, doubt=doubt
        )

    def part(self, start: int, stop: int) -> Timing:
        """The stamps of some of the frames, where each has its own."""
        offsets, numbers, estimated = (
            a if a is None else a[start:stop] for a in (self.offsets, self.numbers, self.estimated)
        )
        return replace(self, offsets=offsets, numbers=numbers, estimated=estimated)


def unix_timing(seconds: np.ndarray, source: str, marks: float = START) -> Timing | None:
    """From a Unix time for each frame. A value that is no date, such as 0 or NaN, is no stamp.

    The result is `None` if there are too few dates to place the other frames by.
    """
    known = dates.is_date(seconds)
    if known.sum() < min(2, max(known.size, 1)):
        return None
    first = float(seconds[known.argmax()])
    return Timing(source, first, np.where(known, seconds - first, np.nan), marks)


def header_timing(cards: Cards, entry: Instrument, n_frames: int, name: str) -> Timing:
    """The stamp in a header. An extension's own comes before the one that all extensions share."""
    if "EMNTIMED" in cards and ("NCOMBINE" in cards or cards.value("EMNTIMED") == 1):
        return _of_result(cards, n_frames)
    reader = {SHOC: _shoc, LIGHTFIELD: _lightfield, ROMAN: _roman}.get(entry, _standard)
    scale = cards.text("TIMESYS")
    timing = None
    if len(cards.headers) > 1 and reader is _standard:
        timing = _standard(Cards(cards.headers[:1]), entry, n_frames, name)
    timing = timing or reader(cards, entry, n_frames, name)
    timing = timing or Timing()
    if (time_unit(cards.text("TIMEUNIT")) or 1) > 1:
        key = next((key for key in entry.exposure if key in cards), "")
        value, comment = cards.value(key), cards.comment(key)
        if not entry.name and duration(value, comment) != duration(value, comment, 2.0):
            timing = replace(timing, doubt=EXPOSURE_IN_DOUBT)
    if timing.date is None:
        return timing
    if reader is _standard and timing.marks == START and n_frames > 1:
        timing = replace(timing, run=_run(cards, timing.date, n_frames))
    if key := next((key for key in ("TIMEOFFS", "TIMEZERO") if cards.value(key)), ""):
        doubt = f"has {key} = {cards.text(key)}, which is meant for tables and is not added to "
        timing = replace(timing, doubt=timing.doubt or doubt + timing.source)
    if entry is ROMAN:
        scale = {"FTIMEUTC": "UTC", "SCTSRT": "TAI", "DATETIME": "TAI"}.get(timing.source, scale)
    if entry is SOLIS and n_frames > 1 and cards.text("TRIGGER").lower().startswith("external"):
        doubt = "was triggered from outside, so its header's start and cycle may not be the frames'"
        timing = replace(timing, doubt=doubt)
    return at_observatory(in_utc(timing, scale), cards)


def _of_result(cards: Cards, n_frames: int) -> Timing:
    """The time of one of this package's images is the mean of those of its frames."""
    if n_frames > 1:
        return Timing(doubt="is a cube of time bins, whose times bin_times gives")
    return _best(cards, ("DATE-AVG",), MIDDLE) or Timing()


def _run(cards: Cards, began: float, n_frames: int) -> Run | None:
    """From a header that has both this start and an end. Another's end may be of more frames."""
    if not any(key in cards for key in _STANDARD[END]):
        return None
    # A slice of a CCDData keeps the header of the whole cube.
    n_frames = max(n_frames, int(split_number(cards.value("NAXIS3"))[0] or 0))
    for header in cards.headers:
        first, last = (_best(Cards([header]), _STANDARD[marks]) for marks in (START, END))
        if first and last and last.date and abs((first.date or 0) - began) < 1e-3:
            return Run(last.date - began, n_frames, max(first.tick, last.tick), last.source)
    return None


def _undated(timing: Timing, cause: str) -> Timing:
    return replace(timing, relative=True, doubt=f"{cause}, so its date is not used")


def at_observatory(timing: Timing, cards: Cards, *more_keys: str) -> Timing:
    """Without its date, if the cards say that it is of the light's arrival somewhere else."""
    for key in (*more_keys, "TREFPOS", "TIMEREF"):
        if place := cards.text(key):
            if timing.date is None or place.upper().startswith(("TOP", "LOCAL")):
                break
            return _undated(timing, f"has {key} = '{place}': its times are not the observatory's")
    return timing


def in_utc(timing: Timing, scale: str) -> Timing:
    """Stamps that were read off a clock of this time scale, moved to UTC."""
    if timing.date is None:
        return timing
    if (ahead := dates.ahead_of_utc(scale, timing.date)) is None:
        return _undated(timing, f"has TIMESYS = '{scale}', which cannot be turned into UTC")
    source = f"{timing.source} ({scale})" if ahead else timing.source
    return replace(timing, date=timing.date - ahead, source=source) if ahead else timing


def _stamps(cards: Cards, keys: Keys) -> Iterator[tuple[str, dates.Stamp]]:
    for key in keys:
        parts = key.split("+")
        if all(part in cards for part in parts):
            value = cards.value(key)
            if parts[1:]:  # some programs fill a date up with a time of midnight
                day = re.sub(r"[T ]00:00:00(\.0*)?Z?$", "", cards.text(parts[0]))
                value = "T".join([day, *map(cards.text, parts[1:])])
            stamp = dates.parse_stamp(value, key)
            # From a date with no time of day, astropy makes an MJD that says midnight.
            bare = len(cards.text(key.replace("MJD", "DATE"))) == len("2024-03-01")
            if stamp and not ("MJD" in key and bare and stamp.seconds % dates.DAY == 0):
                yield key, stamp


def _best(cards: Cards, keys: Keys, marks: float = START) -> Timing | None:
    """The first of these stamps, or a later one that gives the same moment to more digits."""
    found = list(_stamps(cards, keys))
    if not found:
        return None
    if not (clock := _foreign_clock(cards, found[0][0])):
        return _finest(found, marks)
    # Another card may be in UTC, unless it was merely derived from this one.
    others = [
        (key, stamp)
        for key, stamp in found
        if not _foreign_clock(cards, key) and abs(stamp.seconds - found[0][1].seconds) > _SAME_ZONE
    ]
    return _finest(others, marks) if others else _undated(_finest(found[:1], marks), clock)


def _foreign_clock(cards: Cards, key: str) -> str:
    """What a stamp's comment says, if that is local or barycentric time."""
    for part in key.split("+"):
        comment = cards.comment(part)
        zone = re.search(r"\b(local|utc?|gmt)\b", comment.lower())
        has_zone = re.search(r":\d\d[.\d]* ?(Z|UTC?|[+-][\d:]+)$", cards.text(key.split("+")[-1]))
        local = zone and zone[1] == "local" and not has_zone
        if local or re.search(r"(bary|helio)cent|\b[bh]m?jd", comment.lower()):
            return f"has a {part} that is not UTC at the observatory ('{comment}')"
    return ""


def _finest(found: list[tuple[str, dates.Stamp]], marks: float) -> Timing:
    if found[0][0] == "DATE-OBS" and found[0][1].seconds % dates.DAY == 0:
        # Midnight stands for the bare date, if another card has a time on that day.
        midnight = found[0][1].seconds
        found = [pair for pair in found if 0 < pair[1].seconds - midnight < dates.DAY] or found
    (key, stamp), doubt = found[0], ""
    if key.startswith("DATE-OBS") and (mjd := dict(found).get("MJD-OBS")):
        apart = abs(mjd.seconds - stamp.seconds)
        if apart > _SAME_ZONE and mjd.seconds % dates.DAY:
            doubt = f"has an MJD-OBS that is {apart / 3600:.3g} h from its DATE-OBS, which is used"
    for other, finer in found[1:]:
        # An MJD that astropy derived from the date has more digits, but says no more.
        apart = abs(finer.seconds - stamp.seconds)
        if finer.tick < stamp.tick / 5 and max(finer.tick / 2, 1e-4) < apart < stamp.tick:
            key, stamp = other, finer
    source = key.replace("+", " and ")
    return Timing(source, stamp.seconds, marks=marks, tick=stamp.tick, doubt=doubt)


def _standard(cards: Cards, entry: Instrument, n_frames: int, name: str) -> Timing | None:
    own = () if entry.start == Instrument.start else entry.start
    for marks, keys in _STANDARD.items():
        if timing := _best(cards, (*own, *keys) if marks == START else keys, marks):
            if timing.source == "DATE-OBS":
                marks = _marked_by(cards.comment("DATE-OBS").lower())
                if marks != START and n_frames > 1:
                    part = "end" if marks == END else "middle"
                    timing = replace(timing, source=f"DATE-OBS (the {part} of the cube)")
            return replace(timing, marks=marks, frame=marks * (n_frames - 1))
    return None


def _marked_by(comment: str) -> float:
    """DATE-OBS is the start, unless its comment says otherwise."""
    if re.search("start|begin", comment):
        return START
    if re.search(r"\bmid(dle|point)?\b|\bcent(er|re)\b", comment):
        return MIDDLE
    return END if re.search(r"\bend\b", comment) else START


def _shoc(cards: Cards, entry: Instrument, n_frames: int, name: str) -> Timing | None:
    if not cards.text("TRIGGER").lower().startswith("external"):
        return _best(cards, entry.start) or _best(cards, ("FRAME",), END)
    if timing := _best(cards, ("GPSSTART",)):
        return replace(timing, tick=0.0)  # the pulse comes on the second
    return Timing(doubt="was triggered by GPS, but has no date in GPSSTART")


def _lightfield(cards: Cards, entry: Instrument, n_frames: int, name: str) -> Timing | None:
    """DATE-OBS is the end of the whole run, in every file that was exported from it."""
    if (timing := _best(cards, entry.start, END)) is None:
        return None
    timing = replace(timing, source=f"{timing.source} (the end of the run)")
    length = split_number(cards.value(_RUN_LENGTH))[0]
    number = re.search(r"-Frame-(\d+)\.\w+(\.\w+)?$", name, re.IGNORECASE)
    if length is None or length < n_frames:
        return replace(timing, frame=None)
    if number and int(number[1]) <= length:
        return replace(timing, frame=length - int(number[1]))
    # A cube with fewer frames than were planned is a run that was stopped.
    return replace(timing, frame=length - 1 if n_frames == 1 else None)


def _roman(cards: Cards, entry: Instrument, n_frames: int, name: str) -> Timing | None:
    """The spacecraft stamps a frame as it is read out."""
    stamps = (_best(cards, (key,), END) for key in ("FTIMEUTC", "SCTSRT", "DATETIME"))
    return next(filter(None, stamps), None) or _standard(cards, entry, n_frames, name)
