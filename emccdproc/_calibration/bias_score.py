"""Each sample's measure of the bias under it, which is blind to the amount of dark charge."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._detector.distribution import poisson_cdf
from .._detector.noise import GAUSSIAN
from .._detector.physics import Detector
from .histogram import Histogram

# Leakage of charge into the measure is traded against its noise as it would be for a mean over
# this many samples, which is about what a feature of a map rests on.
_TYPICAL_SAMPLES = 1e3
# Samples further below the bias than this many sigmas count no more than those at it.
_LOWEST_SIGMAS = 3.0


@dataclass(frozen=True)
class BiasScore:
    """A function of a sample, at ``x`` adu, whose mean rises from zero with an error of the bias.

    It is the likelihood's derivative by the bias, less the part that a change of flux could also
    give. At a high gain, that is the sample itself if it is in the peak, and else zero.
    """

    x: np.ndarray
    values: np.ndarray
    #: The mean's rise per adu: as expected, and in pixels with no charge, where it is steepest.
    slope: float
    steepest: float

    @classmethod
    def of(cls, detector: Detector, flux: float) -> BiasScore:
        """For samples of about this detector and flux. The peak is taken to be Gaussian."""
        detector = replace(detector, noise_shape=GAUSSIAN)
        noise, top = detector.noise, (flux + 3 * math.sqrt(flux) + 4) * detector.gain
        near = noise * np.arange(-6, 6, 0.1)
        edges = np.append(near, np.geomspace(6 * noise, top + 12 * noise, 60))
        x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

        def chances(mean: float) -> np.ndarray:
            return np.maximum(np.diff(poisson_cdf(detector, edges, mean)), 0)

        others = np.array([chances(mean) for mean in (flux, 0.7 * flux, 1.3 * flux + 0.3)])
        # Weighting by a brighter mix keeps the function small where only hot pixels reach.
        weights = 0.9 * others[0] + 0.1 * chances(flux + 1.5) + 1e-12
        score = -np.gradient(others[0] / widths, x) * widths / weights
        gram = np.einsum("ic,jc->ij", others / weights, others) + np.eye(3) / _TYPICAL_SAMPLES
        leaks = np.linalg.solve(gram, np.sum(others * score, axis=1))
        score -= np.sum(leaks[:, None] * others, axis=0) / weights
        score = np.interp(np.maximum(x, -_LOWEST_SIGMAS * noise), x, score)
        slopes = np.sum(np.gradient(score, x) * [others[0], chances(0.0)], axis=1)
        return cls(x, score, *slopes.tolist())

    def table(self, histogram: Histogram) -> np.ndarray:
        """The function at each bin of a histogram."""
        return np.interp(histogram.values, self.x, self.values, right=0.0)

    def calibration(self, histogram: Histogram) -> tuple[float, float, float]:
        """The function's mean, its mean's rise per adu, and its variance, in these samples.

        They are measured, not taken from the model, so that a poor model cannot make noise pass
        for structure, or make a correction overshoot.
        """
        shares, table = histogram.counts / histogram.counts.sum(), self.table(histogram)
        mean = float(np.sum(shares * table))
        slopes = np.interp(histogram.values, self.x, np.gradient(self.values, self.x), 0.0, 0.0)
        return mean, float(np.sum(shares * slopes)), float(np.sum(shares * (table - mean) ** 2))
