"""Read headers as cameras write them, and clean them for use in a result."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._errors import warn

if TYPE_CHECKING:
    from astropy.wcs import WCS

# Cards that describe how the input was stored, and would be false of a float image.
_STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|EXT(NAME|VER)|NEXTEND|INHERIT|END|BZERO"
    r"|BSCALE|BLANK|BUNIT|CHECKSUM|DATASUM|DATAM(IN|AX)|TFIELDS|T(TYPE|FORM)\d+|THEAP"
    r"|Z(IMAGE|SIMPLE|TENSION|EXTEND|BITPIX|[PG]COUNT|CMPTYPE|QUANTIZ|DITHER0|BLANK|HECKSUM"
    r"|DATASUM|(NAXIS|TILE|NAME|VAL)\d*)"
)
_WCS = re.compile(
    r"WCSAXES|(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV|PS)\d+_\d+|(CD|PC)\d{6}"
    r"|(LON|LAT)POLE|[AB]P?_(ORDER|DMAX|\d+_\d+)"
)
_BEYOND_IMAGE = re.compile(r"WCSAXES|C[A-Z]{4}[3-9]|(CD|PC|PV|PS)[3-9]_\d+|(CD|PC)\d_[3-9]")
_MISSPELT_AXIS = re.compile(r"RA--?[A-Z]{3}(-SIP)?")
#: The cards that tell one solution from another. Parsing a WCS for each of many files is slow.
_SOLUTION = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]")
_IMAGE_AXES = re.compile(r"(CTYPE|CRPIX|CRVAL)[12]")
# Cards on time that a WCS takes from the header, and writes back over the header's own.
_WCS_TIME_TEXTS = (
    *("TIMESYS", "TREFPOS", "TREFDIR", "TIMEUNIT"),
    *("DATE-OBS", "DATE-BEG", "DATE-AVG", "DATE-END"),
)
_WCS_TIME_NUMBERS = (
    *("MJD-OBS", "MJD-BEG", "MJD-AVG", "MJD-END", "TIMEOFFS", "TSTART", "TSTOP"),
    *("TELAPSE", "XPOSURE", "TIMEDEL", "TIMEPIXR", "JEPOCH", "BEPOCH"),
)
#: What a CCDData's WCS may hold of its header: the cards above, and those of a time axis.
WCS_TIME_CARDS = frozenset((*_WCS_TIME_TEXTS, *_WCS_TIME_NUMBERS, "CTYPE3", "CUNIT3", "CDELT3"))


@contextmanager
def leniently() -> Iterator[None]:
    """Silence astropy's remarks on cards that break the standard, as most cameras' do."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


def card_value(header: fits.Header, key: str) -> Any:
    """Return a card's value, as text if it cannot be parsed; `None` if there is none."""
    if key not in header:
        return None
    try:
        return header[key]
    except fits.VerifyError:
        card = header.cards[key]
        card.verify("silentfix+ignore")
        return card.value


class Cards:
    """Looks keywords up in an extension's header, and then in its primary one."""

    def __init__(self, headers: Sequence[fits.Header]) -> None:
        self.headers = headers
        self._homes = {key.upper(): header for header in headers[::-1] for key in header}

    def __contains__(self, key: str) -> bool:
        return key in self._homes

    def value(self, key: str) -> Any:
        """Return a card's value as `card_value` does."""
        return card_value(self._homes[key], key) if key in self._homes else None

    def comment(self, key: str) -> str:
        """Return a card's comment, which is empty if there is none."""
        return "" if self.value(key) is None else str(self._homes[key].comments[key])

    def text(self, key: str) -> str:
        """Return a card's value as text, which is empty if there is none."""
        return "" if (value := self.value(key)) is None else str(value).strip()


def as_header(meta: Mapping[Any, Any] | None) -> fits.Header:
    """Return any metadata as a header, leaving out what no card can hold."""
    if isinstance(meta, fits.Header):
        return meta
    header = fits.Header()
    with leniently():
        for key, given in (meta or {}).items():
            name = _printable(str(key)).upper().removeprefix("HIERARCH ")
            value, comment = given if isinstance(given, tuple) and len(given) == 2 else (given, "")
            if isinstance(value, u.Quantity) and value.isscalar:
                value = value.to(u.s) if value.unit.is_equivalent(u.s) else value
                value, comment = value.value, f"[{value.unit}]"
            value = value.item() if isinstance(value, np.generic) else value
            if not isinstance(value, int | float | None):
                value = _printable(str(value))
            if not (isinstance(value, float) and not math.isfinite(value)) and "=" not in name:
                plain = re.fullmatch(r"[A-Z0-9_-]{1,8}", name)
                header[name if plain else f"HIERARCH {name}"] = (value, _printable(str(comment)))
    return header


