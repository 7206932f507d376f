"""Following guide stars from one frame to the next. See `stamps` for terms.

A *pose* is ``(shift, rotation)``, two complex numbers: a star at ``place`` in the reference lies at
``shift + rotation * place`` in the frame. An *amplitude* is a star's flux as a Gaussian filter
measures it.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import finite_kernel, kernel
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
    _, ny, nx = cube.shape
    out[:] = 0
    scale, zero, top = np.float32(camera.scale), np.float32(camera.zero), np.float32(camera.top)
    start, stop = max(left, 0), min(left + out.shape[2], nx)
    for y in range(max(bottom, 0), min(bottom + out.shape[1], ny) if stop > start else 0):
        light, count = out[0, y - bottom, start - left :], out[1, y - bottom, start - left :]
        for frame in frames:
            values, dark = cube[frame, y, start:], camera.dark[frame % len(camera.dark), y, start:]
            for i in range(stop - start):
                seen = values[i] > -np.inf
                light[i] += min(values[i], top) * scale - zero - dark[i] if seen else np.float32(0)
                count[i] += np.float32(seen)
        flat, usable = camera.flat[y, start:], camera.usable[y, start:]
        for i in range(stop - start):
            count[i] *= np.float32(usable[i])
            light[i] = light[i] / (count[i] * flat[i]) if count[i] else np.float32(0)


@finite_kernel
def _filter(box: np.ndarray, taps: np.ndarray, rows: np.ndarray, out: np.ndarray) -> float:
    """Filter a box less its sky, which is the mean of its border. Return that sky."""
    light, count = box[0], box[1]
    side, window = len(light), len(out)
    total = seen = np.float32(0)
    for k in range(side):
        for j, i in ((0, k), (side - 1, k), (k, 0), (k, side - 1)):
            total, seen = total + light[j, i], seen + np.float32(count[j, i] > 0)
    sky = total / max(seen, np.float32(1))
    for j in range(side):
        for i in range(side):
            light[j, i] -= sky * np.float32(count[j, i] > 0)
    for j in range(window):
        rows[:] = 0
        for k in range(len(taps)):
            for i in range(side):
                rows[i] += taps[k] * light[j + k, i]
        out[j] = 0
        for k in range(len(taps)):
            for i in range(window):
                out[j, i] += taps[k] * rows[i + k]
    return float(sky)


@finite_kernel
def _sigmas(amplitude: float, variance: float, slope: float) -> float:
    """The significance of an amplitude, on the scale on which its noise is even."""
    return 2 * amplitude / (math.sqrt(variance) + math.sqrt(variance + slope * max(amplitude, 0.0)))


@finite_kernel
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
            maps = np.empty((n_stars + 1, 2 * reach + 1, 2 * reach + 1), np.float32)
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
                sky = _filter(box, taps, np.empty(box.shape[1], np.float32), maps[k])
                dark = camera.dark[0, min(max(y, 0), ny - 1), min(max(x, 0), nx - 1)]
                variance = camera.floor + camera.excess * max(sky + dark, 0.0)
                centres[k], variances[k] = complex(x, y), variance * area / n
                weight = min(expected[k], rules.wanted_sigmas)
                norm, sky_variance = norm + weight**2, min(sky_variance, variance)
                usual_score += weight * expected[k]
                for j in range(2 * reach + 1):
                    for i in range(2 * reach + 1):
                        scores[j, i] += weight * _sigmas(maps[k, j, i], variances[k], slope / n)
        best, best_x, best_y = -np.inf, reach, reach
        for j in range(1, 2 * reach):
            for i in range(1, 2 * reach):
                evidence = max(scores[j, i], 0.0) ** 2 / (2 * norm)
                if evidence > best:  # steps are taken to have a Cauchy distribution
                    step = ((i - reach) ** 2 + (j - reach) ** 2) / (jitter + sigma) ** 2
                    evidence -= 1.5 * math.log1p(step)
                    if evidence > best:
                        best, best_x, best_y = evidence, i, j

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
