"""How a planned star's light is shared among pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy.optimize import brentq

# A wider star is sampled at this many points per sigma, each of which stands for several pixels.
_POINTS_PER_SIGMA = 2
# A Gaussian of this sigma, in pixels, lies wholly in one pixel.
_POINT_LIKE = 0.1


@dataclass(frozen=True)
class Star:
    """A Gaussian star that is centred on a pixel, where its peak is highest."""

    #: The distinct shares of the light that pixels hold, in rising order.
    shares: np.ndarray
    #: The number of pixels that hold each share.
    counts: np.ndarray

    @classmethod
    def of_sigma(cls, sigma: float) -> Star:
        step = max(1.0, sigma / _POINTS_PER_SIGMA)
        reach = math.ceil(5 * sigma / step)
        squares = np.arange(-reach, reach + 1) ** 2
        squares, points = np.unique(np.add.outer(squares, squares), return_counts=True)
        light, counts = np.exp(-squares * (step / sigma) ** 2 / 2), points * step**2
        return cls(light[::-1] / (light @ counts), counts[::-1])

    @classmethod
    def of_fwhm(cls, fwhm: float) -> Star:
        return cls.of_sigma(max(fwhm * gaussian_fwhm_to_sigma, _POINT_LIKE))

    @classmethod
    def of_area(cls, pixels: float) -> Star:
        """Return the star with this noise-equivalent area."""
        sigma = brentq(lambda s: cls.of_sigma(s).area - pixels, _POINT_LIKE, math.sqrt(pixels))
        return cls.of_sigma(sigma)

    @property
    def peak(self) -> float:
        """The brightest pixel's share of the light."""
        return float(self.shares[-1])

    @property
    def area(self) -> float:
        """The noise-equivalent area in pixels."""
        return float(1 / (self.shares**2 @ self.counts))
