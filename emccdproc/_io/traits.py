"""What headers say of frames apart from their response: filter, type, window, row order and so on.

Frames that differ in these can still be counted, and that may be meant, so a difference draws a
warning. The settings that fix the response are in ``settings.py``, and must agree.
"""

from __future__ import annotations

import bisect
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from .._errors import warn
from .units import split_number

#: The traits that say which part of the detector each pixel of an image is.
PLACEMENT = ("window", "binning", "row order")
#: Those in which darks must be like their frames, and those in which a flat must.
OF_DARKS = (*PLACEMENT, "gain", "readout mode", "camera")
OF_FLATS = (*PLACEMENT, "filter", "camera")
#: Those in which the frames of one result must agree. Some programs number the object's name.
OF_A_RUN = (*OF_DARKS, "filter", "frame type")

_LIGHTFIELD = "PI CAMERA READOUTCONTROL "
#: A trait has one or more facts, such as the binning in x and in y. Each fact is listed as its
#: possible cards, of which the first that has a value is used.
_CARDS: dict[str, tuple[tuple[str, ...], ...]] = {
    "filter": (
        ("FILTER", "FILTNAME", "FILTNAM", "FILTERS", "INSFLNAM", "FILTWAV", "CFAMNAME"),
        *((card,) for card in ("FILTER1", "FILTER2", "FILTERA", "FILTERB", "FILTERID")),
    ),
    "frame type": (
        (
            *("IMAGETYP", "IMAGETYPE", "IMGTYPE", "IMTYPE", "FRAMETYP", "FRMTYPE", "OBSTYPE"),
            *("OBS-TYPE", "OBS_TYPE", "EXPTYPE", "DATA-TYP", "FRAME", "OBJECT"),
        ),
    ),
    "object": (("OBJECT", "OBJNAME", "TARGNAME", "TARGET"),),
    "window": (
        *((card,) for card in ("SUBRECT", "IMGRECT", "IMRECT", "SUBFRAME", "ROI", "WINDOW")),
        ("XORGSUBF",),
        ("YORGSUBF",),
        *((card,) for card in ("INITCOL", "INITLIN", "HSTART", "VSTART", "XSTART", "YSTART")),
        *((card,) for card in ("STARTX", "STARTY", "FRAMEX", "FRAMEY", "DETSEC")),
        (_LIGHTFIELD + "REGIONSOFINTEREST RESULT",),
    ),
    "binning": (
        ("HBIN", "XBINNING", "XBIN", "BINX", "CCDXBIN", "CCDBIN1", "IMBINX"),
        ("VBIN", "YBINNING", "YBIN", "BINY", "CCDYBIN", "CCDBIN2", "IMBINY"),
        ("CCDSUM", "BINNING"),
    ),
    "row order": (
        *((card,) for card in ("ROWORDER", "FLIPX", "FLIPY", "FLIPSTAT")),
        (_LIGHTFIELD + "ORIENTATION",),
    ),
    # Cameras use this card for the EM gain, the preamplifier or electrons per adu. Whichever it is,
    # frames that differ in it differ in their response.
    "gain": (("GAIN",),),
    # These have no common unit, so each is compared only with itself.
    "readout mode": tuple(
        (card,)
        for card in (
            *("READMODE", "READOUTM", "RDMODE", "HSSPEED", "HS_SPEED", "HREADOUT", "HSHIFT"),
            *("PREAMPG", "PREAMPGA", "VSHIFT", "VSSPEED", "VS_SPEED", "VERTSPD", "VCLKAMP"),
            *("VCLK", "VCLOCK", "EMREALGN", "BLCLAMP", "ADCHNNL", "FRAME_T", "BITDEPTH"),
            *(_LIGHTFIELD + "MODE", _LIGHTFIELD + "VERTICALSHIFTRATE"),
        )
    ),
    "camera": (("SERNO", "SERN", "CCDSERN", "CAMSN"),),
}
_ALL_CARDS = tuple(dict.fromkeys(c for facts in _CARDS.values() for cards in facts for c in cards))
_FRAME_TYPES = {
    "bias": r"(master)?(bias|zero|offset)",
    "dark": r"(master)?(dark(flat)?|flatdark)",
    "flat": r"(master|dome|sky|twi(light)?|lamp)?flat(field)?",
    "light": r"light|object|science|sci|target|standard|std",
}
# Two values of GAIN are the same if they agree to this share, as a measured gain wanders.
_SAME_GAIN = 0.02
# Headers put these for a value that is not known.
_UNKNOWN = ("", "unknown", "undefined", "n/a", "-999")
_SWITCHES = {"true": "1", "on": "1", "yes": "1", "false": "0", "off": "0", "no": "0"}


class Stated(NamedTuple):
    """One fact of a trait: its card, the card's text, and what that means however it is spelt."""

    trait: str
    #: The first of the cards that can give this fact.
    fact: str
    card: str
    text: str
    meaning: str

    def __str__(self) -> str:
        return f"{self.card} = '{self.text}'"

    def differs_from(self, other: Stated) -> bool:
        """Return whether two statements of one fact disagree. Bias frames count as darks."""
        if self.trait == "gain":
            return not math.isclose(float(self.meaning), float(other.meaning), rel_tol=_SAME_GAIN)
        unlit = self.trait == "frame type" and {self.meaning, other.meaning} == {"bias", "dark"}
        return self.meaning != other.meaning and not unlit


