"""The flux of a whole result, with its errors."""

from typing import NamedTuple

import numpy as np
from astropy.nddata import CCDData

from .._io.attachments import dark_variance
from .bin_times import bin_times


class Total(NamedTuple):
    """Electrons per frame in all unmasked pixels; the noise, and the error that pixels share."""

    flux: float
    noise: float
    calibration_error: float


def field_total(image: CCDData) -> Total:
    """The sum over an image, or its mean over a cube's bins."""
    meta, good = image.meta, ~image.mask
    frames = np.asarray(bin_times(image)["n_frames"]) if image.ndim == 3 else np.ones(1)
    weights = (frames / frames.sum())[:, None, None] * good
    total = np.nansum(weights * image.data)
    variance = np.nansum((weights * image.uncertainty.array) ** 2)
    if (dark := dark_variance(image)) is not None:  # the same in every time bin
        between_bins = weights.sum(axis=0) ** 2 - np.sum(weights**2, axis=0)
        variance += np.nansum(between_bins * dark)
    shared = np.hypot(meta["EMCALREL"] * total, meta["EMCALABS"] * weights.sum())
    return Total(total, np.sqrt(variance) * meta.get("EMFINE", 1), shared)
