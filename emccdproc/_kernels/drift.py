"""Locating the peak of empty pixels in a frame or a row.

Samples within `WINDOW` read-noise sigmas of a trial centre give six weighted moments. Three fixed
combinations of them, the rows of ``weights``, estimate the number of empty samples, and that number
times the peak's offset (in sigmas) and times its relative excess width.

A *locator* is ``(weights, noise, shift_variance, count_variance, floor, light_floor)``: the
variances are per sample, and the floors bound the systematic error in sigmas, in the dark and per
unit of lit share.
"""

import numpy as np

from .condition import Stack, condition_span
from .jit import finite_kernel, kernel

Locator = tuple[np.ndarray, float, float, float, float, float]
Region = tuple[int, int, int, int]

WINDOW = 4.0
ORDERS = 6
#: After the moments come the number of samples, and the number more than 6 sigma below the centre.
VALID, FAR_BELOW, N_SUMS = ORDERS, ORDERS + 1, ORDERS + 2
#: An offset is applied when it exceeds its standard error this many times.
SIGNIFICANCE = 3.5

_MASKED = 1e9
_FIRST_LOOK, _SECOND_LOOK = 4096, 32768
_LOOKBACK = 4


@finite_kernel
def _moments(x: np.ndarray, centre: float, noise: float, out: np.ndarray) -> None:
    zero, one = np.float32(0), np.float32(1)
    middle, scale = np.float32(centre), np.float32(1 / (WINDOW * noise))
    m0 = m1 = m2 = m3 = m4 = m5 = valid = below = zero
    for i in range(x.size):
        far = (x[i] - middle) * scale
        u = min(max(far, -one), one)
        square = u * u
        w0 = (one - square) * (one - square)
        w2 = w0 * square
        w4 = w2 * square
        m0 += w0
        m1 += w0 * u
        m2 += w2
        m3 += w2 * u
        m4 += w4
        m5 += w4 * u
        valid += one if x[i] < np.float32(_MASKED / 2) else zero
        below += one if far < np.float32(-6 / WINDOW) else zero
    out[0], out[1], out[2], out[3], out[4], out[5] = m0, m1, m2, m3, m4, m5
    out[VALID], out[FAR_BELOW] = valid, below


@finite_kernel
def _mean_below(x: np.ndarray, limit: float) -> float:
    total = count = np.float32(0)
    for i in range(x.size):
        below = x[i] <= np.float32(limit)
        total += x[i] if below else np.float32(0)
        count += np.float32(1) if below else np.float32(0)
    return total / count if count > 0 else limit


@finite_kernel
def read_peak(sums: np.ndarray, locator: Locator) -> tuple[bool, float, float, float, float]:
    """From summed moments: is there a peak, its offset, error and floor in adu, and excess width."""
    weights, noise, shift_variance, count_variance, floor, light_floor = locator
    count = shift = width = 0.0
    for j in range(ORDERS):
        count += weights[0, j] * sums[j]
        shift += weights[1, j] * sums[j]
        width += weights[2, j] * sums[j]
    inside = sums[0] * 1.125  # an empty sample weighs 1 / 1.125 on average
    if count < 3 or count - 3 * np.sqrt(count_variance * inside) < 0.15 * sums[VALID]:
        return False, 0.0, 0.0, 0.0, 0.0
    error = noise * np.sqrt(shift_variance * inside) / count
    systematic = noise * (floor + light_floor * max(1 - count / sums[VALID], 0.0))
    return True, noise * shift / count, error, systematic, width / count


@finite_kernel
def _climb(
    x: np.ndarray, centre: float, locator: Locator, sums: np.ndarray
) -> tuple[bool, float, float, float]:
    noise = locator[1]
    for _ in range(10):
        _moments(x, centre, noise, sums)
        if sums[0] <= 0.1 * sums[VALID]:
            break
        found, step, error, floor, width = read_peak(sums, locator)
        if found and abs(step) < 0.2 * noise:
            return abs(width) < 0.25 + 3 * error / noise, centre + step, error, floor
        if not (found and abs(step) < noise):
            step = 1.3 * WINDOW * noise * sums[1] / sums[0]
            if abs(step) < 0.2 * noise:
                break
        centre += step
    return False, 0.0, 0.0, 0.0


