"""Photon counting on the raw integers, of which a vector holds twice as many as of floats.

It gives the sums that `accumulate` gives for a step, where every frame has the same drift.
"""

import numpy as np

from .jit import finite_kernel, inlined

#: Frames that are read side by side, and pixels per tile. Long runs from many frames at once keep
#: memory busiest, and a tile's own rows still fit the second-level cache.
GROUP, TILE = 8, 32768
_FLUSH = 1024  # frames: counts stay within uint16, and totals within uint32


@inlined
def _above(a: int, b: int, c: int, d: int, limit: int) -> np.uint16:
    return np.uint16(a > limit) + np.uint16(b > limit) + np.uint16(c > limit) + np.uint16(d > limit)


@inlined
def _sum(a: int, b: int, c: int, d: int) -> np.uint32:
    return np.uint32(a) + np.uint32(b) + np.uint32(c) + np.uint32(d)


@finite_kernel
def _add_group(raw: np.ndarray, frames: np.ndarray, span: slice, tile: tuple) -> None:
    """Add the first `GROUP` of the listed frames. The last one stands in for any that lack."""
    end = len(frames) - 1
    limit, count, top, total = tile
    a, b = raw[frames[0], span], raw[frames[min(1, end)], span]
    c, d = raw[frames[min(2, end)], span], raw[frames[min(3, end)], span]
    e, f = raw[frames[min(4, end)], span], raw[frames[min(5, end)], span]
    g, h = raw[frames[min(6, end)], span], raw[frames[min(7, end)], span]
    for i in range(a.size):
        p, q, r, s, t, u, v, w = a[i], b[i], c[i], d[i], e[i], f[i], g[i], h[i]
        count[i] += _above(p, q, r, s, limit[i]) + _above(t, u, v, w, limit[i])
        top[i] = max(max(p, q, r, s), max(t, u, v, w), top[i])
        total[i] += _sum(p, q, r, s) + _sum(t, u, v, w)


@finite_kernel
def _take_back(values: np.ndarray, times: int, tile: tuple) -> None:
    limit, count, _, total = tile
    for i in range(values.size):
        count[i] -= np.uint16(times) * np.uint16(values[i] > limit[i])
        total[i] -= np.uint32(times) * np.uint32(values[i])


@finite_kernel
def count_whole(
    raw: np.ndarray,
    frames: np.ndarray,
    bias: np.ndarray,
    levels: tuple[float, float],
    tile: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
    peak: np.ndarray,
) -> None:
    """Add the listed ``frames`` of (frames, pixels) to ``sums``, and raise ``peak``.

    ``levels`` is the drift and the threshold, which must not lie below a raw value of 0. ``tile``
    is room for three rows of uint16 and one of uint32.
    """
    drift, threshold = levels
    limit, count, top, total = tile
    for first in range(0, len(frames), _FLUSH):
        last = min(first + _FLUSH, len(frames))
        surplus = (first - last) % GROUP
        for start in range(0, bias.size, TILE):
            span = slice(start, min(start + TILE, bias.size))
            level, plain, counted, highest = bias[span], sums[0, span], sums[1, span], peak[span]
            for i in range(level.size):
                limit[i] = np.int32(min(level[i] + drift + threshold, 65535.0))
                count[i] = top[i] = total[i] = 0
            for at in range(first, last, GROUP):
                _add_group(raw, frames[at:last], span, tile)
            if surplus:
                _take_back(raw[frames[last - 1], span], surplus, tile)
            for i in range(level.size):
                plain[i] += total[i] - (last - first) * (level[i] + drift)
                counted[i] += count[i]
                highest[i] = max(highest[i], np.float32(top[i]))
