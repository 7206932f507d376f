"""Pixels that hold more charge than the darkest part of the field: sources, glow and hot pixels."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._detector.distribution import poisson_cdf
from .._kernels.histogram import FITTED, UNUSED
from .dark_sums import DarkSums
from .fit import Fit

# The sides of the boxes in which an excess is looked for.
_SIDES = (1, 3, 9, 27)
# The gain is taken to be at least this many times the read noise, so that bright sources are still
# left out when the fit found no tail of electrons.
_LEAST_GAIN_OVER_NOISE = 1.2
# This share of the pixels, the brightest in the even frames, is left out of the odd frames'
# histogram, and the other way round.
_SUSPECT_SHARE = 0.04
# Hot pixels are present if the even and odd frames correlate by this many sigmas.
_PERSISTENT_SIGMAS = 3.0


def bright_pixels(sums: DarkSums, fit: Fit, given: np.ndarray) -> np.ndarray:
    """Return a mask of the pixels whose flux is significantly above the darkest fitted area's.

    A spread of fluxes raises the fitted gain by its variance over twice its mean; the margin keeps
    this below half a per cent. Flux is taken from the samples' height over a threshold, on which
    an error of the bias has little effect.

    This is not `find_bad_pixels`, which compares a pixel with its surroundings. Smooth glow and
    wide sources raise the fitted gain too, so the comparison here is with the darkest area.
    """
    flux, margin = fit.flux, 0.25 * math.sqrt(max(fit.flux, 0.005))
    detector = replace(
        fit.detector, gain=max(fit.detector.gain, _LEAST_GAIN_OVER_NOISE * fit.peak_width)
    )
    heights = np.linspace(0, (30 + 3 * flux) * detector.gain, 2001)
    centres = (heights[1:] + heights[:-1]) / 2
    edges = heights + sums.threshold - fit.offset
    low, high = (np.diff(poisson_cdf(detector, edges, mean)) for mean in (flux, flux + margin))
    slope = np.sum((high - low) * centres) / margin
    variance = (np.sum(high * centres**2) - np.sum(high * centres) ** 2) / slope**2
    counts, allowed = sums.counts.sum(axis=0, dtype=float) * (given != UNUSED), given == FITTED
    events = (sums.heights.sum(axis=0) - counts * np.sum(low * centres)) / slope * (
        counts > 0
    ) + flux * counts
    bright = np.zeros(counts.shape, bool)
    for side in _SIDES:
        seen, n = (
            ndimage.uniform_filter(a * ~bright, side, mode="constant") * side**2 if side > 1 else a
            for a in (events, counts)
        )
        n = np.maximum(n, 0)
        # Five sigma, and ten electrons more for the long tail of a few events.
        noise = 5 * np.sqrt(variance * n) + 10 * detector.gain / slope
        level = _darkest(seen, n, noise, allowed & ~bright, flux)
        found = seen - (level + margin) * n > noise
        bright |= ndimage.maximum_filter(found, side // 2 | 1) if side > 3 else found
        del seen, n, noise  # before those of the next size are made
    return bright


def _has_hot_pixels(sums: DarkSums, fitted: np.ndarray) -> bool:
    """Return whether the same pixels tend to be bright in even and odd frames."""
    if sums.frames.min() == 0 or not fitted.any():
        return False
    even, odd = (heights[fitted] - heights[fitted].mean() for heights in sums.heights)
    products = even * odd
    return bool(products.sum() > _PERSISTENT_SIGMAS * math.sqrt(np.sum(products**2)))


def suspect_pixels(sums: DarkSums, fitted: np.ndarray) -> np.ndarray:
    """Return masks, for even and odd frames, of the brightest pixels in the other half.

    A few darks cannot show that any one pixel is hot, but most hot pixels are among these. A choice
    that is made on other frames leaves the histogram of the rest unbiased. There are none unless
    the same pixels tend to be bright in both halves.
    """
    suspect = np.zeros(sums.heights.shape, bool)
    if _has_hot_pixels(sums, fitted):
        for half, heights in enumerate(sums.heights[::-1]):
            suspect[half] = fitted & (heights > np.quantile(heights[fitted], 1 - _SUSPECT_SHARE))
    return suspect


def faint_hot_share(sums: DarkSums, fitted: np.ndarray) -> float | None:
    """Estimate the share of pixels that are hot but missed by `suspect_pixels`.

    Their number is about that of the pixels which are suspect in both halves of the frames, beyond
    chance, and each holds about one electron per half. A hot pixel raises the fitted gain by the
    square of its charge, so the result is scaled to pixels with one electron per frame. It is
    `None` if there is only one frame.
    """
    if sums.frames.min() == 0:
        return None
    even, odd = suspect_pixels(sums, fitted)[:, fitted]
    if not even.any():
        return 0.0
    beyond_chance = max(np.mean(even & odd) - even.mean() * odd.mean(), 1 / even.size)
    return float(beyond_chance / sums.frames.mean() ** 2)


def _darkest(
    seen: np.ndarray, n: np.ndarray, noise: np.ndarray, allowed: np.ndarray, flux: float
) -> float:
    """Return ``flux``, or a lower flux if a tenth of the field is significantly darker.

    ``seen`` is the number of electrons in the box around each pixel, ``n`` the number of samples in
    it, and ``noise`` the margin of significance on ``seen``.
    """
    usable = allowed & (n > 0.5)
    if not usable.any():
        return flux
    step = np.count_nonzero(usable) // 20000 + 1
    upper = (seen + 0.4 * noise)[usable][::step] / n[usable][::step]
    return min(flux, max(float(np.quantile(upper, 0.1)), 0.0))