@finite_kernel
def _locate(
    x: np.ndarray, start: float, locator: Locator, sums: np.ndarray
) -> tuple[bool, float, float, float]:
    """Climb from ``start``, then from ever lower means, which close in on the lowest peak."""
    limit = _MASKED / 2
    peak = _climb(x, start, locator, sums)
    for attempt in range(5):
        if peak[0]:
            break
        limit = _mean_below(x, limit)
        if attempt > 0:
            peak = _climb(x, limit, locator, sums)
    return peak


@finite_kernel
def _gather(
    stack: Stack, frame: int, region: Region, wanted: int, out: np.ndarray, scratch: np.ndarray
) -> int:
    """Write about ``wanted`` samples from evenly spaced rows of the region; return how many.

    The frame's own values choose the rows, so that all rows take their turn, and the choice does
    not depend on how the frames were batched.
    """
    raw, nx = stack[0], stack[1].shape[1]
    y0, y1, x0, x1 = region
    stride = max(1, min((y1 - y0) * (x1 - x0) // wanted, (y1 - y0) // 4))
    if stride == 1 and x1 - x0 == nx:
        condition_span(stack, frame, y0 * nx, y1 * nx, _MASKED, out, scratch[0])
        return (y1 - y0) * nx
    turn = 0
    for x in range(min(nx, 4)):
        turn = 31 * turn + int(abs(raw[frame, 0, x])) % 65536
    size, skip = 0, min(x0, _LOOKBACK)
    for y in range(y0 + turn % stride, y1, stride):
        row, target = scratch[1], out[size : size + x1 - x0]
        condition_span(stack, frame, y * nx + x0 - skip, y * nx + x1, _MASKED, row, scratch[0])
        row = row[skip:]
        for i in range(target.size):
            target[i] = row[i]
        size += target.size
    return size


@kernel
def frame_offsets(
    stack: Stack, region: Region, locator: Locator, expected: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's offset from ``expected`` and its error, both 0 unless it is significant.

    The third value sums the moments about each frame's adopted level. From it the run as a whole
    measures an offset too small to see in any one frame.
    """
    n_frames, nx = len(stack[0]), stack[1].shape[1]
    offsets, errors = np.zeros(n_frames), np.zeros(n_frames)
    room = min(stack[1].size, 2 * _SECOND_LOOK + 9 * nx)
    few, many = np.empty(room, np.float32), np.empty(room, np.float32)
    scratch = np.empty((2, nx), np.float32)
    sums, total = np.empty(N_SUMS), np.zeros(N_SUMS)
    for frame in range(n_frames):
        x = few[: _gather(stack, frame, region, _FIRST_LOOK, few, scratch)]
        _moments(x, expected, locator[1], sums)
        found, step, error, floor, _ = read_peak(sums, locator)
        if not found or abs(step) > min(np.hypot(SIGNIFICANCE * error, floor), locator[1]):
            found, centre, error, floor = _locate(x, expected, locator, sums)
            if found and abs(centre - expected) > np.hypot(SIGNIFICANCE * error, floor):
                more = many[: _gather(stack, frame, region, _SECOND_LOOK, many, scratch)]
                better = _climb(more, centre, locator, sums)
                if better[0]:
                    centre, error = better[1], better[2]
                offsets[frame], errors[frame] = centre - expected, error
            _moments(x, expected + offsets[frame], locator[1], sums)
        for j in range(N_SUMS):
            total[j] += sums[j]
    return offsets, errors, total


@kernel
def row_offsets(
    stack: Stack, region: Region, locator: Locator, expected: float, worst_error: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's offset from ``expected`` and its error, both 0 where it cannot be measured."""
    n_frames, ny, nx = stack[0].shape
    offsets, errors = np.zeros((n_frames, ny)), np.zeros((n_frames, ny))
    row, scratch, sums = np.empty(nx, np.float32), np.empty((2, nx), np.float32), np.empty(N_SUMS)
    for frame in range(n_frames):
        for y in range(region[0], region[1]):
            x = row[: _gather(stack, frame, (y, y + 1, region[2], region[3]), nx, row, scratch)]
            found, centre, error, _ = _locate(x, expected, locator, sums)
            if found and error < worst_error:
                offsets[frame, y], errors[frame, y] = centre - expected, error
    return offsets, errors
