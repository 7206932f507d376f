"""From the sums of each bin to one star's fluxes and errors, with the checks of the whole run."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .expected import expected_values
from .flags import LightCurveFlag
from .sums import Columns


@dataclass(frozen=True)
class Series:
    """One star in each bin, in electrons per frame."""

    flux: np.ndarray
    #: The flux predicted from the surrounding bins, and the variance at that flux.
    expected: np.ndarray
    variance: np.ndarray
    #: The error from the scale of the fluxes, which all the stars of a bin share.
    shared_error: np.ndarray
    flags: np.ndarray
    #: The variance that scintillation adds.
    scintillation: np.ndarray | float = 0.0

    @property
    def error(self) -> np.ndarray:
        """The flux's whole error."""
        return np.sqrt(self.variance + self.shared_error**2 + self.scintillation)

    @property
    def photon_error(self) -> np.ndarray:
        """The error without scintillation."""
        return np.sqrt(self.variance + self.shared_error**2)


@dataclass(frozen=True)
class Gains:
    """In each bin, the gain over the model's: as the pulse heights show it, and as adopted."""

    apparent: np.ndarray | float = 1.0
    adopted: np.ndarray | float = 1.0


def star_series(columns: Columns, n_frames: np.ndarray, star: int, gains: Gains) -> Series:
    """Return one star's series."""
    used = columns["used"][:, star]
    good, count = used > 0, np.where(used > 0, used, np.nan)

    def mean(name: str) -> np.ndarray:
        return columns[name][:, star] / count

    design, scale = mean("expected"), 1 / gains.adopted
    flux = mean("flux") * scale * gains.apparent ** (1 - mean("to_gain"))
    variance = mean("variance") / count

    # The analogue flux is linear whatever the light and the camera do. If it differs significantly
    # from the likelihood's over the whole run, rescale the latter towards it.
    extra = mean("plain_variance") / count - variance
    placed = good & (columns["missed"] == 0)
    excess, error = _excess(mean("plain") * scale - flux, extra, design, variance, placed)
    if abs(excess) > 2 * error:
        flux *= 1 + excess - 4 * error**2 / excess
    del extra
    slope = mean("variance_slope") / count
    # The variance is for the flux expected within the batch, which holds this bin's own noise.
    slope = np.minimum(slope, 0.98 * variance / np.maximum(design, 1e-9))
    floor = (variance - slope * design) * scale**2 * gains.apparent
    slope = slope * scale * gains.apparent
    expected = np.where(good, expected_values(flux, floor, slope, good)[0], np.nan).astype(
        np.float32
    )
    shared_error = columns["shared_error"] / n_frames.astype(np.float32) ** 1.5 * expected
    variance = floor + slope * np.maximum(expected, 0)
    flags = columns["flags"][:, star]
    flags = flags | np.uint8(LightCurveFlag.MASKED) * (~good & (flags == 0))
    return Series(flux, expected, variance, shared_error, flags)


def _excess(
    difference: np.ndarray, extra: np.ndarray, flux: np.ndarray, noise: np.ndarray, good: np.ndarray
) -> tuple[float, float]:
    """Return a mean ``difference`` of variance ``extra`` over the mean flux, and its error."""
    # Weights that followed the flux of each bin would follow its noise too.
    weights = 1 / np.sqrt(noise[good] + np.median(noise[good])) if good.any() else np.zeros(0)
    total, total_error = np.sum(weights * flux[good]), math.sqrt(np.sum(weights**2 * noise[good]))
    if not total > 3 * total_error:
        return 0.0, math.inf
    error = math.sqrt(np.sum(weights**2 * np.maximum(extra[good], 0)))
    return float(np.sum(weights * difference[good]) / total), float(error / total)
