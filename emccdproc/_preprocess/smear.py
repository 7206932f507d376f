"""Serial smear: charge that is read out with the next pixel of its row.

The kernels undo the smear itself as they read each sample. This module finds the pixels for which
that cannot be done, because what the pixel before them held is unknown.
"""

import numpy as np

from .geometry import orient


def mask_after_missing(mask: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """An oriented mask that also covers the two samples after each missing one."""
    mask = mask.copy()
    mask[..., 1:] |= missing[..., :-1]
    mask[..., 2:] |= missing[..., :-2]
    return mask


def downstream(pixels: np.ndarray, readout: str) -> np.ndarray:
    """The pixels of an image into which these ones smear."""
    following = np.zeros_like(pixels)
    orient(following, readout)[..., 1:] = orient(pixels, readout)[..., :-1]
    return following
