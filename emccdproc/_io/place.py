"""Where the telescope stands and where it points, as the user or the header says."""

from __future__ import annotations

import math
import re
from typing import Any

import astropy.units as u
from astropy.coordinates import FK4, FK5, EarthLocation, SkyCoord
from astropy.time import Time

from .._errors import InputError
from .._units import number
from .header import Cards
from .stream import FrameStream

#: The cards that may give the longitude, the latitude and the height.
_SITE_CARDS = (
    ("SITELONG", "SITELAT", "SITEELEV"),
    ("OBSGEO-L", "OBSGEO-B", "OBSGEO-H"),
    ("LONGITUD", "LATITUDE", "HEIGHT"),
    ("LONG-OBS", "LAT-OBS", "ALT-OBS"),
    ("OBSLONG", "OBSLAT", "OBSALT"),
    ("OBS-LONG", "OBS-LAT", "OBS-ELEV"),
    ("GEOLON", "GEOLAT", "GEOELEV"),
    ("ESO TEL GEOLON", "ESO TEL GEOLAT", "ESO TEL GEOELEV"),
    ("SITELON", "SITELAT", "SITEALT"),
    ("LONGITUDE", "LATITUDE", "ELEVATIO"),
    ("OBSLON", "OBSLAT", "ALTITUDE"),
)
_POSITION_CARDS = (
    ("OBJCTRA", "OBJCTDEC"),
    ("OBJRA", "OBJDEC"),
    ("TARGRA", "TARGDEC"),
    ("RA_OBJ", "DEC_OBJ"),
    ("RA", "DEC"),
    ("RA_DEG", "DEC_DEG"),
    ("TELRA", "TELDEC"),
)
#: The cards that may give the telescope's aperture, with the metres in their usual unit.
_DIAMETER_CARDS = {"APTDIA": 1e-3, "TELDIAM": 1.0, "TELAPER": 1.0, "DIAMETER": 1.0}
_METRES = {"mm": 1e-3, "millimet": 1e-3, "cm": 0.01, "centimet": 0.01, "inch": 0.0254}
#: No telescope's diameter in metres, and no observatory's height, lies outside these.
_DIAMETERS, _HEIGHTS = (0.01, 50.0), (-500.0, 50_000.0)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_ANGLE = re.compile(
    rf"([NSEW+-]?)\s*({_NUMBER}(?:e[+-]?\d+)?)(?:[\s:hd*]+({_NUMBER}))?(?:[\s:m']+({_NUMBER}))?"
    r"\s*(?:deg|[hdms'\"])?\s*([NSEW]?)"
)
# Equinoxes before this year are Besselian, in FK4, as the FITS standard has it.
_FIRST_JULIAN = 1984


def cards_of(stream: FrameStream) -> Cards:
    """Return the first frame's cards, with those that ``CCDData.read`` moves into the WCS."""
    in_wcs = [] if stream.wcs is None else [stream.wcs.to_header(relax=True)]
    return Cards([stream.header, *in_wcs])


def parse_site(site: Any) -> EarthLocation:
    """Return an `EarthLocation` from one, or from longitude, latitude (degrees) and height (m)."""
    if isinstance(site, EarthLocation) and site.isscalar:
        return site
    try:
        if isinstance(site, str) or len(site) not in (2, 3):
            raise ValueError
        return EarthLocation.from_geodetic(*site)
    except (TypeError, ValueError):
        raise InputError(
            "site must be an EarthLocation, or (longitude east, latitude, height) in degrees and "
            f"metres, not {site!r}."
        ) from None


def stated_site(cards: Cards) -> list[float]:
    """Return the header's longitude east and latitude in degrees, and any height in metres."""
    place = [_number(cards.text(f"OBSGEO-{axis}")) for axis in "XYZ"]
    if math.hypot(*place) > 0:
        site = EarthLocation.from_geocentric(*place, unit=u.m)
        if _HEIGHTS[0] < (height := float(site.height.to_value(u.m))) < _HEIGHTS[1]:
            return [float(site.lon.deg), float(site.lat.deg), height]
    longitudes, latitudes, heights = zip(*_SITE_CARDS, strict=True)
    east = next((key for key in longitudes if abs(_angle(cards.text(key))) <= 360), "")
    north = next((key for key in latitudes if abs(_angle(cards.text(key))) <= 90), "")
    longitude, latitude = _angle(cards.text(east)), _angle(cards.text(north))
    if not math.hypot(longitude, latitude) > 0:  # programs write zeros for a site that is not set
        return []
    if _counts_west(cards.comment(east)) and not re.search("[EW]", cards.text(east)):
        longitude = -longitude
    stated = (_number(cards.text(key)) for key in heights)
    return [longitude, latitude, *[h for h in stated if _HEIGHTS[0] < h < _HEIGHTS[1]][:1]]


