"""Photon counting on the raw integers, of which a vector holds twice as many as of floats.

It gives the sums that `accumulate` gives for a step, where every frame has the same drift.
"""

import numpy as np

from .jit import finite_kernel

#: Pixels and frames per tile. Counts stay within uint16, and totals within uint32.
TILE, _FLUSH = 4096, 1024


@finite_kernel
def _add_four(
    rows: tuple, limit: np.ndarray, count: np.ndarray, top: np.ndarray, total: np.ndarray
) -> None:
    a, b, c, d = rows
    for i in range(a.size):
        t = limit[i]
        count[i] += (
            np.uint16(a[i] > t) + np.uint16(b[i] > t) + np.uint16(c[i] > t) + np.uint16(d[i] > t)
        )
        top[i] = max(max(max(a[i], b[i]), max(c[i], d[i])), top[i])
        total[i] += np.uint32(a[i]) + np.uint32(b[i]) + np.uint32(c[i]) + np.uint32(d[i])


@finite_kernel
def count_whole(
    raw: np.ndarray,
    bias: np.ndarray,
    levels: tuple[float, float],
    tile: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
    peak: np.ndarray,
) -> None:
    """Add (frames, pixels), a multiple of four frames, to ``sums``, and raise ``peak``.

    ``levels`` is the drift and the threshold, which must not lie below a raw value of 0. ``tile``
    is room for three rows of uint16 and one of uint32.
    """
    drift, threshold = levels
    limit, count, top, total = tile
    for first in range(0, len(raw), _FLUSH):
        last = min(first + _FLUSH, len(raw))
        for start in range(0, bias.size, TILE):
            span = slice(start, min(start + TILE, bias.size))
            level, plain, counted, highest = bias[span], sums[0, span], sums[1, span], peak[span]
            for i in range(level.size):
                limit[i] = np.int32(min(level[i] + drift + threshold, 65535.0))
                count[i] = top[i] = total[i] = 0
            for f in range(first, last, 4):
                rows = raw[f, span], raw[f + 1, span], raw[f + 2, span], raw[f + 3, span]
                _add_four(rows, limit, count, top, total)
            for i in range(level.size):
                plain[i] += total[i] - (last - first) * (level[i] + drift)
                counted[i] += count[i]
                highest[i] = max(highest[i], np.float32(top[i]))
