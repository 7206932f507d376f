"""Locating the peak of empty pixels in a frame or a row.

Samples within `WINDOW` read-noise sigmas of a trial centre give four weighted moments, and those in
a wider window above it, where electrons lie, give four more. Three fixed combinations of them
estimate the number of empty samples, and that number times the peak's offset (in sigmas) and times
its relative excess width.
"""

from typing import NamedTuple

import numpy as np

from .condition import Stack, condition_span
from .jit import finite_kernel, kernel

Region = tuple[int, int, int, int]

WINDOW = 4.0
ORDERS = 8
#: After the moments come the number of samples, and the number more than 6 sigma below the centre.
VALID, FAR_BELOW, N_SUMS = ORDERS, ORDERS + 1, ORDERS + 2
#: An offset is applied when it exceeds its standard error this many times.
SIGNIFICANCE = 4.0
# There are many more frames than runs, so one frame alone needs more.
_ALONE = 5.5

_MASKED = 1e9
_SECOND_LOOK = 32768
_LOOKBACK = 4
_NARROW = 128


class Locator(NamedTuple):
    """The three combinations, and what is known of their errors."""

    weights: np.ndarray
    noise: float
    #: Half the width of the upper window, in adu.
    reach: float
    #: Variances for one sample.
    count_variance: float
    shift_variance: float
    width_variance: float
    #: The variance of the shift for a sample that holds electrons.
    lit_variance: float
    #: With a smaller share of empty samples, light would leak into the offset.
    least_share: float
    #: The systematic error in sigmas: in the dark, and per lit share and its cube.
    floor: float
    gain_floor: float
    light_floor: float


@finite_kernel
def _moments(x: np.ndarray, centre: float, locator: Locator, out: np.ndarray) -> None:
    zero, one = np.float32(0), np.float32(1)
    middle, scale = np.float32(centre), np.float32(1 / (WINDOW * locator.noise))
    ratio = np.float32(WINDOW * locator.noise / locator.reach)
    m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = valid = below = zero
    for i in range(x.size):
        far = (x[i] - middle) * scale
        u, v = min(max(far, -one), one), min(max(far * ratio - one, -one), one)
        a, b = (one - u * u) * (one - u * u), (one - v * v) * (one - v * v)
        m0 += a
        m1 += a * u
        m2 += a * (u * u)
        m3 += a * (u * u) * u
        m4 += b
        m5 += b * v
        m6 += b * (v * v)
        m7 += b * (v * v) * v
        valid += one if x[i] < np.float32(_MASKED / 2) else zero
        below += one if far < np.float32(-6 / WINDOW) else zero
    out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = m0, m1, m2, m3, m4, m5, m6, m7
    out[VALID], out[FAR_BELOW] = valid, below


@finite_kernel
def _add(sums: np.ndarray, total: np.ndarray) -> None:
    for j in range(N_SUMS):
        total[j] += sums[j]


@finite_kernel
def _mean_below(x: np.ndarray, limit: float) -> float:
    total = count = np.float32(0)
    for i in range(x.size):
        below = x[i] <= np.float32(limit)
        total += x[i] if below else np.float32(0)
        count += np.float32(1) if below else np.float32(0)
    return float(total / count) if count > 0 else limit


@finite_kernel
def read_peak(sums: np.ndarray, locator: Locator) -> tuple[bool, float, float, float, float]:
    """From summed moments: is there a peak, its offset, error and floor in adu, and excess width.

    A peak that is too weak to go by still has these, unless there is none at all.
    """
    count = shift = width = 0.0
    for j in range(ORDERS):
        count += locator.weights[0, j] * sums[j]
        shift += locator.weights[1, j] * sums[j]
        width += locator.weights[2, j] * sums[j]
    inside = sums[0] * 1.125  # an empty sample weighs 1 / 1.125 on average
    margin = 3 * np.sqrt(locator.count_variance * sums[VALID])
    if count < max(3, 0.08 * sums[VALID]) or count - margin > 1.2 * inside:
        return False, 0.0, 0.0, 0.0, 0.0
    noise, lit = locator.noise, max(1 - count / sums[VALID], 0.0)
    error = (
        noise
        * np.sqrt(sums[VALID] * (locator.shift_variance * (1 - lit) + locator.lit_variance * lit))
        / count
    )
    systematic = locator.floor + locator.gain_floor * lit + locator.light_floor * lit * lit * lit
    clear = count - margin > locator.least_share * sums[VALID]
    return clear, noise * shift / count, error, noise * systematic, width / count


@finite_kernel
def _has_a_foot(x: np.ndarray, centre: float, count: float, locator: Locator) -> bool:
    """Whether as few samples lie 3 sigma below as a peak leaves. Only low gain needs the test."""
    below, limit = np.float32(0), np.float32(centre - 3 * locator.noise)
    for i in range(x.size if locator.least_share > 0.2 else 0):
        below += np.float32(1) if x[i] < limit else np.float32(0)
    allowed = 0.004 * min(count, x.size)
    return bool(below < allowed + 4 * np.sqrt(allowed) + 2)


