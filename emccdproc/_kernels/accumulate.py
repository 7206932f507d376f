"""The hot loop: per-pixel sums of a few functions ("features") of each sample.

Every feature is 0 for a sample of 0, which is how masked samples are left out. Four frames are
added at a time into a tile of float32 sums that stays in cache. For whole-number data every term
is a multiple of 1/16, so these sums are exact and do not depend on the order of the frames.
"""

import numpy as np

from .condition import Stack, condition_span, raise_peak
from .jit import finite_kernel, inlined, kernel

#: The kinds of features. Row 0 of the sums is always the sample x itself. The other rows are:
#: STEP: x > knots[0].
#: LADDER: x > knots[0], and the number of knots below x, which go on at ``spacing`` if it is not 0.
#: SMOOTH: x clipped to knots[0:2], to knots[1:3], and rint(ROOT_SCALE sqrt(max(x, knots[3]))).
LINEAR, STEP, LADDER, SMOOTH = range(4)
ROOT_SCALE = 32

_TILE = 2048
_ROW = _TILE + 16  # rows of the tile must not share cache sets
_PEAK, _TOP = 4, 3  # rows for the highest raw value, and (LADDER) the highest of four samples
_FLUSH = 64  # frames after which the tile is added to the float64 sums
_RUNGS = 6  # knots of a ladder that are compared in vector registers


@inlined
def _features(kind: int, x: np.float32, k: tuple) -> tuple:
    zero, one = np.float32(0), np.float32(1)
    if kind == STEP:
        return (one if x > k[0] else zero), zero, zero
    if kind == LADDER:
        first = one if x > k[0] else zero
        count = first + (one if x > k[1] else zero) + (one if x > k[2] else zero)
        count += (one if x > k[3] else zero) + (one if x > k[4] else zero)
        return first, count + (one if x > k[5] else zero), zero
    if kind == SMOOTH:
        root = np.rint(np.float32(ROOT_SCALE) * np.sqrt(max(x, k[3])))
        return min(max(x, k[0]), k[1]), min(max(x, k[1]), k[2]), root
    return zero, zero, zero


@inlined
def _add_kind(
    kind: int, rows: tuple, bias: np.ndarray, drift: tuple, k: tuple, tile: np.ndarray
) -> None:
    r0, r1, r2, r3 = rows
    d0, d1, d2, d3 = drift
    for i in range(bias.size):
        v0, v1, v2, v3 = np.float32(r0[i]), np.float32(r1[i]), np.float32(r2[i]), np.float32(r3[i])
        x0, x1, x2, x3 = v0 - bias[i] - d0, v1 - bias[i] - d1, v2 - bias[i] - d2, v3 - bias[i] - d3
        a0, b0, c0 = _features(kind, x0, k)
        a1, b1, c1 = _features(kind, x1, k)
        a2, b2, c2 = _features(kind, x2, k)
        a3, b3, c3 = _features(kind, x3, k)
        tile[i] += x0 + x1 + x2 + x3
        if kind != LINEAR:
            tile[_ROW + i] += a0 + a1 + a2 + a3
        if kind in (LADDER, SMOOTH):
            tile[2 * _ROW + i] += b0 + b1 + b2 + b3
        if kind == SMOOTH:
            tile[3 * _ROW + i] += c0 + c1 + c2 + c3
        if kind == LADDER:
            tile[_TOP * _ROW + i] = max(max(x0, x1), max(x2, x3))
        tile[_PEAK * _ROW + i] = max(tile[_PEAK * _ROW + i], max(max(v0, v1), max(v2, v3)))


@finite_kernel
def _level(x: np.float32, knots: np.ndarray, spacing: float, per_adu: float) -> float:
    """How many knots lie below x, searching from where evenly spaced ones would put it."""
    if x > knots[-1]:
        return knots.size + (np.ceil((x - np.float64(knots[-1])) / spacing) - 1 if spacing else 0)
    i = min(int(x * per_adu) + 1, knots.size - 1)
    while knots[i] < x:
        i += 1
    while i > 0 and knots[i - 1] >= x:
        i -= 1
    return i


@finite_kernel
def _climb_ladder(
    rows: tuple, bias: np.ndarray, drift: tuple, knots: np.ndarray, spacing: float, tile: np.ndarray
) -> None:
    """Add the levels beyond the first rungs, for the few samples that reach them."""
    last, per_adu = knots[_RUNGS - 1], (knots.size - 1) / max(knots[-1], 1e-30)
    for start in range(0, bias.size, 32):
        tops = tile[_TOP * _ROW + start : _TOP * _ROW + min(start + 32, bias.size)]
        high = np.int32(0)
        for j in range(tops.size):
            high |= np.int32(tops[j] > last)
        for j in range(tops.size if high else 0):
            if tops[j] > last:
                i = start + j
                for frame in range(4):
                    x = np.float32(rows[frame][i]) - bias[i] - drift[frame]
                    if x > last:
                        tile[2 * _ROW + i] += _level(x, knots, spacing, per_adu) - _RUNGS


