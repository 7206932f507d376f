"""The gain that the sky's pooled features imply.

On a faint sky this amounts to the mean height of a pulse, and on a bright one to variance over
mean. One least-squares fit to the features' means covers both, and all that lies between.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._detector.distribution import electrons_needed
from .._detector.model import EMGainModel, error_of
from .features import Features
from .local_flicker import LocalFlicker
from .moments import Digitiser, Moments, dot, electron_moments, moments_at, nudged
from .response import Sampling
from .sky import SkySample

#: Tables are made for gains that lie this far apart in the logarithm. Equation (13) covers the rest
#: to first order, which is good to 0.01 %.
GAIN_STEP = 0.02
#: A sky above this flux is not used. Its tables would be slow to make, and its flux is the analogue
#: mean anyway.
BRIGHTEST_SKY = 60.0
#: The *slack* of equation (10) is the one-sigma error that a good model may have. For the bias it
#: is what following the drift leaves, in read-noise sigmas.
BIAS_SLACK = 0.02
#: For the read noise it is the usual relative change between darks and science frames.
NOISE_SLACK = 0.02
#: The same for the serial CIC, as a share of itself.
SERIAL_SLACK = 0.1
#: The serial CIC that darks can miss, in events per pixel.
LEAST_SERIAL_SLACK = 0.0005
#: The same four for a model that is wrong in one of them. A second fit uses these, so that such a
#: fault is not mistaken for a change of gain.
WIDE_SLACK = (0.05, 0.3, 1.0, 0.05)
#: The misfit is judged as if there were at most this many events: no real register is exact.
MOST_EVENTS = 5e4
#: The sizes in electrons of rare bursts, such as hits too weak to be dropped, that are fitted as an
#: alternative to a higher gain. Smaller ones cannot be told from a gain.
BURSTS = (6.0, 12.0, 24.0)
# The fit stays within this factor of the model's gain.
_WIDEST_RATIO = 5.0


@dataclass(frozen=True)
class GainFit:
    """The fitted gain. Arrays have a value for each stretch of the run that has a usable sky."""

    #: The logarithm of the gain over the model's.
    excess: np.ndarray
    #: Its statistical error; and an error that all stretches share, from the model's slack.
    error: np.ndarray
    shared_error: float
    #: The run's mean excess and its whole error, if the slack is wide.
    robust_excess: float
    robust_error: float
    #: Each stretch's middle frame, its sky in electrons, and the excess that the variance of the
    #: sky's light would mimic.
    middles: np.ndarray
    flux: np.ndarray
    unevenness: np.ndarray
    #: Chi-squared per degree of freedom; and by how much the chi-squared of speckle, and that of
    #: rare bursts, is lower than the gain's.
    misfit: float
    speckle_lead: float
    burst_lead: float
    #: Speckle's lead without the allowance for a register that is not the model's.
    plain_speckle_lead: float
    #: The excess that light which varies from place to place mimics, and its error.
    mimicked: float
    mimicked_error: float


class _SkyModel:
    """The features' expected means on the sky, equation (9), at gains ``node * GAIN_STEP``."""

    def __init__(self, sample: SkySample, features: Features, sampling: Sampling) -> None:
        self.sample, self.features = sample, features
        self.smooth = replace(sampling.smooth, ceiling=math.inf)
        flux = self.flux(0)
        mixed = (
            share * moments_at(features, replace(digitiser, ceiling=math.inf), flux).mean
            for share, digitiser in zip(
                sampling.mean_shares(sample.classes), sampling.digitisers, strict=True
            )
            if share
        )
        self._at: dict[int, tuple[np.ndarray, Moments]] = {}
        # The change of the means that rounding to whole numbers causes. It arises near the zero
        # peak, so the gain hardly affects it.
        self._lattice = sum(mixed) - moments_at(features, self.smooth, flux).mean

    def digitiser(self, node: int) -> Digitiser:
        return self.smooth.with_gain(math.exp(node * GAIN_STEP))

    def flux(self, node: int) -> np.ndarray:
        detector = self.digitiser(node).detector
        signal = self.sample.means[:, 0] - self.smooth.offset - detector.serial_moments[0]
        return np.maximum(signal / detector.gain, 1 / self.sample.n_samples)

    def variance(self, node: int) -> np.ndarray:
        """Return the variance of the sky's light, in time and from pixel to pixel."""
        detector, pixels = self.digitiser(node).detector, self.sample.pixels
        noise = pixels.noise_share * detector.analogue_variance(self.flux(node))
        return (self.sample.flicker + pixels.spread) / detector.gain**2 - noise

    def at(self, node: int) -> tuple[np.ndarray, Moments]:
        """Return the measured means less the expected ones, and the moments under steady light."""
        if node not in self._at:
            moments = moments_at(self.features, self.digitiser(node), self.flux(node))
            bent = self.variance(node)[:, None] * moments.curvature / 2
            self._at[node] = self.sample.means - moments.mean - self._lattice - bent, moments
        return self._at[node]

    def slacks(self, model: EMGainModel) -> tuple[np.ndarray, np.ndarray]:
        """Return the means' covariance from the usual slack, and from the wide one."""
        detector, flux = self.smooth.detector, self.flux(0)
        names = "bias", "read_noise", "serial_cic"
        usual, wide = (
            np.hypot(
                [bias * detector.noise, noise * detector.noise, cic * detector.serial_cic + least],
                [error_of(model, name) for name in names],
            )
            for bias, noise, cic, least in (
                (BIAS_SLACK, NOISE_SLACK, SERIAL_SLACK, LEAST_SERIAL_SLACK),
                WIDE_SLACK,
            )
        )
        before = moments_at(self.features, self.smooth, flux).mean
        shifts = [
            moments_at(self.features, nudged(self.smooth, name, step), flux).mean - before
            for name, step in zip(names, usual.tolist(), strict=True)
        ]
        return (
            np.einsum("srk,srl->rkl", shifts, shifts),
            np.einsum("s,srk,srl->rkl", (wide / np.maximum(usual, 1e-30)) ** 2, shifts, shifts),
        )


