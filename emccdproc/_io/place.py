"""Where the telescope stands and where it points, as the user or the header says."""

from __future__ import annotations

from typing import Any

import astropy.units as u
from astropy.coordinates import Angle, EarthLocation, SkyCoord

from .._errors import InputError
from .header import Cards
from .stream import FrameStream

#: The cards that may give the longitude, the latitude and the height.
_SITE_CARDS = (
    ("SITELONG", "OBSGEO-L", "LONGITUD", "LONG-OBS", "OBSLONG"),
    ("SITELAT", "OBSGEO-B", "LATITUDE", "LAT-OBS", "OBSLAT"),
    ("SITEELEV", "OBSGEO-H", "HEIGHT", "ALT-OBS", "OBSALT"),
)
_POSITION_CARDS = (("OBJCTRA", "OBJCTDEC"), ("RA", "DEC"), ("TELRA", "TELDEC"))


def cards_of(stream: FrameStream) -> Cards:
    """Return the first frame's cards, with those that ``CCDData.read`` moves into the WCS."""
    in_wcs = [] if stream.wcs is None else [stream.wcs.to_header(relax=True)]
    return Cards([stream.header, *in_wcs])


def parse_site(site: Any) -> EarthLocation:
    """An `EarthLocation`, or longitude and latitude in degrees and height in metres."""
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
    """Return the header's longitude and latitude in degrees, and any height in metres."""
    longitude, latitude, height = (
        next(filter(None, map(cards.text, keys)), "") for keys in _SITE_CARDS
    )
    try:
        if all(f"OBSGEO-{axis}" in cards for axis in "XYZ"):
            place = [float(cards.text(f"OBSGEO-{axis}")) for axis in "XYZ"]
            site = EarthLocation.from_geocentric(*place, unit=u.m)
            return [float(site.lon.deg), float(site.lat.deg), float(site.height.to_value(u.m))]
        if not (longitude and latitude):
            return []
        values = [float(Angle(text, u.deg).deg) for text in (longitude, latitude)]
        return [*values, float(height)] if height else values
    except ValueError:
        return []


def stated_position(stream: FrameStream) -> SkyCoord | None:
    """Return the target's place by the header's cards, or else the middle of the frame's WCS."""
    cards = Cards([stream.header])
    for keys in _POSITION_CARDS:
        if all(words := [cards.text(key) for key in keys]):
            in_hours = any(mark in words[0] for mark in ": h")
            try:
                return SkyCoord(*words, unit=(u.hourangle if in_hours else u.deg, u.deg))
            except (ValueError, u.UnitsError):
                continue
    if stream.wcs is not None and stream.wcs.has_celestial:
        middle = stream.wcs.celestial.pixel_to_world(*((n - 1) / 2 for n in stream.shape[::-1]))
        return middle if isinstance(middle, SkyCoord) else None
    return None
