"""Tables of the header cards that hold a time, and of what each one marks."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple

from ..header import Cards
from ..instruments import LIGHTFIELD, NUVU, ROMAN, SHOC, Instrument
from .timing import END, MIDDLE, START


class Clock(NamedTuple):
    """A card that holds a time; ``"A+B"`` joins a date and a time of day."""

    key: str
    marks: float = START
    #: Whether it marks that part of a whole cube, and not of its first frame.
    of_run: bool = False
    #: What it must agree with if another card gives the stamp: the moment that it marks; any moment
    #: of the run, because programs differ in what they mean by it; or nothing.
    fits: Literal["moment", "run", "nothing"] = "moment"
    #: What has to be assumed if it is used, for a warning.
    assumption: str = ""
    #: Its time scale unless its comment names one. Without it, TIMESYS holds.
    scale: str = ""
    #: Whether its comment may say what it marks.
    commented: bool = True


_UNSAID = "does not say what its {key} marks, which is taken as the start of the exposure"
_RECEIVED = "has a {key} of when the frame was received, which is taken as the end of the exposure"
_WRITTEN = "has only {key}, when the file was made, which is taken as the end of the exposure"

# Cards with the day, for those that have only the time of day.
_DAYS = ("DATE-OBS", "DATE_OBS", "OBSDATE", "OBS-DATE", "UTDATE", "UT-DATE", "UTC-DATE", "DATE")
_STARTS = ("UTSTART", "UT-START", "UT_START", "UTCSTART", "TIME-BEG", "EXPSTART", "OBSSTART")
_TIMES = ("TIME_OBS", "OBSTIME", "UT-OBS", "UTC-OBS", "UT", "UTC", "UTTIME", "UT-TIME")
_MIDDLES = ("MIDTIME", "TIME-MID", "UTMIDDLE", "UT-MID")
_ENDS = ("TIME-END", "UTEND", "UT-END", "UTSTOP", "UT-STOP")


def _with_days(keys: tuple[str, ...]) -> list[str]:
    return [joined for key in keys for joined in (key, *(f"{day}+{key}" for day in _DAYS))]


#: The cards of any FITS file, the most trusted first.
_GENERAL = (
    *(Clock(key, commented=False) for key in ("DATE-BEG", "MJD-BEG")),
    *(Clock(key, fits="run") for key in ("DATE-OBS", "DATE_OBS", *_with_days(("TIME-OBS",)))),
    *(Clock(key, commented=False) for key in _with_days(_STARTS)),
    *(Clock(key, fits="run") for key in _with_days(_TIMES)),
    Clock("MJD-OBS", fits="run"),
    *(Clock(key, commented=False) for key in ("JD-BEG", "JD-START", "MJDSTART")),
    *(
        Clock(key, MIDDLE, of_run=True, commented=False)
        for key in ("DATE-AVG", "MJD-AVG", "DATE-MID", "MJD-MID", "JD-MID", *_with_days(_MIDDLES))
    ),
    *(
        Clock(key, END, of_run=True, commented=False)
        for key in ("DATE-END", "MJD-END", "JD-END", *_with_days(_ENDS))
    ),
    *(Clock(key, fits="run", assumption=_UNSAID) for key in ("JD", "JD-OBS", "JULIAN", "MJD")),
)
_BY_LAST_CARD: dict[str, list[tuple[int, Clock]]] = {}
for _rank, _clock in enumerate(_GENERAL):
    _BY_LAST_CARD.setdefault(_clock.key.split("+")[-1], []).append((_rank, _clock))

#: Cameras' own cards, which come before the general ones. Others name theirs in `Instrument`.
_OWN = {
    SHOC: (Clock("DATE-OBS", fits="run"), Clock("FRAME", END, commented=False)),
    NUVU: (
        Clock("CTRLTIME", END, commented=False),
        *(Clock(key, END, True, "nothing", _WRITTEN, "", False) for key in ("DATE", "HOSTTIME")),
    ),
    # The spacecraft stamps a frame as it is read out.
    ROMAN: (
        Clock("MJDSRT", scale="UTC", commented=False),
        Clock("FTIMEUTC", END, fits="run", scale="UTC", commented=False),
        *(Clock(key, END, False, "nothing", "", "TAI", False) for key in ("SCTSRT", "DATETIME")),
    ),
    LIGHTFIELD: (Clock("DATE-OBS", END, of_run=True, commented=False),),
}
# What a comment may say that a stamp marks. The first that matches holds.
_COMMENTS = (
    (r"start|begin", START, ""),
    (r"\bmid(dle|point|exposure)?\b|\bcent(er|re)\b", MIDDLE, ""),
    (r"\bend\b", END, ""),
    (r"receiv|arriv", END, _RECEIVED),
)


def is_triggered(cards: Cards) -> bool:
    """Return whether an Andor camera waited for a pulse from outside."""
    return cards.text("TRIGGER").lower().startswith("external")


def clocks(cards: Cards, entry: Instrument) -> list[Clock]:
    """Return the cards of a header that hold a time, with the most trusted first."""
    if entry is SHOC and is_triggered(cards):  # the computer's clock does not know of the pulse
        return [Clock("GPSSTART", commented=False)] * ("GPSSTART" in cards)
    named = () if entry.start == Instrument.start else entry.start
    own = _OWN.get(entry) or [Clock(key, fits="run", commented=key == "DATE-OBS") for key in named]
    general = sorted(pair for key, pairs in _BY_LAST_CARD.items() if key in cards for pair in pairs)
    found: dict[str, Clock] = {}
    for clock in (*own, *(clock for _, clock in general)):
        if clock.key not in found and all(part in cards for part in clock.key.split("+")):
            found[clock.key] = _explained(clock, cards)
    if entry is LIGHTFIELD and "DATE-OBS" in found:  # any other is derived from it
        return [found["DATE-OBS"]]
    return list(found.values())


def _explained(clock: Clock, cards: Cards) -> Clock:
    """Return a clock, changed to mark the start, middle or end if its comment says which."""
    for part in clock.key.split("+")[::-1] if clock.commented else ():
        for words, marks, assumption in _COMMENTS:
            if re.search(words, cards.comment(part).lower()):
                return clock._replace(
                    marks=marks, of_run=marks != START, fits="moment", assumption=assumption
                )
    return clock
