"""Finding cosmic rays: bright, sharper than any image of a point, and there for one frame only."""

import numpy as np

from .condition import Stack
from .jit import finite_kernel, kernel

#: The fewest frames in which a hit can be told from a star.
LEAST_FRAMES = 4
_CONTEXT = 4  # frames on each side
_TAIL_STEP = 8
_LARGEST = 20_000  # pixels in one hit, and in one tail


@finite_kernel
def _value(stack: Stack, frame: int, y: int, x: int) -> float:
    raw, bias, drift, _, _ = stack
    return raw[frame, y, x] - bias[y, x] - drift[frame, min(y, drift.shape[1] - 1)]


@finite_kernel
def _usual(stack: Stack, frame: int, y: int, x: int) -> tuple[float, float, float]:
    """The lowest, mean and highest value of a pixel in the nearby frames, less any other hit."""
    n_frames, mask = len(stack[0]), stack[3]
    first = max(0, min(frame - _CONTEXT, n_frames - 2 * _CONTEXT - 1))
    low, second, high, total, count = 1e30, 0.0, 0.0, 0.0, 0
    for other in range(first, min(n_frames, first + 2 * _CONTEXT + 1)):
        if other != frame and not (mask.size and mask[min(other, len(mask) - 1), y, x]):
            value = _value(stack, other, y, x)
            second = max(second, min(high, value))
            low, high, total, count = min(low, value), max(high, value), total + value, count + 1
    if count < LEAST_FRAMES - 1:  # too little is known: nothing can stand out against this
        return 0.0, 0.0, 1e30
    if count > LEAST_FRAMES and high > 10 * second:
        return max(low, 0.0), (total - high) / (count - 1), second
    return max(low, 0.0), total / count, high


@finite_kernel
def _is_hit(stack: Stack, frame: int, y: int, x: int, floor: float) -> bool:
    ny, nx = stack[1].shape
    mask = stack[3]
    value = _value(stack, frame, y, x)
    low, _, high = _usual(stack, frame, y, x)
    if value < high + 7 * (high - low):
        return False
    height = value - low
    across = along = 0.0
    lowest, glow, lit, around = height, 0.0, 0, 0
    for j in range(max(y - 1, 0), min(y + 2, ny)):
        for i in range(max(x - 1, 0), min(x + 2, nx)):
            if j == y and i == x:
                continue
            hidden = mask.size and mask[min(frame, len(mask) - 1), j, i]
            near = height if hidden else _value(stack, frame, j, i) - low
            nearby_high = _usual(stack, frame, j, i)[2]
            high = max(high, nearby_high) if nearby_high < 1e29 else high
            if 0.7 * near > height:
                return False
            lit, around = lit + (near > 0.12 * height), around + 1
            glow += min(max(near, 0.0), 0.25 * height)
            if j == y or i == x:
                lowest = min(lowest, near)
                along += near if j == y else 0.0
                across += near if i == x else 0.0
    # A star two pixels wide leaves half its peak on each side, and never under a quarter.
    across = across if 0 < y < ny - 1 else 2 * across if ny > 1 else height
    along = along if 0 < x < nx - 1 else 2 * along if nx > 1 else height
    sharp = min(across, along) < 0.4 * height or 12 * lowest < height
    # Noise can make one side of a star look sharp, but a track lights few of its neighbours.
    beyond_noise = np.sqrt(height) > np.sqrt(floor) + 1.3 * np.sqrt(glow / max(around, 1))
    return sharp and 2 * lit <= around and beyond_noise and value > high + 4 * (high - low)


@finite_kernel
def _any_above(values: np.ndarray, levels: np.ndarray, least: np.float32) -> bool:
    count = np.float32(0)
    for i in range(values.size):
        count += np.float32(1) if values[i] - levels[i] > least else np.float32(0)
    return bool(count > 0)


@kernel
def find_hits(stack: Stack, peak: np.ndarray, floor: float) -> np.ndarray:
    """Flat indices into the stack of the hits' brightest pixels.

    ``peak`` is each pixel's highest raw value, and ``floor`` the least height of a hit in adu.
    """
    raw, bias, drift, mask, _ = stack
    n_frames, ny, nx = raw.shape
    found = []
    least = np.float32(floor + drift.min())
    for y in range(ny):
        tops, levels = peak[y * nx : (y + 1) * nx], bias[y]
        for x in range(nx if _any_above(tops, levels, least) else 0):
            if tops[x] - levels[x] <= least:
                continue
            a, b = _value(stack, 0, y, x), _value(stack, n_frames // 2, y, x)
            c = _value(stack, n_frames - 1, y, x)
            limit = floor + 2.5 * max(min(max(a, b), max(min(a, b), c)), 0.0)  # their median
            if tops[x] - levels[x] - (least - floor) <= limit:
                continue
            for frame in range(n_frames):
                if _value(stack, frame, y, x) <= limit or (
                    mask.size and mask[min(frame, len(mask) - 1), y, x]
                ):
                    continue
                if _is_hit(stack, frame, y, x, floor):
                    found.append((frame * ny + y) * nx + x)
    return np.array(found, dtype=np.int64)


@kernel
def _tail_end(stack: Stack, frame: int, start: int, gain: float, noise: float) -> int:
    """The flat pixel at which a tail that begins at ``start`` has faded well below the noise."""
    size, nx = stack[1].size, stack[1].shape[1]
    end = start
    while end < min(size, start + _LARGEST):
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


@kernel
def hit_extent(
    stack: Stack, frame: int, seeds: np.ndarray, gain: float, noise: float
) -> tuple[np.ndarray, int]:
    """The flat pixels of one frame that its hits spoil, with rims and tails; and how many hits."""
    ny, nx = stack[1].shape
    core, spoiled = np.zeros(ny * nx, np.bool_), np.zeros(ny * nx, np.bool_)
    n_hits, first, last = 0, ny * nx, 0
    for seed in seeds:
        if spoiled[seed]:
            continue
        n_hits += 1
        core[seed] = True
        members, done = [seed], 0
        while done < min(len(members), _LARGEST):
            y, x = divmod(members[done], nx)
            done += 1
            for j in range(max(y - 1, 0), min(y + 2, ny)):
                for i in range(max(x - 1, 0), min(x + 2, nx)):
                    pixel = j * nx + i
                    spoiled[pixel] = True
                    first, last = min(first, pixel), max(last, pixel + 1)
                    high = _usual(stack, frame, j, i)[2]
                    limit = (2 * high if high < 1e29 else 0.0) + 5 * (gain + noise)
                    if not core[pixel] and _value(stack, frame, j, i) > limit:
                        core[pixel] = True
                        members.append(pixel)
        for pixel in members:
            if pixel + 1 < core.size and not core[pixel + 1]:
                end = _tail_end(stack, frame, pixel + 1, gain, noise)
                spoiled[pixel:end] = True
                last = max(last, end)
    return first + np.flatnonzero(spoiled[first:last]), n_hits
