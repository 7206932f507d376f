"""Locating the peak of empty pixels, whatever the light.

Near the bias level, the histogram is a peak of empty pixels plus the onsets of the distributions of
one, two and more electrons. Light changes the amounts of these but not their shapes. So, to first
order, does a change of gain: it turns a share of the n-electron distribution into that of n + 1.
The level is therefore found by likelihood, with the amounts as nuisance parameters.

The likelihood's score is written in the eight window functions of `_kernels.drift`, in which it
keeps nearly all of its precision. One pass over the samples then gives a Newton step. This module
implements equations (1) to (3) and (7) in `drift`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from .._detector.distribution import cdf_by_electrons, poisson_weights
from .._detector.physics import Detector
from .._kernels.drift import N_MOMENTS, VALID

#: Below this gain over read noise, light cannot be told from a shift of the bias.
LEAST_GAIN_OVER_NOISE = 1.5
#: The least read noise, in steps of the converter, that leaves a peak to locate.
LEAST_NOISE = 0.5
#: With a smaller share of empty samples, as above 2.2 electrons per pixel, there is no peak.
LEAST_SHARE = 0.11
#: An offset is taken to be real when it exceeds its standard error this many times.
SIGNIFICANCE = 4.0
#: The gains, over the model's, under which the level must still come out right.
GAINS = (0.8, 1.0, 1.25)
MOST_ELECTRONS = 32

# The half-width of the near window in sigmas of read noise, and of the far one in electrons.
_NEAR, _FAR = 4.0, 3.0
# Read noise never puts a sample this many sigmas below the level.
_FAR_BELOW = 6.0
# The weights balance the leak of light against the noise of a mean over this many samples.
_TYPICAL_SAMPLES = 3e5
# Real read noise is not exactly Gaussian: smaller offsets than this, in sigmas, are not trusted.
_NOISE_FLOOR = 0.003
# The share by which a real register's smallest pulses may be more or less common than the model's.
_PULSE_FLOOR = 0.05
# The offset, in sigmas, at which the response is checked for curvature.
_TRIAL_OFFSET = 0.5
# The fluxes, in electrons per pixel, for which weights are made. The next line has those at which
# their leak is tabulated.
_DESIGN_FLUXES = np.array([0.05, 0.15, 0.4, 0.8, 1.4, 2.2])
_LEAK_FLUXES = np.array([0.0, 0.1, 0.3, 0.6, 1.0, 1.5, 2.0, 2.5, 3.0])


def windows(detector: Detector) -> tuple[float, float, float]:
    """Return the half-widths of the two windows of equation (2), and a depth; all in adu.

    Samples that lie further than that depth below the level are counted as ``FAR_BELOW``.
    """
    near = _NEAR * detector.noise
    return near, max(_FAR * detector.gain, near), _FAR_BELOW * detector.noise


def speckle_weights(flux: np.ndarray) -> np.ndarray:
    """Return the chance of each number of electrons under fully developed speckle of each mean."""
    mean = np.asarray(flux, float)[:, None]
    return (mean / (1 + mean)) ** np.arange(MOST_ELECTRONS + 1) / (1 + mean)


@lru_cache(maxsize=8)
def electron_cdfs(detector: Detector) -> tuple[np.ndarray, np.ndarray]:
    """Return signals in adu, and the cumulative distributions as (`GAINS`, signals, electrons)."""
    near, far, _ = windows(detector)
    signals = np.linspace(-1.5 * near, 1.5 * near, 193)
    signals = np.concatenate([signals, np.geomspace(signals[-1], 4 * far, 160)[1:]])
    cameras = [replace(detector, gain=detector.gain * factor) for factor in GAINS]
    return signals, np.array([cdf_by_electrons(c, signals, MOST_ELECTRONS) for c in cameras])


def _basis(x: np.ndarray, detector: Detector) -> np.ndarray:
    """Return the eight window functions of equation (2) at the signals ``x``."""
    near, far, _ = windows(detector)
    powers = np.arange(N_MOMENTS // 2)[:, None]
    return np.vstack([(1 - u**2) ** 2 * u**powers for u in np.clip([x / near, x / far - 1], -1, 1)])


@dataclass(frozen=True)
class Locator:
    """The weights of equation (3), which turn moments into a level, and their errors."""

    #: Its rows give the number of empty samples, and that number times the peak's offset in adu
    #: and, if the width is free, times its excess width in adu.
    weights: np.ndarray
    #: The variance that one empty sample, and one that holds electrons, adds to each of the three.
    empty_variance: np.ndarray
    lit_variance: np.ndarray
    #: The offset in adu that light may cause, at each of `_LEAK_FLUXES`.
    leakage: np.ndarray
    #: An offset of d adu reads as d / (1 + bend d), which `straightened` undoes.
    bend: float
    #: After `straightened`, a step of d adu is still wrong by up to this times d squared.
    curvature: float

    def combine(self, moments: np.ndarray) -> np.ndarray:
        """Return the weighted sums of equation (3), for moments along the first axis."""
        # Not a dot product: BLAS would leave threads spinning on the cores that the kernels need.
        return np.einsum("km,m...->k...", self.weights.astype(moments.dtype), moments[:N_MOMENTS])

    def variance(self, row: int, n_samples: Any, share: Any) -> Any:
        """Return the variance of one weighted sum, for samples of which ``share`` are empty."""
        empty, lit = float(self.empty_variance[row]), float(self.lit_variance[row])
        return n_samples * (lit + (empty - lit) * share)

    def leak(self, share: np.ndarray) -> np.ndarray:
        """Return the false offset in adu that light may cause, at this share of empty samples."""
        return np.interp(share, np.exp(-_LEAK_FLUXES[::-1]), self.leakage[::-1])


@lru_cache(maxsize=64)
def make_locator(
    detector: Detector, flux: float, *, free_width: bool, near_only: bool = False
) -> Locator:
    """Return the weights of equation (3) for light of about this flux; 0 stands for an overscan.

    A free width makes the offset independent of the model's read noise, at some cost in precision.
    At high gain the near window alone, which takes half the time, loses little.
    """
    edges, cdfs = electron_cdfs(detector)
    x, chances = (edges[1:] + edges[:-1]) / 2, np.diff(cdfs, axis=1)
    basis, own = _basis(x, detector), chances[GAINS.index(1.0)]
    basis[N_MOMENTS // 2 :] *= flux > 0 and not near_only
    empty, step = own[:, 0], 0.02 * detector.noise
    up, down = _basis(x + step, detector) @ empty, _basis(x - step, detector) @ empty
    # How the moments of one empty sample change as the peak moves, and as it widens.
    level = _basis(x, detector) @ empty
    shapes = [level, (up - down) / (2 * step), (up + down - 2 * level) * detector.noise / step**2]
    design = np.transpose(shapes[: 2 + free_width]) * np.any(basis, axis=1, keepdims=True)

    lit = own[:, 1:] @ poisson_weights(np.array([flux]), MOST_ELECTRONS)[0, 1:]
    covariance = (basis * (math.exp(-flux) * empty + lit)) @ basis.T / _TYPICAL_SAMPLES
    means = basis @ chances
    if flux:
        nuisance = np.hstack(list(means[..., 1:] @ _likely_light(flux)[:, 1:].T))
        covariance += nuisance @ nuisance.T / (4 * len(GAINS))
    scaled = np.linalg.lstsq(covariance, design, rcond=1e-13)[0]
    weights = np.linalg.solve(design.T @ scaled, scaled.T)

    leaked = weights[1] @ means @ poisson_weights(_LEAK_FLUXES, MOST_ELECTRONS).T
    leakage = np.maximum.accumulate(np.abs(leaked).max(axis=0) * np.exp(_LEAK_FLUXES))
    leakage += _PULSE_FLOOR * _LEAK_FLUXES * detector.noise**2 / detector.gain
    # Measure how a peak reads at a trial offset to either side, at 1, 0.5 and 1.5 times this flux.
    trials = _TRIAL_OFFSET * detector.noise * np.array([[-1.0], [1.0]])
    lights = own @ poisson_weights(flux * np.array([1.0, 0.5, 1.5]), MOST_ELECTRONS).T
    counts, shifts = np.stack([weights[:2] @ _basis(x + at, detector) @ lights for at in trials], 1)
    bend = float(np.mean(counts / shifts - 1 / trials, axis=0)[0])
    miss = np.abs(straightened(shifts / counts, bend) - trials).max()
    squares = (weights @ basis) ** 2
    return Locator(
        weights=weights,
        empty_variance=squares @ empty,
        lit_variance=squares @ lit / (-math.expm1(-flux) or 1),
        leakage=leakage * (flux > 0),
        bend=bend,
        curvature=float(miss / trials[1, 0] ** 2),
    )


def straightened(offset: np.ndarray, bend: float) -> np.ndarray:
    """Return the true offset in adu for a measured one, undoing the `Locator.bend`."""
    return offset / np.maximum(1 - bend * offset, 0.6)


def _likely_light(flux: float) -> np.ndarray:
    """Return the distributions of electrons that must not move the level, as weighted rows.

    They are the sky at about this flux, speckle, and a tenth of the field in the wings of stars.
    """
    sky = poisson_weights(flux * np.array([0.6, 1.0, 1.5]), MOST_ELECTRONS)
    stars = poisson_weights(np.array([1.0, 2, 4, 8, 16]), MOST_ELECTRONS)
    return np.vstack([sky, speckle_weights(np.array([flux])), 0.1 * stars])


def design_flux(detector: Detector, moments: np.ndarray, *, near_only: bool = False) -> float:
    """Return the one of `_DESIGN_FLUXES` that suits the samples with these summed moments."""
    rough = make_locator(detector, float(_DESIGN_FLUXES[3]), free_width=False, near_only=near_only)
    count = rough.combine(moments)[0]
    flux = -math.log(min(max(count / max(moments[VALID], 1), LEAST_SHARE), 0.99))
    return float(_DESIGN_FLUXES[np.argmin(np.abs(np.log(_DESIGN_FLUXES / flux)))])


@dataclass(frozen=True)
class ZeroPeak:
    """The measured zero peak, in adu.

    ``offset`` has the statistical ``error`` and the systematic error ``floor``. ``width`` is the
    excess of the peak's width over the model's read noise.
    """

    offset: float
    error: float
    floor: float
    width: float
    width_error: float

    @classmethod
    def of(
        cls, moments: np.ndarray, detector: Detector, flux: float, model_error: float
    ) -> ZeroPeak | None:
        """Return the peak that summed moments show, or `None` if they show none.

        ``model_error`` is the error of the model's bias.
        """
        locator, n_samples = make_locator(detector, flux, free_width=True), moments[VALID]
        count, shift, width = locator.combine(moments)
        share = np.clip(count / max(n_samples, 1), 0, 1)
        errors = [math.sqrt(locator.variance(row, n_samples, share)) for row in range(3)]
        # A free width can take the edge of bright light for a wide peak; a fixed one cannot.
        narrow = make_locator(detector, flux, free_width=False).combine(moments)[0]
        if min(count, narrow) < LEAST_SHARE * n_samples or count <= SIGNIFICANCE * errors[0]:
            return None
        floor = math.hypot(_NOISE_FLOOR * detector.noise, 2 * model_error) + locator.leak(share)
        # An offset that was not removed widens the peak about the level that was adopted.
        width = width / count - (shift / count) ** 2 / (2 * detector.noise)
        return cls(shift / count, errors[1] / count, float(floor), width, errors[2] / count)

    @property
    def least_offset(self) -> float:
        """The smallest offset that is significant; equation (7)."""
        return math.hypot(SIGNIFICANCE * self.error, self.floor)

    @property
    def significant_offset(self) -> float:
        """The offset, or 0 if it could be chance."""
        return self.offset * (abs(self.offset) > self.least_offset)

    @property
    def significant_width(self) -> float:
        """The excess width, or 0 if it could be chance."""
        limit = math.hypot(SIGNIFICANCE * self.width_error, self.floor / 2)
        return self.width * (abs(self.width) > limit)
