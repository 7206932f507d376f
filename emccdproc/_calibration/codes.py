"""Find the step between the converter's codes (its output values), and any codes that it skips."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special

# The lowest distinct values are examined: they hold the peak, where every code is used.
_DISTINCT_VALUES = 200
# About this many samples are sorted to find them.
_SAMPLES = 200_000
# A code is missing if both neighbours hold at least the first number of samples, and it holds less
# than the second as a share of theirs. That happens by chance less than once in a million.
_LEAST_NEIGHBOURS, _NEXT_TO_NONE = 25, 0.005
# A neighbour is ignored if less than this share of its samples belongs to the missing code.
_LEAST_SHARE = 0.02


def find_code_step(values: np.ndarray) -> int:
    """Return the step between codes in adu: 1, unless nearly all gaps are multiples of more.

    A few gaps may differ, as they do when 12 bits are stretched to fill 16.
    """
    distinct = np.unique(values[:: values.size // _SAMPLES | 1])[
        :-1
    ]  # the last may be a clip level
    gaps = np.diff(distinct[:_DISTINCT_VALUES].astype(float))
    if gaps.size < 8 or np.abs(gaps - np.rint(gaps)).max() > 0.02:
        return 1
    sizes, counts = np.unique(np.rint(gaps).astype(int), return_counts=True)
    step = max(int(sizes[np.argmax(counts)]), 1)
    even = counts[sizes % step == 0].sum() > 0.85 * gaps.size
    return step if even and counts[sizes < step - 1].sum() < 0.03 * gaps.size else 1


def find_odd_step(values: np.ndarray) -> float:
    """Return the step between codes if it is not a whole number of adu, and otherwise 0.

    Frames that have been scaled have such a step.
    """
    some = values[:: values.size // _SAMPLES | 1]
    low, high = np.quantile(some, [0.005, 0.7])
    gaps = np.diff(np.unique(some[(some >= low) & (some <= high)]).astype(float))
    if gaps.size < 3 or np.abs(gaps - np.rint(gaps[0])).max() < 0.02:
        return 0.0
    # Scaled values that were rounded again have gaps of two neighbouring whole numbers.
    rounded = gaps.min() >= 2 and np.ptp(gaps) == 1
    return float(gaps.mean()) if rounded or np.ptp(gaps) < 0.02 * gaps.min() else 0.0


def find_missing_codes(values: np.ndarray, step: int) -> list[tuple[int, int, float]]:
    """Return (missing code, neighbouring code, share) for the codes that the converter skips.

    The share is the part of the neighbour's samples that belongs to the missing code.

    The samples are shared out so that the cumulative histogram is smooth across the gap.
    """
    whole = np.rint(values)
    if values.min() < 0 or values.max() > 65535 or np.abs(values - whole).max() > 0.02:
        return []
    lowest = int(whole.min())
    counts = np.bincount(np.rint((whole - lowest) / step).astype(np.intp))
    neighbours = np.minimum(counts[:-2], counts[2:])
    # A neighbour that took the samples holds up to twice as many as it should, so the comparison is
    # with the emptier neighbour.
    empty = (neighbours >= _LEAST_NEIGHBOURS) & (counts[1:-1] <= _NEXT_TO_NONE * neighbours)
    missing = np.flatnonzero(empty) + 1
    # Edge i is the upper edge of code i. The edges on both sides of a missing code are displaced.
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
