r"""The best estimate of a pixel's mean from one sample, when that mean is roughly known.

With :math:`p(x; \mu)` the density of a sample under Poisson light, and :math:`I` its Fisher
information, the estimate near :math:`\mu_0` is

.. math:: h(x) = \mu_0 + \partial_\mu \ln p(x; \mu_0) / I(\mu_0).

Its variance is the least possible, :math:`1 / I`. Under faint light it counts photons, and under
bright light it becomes the analogue signal. Away from :math:`\mu_0` its mean is
:math:`\mu - k (\mu - \mu_0)^2`; the curvature :math:`k` is tabulated, so that this can be undone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._detector.distribution import cdf_by_electrons, electrons_needed, poisson_weights
from .._detector.physics import Detector
from .._kernels import photometry

#: Between these means, in electrons, the estimate fades into the analogue signal. That costs under
#: 2 % in noise, and keeps bright pixels linear whatever the star's profile does.
_FADE = (4.0, 12.0)
#: The number of means at which the estimate is tabulated.
_NODES = 96
# No pixel is taken to be darker than this, in electrons, so that no weight is infinite.
_DARKEST = 0.001
#: The tables assume at least this read noise, in electrons. A sharper step between empty pixels and
#: electrons gains under 1 %, and needs longer tables.
_FINEST_NOISE = 1 / 30
#: The tables cover samples up to this many electrons.
_HIGHEST_SIGNAL = 45.0
# The density, per electron, below which a sample is too rare for the model to describe.
_RAREST = 1e-7


@dataclass(frozen=True)
class PixelEstimator:
    """The tables of h(x) for one detector, at means (nodes) evenly spaced in their square root."""

    tables: photometry.Tables
    #: At each node, the change of the estimate's mean with the log of the true gain.
    gain_slopes: np.ndarray

    def gain_slope(self, mean: np.ndarray) -> np.ndarray:
        """Return the derivative of the estimate's mean by the log of the true gain."""
        means = self.tables[0][:, photometry.NODE_MEAN]
        return np.interp(mean, means, self.gain_slopes) + np.maximum(mean - means[-1], 0)


@lru_cache(maxsize=4)
def pixel_estimator(detector: Detector) -> PixelEstimator:
    """Return the tables for samples of this detector, less the mean of its serial CIC."""
    gain, zero = detector.gain, detector.serial_moments[0] / detector.gain
    noise = max(detector.noise / gain, _FINEST_NOISE)
    step = min(noise / 2, 0.25)
    knots = np.arange(-7 * noise - zero, _HIGHEST_SIGNAL + 7 * noise, step)
    node_scale = (_NODES - 1) / math.sqrt(_FADE[1])
    means = np.maximum(((np.arange(_NODES) + 0.5) / node_scale) ** 2, _DARKEST)
    weights = poisson_weights(means, electrons_needed(_FADE[1]))

    def chances(of: Detector, centres: np.ndarray) -> list[np.ndarray]:
        """Return each signal bin's probability at each node, and two derivatives by the mean."""
        edges = (centres[:-1] + centres[1:]) / 2 + zero
        below = cdf_by_electrons(of, edges * gain, weights.shape[1] + 1)
        cells = np.diff(below, axis=0, prepend=0, append=1).T
        return [weights @ np.diff(cells, n, axis=0)[: weights.shape[1]] for n in range(3)]

    blurred = detector.with_extra_variance(max((noise * gain) ** 2 - detector.noise**2, 0))
    chance, slope, _ = chances(blurred, knots)
    # Far out in the tails the model is not to be trusted, and the signal itself takes over.
    padded = np.abs(chance) + _RAREST * step
    information = np.sum(slope**2 / padded, axis=1, keepdims=True)
    corrections = (chance * (means[:, None] - knots) + slope / information) / padded
    corrections *= np.clip((_FADE[1] - means) / (_FADE[1] - _FADE[0]), 0, 1)[:, None]
    corrections *= detector.multiplies  # they remove excess noise, which only a register adds

    # The moments are those of the interpolated table under the true read noise.
    signals = np.linspace(knots[0], knots[-1], 2 * len(knots) - 1)
    chance, slope, bend = chances(detector, signals)
    fine = np.array([np.interp(signals, knots, row) for row in corrections])
    tilt = np.sum(fine * slope, axis=1, keepdims=True) / (slope @ signals)[:, None]
    level = np.sum((fine - tilt * signals) * chance, axis=1, keepdims=True)
    corrections, fine = corrections - tilt * knots - level, fine - tilt * signals - level
    squares = fine * (fine + 2 * (signals - means[:, None]))
    nodes = np.empty((_NODES, 5))
    nodes[:, photometry.NODE_MEAN] = means
    variance = detector.analogue_variance(means) + np.sum(squares * chance, axis=1)
    nodes[:, photometry.NODE_VARIANCE] = variance
    nodes[:, photometry.NODE_VARIANCE_SLOPE] = np.gradient(variance, means)
    nodes[-1, photometry.NODE_VARIANCE_SLOPE] = 1 + detector.excess_variance
    nodes[:, photometry.NODE_CURVATURE] = -np.sum(fine * bend, axis=1) / 2

    # A change of gain stretches the signal, and leaves the read noise as it is.
    rise = np.gradient(fine, signals, axis=1)
    stretch = rise * (signals + zero) - (detector.noise / gain) ** 2 * np.gradient(
        rise, signals, axis=1
    )
    gain_slopes = means + zero + np.sum(stretch * chance, axis=1)
    nodes[:, photometry.NODE_GAIN_SLOPE] = np.gradient(gain_slopes, means)
    nodes[-1, photometry.NODE_GAIN_SLOPE] = 1
    tables = (
        nodes.astype(np.float32),
        corrections.astype(np.float32),
        node_scale,
        float(knots[0]),
        1 / step,
    )
    return PixelEstimator(tables, gain_slopes)
