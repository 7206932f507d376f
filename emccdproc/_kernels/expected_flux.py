"""The steps that estimate each pixel's events from its surroundings, in float32.

``_estimator/expected_flux.py`` describes the method. All arrays but those of `sum_of_nine` are
flat. ``events`` are those that were seen, ``prior`` are those that were expected beforehand, and
``ratio`` is the estimate of the first over the second.
"""

import numpy as np

from .jit import finite_kernel, inlined

Pair = tuple[np.ndarray, np.ndarray]
_ZERO, _ONE, _TWO, _TINY = map(np.float32, (0, 1, 2, 1e-20))
#: The square root of a Poisson variable plus this has a variance of 1/4 (Anscombe 1948).
_ANSCOMBE = np.float32(3 / 8)


@finite_kernel
def sum_of_nine(
    cube: np.ndarray, step: int, centre: np.float32, column: np.ndarray, out: np.ndarray
) -> None:
    """Sum each image over 3 x 3 pixels ``step`` apart, weighted by (1, ``centre``, 1) on each axis.

    ``column`` is zeros, two steps longer than a row. There is nothing beyond the edges.
    """
    n_images, ny, nx = cube.shape
    left, middle, right = column[:nx], column[step : step + nx], column[2 * step :]
    for i in range(n_images):
        for y in range(ny):
            below, above = cube[i, max(y - step, 0)], cube[i, min(y + step, ny - 1)]
            has_below, has_above = np.float32(y >= step), np.float32(y + step < ny)
            row, target = cube[i, y], out[i, y]
            for x in range(nx):
                middle[x] = has_below * below[x] + centre * row[x] + has_above * above[x]
            for x in range(nx):
                target[x] = left[x] + centre * middle[x] + right[x]


@inlined
def _sigmas(seen: np.float32, expected: np.float32) -> np.float32:
    return _TWO * (np.sqrt(max(seen, _ZERO) + _ANSCOMBE) - np.sqrt(expected + _ANSCOMBE))


@inlined
def _ramp(value: np.float32, start: np.float32, stop: np.float32) -> np.float32:
    return min(max((value - start) * (_ONE / (stop - start)), _ZERO), _ONE)


@finite_kernel
def find_peaks(
    pixels: Pair, sums: Pair, peak_sums: np.ndarray, constants: tuple, out: np.ndarray
) -> None:
    """Give the events by which each pixel stands significantly above its neighbours and its prior.

    ``pixels`` are the events and the prior, and ``sums`` are their weighted sums around each pixel.
    ``out`` holds the peaks that are known so far, and ``peak_sums`` are their sums. A peak's height
    is measured from its neighbours without their own peaks.
    """
    (events, prior), (event_sums, prior_sums) = pixels, sums
    own_weight, start, stop = constants
    for p in range(events.size):
        per_prior = _ONE / max(prior_sums[p] - own_weight * prior[p], _TINY)
        ratio = (event_sums[p] - own_weight * events[p]) * per_prior
        in_peaks = (peak_sums[p] - own_weight * out[p]) * per_prior
        share = _ramp(_sigmas(events[p], prior[p] * max(ratio, _ONE)), start, stop)
        out[p] = share * (events[p] - prior[p] * max(ratio - in_peaks, _ZERO))


@finite_kernel
def refine(pixels: Pair, sums: Pair, constants: tuple, ratio: np.ndarray) -> None:
    """Move each ratio towards that of the other pixels in a window, as far as that is significant.

    ``scale`` turns the weighted sums into Poisson variables.
    """
    (events, prior), (event_sums, prior_sums) = pixels, sums
    own_weight, scale, least, rise_start, rise_stop, fall_start, fall_stop = constants
    for p in range(events.size):
        seen = scale * (event_sums[p] - own_weight * events[p])
        expected = max(scale * (prior_sums[p] - own_weight * prior[p]), _TINY)
        sigmas = _sigmas(seen, expected * ratio[p])
        share = _ramp(sigmas, rise_start, rise_stop) + _ramp(-sigmas, fall_start, fall_stop)
        ratio[p] = (_ONE - share) * ratio[p] + share * max(seen, least) / expected


@finite_kernel
def add_own_events(
    pixels: Pair, peaks: np.ndarray, cores: Pair, constants: tuple, ratio: np.ndarray
) -> None:
    """Put the peaks back, sharpen the cores of sources, and give each pixel its own share.

    ``cores`` are the events that the smallest window added to each pixel, and local sums of those.
    """
    (events, prior), (core, core_sums) = pixels, cores
    start, stop, least, sharpening, half_events, core_share, core_floor = constants
    for p in range(events.size):
        smooth = ratio[p] * prior[p] + peaks[p]
        share = max(
            _ramp(abs(_sigmas(events[p], smooth)), start, stop),
            min(core_share * core[p] / (core_sums[p] + core_floor), _ONE),
        )
        sharp = smooth + sharpening * core[p] * half_events / (half_events + core[p])
        level = (_ONE - share) * sharp + share * max(events[p], min(least, smooth))
        ratio[p] += (level - ratio[p] * prior[p]) / max(prior[p], _TINY)
