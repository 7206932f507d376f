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
def solve(
    sums: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    guess: np.ndarray,
    tables: tuple[float, np.ndarray, np.ndarray, np.ndarray, int],
    span: tuple[int, int],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Find where ``weights . (sums / count) - expected`` changes sign, less the few-frame bias.

    ``tables`` is (scale, weights, expected, bias for one frame, the only feature used or -1).
    Weights are normalised so that the expression is a Newton step; there is a set of them for each
    equal share of the rows. The last column of the bias is the quadratic term of the inverse
    response at zero. ``out`` takes the flux, and marks pixels extrapolated past the last node. Its
    third array, of -1, remembers solved pixels: counts of one feature repeat often.
    """
    scale, all_weights, expected, bias, only = tables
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
            root = i * i * unit + here + bias[row, last + 1] * max(here, -0.5) ** 2
        elif there > 0:
            share, root = 1.0, i * i * unit + width + there
            beyond[p] = i == last - 1
        else:
            share = here / max(here - there, 1e-300)
            root = i * i * unit + share * width
        # The divisor sums the next orders for photon counting near its limit.
        flux[p] = root - (bias[row, i] * inverse + share * rise) / (
            1 + max(rise, 0.0) / (2 * width)
        )
