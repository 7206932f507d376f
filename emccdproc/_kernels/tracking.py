"""Fitting the shift and width of a pattern of stars, frame after frame. See `stamps` for terms."""

import math
from typing import NamedTuple

import numpy as np

from . import stamps
from .jit import kernel
from .stamps import Camera, Layout, Shape

#: The columns of `follow`'s result. Each star's share in the position's weight comes after them.
SHIFT_X, SHIFT_Y, FWHM, SIGNAL, POSITION_VARIANCE, WIDTH_VARIANCE = range(6)
TRACK_COLUMNS = 6


class Rules(NamedTuple):
    """The caller's choices. Lengths are in FWHM unless they say otherwise; signals are (S/N)^2."""

    radius: float
    #: The limits of the FWHM, in pixels.
    narrowest: float
    widest: float
    least_signal: float
    #: The same for a match that a search of the whole frame finds.
    least_found_signal: float
    #: A star with less than this share of the signal is left out, until the next search.
    least_share: float
    longest_step: float
    converged_step: float
    iterations: int
    #: Whether every fit starts from the usual fluxes, and not from the last ones.
    afresh: bool
    #: The whole frame is searched in one of this many blocks, and whenever the signal halves.
    search_every: int
    #: The factor by which a match that is found elsewhere must be better.
    search_margin: float
    #: It is also searched if the `_change` from the stars' recent S/N is this share of the signal.
    upheaval: float
    #: At least this share of that change must be of stars that have dimmed.
    least_fall: float
    #: A match whose change is then smaller by this factor is taken, even with no more signal.
    likeness: float
    #: The weight of each new block in the recent S/N.
    recent_weight: float
    sky_stride: int
    #: The sky of a star that has no pixels for it.
    sky: float


@kernel
def _mean_frame(cube: np.ndarray, start: int, stop: int) -> np.ndarray:
    size = cube.shape[1] * cube.shape[2]
    total, count = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for frame in range(start, stop):
        values = cube[frame].reshape(size)
        for i in range(size):
            usable = abs(values[i]) < np.inf
            total[i] += values[i] if usable else np.float32(0)
            count[i] += np.float32(1) if usable else np.float32(0)
    for i in range(size):
        total[i] = total[i] / count[i] if count[i] else np.nan
    return total.reshape(cube.shape[1], cube.shape[2])


@kernel
def _fit_pattern(
    image: np.ndarray,
    n_frames: int,
    camera: Camera,
    shape: Shape,
    layout: Layout,
    guides: np.ndarray,
    rules: Rules,
    fluxes: np.ndarray,
    signals: np.ndarray,
    stamp: np.ndarray,
    fit: np.ndarray,
) -> None:
    """Improve ``fit`` and the stars' fluxes and signals, on a mean. Failure leaves no signal."""
    xs, ys, _, _, _ = layout
    skies, counts, sums = np.full(xs.size, np.nan), np.zeros(xs.size), np.zeros(stamps.FIT_RESULTS)
    total = signals.sum()
    for iteration in range(rules.iterations):
        fwhm = fit[FWHM]
        x_score = y_score = width_score = x_weight = y_weight = width_weight = 0.0
        for star in guides:
            fit[TRACK_COLUMNS + star] = 0.0
            if signals[star] < rules.least_share * total:
                continue
            x, y = xs[star] + fit[SHIFT_X], ys[star] + fit[SHIFT_Y]
            if np.isnan(skies[star]):
                sky, count = stamps.mean_sky(image, camera, layout, star, x, y, rules.sky_stride)
                skies[star], counts[star] = sky if count else rules.sky, count
            size, _ = stamps.cut_stamp(image, camera, x, y, rules.radius * fwhm, 0.0, stamp)
            stamps.draw_star(shape, fwhm, stamp, size)
            stamps.draw_others(shape, layout, star, fwhm, fluxes, stamp, size)
            flux, sky = float(fluxes[star]), float(skies[star])
            stamps.linear_fit(camera, shape, fwhm, flux, sky, stamp, size, sums)
            flux = fluxes[star] = max(sums[stamps.FLUX], 0.0)
            variance = sums[stamps.SKY_VARIANCE] + flux * sums[stamps.VARIANCE_SLOPE]
            if counts[star]:  # the sky's own error
                per_pixel = camera.excess * max(sky, 0.0) + camera.floor
                variance += sums[stamps.SKY_VARIANCE] ** 2 / (per_pixel * counts[star])
            signals[star] = n_frames * flux * flux / variance
            x_score += flux * sums[stamps.X_SCORE]
            y_score += flux * sums[stamps.Y_SCORE]
            width_score += flux * sums[stamps.WIDTH_SCORE]
            x_weight += flux * flux * sums[stamps.X_INFORMATION]
            y_weight += flux * flux * sums[stamps.Y_INFORMATION]
            width_weight += flux * flux * sums[stamps.WIDTH_INFORMATION]
            fit[TRACK_COLUMNS + star] = flux * flux * sums[stamps.X_INFORMATION]
        total = signals.sum()
        if min(x_weight, y_weight, width_weight) <= 0 or (iteration and total < 4):
            fit[SIGNAL] = 0.0
            return
        dx, dy, widening = x_score / x_weight, y_score / y_weight, width_score / width_weight
        step = math.hypot(dx, dy) / fwhm
        damping = min(1.0, rules.longest_step / max(step, 1e-9))
        fit[SHIFT_X] += damping * dx
        fit[SHIFT_Y] += damping * dy
        if step < rules.longest_step / 2:  # a star that is off centre looks too wide
            limit = rules.longest_step / 2
            fwhm *= math.exp(min(max(widening, -limit), limit))
            fit[FWHM] = min(max(fwhm, rules.narrowest), rules.widest)
        fit[POSITION_VARIANCE] = (1 / x_weight + 1 / y_weight) / (2 * n_frames)
        fit[WIDTH_VARIANCE] = 1 / (width_weight * n_frames)
        for star in guides:
            fit[TRACK_COLUMNS + star] /= x_weight
        if max(step, abs(widening)) < rules.converged_step:
            break
    fit[SIGNAL] = total if rules.narrowest < fit[FWHM] < rules.widest else 0.0


