"""Serial smear: signal that is read out with the following pixels of its row.

The kernels undo the smear itself as they read each sample. This module finds the pixels for which
that cannot be done, because what the pixel before them held is unknown.
"""

import numpy as np

from .._detector.smear import Smear
from .geometry import orient


def mask_after_missing(mask: np.ndarray, missing: np.ndarray, smear: Smear) -> np.ndarray:
    """Return an oriented mask that also covers the samples that a missing one smears into."""
    mask = np.broadcast_to(mask, missing.shape).copy()
    for lag in range(1, smear.reach + 1):
        mask[..., lag:] |= missing[..., :-lag]
    return mask


def downstream(pixels: np.ndarray, readout: str, smear: Smear) -> np.ndarray:
    """Return a mask of the pixels that receive serial smear from the marked ``pixels``."""
    following = np.zeros_like(pixels)
    for lag in range(1, smear.length + 1):
        orient(following, readout)[..., lag:] |= orient(pixels, readout)[..., :-lag]
    return following
