"""A dark to subtract that adds next to no noise."""

import math

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from scipy import ndimage

_SIDES = (1, 5, 15, 45)


def denoised_dark(counted: CCDData) -> CCDData:
    """The mean of counted darks, except where a pixel or a patch surely differs from it.

    Hot pixels keep their own value, and glow that of the smallest box in which it shows.
    """
    n_frames, rest = counted.meta["NCOMBINE"], ~counted.mask
    data, variance = np.nan_to_num(counted.data), np.nan_to_num(counted.uncertainty.array) ** 2
    level, noise = np.full(data.shape, np.nan), np.zeros(data.shape)
    for side in _SIDES:
        if not rest.any():
            break
        mean, usual = _bulk(data[rest], n_frames), float(np.median(variance[rest]))
        total, squares, n = (
            ndimage.uniform_filter(a * rest, side, mode="constant") * side**2
            for a in (data, variance, np.ones(data.shape))
        )
        n = np.maximum(n, 1)
        # Five sigma, and ten electrons more for the long tail of a few events.
        own = rest & (np.abs(total - mean * n) > 5 * np.sqrt(usual * n) + 10 / n_frames)
        level[own], noise[own] = (total / n)[own], (np.abs(squares) / n**2)[own]
        rest &= ~own
    meta = counted.meta.copy()
    if rest.any():
        level[rest] = data[rest].mean()
        meta["EMLEVERR"] = math.sqrt(variance[rest].sum()) / np.count_nonzero(rest)
    error = StdDevUncertainty(np.sqrt(noise))
    return CCDData(level, unit=counted.unit, uncertainty=error, mask=counted.mask, meta=meta)


def _bulk(values: np.ndarray, n_frames: int) -> float:
    """The mean without the hot pixels."""
    low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
    return float(values[values <= middle + 3 * (high - low) + 10 / n_frames].mean())
