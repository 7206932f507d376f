"""A per-sample estimator of the error of the bias, which is insensitive to the dark charge."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._detector.distribution import poisson_cdf
from .._detector.noise import GAUSSIAN
from .._detector.physics import Detector
from .histogram import Histogram

# Making the score insensitive to charge also makes it noisier. The two are balanced for a mean over
# this many samples, which is about the number behind one feature of a bias map.
_TYPICAL_SAMPLES = 1e3
# Samples further below the bias than this many sigmas count no more than those at it.
_LOWEST_SIGMAS = 3.0


@dataclass(frozen=True)
class BiasScore:
    """A function of a sample's value, whose mean is proportional to a small error of the bias.

    It is tabulated as ``values`` at ``x`` adu. It is the derivative of the log-likelihood with
    respect to the bias, less the part that a change of flux could also give. At a high gain, it is
    proportional to the sample inside the read-noise peak, and zero outside.
    """

    x: np.ndarray
    values: np.ndarray
    #: The rise of the mean score per adu of bias error: at the expected flux, and in pixels with no
    #: charge, where it is steepest.
    slope: float
    steepest: float

    @classmethod
    def of(cls, detector: Detector, flux: float) -> BiasScore:
        """Return the score for about this detector and flux, assuming Gaussian read noise."""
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
        """Return the score at each bin of a histogram."""
        return np.interp(histogram.values, self.x, self.values, right=0.0)

    def calibration(self, histogram: Histogram) -> tuple[float, float, float]:
        """Return the score's mean, its rise per adu and its variance in a histogram's samples.

        They are measured, not taken from the model, so that a poor model cannot make noise pass
        for structure, or make a correction overshoot.
        """
        shares, table = histogram.counts / histogram.counts.sum(), self.table(histogram)
        mean = float(np.sum(shares * table))
        slopes = np.interp(histogram.values, self.x, np.gradient(self.values, self.x), 0.0, 0.0)
        return mean, float(np.sum(shares * slopes)), float(np.sum(shares * (table - mean) ** 2))
