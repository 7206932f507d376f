"""What the raw values show of the converter: the step between its codes, and any that it skips."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special

# The lowest distinct values are examined: they hold the peak, where every code is used.
_DISTINCT_VALUES = 200
# A code is missing if both neighbours hold this many samples, and it next to none of that. Chance
# then empties it less than once in a million.
_LEAST_NEIGHBOURS, _NEXT_TO_NONE = 25, 0.005
_LEAST_SHARE = 0.02


def find_code_step(values: np.ndarray) -> int:
    """The adu between codes: 1, unless nearly all values are multiples of more apart.

    A few gaps may differ, as they do when 12 bits are stretched to fill 16.
    """
    distinct = np.unique(values[:: values.size // 200_000 | 1])[:-1]  # the last may be a clip level
    gaps = np.diff(distinct[:_DISTINCT_VALUES].astype(float))
    if gaps.size < 8 or np.abs(gaps - np.rint(gaps)).max() > 0.02:
        return 1
    sizes, counts = np.unique(np.rint(gaps).astype(int), return_counts=True)
    step = max(int(sizes[np.argmax(counts)]), 1)
    even = counts[sizes % step == 0].sum() > 0.85 * gaps.size
    return step if even and counts[sizes < step - 1].sum() < 0.03 * gaps.size else 1


def find_odd_step(values: np.ndarray) -> float:
    """The adu between codes if that is no whole number, as after scaling the frames; or else 0."""
    some = values[:: values.size // 200_000 | 1]
    low, high = np.quantile(some, [0.005, 0.7])
    gaps = np.diff(np.unique(some[(some >= low) & (some <= high)]).astype(float))
    if gaps.size < 3 or np.abs(gaps - np.rint(gaps[0])).max() < 0.02:
        return 0.0
    # Scaled values that were rounded again have gaps of two neighbouring whole numbers.
    rounded = gaps.min() >= 2 and np.ptp(gaps) == 1
    return float(gaps.mean()) if rounded or np.ptp(gaps) < 0.02 * gaps.min() else 0.0


def find_missing_codes(values: np.ndarray, step: int) -> list[tuple[int, int, float]]:
    """Codes that are skipped, each with a neighbour that took its samples and the share it took.

    The samples are shared out so that the cumulative histogram is smooth across the gap.
    """
    whole = np.rint(values)
    if values.min() < 0 or values.max() > 65535 or np.abs(values - whole).max() > 0.02:
        return []
    lowest = int(whole.min())
    counts = np.bincount(np.rint((whole - lowest) / step).astype(np.intp))
    neighbours = np.minimum(counts[:-2], counts[2:])
    # A neighbour that took the samples holds up to twice its due, so the lesser one is compared.
    empty = (neighbours >= _LEAST_NEIGHBOURS) & (counts[1:-1] <= _NEXT_TO_NONE * neighbours)
    missing = np.flatnonzero(empty) + 1
    # Edge i lies above code i. Those on either side of a missing code are not where they belong.
    below = np.cumsum(counts)
    trusted = np.setdiff1d(np.arange(counts.size - 1), np.append(missing, missing - 1))
    if not missing.size or trusted.size < 4:
        return []
    smooth = interpolate.CubicSpline(trusted, special.ndtri(below[trusted] / values.size))
    rows = []
    for code in missing[(missing > trusted[0]) & (missing < trusted[-1])].tolist():
        for edge, stand_in in ((code - 1, code - 1), (code, code + 1)):
            moved = (special.ndtr(smooth(edge)) * values.size - below[edge]) * (stand_in - code)
            if (share := float(moved / counts[stand_in])) > _LEAST_SHARE:
                rows.append((lowest + code * step, lowest + stand_in * step, min(share, 0.9)))
    # A code between two missing ones may stand in for both, but cannot give more than it has.
    taken = {stand_in: sum(r[2] for r in rows if r[1] == stand_in) for _, stand_in, _ in rows}
    return [(code, other, share / max(taken[other] / 0.95, 1)) for code, other, share in rows]
