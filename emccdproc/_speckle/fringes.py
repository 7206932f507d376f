"""The model of a multiple star's power spectrum, and its fit.

    V(u) - B(u) = S(u) |O(u)|^2,    O(u) = 1 + sum_j r_j exp(-2 pi i u . d_j)

V is the variance of the frames' transforms and B its photon bias. Companion j lies at d_j and has
r_j times the primary's flux. The speckle transfer function S is a known part (the pupil's, and what
a reference star adds) times the exponential of a smooth function. That function is fitted along
with the stars, so the seeing need not be known, nor be the reference's. S may also hold the factor
sinc^2(u . L) of a streak L, along which atmospheric dispersion draws out every speckle.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, linalg

from .frequencies import Band

# The radial part of ln S is a cubic spline with this many coefficients. Their second differences
# have a prior of this width, which matters only where the star is too faint to show the shape.
_N_RADIAL, _BEND = 12, 0.3
# Wind, vibration and atmospheric dispersion stretch the speckles, which gives ln S a term q f^2
# cos(2 theta) at a fraction f of the cutoff. The prior on q is wide: at 1.5 the speckles
# are streaks two thirds of the diffraction limit long.
_ELONGATION = 1.5
# The terms in f^4 follow from it: for a uniform streak they are 0.05 q^2 and 0.2 q^2. Square pixels
# add up to 0.01. Left free, these terms would swallow a companion at the diffraction limit.
_QUARTIC_PER_ELONGATION, _QUARTIC_RANGE = 0.2, (0.02, 0.5)
# The noise of the power is in proportion to the power. This share of S is added to it, so that the
# darkest fringes and the last frequencies before the cutoff do not take all the weight.
_SOFTENING = 0.1
# The terms of ln S: the radial ones, and six that are not round.
_N_TERMS = _N_RADIAL + 6
#: The fraction of the power that is left at the zeros of a streak's sinc^2, because no real streak
#: is perfectly uniform.
_DARKEST = 1e-3
# The prior on a streak's length, in diffraction limits. It only keeps the equations solvable.
_LONGEST_STREAK = 30.0
#: The fit stops after this many steps, or when a step is predicted to gain less chi-squared than
#: this.
_MOST_STEPS, _CONVERGED = 30, 1e-3


@dataclass(frozen=True)
class FringeData:
    """The power spectrum that is fitted, and its noise, on a band of frequencies."""

    band: Band
    #: V - B, and B.
    power: np.ndarray
    bias: np.ndarray
    #: Rows whose outer products sum to the covariance of ``power``: one for each subset of frames.
    noise: np.ndarray
    #: The part of S that is not fitted.
    known: np.ndarray
    #: As `Spectra.independent_frames`.
    independent_frames: float
    n_frames: int
    n_subsets: int
    #: The width of the prior on `FringeModel.elongation`.
    likely_elongation: float = _ELONGATION

    @cached_property
    def basis(self) -> np.ndarray:
        """The basis functions of ln S, one per row: the radial spline, then six angular terms."""
        band, (x, y) = self.band, self.band.u / self.band.cutoff
        start = np.sqrt(band.low / band.cutoff)
        position = (np.sqrt(band.fraction) - start) / (1 - start) * (_N_RADIAL - 3)
        knots = np.arange(-3.0, _N_RADIAL + 1)
        radial = interpolate.BSpline.design_matrix(position, knots, 3, extrapolate=True)
        twice = (x + 1j * y) ** 2
        angular = np.array([twice, twice * band.fraction**2, twice**2])
        parts = np.stack([angular.real, angular.imag], axis=1).reshape(6, -1)
        return np.vstack([radial.toarray().T, parts])


@dataclass(frozen=True)
class FringeModel:
    """A transfer function and a set of companions, with the data that they are fitted to."""

    data: FringeData
    #: The coefficients of `FringeData.basis`, and then the `streak` if one is fitted.
    smooth: np.ndarray
    #: A row (dx, dy, ln r) for each companion.
    stars: np.ndarray

    @classmethod
    def first_guess(cls, data: FringeData, stars: np.ndarray, streak: Any = ()) -> FringeModel:
        """Return a starting model: these companions, and the known part of S scaled to the data."""
        model = cls(data, np.concatenate([np.zeros(_N_TERMS), streak]), stars)
        height = data.power @ model.envelope / (model.envelope @ model.envelope)
        smooth = model.smooth.copy()
        smooth[:_N_RADIAL] = np.log(max(height, 1e-6 * data.bias.mean()))
        return cls(data, smooth, stars)

    @classmethod
    def single_star(cls, data: FringeData, streak: Any = ()) -> FringeModel:
        """Return the best fit with no companion. A streak is fitted if a start for it is given."""
        return cls.first_guess(data, np.zeros((0, 3)), streak).fitted()

    @property
    def streak(self) -> np.ndarray:
        """The (x, y) in pixels of the line along which speckles are drawn out; empty if none."""
        return self.smooth[_N_TERMS:]

    def streak_at(self, ux: np.ndarray, uy: np.ndarray) -> np.ndarray | float:
        """Return the factor by which the streak lowers the power."""
        if not self.streak.size:
            return 1.0
        return (np.sinc(self.streak[0] * ux + self.streak[1] * uy) ** 2 + _DARKEST) / (1 + _DARKEST)

    def _streak_slopes(self) -> np.ndarray:
        """Return the derivatives of ln S with respect to the streak's x and y, as two rows."""
        phase = self.streak @ self.data.band.u
        sinc = np.sinc(phase)
        slope = (np.cos(np.pi * phase) - sinc) / np.where(phase == 0, 1, phase)
        return 2 * sinc * slope / (sinc**2 + _DARKEST) * self.data.band.u

    @cached_property
    def waves(self) -> np.ndarray:
        """Each companion's term of O."""
        waves = [np.exp(star[2]) * self.data.band.wave(star) for star in self.stars]
        return np.reshape(waves, (len(waves), len(self.data.power)))

    @cached_property
    def visibility(self) -> np.ndarray:
        """The object's complex visibility O(u) on the band."""
        return 1 + self.waves.sum(axis=0)

    def visibility_at(self, ux: np.ndarray, uy: np.ndarray) -> np.ndarray:
        """Return the visibility O at any frequencies."""
        waves = (np.exp(log - 2j * np.pi * (ux * dx + uy * dy)) for dx, dy, log in self.stars)
        return sum(waves, np.ones(ux.shape, complex))

    @cached_property
    def mean_fringe(self) -> float:
        """The mean of |O|^2 over frequency.

        The fitted `envelope` is S times this, so that it hardly changes when the stars change.
        """
        return float(1 + np.exp(2 * self.stars[:, 2]).sum())

    @cached_property
    def envelope(self) -> np.ndarray:
        """The power averaged over the fringes."""
        smooth = np.exp(self.smooth[:_N_TERMS] @ self.data.basis)
        return self.data.known * self.streak_at(*self.data.band.u) * smooth

    @property
    def transfer(self) -> np.ndarray:
        """The speckle transfer function S(u) on the band."""
        return self.envelope / self.mean_fringe

    @cached_property
    def power(self) -> np.ndarray:
        """The model's power, S

        O|^2, on the band.
        """
        return self.transfer * np.abs(self.visibility) ** 2

    @property
    def residual(self) -> np.ndarray:
        """The data less the model."""
        return self.data.power - self.power

    @cached_property
    def weights(self) -> np.ndarray:
        """The inverse variance at each frequency.

        It comes from the model, because weights taken from the data would bias the fit low.
        """
        softening = _SOFTENING * (self.envelope + np.median(self.envelope))
        return self.data.independent_frames / (self.power + self.data.bias + softening) ** 2

    @property
    def elongation(self) -> complex:
        """q exp(2 i theta), where theta is the direction in which the power reaches farthest."""
        return complex(*self.smooth[_N_RADIAL : _N_RADIAL + 2])

    @property
    def stretch(self) -> np.ndarray:
        """The factor of S that is not circularly symmetric."""
        angular = self.smooth[_N_RADIAL:_N_TERMS] @ self.data.basis[_N_RADIAL:]
        return self.streak_at(*self.data.band.u) * np.exp(angular)

    @cached_property
    def prior(self) -> np.ndarray:
        """The inverse covariance of the prior on all parameters: `smooth`, then the stars'."""
        bends = np.diff(np.eye(_N_RADIAL), 2, axis=0) / _BEND
        quartic = np.clip(_QUARTIC_PER_ELONGATION * abs(self.elongation) ** 2, *_QUARTIC_RANGE)
        widths = np.repeat([self.data.likely_elongation, quartic, quartic], 2)
        widths = np.append(widths, [_LONGEST_STREAK / self.data.band.cutoff] * self.streak.size)
        free = np.zeros((self.stars.size, self.stars.size))
        return linalg.block_diag(bends.T @ bends, np.diag(widths**-2), free)

    @property
    def parameters(self) -> np.ndarray:
        """`smooth` and `stars` in one row."""
        return np.concatenate([self.smooth, self.stars.ravel()])

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivatives of `power` with respect to the `parameters`, one per row."""
        rows = [self.data.basis * self.power]
        if self.streak.size:
            rows.append(self._streak_slopes() * self.power)
        for star, wave in zip(self.stars, self.waves, strict=True):
            beat = 2 * self.transfer * self.visibility.conj() * wave
            share = np.exp(2 * star[2]) / self.mean_fringe
            rows += [2 * np.pi * self.data.band.u * beat.imag, beat.real - 2 * share * self.power]
        return np.vstack(rows)

    @cached_property
    def curvature(self) -> np.ndarray:
        """Half the Hessian of the misfit, in the Gauss-Newton approximation."""
        scaled = self.jacobian * np.sqrt(self.weights)
        return scaled @ scaled.T + self.prior

    def misfit(self, other: FringeModel) -> float:
        """Return another model's chi-squared, including its prior, with this model's weights."""
        prior = other.prior[: len(other.smooth), : len(other.smooth)]
        return float(self.weights @ other.residual**2 + other.smooth @ prior @ other.smooth)

    def fitted(self, most_steps: int = _MOST_STEPS) -> FringeModel:
        """Return the nearest best fit, found by Gauss-Newton steps with reweighting."""
        model = self
        for _ in range(most_steps):
            step, promised = model._step()
            if promised < _CONVERGED:
                break
            trials = (model._moved(step / 2**halvings) for halvings in range(6))
            if (better := next(filter(model._is_improved_by, trials), None)) is None:
                break
            model = better
        return model.brightest_first()

    def _step(self) -> tuple[np.ndarray, float]:
        """Return the Gauss-Newton step of the parameters, and its predicted gain in chi-squared."""
        slope = self.jacobian @ (self.weights * self.residual) - self.prior @ self.parameters
        curvature = self.curvature.copy()
        # Fringes are deepest for an equal pair, so there the misfit's first-order curvature in ln r
        # vanishes. This is the second-order one.
        ratios = np.arange(len(self.smooth) + 2, len(slope), 3)
        curvature[ratios, ratios] += np.abs(slope[ratios]) / np.maximum(abs(self.stars[:, 2]), 1e-3)
        step = solve(curvature, slope)
        return step / max(np.abs(step).max(), 1), float(step @ slope)

    def _is_improved_by(self, other: FringeModel) -> bool:
        """Return whether a model fits better, with this one's weights and prior."""
        before, after = (
            self.weights @ m.residual**2 + m.parameters @ self.prior @ m.parameters
            for m in (self, other)
        )
        return bool(after < before)

    def _moved(self, step: np.ndarray) -> FringeModel:
        smooth, stars = np.split(self.parameters + step, [len(self.smooth)])
        return replace(self, smooth=smooth, stars=stars.reshape(-1, 3))

    def with_stars(self, stars: np.ndarray) -> FringeModel:
        """Return a model with this transfer function and other companions."""
        return replace(self, stars=np.reshape(stars, (-1, 3)))

    def brightest_first(self) -> FringeModel:
        """Return the model with its brightest star as the primary, and the rest by falling flux."""
        stars = np.vstack([np.zeros(3), self.stars])
        order = np.argsort(-stars[:, 2], kind="stable")
        if np.all(np.diff(order) == 1):
            return self
        return self.with_stars(stars[order[1:]] - stars[order[0]])

    def least_separation(self) -> float:
        """Return the distance between the closest two stars, in diffraction limits."""
        pairs = itertools.combinations(np.vstack([np.zeros(2), self.stars[:, :2]]), 2)
        return min((np.hypot(*(a - b)) for a, b in pairs), default=np.inf) * self.data.band.cutoff

    @cached_property
    def _shifts(self) -> np.ndarray:
        """The change of the fitted parameters that each row of the data's noise would cause.

        The errors come from these and not from the curvature, because speckle noise is correlated
        between frequencies.
        """
        return solve(self.curvature, (self.jacobian * self.weights) @ self.data.noise.T)

    def elongation_error(self) -> float:
        """Return the standard error of the real or imaginary part of `elongation`."""
        return float(np.linalg.norm(self._shifts[_N_RADIAL : _N_RADIAL + 2]) / np.sqrt(2))

    def star_covariances(self) -> np.ndarray:
        """Return the 3 x 3 covariance of (dx, dy, ln r) for each companion."""
        shifts = self._shifts
        by_star = shifts[len(self.smooth) :].reshape(-1, 3, shifts.shape[1])
        # Errors estimated from few subsets follow Student's t, whose variance is larger by this
        # factor.
        widening = (self.data.n_subsets - 1) / (self.data.n_subsets - 3)
        return widening * by_star @ by_star.swapaxes(1, 2)


def solve(curvature: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve normal equations whose parameters differ widely in scale, or are nearly degenerate."""
    scale = 1 / np.sqrt(np.maximum(np.diag(curvature), 1e-300))
    balanced = curvature * np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
    return (scale * np.linalg.solve(balanced, (scale * right.T).T).T).T
