"""A place on the sky, as it is typed on the command line."""

from __future__ import annotations

import astropy.units as u
from astropy.coordinates import SkyCoord

from .._errors import InputError
from . import files


def on_the_sky(words: list[str] | None) -> SkyCoord | None:
    """Return a position from RA and Dec in degrees; an RA that is no plain number is in hours."""
    if words is None:
        return None
    in_degrees = isinstance(files.number_or_path(words[0]), float)
    try:
        return SkyCoord(*words, unit=(u.deg if in_degrees else u.hourangle, u.deg))
    except (ValueError, u.UnitsError) as error:
        raise InputError(f"{' '.join(words)} is not a place on the sky: {error}") from None
