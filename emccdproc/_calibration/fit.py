"""Fit a detector to a histogram of darks, with the simplest family of models that fits.

A *family* is one assumption on the shape of the read noise (`Peak`), with or without hot pixels. A
richer family must lower chi-squared by more than its *penalty* to be chosen. The *trust* of a bin
is its weight in the fit, which is below 1 where no family fits to within the Poisson noise.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from .._detector.noise import GAUSSIAN
from .._detector.physics import Detector
from .histogram import Binned
from .likelihood import (
    EVENTS,
    GAIN,
    HOT_SCALE_FLUX,
    NOISE,
    OFFSET,
    SERIAL_SHARE,
    HistogramModel,
    Peak,
)
from .scoring import Solution, maximise
from .serial_cic import Posterior, marginalise, serial_cic_penalty, unmarginalised

NAMES = ("bias", "read_noise", "response", "dark_charge", "serial_cic")

# The penalty for hot pixels: where several frames show that there are some (True), where a single
# frame cannot tell (None), and where the frames show none (False). One histogram in a hundred
# passes the second by chance.
_HOT_PIXEL_PENALTY = {True: 0.0, None: 7.0, False: 25.0}
# The penalty for each shape of the read noise. About one histogram in a thousand passes each step
# by chance.
_PEAK_PENALTY = {Peak.GAUSSIAN: 0.0, Peak.SYMMETRIC: 24.0, Peak.FREE: 52.0}
# The mean of an exponential prior on the share of hot pixels.
_TYPICAL_HOT_SHARE = 0.001
# A fit that comes this near to the best in chi-squared counts in the errors.
_IN_DOUBT = 5.0
# A misfit is taken as real if chance gives it less often than this.
_MISFIT_CHANCE = 0.002
# The read-noise peak is taken to end, and the tail to start, this many sigmas above the bias.
_PEAK_SIGMAS = 5.0
# The relative error of each bin of a rough fit.
_ROUGH_ERROR = 0.02


@dataclass(frozen=True)
class Fit:
    """The best detector and flux for a histogram. Errors are in the order of `NAMES`."""

    posterior: Posterior
    #: The variance of any noise that was added to the samples on purpose, in adu squared.
    dither_variance: float = 0.0

    @property
    def _solution(self) -> Solution:
        return self.posterior.solution

    @property
    def data(self) -> Binned:
        """The histogram."""
        return self._solution.model.data

    @cached_property
    def detector(self) -> Detector:
        """The detector behind the samples, as they were conditioned."""
        detector = self._solution.model.detector(self._solution.x)
        return detector.with_extra_variance(-min(self.dither_variance, 0.9 * detector.noise**2))

    @property
    def flux(self) -> float:
        """Electrons per pixel per frame, in pixels that are not hot."""
        return float(self._solution.model.physical(self._solution.x)[NAMES.index("dark_charge")])

    @cached_property
    def offset(self) -> float:
        """The mean of an empty sample, in adu: the error of the bias that was subtracted."""
        return float(self._solution.model.physical(self._solution.x)[OFFSET])

    @property
    def peak_width(self) -> float:
        """The width of the Gaussian that is most like the read noise, in adu."""
        return float(self._solution.x[NOISE])

    @property
    def hot_share(self) -> float:
        """The share of the samples that the fit puts down to hot pixels."""
        return self._solution.model.hot_share(self._solution.x)

    @property
    def chi2(self) -> float:
        """Chi-squared against Poisson noise alone, whatever weights the bins had in the fit."""
        return _chi2(self._solution)[0]

    @property
    def dof(self) -> int:
        """The degrees of freedom of `chi2`."""
        return _chi2(self._solution)[1]

    def columns(self) -> dict[str, np.ndarray]:
        """Return the histogram, the fit, and the fit's components as columns of a table."""
        edges, counts = self.data.edges - self.offset, self.data.counts.astype(float)
        parts = self._solution.model.parts(self._solution.x)
        return {"low": edges[:-1], "high": edges[1:], "counts": counts, **parts}