@finite_kernel
def add_four(
    kind: int, rows: tuple, bias: np.ndarray, drift: tuple, k: tuple, tile: np.ndarray
) -> None:
    """Add one stretch of four frames to the tile. Each branch is a vector loop of its own."""
    if kind == STEP:
        _add_kind(STEP, rows, bias, drift, k, tile)
    elif kind == LADDER:
        _add_kind(LADDER, rows, bias, drift, k, tile)
    elif kind == SMOOTH:
        _add_kind(SMOOTH, rows, bias, drift, k, tile)
    else:
        _add_kind(LINEAR, rows, bias, drift, k, tile)


@finite_kernel
def _add_tile(
    stack: Stack,
    frames: tuple[int, int],
    start: int,
    peak: np.ndarray,
    features: tuple,
    tile: np.ndarray,
    work: np.ndarray,
) -> None:
    raw, bias, drift, mask, smear = stack
    kind, k, knots, spacing = features
    size, stop = peak.size, start + peak.size
    flat, levels = raw.reshape(len(raw), bias.size), bias.reshape(bias.size)
    tall = kind == LADDER and knots.size > _RUNGS
    frame, end = frames
    highest = tile[_PEAK * _ROW : _PEAK * _ROW + size]
    if smear.size == 0 and mask.size == 0:
        run = bias.size // drift.shape[1]  # the pixels that share one drift: a frame, or a row
        while frame + 4 <= end:
            f0, f1, f2, f3 = frame, frame + 1, frame + 2, frame + 3
            for y in range(start // run, (stop - 1) // run + 1):
                a, b = max(start, y * run), min(stop, (y + 1) * run)
                rows = flat[f0, a:b], flat[f1, a:b], flat[f2, a:b], flat[f3, a:b]
                offsets = drift[f0, y], drift[f1, y], drift[f2, y], drift[f3, y]
                level, part = levels[a:b], tile[a - start :]
                add_four(kind, rows, level, offsets, k, part)
                if tall:
                    _climb_ladder(rows, level, offsets, knots, spacing, part)
            frame += 4
        for i in range(size):
            peak[i] = max(peak[i], highest[i])
    # Other frames are conditioned into a buffer first.
    zero, none = np.float32(0), work[4, :size]
    span = slice(0, size)
    buffers = work[0, span], work[1, span], work[2, span], work[3, span]
    while frame < end:
        for j in range(4):
            if frame + j < end:
                condition_span(stack, frame + j, start, stop, 0.0, work[j], work[5])
                raise_peak(stack, frame + j, start, peak)
            else:
                work[j, span] = zero
        add_four(kind, buffers, none, (zero, zero, zero, zero), k, tile)
        if tall:
            _climb_ladder(buffers, none, (zero, zero, zero, zero), knots, spacing, tile)
        frame += 4


@finite_kernel
def _flush(tile: np.ndarray, constant: float, sums: np.ndarray) -> None:
    for i in range(sums.size):
        sums[i] += np.float64(tile[i]) - constant
        tile[i] = 0


@kernel
def accumulate(
    stack: Stack, kind: int, knots: np.ndarray, spacing: float, sums: np.ndarray, peak: np.ndarray
) -> None:
    """Add a stack's features to ``sums`` (features, pixels), and raise ``peak`` as `peaks` does."""
    padded = np.full(_RUNGS, 3e38, np.float32)
    padded[: min(knots.size, _RUNGS)] = knots[:_RUNGS]
    k = (padded[0], padded[1], padded[2], padded[3], padded[4], padded[5])
    at_zero = (np.float32(0), *_features(kind, np.float32(0), k))
    room = np.zeros(5 * _ROW + 16, np.float32)
    tile = room[(64 - np.int64(room.ctypes.data % 64)) // 4 :]  # on a cache line
    work = np.zeros((6, _ROW), np.float32)
    n_frames, features = len(stack[0]), (kind, k, knots, spacing)
    for first in range(0, n_frames, _FLUSH):
        last = min(first + _FLUSH, n_frames)
        added = (last - first + 3) // 4 * 4
        for start in range(0, peak.size, _TILE):
            stop = min(start + _TILE, peak.size)
            tile[_PEAK * _ROW :] = 0
            _add_tile(stack, (first, last), start, peak[start:stop], features, tile, work)
            for row in range(len(sums)):
                _flush(tile[row * _ROW :], added * np.float64(at_zero[row]), sums[row, start:stop])