class _Solution:
    """The gain of each stretch that minimises equation (10), for one covariance of the slack."""

    def __init__(self, sky: _SkyModel, slack: np.ndarray) -> None:
        n, widest = sky.sample.n_samples[:, None, None], round(math.log(_WIDEST_RATIO) / GAIN_STEP)
        moved = 0
        for _ in range(8):
            self.node = node = moved
            self.residual, self.moments = sky.at(node)
            slope = (self.residual - sky.at(node + 1)[0]) / GAIN_STEP
            self.design, covariance = (
                np.stack([self.moments.slope, slope], axis=-1),
                self.moments.covariance,
            )
            # The slack is common to all stretches, so it is weighed against their combined noise.
            weights = _solver(self.design, covariance / n.sum() + slack)[0][:, 1]
            self.excess = node * GAIN_STEP + dot(weights, self.residual)
            self.error, shared = (
                np.sqrt(np.einsum("rk,rkl,rl->r", weights, matrix, weights))
                for matrix in (covariance / n, slack)
            )
            self.mean, self.shared_error = (
                float(np.average(values, weights=self.error**-2))
                for values in (self.excess, shared)
            )
            self.mean_error = math.hypot(float(np.sum(self.error**-2)) ** -0.5, self.shared_error)
            step = float(np.clip(self.mean - node * GAIN_STEP, -0.5, 0.5))
            moved = int(np.clip(node + round(step / GAIN_STEP), -widest, widest))
            # Each new gain needs new tables, so steps that first order covers are not taken.
            if moved == node or abs(step) < 2 * max(GAIN_STEP, self.mean_error):
                break


def fit_gain(
    sample: SkySample,
    features: Features,
    sampling: Sampling,
    model: EMGainModel,
    local: LocalFlicker | None = None,
) -> GainFit | None:
    """Fit the gain by equations (9) and (10). Return `None` if no sky can measure it."""
    detector = sampling.detector
    sample = sample.in_stretches(detector)
    flux = (sample.means[:, 0] - detector.serial_moments[0]) / detector.gain
    clear = flux + 8 * np.sqrt(np.abs(flux)) + 8 < sampling.smooth.ceiling / detector.gain
    if features.bounded:  # some samples must stay below the top level
        clear &= flux < features.knots[-1] / detector.gain + 3
    lit = flux * sample.n_samples > 3 * np.sqrt(detector.dark_variance * sample.n_samples) + 20
    rows, middles = lit & clear & (flux < BRIGHTEST_SKY), sample.middles
    if features.n_rows < 2 or not rows.any():
        return None
    parts = {name: getattr(sample, name)[rows] for name in ("sums", "n_samples", "flicker")}
    sky = _SkyModel(replace(sample, **parts), features, sampling)
    (slack, wide), n = sky.slacks(model), parts["n_samples"][:, None, None]
    fit, robust = _Solution(sky, slack), _Solution(sky, wide)
    node, design, residual, moments = fit.node, fit.design, fit.residual, fit.moments
    flux = sky.flux(node)
    most = MOST_EVENTS / np.minimum(flux, 1)[:, None, None] * n / n.sum()
    covariance = moments.covariance / np.minimum(n, most) + slack
    chi2 = _chi2(design, covariance, residual)
    dof = features.n_rows - 2
    speckle_lead = burst_lead = plain_speckle_lead = 0.0
    if dof and fit.mean > GAIN_STEP / 2:
        exact = moments.covariance / n + slack
        own = float(np.sum(_chi2(design, exact, residual)))
        speckle = float(np.sum(_speckle_chi2(sky, exact)))
        # If the register is not the model's, every alternative fits badly. So speckle is preferred
        # only if it halves chi-squared.
        speckle_lead, plain_speckle_lead = own - 2 * speckle, own - speckle
        burst_lead = own - _burst_chi2(sky, exact)
    mimicked = mimicked_error = 0.0
    if local is not None:
        mimicked, mimicked_error = _mimicked(sample, local, detector.gain * math.exp(fit.mean))
    return GainFit(
        excess=fit.excess,
        error=fit.error,
        shared_error=fit.shared_error,
        robust_excess=robust.mean,
        robust_error=robust.mean_error,
        middles=middles[rows],
        flux=flux,
        unevenness=np.maximum(sky.variance(node), 0) / (2 * flux),
        misfit=float(np.mean(chi2)) / dof if dof else 0.0,
        speckle_lead=speckle_lead,
        burst_lead=burst_lead,
        plain_speckle_lead=plain_speckle_lead,
        mimicked=mimicked,
        mimicked_error=mimicked_error,
    )


