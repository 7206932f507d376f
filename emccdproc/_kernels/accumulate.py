"""The hot loop: per-pixel sums of a few functions ("features") of each sample.

Every feature is 0 for a sample of 0, which is how masked samples are left out. Four frames are
added at a time into a tile of float32 sums that stays in cache. For whole-number data every term
is a multiple of 1/16, so these sums are exact and do not depend on the order of the frames.

The kernels take the knots of each kind of features as an argument of its own, which is `None` for
the kinds not in use. Numba then compiles only the branches that a run needs.
"""

from typing import Any

import numpy as np

from .condition import Stack, condition_span, raise_peak, restore_four
from .jit import finite_kernel, inlined, read_only

#: The kinds of features. Row 0 of the sums is always the sample x itself. The other rows are:
#: STEP: x > knots[0].
#: LADDER: x > knots[0], and the number of knots below x, which go on at ``spacing`` if it is not 0.
#: SMOOTH: x clipped to knots[0:2], to knots[1:3], and rint(ROOT_SCALE sqrt(max(x, knots[3]))).
LINEAR, STEP, LADDER, SMOOTH = range(4)
ROOT_SCALE = 32
#: The most frames in a block. After every second block the tile is added to the float64 sums.
BLOCK = 32

# Long runs from many frames at once keep memory busiest.
_TILE = 8192
_ROW = _TILE + 16  # rows of the tile must not share cache sets
_PEAK, _TOP = 4, 3  # rows for the highest raw value, and (LADDER) the highest of four samples
_RUNGS = 6  # knots of a ladder that are compared in vector registers