def _printable(text: str) -> str:
    return re.sub(r"[^ -~]", "?", re.sub(r"\s", " ", text))


def split_header(header: fits.Header | None, wcs: Any, name: str) -> tuple[fits.Header, WCS | None]:
    """Return a header's valid cards, without those on storage or the WCS; and one frame's WCS.

    All dates are in the header, and none in the WCS.
    """
    clean = fits.Header()
    with leniently():
        for card in [] if header is None else header.copy().cards:
            try:
                card.verify("silentfix+exception")
                fits.Card.fromstring(card.image).verify("exception")
            except (fits.VerifyError, ValueError):
                continue
            if not (_STORAGE.fullmatch(card.keyword) or card.is_blank):
                clean.append(card, end=True)
    if wcs is None and not any(map(_IMAGE_AXES.fullmatch, clean)):
        return clean, None
    clean.extend(as_header(times_in_wcs(wcs)), unique=True)
    axes = [*getattr(getattr(wcs, "wcs", None), "ctype", ()), *map(clean.get, ("CTYPE1", "CTYPE2"))]
    if misspelt := next((axis for axis in axes if _MISSPELT_AXIS.fullmatch(str(axis))), None):
        warn(
            f"The WCS of {name} has the axis type {misspelt}, which is not valid FITS. Zorro and "
            "'Alopeke write it, with an angle that cannot be trusted, so the result has no WCS. "
            "Take the scale and the angle from a calibration binary."
        )
    wcs = None if misspelt else _frame_wcs(clean, wcs, name)
    if wcs is not None or misspelt:
        for key in {key for key in clean if _WCS.fullmatch(key)}:
            clean.remove(key, remove_all=True)
    return clean, wcs


def solution_key(header: fits.Header | None, wcs: Any) -> tuple[Any, ...]:
    """Return a key that is equal for the same WCS, and empty for none, without parsing it."""
    if (held := getattr(wcs, "wcs", None)) is not None:
        return (*held.crval, *held.crpix, *wcs.pixel_scale_matrix.flat)
    if header is None:
        return ()
    return tuple((key, card_value(header, key)) for key in header if _SOLUTION.fullmatch(key))


def times_in_wcs(wcs: Any) -> dict[str, Any]:
    """Return the cards on time that ``CCDData.read`` has moved from a header into its WCS."""
    held = getattr(wcs, "wcs", None)
    found = {key: getattr(held, _attribute(key), "") for key in _WCS_TIME_TEXTS + _WCS_TIME_NUMBERS}
    return {key: value for key, value in found.items() if value}


def remove_times(wcs: WCS) -> WCS:
    """Clear the dates of a WCS in place, so that writing it leaves the header's own as they are."""
    for key in _WCS_TIME_TEXTS + _WCS_TIME_NUMBERS:
        setattr(wcs.wcs, _attribute(key), "" if key in _WCS_TIME_TEXTS else math.nan)
    return wcs


def _attribute(key: str) -> str:
    return key.replace("-", "").lower()


def _frame_wcs(header: fits.Header, wcs: Any, name: str) -> WCS | None:
    from astropy.wcs import WCS

    try:
        with leniently():
            if wcs is not None and wcs.naxis > 2 and not _can_be_copied(wcs):
                stated = wcs.to_header(relax=True).cards
                wcs = WCS(
                    fits.Header([c for c in stated if not _BEYOND_IMAGE.fullmatch(c.keyword)])
                )
            elif wcs is None:
                cards = [("NAXIS", 2), *header.cards, *_missing_scales(header)]
                wcs = WCS(fits.Header(cards), naxis=2)
            wcs = remove_times(wcs.deepcopy() if wcs.naxis == 2 else wcs.sub(2))
            wcs.wcs.set()
    except (ValueError, KeyError, MemoryError, AttributeError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        warn(f"The WCS of {name} cannot be used, so the result has none: {reason}")
        return None
    return wcs


def _can_be_copied(wcs: WCS) -> bool:
    """Return whether wcslib can copy a WCS. It cannot if only some axes have a distortion."""
    try:
        wcs.deepcopy()
    except (RuntimeError, MemoryError):
        return False
    return True


def _missing_scales(header: fits.Header) -> list[tuple[str, float]]:
    """Return a diagonal CD card for each axis that a CD matrix omits, as in many spectra."""
    named = {axis for key in header if re.fullmatch(r"CD\d_\d", key) for axis in key[2::2]}
    return [
        (f"CD{axis}_{axis}", header.get(f"CDELT{axis}", 1.0))
        for axis in "123"[: max(2, int(max(named, default=0)))]
        if named and axis not in named
    ]
