"""What the points around each one in a series lead us to expect of it.

Weights and errors that follow a point's own noise bias every average. They are therefore taken from
its neighbours in time: from the widest window that agrees with all narrower ones and with the point
itself. Only a point that clearly differs from its neighbours, as in a flare, speaks for itself.
"""

import numpy as np

# Sigmas by which a window must differ from the point, or from a narrower window, to be passed over.
# Noise reaches the first so rarely that it biases no weighted mean.
_POINT_SIGMAS = 5.0
_WINDOW_SIGMAS = 4.0
_HALF_WIDTHS = (1, 3, 9, 27, 81, 243)


def expected_values(
    values: np.ndarray, floor: np.ndarray, slope: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The expected value of each point along the first axis, and where it is the point's own.

    A point whose mean is ``m`` has the variance ``floor + slope * m``. Points that are not
    ``usable`` tell nothing, and get their neighbours' mean, or else zero.
    """
    n = len(values)
    columns = [np.where(usable, column, 0) for column in (values, floor, slope, 1.0)]
    low, high = _interval(columns[0], columns[1], columns[2], _POINT_SIGMAS)
    low[~usable], high[~usable] = -np.inf, np.inf
    expected, own = columns[0].copy(), np.ones(values.shape, bool)
    totals = [np.cumsum(np.insert(column, 0, 0, axis=0), axis=0, dtype=float) for column in columns]
    index = np.arange(n)
    for half in _HALF_WIDTHS:
        start, stop = np.maximum(index - half, 0), np.minimum(index + half + 1, n)
        mean, floors, slopes, count = (
            total[stop] - total[start] - column
            for total, column in zip(totals, columns, strict=True)
        )
        filled, count = count > 0, np.maximum(count, 1)
        mean /= count
        agrees = filled & (low <= mean) & (mean <= high)
        np.copyto(expected, mean, where=agrees)
        own &= ~agrees
        if half >= n:
            break
        least, most = _interval(mean, floors / count**2, slopes / count**2, _WINDOW_SIGMAS)
        np.maximum(low, least, out=low, where=filled)
        np.minimum(high, most, out=high, where=filled)
    return expected, own


def _interval(
    value: np.ndarray, floor: np.ndarray, slope: np.ndarray, sigmas: float
) -> tuple[np.ndarray, np.ndarray]:
    """The means that lie within some sigmas of a value, on the scale where its noise is even."""
    reach = sigmas * np.sqrt(np.maximum(floor + slope * np.maximum(value, 0), 0))
    skew = sigmas**2 * slope / 4
    return np.where(reach > 2 * skew, value - reach + skew, -np.inf), value + reach + skew
