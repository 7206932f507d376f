"""One pass over dark samples: their histogram, per-pixel sums, and what events' neighbours hold."""

import numpy as np

from .jit import kernel

#: What a pixel is used for.
UNUSED, BIAS_ONLY, FITTED = range(3)
#: Columns of the neighbour sums. With f the height of an event over the threshold, x its value, and
#: a and b the samples after and before it: the sums of 1, f, f x, f (a - b), f (a + b) / 2, and
#: the squares of the last two.
EVENTS, HEIGHT, CHARGE, SKEW, HALO, SKEW_SQUARED, HALO_SQUARED, N_COLUMNS = range(8)


@kernel
def _note(x: float, height: float, after: float, before: float, row: np.ndarray) -> None:
    skew, halo = height * (after - before), height * (after + before) / 2
    if np.isfinite(skew):
        row[EVENTS] += 1
        row[HEIGHT] += height
        row[CHARGE] += height * x
        row[SKEW] += skew
        row[HALO] += halo
        row[SKEW_SQUARED] += skew * skew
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

    ``grid`` is the histogram's first value, its bins per adu, and the threshold for events.
    ``score`` is a function on the first bins. ``sums`` holds the histogram; the number of samples
    and their score, per pixel for even and odd frames; their height over the threshold; and the
    neighbour sums (x, y).
    """
    histogram, counts, scores, total, neighbours = sums
    low, per_adu, threshold = grid
    n_frames, ny, nx = samples.shape
    for frame in range(n_frames):
        half, image = (first + frame) % 2, samples[frame]
        for y in range(ny):
            for i in range(nx):
                x = image[y, i]
                if np.isnan(x):
                    continue
                where = int(min(max((x - low) * per_adu + 0.5, 0.0), histogram.size - 1.0))
                counts[half, y, i] += 1
                total[y, i] += max(x - threshold, 0.0)
                if where < score.size:
                    scores[half, y, i] += score[where]
                if roles[y, i] != FITTED:
                    continue
                histogram[where] += 1
                if x > threshold and where < histogram.size - 1:
                    if 0 < i < nx - 1 and roles[y, i - 1] == roles[y, i + 1] == FITTED:
                        _note(x, x - threshold, image[y, i + 1], image[y, i - 1], neighbours[0])
                    if 0 < y < ny - 1 and roles[y - 1, i] == roles[y + 1, i] == FITTED:
                        _note(x, x - threshold, image[y + 1, i], image[y - 1, i], neighbours[1])