def _mimicked(sample: SkySample, local: LocalFlicker, gain: float) -> tuple[float, float]:
    """Return the excess that the sky's local flicker mimics, and its error: equation (25).

    ``gain`` is the apparent gain in adu per electron.
    """
    weights, levels = sample.n_samples / sample.n_samples.sum(), sample.means[:, 0]
    level = float(weights @ levels)
    # The fit has allowed for what the whole sky shares, within its stretches and between them.
    known = float(weights @ (sample.flicker + (levels - level) ** 2))
    variance, error = local.variance(sample.pixels.mask, known)
    # A sample's variance is twice its level times the gain.
    share, error = (value / (2 * max(level, 1e-30) * gain) for value in (variance, error))
    return -math.log1p(-min(share, 1 - 1 / _WIDEST_RATIO)), error


def _solver(design: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's matrix from residuals to parameters, and its inverse covariance."""
    diagonal = np.einsum("rkk->rk", covariance)
    # A feature that has all but stopped varying must not get an enormous weight.
    ridge = 1e-7 * diagonal + 1e-9 * diagonal[:, :1]
    precision = np.linalg.inv(covariance + ridge[:, :, None] * np.eye(diagonal.shape[1]))
    weighted = design.swapaxes(1, 2) @ precision
    normal = weighted @ design
    return np.linalg.solve(normal + 1e-12 * np.eye(design.shape[2]), weighted), precision


def _chi2(design: np.ndarray, covariance: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return each row's chi-squared after a linear fit to residuals (..., rows, features)."""
    solver, precision = _solver(design, covariance)
    left = residual - np.einsum("rkp,rpl,...rl->...rk", design, solver, residual)
    return np.einsum("...rk,rkl,...rl->...r", left, precision, left)


def _speckle_chi2(sky: _SkyModel, covariance: np.ndarray) -> np.ndarray:
    """Return the least chi-squared at the model's gain, for gamma-distributed light."""
    flux, (steady, moments) = sky.flux(0), sky.at(0)
    dispersions = np.geomspace(0.01, 2 * flux + 1, 60)[..., None]  # of the light: variance / mean
    most = -(-electrons_needed(min(8 * float(flux.max()), 200.0)) // 32) * 32
    k, shape = np.arange(most + 1), flux[:, None] / dispersions
    chances = np.exp(
        special.gammaln(k + shape)
        - special.gammaln(shape)
        - special.gammaln(k + 1)
        + k * np.log(dispersions)
        - (k + shape) * np.log1p(dispersions)
    )
    by_electrons = electron_moments(sky.features, sky.smooth, most + 2)[0][: most + 1]
    residuals = steady + moments.mean - np.einsum("drn,nk->drk", chances, by_electrons)
    rows = np.arange(len(flux))
    best = _chi2(moments.slope[..., None], covariance, residuals).argmin(axis=0)
    along = np.gradient(residuals, axis=0)[best, rows]
    return _chi2(np.stack([moments.slope, along], axis=-1), covariance, residuals[best, rows])


def _burst_chi2(sky: _SkyModel, covariance: np.ndarray) -> float:
    """Return the least chi-squared at the model's gain, if rare bursts add to a steady sky."""
    (residual, moments), fits = sky.at(0), []
    for size in BURSTS:
        burst = moments_at(sky.features, sky.smooth, sky.flux(0) + size).mean - moments.mean
        fits.append(np.sum(_chi2(np.stack([moments.slope, burst], axis=-1), covariance, residual)))
    return float(min(fits))
