"""Removing the effect of permanently masked pixels (holes) from the power spectrum.

A mask W multiplies the speckles' autocorrelation by the mean of W(x) W(x + d) over the seeing disc.
That has a sharp peak at zero lag, and a ridge for a bad column, which would pass for companions.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from .frequencies import half_plane
from .halo import above_sky

# A row or column with less than this share of its samples counts as a bad line.
_LEAST_COVERAGE = 0.7
# A bad line spreads the seeing peak along one axis, in a strip of this share of that peak's radius.
_STRIP = 0.6

# The long exposure is smoothed down to this frequency, in cycles per pixel, to weigh the pixels.
_SMOOTH = 0.06
#: No correction is made if every pixel is present in more than this fraction of the frames. Holes
#: that move from frame to frame, such as those of cosmic rays, leave no pattern.
_FIXED = 0.9
#: The correction divides by nothing smaller than this, so that it stays finite.
_LEAST_DIVISOR = 0.1


def without_holes(variances: np.ndarray, mean: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Divide the sharp part of the mask's autocorrelation out of the variances, in place.

    The smooth part, which makes one star lose more light than another, is corrected by
    `Halo.true_ratios`. The variances are also returned.
    """
    shape = coverage.shape[0], coverage.shape[1]
    if coverage.min() > _FIXED:
        return variances
    weights = np.maximum(above_sky(mean, shape, _SMOOTH), 0) ** 2 + 1e-300
    weights /= weights.sum()
    seen = np.sum(weights * coverage)
    both, either = (
        fft.irfft2((fft.rfft2(first).conj() * fft.rfft2(coverage)).real, shape)
        for first in (weights * coverage, weights)
    )
    marks = np.maximum(seen * both / np.maximum(either, _LEAST_DIVISOR), _LEAST_DIVISOR)
    for variance in variances:
        variance[:] = fft.rfft2(fft.irfft2(variance, shape) / marks).real
    return variances


def seeing_leaks(coverage: np.ndarray, low: float) -> np.ndarray:
    """Return a mask of the strips into which bad columns and rows spread the seeing peak.

    ``low`` is the frequency at which that peak ends. It is far brighter than the speckles, so these
    strips of the half plane are left out of the fit.
    """
    ux, uy = half_plane((coverage.shape[0], coverage.shape[1]))
    columns, rows = (coverage.mean(axis=axis).min() < _LEAST_COVERAGE for axis in (0, 1))
    return (columns & (abs(uy) < _STRIP * low)) | (rows & (ux < _STRIP * low))
