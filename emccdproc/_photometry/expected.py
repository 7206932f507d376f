"""What the points around each one in a series lead us to expect of it.

Weights and errors that follow a point's own noise bias every average. They are therefore taken from
its neighbours in time: from the widest window that agrees with all narrower ones and with the point
itself. Only a point that clearly differs from its neighbours, as in a flare, speaks for itself.
"""

import itertools

import numpy as np

from .._kernels.windows import widest_agreeing_mean

# Sigmas by which a window must differ from the point, or from a narrower window, to be passed over.
# Noise reaches the first so rarely that it biases no weighted mean.
_POINT_SIGMAS = 5.0
_WINDOW_SIGMAS = 4.0
_HALF_WIDTHS = 3 ** np.arange(6)
# Long series are taken in parts, to save memory.
_AT_ONCE = 1 << 13


def expected_values(
    values: np.ndarray, floor: np.ndarray, slope: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The expected value of each point along the first axis, and where it is the point's own.

    A point whose mean is ``m`` has the variance ``floor + slope * m``. Points that are not
    ``usable`` tell nothing, and get their neighbours' mean, or else zero.
    """
    if values.ndim > 1:
        arrays = zip(values.T, floor.T, slope.T, usable.T, strict=True)
        columns = zip(*itertools.starmap(expected_values, arrays), strict=True)
        expected, own = map(np.column_stack, columns)
        return expected, own
    expected, own, margin = np.empty(len(values)), np.empty(len(values), bool), _HALF_WIDTHS[-1]
    for start in range(0, len(values), _AT_ONCE):
        rows = slice(max(start - margin, 0), start + _AT_ONCE + margin)
        points = np.ones((len(values[rows]), 4))
        points[:, 0], points[:, 1], points[:, 2] = values[rows], floor[rows], slope[rows]
        points[~usable[rows]] = 0
        found = widest_agreeing_mean(points, _HALF_WIDTHS, _POINT_SIGMAS, _WINDOW_SIGMAS)
        for out, part in zip((expected, own), found, strict=True):
            out[start : start + _AT_ONCE] = part[start - rows.start :][:_AT_ONCE]
    return expected, own
