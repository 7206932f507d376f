"""Tables of the cards of a raw frame that would be false of a result.

Such a card is set aside: ``GAIN`` becomes ``HIERARCH RAW GAIN``, which no other program takes for
the result's own. ``docs/reference/formats.rst`` describes the tables for users.
"""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable

from astropy.io import fits

from .header import Cards, leniently
from .instruments import identify
from .settings import SAME_EXPOSURE
from .times import dates
from .times.period import PERIOD_CARDS
from .units import duration


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns))


# The scale, noise and levels of raw samples. A last digit or letter numbers the amplifier.
_SIGNAL = _any_of(
    r"((E|CCD|DET|SYS|ATOD|AD|K)-?)?GAIN(ERR|PAR|_?\d+|[A-D])?|E[-_]?(PER)?(ADU|DN)|CVF|CONAD|SNTVTY",
    r"(RD?|READ|E|RO)_?NOISE?(RR|_?\d+|[A-D])?|(CCD)?RON(_?\d+)?|RN|READNSE",
    r"SATURATE?(\d+|[A-D])?|SATUR|SAT_?(LEVEL|LEV|LVL|VAL)|MAXLIN|LINLIMIT|MAXADU|(FULL)?WELL(DEP)?",
    r"PEDESTAL|OFFSET|(BIAS|BLK|SKY)_?(LEVEL|LEV|LVL|VAL)|C(BLACK|WHITE)|BITDEPTH|DATATYPE",
    r"(DATA|PIX|CCD)?(MEAN|MEDIAN|MED|AVG|RMS|STD|STDDEV|MIN|MAX)|IRAF-M(IN|AX)",
    r"MAGZ(ERO|PT?)|ZEROPT|ZMAG|PHOTZP|ESO DET .*(GAIN|RON|CONAD)",
)
# The axis along which the frames of a raw cube lie, in the main or an alternative WCS.
_FRAME_AXIS = _any_of(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CNAME|CRDER|CSYER|CZPHS|CPERI|LTV)[3-9][A-Z]?",
    r"(CD|PC|LTM)([3-9]_\d|\d_[3-9])[A-Z]?|(PV|PS|WAT)[3-9]_\d+[A-Z]?|WCSAXES[A-Z]?|WCSDIM",
)
# What changes from one frame to the next: clocks, the place in the sky, and running numbers.
_MOMENT = _any_of(
    r"DATE.*|.*[-_]DATE|(OBS|UTC?|LOC|END|FILE)DATE|.*JD.*|JULIAN|[JB]EPOCH",
    r"UT[C1]?([-_].*|START|STOP|END|MID(DLE)?|TIME|SHUT|OBS)?|.*[-_]UTC?|(TCS|END|START)(UTC?|ST)",
    r"TIME([-_](OBS|BEG|END|AVG|MID|STA?RT))?|TIME(SYS|UNIT|OFFS|ZERO|REF|PIXR|DEL|STMP|STAMP)",
    r"(OBS|MID|END|START|STRT|LOC|LOCAL|HOST|CTRL|GPS|UNIX|SID|SYS)[-_]?TIME|TREF(POS|DIR)",
    r"(EXP|OBS|GPS|T|SHUT)[-_]?(START|STRT|BEG|MID|END|STOP)|FTIMEUTC|SCT(SRT|END)",
    r"TELAPSE|ELAPSED|(ON|LIVE|TOT)TIME|TOTALEXP",
    r"AIRMASS.*|SECZ|AM(START|END)|AIR(START|END)|ESO TEL (AIRM|PARANG|ALT|AZ).*",
    r"L?ST|LMST|LAST|LST[-_].*|(TEL|OBJCT)?HAD?|HOURANG|ZD|ZENDIST|PARANG(LE)?|PARALLAC",
    r"(TEL|OBJCT|CENT|SUN|MOON)[-_]?(ALT|AZ|EL)|ALT|AZ|AZIMUTH|MOON(DIST|ANGL)",
    r"(FRAME|FRM|IMG|IMAGE|EXP|SEQ)[-_]?(NUM|NO|NR|ID|IDX|INDEX)|FILENAME|ORIGFILE",
)
# These stay if they give the exposure or the cycle that was used, and not otherwise.
_EXPOSURE = ("EXPOSURE", "XPOSURE", "EXP", "EXP_TIME", "ITIME", "INTTIME", "EFF_EXP")
_CYCLE = ("KCT", "CYCLE", "KINCYCTI")
# Places on the raw grid of pixels: sections, windows, and coordinates other than the main WCS.
_PIXEL_PLACES = _any_of(
    r"(DATA|BIAS|TRIM|CCD|AMP|DET)SEC|LT[VM]\d(_\d)?|(SUB|IMG)RECT|[XY]ORGSUBF",
    r"(INIT|FINAL)(COL|LIN)|IMAGE[WH]|CALIB|W0|WPC|WAT\d_\d+",
    r"(WCSNAME|WCSAXES|(LON|LAT)POLE)[A-Z]",
    r"((CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV|PS)\d+_\d+)[A-Z]?",
)
_PIXEL_SIZES = _any_of(
    r"(PIX|PLT|PLATE|IM)_?SCA?LE?\d?|SCALE|SECPIX\d?|[XY]?PIX(EL)?(SZ|SIZE?)\d?",
    r"[XYHV]BIN(NING)?|BINNING|CCDSUM|CCD[XY]?BIN\d?",
)
# The Julian dates of 1980 and 2100.
_JULIAN_DATES = (2444239.5, 2488069.5)