def rough_fit(data: Binned, start: Detector, flux: float) -> Fit:
    """Return a quick fit to samples whose bias map and smear are yet to be measured."""
    # No family fits such samples well, so a richer peak must improve the fit greatly to be chosen.
    # Hot pixels are not fitted. The gain then comes out high, which does no harm in the next round.
    trust = 1 / (1 + _ROUGH_ERROR**2 * data.counts)
    best = _fit_families(data, start, _Penalties(math.inf, flux), trust)[0]
    return Fit(unmarginalised(best))


def fit_histogram(data: Binned, start: Detector, flux: float, faint_hot: float | None) -> Fit:
    """Return the best fit near ``start``, whose ``noise`` is the width of the read-noise peak.

    Hot pixels, and read noise that is not Gaussian, are fitted only if the data require them, as
    each costs precision. ``faint_hot`` is the result of `faint_hot_share`. A part of the histogram
    that no family fits gets a lower weight.
    """
    known_hot = None if faint_hot is None else faint_hot > 0
    penalties = _Penalties(_HOT_PIXEL_PENALTY[known_hot], flux, faint_hot or 0.0)
    fits = _fit_families(data, start, penalties, np.ones(data.counts.size))
    if _misfits(*_chi2(best := fits[0])):
        for _ in range(2):
            best = maximise(best.model, best.x, _trust(best))
        fits = _fit_families(data, start, penalties, _trust(best))
    # If it is in doubt whether there are hot pixels, the errors allow for both answers.
    peak, limit = fits[0].model.peak, penalties.score(fits[0]) + _IN_DOUBT
    rivals = [fit for fit in fits if fit.model.peak == peak and penalties.score(fit) < limit]
    return Fit(marginalise([(fit, penalties.of_fit(fit)) for fit in rivals]))


@dataclass(frozen=True)
class _Penalties:
    """The amounts by which a fit must lower chi-squared below the simplest fit's to be chosen."""

    hot_pixels: float
    flux: float
    faint_hot: float = 0.0

    def of_family(self, peak: Peak, hot: bool) -> float:
        return _PEAK_PENALTY[peak] + (self.hot_pixels if hot else 0)

    def of_fit(self, fit: Solution) -> float:
        """Return a fit's penalty, which grows with its hot pixels as they can mimic electrons."""
        typical = _TYPICAL_HOT_SHARE * (1 + self.flux / HOT_SCALE_FLUX) + self.faint_hot
        penalty = self.of_family(fit.model.peak, fit.model.hot)
        return penalty + 2 * fit.model.hot_share(fit.x) / typical

    def score(self, fit: Solution) -> float:
        """Return the penalised cost by which fits are ranked; lower is better."""
        return fit.cost + self.of_fit(fit) + serial_cic_penalty(fit)


def _fit_families(
    data: Binned, start: Detector, penalties: _Penalties, trust: np.ndarray
) -> list[Solution]:
    """Return the fits of all families that could have the best score, with the best first."""
    plain = _gaussian_fit(data, start, penalties.flux, trust)
    fits = [plain]
    for peak, hot in list(itertools.product(Peak, (False, True)))[1:]:
        best = min(fits, key=penalties.score)
        # Skip a family that could win only by lowering chi-squared to under a third of the degrees
        # of freedom.
        if penalties.score(best) < penalties.of_family(peak, hot) + _chi2(best)[1] / 3:
            continue
        # The gain of a poor fit may be far off, so only a sound fit is used as the next start.
        sound = not _misfits(best.deviance / 3, _chi2(best)[1])
        near = best.model.detector(best.x) if sound else start
        near = replace(near, noise=float(plain.x[NOISE]), serial_cic=0.0, noise_shape=GAUSSIAN)
        model = HistogramModel(
            data, near, best.x[EVENTS] if sound else penalties.flux, peak, hot, penalties.faint_hot
        )
        x = model.first.copy()
        if sound:
            x[[OFFSET, SERIAL_SHARE]] = best.x[[OFFSET, SERIAL_SHARE]]
            # One linear step predicts the score that this family can reach, unless it has a
            # separate maximum of the likelihood.
            here = Solution.at(model, x, model.free, trust)
            hoped = here.cost - 1.2 * here.step(damping=0.3)[1] + penalties.of_family(peak, hot)
            cheap = (
                hot and peak == best.model.peak and penalties.hot_pixels < _HOT_PIXEL_PENALTY[False]
            )
            apart = cheap and serial_cic_penalty(best) > _IN_DOUBT / 2
            if hoped > penalties.score(best) + _IN_DOUBT and not apart:
                continue
        if hot:
            # Hot pixels with a low gain look like serial CIC with a high one: try the first.
            x[[GAIN, SERIAL_SHARE]] = min(x[GAIN], start.gain) / 1.3, 0
            x = maximise(model, x, trust, hold_serial_share=True).x
            model = model.with_faint_hot_pixels_like(x)
        fit = maximise(model, x, trust)
        if not (hot and _mimics_electrons(fit, best)):
            fits.append(fit)
    return sorted(fits, key=penalties.score)


