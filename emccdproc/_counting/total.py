"""The flux of a whole result, with its errors."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from astropy.nddata import CCDData


class Total(NamedTuple):
    """Electrons per frame in all unmasked pixels; the noise, and the error that pixels share."""

    flux: float
    noise: float
    calibration_error: float


def field_total(image: CCDData) -> tuple[Total, int]:
    """Return the sum over an image, and the number of its masked pixels."""
    flux = np.where(image.mask, np.nan, image.data)
    return total_of([(flux[None], image.uncertainty.array[None])], np.ones(1), image.meta, None)


def total_of(
    parts: Iterable[tuple[np.ndarray, np.ndarray]],
    n_frames: np.ndarray,
    meta: Any,
    dark_variance: np.ndarray | float | None,
) -> tuple[Total, int]:
    """Return the total flux averaged over time bins, and the number of masked values.

    ``parts`` gives the flux and error of a few bins at a time, and ``n_frames`` weights the bins.
    """
    total = variance = 0.0
    seen, seen_squared, done, n_masked = np.zeros(()), np.zeros(()), 0, 0
    for flux, error in parts:
        masked = np.isnan(flux)
        weights = n_frames[done : done + len(flux), None, None] / n_frames.sum() * ~masked
        total += np.nansum(weights * flux)
        variance += np.nansum((weights * error) ** 2)
        seen, seen_squared = seen + weights.sum(axis=0), seen_squared + np.sum(weights**2, axis=0)
        done, n_masked = done + len(flux), n_masked + int(np.count_nonzero(masked))
    if dark_variance is not None:  # the same in every time bin
        variance += np.nansum((seen**2 - seen_squared) * dark_variance)
    shared = np.hypot(meta["EMCALREL"] * total, meta["EMCALABS"] * seen.sum())
    return Total(total, np.sqrt(variance) * meta.get("EMFINE", 1), shared), n_masked
