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

#: Tables are made for gains that lie this far apart in the logarithm; the rest is first order.
#: First order is then good to 0.01 %.
GAIN_STEP = 0.02
#: Above this flux the sky is not used, as its tables would be slow to make.
BRIGHTEST_SKY = 60.0
#: What a good model may get wrong, as one sigma: the bias and the read noise in read-noise sigmas,
#: and the serial CIC as a share of itself and in events per pixel.
BIAS_SLACK, NOISE_SLACK, SERIAL_SLACK, LEAST_SERIAL_SLACK = 0.02, 0.02, 0.1, 0.0005
#: The same for a model that is wrong in one of these, which the fit must not take for a gain.
WIDE_SLACK = (0.05, 0.3, 1.0, 0.05)
#: The misfit is judged as if there were at most this many events: no real register is exact.
MOST_EVENTS = 5e4
#: The electrons in rare bursts, such as weak cosmic rays, that are tried in the place of a gain.
#: Smaller ones cannot be told from a gain.
BURSTS = (6.0, 12.0, 24.0)
_WIDEST_RATIO = 5.0


@dataclass(frozen=True)
class GainFit:
    """For each stretch of the run that has a usable sky."""

    #: The logarithm of the gain over the model's.
    excess: np.ndarray
    #: Its statistical error; and an error that all stretches share, from the model's slack.
    error: np.ndarray
    shared_error: float
    #: The run's mean excess and its whole error, if the slack is wide.
    robust_excess: float
    robust_error: float
    #: The middle frame, the sky in electrons, and its variance as the excess that mimics it.
    middles: np.ndarray
    flux: np.ndarray
    unevenness: np.ndarray
    #: Chi-squared per degree of freedom, and by how much speckle and rare bursts fit better.
    misfit: float
    speckle_lead: float
    burst_lead: float
    #: Speckle's lead without the allowance for a register that is not the model's.
    plain_speckle_lead: float
    #: The excess that light which varies from place to place mimics, and its error.
    mimicked: float
    mimicked_error: float


class _SkyModel:
    """The features' expected means on the sky, at gains on the grid."""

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
        # What whole-number data add. It lies near the zero peak, so the gain hardly changes it.
        self._lattice = sum(mixed) - moments_at(features, self.smooth, flux).mean

    def digitiser(self, node: int) -> Digitiser:
        return self.smooth.with_gain(math.exp(node * GAIN_STEP))

    def flux(self, node: int) -> np.ndarray:
        detector = self.digitiser(node).detector
        signal = self.sample.means[:, 0] - self.smooth.offset - detector.serial_moments[0]
        return np.maximum(signal / detector.gain, 1 / self.sample.n_samples)

    def variance(self, node: int) -> np.ndarray:
        """The variance of the sky's light, in time and from pixel to pixel."""
        detector, pixels = self.digitiser(node).detector, self.sample.pixels
        noise = pixels.noise_share * detector.analogue_variance(self.flux(node))
        return (self.sample.flicker + pixels.spread) / detector.gain**2 - noise

    def at(self, node: int) -> tuple[np.ndarray, Moments]:
        """The measured means less the expected ones, and the moments under steady light."""
        if node not in self._at:
            moments = moments_at(self.features, self.digitiser(node), self.flux(node))
            bent = self.variance(node)[:, None] * moments.curvature / 2
            self._at[node] = self.sample.means - moments.mean - self._lattice - bent, moments
        return self._at[node]

    def slacks(self, model: EMGainModel) -> tuple[np.ndarray, np.ndarray]:
        """The means' covariance from errors of the model's other parameters: usual, and wide."""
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
    """The least-squares gain of each stretch, for one slack."""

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
            # The slack is common to all stretches, so it is weighed against the noise of them all.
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
    """Equations (9) and (10) of the estimator's page. `None` if no sky can tell the gain."""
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
        # If the register is not the model's all fit badly, so speckle must halve chi-squared.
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
    """The excess that the sky's local flicker mimics, and its error. ``gain`` is the apparent."""
    weights, levels = sample.n_samples / sample.n_samples.sum(), sample.means[:, 0]
    level = float(weights @ levels)
    # The fit has allowed for what the whole sky shares, within its stretches and between them.
    known = float(weights @ (sample.flicker + (levels - level) ** 2))
    variance, error = local.variance(sample.pixels.mask, known)
    # A sample's variance is twice its level times the gain.
    share, error = (value / (2 * max(level, 1e-30) * gain) for value in (variance, error))
    return -math.log1p(-min(share, 1 - 1 / _WIDEST_RATIO)), error


def _solver(design: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row: the matrix from residuals to parameters, and the inverse covariance."""
    diagonal = np.einsum("rkk->rk", covariance)
    # A feature that has all but stopped varying must not get an enormous weight.
    ridge = 1e-7 * diagonal + 1e-9 * diagonal[:, :1]
    precision = np.linalg.inv(covariance + ridge[:, :, None] * np.eye(diagonal.shape[1]))
    weighted = design.swapaxes(1, 2) @ precision
    normal = weighted @ design
    return np.linalg.solve(normal + 1e-12 * np.eye(design.shape[2]), weighted), precision


def _chi2(design: np.ndarray, covariance: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """What a linear fit leaves of residuals of shape (..., rows, features)."""
    solver, precision = _solver(design, covariance)
    left = residual - np.einsum("rkp,rpl,...rl->...rk", design, solver, residual)
    return np.einsum("...rk,rkl,...rl->...r", left, precision, left)


def _speckle_chi2(sky: _SkyModel, covariance: np.ndarray) -> np.ndarray:
    """The least chi-squared at the model's gain, if the light has a gamma distribution in time."""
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
    """The least chi-squared at the model's gain, if rare bursts add to a steady sky."""
    (residual, moments), fits = sky.at(0), []
    for size in BURSTS:
        burst = moments_at(sky.features, sky.smooth, sky.flux(0) + size).mean - moments.mean
        fits.append(np.sum(_chi2(np.stack([moments.slope, burst], axis=-1), covariance, residual)))
    return float(min(fits))
