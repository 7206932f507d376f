"""What a light curve records of its observation. The names fit FITS cards."""

from __future__ import annotations

import os
from typing import Any

import astropy.units as u
from astropy.coordinates import Angle, EarthLocation, SkyCoord
from astropy.io import fits

from .._estimator.recipe import describe
from .._io import FrameStream
from .._io.header import Cards
from .._io.times.period import Period
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.selection import FrameSet

# Each name in the meta, with the cards of the first frame that may give it.
_COPIED = {
    "object": ("OBJECT", "OBJNAME", "TARGNAME", "TARGET"),
    "filter": ("FILTER", "FILTNAME", "FILTNAM", "FILTER1", "FILTERS"),
    "telescop": ("TELESCOP",),
    "instrume": ("INSTRUME",),
    "observer": ("OBSERVER",),
}
_SITE = {
    "sitelong": ("SITELONG", "OBSGEO-L", "LONGITUD", "LONG-OBS", "OBSLONG"),
    "sitelat": ("SITELAT", "OBSGEO-B", "LATITUDE", "LAT-OBS", "OBSLAT"),
    "siteelev": ("SITEELEV", "OBSGEO-H", "HEIGHT", "ALT-OBS", "OBSALT"),
}
_FROM_PERIOD = ("DATE-BEG", "DATE-AVG", "DATE-END", "AIRMASS")
# A longer list of files is cut in the middle, so that it does not outgrow the table.
_MOST_FILES = 1000


def provenance(
    stream: FrameStream,
    preprocessor: Preprocessor,
    left_out: FrameSet,
    site: EarthLocation | None,
    position: SkyCoord | None,
) -> dict[str, Any]:
    """The object, filter, times, site, position, files and model, as far as they are known."""
    # CCDData.read moves the site's OBSGEO cards into the WCS.
    in_wcs = [] if stream.wcs is None else [stream.wcs.to_header(relax=True)]
    cards, times = Cards([stream.header, *in_wcs]), stream.times()
    meta: dict[str, Any] = {name: _first(cards, keys) for name, keys in _COPIED.items()}
    made = describe(fits.Header(), preprocessor.model, "", stream.settings.exposure)
    Period.of(times, ~left_out.among(0, len(times))).write(made)
    meta |= {key.lower(): made.get(key) for key in ("EXPTIME", *_FROM_PERIOD)}
    meta |= _stated_site(cards) if site is None else _site(site)
    if position is not None:
        meta |= {"ra": float(position.icrs.ra.deg), "dec": float(position.icrs.dec.deg)}
    meta |= _files(stream.paths)
    model_cards = [key for key in made if key[:2] == "EM" and key not in ("EMCCDVER", "EMNTIMED")]
    meta |= {key.lower(): made[key] for key in model_cards}
    return {name: value for name, value in meta.items() if value not in (None, "")}


def _first(cards: Cards, keys: tuple[str, ...]) -> str:
    return next(filter(None, map(cards.text, keys)), "")


def _site(site: EarthLocation) -> dict[str, float]:
    values = site.lon.deg, site.lat.deg, site.height.to_value(u.m)
    return {name: round(float(value), 8) for name, value in zip(_SITE, values, strict=True)}


def _stated_site(cards: Cards) -> dict[str, float]:
    """The site as the header gives it, in decimal degrees and metres."""
    longitude, latitude, height = (_first(cards, keys) for keys in _SITE.values())
    try:
        if all(f"OBSGEO-{axis}" in cards for axis in "XYZ"):
            place = [float(cards.text(f"OBSGEO-{axis}")) for axis in "XYZ"]
            return _site(EarthLocation.from_geocentric(*place, unit=u.m))
        if not (longitude and latitude):
            return {}
        values = [float(Angle(text, u.deg).deg) for text in (longitude, latitude)]
        return dict(zip(_SITE, [*values, float(height)] if height else values, strict=False))
    except ValueError:
        return {}


def _files(paths: list[str]) -> dict[str, Any]:
    """The files' number, the folder that holds them all, and their names within it."""
    if not (whole := [os.path.abspath(path) for path in dict.fromkeys(paths)]):
        return {}
    try:
        folder = os.path.commonpath([os.path.dirname(path) for path in whole])
    except ValueError:  # they are on several drives
        folder = ""
    names = [path[len(folder) :].lstrip(os.sep) for path in whole]
    if len(names) > _MOST_FILES:
        names[_MOST_FILES - 1 : -1] = ["..."]
    # The escapes keep any name within the characters that FITS allows.
    folder, files = (text.encode("unicode_escape").decode() for text in (folder, ", ".join(names)))
    return {"n_files": len(whole), "folder": folder, "files": files}
