"""The dark that a count subtracts."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty

from .._detector.model import EMGainModel, is_dark_charge_of
from .._errors import InputError
from .._units import values
from .geometry import Geometry

# About this many pixels are used for the medians in the header, which is enough to find them.
_SAMPLED = 20_000
# Exposures that differ by less than this share count as the same.
_EXPOSURE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Dark:
    """Electrons per pixel per frame (NaN where unknown), their variance, and their origin."""

    level: np.ndarray
    variance: np.ndarray | float
    #: "model", "counted" or "given"
    origin: str
    #: An error that all pixels share.
    shared_error: float = 0.0

    def cards(self) -> dict[str, float]:
        """Return the header cards that give the level and the error of a typical pixel."""
        level, variance = (
            np.ravel(a)[:: np.size(a) // _SAMPLED | 1] for a in (self.level, self.variance)
        )
        if not (np.isfinite(level).any() and np.isfinite(variance).any()):
            return {}
        return {
            "EMDARKLV": float(np.nanmedian(level)),
            "EMDARKER": math.sqrt(np.nanmedian(variance)),
        }

    @classmethod
    def parse(
        cls, dark: Any, model: EMGainModel, geometry: Geometry, exposure: float | None
    ) -> Dark | None:
        """Check the ``dark`` argument against the frames, and return it as a `Dark` or `None`."""
        if dark is None:
            return None
        if isinstance(dark, bool | str | os.PathLike):
            raise InputError(
                f"dark must be model.dark_charge, or master_dark(darks, model), not {dark!r}."
            )
        if getattr(dark, "unit", u.electron) != u.electron:
            raise InputError(
                f"dark must be in electrons per pixel per frame, not {dark.unit}. Give "
                "model.dark_charge, or count_photons(darks, model)."
            )
        hidden = getattr(dark, "mask", None)
        level = values(
            dark.data if isinstance(dark, np.ma.MaskedArray) else dark, u.electron, "dark"
        )
        if level.shape not in ((), geometry.shape, geometry.trimmed_shape):
            raise InputError(
                f"dark has shape {level.shape}, but the image has {geometry.trimmed_shape}."
            )
        if hidden is not None:
            level = np.where(hidden, np.nan, level)
        if untrimmed := level.shape == geometry.shape:
            level = geometry.crop(level)
        if not np.isfinite(level).any():
            raise InputError("dark has no finite value.")
        variance: Any = 0.0
        origin, taken = "given", None
        if isinstance(dark, CCDData):
            if dark.meta.get("EMDARKSB", "none") != "none":
                raise InputError(
                    "dark has had a dark subtracted from it already, so it no longer holds the "
                    "dark charge. Count the darks without dark=, or use master_dark."
                )
            origin = "counted" if "EMSTRAT" in dark.meta else "given"
            taken = dark.meta.get("EXPTIME") if origin == "counted" else None
            if dark.uncertainty is not None:
                variance = dark.uncertainty.represent_as(VarianceUncertainty).array
                variance = geometry.crop(variance) if untrimmed and variance.ndim else variance
        elif is_dark_charge_of(dark, model) and level > 0:
            origin, taken = "model", model.meta.get("exposure")
        if taken == "mixed":
            raise InputError(
                "The darks do not match the frames: the model's dark charge is the mean over "
                "several exposures. Calibrate on darks of one, or in Python give dark as a number."
            )
        if (
            taken is not None
            and exposure is not None
            and not math.isclose(taken, exposure, rel_tol=_EXPOSURE_TOLERANCE)
        ):
            raise InputError(
                f"The darks do not match the frames: they were exposed for {taken:g} s, and the "
                f"frames for {exposure:g} s. Dark current grows with time and clock-induced charge "
                "does not, so use darks of the same exposure, or in Python give dark as a number."
            )
        return cls(
            level, variance, origin, dark.meta.get("EMLEVERR", 0.0) if origin == "counted" else 0.0
        )
