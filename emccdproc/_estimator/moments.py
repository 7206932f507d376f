"""The mean and covariance of the features, from the detector's output distribution."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .._detector.distribution import cdf_by_electrons, electrons_needed, poisson_weights
from .._detector.physics import Detector
from .._preprocess.lattice import PHASES
from .features import Features


@dataclass(frozen=True)
class Digitiser:
    """A detector together with the rounding, offset and saturation of its samples.

    ``phase`` puts them at whole numbers plus ``phase / PHASES`` codes; with `None` they are
    continuous. They lie ``offset`` adu above the truth, and stop at ``ceiling``.
    """

    detector: Detector
    phase: int | None = None
    offset: float = 0.0
    ceiling: float = math.inf

    def with_gain(self, ratio: float) -> Digitiser:
        """Return the same, with the gain this many times as high."""
        return replace(self, detector=replace(self.detector, gain=self.detector.gain * ratio))


def cell_edges(detector: Detector, most: int) -> np.ndarray:
    """Return a grid over samples of up to ``most`` electrons, for the midpoint rule."""
    gain, noise = detector.gain, detector.noise
    top = (most + 7 * math.sqrt(most) + 24) * gain + 8 * noise
    near = noise * np.linspace(-8, 8, 385)
    onset = np.geomspace(min(max(8 * noise, 1e-5 * gain), gain), gain, 160)
    far = gain * np.arange(1, math.sqrt(top / gain) + 0.02, 1 / 80) ** 2
    return np.unique(np.concatenate([near, onset, far]))


@lru_cache(maxsize=256)
def electron_moments(
    features: Features, digitiser: Digitiser, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return E[f] and E[f f^T] of the features for exactly 0, 1, ... ``most`` electrons."""
    edges = cell_edges(digitiser.detector, most)
    knots, step = features.knot_array.astype(float), digitiser.detector.code_step
    if features.spacing:
        knots = np.append(knots, np.arange(knots[-1], edges[-1], features.spacing))
    edges = np.union1d(edges, knots[knots < edges[-1]])
    if digitiser.ceiling < edges[-1]:
        edges = np.append(edges[edges < digitiser.ceiling], digitiser.ceiling)
    if digitiser.phase is not None:
        # A sample passes an edge when it rounds to the next lattice point above it.
        shift = digitiser.phase / PHASES
        edges = (np.unique(np.floor(edges / step - shift)) + shift + 0.5) * step
    centres = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    if digitiser.phase is not None:
        centres[[0, -1]] += -step / 2, step / 2
    elif digitiser.detector.noise == 0:
        centres[: np.searchsorted(edges, 0, side="right")] = 0
    below = cdf_by_electrons(digitiser.detector, edges - digitiser.offset, most)
    chance = np.diff(below, axis=0, prepend=0, append=1)
    f = features.evaluate(np.minimum(centres, digitiser.ceiling), whole_roots=False)
    products = (f[:, None] * f[None]).reshape(-1, len(centres))
    # einsum, as BLAS would leave threads spinning on the cores that the kernels need.
    first, second = (np.einsum("kc,cn->nk", rows, chance) for rows in (f, products))
    return first, second.reshape(most + 1, len(f), len(f))


@dataclass(frozen=True)
class Moments:
    """Under steady light: the features' mean, its first two derivatives by flux, and covariance.

    The leading axis of each runs over flux.
    """

    mean: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    covariance: np.ndarray

    @classmethod
    def mix(cls, first: np.ndarray, second: np.ndarray, chances: np.ndarray) -> Moments:
        """Average `electron_moments` over the Poisson ``chances`` of each flux; equation (2).

        The derivatives need the moments for two more electrons than ``chances`` covers.
        """
        size, width = chances.shape[1], first.shape[1]
        stacked = np.hstack(
            [
                first[:size],
                np.diff(first, axis=0)[:size],
                np.diff(first, 2, axis=0)[:size],
                second[:size].reshape(size, -1),
            ]
        )
        mean, slope, curvature, square = np.split(
            np.einsum("fn,nk->fk", chances, stacked), width * np.arange(1, 4), axis=1
        )
        covariance = square.reshape(-1, width, width) - mean[:, :, None] * mean[:, None]
        return cls(mean, slope, curvature, covariance)

    def best_weights(self, used: tuple[int, ...]) -> np.ndarray:
        """Return the weights of equation (4), which give the least variance for their slope."""
        weights, rows = np.zeros_like(self.mean), list(used)
        if len(rows) == 1:
            weights[:, rows] = 1
            return weights
        covariance = self.covariance[:, rows][:, :, rows]
        # A feature that has all but stopped varying must not get an enormous weight.
        ridge = 1e-7 * np.einsum("fkk->fk", covariance) + 1e-6 * self.mean[:, rows] ** 2 + 1e-30
        covariance = covariance + ridge[:, :, None] * np.eye(len(rows))
        weights[:, rows] = np.linalg.solve(covariance, self.slope[:, rows, None])[..., 0]
        return weights

    def covariance_of(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the covariance of two combinations of the features."""
        return dot(a, np.einsum("fkl,fl->fk", self.covariance, b))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the dot product over the last axis, which runs over the features."""
    return np.einsum("...k,...k->...", a, b)


def moments_at(features: Features, digitiser: Digitiser, flux: np.ndarray) -> Moments:
    """Return the features' moments at each of a few fluxes."""
    most = -(-electrons_needed(float(np.max(flux))) // 32) * 32
    first, second = electron_moments(features, digitiser, most + 2)
    return Moments.mix(first, second, poisson_weights(flux, most))


def nudged(digitiser: Digitiser, name: str, step: float) -> Digitiser:
    """Return the digitiser with the model's parameter ``name`` raised by ``step``."""
    if name == "bias":
        return replace(digitiser, offset=digitiser.offset + step)
    field = {"response": "gain", "read_noise": "noise", "serial_cic": "serial_cic"}[name]
    changed = replace(digitiser.detector, **{field: getattr(digitiser.detector, field) + step})
    return replace(digitiser, detector=changed)