def accumulate(
    stack: Stack,
    frames: np.ndarray,
    kind: int,
    knots: np.ndarray,
    spacing: float,
    sums: np.ndarray,
    peak: np.ndarray,
    blocks: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Add the listed ``frames`` to ``sums`` (features, pixels); raise ``peak`` as `peaks` does.

    ``blocks`` is the places in ``frames`` at which blocks begin and end, and float32 (blocks,
    pixels) that receive each block's plain sum.
    """
    if blocks is None:
        edges = np.append(np.arange(0, len(frames), BLOCK), len(frames))
        blocks = edges, np.empty((0, 0), np.float32)
    out = sums, peak, *blocks
    k = (*knots[:_RUNGS], *np.full(max(_RUNGS - knots.size, 0), 3e38, np.float32))
    step, ladder, smooth = (k if kind == which else None for which in (STEP, LADDER, SMOOTH))
    tall = (read_only(knots), float(spacing)) if kind == LADDER and knots.size > _RUNGS else None
    room = np.zeros(5 * _ROW + 16, np.float32)
    tile = room[-room.ctypes.data % 64 // 4 :]  # on a cache line
    if stack.smear.size or stack.mask.size:
        work = np.zeros((9, _ROW + (stack.smear.size + stack.bias.shape[1]) // 16 * 16 + 16), "f4")
        _add_conditioned(stack, frames, step, ladder, smooth, tall, tile, work, *out)
    else:
        raw, bias = stack.raw.reshape(len(stack.raw), -1), stack.bias.ravel()
        _add_raw(raw, frames, bias, stack.drift, step, ladder, smooth, tall, tile, *out)


@inlined
def _features(x: Any, step: Any, ladder: Any, smooth: Any) -> tuple:
    zero, one = np.float32(0), np.float32(1)
    if step is not None:
        return (one if x > step[0] else zero), zero, zero
    if ladder is not None:
        first = one if x > ladder[0] else zero
        count = first + (one if x > ladder[1] else zero) + (one if x > ladder[2] else zero)
        count += (one if x > ladder[3] else zero) + (one if x > ladder[4] else zero)
        return first, count + (one if x > ladder[5] else zero), zero
    if smooth is not None:
        root = np.rint(np.float32(ROOT_SCALE) * np.sqrt(max(x, smooth[3])))
        return min(max(x, smooth[0]), smooth[1]), min(max(x, smooth[1]), smooth[2]), root
    return zero, zero, zero


@inlined
def _four(a: Any, b: Any, c: Any, d: Any, bias: Any, drift: tuple, smooth: Any) -> tuple:
    """Return the sums of four raw values' samples and smooth features, and the highest value."""
    v0, v1, v2, v3 = np.float32(a), np.float32(b), np.float32(c), np.float32(d)
    x0, x1 = v0 - bias - drift[0], v1 - bias - drift[1]
    x2, x3 = v2 - bias - drift[2], v3 - bias - drift[3]
    a0, b0, c0 = _features(x0, None, None, smooth)
    a1, b1, c1 = _features(x1, None, None, smooth)
    a2, b2, c2 = _features(x2, None, None, smooth)
    a3, b3, c3 = _features(x3, None, None, smooth)
    top = max(max(v0, v1), max(v2, v3))
    return x0 + x1 + x2 + x3, a0 + a1 + a2 + a3, b0 + b1 + b2 + b3, c0 + c1 + c2 + c3, top


@finite_kernel
def add_four(
    rows: tuple,
    bias: np.ndarray,
    drift: tuple,
    weights: tuple,
    step: Any,
    ladder: Any,
    smooth: Any,
    tile: np.ndarray,
) -> None:
    """Add one stretch of four frames to the tile. A weight of 0 makes a frame's samples 0."""
    r0, r1, r2, r3 = rows
    w1, w2, w3 = weights
    d0, d1, d2, d3 = drift[0], drift[1] * w1, drift[2] * w2, drift[3] * w3
    for i in range(bias.size):
        v0, v1, v2, v3 = np.float32(r0[i]), np.float32(r1[i]), np.float32(r2[i]), np.float32(r3[i])
        x0, x1 = v0 - bias[i] - d0, (v1 - bias[i]) * w1 - d1
        x2, x3 = (v2 - bias[i]) * w2 - d2, (v3 - bias[i]) * w3 - d3
        a0, b0, c0 = _features(x0, step, ladder, smooth)
        a1, b1, c1 = _features(x1, step, ladder, smooth)
        a2, b2, c2 = _features(x2, step, ladder, smooth)
        a3, b3, c3 = _features(x3, step, ladder, smooth)
        tile[i] += x0 + x1 + x2 + x3
        if step is not None:
            tile[_ROW + i] += a0 + a1 + a2 + a3
        if ladder is not None:
            tile[_ROW + i] += a0 + a1 + a2 + a3
            tile[2 * _ROW + i] += b0 + b1 + b2 + b3
            tile[_TOP * _ROW + i] = max(max(x0, x1), max(x2, x3))
        if smooth is not None:
            tile[_ROW + i] += a0 + a1 + a2 + a3
            tile[2 * _ROW + i] += b0 + b1 + b2 + b3
            tile[3 * _ROW + i] += c0 + c1 + c2 + c3
        tile[_PEAK * _ROW + i] = max(tile[_PEAK * _ROW + i], max(max(v0, v1), max(v2, v3)))


@finite_kernel
def _add_eight(
    raw: np.ndarray,
    frames: np.ndarray,
    span: slice,
    bias: np.ndarray,
    drift: np.ndarray,
    smooth: Any,
    tile: np.ndarray,
) -> None:
    """Add the smooth features of the first eight listed frames, a fifth faster than in fours."""
    r0, r1, r2, r3 = (
        raw[frames[0], span],
        raw[frames[1], span],
        raw[frames[2], span],
        raw[frames[3], span],
    )
    r4, r5, r6, r7 = (
        raw[frames[4], span],
        raw[frames[5], span],
        raw[frames[6], span],
        raw[frames[7], span],
    )
    d0, d1, d2, d3 = drift[frames[0]], drift[frames[1]], drift[frames[2]], drift[frames[3]]
    d4, d5, d6, d7 = drift[frames[4]], drift[frames[5]], drift[frames[6]], drift[frames[7]]
    for i in range(bias.size):
        first = _four(r0[i], r1[i], r2[i], r3[i], bias[i], (d0, d1, d2, d3), smooth)
        second = _four(r4[i], r5[i], r6[i], r7[i], bias[i], (d4, d5, d6, d7), smooth)
        tile[i] += first[0] + second[0]
        tile[_ROW + i] += first[1] + second[1]
        tile[2 * _ROW + i] += first[2] + second[2]
        tile[3 * _ROW + i] += first[3] + second[3]
        tile[_PEAK * _ROW + i] = max(tile[_PEAK * _ROW + i], max(first[4], second[4]))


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
    rows: tuple, n_rows: int, bias: np.ndarray, drift: tuple, tall: tuple, tile: np.ndarray
) -> None:
    """Add the levels beyond the first rungs, for the few samples that reach them."""
    knots, spacing = tall
    last, per_adu = knots[_RUNGS - 1], (knots.size - 1) / max(knots[-1], 1e-30)
    for start in range(0, bias.size, 32):
        tops = tile[_TOP * _ROW + start : _TOP * _ROW + min(start + 32, bias.size)]
        high = np.int32(0)
        for j in range(tops.size):
            high |= np.int32(tops[j] > last)
        for j in range(tops.size if high else 0):
            if tops[j] > last:
                i = start + j
                for frame in range(n_rows):
                    x = np.float32(rows[frame][i]) - bias[i] - drift[frame]
                    if x > last:
                        tile[2 * _ROW + i] += _level(x, knots, spacing, per_adu) - _RUNGS


@finite_kernel
def _flush(
    tile: np.ndarray, edges: np.ndarray, at_zero: tuple, sums: np.ndarray, start: int, stop: int
) -> None:
    """Move the tile into the sums, less what its samples would have given had they all been 0."""
    added = 0
    for i in range(len(edges) - 1):
        added += (edges[i + 1] - edges[i] + 3) // 4 * 4
    for row in range(len(sums)):
        source, target = tile[row * _ROW :], sums[row][start:stop]
        constant = added * np.float64(at_zero[row - 1]) if row else 0.0
        for i in range(target.size):
            target[i] += np.float64(source[i]) - constant
            source[i] = 0


