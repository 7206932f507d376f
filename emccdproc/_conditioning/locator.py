"""The combinations of moments that find the bias level whatever the light.

Near zero, the histogram is a peak of empty pixels plus the onsets of the distributions of one, two
and more electrons. Light changes their amounts but not their shapes, so the peak is fitted with
those amounts as nuisance parameters.
"""

import math
from functools import lru_cache

import numpy as np

from .._detector.distribution import cdf_by_electrons, poisson_weights
from .._detector.physics import Detector
from .._kernels.drift import ORDERS, WINDOW, Locator

#: Below this gain over read noise, light cannot be told from a shift of the bias.
LEAST_GAIN_OVER_NOISE = 1.5
#: The least read noise, in adu, that leaves a peak to locate.
LEAST_NOISE = 0.5

_MOST_ELECTRONS = 12
# Leakage of light is traded against noise as it would be for a mean over this many samples.
_TYPICAL_SAMPLES = 1e6
# Real read noise is not exactly Gaussian: smaller offsets than this, in sigmas, are not trusted.
_FLOOR = 0.003


@lru_cache(maxsize=16)
def make_locator(detector: Detector, *, lit: bool, bias_error: float = 0.0) -> Locator:
    """Weights for the drift kernels, for a region that may hold light or (overscan) cannot."""
    noise = detector.noise
    edges = np.linspace(-1, 1, 257)
    u = (edges[1:] + edges[:-1]) / 2
    basis = (1 - u**2) ** 2 * u ** np.arange(ORDERS)[:, None]
    chance = np.diff(cdf_by_electrons(detector, edges * WINDOW * noise, _MOST_ELECTRONS), axis=0)
    means = basis @ chance
    # A shift of the peak is minus its slope, and a widening is its curvature.
    slope = np.gradient(chance[:, 0], u * WINDOW)
    shapes = [means[:, 0], -basis @ slope, basis @ np.gradient(slope, u * WINDOW)]
    design = np.transpose(shapes if lit else shapes[:2])
    covariance = (basis * chance[:, 0]) @ basis.T
    blurred = covariance / _TYPICAL_SAMPLES
    if lit:
        amounts = np.array([1 / math.factorial(n) for n in range(1, _MOST_ELECTRONS + 1)])
        blurred = blurred + (means[:, 1:] * amounts**2) @ means[:, 1:].T
    scaled = np.linalg.solve(blurred, design)
    weights = np.zeros((3, ORDERS))
    weights[: design.shape[1]] = np.linalg.solve(design.T @ scaled, scaled.T)

    fluxes = np.array([0.05, 0.2, 0.5, 1.0, 1.7])
    count, shift, _ = weights @ means @ poisson_weights(fluxes, _MOST_ELECTRONS).T
    leak = float(np.max(np.abs(shift / count) / -np.expm1(-fluxes)))
    return (
        weights,
        noise,
        float(weights[1] @ covariance @ weights[1]),
        max(float(weights[0] @ covariance @ weights[0]) - 1, 0.0) if lit else 0.0,
        math.hypot(_FLOOR, 2 * bias_error / noise),
        2 * leak if lit else 0.0,
    )