def without_raw_cards(
    source: fits.Header, exposure: float | None, cycle: float | None, *, same_frame: bool = False
) -> fits.Header:
    """Return a copy of a raw header for an image in electrons, with its false cards renamed.

    With ``same_frame``, the result is that very frame, so its other clocks are still right.
    """
    header = source
    if "EMNTIMED" in source:  # its dates are not raw, but an earlier step's
        header = fits.Header([card for card in source.cards if card.keyword not in PERIOD_CARDS])
    entry = identify(Cards([header]))
    stamps = {part for key in entry.start for part in key.split("+")}
    seconds = dict.fromkeys(_EXPOSURE, exposure) | dict.fromkeys(_CYCLE, cycle)

    def is_false(card: fits.Card) -> bool:
        key = card.keyword.upper()
        if used := seconds.get(key):
            stated = duration(card.value, card.comment) or 0
            return not math.isclose(stated, used, rel_tol=SAME_EXPOSURE)
        if key in PERIOD_CARDS or _SIGNAL.fullmatch(key) or _FRAME_AXIS.fullmatch(key):
            return True
        return not same_frame and bool(key in stamps or _MOMENT.fullmatch(key) or _is_time(card))

    return _set_aside(header, is_false)


def without_pixel_cards(header: fits.Header, *, resampled: bool = False) -> fits.Header:
    """Return a copy of a header with the cards that give places on the raw pixels renamed.

    If the image was ``resampled``, so are the cards that give the pixels' size.
    """
    tables = (_PIXEL_PLACES, _PIXEL_SIZES) if resampled else (_PIXEL_PLACES,)
    return _set_aside(header, lambda card: any(t.fullmatch(card.keyword) for t in tables))


def _is_time(card: fits.Card) -> bool:
    """Return whether a card that no table names holds a date, a Julian date or a time of day."""
    value, words = card.value, f"{card.keyword} {card.comment}".lower()
    is_clock = bool(re.search(r"time|stamp|clock|\b(utc?|unix|m?jd)\b", words))
    if isinstance(value, str):
        time_of_day = re.fullmatch(r"\d\d?:\d\d:\d\d([.,]\d*)?", value.strip())
        return bool(dates.parse_date(value) or (time_of_day and is_clock))
    if isinstance(value, float) and _JULIAN_DATES[0] < value < _JULIAN_DATES[1]:
        return True
    if not (is_clock and isinstance(value, int | float)):
        return False
    return bool(dates.is_date(value) or ("jd" in words and dates.is_date(dates.from_mjd(value))))


def _set_aside(header: fits.Header, is_false: Callable[[fits.Card], bool]) -> fits.Header:
    """Return a copy with the false cards renamed, dropping any that then become too long."""
    cards = []
    for card in header.cards:
        key = card.keyword
        if key in ("", "COMMENT", "HISTORY") or key.startswith("RAW ") or not is_false(card):
            cards.append(copy.copy(card))
        elif f"RAW {key}" not in header and (renamed := _renamed(card)) is not None:
            cards.append(renamed)
    return fits.Header(cards)


def _renamed(card: fits.Card) -> fits.Card | None:
    try:
        with leniently():  # a comment may be cut short
            image = fits.Card(f"HIERARCH RAW {card.keyword}", card.value, card.comment).image
            renamed = fits.Card.fromstring(image)
            return renamed if len(image) == fits.Card.length else None
    except (ValueError, fits.VerifyError):
        return None