@finite_kernel
def _attracts(x: np.ndarray, centre: float, locator: Locator, sums: np.ndarray) -> bool:
    """Whether the offset points back to the centre from both sides.

    The hump that light makes at low gain can give an offset of zero too, but not this.
    """
    weights, noise = locator.weights, locator.noise
    count = pull = 0.0
    for j in range(ORDERS):
        count += weights[0, j] * sums[j]
    for side in (-0.25, 0.25):
        _moments(x, centre + side * noise, locator, sums)
        for j in range(ORDERS):
            pull -= 8 * side * weights[1, j] * sums[j]
    return pull > 0.3 * count and _has_a_foot(x, centre, count, locator)


@finite_kernel
def _climb(
    x: np.ndarray, centre: float, locator: Locator, sums: np.ndarray
) -> tuple[bool, float, float, float]:
    noise = locator.noise
    for attempt in range(12):
        _moments(x, centre, locator, sums)
        if sums[0] <= 0.1 * sums[VALID]:
            break
        found, step, error, floor, width = read_peak(sums, locator)
        if found and abs(step) < (0.05 if attempt < 8 else 0.2) * noise:
            # In lit frames at low gain, a wide peak is the hump of the electrons.
            doubtful = locator.least_share > 0.2 and sums[0] < 0.65 * sums[VALID]
            chance = 3 * error / noise
            fits = abs(width) < (0.08 + 0.4 * chance if doubtful else 0.25 + chance)
            fits = fits and _attracts(x, centre, locator, sums)
            return fits, centre + step, error, floor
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
    stack: Stack,
    frame: int,
    region: Region,
    wanted: int,
    turn: int,
    out: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Write about ``wanted`` samples from some rows of the region, which ``turn`` chooses.

    Return how many.
    """
    nx = stack[1].shape[1]
    y0, y1, x0, x1 = region
    stride = max(1, min((y1 - y0) * (x1 - x0) // wanted, (y1 - y0) // 4))
    if x1 - x0 == nx and (stride == 1 or nx < _NARROW):  # short rows are cheaper in one piece
        rows = (y1 - y0) // stride
        start = (y0 + turn % (y1 - y0 - rows + 1)) * nx
        condition_span(stack, frame, start, start + rows * nx, _MASKED, out, scratch[0])
        return rows * nx
    size, skip = 0, min(x0, _LOOKBACK)
    for y in range(y0 + turn % stride, y1, stride):
        row, target = scratch[1], out[size : size + x1 - x0]
        condition_span(stack, frame, y * nx + x0 - skip, y * nx + x1, _MASKED, row, scratch[0])
        row = row[skip:]
        for i in range(target.size):
            target[i] = row[i]
        size += target.size
    return size


@finite_kernel
def _area(region: Region) -> int:
    return (region[1] - region[0]) * (region[3] - region[2])


@finite_kernel
def _first_look(region: Region, locator: Locator, n_frames: int) -> int:
    """The samples of a frame that are looked at unless it has drifted; more, if frames are few."""
    area = _area(region)
    share = max(min(max(area / 8, 130), 1200), 70_000 / n_frames)
    return int(min(share * min(locator.shift_variance, 7.0), area))


@finite_kernel
def _limit(chance: float, floor: float) -> float:
    return np.sqrt(chance * chance + floor * floor)


@finite_kernel
def _stays(sums: np.ndarray, sigmas: float, locator: Locator) -> tuple[bool, bool]:
    """Given the moments about a level: is there a peak, and do they fit that level."""
    found, step, error, floor, _ = read_peak(sums, locator)
    most = min(_limit(sigmas * error, floor), (1.0 if found else 0.3) * locator.noise)
    return found, abs(step) < most


@finite_kernel
def _measure(
    x: np.ndarray, level: float, sigmas: float, locator: Locator, sums: np.ndarray, work: np.ndarray
) -> tuple[bool, float, float]:
    """Given the moments about a level: is there a peak; and if surely elsewhere, where, to what."""
    found, stays = _stays(sums, sigmas, locator)
    # A level that fits is kept even if its peak is weak: a search could only find a false one.
    if stays:
        return found, level, 0.0
    found, centre, error, floor = _locate(x, level, locator, work)
    if found and abs(centre - level) > _limit(sigmas * error, floor):
        return True, centre, error
    return found, level, 0.0


@finite_kernel
def _follow_group(
    stack: Stack,
    frames: tuple[int, int],
    region: Region,
    locator: Locator,
    expected: float,
    buffers: tuple,
    out: tuple,
) -> None:
    """Measure a group of frames together, and then each one against the group."""
    samples, scratch, ends, sums = buffers
    levels, errors, total = out
    first, size = frames[0], frames[1] - frames[0]
    pooled, work = sums[size], sums[size + 1]
    pooled[:] = 0
    look, turn, nx = _first_look(region, locator, len(stack[0])), 0, stack[1].shape[1]
    for i in range(min(nx, 4)):  # the noise chooses the rows, so that all take their turn
        turn = 31 * turn + int(abs(stack[0][first, 0, i])) % 65536
    # Narrow frames keep to the same rows, which the processor then fetches ahead.
    onward = int(nx >= _NARROW)
    for i in range(size):
        x = samples[ends[i] :]
        ends[i + 1] = ends[i] + _gather(
            stack, first + i, region, look, turn + onward * i, x, scratch
        )
    for i in range(size):  # apart from the loop above, whose reads from memory can then overlap
        _moments(samples[ends[i] : ends[i + 1]], expected, locator, sums[i])
        _add(sums[i], pooled)
    seen, base, shared = _measure(
        samples[: ends[size]], expected, _ALONE - 1, locator, pooled, work
    )
    singly = size > 1 and ends[1] > 16 * max(locator.count_variance, 2.0)
    strays = 0
    for i in range(size):
        if base != expected:
            _moments(samples[ends[i] : ends[i + 1]], base, locator, sums[i])
        if singly and seen:
            strays += not _stays(sums[i], 3.0, locator)[1]
    if seen and strays == 0 and size > 1:
        for i in range(size):
            levels[first + i], errors[first + i] = base, shared * np.sqrt(size)
            _add(sums[i], total)
        return
    # Where the level jumps from frame to frame, each frame's own is better than the group's.
    sigmas = 0.0 if strays > 3 + size // 16 else _ALONE
    for i in range(size):
        x, level, error = samples[ends[i] : ends[i + 1]], base, 0.0
        if singly and (seen or i < 2):
            found, level, error = _measure(x, base, sigmas, locator, sums[i], work)
            seen |= found
        error = shared if size == 1 else error
        if error > 0 and x.size < _area(region):
            more = samples[ends[size] :]
            more = more[
                : _gather(
                    stack, first + i, region, max(look, _SECOND_LOOK), turn + i, more, scratch
                )
            ]
            better = _climb(more, level, locator, work)
            if better[0]:
                level, error = better[1], better[2]
        if level != base:
            _moments(x, level, locator, sums[i])
        levels[first + i], errors[first + i] = level, error if error else shared * np.sqrt(size)
        _add(sums[i], total)


@kernel
def frame_offsets(
    stack: Stack, region: Region, locator: Locator, expected: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's level and its error, which are ``expected`` and 0 unless it is surely elsewhere.

    The third value sums the moments about each frame's adopted level. From it the run as a whole
    measures an offset too small to see in any group of frames.
    """
    n_frames, nx = len(stack[0]), stack[1].shape[1]
    area, look = _area(region), _first_look(region, locator, n_frames)
    n_groups = min(max(n_frames * look // _SECOND_LOOK, 1), n_frames)
    most = n_frames // n_groups + 1
    room = most * min(area, 2 * look + 9 * nx) + min(area, 2 * max(look, _SECOND_LOOK) + 9 * nx)
    buffers = (
        np.empty(room, np.float32),
        np.empty((2, nx), np.float32),
        np.zeros(most + 1, np.int64),
        np.empty((most + 2, N_SUMS)),
    )
    out = np.empty(n_frames), np.empty(n_frames), np.zeros(N_SUMS)
    for group in range(n_groups):
        frames = group * n_frames // n_groups, (group + 1) * n_frames // n_groups
        _follow_group(stack, frames, region, locator, expected, buffers, out)
    return out


@kernel
def row_offsets(
    stack: Stack, region: Region, locator: Locator, expected: float, worst_error: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's offset from ``expected`` and its error, both 0 where it cannot be measured.

    The third value sums the moments about each row's adopted level.
    """
    n_frames, ny, nx = stack[0].shape
    offsets, errors, total = np.zeros((n_frames, ny)), np.zeros((n_frames, ny)), np.zeros(N_SUMS)
    row, scratch, sums = np.empty(nx, np.float32), np.empty((2, nx), np.float32), np.empty(N_SUMS)
    for frame in range(n_frames):
        for y in range(region[0], region[1]):
            x = row[: _gather(stack, frame, (y, y + 1, region[2], region[3]), nx, y, row, scratch)]
            found, centre, error, _ = _locate(x, expected, locator, sums)
            if found and error < worst_error:
                offsets[frame, y], errors[frame, y] = centre - expected, error
            _moments(x, expected + offsets[frame, y], locator, sums)
            _add(sums, total)
    return offsets, errors, total
