"""Predicting each point of a series from the other points.

A series is an array of ``points``. Each row is a value, the floor and the slope of its variance,
and 1; or zeros for a point that tells nothing.
"""

import math

import numpy as np

from .jit import kernel, subroutine

#: The half-width of the widest window. Each narrower one is a third as wide as the next.
WIDEST = 243
#: A repetition counts if the autocorrelation rises by this many sigmas, which noise never reaches.
REPEAT_SIGMAS = 6.0
# Sigmas by which a window must differ from the point, or from a narrower window, to be passed over.
# Noise reaches the first so rarely that it biases no weighted mean.
_POINT_SIGMAS, _WINDOW_SIGMAS = 5.0, 4.0
# A dip of this many sigmas is as likely to be real as to be noise. Noise makes one in 1e10 points,
# or one in 1e6 where its variance is known only to a factor of two.
_REAL_DIP_SIGMAS = 6.5
# So many lags add only 2 % to the noise. Those below this share of the best are out of phase.
_MOST_LAGS, _IN_PHASE = 32, 0.75
# Light flickers if the reduced chi-squared, less this many standard errors, is above the first
# limit, which allows for variances that are known only roughly. The second limit makes it sure.
_FLICKER_SIGMAS, _MAY_FLICKER, _FLICKERS = 3.0, 1.15, 1.4


@subroutine
def _variance(mean: float, floor: float, slope: float) -> float:
    return max(floor + slope * max(mean, 0.0), 1e-30)


@subroutine
def _interval(value: float, floor: float, slope: float, sigmas: float) -> tuple[float, float]:
    """The means that lie within some sigmas of a value, on the scale where its noise is even."""
    reach = sigmas * math.sqrt(_variance(value, floor, slope))
    skew = sigmas * sigmas * slope / 4
    return (value - reach + skew if reach > 2 * skew else -np.inf), value + reach + skew


@kernel
def deviations(series: np.ndarray) -> np.ndarray:
    """Each series in sigmas from its mean, compressed so that no flare outweighs the rest."""
    out = np.zeros(series.shape[:2])
    for s in range(len(series)):
        points, count, mean, offset = series[s], 1e-30, 0.0, 0.0
        for i in range(len(points)):
            mean += points[i, 0]
            count += points[i, 3]
        mean /= count
        for i in range(len(points)):
            if points[i, 3]:
                z = (points[i, 0] - mean) / math.sqrt(_variance(mean, points[i, 1], points[i, 2]))
                out[s, i] = z / math.sqrt(1 + abs(z) / _POINT_SIGMAS)
                offset += out[s, i]
        for i in range(len(points)):
            out[s, i] -= points[i, 3] * offset / count
    return out


@kernel
def _repeating_lags(products: np.ndarray, n: int) -> np.ndarray:
    """The lags at which the autocorrelation stands highest above its mean at shorter lags."""
    rises, total, sigmas = np.zeros(len(products)), 0.0, 0.0
    for lag in range(1, len(products)):
        correlation = products[lag] / max(products[0], 1e-30) * n / (n - lag)
        total += correlation
        rises[lag] = correlation - max(total / lag, 0.0)
        sigmas = max(sigmas, rises[lag] * math.sqrt(n - lag))
    lags, count = np.empty(_MOST_LAGS, np.int64), 0
    if sigmas > REPEAT_SIGMAS:
        least = 0.0
        for _ in range(_MOST_LAGS):
            best = 0
            for lag in range(len(rises)):
                best = lag if rises[lag] > rises[best] else best
            least = max(least, _IN_PHASE * rises[best])
            if rises[best] <= least:
                break
            lags[count], rises[best] = best, 0.0
            count += 1
    return lags[:count]


