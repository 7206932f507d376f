"""One pass over dark samples: their histogram, per-pixel sums, and what their neighbours hold."""

import numpy as np

from .jit import finite_kernel, kernel

#: What a pixel is used for: nothing, the bias map alone, or the histogram too.
UNUSED, BIAS_ONLY, FITTED = range(3)
#: Columns of the neighbour sums. With f the height of an event over the threshold, x its value, and
#: a the mean of the samples on either side of it: the sums of 1, f, f x, f a and (f a)^2.
EVENTS, HEIGHT, CHARGE, HALO, HALO_SQUARED, N_COLUMNS = range(6)

_BLOCK = 2048  # samples whose products at all lags are taken while they are in cache


@kernel
def _add_event(x: float, height: float, after: float, before: float, row: np.ndarray) -> None:
    halo = height * (after + before) / 2
    if np.isfinite(halo):
        row[EVENTS] += 1
        row[HEIGHT] += height
        row[CHARGE] += height * x
        row[HALO] += halo
        row[HALO_SQUARED] += halo * halo


@kernel
def add_dark_samples(
    samples: np.ndarray,
    first: int,
    roles: np.ndarray,
    grid: tuple[float, float, float],
    score: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add a cube, with NaN for missing samples, whose first frame is number ``first``.

    ``roles`` is (2, ny, nx), for even and odd frames. ``grid`` is the histogram's first value, its
    bins per adu, and the threshold for events. ``score`` is a function on the histogram's bins.
    ``sums`` holds the histogram; the number of samples, their score and their height over the
    threshold, each (2, ny, nx); and the neighbour sums along x and y.
    """
    histogram, counts, scores, heights, neighbours = sums
    low, per_adu, threshold = grid
    n_frames, ny, nx = samples.shape
    for frame in range(n_frames):
        half, image = (first + frame) % 2, samples[frame]
        role = roles[half]
        for y in range(ny):
            for i in range(nx):
                x = image[y, i]
                if np.isnan(x):
                    continue
                where = int(min(max((x - low) * per_adu + 0.5, 0.0), histogram.size - 1.0))
                counts[half, y, i] += 1
                heights[half, y, i] += max(x - threshold, 0.0)
                scores[half, y, i] += score[where]
                if role[y, i] != FITTED:
                    continue
                histogram[where] += 1
                if x > threshold and where < histogram.size - 1:
                    height = x - threshold
                    if 0 < i < nx - 1 and role[y, i - 1] == role[y, i + 1] == FITTED:
                        _add_event(x, height, image[y, i + 1], image[y, i - 1], neighbours[0])
                    if 0 < y < ny - 1 and role[y - 1, i] == role[y + 1, i] == FITTED:
                        _add_event(x, height, image[y + 1, i], image[y - 1, i], neighbours[1])


@finite_kernel
def add_lagged_products(
    first: np.ndarray, second: np.ndarray, lags: np.ndarray, sums: np.ndarray
) -> None:
    """Add the sum of ``first[i] * second[i + lag]`` to ``sums``, for each lag of either sign."""
    for start in range(0, first.size, _BLOCK):
        for j in range(lags.size):
            low, high = max(start, -lags[j]), min(start + _BLOCK, first.size - max(lags[j], 0))
            if low < high:
                a, b, total = first[low:high], second[low + lags[j] : high + lags[j]], np.float32(0)
                for i in range(a.size):
                    total += a[i] * b[i]
                sums[j] += total
