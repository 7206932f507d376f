"""Read the kind of frames from names, and make header text safe for files and messages."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from pathlib import PurePath
from typing import NamedTuple

from .._io.files import unpacked_name

_KINDS = {
    "dark": r"(master)?(darks?|darkflats?|flatdarks?)",
    "bias": r"(master)?bias(es)?",
    "flat": r"(master|dome|sky|twi|twilight|lamp)?flat(field)?s?",
}
# The words that may accompany a kind, as in "dome flat". Any other word makes the whole a target's
# name, such as "Dark Doodad". Words of one or two letters are units, filters and abbreviations.
_DESCRIPTIVE = re.compile(
    r".{1,2}|dome|sky|twi(light)?|lamp|field|frames?|evening|morning|dusk|dawn|start|end|before|"
    r"after|(em)?gain|exp|m?sec|mhz|bin|conv|run|cube|raw|cal(ib)?|long|short|high|low|clear"
)
_DATE = re.compile(r"\d{4}-?\d\d-?\d\d[-_T ]\d\d([-_:.h]?\d\d){2}(\.\d+)?")
# NINA and ASIAIR put the sensor's temperature into each name, as in "R_-9.80_1.00s_0001".
_TEMPERATURE = re.compile(r"_-\d\d?\.\d\d?C?(?=_)")
_INNER_COUNTER = re.compile(r"(?<=[-_ ])\d{3,}")
_COUNTER = re.compile(r"(.*?)([-_. ]*)(\d+)", re.DOTALL)
# The most characters in one part of a result's name. Three such parts and an extension fit into the
# 255 bytes that file systems allow.
_LONGEST_PART = 48


def kind_in(name: str, *, known: str = "", strict: bool = True) -> str | None:
    """Return "dark", "bias" or "flat" if a name says so.

    The words of ``known``, such as the target and the filter, are passed over. If ``strict``, all
    the other words must describe the frames.
    """
    words = [word for word in _words(name) if word not in _words(known)]
    kinds = {w: kind for w in words for kind, form in _KINDS.items() if re.fullmatch(form, w)}
    if strict and not all(word in kinds or _DESCRIPTIVE.fullmatch(word) for word in words):
        return None
    return next((kind for kind in _KINDS if kind in kinds.values()), None)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def stem_of(path: str) -> str:
    """Return a file's name without its folder and its endings."""
    return PurePath(unpacked_name(path)).stem.removesuffix(".ome")


class Numbered(NamedTuple):
    """A file's running number, if it has one, and the parts of its name before and after that."""

    series: str
    number: int | None
    suffix: str = ""


def split_counter(stem: str, *, sure: bool, beside: Collection[str] = ()) -> Numbered:
    """Split a name at its running number, and leave out any date and temperature.

    Unless the caller is ``sure`` that the files are numbered, a number must be set apart or padded
    with zeros: M31 and M32 are two targets. It ends the name, unless the names ``beside`` this one
    count up in an earlier number, as MaxIm DL's "M31-001V" and "M31-002V" do.
    """

    def plain(text: str) -> str:
        return _TEMPERATURE.sub("", _DATE.sub("", text)).strip("-_. ")

    def counts_up(start: int, stop: int) -> bool:
        near = (f"{int(stem[start:stop]) + step:0{stop - start}d}" for step in (-1, 1))
        return any(stem[:start] + number + stem[stop:] in beside for number in near)

    last = _COUNTER.fullmatch(stem)
    if sure and not (last and counts_up(*last.span(3))):
        for inner in reversed(list(_INNER_COUNTER.finditer(_DATE.sub(_blanked, stem)))):
            if counts_up(*inner.span()):
                before, after = stem[: inner.start()], stem[inner.end() :]
                return Numbered(plain(before), int(inner[0]), plain(after))
    match = _COUNTER.fullmatch(plain(stem))
    if match and (sure or match[2] or not match[1] or match[3][0] == "0"):
        return Numbered(match[1], int(match[3]))
    return Numbered(plain(stem), None)


def _blanked(match: re.Match[str]) -> str:
    return " " * len(match[0])


def comparable(name: str) -> str:
    """Return a target's name without case, blanks, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", name).casefold()


def printable(text: object) -> str:
    """Return text on one line, with escapes for control characters and undecodable bytes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(str(text).split()))


def file_name_part(text: str) -> str:
    """Return text in ASCII letters, digits, plus signs and hyphens, which any file system takes."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9+]+", "-", plain)[:_LONGEST_PART].strip("-+")
