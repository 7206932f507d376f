"""Fit the bias map, keeping only the structure in rows, columns and pixels that is significant.

The row, column and pixel patterns are each cosine-transformed and split into octaves of spatial
frequency. An octave is kept only if its power is significantly above the noise, and is then
weighted by the pattern's share of that power, as in a Wiener filter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

# An octave is kept if its power exceeds that of the noise by this many sigmas.
_SIGMAS = 4.0
# In one frame, finer patterns than this many pixels cannot be told from correlated read noise.
_FINEST_IN_ONE_FRAME = 64
# A single deviant row, column or pixel is not significant in any octave. It is kept separately if
# it lies this many sigmas from the pattern, and has at least this many samples.
_DEFECT_SIGMAS, _DEFECT_SAMPLES = 6, 30


@dataclass(frozen=True)
class BiasMapFit:
    """A bias map, or a scalar if the darks show no structure."""

    bias: np.ndarray
    #: The variance of one pixel's error.
    variance: float = 0.0
    #: The share of the mean dark's noise that went into the map.
    absorbed: float = 0.0


def fit_bias_map(levels: np.ndarray, counts: np.ndarray, variance: float) -> BiasMapFit:
    """Return the bias map that fits each pixel's level in even and odd frames, (2, ny, nx).

    ``counts`` are their numbers of samples, and ``variance`` is that of one sample's measure.
    ``levels`` is overwritten.
    """
    shape = counts.shape[1:]
    both_halves = counts[1].sum() > 0.3 * counts[0].sum()
    mean = float(np.sum(levels * counts) / counts.sum())
    if not both_halves:
        levels, counts = _mean_of(levels, counts)[None], counts.sum(axis=0, keepdims=True)
    # A drift too small to be corrected offsets the even frames from the odd ones. That offset is
    # removed, because it belongs neither to the pattern nor to the noise.
    half_means = np.sum(levels * counts, axis=(1, 2)) / counts.sum(axis=(1, 2))
    levels -= half_means[:, None, None]
    bias, error, absorbed = np.array(mean), 0.0, 0.0
    for axis in (2, 1, None):  # rows, columns, pixels
        means, n = levels, counts
        if axis:
            n = counts.sum(axis=axis, keepdims=True)
            means = np.sum(levels * counts, axis=axis, keepdims=True) / np.maximum(n, 1)
            levels -= _mean_of(means, n)
        part, part_error, share = _supported_pattern(
            means, n, variance, coarse=not (both_halves or axis)
        )
        bias, error, absorbed = bias + part, error + part_error, absorbed + share / math.prod(shape)
    return BiasMapFit(bias, error, absorbed) if np.ptp(bias) else BiasMapFit(np.array(mean))


def _mean_of(halves: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the weighted mean along the first axis, and 0 where there are no samples."""
    mean = np.einsum("hyx,hyx->yx", halves, counts)
    mean /= np.maximum(counts.sum(axis=0), 1)
    return mean


def _supported_pattern(
    halves: np.ndarray, counts: np.ndarray, variance: float, *, coarse: bool
) -> tuple[np.ndarray, float, float]:
    """Return the significant pattern in noisy means, its error variance and degrees of freedom.

    ``halves`` holds the means of the even and of the odd frames, or one set for all frames, and
    ``counts`` their numbers of samples. With ``coarse``, only large-scale structure is kept.
    """
    total = counts.sum(axis=0, dtype=float)
    seen = total > 0
    if np.count_nonzero(seen) < 2:
        return np.zeros(total.shape), 0.0, 0.0
    # Means of few samples are scaled down to the noise of the typical one.
    typical = float(np.median(total[seen]))
    scale = np.sqrt(np.minimum(total / typical, 1))
    cycles = np.hypot(*np.ix_(*(np.arange(n) / (2 * n) for n in total.shape)))
    octaves = np.log2(np.maximum(cycles * max(total.shape), 1)).astype(np.uint8)
    del cycles
    sizes = np.bincount(octaves.ravel())

    def power(values: np.ndarray) -> np.ndarray:
        return np.bincount(octaves.ravel(), values.ravel() ** 2) / np.maximum(sizes, 1)

    noise = np.full(sizes.size, variance / typical * np.mean(seen))
    spread = np.sqrt(2 / np.maximum(sizes * np.mean(seen), 1))
    if len(halves) == 2:
        difference = np.sqrt(np.multiply(*counts, dtype=float)) / np.maximum(total, 1) * scale
        difference *= halves[0] - halves[1]
        measured = power(fft.dctn(difference, norm="ortho", overwrite_x=True))
        del difference
        # What differs between the halves is noise, such as rows that jump from frame to frame.
        noise = np.where(sizes > 1000, measured, np.maximum(measured, noise)) + 1e-30
        spread *= 1.4
    spectrum = fft.dctn(_mean_of(halves, counts) * scale, norm="ortho", overwrite_x=True)
    # The last term is the skew of a chi-squared of few degrees of freedom.
    excess, needed = power(spectrum) / noise - 1, _SIGMAS * spread + 5 * spread**2
    kept = np.where(excess > needed, excess / (1 + np.abs(excess)), 0)
    if coarse:
        kept[2.0 ** np.arange(sizes.size) > max(total.shape) / _FINEST_IN_ONE_FRAME] = 0
    spectrum *= kept[octaves]
    pattern = fft.idctn(spectrum, norm="ortho", overwrite_x=True)
    pattern /= np.maximum(scale, 0.5)
    mean = _mean_of(halves, counts)
    level = float(np.sum(noise * sizes)) / np.count_nonzero(seen)
    bad = (total >= _DEFECT_SAMPLES) & (((mean - pattern) * scale) ** 2 > _DEFECT_SIGMAS**2 * level)
    pattern[bad] = mean[bad]
    error = float(np.sum(kept * noise * sizes)) / np.count_nonzero(seen)
    return pattern, error, float(np.sum(kept * sizes) * np.mean(seen))
