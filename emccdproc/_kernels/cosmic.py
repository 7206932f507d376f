"""Loops for the search for outliers: samples far above the same pixels in the nearby frames.

Only `band_sums` runs on every batch. The others compile when there is something to look at.
"""

import numpy as np

from .condition import Stack
from .jit import finite_kernel, kernel
from .short_rows import prefetch

#: The fewest frames in which a hit can be told from a star.
LEAST_FRAMES = 4
#: Pixels in one stretch of `band_sums`: a cache line of 16-bit values.
STRETCH = 32
_CONTEXT = 4  # frames on each side
_TAIL_STEP = 8
_LONGEST_TAIL = 20_000
_UNKNOWN = 1e30


@finite_kernel
def band_sums(raw: np.ndarray, starts: np.ndarray, length: int, out: np.ndarray) -> None:
    """Sum (frames, pixels) over the stretches at ``starts``, (bands, stretches), into ``out``."""
    for frame in range(len(raw)):
        for band in range(len(starts)):
            total = np.float32(0)
            for start in starts[band]:
                prefetch(raw, (frame + 1) * raw.shape[1] + start, length)
                for i in range(length):
                    total += np.float32(raw[frame, np.uint64(start + i)])
            out[frame, band] = total


@finite_kernel
def _value(stack: Stack, frame: int, y: int, x: int) -> float:
    drift = stack[2]
    return stack[0][frame, y, x] - stack[1][y, x] - drift[frame, min(y, drift.shape[1] - 1)]


@finite_kernel
def _hidden(stack: Stack, frame: int, y: int, x: int) -> bool:
    mask = stack[3]
    n_frames, ny, nx = mask.shape  # an axis of length 1 is broadcast
    return mask.size > 0 and mask[min(frame, n_frames - 1), min(y, ny - 1), min(x, nx - 1)]


@finite_kernel
def _seen(stack: Stack, frame: int, y: int, x: int) -> float:
    return 0.0 if _hidden(stack, frame, y, x) else _value(stack, frame, y, x)


@finite_kernel
def _usual(stack: Stack, frame: int, y: int, x: int) -> tuple[float, float, float]:
    """The lowest, mean and highest value of a pixel in the nearby frames, less any other hit."""
    n_frames = len(stack[0])
    first = max(0, min(frame - _CONTEXT, n_frames - 2 * _CONTEXT - 1))
    low, second, high, total, count = _UNKNOWN, 0.0, 0.0, 0.0, 0
    for other in range(first, min(n_frames, first + 2 * _CONTEXT + 1)):
        if other != frame and not _hidden(stack, other, y, x):
            value = _value(stack, other, y, x)
            second = max(second, min(high, value))
            low, high, total, count = min(low, value), max(high, value), total + value, count + 1
    if count < LEAST_FRAMES - 1:  # too little is known: nothing can stand out against this
        return 0.0, 0.0, _UNKNOWN
    if count > LEAST_FRAMES and high > 10 * second:
        return max(low, 0.0), (total - high) / (count - 1), second
    return max(low, 0.0), total / count, high


@finite_kernel
def _is_seed(stack: Stack, frame: int, y: int, x: int, ranges: tuple[float, float]) -> bool:
    ny, nx = stack[1].shape
    value = _value(stack, frame, y, x)
    low, _, high = _usual(stack, frame, y, x)
    if value < high + ranges[0] * (high - low):
        return False
    lit = 0
    for j in range(max(y - 1, 0), min(y + 2, ny)):
        for i in range(max(x - 1, 0), min(x + 2, nx)):
            if not _hidden(stack, frame, j, i) and 0.7 * (_value(stack, frame, j, i) - low) > value:
                return False
            nearby = _usual(stack, frame, j, i)[2]
            high = max(high, nearby) if nearby < _UNKNOWN else high
            far_y, far_x = y + 8 * (j - y), x + 8 * (i - x)
            if 0 <= far_y < ny and 0 <= far_x < nx:
                lit += _value(stack, frame, far_y, far_x) - high > 0.1 * (value - high)
    # With light on most sides, eight pixels away, this is noise on a flash that fills the field.
    return value > high + ranges[1] * (high - low) and lit < 6


