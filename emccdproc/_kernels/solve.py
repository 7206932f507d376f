"""From a pixel's feature sums to its flux and variance, through tables over flux.

Node i of a table lies at flux ``(i / scale) ** 2``. Tables have one row per class of pixel.
"""

import numpy as np

from .jit import finite_kernel, inlined


@inlined
def _node(flux: float, scale: float, last: int) -> int:
    return int(min(np.sqrt(max(flux, 0.0)) * scale, last - 1))


@finite_kernel
def look_up(
    table: np.ndarray, scale: float, classes: np.ndarray, flux: np.ndarray, out: np.ndarray
) -> None:
    """Interpolate each pixel's row at its flux, and extrapolate above the last node."""
    # Unsigned indices and float32 let the loop vectorise.
    squared, last = np.float32(scale * scale), np.uint32(table.shape[1] - 2)
    for p in range(flux.size):
        at = max(flux[p], np.float32(0)) * squared
        node = np.floor(min(np.sqrt(at), np.float32(last)))
        row, i = np.uint16(classes[p]), min(np.uint32(np.int32(node)), last)
        share = (at - node * node) / (node + node + np.float32(1))
        out[p] = table[row, i] + share * (table[row, i + np.uint32(1)] - table[row, i])


@finite_kernel
def newton_step(
    sums: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    tables: tuple[float, np.ndarray, np.ndarray],
    flux: np.ndarray,
) -> None:
    """Improve each flux with the weights of its nearest node. ``tables`` is as in `solve`."""
    scale, weights, expected = tables
    squared, unit = np.float32(scale * scale), np.float32(1 / (scale * scale))
    last, n = np.float32(len(weights) - 1), len(sums)
    # Four features are written out, so that the loop vectorises; those that are absent weigh 0.
    a, b, c, d = sums[0], sums[min(1, n - 1)], sums[min(2, n - 1)], sums[min(3, n - 1)]
    for p in range(flux.size):
        node = np.rint(min(np.sqrt(max(flux[p], np.float32(0)) * squared), last))
        i, row = np.uint32(np.int32(node)), np.uint16(rows[p])
        total = weights[i, 0] * a[p] + weights[i, 1] * b[p]
        total += weights[i, 2] * c[p] + weights[i, 3] * d[p]
        flux[p] = node * node * unit + total / max(counts[p], np.float32(1)) - expected[row, i]


@finite_kernel
def invert(
    sums: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.float32, np.float32],
    flux: np.ndarray,
) -> None:
    """The flux for weights that do not depend on it, from tables of the inverse response.

    ``tables`` holds each row's four weights and their sum at zero flux; for each node of that sum,
    the flux over it and the bias for one frame; and the first node and the nodes per unit. Beyond
    the nodes the flux is -1e9.
    """
    weights, inverse, first, per_unit = tables
    one, last, n = np.float32(1), np.float32(inverse.shape[1] - 2), len(sums)
    a, b, c, d = sums[0], sums[min(1, n - 1)], sums[min(2, n - 1)], sums[min(3, n - 1)]
    for p in range(flux.size):
        row, per_frame = np.uint16(rows[p]), one / max(counts[p], one)
        total = weights[row, 0] * a[p] + weights[row, 1] * b[p]
        total += weights[row, 2] * c[p] + weights[row, 3] * d[p]
        linear = total * per_frame - weights[row, 4]
        at = (linear - first) * per_unit
        node = np.floor(min(max(at, np.float32(0)), last))
        i, share = np.uint32(np.int32(node)), at - node
        j = i + np.uint32(1)
        ratio = inverse[row, i, 0] + share * (inverse[row, j, 0] - inverse[row, i, 0])
        bias = inverse[row, i, 1] + share * (inverse[row, j, 1] - inverse[row, i, 1])
        inside = (share >= 0) & (share <= one)
        flux[p] = linear * ratio - bias * per_frame if inside else np.float32(-1e9)


@finite_kernel
def solve(
    sums: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    guess: np.ndarray,
    tables: tuple[float, np.ndarray, np.ndarray, np.ndarray, int, float],
    span: tuple[int, int],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Find where ``weights . (sums / count) - expected`` changes sign, less the few-frame bias.

    ``tables`` is (scale, weights, expected, bias for one frame, the only feature used or -1, the
    flux below which the response goes on straight).
    Weights are normalised so that the expression is a Newton step; there is a set of them for each
    equal share of the rows. The last column of the bias is the quadratic term of the inverse
    response at zero. ``out`` takes the flux, and marks pixels extrapolated past the last node. Its
    third array, of -1, remembers solved pixels: counts of one feature repeat often.
    """
    scale, all_weights, expected, bias, only, lowest = tables
    flux, beyond, solved = out
    last, unit = all_weights.shape[1] - 1, 1 / (scale * scale)
    per_set = len(expected) // len(all_weights)
    for p in range(span[0], span[1]):
        flux[p], beyond[p] = 0.0, False
        if counts[p] == 0:
            continue
        if only >= 0:
            slot = (int(sums[only, p]) + 257 * rows[p]) & (solved.size - 1)
            q = solved[slot]
            if (
                q >= 0
                and sums[only, q] == sums[only, p]
                and counts[q] == counts[p]
                and rows[q] == rows[p]
            ):
                flux[p], beyond[p] = flux[q], beyond[q]
                continue
            solved[slot] = p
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
            root = i * i * unit + here + bias[row, last + 1] * max(here, lowest) ** 2
        elif there > 0:
            share, root = 1.0, i * i * unit + width + there
            beyond[p] = i == last - 1
        else:
            share = here / max(here - there, 1e-300)
            root = i * i * unit + share * width
        # Equation (7) of the estimator's page.
        flux[p] = root - (bias[row, i] * inverse + share * rise) / (
            1 + max(rise, 0.0) / (2 * width)
        )
