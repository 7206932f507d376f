"""The stars of a field, with their common image."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from .._scene.stars import FWHM_PER_SIGMA
from .patch import Star
from .psf import Psf

#: The most stars that guide.
MOST_GUIDES = 12
#: The steps towards the peak of a blend, which is flat for an equal pair.
_PEAK_STEPS = 12
#: A star is isolated if none within the first number of widths has the second share of its flux.
ISOLATION, RIVAL = 2.25, 0.05
#: A star of this significance can show whether another has the common shape.
CLEAR_SIGMAS = 25.0
#: The sky can be measured if this many pixels lie further than so many widths from the target.
FEWEST_SKY_PIXELS, LEAST_SKY_RADIUS = 12, 1.6


@dataclass(frozen=True)
class Catalogue:
    """The stars at their places in the reference: the target, the comparisons, then the rest."""

    stars: list[Star]
    n_wanted: int
    psf: Psf
    #: The star that gave the image, and that checks it in each frame; and its significance.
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
        """Their fluxes, with 0 for one that was measured to be negative."""
        return np.maximum([star.flux for star in self.stars], 0.0)

    def guiding_width(self, star: int) -> float:
        """Return the FWHM of a filter in which this star and its close neighbours make one peak."""
        width, offsets = self.psf.filter_width, self.places - self.stars[star].place
        shares = (self.fluxes + 1e-9) * (np.abs(offsets) < ISOLATION * width)
        offsets -= np.average(offsets, weights=shares)
        spread = math.sqrt(np.average(np.abs(offsets) ** 2, weights=shares))
        return math.hypot(width, FWHM_PER_SIGMA * spread)

    def peaks(self, numbers: np.ndarray) -> np.ndarray:
        """Return where these guide stars peak in a filtered image, drawn aside by neighbours."""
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
    """Return for each star whether it has no neighbour that matters."""
    places = np.array([(star.place.real, star.place.imag) for star in stars]).reshape(-1, 2)
    fluxes, isolated = np.array([star.flux for star in stars]), np.ones(len(stars), bool)
    pairs = spatial.KDTree(places).query_pairs(ISOLATION * width, output_type="ndarray")
    for one, other in (pairs.T, pairs.T[::-1]):
        isolated[one[fluxes[other] > RIVAL * fluxes[one]]] = False
    return isolated
