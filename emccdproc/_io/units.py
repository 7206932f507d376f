"""The units that headers give to samples and to times."""

from __future__ import annotations

import math
import re
from functools import lru_cache
from typing import Any

import astropy.units as u

from .._errors import InputError
from .header import Cards

_PER_PIXEL = re.compile(r"\s*((/|per )\s*pix(el)?|pix(el)?(-1|\^-1|\*\*-1))$")
_ADU = re.compile(
    r"(raw )?(adus?|dns?|ct|cts|counts?|data (values?|numbers?)|digital numbers?)|none|1|"
)
# Adu times the conversion gain. The last is corgidrp's name for them. Photoelectrons are the same
# only without multiplication: see `is_before_register`.
_ELECTRONS = re.compile(r"e|e-|el|(photo[- ]?)?electrons?|(detected )?em electrons?")
_PROCESSED = re.compile(
    r"electron|phot|\be-|%|per |/\s*[mnu]?s(ec(ond)?)?\b|\bcps\b|flat|watt|ance\b"
)

# FITS headers are read with a question mark for each byte of a micro sign.
_TIME_UNITS = {
    r"n(s|secs?)|nanosec(ond)?s?": 1e-9,
    r"(u|\u00b5|\u03bc|\?\??)(s|secs?)|microsec(ond)?s?": 1e-6,
    r"m(s|secs?)|millisec(ond)?s?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
}
# Outside brackets, these are more often something else.
_AMBIGUOUS_WORDS = {"s", "h", "d", "min", "second", "day", "hour"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"


def stated_unit(cards: Cards, label: Any = None) -> str:
    """Return the samples' unit as text, from the container's ``label`` or else its header."""
    text = str(label or cards.value("BUNIT") or "").strip()
    kind = str(cards.value("DATATYPE") or "").strip()
    if cards.value("CNTCVTMD") in (1, 2):  # Solis's Count Convert divides by the EM gain too
        return "electrons or photons from Count Convert"
    from_solis = "OUTPTAMP" in cards or kind.lower().startswith("counts")
    if from_solis and _PROCESSED.search(kind.lower()):
        return f"'{kind}', as Solis converted it"
    # Given a bare number, ccdproc's gain_correct multiplies by it and leaves the unit as it was.
    if ("GAINCOR" in cards or "GAIN_CORRECT" in cards) and _ADU.fullmatch(text.lower()):
        return "electron"
    return text


def sample_unit(text: str, name: str) -> u.UnitBase | None:
    """Return adu or electrons, or `None` for text that is no unit. Refuse any other unit."""
    unit = _parsed_unit(text)
    if unit is None or unit in (u.adu, u.electron):
        return unit
    raise InputError(
        f"{name} is in {text}. Frames must be raw, in adu, or in electrons from gain_correct. If "
        "that label is wrong, give the unit: --unit adu, or FrameSeries(frames, unit='adu')."
    )


def is_before_register(text: str) -> bool:
    """Return whether a unit is photoelectrons, from which any EM gain has been divided out."""
    return bool(re.match(r"photo[- ]?electron", text.lower().strip("[] ")))


@lru_cache(maxsize=32)
def _parsed_unit(text: str) -> u.UnitBase | None:
    words = _PER_PIXEL.sub("", text.lower().strip("[] "))
    if _ADU.fullmatch(words):
        return u.adu
    if _ELECTRONS.fullmatch(words):
        return u.electron
    parsed = u.Unit(text, parse_strict="silent")
    if isinstance(parsed, u.UnrecognizedUnit):
        return parsed if _PROCESSED.search(words) else None
    return parsed


def time_unit(text: str) -> float | None:
    """Return the seconds in a unit of time, or `None` if the text is none."""
    word = text.strip().lower()
    return next((size for names, size in _TIME_UNITS.items() if re.fullmatch(names, word)), None)


def split_number(value: Any) -> tuple[float | None, str]:
    """Return a value's positive number and the text after it, or `None` and "".

    Zero and negative numbers such as -999 mark a missing value.
    """
    if value is None or isinstance(value, bool):
        return None, ""
    match = re.fullmatch(rf"({_NUMBER})\s*(.*)", str(value).strip().lower().replace(",", "."))
    if match and 0 < (number := float(match[1].replace("d", "e"))) < math.inf:
        return number, match[2].strip("[]() ")
    return None, ""


def duration(value: Any, comment: str = "", default: float = 1.0) -> float | None:
    """Return a card's value in seconds, or `None`.

    Its unit is the one that follows the value, or else the comment's, or else ``default`` seconds.
    """
    number, rest = split_number(value)
    size = time_unit(rest) if rest else _unit_in_comment(comment) or default
    return None if number is None or size is None else number * size


@lru_cache(maxsize=64)
def _unit_in_comment(comment: str) -> float | None:
    """Return the seconds in the unit of time that a comment names, or `None`.

    A unit alone in brackets is preferred. One that follows a number belongs to that number.
    """
    comment = comment.lower()
    bracketed = re.findall(r"\[(.*?)\]", comment) + re.findall(r"\((.*?)\)", comment)
    prose = re.sub(rf"{_NUMBER}\s*[a-z?]+", " ", comment)
    words = [word for word in re.findall(r"[a-z?]+", prose) if word not in _AMBIGUOUS_WORDS]
    after_in = re.findall(r"\bin (\w+)", prose)
    return next(filter(None, map(time_unit, bracketed + after_in + words)), None)
