"""The flat field that a task divides its fluxes by, after counting."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import VarianceUncertainty

from .._detector.model import EMGainModel
from .._errors import InputError, warn
from .geometry import Geometry

#: A pixel with less than this share of the median response is masked.
LEAST_RESPONSE = 0.05
#: Header cards that show that an image's bias has been removed.
_BIAS_REMOVED = ("SUBBIAS", "SUBOSCAN", "SUBDARK", "EMSTRAT")
#: A bias left in the flat is worth a warning if it changes a pixel's response by this share.
_NOTABLE_CHANGE = 0.01
#: The sky is compared in about this many blocks along each axis.
_BLOCKS = 8
#: The flat is accepted as free of bias if it leaves the sky at most this share as uneven as it
#: would with the bias subtracted.
_CLEARLY_FLATTER = 0.8


@dataclass(frozen=True)
class Flat:
    """The response of each pixel of the trimmed frames over the median, and NaN where unusable."""

    response: np.ndarray
    #: The variance of the response over its square.
    relative_variance: np.ndarray | float = 0.0
    #: The model's bias in units of the flat's median, if the flat may still hold it, and else 0.
    possible_bias: float = 0.0

    @classmethod
    def parse(cls, flat: Any, model: EMGainModel, geometry: Geometry) -> Flat | None:
        """Check the ``flat`` argument. It is divided by its median before it is trimmed."""
        if flat is None:
            return None
        try:
            values = np.array(flat, float)
        except (TypeError, ValueError):
            raise InputError(f"flat must be an image, not {flat!r}.") from None
        if values.shape not in (geometry.shape, geometry.trimmed_shape):
            raise InputError(
                f"flat has shape {values.shape}, but the trimmed frames have "
                f"{geometry.trimmed_shape}."
            )
        if getattr(flat, "mask", None) is not None:
            values[np.broadcast_to(flat.mask, values.shape)] = np.nan
        known = values[np.isfinite(values)]
        if not known.size or (median := float(np.median(known))) <= 0:
            raise InputError("flat must be positive: give an image of even light, less its bias.")
        values[~(values > LEAST_RESPONSE * median) | np.isinf(values)] = np.nan
        variance: Any = 0.0
        if getattr(flat, "uncertainty", None) is not None:
            variance = flat.uncertainty.represent_as(VarianceUncertainty).array / values**2
            variance = np.nan_to_num(variance, posinf=0)
        if values.shape == geometry.shape:
            values, variance = geometry.crop(values), geometry.crop(variance)
        bias = float(np.mean(model.bias.value))
        is_raw = (
            getattr(flat, "unit", u.adu) not in (u.electron, u.one)
            and not any(card in (getattr(flat, "meta", None) or {}) for card in _BIAS_REMOVED)
            and np.quantile(known, 0.01) > bias - 3 * model.read_noise.value
            and median > bias
        )
        return cls(values / median, variance, bias / median if is_raw else 0.0)

    def on_grid(self, response: np.ndarray) -> Flat:
        """Return the flat of an aligned image, given its mean response. Its noise averages out."""
        return replace(self, response=response, relative_variance=0.0)

    def warn_of_bias(self, image: np.ndarray | None) -> None:
        """Warn if the flat seems to hold its bias, unless the sky shows that it does not.

        ``image`` is the frames' mean flux, divided by this flat.
        """
        if not self.possible_bias:
            return
        # What the image would be divided by if the flat had had the bias subtracted.
        change = (1 - self.possible_bias / self.response) / (1 - self.possible_bias)
        blocks = _block_means(change)
        most = float(np.nanmax(np.abs(blocks - 1), initial=0))
        if most < _NOTABLE_CHANGE:
            return
        if image is not None and _unevenness(sky := _block_means(image)) < (
            _CLEARLY_FLATTER * _unevenness(sky / blocks)
        ):
            return
        warn(
            "The flat seems to hold its bias: it is not in electrons, and none of it lies below "
            f"the model's bias. Fluxes would then be off by up to {most:.0%}. Give "
            "master_flat(flats, model), or subtract the bias. If the flat is free of bias, "
            "divide it by its median."
        )


def _block_means(image: np.ndarray) -> np.ndarray:
    """Return the means of the finite pixels in blocks, and NaN for a block without any."""
    known = np.isfinite(image)
    sums = np.array([np.where(known, image, 0), known], float)
    for axis in (1, 2):
        starts = np.unique(np.arange(_BLOCKS) * sums.shape[axis] // _BLOCKS)
        sums = np.add.reduceat(sums, starts, axis)
    return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)


def _unevenness(blocks: np.ndarray) -> float:
    """Return the blocks' median relative deviation, which ignores those that hold stars."""
    values = blocks[np.isfinite(blocks)]
    if not values.size or (level := np.median(values)) <= 0:
        return np.inf
    return float(np.median(np.abs(values / level - 1)))
