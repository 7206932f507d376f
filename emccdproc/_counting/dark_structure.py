"""Separating a counted dark's structure from its noise, with the error of what is kept.

The dark is taken as the sum of hot pixels, a gradient, an offset for each row and column, each
pixel's own excess, and patches such as glow. Every part is shrunk towards zero by the share of its
variance that is noise, and what that leaves unknown is its error.

Patches are not smoothed, since neighbours would then share an error that no per-pixel uncertainty
can state. Where there are patches, pixels keep a share of their own value instead. The errors then
add in quadrature, for one pixel as for an aperture.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Legendre
from scipy import ndimage, special

from .._estimator.neighbours import COUNT_VARIANCE
from .._scene import Noise, find_bad_pixels

#: The highest order of the polynomial that is fitted to gradients.
_ORDER = 3
#: The side in pixels of the square aperture for which errors shared by neighbours are stated, and
#: the sigma of a Gaussian of about the same area.
_APERTURE, _PATCH = 8, 2.0
#: The power of patches is measured in Gaussian windows of these sigmas. Noise alone makes one of
#: the windows of a size stand out with about this chance.
_WINDOWS, _FALSE_PATCHES = (4.0, 12.0, math.inf), 0.02
#: The distribution of the pixels' own excess is fitted at this many points, in this many steps.
_GRID, _STEPS = 48, 300
#: A row or column that deviates by this many sigmas keeps its whole offset, and does not count in
#: the scatter of the others.
_BAD_LINE_SIGMAS = 4.5
#: The fit of the excess takes this many of the highest pixels, and about this many of the others.
_HIGHEST_FITTED, _OTHERS_FITTED = 2000, 4000


def find_structure(
    data: np.ndarray, variance: np.ndarray, n_frames: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a counted dark's denoised level, its variance, and the error of the mean level.

    Pixels with no value are NaN.
    """
    good = np.isfinite(data) & np.isfinite(variance)
    # Hot pixels keep their own value, and take no part in the rest.
    hot = find_bad_pixels(data, noise_of_count(data, variance, n_frames), fwhm=None).mask
    used = good & ~hot if (good & ~hot).any() else good
    data, variance = np.where(good, data, 0), np.where(good, variance, 0)
    local, noise = _local_mean(data, used, 3.0), _local_mean(variance, used, 3.0)
    noise_at = _variance_curve(local[used], noise[used])
    noise = noise_at(local)
    scatter = noise * max(_scatter_over_noise(data, noise, used), 1)

    # A polynomial fitted through a patch overshoots around it, whereas a constant level makes a
    # gradient look like patches. Both starts are tried, and the one with fewer patches is kept.
    fits = (_background(data, scatter, used, order) for order in (0, _ORDER))
    level, shared, patchy = min(fits, key=lambda fit: float(np.sum(fit[2])))
    base = level + patchy * (local - level)
    noise, own = noise_at(base), np.zeros(data.shape)
    plain = used & (patchy < 0.5)
    if plain.any():
        excess, own[plain] = _pixel_excess(data[plain], level[plain], noise[plain])
        level[plain] += excess
    # With the root of the Wiener weight, the error has about the same power on every scale.
    kept = np.where(plain, np.sqrt(patchy), 1)
    level += kept * (data - level)
    missed = (1 - kept) ** 2 * (shared + scatter * patchy / (1 - patchy)) / 2
    own = (1 - kept**2) * own + kept**2 * noise + missed
    level += (1 - kept) * np.sum(data - level) / max(np.sum(1 - kept), 1)
    error = math.sqrt(np.sum((1 - kept) * noise)) / max(np.sum(1 - kept), 1)
    return np.where(good, level, np.nan), np.where(used, own, variance), error


