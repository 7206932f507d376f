"""From the positions that the user gave to the stars that are meant."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from .._errors import InputError
from .._preprocess.geometry import Section
from .stars import DETECTION_SIGMAS, Star, StarFit

# A star is looked for within this many pixels, or this many FWHM if that is more.
_SEARCH_PIXELS, _SEARCH_FWHM = 4.5, 1.5
# If several stars agree on it, all positions may be off together by this many times as much.
_COMMON_REACH = 4
# Noise seldom makes a peak of this many sigmas within the search radius.
_LEAST_SIGMAS = 4.0
# In FWHM.
_UNRESOLVED = 1.6


@dataclass(frozen=True)
class Request:
    """What the user says of the stars."""

    #: The (x, y) of the target and the comparisons in the trimmed frames; or none, for any star.
    positions: tuple[tuple[float, float], ...] = ()
    choose_comparisons: bool = False
    search_radius: float | None = None
    fwhm: float | None = None
    sky: float | None = None
    #: The light in a pixel with no sky: the dark charge, unless a dark takes it away.
    unlit: float = 0.0
    track: bool = True


def parse_positions(
    given: Any, name: str, wcs: WCS | None, trim: Section
) -> list[tuple[float, float]]:
    """One position or several, given in the untrimmed frames or on the sky, in the trimmed ones."""
    if isinstance(given, SkyCoord):
        if wcs is None or not wcs.has_celestial:
            raise InputError(
                f"{name} is a SkyCoord, but the frames have no celestial WCS. Give (x, y)."
            )
        pairs = np.column_stack([np.ravel(axis) for axis in wcs.celestial.world_to_pixel(given)])
    elif isinstance(given, list | tuple) and any(isinstance(one, SkyCoord) for one in given):
        return [pair for one in given for pair in parse_positions(one, name, wcs, trim)]
    else:
        if {"x", "y"} <= set(getattr(given, "colnames", ())):  # rows of find_stars
            given = np.column_stack([given["x"], given["y"]])
        try:
            pairs = np.array(given, float, ndmin=2)
        except (TypeError, ValueError):
            pairs = np.zeros((1, 1))
        if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
            raise InputError(f"{name} must be (x, y) in pixels or a SkyCoord, not {given!r}.")
    (rows, columns), positions = trim, []
    for x, y in pairs.reshape(-1, 2):
        if not (columns.start <= x + 0.5 <= columns.stop and rows.start <= y + 0.5 <= rows.stop):
            raise InputError(
                f"{name} at x = {x:g}, y = {y:g} is outside the frames, of which x = "
                f"{columns.start} to {columns.stop - 1} and y = {rows.start} to {rows.stop - 1} "
                "are used. Positions count from 0."
            )
        positions.append((float(x - columns.start), float(y - rows.start)))
    return positions


def search_radius(request: Request, fwhm: float) -> float:
    """How far from its given position a star is looked for, in pixels."""
    if request.search_radius is not None:
        return request.search_radius
    return max(_SEARCH_PIXELS, _SEARCH_FWHM * fwhm)


def close_stars(request: Request, fwhm: float) -> list[Star]:
    """Stars at the given positions that are too near each other to make peaks of their own."""
    return [
        Star(*position)
        for position in request.positions
        if any(0 < math.dist(position, other) < _UNRESOLVED * fwhm for other in request.positions)
    ]


def match_stars(fit: StarFit, request: Request) -> list[Star]:
    """The star nearest to each position. Where there is none, one that cannot move is added."""
    if not request.positions:
        if not fit.stars:
            fit.add(fit.peaks(0)[:1])
        return [max(fit.stars, key=lambda star: star.sigmas)]
    given = np.array([complex(*position) for position in request.positions])
    radius = search_radius(request, fit.profile.fwhm)
    places = np.array([complex(star.x, star.y) for star in fit.stars], complex)
    pairs = _paired(given, places, radius)
    # Stars that are all off the same way, as after a pointing error, are found by their pattern.
    shifts = (places - given[:, None]).ravel()
    for shift in sorted(shifts[abs(shifts) < _COMMON_REACH * radius], key=abs):
        other = _paired(given + shift, places, radius / 2)
        if len(other) > max(len(pairs), 1):
            pairs = other
    stars = {number: fit.stars[match] for number, match in pairs.items()}
    clear = [places[pairs[n]] - given[n] for n in pairs if stars[n].sigmas > 3 * DETECTION_SIGMAS]
    predicted = given + (np.mean(clear) if clear else 0)
    for number, place in enumerate(predicted):
        star = stars.get(number)
        if star is None:
            faint = [
                s for s in fit.peaks(_LEAST_SIGMAS) if s.distance(place.real, place.imag) < radius
            ]
            star = stars[number] = faint[0] if faint else Star(place.real, place.imag, free=False)
            fit.add([star])
            if not star.free and star.sigmas > 2 * DETECTION_SIGMAS and radius:  # hidden in a blend
                star.free = True
                fit.refine([star])
        if star.free and star.sigmas < 3 * DETECTION_SIGMAS:
            _trust_given(fit, star, place)
    return [stars[number] for number in range(len(given))]


def _paired(given: np.ndarray, places: np.ndarray, radius: float) -> dict[int, int]:
    """Each position's nearest place within a radius. No place is taken twice."""
    distances, pairs = abs(places - given[:, None]), dict[int, int]()
    for number, match in sorted(np.argwhere(distances <= radius), key=lambda at: distances[*at]):
        if number not in pairs and match not in pairs.values():
            pairs[int(number)] = int(match)
    return pairs


def _trust_given(fit: StarFit, star: Star, place: complex) -> None:
    """Put a faint star back where it was said to be, if its own light cannot tell otherwise."""
    if star.distance(place.real, place.imag) < 2.5 * star.position_error:
        fit.remove(star)
        star.x, star.y, star.free = place.real, place.imag, False
        fit.add([star])
