"""A Kalman smoother for a series that is a trend, plus a random walk, plus white jitter.

Each value is measured with a known variance, which is infinite where it was not measured.
"""

import math

import numpy as np

from .jit import kernel, subroutine

#: A variance that stands for no knowledge, in units of the series' own scale.
_UNKNOWN = 1e8
#: The variances of the walk's step that are tried, and the trials of the jitter over a first guess.
_N_WALKS, _JITTERS = 8, (0.0, 0.25, 0.6, 1.0)


@subroutine
def _forward(
    values: np.ndarray,
    variances: np.ndarray,
    breaks: np.ndarray,
    start: tuple[float, float],
    walk: float,
    jitter: float,
    out: np.ndarray,
) -> None:
    """Fill ``out`` with the filtered level and its variance."""
    level, spread = start
    for t in range(len(values)):
        spread += _UNKNOWN if breaks[t] else walk
        if variances[t] < np.inf:
            gain = spread / (spread + jitter + variances[t])
            level, spread = level + gain * (values[t] - level), gain * (jitter + variances[t])
        out[t, 0], out[t, 1] = level, spread


@subroutine
def _backward(breaks: np.ndarray, walk: float, out: np.ndarray) -> None:
    """Turn the filtered levels and variances into those that all the values give."""
    for t in range(len(out) - 2, -1, -1):
        step = _UNKNOWN if breaks[t + 1] else walk
        gain = out[t, 1] / (out[t, 1] + step + 1e-300)
        out[t, 0] += gain * (out[t + 1, 0] - out[t, 0])
        out[t, 1] = gain * step + gain * gain * out[t + 1, 1]


@subroutine
def _trend(
    values: np.ndarray, variances: np.ndarray, breaks: np.ndarray, jitter: float, sigmas: float
) -> float:
    """The slope that all the stretches between breaks share, or 0 if it is not significant."""
    spread = product = w = wt = wtt = wy = wty = 0.0
    for t in range(len(values) + 1):
        if (t == len(values) or breaks[t]) and w > 0:
            spread, product = spread + wtt - wt * wt / w, product + wty - wt * wy / w
            w = wt = wtt = wy = wty = 0.0
        if t < len(values) and variances[t] < np.inf:
            weight = 1 / (variances[t] + jitter)
            w, wt, wtt = w + weight, wt + weight * t, wtt + weight * t * t
            wy, wty = wy + weight * values[t], wty + weight * t * values[t]
    return product / spread if spread > 1e-9 and product**2 > sigmas**2 * spread else 0.0


@subroutine
def _likeliest(
    values: np.ndarray,
    variances: np.ndarray,
    breaks: np.ndarray,
    excess: float,
    sigmas: float,
    trials: np.ndarray,
) -> tuple[float, float]:
    """The variances of the walk's step and of the jitter that explain the values best.

    Each needs a significance of ``sigmas``. The filter of `_forward` is run for all trials side by
    side, which vectorises. The six rows of ``trials`` are room for that.
    """
    walks, jitters, levels, spreads = trials[0], trials[1], trials[2], trials[3]
    # The cost is -2 ln(likelihood). Logarithms are slow, so their arguments are multiplied up.
    costs, products, size = trials[4], trials[5], trials.shape[1]
    for i in range(size):
        k, share = i // len(_JITTERS), _JITTERS[i % len(_JITTERS)]
        walks[i] = 2 * (1 / len(values)) ** (2 * (_N_WALKS - k) / _N_WALKS) if k else 0.0
        jitters[i], levels[i], spreads[i] = share * excess, 0.0, _UNKNOWN
        costs[i], products[i] = sigmas**2 * ((k > 0) + (share > 0)), 1.0
    for t in range(len(values)):
        value, variance, is_break, extremes = values[t], variances[t], breaks[t], 0
        for i in range(size):
            spreads[i] += _UNKNOWN if is_break else walks[i]
        for i in range(size if variance < np.inf else 0):
            noise, surprise = jitters[i] + variance, value - levels[i]
            total = spreads[i] + noise
            precision = 1 / total
            gain, product = spreads[i] * precision, products[i] * total
            costs[i], products[i] = costs[i] + surprise * surprise * precision, product
            levels[i], spreads[i] = levels[i] + gain * surprise, gain * noise
            extremes += (product < 1e-200) | (product > 1e200)
        for i in range(size if extremes or t == len(values) - 1 else 0):
            costs[i], products[i] = costs[i] + math.log(products[i]), 1.0
    best = 0
    for i in range(size):
        best = i if costs[i] < costs[best] else best
    return walks[best], jitters[best]


