"""A dark to subtract that adds next to no noise."""

import math
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from scipy import ndimage

from .._detector.model import EMGainModel
from .._errors import InputError
from .._io import FEWEST_IN_BATCH
from .._io.cards import set_cards
from .._strategies.base import Strategy
from .count import count_photons

_SIDES = (1, 5, 15, 45)


def master_dark(
    frames: Any,
    model: EMGainModel,
    strategy: Strategy | str = "optimal",
    *,
    overscan: Any = None,
    trim: Any = None,
    drift: str | None = "frame",
    cosmic_rays: bool = True,
    threads: int | None = None,
) -> CCDData:
    """Count darks into an image for ``dark=`` that removes hot pixels but adds next to no noise.

    It holds the darks' mean level, except where a pixel or a patch differs from that by five sigma.
    Hot pixels keep their own value, and glow that of the smallest box in which it shows.

    Parameters
    ----------
    frames : frames in any form
        Eight or more darks.
    model, strategy, overscan, trim, drift, cosmic_rays, threads
        As in `count_photons`, and as for the frames from which it will be subtracted.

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
    counted = count_photons(
        frames,
        model,
        strategy,
        overscan=overscan,
        trim=trim,
        drift=drift,
        cosmic_rays=cosmic_rays,
        threads=threads,
    )
    if counted.meta["NCOMBINE"] < FEWEST_IN_BATCH:
        raise InputError(
            f"In fewer than {FEWEST_IN_BATCH} darks a cosmic ray cannot be told from a hot pixel. "
            "Use dark=model.dark_charge."
        )
    return _denoised(counted)


def best_dark(darks: Any, model: EMGainModel, strategy: Strategy | str, **options: Any) -> Any:
    """The dark to subtract, given the darks that the model was calibrated on.

    That is their master dark; or the model's dark charge, if they are too few for one.
    """
    if model.meta["n_frames"] < FEWEST_IN_BATCH:
        return model.dark_charge
    return master_dark(darks, model, strategy, **options)


def _denoised(counted: CCDData) -> CCDData:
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
        set_cards(meta, EMLEVERR=math.sqrt(variance[rest].sum()) / np.count_nonzero(rest))
    error = StdDevUncertainty(np.sqrt(noise))
    return CCDData(level, unit=counted.unit, uncertainty=error, mask=counted.mask, meta=meta)


def _bulk(values: np.ndarray, n_frames: int) -> float:
    """The mean without the hot pixels."""
    low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
    return float(values[values <= middle + 3 * (high - low) + 10 / n_frames].mean())