def _variance_curve(level: np.ndarray, variance: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return variance as a function of level, averaged as each pixel's own variance is noisy."""
    order = np.argsort(level)
    # Groups halve towards the top, where few pixels span a wide range.
    cuts = np.unique((order.size * (1 - 0.5 ** np.arange(0, 12, 0.5))).astype(int))
    sizes = np.diff(cuts, append=order.size)
    levels, variances = (np.add.reduceat(a[order], cuts) / sizes for a in (level, variance))
    return lambda at: np.maximum(np.interp(at, levels, variances), 1e-30)


def _smoothed(image: np.ndarray, sigma: float) -> np.ndarray:
    """Return an image smoothed by three boxes, which approximate a Gaussian at a fixed cost."""
    for _ in range(3):
        image = ndimage.uniform_filter(image, 2 * round(sigma) + 1, mode="constant")
    return image


def _local_mean(image: np.ndarray, used: np.ndarray, sigma: float) -> np.ndarray:
    """Return the mean of the used pixels around each pixel, or of all where none is near."""
    weight = _smoothed(used.astype(float), sigma)
    local = _smoothed(image * used, sigma) / np.maximum(weight, 1e-6)
    return np.where(weight > 1e-6, local, image[used].mean())


def noise_of_count(data: np.ndarray, variance: np.ndarray, n_frames: int) -> Noise:
    """Return the noise of a counted image as a function of the light in a pixel."""
    per_electron = COUNT_VARIANCE[1] / n_frames
    return Noise(max(float(np.nanmedian(variance - per_electron * data)), 0.0), per_electron)


def _scatter_over_noise(data: np.ndarray, noise: np.ndarray, used: np.ndarray) -> float:
    """Return the variance between diagonal neighbours over that of their noise."""
    pairs = used[1:, 1:] & used[:-1, :-1]
    squares = (data[1:, 1:] - data[:-1, :-1]) ** 2 / (noise[1:, 1:] + noise[:-1, :-1])
    return float(squares[pairs].mean()) if pairs.any() else 1.0


def _background(
    data: np.ndarray, scatter: np.ndarray, used: np.ndarray, first_order: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the level outside patches, its variance, and each pixel's `_patch_share`.

    The variance is per pixel of an aperture.
    The first fit, of ``first_order``, only shows where the patches are.
    """
    clear = used & (scatter <= np.quantile(scatter[used], 1 if first_order else 0.7))
    level = _polynomial(data, scatter, clear, first_order)[0]
    patchy = _patch_share(data - level, scatter, used)
    for _ in range(2):
        clear = used & (patchy < 0.5)
        clear = clear if clear.sum() > used.sum() / 4 else used
        level, variance = _polynomial(data, scatter, clear, _ORDER)
        shared = _APERTURE**2 * variance
        for axis in (1, 0):
            offsets, variance = _line_offsets(data - level, scatter, clear, axis)
            level, shared = level + offsets, shared + _APERTURE * variance
        patchy = _patch_share(data - level, scatter, used)
    return level, shared, patchy


def _polynomial(
    data: np.ndarray, scatter: np.ndarray, used: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a polynomial fit with only the terms significant at three sigma, and its variance."""
    y, x = (np.linspace(-1, 1, n) for n in data.shape)
    level, variance = np.full(data.shape, data[used].mean()), np.zeros(data.shape)
    basis: list[np.ndarray] = [np.full(data.shape, 1 / math.sqrt(used.sum()))]
    powers = [(j, degree - j) for degree in range(1, order + 1) for j in range(degree + 1)]
    for j, i in powers:
        term = np.outer(Legendre.basis(j)(y), Legendre.basis(i)(x))
        for earlier in basis:
            term -= earlier * np.sum(earlier * term, where=used)
        if (norm := np.sum(term**2, where=used)) < 1e-6:
            continue
        term /= math.sqrt(norm)
        size, noise = np.sum(term * data, where=used), np.sum(term**2 * scatter, where=used)
        if size**2 > 9 * noise:
            basis.append(term)
            level += size * term
            variance += noise * term**2
    return level, variance


def _patch_share(rest: np.ndarray, scatter: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the share of the variance of aperture sums that is structure, around each pixel."""
    area = 4 * math.pi * _PATCH * (_PATCH + 1)
    # The square of a Gaussian is one that is narrower by root two.
    noise = _smoothed(scatter * used, _PATCH / math.sqrt(2)) / area
    squares = _smoothed(rest * used, _PATCH) ** 2 / np.maximum(noise, 1e-30)
    surplus = np.zeros(rest.shape)
    for sigma in _WINDOWS:
        # Strong patches that a small window has found must not spill into the larger ones.
        left = used & (surplus < 1)
        if not left.any():
            break
        if sigma < max(rest.shape):
            power = _local_mean(squares, left, sigma)
            pixels = 4 * math.pi * sigma**2 * _smoothed(left.astype(float), sigma)
        else:
            power, pixels = squares[left].mean(), np.sum(left)
        # The cube root of a chi-squared variable is close to Gaussian. Windows overlap, so there
        # are more of them than fit side by side.
        error = np.sqrt(area / (pixels + area)) / 3
        windows = 1 + 8 * rest.size / (4 * math.pi * sigma**2)
        sigmas = (np.cbrt(power) - 1 + error**2) / error + special.ndtri(_FALSE_PATCHES / windows)
        found = (power - 1) * np.clip(2 * sigmas + 0.5, 0, 1)
        surplus = np.maximum(surplus, found)
    return surplus / (1 + surplus)


def _line_offsets(
    rest: np.ndarray, scatter: np.ndarray, used: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the offset of each row (axis 1) or column (axis 0), and its variance."""
    n = np.maximum(used.sum(axis, keepdims=True), 1)
    means = (rest * used).sum(axis, keepdims=True) / n
    noise = np.maximum((scatter * used).sum(axis, keepdims=True) / n**2, 1e-30)
    bad = means**2 > _BAD_LINE_SIGMAS**2 * noise
    power = float(np.mean((means**2 / noise)[~bad])) if not bad.all() else 1.0
    share = np.where(bad, 1, 1 - 1 / power if power > 1 + 2 * math.sqrt(2 / means.size) else 0)
    return share * means, share * noise


def _pixel_excess(
    data: np.ndarray, level: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of each pixel's own excess over the level, given its value.

    Most pixels are alike and a few are warm, so the distribution of the excess is fitted point by
    point (expectation maximisation), with the Poisson likelihood that has each pixel's variance.
    """
    rest = data - level
    surplus = rest**2 / noise - 1
    error = float(surplus.std()) / math.sqrt(rest.size)
    if surplus.mean() <= 2 * error:  # too weak to locate, but it may be there
        return np.zeros_like(rest), max(float(surplus.mean()), 0.0) * noise
    # Variance is (level + floor) / events, where the floor stands for read noise.
    typical = math.sqrt(float(np.median(noise)))
    rate = np.maximum(level, 0) + 0.1 * typical
    events = rate / noise
    counted = np.maximum((rest + rate) * events, 0)
    reach = np.arcsinh(
        [-min(float(np.median(rate)), 4 * rest.std()) / typical, rest.max() / typical]
    )
    grid = typical * np.sinh(np.linspace(reach[0], reach[1], _GRID))

    def likelihood(pixels: slice) -> np.ndarray:
        means = np.maximum(rate[pixels, None] + grid, 0.02 * rate[pixels, None])
        means *= events[pixels, None]
        logs = counted[pixels, None] * np.log(means) - means
        return np.exp(logs - logs.max(axis=1, keepdims=True))

    # The fit takes the highest pixels one by one, and a sample of the others.
    order = np.argsort(rest)[::-1]
    rest, rate, events, counted = (a[order] for a in (rest, rate, events, counted))
    step = rest.size // _OTHERS_FITTED + 1
    others = slice(_HIGHEST_FITTED + step // 2, None, step)
    table = np.vstack([likelihood(slice(_HIGHEST_FITTED)), likelihood(others)])
    weights = np.where(np.arange(len(table)) < _HIGHEST_FITTED, 1.0, step)
    prior = 1 / (1 + (grid / typical) ** 4)
    for _ in range(_STEPS):
        prior *= np.einsum("p,pg->g", weights / np.einsum("pg,g->p", table, prior), table)
        prior = np.maximum(prior / prior.sum(), 1e-12)
    mean, variance = np.empty((2, rest.size))
    for start in range(0, rest.size, 16384):
        pixels = slice(start, start + 16384)
        posterior = likelihood(pixels) * prior
        posterior /= posterior.sum(axis=1, keepdims=True)
        mean[order[pixels]] = first = np.einsum("pg,g->p", posterior, grid)
        variance[order[pixels]] = np.einsum("pg,g->p", posterior, grid**2) - first**2
    # The noise is not quite Poisson. The variance of the excess must still be the one measured.
    scale = min(float(surplus.mean() / np.mean((mean**2 + variance) / noise)), 1.0)
    return scale * mean, scale * np.maximum(variance, 0) + scale * (1 - scale) * mean**2
