"""Telling events that recur in one area, as a source's do, from ones that fall anywhere."""

import numpy as np
from scipy import special

#: Half the sides of the boxes that are tried, in pixels: a source that stays, jitters or wanders.
_REACHES = (1, 4, 12)
#: Events within this many pixels of a source's events belong to it too. A source reaches its
#: outskirts too seldom for them to pass the test alone.
_OUTSKIRTS = 3


def recurring(
    y: np.ndarray, x: np.ndarray, weights: np.ndarray, shape: tuple[int, ...], false_alarms: float
) -> np.ndarray:
    """Return which places have too many events around them for chance.

    This is equation (4) in `cosmic_rays`. ``weights`` is the number of events at each place.
    Sources that are found are taken out of the count, so that they neither hide weaker sources nor
    make nearby hits seem to recur. For hits that fall at random, about ``false_alarms`` places are
    returned in all.
    """
    found = np.zeros(len(y), bool)
    for reach in _REACHES:
        left = np.flatnonzero(~found)
        if weights[left].sum() < 2:
            break
        at, weight = (y[left], x[left]), weights[left]
        sides = [
            np.minimum(a + reach + 1, n) - np.maximum(a - reach, 0)
            for a, n in zip(at, shape, strict=True)
        ]
        share = sides[0] * sides[1] / (shape[0] * shape[1])
        others, new = _box_sums(*at, weight, reach) - 1, np.zeros(len(left), bool)
        while True:
            unexplained = weight * ~new
            outside = unexplained.sum() - _box_sums(*at, unexplained, reach)
            chance = special.betainc(np.maximum(others, 1), outside + 1, share)  # binomial tail
            more = (others > 0) & (chance * len(_REACHES) * unexplained.sum() < false_alarms) & ~new
            if not more.any():
                break
            new |= more
        found[left[new]] = True
    if found.any():
        found |= _box_sums(y, x, weights * found, _OUTSKIRTS) > 0
    return found


def _box_sums(y: np.ndarray, x: np.ndarray, weights: np.ndarray, reach: int) -> np.ndarray:
    """Return the sum of the weights within ``reach`` pixels of each place, along both axes."""
    (rows, row), (columns, column) = (np.unique(a, return_inverse=True) for a in (y, x))
    table = np.zeros((len(rows) + 1, len(columns) + 1), np.int64)
    np.add.at(table, (row + 1, column + 1), weights)
    table = table.cumsum(0).cumsum(1)
    y0, y1 = np.searchsorted(rows, (y - reach, y + reach + 1))
    x0, x1 = np.searchsorted(columns, (x - reach, x + reach + 1))
    return table[y1, x1] - table[y0, x1] - table[y1, x0] + table[y0, x0]
