"""What a light curve records of its observation. The names fit FITS cards."""

from __future__ import annotations

import os
from typing import Any

import astropy.units as u
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits

from .._estimator.recipe import describe
from .._io import FrameStream
from .._io.header import Cards
from .._io.place import cards_of, stated_site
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
_SITE = ("sitelong", "sitelat", "siteelev")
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
    """Return the curve's meta on object, filter, times, site, position, files and model."""
    cards, times = cards_of(stream), stream.times()
    meta: dict[str, Any] = names_in_header(stream)
    made = describe(fits.Header(), preprocessor.model, "", stream.settings.exposure)
    Period.of(times, ~left_out.among(0, len(times))).write(made)
    meta |= {key.lower(): made.get(key) for key in ("EXPTIME", *_FROM_PERIOD)}
    meta |= _site(
        stated_site(cards)
        if site is None
        else [site.lon.deg, site.lat.deg, site.height.to_value(u.m)]
    )
    if position is not None:
        meta |= {"ra": float(position.icrs.ra.deg), "dec": float(position.icrs.dec.deg)}
    meta |= _files(stream.paths)
    model_cards = [key for key in made if key[:2] == "EM" and key not in ("EMCCDVER", "EMNTIMED")]
    meta |= {key.lower(): made[key] for key in model_cards}
    return {name: value for name, value in meta.items() if value not in (None, "")}


def names_in_header(stream: FrameStream) -> dict[str, str]:
    """Return the object, filter, telescope, instrument and observer, or "" for each unstated."""
    cards = cards_of(stream)
    return {name: _first(cards, keys) for name, keys in _COPIED.items()}


def _first(cards: Cards, keys: tuple[str, ...]) -> str:
    return next(filter(None, map(cards.text, keys)), "")


def _site(values: list[float]) -> dict[str, float]:
    return {name: round(float(value), 8) for name, value in zip(_SITE, values, strict=False)}


def _files(paths: list[str]) -> dict[str, Any]:
    """Return the files' number, the folder that holds them all, and their names within it."""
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
