"""Headers as cameras write them, made fit to stand on a result."""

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
_SECTIONS = re.compile(r"(DATA|BIAS|TRIM|CCD|AMP|DET)SEC|LT[VM]\d(_\d)?|WCSNAME[A-Z]")


@contextmanager
def leniently() -> Iterator[None]:
    """Silence astropy's remarks on cards that break the standard, as most cameras' do."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


def card_value(header: fits.Header, key: str) -> Any:
    """A card's value, as text if it cannot be parsed; `None` if there is none."""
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
        """As `card_value`."""
        return card_value(self._homes[key], key) if key in self._homes else None

    def comment(self, key: str) -> str:
        """A card's comment, which is empty if there is none."""
        return "" if self.value(key) is None else str(self._homes[key].comments[key])

    def text(self, key: str) -> str:
        """A card's value as text, which is empty if there is none."""
        return "" if (value := self.value(key)) is None else str(value).strip()


def as_header(meta: Mapping[Any, Any] | None) -> fits.Header:
    """Any metadata as a header, leaving out what no card can hold."""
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
    """The cards that stay true of a result, each valid FITS; and the WCS of one frame."""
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
    wcs = _frame_wcs(clean, wcs, name)
    if wcs is not None:
        for key in {key for key in clean if _WCS.fullmatch(key)}:
            clean.remove(key, remove_all=True)
    return clean, wcs


def without_pixel_cards(header: fits.Header) -> fits.Header:
    """A copy without the sections and secondary coordinates, which hold only for the raw grid."""
    kept = header.copy()
    for key in {key for key in header if _SECTIONS.fullmatch(key) or _WCS.fullmatch(key[:-1])}:
        kept.remove(key, remove_all=True)
    return kept


def _frame_wcs(header: fits.Header, wcs: Any, name: str) -> WCS | None:
    if wcs is None and not any(key in header for key in ("CTYPE1", "CRPIX1", "CRVAL1")):
        return None
    from astropy.wcs import WCS

    try:
        with leniently():
            wcs = WCS(fits.Header([("NAXIS", 2), *header.cards]), naxis=2) if wcs is None else wcs
            wcs = wcs.deepcopy() if wcs.naxis == 2 else wcs.sub(2)
            wcs.wcs.set()
    except (ValueError, KeyError, MemoryError, AttributeError) as error:
        reason = " ".join(str(error).split())
        warn(f"The WCS of {name} cannot be used, so the result has none: {reason}")
        return None
    return wcs
