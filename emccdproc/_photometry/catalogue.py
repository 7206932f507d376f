"""The stars of a field, with their common image."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from .._scene.stars import FWHM_PER_SIGMA
from .patch import Star
from .psf import Psf

#: The largest number of guide stars.
MOST_GUIDES = 12
#: The iterations that find the peak of a blend. They converge slowly for an equal pair, whose peak
#: is flat.
_PEAK_STEPS = 12
#: A star is isolated if no other within this many widths has more than this fraction of its flux.
ISOLATION, RIVAL = 2.25, 0.05
#: From this significance, a star's shape is measured well enough to compare with others.
CLEAR_SIGMAS = 25.0
#: The sky can be measured if this many pixels lie further than so many widths from the target.
FEWEST_SKY_PIXELS, LEAST_SKY_RADIUS = 12, 1.6


@dataclass(frozen=True)
class Catalogue:
    """The stars at their places in the reference: the target, the comparisons, then the rest."""

    stars: list[Star]
    n_wanted: int
    psf: Psf
    #: The index of the reference star, which gave the image and corrects it in each frame. Its
    #: significance is ``psf_sigmas``.
    reference: int
    psf_sigmas: float
    #: Whether the frames have room to measure the sky, and its mean level.
    has_sky: bool
    sky: float

    @property
    def places(self) -> np.ndarray:
        """The stars' places."""
        return np.array([star.place for star in self.stars])

    @property
    def fluxes(self) -> np.ndarray:
        """The stars' fluxes, with 0 for any that was measured to be negative."""
        return np.maximum([star.flux for star in self.stars], 0.0)

    def guiding_width(self, star: int) -> float:
        """Return the FWHM of a filter in which this star and its close neighbours make one peak."""
        width, offsets = self.psf.filter_width, self.places - self.stars[star].place
        shares = (self.fluxes + 1e-9) * (np.abs(offsets) < ISOLATION * width)
        offsets -= np.average(offsets, weights=shares)
        spread = math.sqrt(np.average(np.abs(offsets) ** 2, weights=shares))
        return math.hypot(width, FWHM_PER_SIGMA * spread)

    def peaks(self, numbers: np.ndarray) -> np.ndarray:
        """Return where these guide stars peak in a filtered image, displaced by neighbours."""
        places, fluxes, peaks = self.places, self.fluxes + 1e-9, self.places[numbers]
        width = math.hypot(self.guiding_width(numbers[0]), self.psf.filter_width) / math.sqrt(2)
        for _ in range(_PEAK_STEPS):
            squares = np.abs((peaks[:, None] - places) / width) ** 2
            weights = fluxes * np.exp(-math.log(4) * np.minimum(squares, 100))
            peaks = weights @ places / weights.sum(axis=1)
        return peaks

    def with_places(self, places: dict[int, complex]) -> Catalogue:
        """Return the catalogue with some of its stars moved."""
        stars = [
            replace(s, place=places[k]) if k in places else s for k, s in enumerate(self.stars)
        ]
        return replace(self, stars=stars)


def is_isolated(stars: list[Star], width: float) -> np.ndarray:
    """Return a mask of the stars that have no bright neighbour; see `ISOLATION`."""
    places = np.array([(star.place.real, star.place.imag) for star in stars]).reshape(-1, 2)
    fluxes, isolated = np.array([star.flux for star in stars]), np.ones(len(stars), bool)
    pairs = spatial.KDTree(places).query_pairs(ISOLATION * width, output_type="ndarray")
    for one, other in (pairs.T, pairs.T[::-1]):
        isolated[one[fluxes[other] > RIVAL * fluxes[one]]] = False
    return isolated
