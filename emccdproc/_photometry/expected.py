"""The expected value of each point of a time series, predicted from the other points.

Weights and errors that follow a point's own noise bias every average. The expected value is
therefore the sum of three parts, of which steady light has only the second:

1. If the light repeats, as a pulsar's does, the mean of the points at the same phase. They lie at
   the lags where the autocorrelation peaks, so no period or pulse shape is assumed.
2. The mean of what that leaves, over the widest window in time that agrees with all narrower ones.
3. If the points clearly scatter about this prediction by more than their noise, the share of the
   point's own residual that is not noise. This approximates the posterior mean.

A point that is far from every prediction, as in a flare, is its own expected value. A dip becomes
so by degrees, as the chance fades that it is only noise.
"""

import itertools

import numpy as np
from scipy import fft

from .._kernels.windows import REPEAT_SIGMAS, WIDEST, deviations, expectations

# So many points are taken at once, to save memory. Repetitions are sought within half as many.
_AT_ONCE = 1 << 13


def expected_values(
    values: np.ndarray, floor: np.ndarray, slope: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's expected value along the first axis, and where that is its own value.

    A point whose mean is ``m`` has the variance ``floor + slope * m``. Points that are not
    ``usable`` tell nothing, and get what the others predict, or else zero.
    """
    expected, own = np.empty(values.shape), np.empty(values.shape, bool)
    if not values.size:
        return expected, own
    n = len(values)
    values, floor, slope, usable, *results = (
        array.reshape(n, -1).T for array in (values, floor, slope, usable, expected, own)
    )
    n_parts, width = -(-n // _AT_ONCE), max(_AT_ONCE // n, 1)
    for part, first in itertools.product(range(n_parts), range(0, len(values), width)):
        start, stop = n * part // n_parts, n * (part + 1) // n_parts
        before, columns = min(start, WIDEST), slice(first, first + width)
        block = columns, slice(start - before, stop + WIDEST)
        series = np.ones((*values[block].shape, 4))
        series[..., 0], series[..., 1], series[..., 2] = values[block], floor[block], slope[block]
        series[np.logical_not(usable[block])] = 0
        for out, found in zip(results, expectations(series, _lag_products(series)), strict=True):
            out[columns, start:stop] = found[:, before : before + stop - start]
    return expected, own


def _lag_products(series: np.ndarray) -> np.ndarray:
    """Return each series' unnormalised autocovariance, for lags up to half its length."""
    n = series.shape[1]
    if n < REPEAT_SIGMAS**2:  # not even a perfect repetition would be significant
        return np.zeros((len(series), 1))
    size = fft.next_fast_len(n + n // 2, real=True)
    spectrum = fft.rfft(deviations(series), size)
    return fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[:, : n // 2].copy()