def _mimics_electrons(hot: Solution, other: Solution) -> bool:
    """Return whether a fit's hot pixels only split the other fit's electrons into smaller ones."""
    if hot.x[GAIN] < hot.x[NOISE] < other.x[GAIN]:
        return True
    many = hot.model.hot_share(hot.x) > max(hot.x[EVENTS] / 3, 4 * _TYPICAL_HOT_SHARE)
    return bool(many and hot.x[GAIN] < other.x[GAIN] / 2)


def _gaussian_fit(data: Binned, start: Detector, flux: float, trust: np.ndarray) -> Solution:
    """Return the fit with Gaussian read noise and no hot pixels.

    If it is poor or finds no tail, a second start is tried, with the gain taken from the tail.
    """

    def from_start(detector: Detector, flux: float) -> Solution:
        model = HistogramModel(data, detector, flux, Peak.GAUSSIAN, hot=False)
        return maximise(model, model.first, trust)

    best, threshold = from_start(start, flux), 4.5 * start.noise
    tail = data.counts * (data.centres > threshold)
    if tail.sum() > 5 and (best.deviance > 3 * _chi2(best)[1] or best.x[GAIN] < best.x[NOISE]):
        gain = max(float(np.average(data.centres, weights=tail)) - threshold, start.noise)
        share = min(tail.sum() / data.n_samples * math.exp(threshold / gain), 0.9)
        other = from_start(replace(start, gain=gain, serial_cic=0.0), -math.log1p(-share))
        best = min(best, other, key=lambda solution: solution.cost)
    return best


def _filled(solution: Solution) -> np.ndarray:
    """Return a mask of the bins with enough counts for their residuals to be nearly normal."""
    return np.maximum(solution.expected, solution.model.data.counts / 3) > 3


def _chi2(solution: Solution) -> tuple[float, int]:
    """Return chi-squared over the well-filled bins, and its degrees of freedom."""
    filled = _filled(solution)
    dof = np.count_nonzero(filled) - np.count_nonzero(solution.active)
    return float(np.sum(solution.residuals[filled] ** 2)), max(int(dof), 1)


def _misfits(chi2: float, dof: float) -> bool:
    return bool(special.chdtrc(dof, chi2) < _MISFIT_CHANCE)


def _trust(solution: Solution) -> np.ndarray:
    """Return weights for the bins that bring the fit's reduced chi-squared down to 1.

    The peak and the tail each get a relative error of the model, on top of their Poisson noise.
    Uneven codes then blur the peak, which has the most counts, and leave the tail its full weight.
    """
    filled, trust = _filled(solution), np.ones(solution.expected.size)
    in_peak = solution.model.data.centres < solution.x[OFFSET] + _PEAK_SIGMAS * solution.x[NOISE]
    dof_share = max(_chi2(solution)[1] / np.count_nonzero(filled), 0.3) if filled.any() else 1
    for part in (in_peak, ~in_peak):
        squares, counts = solution.residuals[part & filled] ** 2, solution.expected[part & filled]

        def excess(
            error: float, squares: np.ndarray = squares, counts: np.ndarray = counts
        ) -> float:
            return float(np.sum(squares / (1 + error**2 * counts))) - dof_share * squares.size

        if excess(0) > 0:
            error = optimize.brentq(excess, 0, 1, xtol=1e-6) if excess(1) < 0 else 1.0
            trust[part] = 1 / (1 + error**2 * solution.expected[part])
    return trust
