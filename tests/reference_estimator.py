"""The default estimator in plain, slow NumPy, to read beside ``docs/reference/estimator.rst``.

Numbers in brackets are that page's equations. The fast path is tested against this one, which
shares only the detector's distribution, the features' definition and the constants with it. It
takes one image of unmasked, unsaturated samples that do not lie on whole adu, and a model with no
errors. It leaves out the local flicker of (25), which is tested by simulation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize, stats

from emccdproc._detector.distribution import cdf_by_electrons
from emccdproc._detector.physics import Detector
from emccdproc._estimator import (
    comparison,
    conditions,
    flicker,
    gain,
    gain_fit,
    neighbours,
    response,
    sky,
    slow_variation,
    variation,
)
from emccdproc._estimator.features import Features, smooth_features
from emccdproc._kernels.accumulate import BLOCK

_MOST_ELECTRONS = 80
_FLUXES = 30 * np.linspace(0, 1, 1500) ** 2


class _Moments:
    """The features' mean, slope, curvature and covariance under steady light (2)."""

    def __init__(self, features: Features, detector: Detector) -> None:
        near = detector.noise * np.linspace(-8, 8, 1000)
        edges = np.append(
            near, np.linspace(near[-1] ** 0.5, (170 * detector.gain) ** 0.5, 3000)[1:] ** 2
        )
        chance = np.diff(cdf_by_electrons(detector, edges, _MOST_ELECTRONS + 2), axis=0)
        f = features.evaluate((edges[1:] + edges[:-1]) / 2, whole_roots=False)
        self._first, self._second = (f @ chance).T, np.einsum("kx,lx,xn->nkl", f, f, chance)

    def at(self, flux: np.ndarray | float) -> tuple[np.ndarray, ...]:
        poisson = stats.poisson.pmf(np.arange(_MOST_ELECTRONS), np.asarray(flux)[..., None])
        mean, slope, curvature = (
            poisson @ np.diff(self._first, order, axis=0)[:_MOST_ELECTRONS] for order in range(3)
        )
        square = np.tensordot(poisson, self._second[:_MOST_ELECTRONS], 1)
        return mean, slope, curvature, square - mean[..., :, None] * mean[..., None, :]


class _Counter:
    """The steady-light estimate for one choice of weights at each flux, (4) to (7)."""

    def __init__(self, moments: _Moments, weights_at: np.ndarray, detector: Detector) -> None:
        mean, slope, curvature, covariance = moments.at(_FLUXES)
        held_mean, held_slope, _, held = moments.at(weights_at)
        ridge = 1e-7 * np.einsum("fkk->fk", held) + 1e-6 * held_mean**2
        weights = np.linalg.solve(held + ridge[..., None] * np.eye(4), held_slope[..., None])[
            ..., 0
        ]
        self.weights = weights = weights / np.maximum(_dot(weights, slope), 1e-12)[:, None]
        change = np.gradient(weights, _FLUXES, axis=0) * (np.ptp(weights_at) > 0)
        spread = np.einsum("fkl,fl->fk", covariance, weights)
        self.expected, self.variance = _dot(weights, mean), _dot(weights, spread)
        self.shortfall = -_dot(weights, curvature) / 2
        self.bend = self.shortfall - _dot(change, slope)
        self.bias = _dot(change, spread) + self.variance * self.bend
        analogue = covariance[:, 0, 0] / detector.gain**2
        self.gap_variance = analogue - 2 * spread[:, 0] / detector.gain + self.variance

    def solve(self, means: np.ndarray, n: int) -> float:
        residual = self.weights @ means - self.expected
        if residual[0] < 0:
            bent = self.bend[0] * max(residual[0], response.LOWEST_BENT) ** 2
            return residual[0] + bent - self.bias[0] / n
        if residual.min() > 0:
            return np.inf
        i = int(np.argmax(residual < 0))
        root = np.interp(0, residual[[i, i - 1]], _FLUXES[[i, i - 1]])
        return float(root - np.interp(root, _FLUXES, self.bias) / n)