@kernel
def smooth(
    series: np.ndarray,
    noises: np.ndarray,
    breaks: np.ndarray,
    priors: np.ndarray,
    most_jitter: float,
    sigmas: tuple[float, float, float],
) -> np.ndarray:
    """Smooth each row of ``series``, with the walk and the jitter that are likeliest for it.

    ``priors`` has each row's level at the start, and its variance. ``most_jitter`` is a variance
    too. ``sigmas`` are the significances that a walk or a jitter needs; that a trend or a departure
    from the prior needs; and from which a single value is believed. Return (rows, values, 4): the
    estimate, the variance that the jitter leaves in it, the slow level alone, and its variance.
    """
    n = series.shape[1]
    result, out = np.zeros((len(series), n, 4)), np.empty((n, 2))
    trials = np.empty((6, (_N_WALKS + 1) * len(_JITTERS)))
    for row in range(len(series)):
        information = squares = noise = pairs = 0.0
        last = -1
        for t in range(n):
            last = -1 if breaks[t] else last
            if noises[row, t] < np.inf:
                information += 1 / noises[row, t] / n
                if last >= 0:
                    weight = 1 / (noises[row, t] + noises[row, last])
                    squares += weight * (series[row, t] - series[row, last]) ** 2
                    noise, pairs = noise + weight, pairs + 1
                last = t
        if not information:
            for t in range(n):
                result[row, t, 0] = result[row, t, 2] = priors[row, 0]
                result[row, t, 3] = priors[row, 1]
            continue
        # The work is done in units of the typical noise and jitter together.
        excess = min(max(squares - pairs, 0.0) / (2 * noise), most_jitter) if pairs else 0.0
        unit = 1 / information + excess
        scale, excess = math.sqrt(unit), excess / unit
        values, variances = np.empty(n), np.empty(n)
        for t in range(n):
            values[t], variances[t] = (
                (series[row, t] - priors[row, 0]) / scale,
                noises[row, t] / unit,
            )
        slope = _trend(values, variances, breaks, excess, sigmas[1])
        for t in range(n):
            values[t] -= slope * t
        walk, jitter = _likeliest(values, variances, breaks, excess, sigmas[0], trials)
        for spread in (_UNKNOWN, priors[row, 1] / unit):
            _forward(values, variances, breaks, (0.0, spread), walk, jitter, out)
            _backward(breaks, walk, out)
            if out[0, 0] ** 2 > sigmas[1] ** 2 * (out[0, 1] + priors[row, 1] / unit):
                break  # the values contradict the prior
        for t in range(n):
            share, rest = 0.0, 0.0
            if variances[t] < np.inf:
                rest, total = values[t] - out[t, 0], jitter + variances[t]
                share = 1 - sigmas[2] ** 2 * total / (rest**2 + 1e-30)
                most = 1 / (1 + noises[row, t] / most_jitter) if most_jitter else 0.0
                share = max(jitter / total, min(share, most))
            level = priors[row, 0] + scale * (out[t, 0] + slope * t)
            result[row, t, 0], result[row, t, 2] = level + scale * share * rest, level
            result[row, t, 1] = share * noises[row, t] if share else jitter * unit
            result[row, t, 3] = out[t, 1] * unit
    return result
