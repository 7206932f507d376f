"""Make a master dark, whose subtraction adds almost no noise."""

from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from .._detector.model import EMGainModel
from .._errors import InputError, warn
from .._io import FEWEST_IN_BATCH
from .._io.attachments import keep_outliers, outlier_table
from .._io.cards import set_cards
from .._observation import Observation
from .._scene import find_stars
from .._strategies.base import Strategy
from .count import count
from .dark_structure import find_structure, noise_of_count

# Stars in darks are searched for with a filter of this FWHM in pixels, and are warned of from this
# many sigmas.
_STAR_FWHM, _STAR_SIGMAS = 5.0, 8.0
# Their FWHM lies in this range. A cluster of hot pixels is narrower, and glow is wider.
_STAR_WIDTHS = (1.5, 10.0)
# An amplifier's glow peaks within this many pixels of an edge.
_GLOW_MARGIN = 8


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
    observation = Observation.of(frames, model, locals() | {"darks": True}, read_again=True)
    counted = count(observation, strategy, None)
    assert isinstance(counted, CCDData)
    if counted.meta["NCOMBINE"] < FEWEST_IN_BATCH:
        raise InputError(
            f"In fewer than {FEWEST_IN_BATCH} darks a cosmic ray cannot be told from a hot pixel. "
            "Use dark=model.dark_charge."
        )
    if len(stars := _stars_in(counted)):
        warn(
            f"The darks hold what looks like a star, at x = {stars[0, 0]}, y = {stars[0, 1]} "
            f"({len(stars)} in all). If light reached them, subtracting them takes it "
            "from the stars. Check that the shutter was closed, and that these are the darks."
        )
    return _denoised(counted)


def best_dark(darks: Any, model: EMGainModel, strategy: Strategy | str, **options: Any) -> Any:
    """Return the dark to subtract, given the darks that the model was calibrated on.

    That is their master dark; or the model's dark charge, if they are too few for one.
    """
    if model.meta["n_frames"] < FEWEST_IN_BATCH:
        return model.dark_charge
    return master_dark(darks, model, strategy, **options)


def _stars_in(counted: CCDData) -> np.ndarray:
    """Return the positions (x, y) of star-like sources in a dark, the most significant first."""
    if counted.mask.all():
        return np.zeros((0, 2), int)
    image = np.where(counted.mask, np.nan, counted.data)
    noise = noise_of_count(image, counted.uncertainty.array**2, counted.meta["NCOMBINE"])
    stars = find_stars(image, noise.widened_to(image), fwhm=_STAR_FWHM, threshold=_STAR_SIGMAS)
    places = np.rint(stars.positions).astype(int)
    to_edge = np.minimum(places, np.array(image.shape[::-1]) - 1 - places).min(axis=1)
    starlike = (stars.widths > _STAR_WIDTHS[0]) & (stars.widths < _STAR_WIDTHS[1])
    return places[starlike & (to_edge >= _GLOW_MARGIN)]


def _denoised(counted: CCDData) -> CCDData:
    """Return a counted dark with its noise removed and its structure kept."""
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
