"""The combinations of moments that find the bias level whatever the light.

Near zero, the histogram is a peak of empty pixels plus the onsets of the distributions of one, two
and more electrons. Light changes their amounts but not their shapes, so the peak is fitted with
those amounts as nuisance parameters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._detector.distribution import cdf_by_electrons, poisson_weights
from .._detector.physics import Detector
from .._kernels.drift import ORDERS, SIGNIFICANCE, WINDOW, Locator, read_peak

#: Below this gain over read noise, light cannot be told from a shift of the bias.
LEAST_GAIN_OVER_NOISE = 1.5
#: The least read noise, in adu, that leaves a peak to locate.
LEAST_NOISE = 0.5

_MOST_ELECTRONS = 24
# Leakage of light is traded against noise as it would be for a mean over this many samples.
_TYPICAL_SAMPLES = 1e5
# Real read noise is not exactly Gaussian: smaller offsets than this, in sigmas, are not trusted.
_FLOOR = 0.003


def _basis(x: np.ndarray, noise: float, reach: float) -> np.ndarray:
    """The functions whose sums are the kernels' moments."""
    windows = np.clip([x / (WINDOW * noise), x / reach - 1], -1, 1)
    return np.vstack([(1 - u**2) ** 2 * u ** np.arange(ORDERS // 2)[:, None] for u in windows])


def shift_score(locator: Locator, x: np.ndarray) -> np.ndarray:
    """The function of a sample whose mean is the peak's offset times the share of empty samples."""
    basis = _basis(x, locator.noise, locator.reach)
    return locator.noise * np.einsum("k,kx->x", locator.weights[1], basis)


@lru_cache(maxsize=16)
def make_locator(detector: Detector, *, light: float, model_error: float = 0.0) -> Locator:
    """Weights for the drift kernels, for a region with up to about this flux; 0 is an overscan.

    ``model_error`` is how well the model knows the peak's position and width, in adu.
    """
    lit = light > 0
    noise, reach = detector.noise, max(4 * detector.gain, WINDOW * detector.noise)
    near = np.linspace(-WINDOW * noise, WINDOW * noise, 257)
    edges = np.concatenate([near, np.geomspace(near[-1], 2 * reach, 200)[1:]])
    x, cell = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    basis = _basis(x, noise, reach)[: ORDERS if lit else ORDERS // 2]
    chance = np.diff(cdf_by_electrons(detector, edges, _MOST_ELECTRONS), axis=0)
    means = np.einsum("kc,cn->kn", basis, chance)
    # A shift of the peak is minus its slope, and a widening is its curvature.
    slope = np.gradient(chance[:, 0] / cell, x / noise)
    shapes = [means[:, 0], -basis @ (slope * cell), basis @ (np.gradient(slope, x / noise) * cell)]
    design = np.transpose(shapes if lit else shapes[:2])
    typical = (chance * poisson_weights(np.array([0.1 * light]), _MOST_ELECTRONS)).sum(axis=1)
    covariance = np.einsum("kc,lc->kl", basis * typical, basis)
    blurred = covariance / _TYPICAL_SAMPLES
    if lit:
        amounts = poisson_weights(np.array([light]), _MOST_ELECTRONS)[0, 1:] * math.exp(light)
        amounts += 0.003 * light**2
        blurred = blurred + (means[:, 1:] * amounts**2) @ means[:, 1:].T
        # Speckle and the wings of stars raise the chances of many numbers of electrons together.
        for ratio in (0.6, 0.85, 1.0):
            together = 0.3 * light**2 * means[:, 1:] @ ratio ** np.arange(1, _MOST_ELECTRONS + 1)
            blurred = blurred + np.outer(together, together)
    scaled = np.linalg.solve(blurred, design)
    used = np.linalg.solve(design.T @ scaled, scaled.T)
    weights, variances = np.zeros((3, ORDERS)), np.zeros(3)
    weights[: len(used), : len(basis)] = used
    variances[: len(used)] = np.diag(used @ covariance @ used.T)

    fluxes = np.array([0.5, 1.0, 1.7])
    count, shift = used[:2] @ means @ poisson_weights(fluxes, _MOST_ELECTRONS).T
    leak = float(np.max(np.abs(shift / count) / -(np.expm1(-fluxes) ** 3)))
    return Locator(
        weights=weights,
        noise=noise,
        reach=reach,
        count_variance=max(float(variances[0]) - 0.9, 0.0) if lit else 0.0,
        shift_variance=float(variances[1]),
        width_variance=float(variances[2]),
        lit_variance=float(np.sum((used[1] @ basis) ** 2 * chance[:, 1])),
        least_share=0.15 if detector.gain > 8 * noise else 0.3,
        floor=math.hypot(_FLOOR, 2 * model_error / noise),
        # A gain that is 10 % off moves the electrons under the peak by about this much.
        gain_floor=0.15 * noise / detector.gain * lit,
        light_floor=2 * leak * lit,
    )


@dataclass(frozen=True)
class ZeroPeak:
    """A peak's offset with its statistical and systematic errors, and its excess width; in adu."""

    offset: float
    error: float
    floor: float
    width: float
    width_error: float

    @classmethod
    def of(cls, moments: np.ndarray, locator: Locator) -> ZeroPeak | None:
        """From summed moments, if they show one."""
        found, offset, error, floor, width = read_peak(moments, locator)
        ratio = math.sqrt(locator.width_variance / locator.shift_variance)
        # An offset that was not removed widens the peak about the level that was adopted.
        width = width * locator.noise - offset**2 / (2 * locator.noise)
        return cls(offset, error, floor, width, ratio * error) if found else None

    @property
    def significant_offset(self) -> float:
        """The offset, or 0 if it could be chance."""
        return self.offset * (abs(self.offset) > math.hypot(SIGNIFICANCE * self.error, self.floor))

    @property
    def significant_width(self) -> float:
        """The excess width, or 0 if it could be chance or was not measured."""
        limit = math.hypot(SIGNIFICANCE * self.width_error, self.floor / 2)
        return self.width * (self.width_error > 0 and abs(self.width) > limit)
