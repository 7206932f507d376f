"""Means over windows of a series that leave out the point in the middle."""

import math

import numpy as np

from .jit import kernel


@kernel
def _interval(value: float, floor: float, slope: float, sigmas: float) -> tuple[float, float]:
    """The means that lie within some sigmas of a value, on the scale where its noise is even."""
    reach = sigmas * math.sqrt(max(floor + slope * max(value, 0.0), 0.0))
    skew = sigmas * sigmas * slope / 4
    return (value - reach + skew if reach > 2 * skew else -np.inf), value + reach + skew


@kernel
def widest_agreeing_mean(
    points: np.ndarray, half_widths: np.ndarray, point_sigmas: float, window_sigmas: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the mean of the widest window that agrees with it and all narrower ones.

    A row of ``points`` is the value, the floor and slope of its variance, and 1; or else zeros.
    Also returns where no window agrees, so that the mean is the point's own value.
    """
    n = len(points)
    totals = np.zeros((n + 1, 4))
    for i in range(n):
        for k in range(4):
            totals[i + 1, k] = totals[i, k] + points[i, k]
    means, own = np.empty(n), np.ones(n, np.bool_)
    for i in range(n):
        value, floor, slope, used = points[i, 0], points[i, 1], points[i, 2], points[i, 3]
        low, high = _interval(value, floor, slope, point_sigmas) if used else (-np.inf, np.inf)
        means[i] = value
        for half in half_widths:
            start, stop = max(i - half, 0), min(i + half + 1, n)
            count = totals[stop, 3] - totals[start, 3] - used
            if count > 0:
                mean = (totals[stop, 0] - totals[start, 0] - value) / count
                if low <= mean <= high:
                    means[i], own[i] = mean, False
                floors = (totals[stop, 1] - totals[start, 1] - floor) / count**2
                slopes = (totals[stop, 2] - totals[start, 2] - slope) / count**2
                least, most = _interval(mean, floors, slopes, window_sigmas)
                low, high = max(low, least), min(high, most)
    return means, own
