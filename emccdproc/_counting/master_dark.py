"""A dark to subtract that adds next to no noise."""

from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from scipy import ndimage

from .._detector.model import EMGainModel
from .._errors import InputError, warn
from .._io import FEWEST_IN_BATCH
from .._io.attachments import keep_outliers, outlier_table
from .._io.cards import set_cards
from .._observation import Observation
from .._strategies.base import Strategy
from .count import count
from .dark_structure import find_structure

# A star in darks stands this many of a pixel's sigmas, and so many events, above its surroundings.
_STAR_SIGMAS, _STAR_EVENTS = 4.0, 5.0
# This many pixels away, in every direction, it has less than this share of its height. Glow is
# wider, or lies at an edge.
_STAR_REACH, _STAR_WINGS = 8, 0.15


def master_dark(
    frames: Any,
    model: EMGainModel,
    strategy: Strategy | str = "optimal",
    *,
    mask: Any = None,
    overscan: Any = None,
    trim: Any = None,
    drift: str | None = "frame",
    cosmic_rays: bool = True,
    protect: Any = None,
    exclude: Any = None,
    follow_gain: bool | None = None,
    threads: int | None = None,
) -> CCDData:
    """Count darks into an image for ``dark=`` that removes their structure but adds little noise.

    It holds the darks' mean level and any gradient. Hot pixels and glow keep their own values. Warm
    pixels, rows and columns keep the share of theirs that stands above the noise, and the structure
    that is lost with the noise is in the uncertainty.

    Parameters
    ----------
    frames : frames in any form
        Eight or more darks.
    model, strategy, follow_gain, threads
        As in `count_photons`.
    mask, overscan, trim, drift, cosmic_rays, protect, exclude
        As in `count_photons`, and as for the frames from which it will be subtracted.

    Warns
    -----
    EMCCDWarning
        When the darks seem to hold stars.

    Examples
    --------
    >>> import numpy as np
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500, dark_charge=0.02)
    >>> hot = np.zeros((64, 64))
    >>> hot[0, 1] = 3
    >>> dark = em.master_dark(em.simulate_frames(hot, model, 1000, seed=1), model)
    >>> print(f"{dark.data[0, 0]:.2f} {dark.data[0, 1]:.0f} {dark.data[0, 2]:.2f}")
    0.02 3 0.02
    """
    counted = count(Observation.of(frames, model, locals()), strategy, None)
    assert isinstance(counted, CCDData)
    if counted.meta["NCOMBINE"] < FEWEST_IN_BATCH:
        raise InputError(
            f"In fewer than {FEWEST_IN_BATCH} darks a cosmic ray cannot be told from a hot pixel. "
            "Use dark=model.dark_charge."
        )
    if len(stars := _stars_in(counted)):
        warn(
            f"The darks hold what looks like a star, at x = {stars[0, 1]}, y = {stars[0, 0]} "
            f"({len(stars)} in all). If light reached them, subtracting them takes it "
            "from the stars. Check that the shutter was closed, and that these are the darks."
        )
    return _denoised(counted)


def best_dark(darks: Any, model: EMGainModel, strategy: Strategy | str, **options: Any) -> Any:
    """The dark to subtract, given the darks that the model was calibrated on.

    That is their master dark; or the model's dark charge, if they are too few for one.
    """
    if model.meta["n_frames"] < FEWEST_IN_BATCH:
        return model.dark_charge
    return master_dark(darks, model, strategy, **options)


def _stars_in(counted: CCDData) -> np.ndarray:
    """The (y, x) of compact patches of light, from the brightest down."""
    reach = _STAR_REACH
    if min(counted.shape) <= 2 * reach or counted.mask.all():
        return np.zeros((0, 2), int)
    level = np.median(counted.data[~counted.mask])
    # The median removes hot pixels, their tails and bad lines.
    light = ndimage.median_filter(np.where(counted.mask, level, counted.data), 3)
    noise = np.median(counted.uncertainty.array[~counted.mask])
    least = _STAR_SIGMAS * noise + _STAR_EVENTS / counted.meta["NCOMBINE"]
    peaks = (light == ndimage.maximum_filter(light, reach + 1)) & (light > level + least)
    labels, n_peaks = ndimage.label(peaks)  # a median leaves flat tops
    places = np.array(ndimage.maximum_position(light, labels, range(1, n_peaks + 1)), int)
    places = places.reshape(-1, 2)
    places = places[np.all((places >= reach) & (places < np.subtract(light.shape, reach)), axis=1)]
    steps = reach * np.array([(j, i) for j in (-1, 0, 1) for i in (-1, 0, 1) if i or j])
    around = light[*(places[:, None] + steps).T]
    heights = light[*places.T] - np.median(around, axis=0)
    compact = (heights > least) & (around.max(axis=0) - level < _STAR_WINGS * heights + least)
    return places[compact][np.argsort(-heights[compact])]


def _denoised(counted: CCDData) -> CCDData:
    if counted.mask.all():
        return counted
    meta = counted.meta.copy()
    level, variance, error = find_structure(
        counted.data, counted.uncertainty.array**2, meta["NCOMBINE"]
    )
    set_cards(meta, EMLEVERR=error)
    # With the error of the mean level no variance is zero, so that its inverse can be a weight.
    uncertainty = StdDevUncertainty(np.sqrt(variance + error**2))
    dark = CCDData(level, unit=counted.unit, uncertainty=uncertainty, mask=counted.mask, meta=meta)
    keep_outliers(dark, outlier_table(counted))
    return dark