def reference_flux(samples: np.ndarray, detector: Detector, probe: flicker.SkyProbe) -> np.ndarray:
    """The flux from (frames, ny, nx) samples in adu above bias, four frames or more."""
    n, features = len(samples), smooth_features(detector)
    means = features.evaluate(samples).mean(axis=1)  # (1)
    on_sky, spread, structure, smear = _sky_pixels(_analogue(means[0], detector), n, detector)
    in_time = _flicker(samples, detector, probe)
    pooled = means[:, on_sky].mean(axis=1)
    usual = (
        gain_fit.BIAS_SLACK,
        gain_fit.NOISE_SLACK,
        gain_fit.SERIAL_SLACK,
        gain_fit.LEAST_SERIAL_SLACK,
    )
    fit, robust = (
        _fit_gain(pooled, n * on_sky.sum(), n, in_time + spread, features, detector, slack)
        for slack in (usual, gain_fit.WIDE_SLACK)
    )
    apparent, adopted, unresolved = _weigh_gain(fit, robust, structure, smear)
    excess = in_time / (
        2 * (pooled[0] - detector.serial_moments[0]) * detector.gain * np.exp(adopted)
    )
    least = _ramp(excess + abs(apparent - adopted), conditions.FIRST_ORDER_HOLDS)
    apparent = adopted + (1 - least) * (apparent - adopted)

    # The fast path makes tables on a grid of gains; here the gain is exact.
    detector = replace(detector, gain=detector.gain * np.exp(apparent))
    analogue = _analogue(means[0], detector)
    analogue += detector.serial_moments[0] / detector.gain * (1 - np.exp(adopted - apparent))
    counted, level, gap_variance, shortfall = _count(means, n, features, detector, analogue)
    original = np.mean((analogue - counted)[on_sky])
    counted = counted + shortfall * (1 - least) * in_time / detector.gain**2  # (13)
    noise = detector.analogue_variance(level)
    slow, sure = _slow_variance(samples, analogue, counted, noise, on_sky, detector)
    counted = counted + shortfall * slow
    excused = np.minimum(
        slow_variation.LOSS_DOUBT[0] * shortfall * sure, slow_variation.LOSS_DOUBT[1] * level
    )
    beyond = _ramp(sure / noise, conditions.FIRST_ORDER_HOLDS)

    doubt = comparison.BIAS_DOUBT * detector.noise / detector.gain  # (14)
    gap, noise = (
        np.mean((analogue - counted)[on_sky]),
        gap_variance[on_sky].mean() / n / on_sky.sum(),
    )
    offset = np.clip(gap, np.clip(original, -doubt, 0), np.clip(original, 0, doubt))
    rest = (gap - offset) * _belief(abs(gap - offset), comparison.REST_SIGMAS * np.sqrt(noise))
    analogue = analogue - offset * doubt**2 / (doubt**2 + noise) * (1 - least)
    sky_level, counted = max(counted[on_sky].mean(), 0), counted + rest

    terms, of_slow = (
        _evidence(gaps, gap_variance, level, sky_level, n, doubt, detector, 1 - beyond)
        for gaps in (analogue - counted, excused)
    )
    terms[3] += of_slow[0]
    kept = (1 - _shares(terms, level.shape, unresolved / variation.BURST)) * (
        1 - np.maximum(_ramp(counted, comparison.BRIGHT), np.maximum(least, beyond))
    )
    return (analogue + kept * (counted - analogue)) * np.exp(apparent - adopted)  # (19)


def _analogue(mean: np.ndarray, detector: Detector) -> np.ndarray:
    return (mean - detector.serial_moments[0]) / detector.gain  # (3)


