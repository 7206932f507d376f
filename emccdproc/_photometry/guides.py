"""The choice of the stars by which the field is followed."""

from __future__ import annotations

import math

import numpy as np

from .._field.follower import WANTED_SIGMAS, Guides, Path, amplitudes_of, places_of
from .._scene import Noise, Stars
from .catalogue import MOST_GUIDES, Catalogue
from .matching import Request, search_radius
from .patch import LOCATED_SIGMAS

#: A star is used as a guide if it has this fraction of the best one's significance, or if there are
#: still fewer than this many guides.
_USEFUL_GUIDE, _FEWEST_GUIDES = 0.15, 3
#: A star's significance is multiplied by this if it is saturated or outside the frame, so that it
#: guides only if no other can.
_LAST_RESORT = 0.01


def first_guides(stars: Stars, request: Request) -> Guides:
    """Return guides from the first stars that are seen, without the target if others will do."""
    places, width = places_of(stars), stars.fwhm
    chosen = np.arange(len(places))
    if request.positions:
        others = np.abs(places - request.places[0]) > search_radius(request, width)
        if np.any(others & (stars.significances > _USEFUL_GUIDE * stars.significances[0])):
            chosen = chosen[others]
    chosen, wanted = chosen[:MOST_GUIDES], request.places if request.positions else places[:1]
    return Guides(
        places[chosen], amplitudes_of(stars, width)[chosen], width, wanted, places[:0], np.zeros(0)
    )


def choose_guides(
    catalogue: Catalogue, noise: Noise, path: Path, shape: tuple[int, ...], *, target_moves: bool
) -> np.ndarray:
    """Return the catalogue indices of the best guide stars in a path's last frame.

    ``noise`` is that of a single frame, and ``shape`` is its shape.
    """
    if not catalogue.stars:
        return np.zeros(0, int)
    places, fluxes, psf = catalogue.places, catalogue.fluxes, catalogue.psf
    merit = fluxes / np.sqrt(psf.area * noise.variance(catalogue.sky) + noise.per_electron * fluxes)
    at = path[-1:].to_frames(places)[0]
    inside = (at.real > 0) & (at.real < shape[1] - 1) & (at.imag > 0) & (at.imag < shape[0] - 1)
    merit[~inside] *= _LAST_RESORT
    merit[[star.saturated for star in catalogue.stars]] *= _LAST_RESORT
    merit[0] *= not target_moves
    chosen: list[int] = []
    for k in np.argsort(-merit)[: 4 * MOST_GUIDES].tolist():
        needed = _USEFUL_GUIDE * merit.max() * (len(chosen) >= _FEWEST_GUIDES)
        is_seen = catalogue.stars[k].sigmas > WANTED_SIGMAS and merit[k] > needed
        if not chosen or (is_seen and np.abs(places[chosen] - places[k]).min() > 2 * psf.width):
            chosen.append(k)
    return np.array(chosen[:MOST_GUIDES])


def guides_of(catalogue: Catalogue, numbers: np.ndarray, *, target_moves: bool) -> Guides:
    """Return these stars as `Guides`, with the next brightest to help recognise the field."""
    width, places, fluxes = catalogue.guiding_width(numbers[0]), catalogue.places, catalogue.fluxes
    known, n = numbers.tolist(), len(numbers)
    for k in np.argsort(-fluxes)[: 4 * MOST_GUIDES].tolist():
        is_seen = catalogue.stars[k].sigmas > LOCATED_SIGMAS and (k or not target_moves)
        if is_seen and np.abs(places[known] - places[k]).min() > 2 * width:
            known.append(k)
    # A filter also sees the light of close neighbours.
    peaks = catalogue.peaks(np.array(known))
    square = (width**2 + catalogue.psf.filter_width**2) / 2
    overlaps = np.exp(-math.log(4) * np.abs(peaks[:, None] - places) ** 2 / square)
    amplitudes = np.maximum(overlaps @ fluxes * catalogue.psf.amplitude(width), 1e-6)
    wanted = places[: catalogue.n_wanted]
    return Guides(peaks[:n], amplitudes[:n], width, wanted, peaks[n:], amplitudes[n:])
