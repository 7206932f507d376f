"""Smoothing in time of all that is measured in each frame: places, seeing, the sky's slope.

A series is taken to be a trend, a random walk and white jitter, each only as far as the values show
it. So bright stars are followed from frame to frame, and faint ones are averaged for as long as
they stay the same.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._kernels import smoothing

#: Three thresholds in sigmas: for detecting a random walk or jitter; for detecting a trend or a
#: departure from the expected level; and for keeping a single outlying value as it is.
_SIGMAS = (2.5, 3.0, 4.0)


class Smoothed(NamedTuple):
    """The result of `smooth`. Each array has the shape of the values."""

    value: np.ndarray
    #: The variance that the jitter leaves in the value, which differs from one frame to the next.
    scatter: np.ndarray
    #: The value without the jitter, and its variance.
    level: np.ndarray
    level_variance: np.ndarray


def smooth(
    values: np.ndarray,
    variances: np.ndarray,
    expected: np.ndarray | complex,
    leeway: np.ndarray | float,
    *,
    breaks: np.ndarray | None = None,
    most_jitter: float = math.inf,
) -> Smoothed:
    """Smooth along the first axis. A value is passed over if it or its variance is not finite.

    Each series is ``expected`` to start within ``leeway`` of a level, and may jump at ``breaks``.
    No value is taken to jitter by more than ``most_jitter``, whatever outliers the noise has.
    The parts of complex values are smoothed apart, and each has the variance that is given.
    """
    if np.iscomplexobj(values):
        parts = (
            smooth(
                part(values),
                variances,
                part(expected),
                leeway,
                breaks=breaks,
                most_jitter=most_jitter,
            )
            for part in (np.real, np.imag)
        )
        x, y = parts
        scatter, variance = (x.scatter + y.scatter) / 2, (x.level_variance + y.level_variance) / 2
        return Smoothed(x.value + 1j * y.value, scatter, x.level + 1j * y.level, variance)
    known = np.isfinite(values) & (variances > 0)
    rows = np.where(known, values, 0.0), np.where(known, variances, np.inf)
    series, noises = (np.array(a.reshape(len(a), -1).T, float, order="C") for a in rows)
    priors = np.empty((len(series), 2))
    priors[:, 0], priors[:, 1] = np.ravel(expected), np.ravel(leeway) ** 2
    breaks = np.zeros(len(values), bool) if breaks is None else breaks
    result = smoothing.smooth(series, noises, breaks, priors, float(most_jitter) ** 2, _SIGMAS)
    return Smoothed(*(part.reshape(values.shape) for part in result.T))