def _count(
    means: np.ndarray, n: int, features: Features, detector: Detector, analogue: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each pixel's steady flux and level, the gap's variance and the shortfall there."""
    moments, floor = _Moments(features, detector), min(response.WEIGHT_EVENTS / n, 1) + 1e-4
    own_weights = _Counter(moments, (_FLUXES**4 + floor**4) ** 0.25, detector)
    alone = np.apply_along_axis(own_weights.solve, 0, means, n)
    alone = np.where(np.isfinite(alone), alone, analogue)
    level, own = _level(alone, n, detector)
    choices = response.weight_levels(n, _FLUXES[-1], detector)  # (5)
    borrowed = [_Counter(moments, np.full(_FLUXES.shape, flux), detector) for flux in choices]
    flux, counters = alone.copy(), np.full(alone.shape, own_weights)
    for at in zip(*np.nonzero(level < choices[0] * response.LEVEL_STEP**0.5), strict=True):
        counter = borrowed[int(np.argmin(np.abs(np.log(choices / level[at]))))]
        if abs((other := counter.solve(means[(slice(None), *at)], n)) - alone[at]) < 1:
            flux[at] += (1 - own[at]) * (other - alone[at])
            counters[at] = counter if own[at] < 0.5 else own_weights
    level = _level(flux, n, detector)[0]
    gap_variance = np.vectorize(lambda c, x: np.interp(x, _FLUXES, c.gap_variance))(counters, level)
    shortfall = np.vectorize(lambda c, x: np.interp(x, _FLUXES, c.shortfall))(counters, flux)
    return flux, level, gap_variance, shortfall


def _box(image: np.ndarray, side: int = 5) -> np.ndarray:
    return ndimage.correlate(image.astype(float), np.ones((side, side)), mode="constant")


def _around(image: np.ndarray) -> np.ndarray:
    return (_box(image) - image) / (_box(np.ones(image.shape)) - 1)


def _level(flux: np.ndarray, n: int, detector: Detector) -> tuple[np.ndarray, np.ndarray]:
    """(6)"""
    around = np.maximum(_around(flux), 1 / n / (_box(np.ones(flux.shape)) - 1))
    variance = (
        neighbours.COUNT_VARIANCE[0] * detector.dark_variance
        + neighbours.COUNT_VARIANCE[1] * around
    )
    doubt = neighbours.OWN_SIGMAS * np.sqrt(variance / n) + neighbours.OWN_EVENTS / n
    own = np.clip(np.abs(flux - around) / doubt - 1, 0, 1)
    return around + own * (np.maximum(flux, 0) - around), own


def _sky_pixels(
    flux: np.ndarray, n: int, detector: Detector
) -> tuple[np.ndarray, float, float, float]:
    """The sky's mask, the variance of its pixels' means in adu squared, its structure and smear."""
    around, most = _around(flux), 24 * n
    low = max(float(np.quantile(around, 0.25)), 0)
    variance = detector.analogue_variance(np.array(low + 2 / most))
    limit, sigma = (1 + sky.SKY_UNEVENNESS) * low, np.sqrt(variance / most)
    mask = around <= limit + sky.SKY_SIGMAS * sigma
    source, others = limit + sky.SOURCE_SIGMAS * sigma + sky.TAIL / most, _box(flux * 0 + 1) - 1
    for y, x in np.argwhere(mask):  # the boxes that hold the pixel, with the sky in its place
        near = np.s_[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3]
        mask[y, x] = np.all(around[near] + (low - flux[y, x]) / others[near] <= source)
    hot = sky.SOURCE_SIGMAS * np.sqrt(variance / n) + sky.TAIL / n
    mask &= flux <= limit + sky.SKY_SIGMAS * sigma + hot
    shared = np.cov(flux[mask], around[mask], ddof=0)[0, 1]
    shared -= 3 * sigma * np.sqrt(2 * variance / n / mask.sum())
    level, spread = flux[mask].mean(), flux[mask].var()
    rest = (flux - level) * mask
    along = (np.sum(rest[:, 1:] * rest[:, :-1]) - np.sum(rest[1:] * rest[:-1])) / mask.sum()
    smear = max(abs(along), spread / np.sqrt(2 * mask.sum())) / (2 * level / n)
    return mask, spread * detector.gain**2, max(shared, 0) / level**2, smear


def _flicker(samples: np.ndarray, detector: Detector, probe: flicker.SkyProbe) -> float:
    """(8), in adu squared."""
    pixels = probe.starts[:, None] + np.arange(4 * probe.groups)
    pairs = []
    for segments in samples.reshape(len(samples), -1)[:, pixels]:
        between = segments[:, 1::2].sum(axis=1)
        darker = segments[2 * np.sum(between < between[:, None], axis=1) < len(between)]
        pairs.append((darker[:, 0::4].mean(), darker[:, 2::4].mean()))
    noise = detector.analogue_variance(np.maximum(np.mean(pairs), 0) / detector.gain)
    noise *= detector.gain**2 / (pixels.size / 8) / np.sqrt(len(pairs))
    covariance = np.cov(np.transpose(pairs))[0, 1]
    return float(covariance * _belief(covariance, flicker.FLICKER_SIGMAS * noise))


def _fit_gain(
    pooled: np.ndarray,
    n_samples: int,
    n: int,
    variance: float,
    features: Features,
    model: Detector,
    slack: tuple[float, ...],
) -> tuple[float, float, float, float]:
    """(9) and (10): the log of the gain's ratio, its error, the sky's flux and its variance."""

    def expected(log_ratio: float, flux: float) -> tuple[np.ndarray, float]:
        detector = replace(model, gain=model.gain * np.exp(log_ratio))
        mean, _, curvature, _ = _Moments(features, detector).at(flux)
        light = variance / detector.gain**2 - float(detector.analogue_variance(np.array(flux))) / n
        return mean + light * curvature / 2, light

    flux, moments = float(_analogue(pooled[0], model)), _Moments(features, model)
    mean, _, _, covariance = moments.at(flux)
    shifted = replace(
        features, knots=tuple(np.subtract(features.knots, gain_fit.BIAS_SLACK * model.noise))
    )
    bias_shift = _Moments(shifted, model).at(flux)[0] - mean
    bias_shift += np.ravel(features.evaluate(np.zeros(1)) - shifted.evaluate(np.zeros(1)))
    bias_shift[0] = gain_fit.BIAS_SLACK * model.noise
    more_cic = (1 + gain_fit.SERIAL_SLACK) * model.serial_cic + gain_fit.LEAST_SERIAL_SLACK
    others = (
        replace(model, noise=model.noise * (1 + gain_fit.NOISE_SLACK)),
        replace(model, serial_cic=more_cic),
    )
    shifts = np.array([bias_shift, *(_Moments(features, d).at(flux)[0] - mean for d in others)])
    wanted = slack[0], slack[1], slack[2] * model.serial_cic + slack[3]
    shifts *= np.divide(
        wanted, (gain_fit.BIAS_SLACK, gain_fit.NOISE_SLACK, more_cic - model.serial_cic)
    )[:, None]
    whiten = np.linalg.inv(np.linalg.cholesky(covariance / n_samples + shifts.T @ shifts))
    fit = optimize.least_squares(
        lambda x: whiten @ (pooled - expected(x[0] - 1, x[1])[0]),
        [1, flux],
        diff_step=1e-3,
        xtol=1e-4,
    )
    error = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0])
    return fit.x[0] - 1, error, fit.x[1], max(expected(fit.x[0] - 1, fit.x[1])[1], 0)


def _weigh_gain(
    fit: tuple[float, ...], robust: tuple[float, ...], structure: float, smear: float
) -> tuple[float, float, float]:
    """(11) and (12), if a gain fits the sky best: the apparent, adopted and unresolved excess."""
    measured, error, flux, variance = fit
    excess = float(np.clip(robust[0], min(measured, 0), max(measured, 0)))

    def proven(sigma: float, value: float = excess) -> float:
        least, most = gain.ADOPTED_SIGMAS
        sigmas = least + (most - least) * _ramp(sigma / gain.USUAL_MISMATCH, (1 / 3, 2))
        return max(value**2 - (sigmas * sigma) ** 2, 0)

    share = min(gain.FIRST_ORDER_ERROR[0] + gain.FIRST_ORDER_ERROR[1] * variance / flux**2, 1)
    precision, plain = np.hypot([error, max(error, robust[1])], share * variance / (2 * flux))
    systematic = np.hypot(gain.REGISTER_ERROR, 2 * structure * (measured > 0))
    whole = max(np.hypot(plain, gain.SMEAR_EFFECT * smear), systematic)
    adopted = proven(whole) / (proven(whole) + whole**2)
    adopted *= 1 - _ramp(abs(measured), gain.IMPLAUSIBLE_MISMATCH)
    if measured > 0:
        adopted *= _ramp(2 * -np.expm1(-measured) / flux, gain.POSSIBLE_FLICKER)

    def apparent(value: float, sigma: float) -> float:
        likely = max(value**2 - (gain.APPARENT_SIGMAS * sigma) ** 2, 0)
        likely = min(likely, gain.USUAL_MISMATCH**2 + proven(sigma, value))
        return float(value * max(likely / (likely + sigma**2), adopted))

    seen = apparent(measured, precision)
    return seen, excess * adopted, abs(seen - apparent(excess, plain))


def _evidence(
    gap: np.ndarray,
    variance: np.ndarray,
    level: np.ndarray,
    sky_level: float,
    n: int,
    doubt: float,
    detector: Detector,
    weight: np.ndarray,
) -> np.ndarray:
    """(15) and (16): the five sums of each cell."""

    def template(source: np.ndarray | float, level: np.ndarray | float) -> np.ndarray | float:
        return source * (level + sky_level + variation.BURST) / (2 + 4 * level)

    noise = float(
        np.sqrt(detector.analogue_variance(np.array(sky_level + 1 / (25 * n))) / (25 * n))
    )
    source = (level - sky_level) * _belief(level - sky_level, variation.DETECTION_SIGMAS * noise)
    floor = template(noise, sky_level + noise)
    expected, precision = (
        template(source, level) + floor,
        weight * n / variance * (level < comparison.BRIGHT[1]),
    )
    harmless = variation.HARMLESS_SHARE * source + comparison.FEW_FRAMES_BIAS / n * level
    terms = precision * np.array(
        [
            expected * gap,
            expected**2,
            variation.GAP_TAIL * expected**3 / variance,
            expected * harmless + floor * doubt,
            expected * source,
        ]
    )
    return _in_cells(terms)


def _in_cells(images: np.ndarray) -> np.ndarray:
    for axis in (-2, -1):
        images = np.add.reduceat(images, np.arange(0, images.shape[axis], 4), axis=axis)
    return images


def _slow_variance(
    samples: np.ndarray,
    analogue: np.ndarray,
    counted: np.ndarray,
    noise: np.ndarray,
    on_sky: np.ndarray,
    detector: Detector,
) -> tuple[np.ndarray, np.ndarray]:
    """(24): each pixel's variance between blocks as far as it is believed, and its sure part."""
    n, blocks = len(samples), np.split(samples, range(BLOCK, len(samples), BLOCK))
    k = n**2 / sum(len(b) ** 2 for b in blocks)
    if k == 1:
        return np.zeros(noise.shape), np.zeros(noise.shape)
    scatter = k / n * sum((b - samples.mean(axis=0)).sum(axis=0) ** 2 for b in blocks)
    slow = (scatter / detector.gain**2 - (k - 1) * detector.analogue_variance(analogue)) / n
    slow -= slow[on_sky].mean()
    error = np.sqrt((k - 1) * noise * (2 * noise + 12 * k / n)) / n
    total, pixels = _in_cells(slow / error), _in_cells(np.ones(noise.shape))
    pulse = _in_cells(sky.TAIL**2 * k / n**2 / error) / pixels
    sigmas = [(_box(total, side) - pulse) / _box(pixels, side) ** 0.5 for side in variation.WINDOWS]
    believed = _ramp(np.max(sigmas, axis=0), slow_variation.SLOW_SIGMAS)
    above = _in_cells((counted - counted[on_sky].mean()) * np.sqrt(n / noise)) / np.sqrt(pixels)
    near = np.minimum(_box(np.clip(above - variation.DETECTION_SIGMAS, 0, 1), 3), 1)
    believed = np.kron(np.maximum(believed, believed.max() * near), np.ones((4, 4)))
    slow *= believed[: slow.shape[0], : slow.shape[1]]
    return slow, slow * _belief(slow, variation.DETECTION_SIGMAS * error)


def _shares(terms: np.ndarray, shape: tuple[int, ...], assumed: float) -> np.ndarray:
    """(17) and (18): each pixel's analogue share, with this variance assumed of all sources."""
    terms[1] += 1e-30
    weight = np.minimum(terms[4] / np.sqrt(terms[1]), 1)
    near, powers = np.minimum(_box(weight, 3), 1), np.array([1, 2, 3, 1, 1])[:, None, None]
    sources, blank = terms * weight**powers, terms * (1 - weight) ** powers
    pools = [(sources.sum(axis=(1, 2)), near)]
    for side in variation.WINDOWS:
        if side < 3 * max(weight.shape):
            parts = [(terms, 1.0)] if side <= 3 else [(blank, 1.0), (sources, near)]
            pools += [(np.array([_box(t, side) for t in part]), reach) for part, reach in parts]
    harmless = terms[3] + variation.HARMLESS_SIGMAS * np.sqrt(terms[1])
    share = _belief(variation.SAFETY * assumed * terms[1], harmless) * weight
    for (score, information, cumulant, slack, signal), reach in pools:
        noise = np.sqrt(information + 1e-30)
        rise = 2 * np.log(np.maximum(variation.CLEAR_SOURCE * noise / (signal + 1e-30), 1))
        rise *= np.ndim(score) > 0  # for windows only
        sigmas = np.minimum(np.sqrt(variation.LEAST_SIGMAS**2 + rise), variation.MOST_SIGMAS)
        sigmas = sigmas + variation.HIGH_COUNT_SIGMAS * (score < 0)
        threshold = sigmas * noise + (score > 0) * cumulant / noise**2 * (sigmas**2 - 1) / 6
        needed = _belief(variation.SAFETY * np.abs(score) / noise**2 * terms[1], harmless)
        share = np.maximum(share, _belief(np.abs(score) - slack, threshold) * needed * reach)
    return np.kron(share, np.ones((4, 4)))[: shape[0], : shape[1]]


def _belief(value: np.ndarray | float, threshold: np.ndarray | float) -> np.ndarray:
    return np.maximum(1 - (threshold / np.maximum(value, 1e-30)) ** 2, 0)


def _ramp(value: np.ndarray | float, ends: tuple[float, float]) -> np.ndarray:
    return np.asarray(np.interp(value, ends, (0, 1)))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=-1)