Traits = tuple[Stated, ...]


def read_traits(value_of: Callable[[str], Any]) -> Traits:
    """Return the traits in some cards, given a function that returns a card's value or `None`."""
    found = ((card, value_of(card)) for card in _ALL_CARDS)
    # Solis puts a date in FRAME, which would give every file an entry of its own in the cache.
    texts = ((card, str(value).strip()) for card, value in found if value is not None)
    return _traits(tuple(pair for pair in texts if pair[0] != "FRAME" or _frame_type(pair[1])))


@lru_cache(maxsize=64)
def _traits(texts: tuple[tuple[str, str], ...]) -> Traits:
    known = {card: text for card, text in texts if text.lower() not in _UNKNOWN}
    found = []
    for trait, facts in _CARDS.items():
        for cards in facts:
            for card in filter(known.__contains__, cards):
                # An object may be called "Target" whatever the frames are.
                meaning = _meaning(trait, known[card])
                if meaning and (trait, card, meaning) != ("frame type", "OBJECT", "light"):
                    found.append(Stated(trait, cards[0], card, known[card], meaning))
                    break
    return tuple(found)


def _meaning(trait: str, text: str) -> str | None:
    if trait == "frame type":
        return _frame_type(text)
    if trait == "gain":  # some programs write 0 for the lowest setting
        number = 0.0 if re.fullmatch(r"0\.?0*", text) else split_number(text)[0]
        return None if number is None else str(number)
    if trait in ("filter", "object"):  # Sloan's r is not Cousins's R
        return text if len(text) == 1 else " ".join(text.lower().split())
    words = re.findall(r"\d+\.?\d*(?:e[-+]?\d+)?|[a-z]+", text.lower())
    digits = 3 if trait == "readout mode" else 12  # speeds are rounded in several ways
    return " ".join(
        f"{float(word):.{digits}g}" if word[0].isdigit() else _SWITCHES.get(word, word)
        for word in words
    )


def _frame_type(text: str) -> str | None:
    word = re.sub(r"[^a-z]|frame", "", text.lower())
    return next(
        (k for k, names in _FRAME_TYPES.items() if re.fullmatch(f"({names})s?", word)), None
    )


def select(traits: Traits, *names: str) -> Traits:
    """Return the facts of the traits with these names."""
    return tuple(one for one in traits if one.trait in names)


def merged(traits: Traits, later: Traits) -> Traits:
    """Return the traits, with the facts that only ``later`` states."""
    known = {one.fact for one in traits}
    return traits + tuple(one for one in later if one.fact not in known)


def differences(
    theirs: Traits, ours: Traits, names: Collection[str]
) -> list[tuple[Stated, Stated]]:
    """Return, for each named trait, the first pair of statements that disagree."""
    own, found = {one.fact: one for one in ours}, {}
    for one in select(theirs, *names)[::-1]:
        if one.fact in own and one.differs_from(own[one.fact]):
            found[one.trait] = one, own[one.fact]
    return list(found.values())[::-1]


def warn_of_mixture(one: Stated, name: str, other: Stated, other_name: str) -> None:
    """Warn that frames which differ go into one result."""
    warn(
        f"Frames that differ in {one.trait} are taken together: {one} in {name}, but {other} in "
        f"{other_name}. Unless that is meant, take each kind separately; count_photons does so "
        f"with groups='{one.card}' (--group-by {one.card})."
    )


class Mixtures:
    """Notes the traits along a run, and warns once of each that differs within one result."""

    def __init__(self) -> None:
        #: The stretches of like frames: start, stop, the first source's name, and the traits.
        self._stretches: list[tuple[int, int, str, Traits]] = []
        self._n_frames = self._n_compared = 0
        self._names: Collection[str] = ()
        self._told: set[str] = set()
        self._groups_of: Callable[[int, int], Iterable[int]] | None = None
        #: By group and fact, the first statement and its source.
        self._first: dict[tuple[int, str], tuple[Stated, str]] = {}

    def add(self, start: int, n_frames: int, name: str, traits: Traits) -> None:
        """Note a source whose first frame has this number. One that was met before is ignored."""
        if start < self._n_frames:
            return
        self._n_frames, traits = start + n_frames, select(traits, *OF_A_RUN)
        if self._stretches and self._stretches[-1][3] == traits:
            start, _, name, _ = self._stretches.pop()
        self._stretches.append((start, self._n_frames, name, traits))
        self._compare()

    def watch(self, names: Collection[str], groups_of: Callable[[int, int], Iterable[int]]) -> None:
        """Warn of these traits, now and as more sources come.

        ``groups_of(start, stop)`` gives the results into which those frames go.
        """
        self._names, self._groups_of, self._first, self._n_compared = names, groups_of, {}, 0
        self._compare()

    def _compare(self) -> None:
        if self._groups_of is None or len(self._stretches) < 2:
            return
        done, self._n_compared = self._n_compared, self._n_frames
        fresh = bisect.bisect_right(self._stretches, done, key=lambda stretch: stretch[1])
        for start, stop, name, traits in self._stretches[fresh:]:
            watched = select(traits, *self._names)
            for group, one in itertools.product(self._groups_of(max(start, done), stop), watched):
                first, first_name = self._first.setdefault((group, one.fact), (one, name))
                if one.trait not in self._told and one.differs_from(first):
                    self._told.add(one.trait)
                    warn_of_mixture(one, name, first, first_name)