@finite_kernel
def _note_block(tile: np.ndarray, blocks: np.ndarray, block: int, start: int, stop: int) -> None:
    """Write a block's plain sums. After an odd block, the tile holds the one before it too."""
    if not blocks.size:
        return
    target = blocks[block][start:stop]
    if block % 2:
        before = blocks[block - 1][start:stop]
        for i in range(target.size):
            target[i] = tile[i] - before[i]
    else:
        for i in range(target.size):
            target[i] = tile[i]


@finite_kernel
def add_squares(blocks: np.ndarray, n_frames: np.ndarray, squares: np.ndarray) -> None:
    """Add the square of each block's sums. Blocks of no frames are left out."""
    for block in range(len(blocks)):
        if n_frames[block]:
            sums = blocks[block]
            for i in range(squares.size):
                squares[i] += np.float64(sums[i]) * np.float64(sums[i])


@finite_kernel
def _add_raw(
    raw: np.ndarray,
    frames: np.ndarray,
    bias: np.ndarray,
    drift: np.ndarray,
    step: Any,
    ladder: Any,
    smooth: Any,
    tall: Any,
    tile: np.ndarray,
    sums: np.ndarray,
    peak: np.ndarray,
    edges: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """Add (frames, pixels) that have neither smear nor a mask, straight from their raw values."""
    at_zero, highest = _features(np.float32(0), step, ladder, smooth), tile[_PEAK * _ROW :]
    run = bias.size // drift.shape[1]  # the pixels that share one drift: a frame, or a row
    for first in range(0, len(edges) - 1, 2):
        pair = edges[first : first + 3]
        for start in range(0, bias.size, _TILE):
            stop = min(start + _TILE, bias.size)
            for k in range(len(pair) - 1):
                begin, end = pair[k], pair[k + 1]
                if smooth is not None:
                    span = slice(start, stop)
                    while run == bias.size and begin + 8 <= end:
                        _add_eight(raw, frames[begin:], span, bias[span], drift[:, 0], smooth, tile)
                        begin += 8
                for i0 in range(begin, end, 4):
                    # The last frame fills up the last four, with a weight of 0.
                    i1, i2, i3 = min(i0 + 1, end - 1), min(i0 + 2, end - 1), min(i0 + 3, end - 1)
                    weights = np.float32(i1 - i0), np.float32(i2 - i1), np.float32(i3 - i2)
                    f0, f1, f2, f3 = frames[i0], frames[i1], frames[i2], frames[i3]
                    for y in range(start // run, (stop - 1) // run + 1):
                        a, b = max(start, y * run), min(stop, (y + 1) * run)
                        rows = raw[f0][a:b], raw[f1][a:b], raw[f2][a:b], raw[f3][a:b]
                        offsets = drift[f0, y], drift[f1, y], drift[f2, y], drift[f3, y]
                        part = tile[a - start :]
                        add_four(rows, bias[a:b], offsets, weights, step, ladder, smooth, part)
                        if tall is not None:
                            _climb_ladder(rows, i3 - i0 + 1, bias[a:b], offsets, tall, part)
                _note_block(tile, blocks, first + k, start, stop)
            _flush(tile, pair, at_zero, sums, start, stop)
            target = peak[start:stop]
            for i in range(target.size):
                target[i], highest[i] = max(target[i], highest[i]), 0


@finite_kernel
def _add_conditioned(
    stack: Stack,
    frames: np.ndarray,
    step: Any,
    ladder: Any,
    smooth: Any,
    tall: Any,
    tile: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
    peak: np.ndarray,
    edges: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """Add any frames, by conditioning four at a time into the first rows of ``work``."""
    zero = np.float32(0)
    at_zero, no_drift = _features(zero, step, ladder, smooth), (zero, zero, zero, zero)
    for first in range(0, len(edges) - 1, 2):
        pair = edges[first : first + 3]
        for start in range(0, peak.size, _TILE):
            stop = min(start + _TILE, peak.size)
            size = stop - start
            rows = work[0][:size], work[1][:size], work[2][:size], work[3][:size]
            no_bias = work[8][:size]
            for k in range(len(pair) - 1):
                end = pair[k + 1]
                for at in range(pair[k], end, 4):
                    n_rows = min(4, end - at)
                    four_in_a_row = n_rows == 4 and frames[at + 3] == frames[at] + 3
                    if four_in_a_row and stack.smear.size and not stack.mask.size:
                        restore_four(stack, frames[at], start, peak[start:stop], work)
                    else:
                        for j in range(n_rows):
                            condition_span(
                                stack, frames[at + j], start, stop, 0.0, work[j], work[4]
                            )
                            raise_peak(stack, frames[at + j], start, peak[start:stop])
                    weights = np.float32(n_rows > 1), np.float32(n_rows > 2), np.float32(n_rows > 3)
                    add_four(rows, no_bias, no_drift, weights, step, ladder, smooth, tile)
                    if tall is not None:
                        _climb_ladder(rows, n_rows, no_bias, no_drift, tall, tile)
                _note_block(tile, blocks, first + k, start, stop)
            _flush(tile, pair, at_zero, sums, start, stop)
