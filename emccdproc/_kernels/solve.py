"""From a pixel's feature sums to its flux and variance, through tables over flux.

Node i of a table lies at flux ``(i / scale) ** 2``. Tables have one row per class of pixel.
"""

import numpy as np

from .jit import finite_kernel, inlined, kernel

#: Side of the box over which faint pixels share their evidence.
BOX = 5


@inlined
def _node(flux: float, scale: float, last: int) -> int:
    return int(min(np.sqrt(max(flux, 0.0)) * scale, last - 1))


@inlined
def _look_up(row: np.ndarray, scale: float, flux: float) -> float:
    i = _node(flux, scale, row.size - 1)
    share = (max(flux, 0.0) * scale * scale - i * i) / (2 * i + 1)
    return row[i] + share * (row[i + 1] - row[i])


@finite_kernel
def look_up(
    table: np.ndarray, scale: float, classes: np.ndarray, flux: np.ndarray, out: np.ndarray
) -> None:
    """Interpolate each pixel's row at its flux, and extrapolate above the last node."""
    for p in range(flux.size):
        out[p] = _look_up(table[classes[p]], scale, flux[p])


@finite_kernel
def solve(
    sums: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    guess: np.ndarray,
    tables: tuple[float, np.ndarray, np.ndarray, np.ndarray],
    flux: np.ndarray,
    beyond: np.ndarray,
) -> None:
    """Find where ``weights . (sums / count) - expected`` changes sign, less the few-frame bias.

    ``tables`` is (scale, weights, expected, bias for one frame). Weights are normalised so that
    the expression is a Newton step; there is a set of them for each equal share of the rows.
    The last column of the bias is the quadratic term of the inverse response at zero.
    ``beyond`` marks pixels extrapolated past the last node.
    """
    scale, all_weights, expected, bias = tables
    last, unit = all_weights.shape[1] - 1, 1 / (scale * scale)
    per_set = len(expected) // len(all_weights)
    for p in range(counts.size):
        flux[p], beyond[p] = 0.0, False
        if counts[p] == 0:
            continue
        inverse, row = 1 / counts[p], rows[p]
        weights = all_weights[row // per_set if row >= per_set else 0]
        low, high = 0, last - 1
        i = _node(guess[p], scale, last)
        for attempt in range(64):
            here = there = 0.0
            for k in range(len(sums)):
                here += weights[i, k] * sums[k, p]
                there += weights[i + 1, k] * sums[k, p]
            here = here * inverse - expected[row, i]
            there = there * inverse - expected[row, i + 1]
            if here < 0 and i > low:
                high = i - 1
            elif there > 0 and i < high:
                low = i + 1
            else:
                break
            step = _node(i * i * unit + here, scale, last)
            i = min(max(step, low), high) if attempt < 6 else (low + high) // 2
        width = (2 * i + 1) * unit
        rise = (bias[row, i + 1] - bias[row, i]) * inverse
        if here < 0:
            # The response goes on below zero with the curvature that it has there.
            share = here / width
            root = i * i * unit + here + bias[row, last + 1] * max(here, -0.5) ** 2
        elif there > 0:
            share, root = 1.0, i * i * unit + width + there
            beyond[p] = i == last - 1
        else:
            share = here / max(here - there, 1e-300)
            root = i * i * unit + share * width
        # The divisor sums the next orders for photon counting near its limit.
        flux[p] = root - (bias[row, i] * inverse + share * rise) / (1 + max(rise, 0.0) / (2 * width))


@finite_kernel
def borrow_level(
    flux: np.ndarray,
    counts: np.ndarray,
    events: np.ndarray,
    samples: np.ndarray,
    noise: tuple[float, float],
    level: np.ndarray,
    own: np.ndarray,
) -> None:
    """The flux of the rest of each pixel's box, and how surely (0 to 1) the pixel differs from it.

    One frame's variance is ``noise[0] + noise[1] * flux``.
    """
    for p in range(flux.size):
        others = samples[p] - counts[p]
        level[p] = max(events[p] - flux[p] * counts[p], 1.0) / max(others, 1.0)
        n = max(counts[p], 1.0)
        doubt = 3.5 * np.sqrt((noise[0] + noise[1] * level[p]) / n) + 2 / n
        own[p] = min(max(abs(flux[p] - level[p]) / doubt - 1, 0.0 if others >= 4 * n else 1.0), 1.0)


@finite_kernel
def _box_sum(image: np.ndarray, column: np.ndarray, out: np.ndarray) -> None:
    ny, nx = image.shape
    inner = column[BOX // 2 : BOX // 2 + nx]
    for y in range(ny):
        inner[:] = 0
        for j in range(max(y - BOX // 2, 0), min(y + BOX // 2 + 1, ny)):
            row = image[j]
            for x in range(nx):
                inner[x] += row[x]
        target = out[y]
        for x in range(nx):
            target[x] = column[x] + column[x + 1] + column[x + 2] + column[x + 3] + column[x + 4]


@kernel
def box_sum(cube: np.ndarray) -> np.ndarray:
    """Sums over `BOX` by `BOX` pixels of each image, with nothing beyond the edges."""
    out, column = np.empty_like(cube), np.zeros(cube.shape[2] + BOX - 1, cube.dtype)
    for i in range(len(cube)):
        _box_sum(cube[i], column, out[i])
    return out


@finite_kernel
def flux_for_errors(
    flux: np.ndarray,
    counts: np.ndarray,
    events: np.ndarray,
    samples: np.ndarray,
    false_rate: float,
    out: np.ndarray,
) -> None:
    """The flux at which to take each pixel's variance, given the box sums of events and samples.

    A pixel that saw few events takes half of it from its box, and more if they are mostly noise,
    which comes at ``false_rate``. Its error is then not zero, while the variance of a sum over
    pixels stays unbiased.
    """
    for p in range(flux.size):
        local = max(events[p], 0.25) / max(samples[p], 1.0)
        high = max(flux[p], local)
        seen = high * high / (high + false_rate) * counts[p] / 2.5
        most = 1 - 0.5 * local / (local + false_rate)
        share = most / (1 + seen * seen * seen * seen)
        # Low pixels are pulled harder than high ones, so they are pulled to less than the mean.
        expected = local * local / (local + false_rate) * counts[p]
        target = local * (1 - 0.3 * most * expected / (expected + 0.3))
        out[p] = max(flux[p] + share * (target - flux[p]), 0.25 * share * local)
