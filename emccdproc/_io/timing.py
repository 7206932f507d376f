"""What one source records of its frames' times: a stamp in its header, or one for each frame."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from . import dates
from .header import Cards
from .instruments import LIGHTFIELD, ROMAN, SHOC, SOLIS, Instrument, Keys
from .units import split_number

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


@dataclass(frozen=True, slots=True, eq=False)
class Timing:
    """A source's time stamps. The default says that it has none."""

    #: Where they come from, for people to read.
    source: str = ""
    #: The Unix time of the one stamp, or the one from which ``offsets`` count.
    date: float | None = None
    #: The seconds to each frame's own stamp: from ``date``, or from an unknown moment without it.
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

    @property
    def stamped(self) -> bool:
        """Whether there is any stamp."""
        return self.date is not None or self.offsets is not None

    def part(self, start: int, stop: int) -> Timing:
        """The stamps of some of the frames, where each has its own."""
        offsets, numbers = (a if a is None else a[start:stop] for a in (self.offsets, self.numbers))
        return replace(self, offsets=offsets, numbers=numbers)


def unix_timing(seconds: np.ndarray, source: str, marks: float = START) -> Timing | None:
    """From a Unix time for each frame; `None` unless all of them are dates."""
    if not np.all(dates.is_date(seconds)):
        return None
    return Timing(source, float(seconds[0]), seconds - seconds[0], marks)


def header_timing(cards: Cards, entry: Instrument, n_frames: int, name: str) -> Timing:
    """The stamp in a header. An extension's own comes before the one that all extensions share."""
    reader = {SHOC: _shoc, LIGHTFIELD: _lightfield, ROMAN: _roman}.get(entry, _standard)
    scale = cards.text("TIMESYS")
    timing = None
    if len(cards.headers) > 1 and reader is _standard:
        timing = _standard(Cards(cards.headers[:1]), entry, n_frames, name)
    timing = timing or reader(cards, entry, n_frames, name)
    if timing is None or timing.date is None:
        return timing or Timing()
    if entry is ROMAN:
        scale = {"FTIMEUTC": "UTC", "SCTSRT": "TAI", "DATETIME": "TAI"}.get(timing.source, scale)
    if entry is SOLIS and n_frames > 1 and cards.text("TRIGGER").lower().startswith("external"):
        doubt = "was triggered from outside, so its header's start and cycle may not be the frames'"
        timing = replace(timing, doubt=doubt)
    return in_utc(timing, scale)


def in_utc(timing: Timing, scale: str) -> Timing:
    """Stamps that were read off a clock of this time scale, moved to UTC."""
    if timing.date is None:
        return timing
    if (ahead := dates.ahead_of_utc(scale, timing.date)) is None:
        doubt = f"has TIMESYS = '{scale}', which cannot be turned into UTC, so its date is not used"
        return replace(timing, date=None, doubt=doubt)
    source = f"{timing.source} ({scale})" if ahead else timing.source
    return replace(timing, date=timing.date - ahead, source=source) if ahead else timing


def _stamps(cards: Cards, keys: Keys) -> Iterator[tuple[str, dates.Stamp]]:
    for key in keys:
        parts = key.split("+")
        if all(part in cards for part in parts):
            value = "T".join(map(cards.text, parts)) if parts[1:] else cards.value(key)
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
    key, stamp = found[0]
    for other, finer in found[1:]:
        # An MJD that astropy derived from the date has more digits, but says no more.
        apart = abs(finer.seconds - stamp.seconds)
        if finer.tick < stamp.tick / 5 and max(finer.tick / 2, 1e-4) < apart < stamp.tick:
            key, stamp = other, finer
    return Timing(key.replace("+", " and "), stamp.seconds, marks=marks, tick=stamp.tick)


def _standard(cards: Cards, entry: Instrument, n_frames: int, name: str) -> Timing | None:
    own = () if entry.start == Instrument.start else entry.start
    for marks, keys in _STANDARD.items():
        if timing := _best(cards, (*own, *keys) if marks == START else keys, marks):
            if timing.source == "DATE-OBS":
                marks = _marked_by(cards.comment("DATE-OBS").lower())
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