@kernel
def _mean_at_lags(points: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """For each point, the mean of those that lie these lags before and after it."""
    totals, counts = np.zeros(len(points)), np.zeros(len(points))
    for lag in lags:
        for i in range(len(points) - lag):
            totals[i] += points[i + lag, 0]
            counts[i] += points[i + lag, 3]
            totals[i + lag] += points[i, 0]
            counts[i + lag] += points[i, 3]
    for i in range(len(points)):
        totals[i] /= max(counts[i], 1.0)
    return totals


@subroutine
def _after_dip(value: float, predicted: float, floor: float, slope: float) -> float:
    """The expected value of a point far below its prediction: each, weighted by its chance.

    A dip that is only noise would otherwise get the small error of a faint star, and seem to be
    several times as significant as it is. A flare needs no such care, as its own error is larger.
    """
    errors = math.sqrt(_variance(value, floor, slope)) + math.sqrt(
        _variance(predicted, floor, slope)
    )
    sigmas = 2 * (predicted - value) / errors
    odds = math.exp(min((sigmas * sigmas - _REAL_DIP_SIGMAS**2) / 2, 100.0))
    return value + (predicted - value) / (1 + odds)


@kernel
def _window_means(
    points: np.ndarray, base: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``base`` plus the mean of what it leaves, over windows that leave out the middle point.

    The first result is from the widest window that agrees with all narrower ones. For the second,
    the window must also agree with the point. The third is where none does, so that the second is
    the point's own value, or for a dip `_after_dip`.
    """
    n = len(points)
    totals = np.zeros((n + 1, 4))
    for i in range(n):
        totals[i + 1, 0] = totals[i, 0] + points[i, 0] - base[i] * points[i, 3]
        totals[i + 1, 1] = totals[i, 1] + points[i, 1] + points[i, 2] * max(base[i], 0.0)
        totals[i + 1, 2] = totals[i, 2] + points[i, 2]
        totals[i + 1, 3] = totals[i, 3] + points[i, 3]
    predicted, means, own = np.empty(n), np.empty(n), np.ones(n, np.bool_)
    for i in range(n):
        value, floor, slope, used = points[i, 0], points[i, 1], points[i, 2], points[i, 3]
        lowest, highest = (
            _interval(value, floor, slope, _POINT_SIGMAS) if used else (-np.inf, np.inf)
        )
        predicted[i] = means[i] = value
        value, floor = value - base[i] * used, floor + slope * max(base[i], 0.0)
        low, high, half = -np.inf, np.inf, 1
        while half <= WIDEST and low <= high:
            start, stop = max(i - half, 0), min(i + half + 1, n)
            count = totals[stop, 3] - totals[start, 3] - used
            half *= 3
            if count > 0:
                share = 1 / count
                mean = (totals[stop, 0] - totals[start, 0] - value) * share
                if low <= mean <= high:
                    predicted[i] = base[i] + mean
                    if lowest <= predicted[i] <= highest:
                        means[i], own[i] = predicted[i], False
                floors = (totals[stop, 1] - totals[start, 1] - floor) * share**2
                slopes = (totals[stop, 2] - totals[start, 2] - slope) * share**2
                least, most = _interval(mean, floors, slopes, _WINDOW_SIGMAS)
                low, high = max(low, least), min(high, most)
        if own[i] and means[i] < predicted[i]:
            means[i] = _after_dip(means[i], predicted[i], points[i, 1], slope)
    return predicted, means, own


@subroutine
def _misfit(points: np.ndarray, predicted: np.ndarray) -> float:
    """How badly the points are predicted, on a scale on which a few outliers count for little."""
    total = 0.0
    for i in range(len(points)):
        if points[i, 3]:
            variance = _variance((points[i, 0] + predicted[i]) / 2, points[i, 1], points[i, 2])
            total += math.log1p((points[i, 0] - predicted[i]) ** 2 / variance / _POINT_SIGMAS**2)
    return total


@kernel
def _add_flicker(points: np.ndarray, predicted: np.ndarray, means: np.ndarray) -> None:
    """Move each mean towards its point, by the share of the scatter around it that is not noise."""
    n = len(points)
    totals = np.zeros((n + 1, 3))
    for i in range(n):
        variance = _variance(predicted[i], points[i, 1], points[i, 2])
        square = points[i, 3] * min((points[i, 0] - predicted[i]) ** 2 / variance, _POINT_SIGMAS**2)
        totals[i + 1, 0] = totals[i, 0] + points[i, 3]
        totals[i + 1, 1] = totals[i, 1] + square
        totals[i + 1, 2] = totals[i, 2] + square**2
    for i in range(n):
        start, stop = max(i - WIDEST, 0), min(i + WIDEST + 1, n)
        count, total = totals[stop, 0] - totals[start, 0], totals[stop, 1] - totals[start, 1]
        if points[i, 3] and total > _MAY_FLICKER * count:
            chi_squared = total / count
            spread = max((totals[stop, 2] - totals[start, 2]) / count - chi_squared**2, 2.0)
            least = chi_squared - _FLICKER_SIGMAS * math.sqrt(spread / count)
            sure = min(max((least - _MAY_FLICKER) / (_FLICKERS - _MAY_FLICKER), 0.0), 1.0)
            # By itself, a count of n has the posterior mean n + 1/2, with Jeffreys' prior.
            alone = points[i, 0] + points[i, 2] / 2
            means[i] += sure * (1 - 1 / chi_squared) * (alone - means[i])


@kernel
def expectations(series: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected value of each point of several series, and where it is the point's own.

    ``products`` holds the sums of the products of each series' `deviations`, by lag from zero.
    """
    expected, owns = np.empty(series.shape[:2]), np.empty(series.shape[:2], np.bool_)
    for s in range(len(series)):
        points = series[s]
        predicted, means, own = _window_means(points, np.zeros(len(points)))
        lags = _repeating_lags(products[s], len(points))
        if len(lags):
            periodic = _window_means(points, _mean_at_lags(points, lags))
            if _misfit(points, periodic[0]) < _misfit(points, predicted):
                predicted, means, own = periodic
        _add_flicker(points, predicted, means)
        for i in range(len(points)):
            expected[s, i], owns[s, i] = means[i], own[i]
    return expected, owns