@finite_kernel
def _any_above(values: np.ndarray, levels: np.ndarray, least: np.float32) -> bool:
    count = np.float32(0)
    for i in range(values.size):
        count += np.float32(1) if values[i] - levels[i] > least else np.float32(0)
    return bool(count > 0)


@kernel
def find_seeds(
    stack: Stack, peak: np.ndarray, floor: float, ranges: tuple[float, float]
) -> np.ndarray:
    """Flat indices into the stack of the peaks that stand out from the nearby frames.

    ``peak`` is each pixel's highest raw value, and ``floor`` the least height in adu. A seed
    exceeds the highest nearby value by ``ranges`` times the range of those values: the first for
    its own pixel, the second for the pixels around it.
    """
    bias = stack[1]
    n_frames, ny, nx = stack[0].shape
    found = []
    least = np.float32(floor + stack[2].min())
    for y in range(ny):
        tops, levels = peak[y * nx : (y + 1) * nx], bias[y]
        for x in range(nx if _any_above(tops, levels, least) else 0):
            if tops[x] - levels[x] <= least:
                continue
            a, b = _seen(stack, 0, y, x), _seen(stack, n_frames // 2, y, x)
            c = _seen(stack, n_frames - 1, y, x)
            limit = floor + 2.5 * max(min(max(a, b), max(min(a, b), c)), 0.0)  # their median
            if tops[x] - levels[x] - (least - floor) <= limit:
                continue
            for frame in range(n_frames):
                if _value(stack, frame, y, x) <= limit or _hidden(stack, frame, y, x):
                    continue
                if _is_seed(stack, frame, y, x, ranges):
                    found.append((frame * ny + y) * nx + x)
    return np.array(found, dtype=np.int64)


@kernel
def grow_cores(stack: Stack, seeds: np.ndarray, height: float) -> tuple[np.ndarray, np.ndarray]:
    """The connected samples around seeds that exceed twice their usual top by ``height``.

    The seeds are in the order of their frames. Return the flat indices of the samples, one core
    after the other, and where each core starts among them.
    """
    ny, nx = stack[1].shape
    taken_in = np.zeros(ny * nx, np.int32)  # the last frame, from 1, in which a pixel joined a core
    members, starts = [0 for _ in range(0)], [0 for _ in range(0)]  # empty, but typed
    for seed in seeds:
        frame, pixel = divmod(seed, ny * nx)
        if taken_in[pixel] == frame + 1:
            continue
        taken_in[pixel], done = frame + 1, len(members)
        starts.append(done)
        members.append(seed)
        while done < len(members):
            y, x = divmod(members[done] - frame * ny * nx, nx)
            done += 1
            for j in range(max(y - 1, 0), min(y + 2, ny)):
                for i in range(max(x - 1, 0), min(x + 2, nx)):
                    value = _value(stack, frame, j, i)
                    if taken_in[j * nx + i] == frame + 1 or value <= height:
                        continue
                    high = _usual(stack, frame, j, i)[2]
                    if value > (2 * high if high < _UNKNOWN else 0.0) + height:
                        taken_in[j * nx + i] = frame + 1
                        members.append((frame * ny + j) * nx + i)
    return np.array(members), np.array(starts)


@finite_kernel
def tail_end(stack: Stack, frame: int, start: int, gain: float, noise: float) -> int:
    """The flat pixel at which a tail that begins at ``start`` has faded well below the noise."""
    size, nx = stack[1].size, stack[1].shape[1]
    end = start
    while end < min(size, start + _LONGEST_TAIL):
        raised = 0
        for pixel in range(end, min(end + _TAIL_STEP, size)):
            y, x = divmod(pixel, nx)
            low, mean, _ = _usual(stack, frame, y, x)
            usual = mean + 0.5 * np.sqrt(2 * gain * low) if low > noise else 0.0
            raised += _value(stack, frame, y, x) > usual + noise
        if 2 * raised <= _TAIL_STEP:
            break
        end += _TAIL_STEP
    return min(size, end + (end - start) + _TAIL_STEP)
