"""Headers as cameras write them, made fit to stand on a result."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._errors import InputError, warn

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
_ELECTRONS = re.compile(r"e|e-|el|(photo[- ]?)?electrons?")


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


def data_unit(unit: Any, name: str) -> u.UnitBase:
    """Adu or electrons, from a unit or the text of BUNIT. Text that is no unit means adu."""
    if (found := _known_unit(str(unit or "").strip())) is None:
        raise InputError(
            f"{name} is in {unit}. Frames must be raw, in adu, or in electrons from gain_correct."
        )
    return found


@lru_cache(maxsize=32)
def _known_unit(text: str) -> u.UnitBase | None:
    if _ELECTRONS.fullmatch(text.lower()):
        return u.electron
    parsed = u.Unit(text, parse_strict="silent")
    if isinstance(parsed, u.UnrecognizedUnit):
        return None if re.search(r"(/|per )\s*s(ec(ond)?)?$", text.lower()) else u.adu
    return u.adu if parsed in (u.adu, u.DN, u.ct, u.one, u.adu / u.pix, u.ct / u.pix) else None
