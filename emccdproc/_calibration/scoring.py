"""Maximising the Poisson likelihood of one family of detectors, by Fisher scoring within bounds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from .likelihood import FIRST_WEIGHT, GAIN, NOISE, SERIAL_SHARE, HistogramModel

# These are added to the counts and to their prediction, so that a few stray samples cannot dominate
# the fit: the first to every bin, and the second, as a share of all samples, to the bins below the
# bias. No electron can put a sample there, so strays there say nothing of the gain.
_STRAY_COUNTS, _STRAY_SHARE_BELOW = 0.02, 2e-6
# The fit ends when a step promises less than this fall of chi-squared, plus this share of it.
_CONVERGED, _CONVERGED_SHARE, _MOST_STEPS = 0.02, 1e-3, 40


def deviance_residuals(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return residuals whose squares sum to twice the negative Poisson log-likelihood ratio."""
    expected = np.maximum(expected, 1e-9)
    return np.sign(counts - expected) * np.sqrt(2 * np.maximum(special.kl_div(counts, expected), 0))


@dataclass(frozen=True)
class Solution:
    """A model at the parameters ``x``. ``trust`` is each bin's weight, which is at most 1."""

    model: HistogramModel
    x: np.ndarray
    free: np.ndarray
    trust: np.ndarray
    expected: np.ndarray
    slopes: np.ndarray

    @classmethod
    def at(
        cls, model: HistogramModel, x: np.ndarray, free: np.ndarray, trust: np.ndarray
    ) -> Solution:
        """Evaluate a model, at the nearest parameters within its bounds."""
        x = np.clip(x, model.lower, model.upper)
        return cls(model, x, free, trust, *model.predict(x))

    @cached_property
    def _strays(self) -> np.ndarray:
        data = self.model.data
        return _STRAY_COUNTS + (data.centres < 0) * (0.5 + _STRAY_SHARE_BELOW * data.n_samples)

    @cached_property
    def residuals(self) -> np.ndarray:
        """Each bin's misfit in sigmas of its Poisson noise."""
        strays = self._strays
        return deviance_residuals(self.model.data.counts + strays, self.expected + strays)

    @property
    def deviance(self) -> float:
        """Twice the negative log-likelihood, with the bins weighted by their trust."""
        return float(np.sum(self.trust * self.residuals**2))

    @property
    def _prior_weight(self) -> np.ndarray:
        return self.model.prior_weight * self.free

    @cached_property
    def cost(self) -> float:
        """The quantity that is minimised: the deviance plus the priors of the free parameters."""
        return self.deviance + float(np.sum((self.x * self._prior_weight) ** 2))

    @property
    def active(self) -> np.ndarray:
        """The free parameters, without the weights that the fit has set to zero."""
        return self.free & ((self.x > 0) | (np.arange(self.x.size) < FIRST_WEIGHT))

    def _linearised(self, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the least-squares problem for a step: design, residuals and column scales."""
        root = np.sqrt(self.trust / (self.expected + self._strays))
        design = np.vstack([self.slopes * root[:, None], np.diag(self._prior_weight)])[:, used]
        misfit = (self.model.data.counts - self.expected) * root
        scales = np.linalg.norm(design, axis=0) + 1e-150
        return design / scales, np.append(misfit, -self.x * self._prior_weight), scales

    def step(self, damping: float) -> tuple[np.ndarray, float]:
        """Return the best step within the bounds, and the predicted fall of the cost."""
        design, misfit, scales = self._linearised(self.free)
        # Damping holds back the parameters in which the model is not linear.
        typical = np.array([self.x[NOISE], self.x[NOISE], self.x[GAIN], 0.5, 0.5])
        stiffness = np.append(damping / typical, np.zeros(self.x.size - FIRST_WEIGHT))
        brake = np.diag(stiffness[self.free] / scales + 1e-7)
        bounds = [
            (limit - self.x)[self.free] * scales for limit in (self.model.lower, self.model.upper)
        ]
        best = optimize.lsq_linear(
            np.vstack([design, brake]), np.append(misfit, 0 * scales), bounds, method="bvls"
        ).x
        step = np.zeros(self.x.size)
        step[self.free] = best / scales
        return step, float(np.sum(misfit**2) - np.sum((misfit - design @ best) ** 2))

    @cached_property
    def _parameter_covariance(self) -> np.ndarray:
        used = self.active | (self._prior_weight > 0)
        design, _, scales = self._linearised(used)
        inverse = np.linalg.inv(design.T @ design + 1e-13 * np.eye(scales.size))
        covariance = np.zeros((self.x.size, self.x.size))
        covariance[np.ix_(used, used)] = inverse / np.outer(scales, scales)
        return covariance

    def error(self, parameter: int) -> float:
        """Return one parameter's error, with the fixed ones taken as known."""
        return float(np.sqrt(np.abs(self._parameter_covariance[parameter, parameter])))

    def covariance(self) -> np.ndarray:
        """Return the covariance of `HistogramModel.physical`, taking fixed parameters as known."""
        here, nudges = self.model.physical(self.x), 1e-7 * np.eye(self.x.size)
        slopes = np.array([self.model.physical(self.x + nudge) - here for nudge in nudges]) / 1e-7
        return slopes.T @ self._parameter_covariance @ slopes


def maximise(
    model: HistogramModel, x: np.ndarray, trust: np.ndarray, *, hold_serial_share: bool = False
) -> Solution:
    """Return the solution at the maximum of the likelihood that is nearest to ``x``."""
    free = model.free.copy()
    free[SERIAL_SHARE] = not hold_serial_share
    best, damping = Solution.at(model, x, free, trust), 1.0
    for _ in range(_MOST_STEPS):
        step, promised = best.step(damping)
        if promised < _CONVERGED + _CONVERGED_SHARE * best.cost:
            break
        trial = Solution.at(model, best.x + step, free, trust)
        for share in (0.5, 0.1):
            if trial.cost < best.cost:
                break
            damping *= 3
            trial = Solution.at(model, best.x + share * step, free, trust)
        else:
            damping *= 3
        if trial.cost < best.cost:
            best, damping = trial, max(damping / 3, 0.3)
    return best
