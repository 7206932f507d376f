"""From the positions that the user gave to the stars that are meant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from .._errors import InputError
from .._preprocess.geometry import Section

# A star is looked for within this many pixels, or this many FWHM if that is more.
_SEARCH_PIXELS, _SEARCH_FWHM = 4.5, 1.5
#: All given positions may share a pointing error of up to this many search radii, if several stars
#: agree on it.
_COMMON_REACH = 4
#: Candidates for that error come from the stars around this many of the positions.
_MOST_TRIED = 3


@dataclass(frozen=True)
class Request:
    """The arguments of `light_curve` that describe the stars and how to measure them."""

    #: The (x, y) of the target and the comparisons in the trimmed frames; or none, for any star.
    positions: tuple[tuple[float, float], ...] = ()
    choose_comparisons: bool = False
    #: The check star's number among the positions, if there is one.
    check: int | None = None
    #: The magnitude of each comparison, or NaN; or none at all.
    magnitudes: tuple[float, ...] = ()
    search_radius: float | None = None
    fwhm: float | None = None
    sky: float | None = None
    #: The light in a pixel with no sky: the dark charge, unless a dark takes it away.
    unlit: float = 0.0
    track: bool = True
    #: The target's motion among the stars, in pixels per frame or per second; `None` measures it.
    motion: complex | None = None
    motion_per_second: bool = False
    aperture_radius: float | None = None
    in_aperture: bool = False

    @property
    def places(self) -> np.ndarray:
        """The positions as complex numbers."""
        return np.array([complex(*position) for position in self.positions], complex)

    def name(self, number: int) -> str:
        """Return what messages call one of the wanted stars. Chosen ones follow the check star."""
        if number in (0, self.check):
            return "The check star" if number else "The target"
        return f"Comparison {number - (self.check is not None and number > self.check)}"


def parse_positions(
    given: Any, name: str, wcs: WCS | None, trim: Section
) -> list[tuple[float, float]]:
    """Convert positions in the untrimmed frames, or on the sky, to (x, y) in the trimmed ones."""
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


def parse_motion(motion: Any) -> tuple[complex | None, bool]:
    """Return the ``motion`` argument as a complex rate, and whether that is per second."""
    if motion is None:
        return None, False
    try:
        rate = u.Quantity(motion, dtype=float)
        per_second = rate.unit.is_equivalent(u.pix / u.s)
        unit = u.pix / u.s if per_second else u.pix if rate.unit == u.pix else u.one
        pair = rate.to_value(unit)
    except (TypeError, ValueError):
        pair, per_second = np.nan, False
    if np.ndim(pair) == 0 and pair == 0:
        return 0j, False
    if np.shape(pair) != (2,) or not np.isfinite(pair).all():
        raise InputError(
            "motion must be None, 0, or the target's rate (dx, dy) in pixels per frame or as a "
            f"Quantity in pixels per second, not {motion!r}."
        )
    return complex(*pair), per_second


def search_radius(request: Request, fwhm: float) -> float:
    """Return how far from its given position a star is looked for, in pixels."""
    if request.search_radius is not None:
        return request.search_radius
    return max(_SEARCH_PIXELS, _SEARCH_FWHM * fwhm)


def require_distinct(
    request: Request, unseen: np.ndarray, fwhm: float, corner: tuple[int, int]
) -> None:
    """Refuse a position at which no star was found, if it lies on another named star's core."""
    places = request.places
    for number in np.flatnonzero(unseen):
        if np.any((np.abs(places - places[number]) < fwhm / 2) & ~unseen):
            place = places[number] + complex(*corner)
            raise InputError(f"The star at x = {place.real:g}, y = {place.imag:g} is given twice.")


def common_shift(given: np.ndarray, places: np.ndarray, radius: float) -> complex:
    """Return the pointing error of the given positions, as far as the stars' pattern shows one."""
    best, pairs = 0j, paired(given, places, radius)
    shifts = (places - given[:_MOST_TRIED, None]).ravel()
    for shift in sorted(shifts[abs(shifts) < _COMMON_REACH * radius], key=abs):
        other = paired(given + shift, places, radius / 2)
        if len(other) > max(len(pairs), 1):
            best, pairs = shift, other
    return best


def paired(given: np.ndarray, places: np.ndarray, radius: float) -> dict[int, int]:
    """Map each given position's index to that of the nearest unused place within ``radius``."""
    distances, pairs, taken = abs(places - given[:, None]), dict[int, int](), set()
    for number, match in sorted(np.argwhere(distances <= radius), key=lambda at: distances[*at]):
        if number not in pairs and match not in taken:
            pairs[int(number)] = int(match)
            taken.add(match)
    return pairs