def _counts_west(comment: str) -> bool:
    """Return whether a card's comment says that its longitude is positive to the west."""
    comment = comment.lower()
    if re.search(
        r"\bw(est)?\W*(is\W*)?(pos|\+)|(positive|\+(ve)?)\W*(to\W*|the\W*)*w(est)?\b", comment
    ):
        return not re.search(r"east\W*(is\W*)?(pos|\+)", comment)
    return "west" in comment and not re.search(r"east|neg|minus|-|<", comment)


def stated_position(stream: FrameStream) -> SkyCoord | None:
    """Return the target's place by the header's cards, or else the middle of the frame's WCS."""
    cards = cards_of(stream)
    for ra_key, dec_key in _POSITION_CARDS:
        ra, dec = _angle(cards.text(ra_key)), _angle(cards.text(dec_key))
        if ra < 24 and _in_hours(cards.text(ra_key), cards.comment(ra_key)):
            ra *= 15
        if 0 <= ra <= 360 and abs(dec) <= 90 and (ra or dec):  # zeros stand for no position
            return SkyCoord(ra * u.deg, dec * u.deg, frame=_frame(cards, ra_key, stream))
    if stream.wcs is not None and stream.wcs.has_celestial:
        middle = stream.wcs.celestial.pixel_to_world(*((n - 1) / 2 for n in stream.shape[::-1]))
        return middle if isinstance(middle, SkyCoord) else None
    return None


def _in_hours(text: str, comment: str) -> bool:
    """Return whether a right ascension is in hours: if it is sexagesimal, or is said to be."""
    if re.search("[hd]", text):
        return "h" in text
    return bool(re.search(r"[\s:]", text) or re.search(r"\b(hours?|hrs?|h)\b", comment.lower()))


def _frame(cards: Cards, key: str, stream: FrameStream) -> Any:
    """Return the frame of the position in a card, from its comment or the header's equinox."""
    system = (cards.text("RADESYS") or cards.text("RADECSYS")).upper()
    equinox = (cards.text("EQUINOX") or cards.text("EPOCH")).upper()
    if own := re.search(r"J2000|B1950|ICRS|JNOW|APPARENT|OF DATE", cards.comment(key).upper()):
        system, equinox = "", own[0]
    if re.search("NOW|APP|DATE", system + equinox):
        start = stream.times().start if stream.n_frames is not None else None
        return "icrs" if start is None else FK5(equinox=Time(start.jyear, format="jyear"))
    year = _number(equinox.lstrip("JB"))
    if not 1800 < year < 2200:
        return "fk4" if system == "FK4" else "icrs"
    if system == "ICRS" or (year == 2000 and system != "FK4"):
        return "icrs"
    if system == "FK4" or equinox[0] == "B" or (year < _FIRST_JULIAN and system != "FK5"):
        return FK4(equinox=Time(year, format="byear"))
    return FK5(equinox=Time(year, format="jyear"))


def parse_diameter(diameter: Any, cards: Cards) -> float | None:
    """Return the telescope's diameter in metres: the given one, or else the header's."""
    if diameter is None:
        return stated_diameter(cards)
    if (metres := number(diameter, u.m, "diameter", least=_DIAMETERS[0])) > _DIAMETERS[1]:
        raise InputError(f"diameter is in metres, and cannot be {metres:g}.")
    return metres


def stated_diameter(cards: Cards) -> float | None:
    """Return the diameter of the telescope's aperture in metres, if the header gives it."""
    for key, usual in _DIAMETER_CARDS.items():
        words = f"{cards.text(key)} {cards.comment(key)}".lower()
        units = [size for name, size in _METRES.items() if re.search(rf"(?<![a-z]){name}", words)]
        units += [1.0] * bool(re.search(r"(?<![a-z])(m|met(er|re)s?)\b", words))
        metres = _number(cards.text(key)) * [*units, usual][0]
        if _DIAMETERS[0] <= metres <= _DIAMETERS[1]:
            return metres
    return None


def _number(text: str) -> float:
    """Return the number that a text begins with, or NaN."""
    match = re.match(rf"[+-]?{_NUMBER}([eE][+-]?\d+)?", text)
    return float(match[0]) if match else math.nan


def _angle(text: str) -> float:
    """Return a decimal or sexagesimal angle, which may name its hemisphere; or NaN."""
    if not (match := _ANGLE.fullmatch(text.replace(",", "."))):
        return math.nan
    whole, minutes, seconds = (float(part or 0) for part in match.groups()[1:4])
    sign = -1 if {match[1], match[5]} & {"-", "S", "W"} else 1
    return (
        sign * (whole + minutes / 60 + seconds / 3600) if max(minutes, seconds) <= 60 else math.nan
    )
