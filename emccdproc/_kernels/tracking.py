"""Following guide stars from one frame to the next. See `stamps` for terms.

A *pose* is ``(shift, rotation)``, two complex numbers: a star at ``place`` in the reference lies at
``shift + rotation * place`` in the frame. An *amplitude* is a star's flux as a Gaussian filter
measures it.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import finite_subroutine, kernel
from .short_rows import prefetch
from .stamps import Camera


class Rules(NamedTuple):
    """The statistical constants of `follow`; ``_field/follower.py`` gives their reasons."""

    wanted_sigmas: float
    least_sigmas: float
    telling_sigmas: float
    least_change: float
    changed_share: float
    least_share: float
    memory: float
    widest_window: int
    turn_per_block: float
    farthest: float


#: The entries of a follower's state. All are complex, but only the pose has imaginary parts.
SHIFT, ROTATION, JITTER, SKY_VARIANCE = range(4)


@kernel
def mean_box(
    cube: np.ndarray, camera: Camera, frames: np.ndarray, left: int, bottom: int, out: np.ndarray
) -> None:
    """Fill ``out[0]`` with the mean light of some frames in a box, and ``out[1]`` with counts."""
    f, u, (_, ny, nx), (_, rows, columns) = np.float32, np.uint64, cube.shape, out.shape
    scale, zero, top = f(camera.scale), f(camera.zero), f(camera.top)
    for row in range(rows):
        for k in range(columns):
            out[0, row, k] = out[1, row, k] = 0
    start, stop = max(left, 0), min(left + columns, nx)
    for row in range(max(bottom, 0), min(bottom + rows, ny) if stop > start else 0):
        y, j = u(row), u(row - bottom)
        for frame in frames:
            prefetch(cube, ((frame + len(frames)) * ny + row) * nx + start, stop - start)
            plane = u(frame if len(camera.dark) > 1 else 0)
            for k in range(stop - start):
                x, i = u(start + k), u(start - left + k)
                value, dark = cube[u(frame), y, x], camera.dark[plane, y, x]
                seen = value > f(-np.inf)
                out[0, j, i] += min(value, top) * scale - zero - dark if seen else f(0)
                out[1, j, i] += f(seen)
        for k in range(stop - start):
            x, i = u(start + k), u(start - left + k)
            count = out[1, j, i] * f(camera.usable[y, x])
            light = out[0, j, i] / (max(count, f(1)) * camera.flat[y, x])
            out[0, j, i], out[1, j, i] = light if count else f(0), count


@finite_subroutine
def _correlate(source: np.ndarray, taps: np.ndarray, step: int, size: int, out: np.ndarray) -> None:
    for i in range(size):
        out[i] = 0
    for k in range(len(taps)):
        tap, moved = taps[k], source[k * step :]
        for i in range(size):
            out[i] += tap * moved[i]


@finite_subroutine
def _filter(box: np.ndarray, taps: np.ndarray, out: np.ndarray) -> float:
    """Filter a box less its sky, which is the mean of its border. Return that sky.

    The box is spoiled. The rows of ``out`` are as long as the box's, so that one loop serves all
    of them and vectorises; the last ``len(taps) - 1`` entries of each mean nothing.
    """
    side = box.shape[1]
    total = seen = np.float32(0)
    for k in range(side):
        for j, i in ((0, k), (side - 1, k), (k, 0), (k, side - 1)):
            total, seen = total + box[0, j, i], seen + np.float32(box[1, j, i] > 0)
    sky = total / max(seen, np.float32(1))
    light, count = box[0].reshape(side * side), box[1].reshape(side * side)
    for i in range(side * side):
        light[i] -= sky * np.float32(count[i] > 0)
    _correlate(light, taps, side, out.size, count)
    _correlate(count, taps, 1, out.size, out.reshape(out.size))
    return float(sky)


@finite_subroutine
def _sigmas(amplitude: float, variance: float, slope: float) -> float:
    """The significance of an amplitude, on the scale on which its noise is even."""
    return 2 * amplitude / (math.sqrt(variance) + math.sqrt(variance + slope * max(amplitude, 0.0)))


@finite_subroutine
def _add_sigmas(
    amplitudes: np.ndarray, variance: float, slope: float, weight: float, scores: np.ndarray
) -> None:
    """Add the `_sigmas` of an image, times a weight, to the scores. Single precision is faster."""
    f, values, out = np.float32, amplitudes.reshape(scores.size), scores.reshape(scores.size)
    for i in range(scores.size):
        noise = np.sqrt(f(variance) + f(slope) * max(values[i], f(0)))
        out[i] += f(2 * weight) * values[i] / (f(math.sqrt(variance)) + noise)


@finite_subroutine
def _likeliest_shift(scores: np.ndarray, norm: float, usual_step: float) -> tuple[int, int]:
    """The column and row of the best score, if steps have a Cauchy distribution."""
    reach = len(scores) // 2
    # No step at all is tried first, so that few others need their logarithm.
    best, best_x, best_y = max(scores[reach, reach], 0.0) ** 2 / (2 * norm), reach, reach
    for j in range(1, 2 * reach):
        for i in range(1, 2 * reach):
            evidence = max(scores[j, i], 0.0) ** 2 / (2 * norm)
            if evidence > best:
                evidence -= 1.5 * math.log1p(((i - reach) ** 2 + (j - reach) ** 2) / usual_step**2)
                if evidence > best:
                    best, best_x, best_y = evidence, i, j
    return best_x, best_y


@finite_subroutine
def _vertex(before: float, middle: float, after: float) -> float:
    curvature = 2 * middle - before - after
    return min(max((after - before) / (2 * curvature), -1.0), 1.0) if curvature > 0 else 0.0


@kernel
def follow(
    cube: np.ndarray,
    camera: Camera,
    frames: np.ndarray,
    places: np.ndarray,
    recent: np.ndarray,
    scatter: np.ndarray,
    sigma: float,
    rules: Rules,
    origin: complex,
    trusted: bool,
    state: np.ndarray,
    poses: np.ndarray,
    pooled: np.ndarray,
    amplitudes: np.ndarray,
) -> tuple[int, bool]:
    """Follow the stars through ``frames``, in blocks of as few frames as show them clearly.

    ``recent`` holds the stars' amplitudes, and ``scatter`` the variance of their changes in the
    logarithm. These and the ``state`` are kept up. The first block is not doubted if ``trusted``.
    Return the number of frames done, and whether it stopped because the stars had gone or changed.
    It also stops when the first star is far from ``origin``.
    """
    _, ny, nx = cube.shape
    n_stars, half = len(places), math.ceil(2.2 * sigma)
    taps = np.empty(2 * half + 1, np.float32)
    for k in range(len(taps)):
        taps[k] = math.sqrt(2) * math.exp(-0.5 * ((k - half) / sigma) ** 2)
    area, slope = 4 * math.pi * sigma**2, 4 / 3 * camera.excess
    expected, variances, found = np.zeros(n_stars), np.zeros(n_stars), np.zeros(n_stars)
    centres, done, reach = np.zeros(n_stars, np.complex128), 0, -1
    box, maps = np.empty((2, 1, 1), np.float32), np.empty((1, 1, 1), np.float32)
    while done < len(frames):
        shift, rotation, jitter = state[SHIFT], state[ROTATION], state[JITTER].real
        if done and abs(shift + rotation * places[0] - origin) > rules.farthest:
            break
        needed = min(math.ceil(2 + 1.5 * sigma + 3.5 * jitter), rules.widest_window + half)
        if not reach - 2 <= needed <= reach:
            reach = needed
            box = np.empty((2, 2 * (reach + half) + 1, 2 * (reach + half) + 1), np.float32)
            maps = np.empty((n_stars + 1, 2 * reach + 1, box.shape[2]), np.float32)
        signal = 1e-9
        for k in range(n_stars):
            at = shift + rotation * places[k]
            inside = min(at.real, at.imag, nx - 1 - at.real, ny - 1 - at.imag) > -0.5
            expected[k] = _sigmas(recent[k], state[SKY_VARIANCE].real * area, slope) * inside
            signal += expected[k] ** 2
        size = int(min(rules.wanted_sigmas**2 / signal + 1, len(frames)))
        stop = len(frames) if done + 2 * size > len(frames) else done + size
        block = frames[max(min(done, stop - size), 0) : stop]
        n = len(block)

        # The score of a shift is the sum of the stars' significances, weighted by the expected.
        scores, norm, usual_score, sky_variance = maps[n_stars], 1e-9, 0.0, np.inf
        scores[:] = 0
        for k in range(n_stars):
            expected[k] *= math.sqrt(n)
            if expected[k] > 0:
                at = shift + rotation * places[k]
                x, y = round(at.real), round(at.imag)
                mean_box(cube, camera, block, x - reach - half, y - reach - half, box)
                sky = _filter(box, taps, maps[k])
                dark = camera.dark[0, min(max(y, 0), ny - 1), min(max(x, 0), nx - 1)]
                variance = camera.floor + camera.excess * max(sky + dark, 0.0)
                centres[k], variances[k] = complex(x, y), variance * area / n
                weight = min(expected[k], rules.wanted_sigmas)
                norm, sky_variance = norm + weight**2, min(sky_variance, variance)
                usual_score += weight * expected[k]
                _add_sigmas(maps[k], variances[k], slope / n, weight, scores)
        best_x, best_y = _likeliest_shift(scores, norm, jitter + sigma)

        # Each star's own peak near that shift gives its amplitude and its place.
        total = changed = telling = arm_squares = 0.0
        mean_place = mean_step = torque = 0j
        for k in range(n_stars):
            if expected[k] <= 0:
                continue
            peak, x, y = maps[k], best_x, best_y
            for j in range(max(best_y - 1, 1), min(best_y + 2, 2 * reach)):
                for i in range(max(best_x - 1, 1), min(best_x + 2, 2 * reach)):
                    if peak[j, i] > peak[y, x] and expected[k] > rules.least_sigmas:
                        x, y = i, j
            found[k] = max(peak[y, x], 0.0)
            dx = _vertex(peak[y, x - 1], peak[y, x], peak[y, x + 1])
            dy = _vertex(peak[y - 1, x], peak[y, x], peak[y + 1, x])
            at = shift + rotation * places[k]
            step = centres[k] + complex(x + dx - reach, y + dy - reach) - at
            seen = _sigmas(found[k], variances[k], slope / n)
            weight = min(seen, 2 * rules.wanted_sigmas) ** 2 / (2 * sigma**2) + 1e-9
            total, mean_place = total + weight, mean_place + weight * at
            mean_step, torque = mean_step + weight * step, torque + weight * step * at.conjugate()
            arm_squares += weight * abs(at) ** 2
            if expected[k] > rules.telling_sigmas:
                change = math.log(max(found[k] / recent[k], 1e-3))
                limit = max(rules.least_change, 3 * math.sqrt(scatter[k])) + 5 / expected[k]
                telling, changed = telling + 1, changed + (abs(change) > limit)
                scatter[k] += rules.memory / 8 * (min(change**2, 1.0) - scatter[k])
        gone = scores[best_y, best_x] < rules.least_sigmas * math.sqrt(norm)
        if math.hypot(best_x - reach, best_y - reach) > sigma + 2 * jitter:
            gone |= scores[best_y, best_x] < rules.least_share * usual_score
        at_edge = max(abs(best_x - reach), abs(best_y - reach)) == reach - 1
        first = trusted and not done
        if first:  # the search may have found the field in later frames that it pooled with these
            gone = scores[best_y, best_x] < rules.least_share / 2 * usual_score
        if (
            not total
            or gone
            or (not first and (at_edge or changed > rules.changed_share * telling))
        ):
            return done, True

        mean_place, mean_step = mean_place / total, mean_step / total
        torque -= total * mean_step * mean_place.conjugate()
        # The angle is taken to walk at random. This is the settled gain of a Kalman filter for it.
        leverage = max(arm_squares - total * abs(mean_place) ** 2, 1.0)
        turn = torque.imag / (leverage + math.sqrt(leverage) / rules.turn_per_block)
        turning = complex(math.cos(turn), math.sin(turn))
        state[SHIFT] = mean_place + mean_step + turning * (shift - mean_place)
        state[ROTATION], state[SKY_VARIANCE] = rotation * turning, sky_variance
        state[JITTER] = jitter + rules.memory / 2 * (abs(mean_step) - jitter)
        for k in range(n_stars):
            if expected[k] > 0:
                recent[k] += (1.0 if first else rules.memory) * (found[k] - recent[k])
                recent[k] = max(recent[k], 1e-9)
        for frame in frames[done:stop]:
            poses[frame, 0], poses[frame, 1], pooled[frame] = state[SHIFT], state[ROTATION], n
            for k in range(n_stars):
                amplitudes[frame, k] = found[k] if expected[k] > 0 else np.nan
        done = stop
    return done, False