@kernel
def _smoothed(image: np.ndarray, camera: Camera, cell: int) -> np.ndarray:
    """The light above the mean, in cells of ``cell`` pixels, smoothed and with an empty border."""
    flat, dark, scale, zero, _, _ = camera
    ny, nx = image.shape
    rows, columns = (ny + cell - 1) // cell, (nx + cell - 1) // cell
    light, response = np.zeros((rows + 2, columns + 2)), np.zeros((rows + 2, columns + 2))
    cells = np.arange(nx) // cell + 1
    for j in range(ny):
        lights, responses = light[j // cell + 1], response[j // cell + 1]
        for i in range(nx):
            if abs(image[j, i]) < np.inf:
                lights[cells[i]] += image[j, i] * scale - zero - dark[j, i]
                responses[cells[i]] += flat[j, i]
    sky = light.sum() / max(response.sum(), 1e-9)
    for j in range(1, rows + 1):
        for i in range(1, columns + 1):
            light[j, i] -= sky * response[j, i]
    for j in range(1, rows + 1):
        for i in range(1, columns + 1):
            sides = light[j - 1, i] + light[j + 1, i] + light[j, i - 1] + light[j, i + 1]
            corners = light[j - 1, i - 1] + light[j - 1, i + 1]
            corners += light[j + 1, i - 1] + light[j + 1, i + 1]
            response[j, i] = light[j, i] + sides / 2 + corners / 4
    return response


@kernel
def _search(
    image: np.ndarray, camera: Camera, pattern: np.ndarray, fwhm: float, x: float, y: float
) -> tuple[float, float]:
    """The shift that puts the most light on ``pattern``, with one star on one of the three highest
    peaks. Between matches that are alike, it is the one nearest to the shift (x, y).
    """
    cell = max(int(fwhm / 2 + 0.5), 1)
    light = _smoothed(image, camera, cell)
    rows, columns = light.shape
    unseen, reach = light.copy(), int(1.5 * fwhm / cell) + 1
    noise = math.sqrt(np.mean(np.minimum(light, 0.0) ** 2) * 2)
    best, best_x, best_y = -np.inf, x, y
    for _ in range(3):
        row, column = divmod(np.argmax(unseen), columns)
        unseen[
            max(row - reach, 0) : row + reach + 1, max(column - reach, 0) : column + reach + 1
        ] = 0
        for anchor in range(len(pattern)):
            dx = (column - 0.5) * cell - 0.5 - pattern[anchor, 0]
            dy = (row - 0.5) * cell - 0.5 - pattern[anchor, 1]
            score = -2 * noise * math.log1p(math.hypot(dx - x, dy - y) / (3 * fwhm))
            for star in range(len(pattern)):
                i = column + round((pattern[star, 0] - pattern[anchor, 0]) / cell)
                j = row + round((pattern[star, 1] - pattern[anchor, 1]) / cell)
                if 0 <= i < columns and 0 <= j < rows:
                    score += max(light[j, i] - 2 * noise, 0.0)
            if score > best:
                best, best_x, best_y = score, dx, dy
    return best_x, best_y


@kernel
def _change(signals: np.ndarray, recent: np.ndarray) -> float:
    """The chi-squared of the stars' S/N against their ``recent`` ones."""
    total = 0.0
    for star in range(signals.size):
        total += (math.sqrt(signals[star]) - recent[star]) ** 2
    return total


@kernel
def follow(
    cube: np.ndarray,
    blocks: np.ndarray,
    camera: Camera,
    shape: Shape,
    layout: Layout,
    guides: np.ndarray,
    pattern: np.ndarray,
    usual_fluxes: np.ndarray,
    rules: Rules,
    guess: np.ndarray,
) -> np.ndarray:
    """Fit the guide stars on the mean of each block (start, stop) of frames.

    Each fit starts from the last good one, and the first from ``guess`` (dx, dy, FWHM).
    """
    out = np.zeros((len(blocks), TRACK_COLUMNS + usual_fluxes.size))
    stamp = stamps.new_stamp(rules.radius * rules.widest)
    x, y, fwhm, signal, fluxes = guess[0], guess[1], guess[2], 0.0, usual_fluxes.copy()
    signals, recent = np.zeros(fluxes.size), np.zeros(fluxes.size)
    for number in range(len(blocks)):
        start, stop = blocks[number, 0], blocks[number, 1]
        image = cube[start] if stop == start + 1 else _mean_frame(cube, start, stop)
        n, fit = stop - start, out[number]
        fit[SHIFT_X], fit[SHIFT_Y], fit[FWHM] = x, y, fwhm
        if rules.afresh:
            fluxes = usual_fluxes.copy()
        due = number % rules.search_every == 0
        if due:
            signals[:] = 0
        _fit_pattern(image, n, camera, shape, layout, guides, rules, fluxes, signals, stamp, fit)
        # A jump may bring one star into the place of another, and so keep the signal up.
        change = _change(signals, recent) if signal else 0.0
        upset = change > max(rules.upheaval * signal, rules.least_signal)
        if upset:  # it also dims some place, which a star that only brightens does not
            fall = _change(np.minimum(signals, recent * recent), recent)
            upset = fall > rules.least_fall * change
        doubtful = upset or fit[SIGNAL] < max(rules.least_signal, signal / 2)
        # All stars get a say: where the field was, where a search finds it, and where it is if the
        # clearest star is still the same one.
        for attempt in range(3):
            if not (doubtful, doubtful or due, upset)[attempt]:
                continue
            other, trial, unknown = np.zeros(fit.size), usual_fluxes.copy(), np.zeros(signals.size)
            other[SHIFT_X], other[SHIFT_Y], other[FWHM] = x, y, fwhm
            if attempt == 1:
                other[SHIFT_X], other[SHIFT_Y] = _search(image, camera, pattern, guess[2], x, y)
                distance = math.hypot(other[SHIFT_X] - fit[SHIFT_X], other[SHIFT_Y] - fit[SHIFT_Y])
                if fit[SIGNAL] >= rules.least_signal and distance < fwhm:
                    continue
                other[FWHM] = guess[2]
            elif attempt == 2:
                was, seems = np.argmax(recent), np.argmax(signals)
                if was == seems:
                    continue
                other[SHIFT_X] = fit[SHIFT_X] + layout[0][seems] - layout[0][was]
                other[SHIFT_Y] = fit[SHIFT_Y] + layout[1][seems] - layout[1][was]
            _fit_pattern(
                image, n, camera, shape, layout, guides, rules, trial, unknown, stamp, other
            )
            least = rules.least_found_signal if attempt else 0.0
            alike = upset and _change(unknown, recent) < rules.likeness * change
            if other[SIGNAL] > max(0.0 if alike else rules.search_margin * fit[SIGNAL], least):
                fluxes, signals, change = trial, unknown, _change(unknown, recent)
                for k in range(fit.size):
                    fit[k] = other[k]
        if fit[SIGNAL] >= rules.least_signal:
            weight = rules.recent_weight if signal else 1.0
            x, y, fwhm, signal = fit[SHIFT_X], fit[SHIFT_Y], fit[FWHM], fit[SIGNAL]
            for star in guides:
                recent[star] += weight * (math.sqrt(signals[star]) - recent[star])
        else:
            fluxes, signals = usual_fluxes.copy(), np.zeros(signals.size)
    return out
