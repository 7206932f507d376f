"""Restoring the flux that saturation cuts from the plain sum.

For a register with an exponential gain distribution, the output under steady light is a non-central
chi-squared variable with no degrees of freedom, so its tail has a closed form. Light that varies
widens the distribution, which is described by the same form on a larger scale. Flux and ceiling are
in input electrons or, for a camera without excess noise, in the units that `units_per_electron`
gives.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._detector.physics import Detector

#: A pixel saturated in more than this share of its frames has no usable estimate.
MOST_SATURATED = 0.5
#: At most this multiple of the loss of steady light is restored. Varying light loses at least as
#: much as steady light that saturates equally often. So with a factor of 2, the result is never
#: further from the truth than the plain mean is.
_MOST_OVER_STEADY = 2.0
#: The widest distribution that is tried, as its variance over that of steady light.
_WIDEST = 300.0
#: The light is treated as varying if its share of saturated samples exceeds that of steady light by
#: this many sigmas.
_VARYING_SIGMAS = 2.0
#: The saturated share is capped at this while the flux is solved for. It lies above
#: `MOST_SATURATED`, so the cap affects only pixels that are masked.
_MOST_SHARE = 0.6


@dataclass(frozen=True)
class Restored:
    """The restored flux of pixels that saturate in some frames."""

    flux: np.ndarray
    #: What the unseen charge adds to the variance of the flux, beyond that of unclipped samples.
    variance: np.ndarray
    #: Where too many samples saturate for an estimate.
    lost: np.ndarray


def units_per_electron(detector: Detector) -> float:
    """Return the scale on which a sample's variance is twice its mean, as `_tail` assumes."""
    return 1.0 if detector.multiplies else 2.0


def _tail(flux: np.ndarray, ceiling: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance that a sample of steady light saturates, and its mean loss if it does."""
    # Far below the ceiling both vanish; a sample that still got there is about one scale above it.
    faintest = np.maximum(np.sqrt(ceiling) - 4, 1e-3) ** 2
    lifted = np.maximum(flux, faintest)
    chance = special.chndtr(2 * lifted, 2, 2 * ceiling)
    weighted = lifted * (1 - special.chndtr(2 * ceiling, 4, 2 * lifted))
    excess = np.maximum(weighted / np.maximum(chance, 1e-300) - ceiling, 1)
    return np.where(flux < faintest, 0, chance), excess


def saturation_chance(flux: np.ndarray, ceiling: float) -> np.ndarray:
    """Return the chance that one sample of steady light saturates."""
    chance = np.zeros(flux.shape)
    near = np.sqrt(np.maximum(flux, 0)) > np.sqrt(ceiling) - 4
    if near.any():
        chance[near] = _tail(flux[near], ceiling)[0]
    return chance


def steady_flux(clipped: np.ndarray, ceiling: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the steady flux that gives this clipped mean, and its share of saturated samples."""
    flux = clipped
    for _ in range(30):
        chance, excess = _tail(flux, ceiling)
        flux = clipped + np.minimum(chance, _MOST_SHARE) * excess
    return flux, chance


def restore_electrons(
    clipped: np.ndarray,
    ceiling: float,
    saturated: np.ndarray,
    counts: np.ndarray,
    detector: Detector,
) -> Restored:
    """Apply `restore_flux` for any detector, with flux and ceiling in electrons."""
    scale = units_per_electron(detector)
    scaled = restore_flux(clipped * scale, ceiling * scale, saturated, counts)
    return Restored(scaled.flux / scale, scaled.variance / scale**2, scaled.lost)


def restore_flux(
    clipped: np.ndarray, ceiling: float, saturated: np.ndarray, counts: np.ndarray
) -> Restored:
    """Restore the ``clipped`` means of ``counts`` samples, of which ``saturated`` were cut.

    Where more samples saturate than steady light explains, their mean excess is known only to lie
    between that of steady light that saturates as often, and that of a distribution widened to
    match both the mean and the share. The estimate is the geometric mean of the two, and its error
    is the distance to the further one.
    """
    counts = np.maximum(counts, 1)
    share = np.minimum(saturated / counts, _MOST_SHARE)
    levels = np.linspace(max(np.sqrt(ceiling) - 4, 1e-3), np.sqrt(ceiling) + 1, 200) ** 2
    chances, excesses = _tail(levels, ceiling)
    flux = clipped
    for _ in range(12):
        excess = np.interp(flux, levels, excesses)
        flux = clipped + share * excess
    expected = np.maximum(np.interp(flux, levels, chances, left=0) * counts, 1e-9)
    deviance = 2 * (special.xlogy(saturated, saturated / expected) - saturated + expected)
    varying = np.flatnonzero((saturated > expected) & (deviance > _VARYING_SIGMAS**2))
    doubt = np.zeros_like(flux)
    if varying.size:
        least = np.interp(share[varying], chances, excesses)
        most = np.maximum(_widened_excess(clipped[varying], share[varying], ceiling), least)
        best = np.minimum(np.sqrt(least * most), _MOST_OVER_STEADY * least)
        weight = 1 - _VARYING_SIGMAS**2 / deviance[varying]
        excess[varying] += weight * (best - excess[varying])
        doubt[varying] = weight * (most - best)
    # The loss is inferred from the number of saturated samples, which is a little noisier than
    # knowing their true values.
    censoring = 0.4 * share * 2 * np.maximum(flux, 0) / counts
    lost = saturated > MOST_SATURATED * counts
    return Restored(clipped + share * excess, censoring + (share * doubt) ** 2, lost)


def _widened_excess(clipped: np.ndarray, share: np.ndarray, ceiling: float) -> np.ndarray:
    """Return the mean loss of a saturated sample, for the width that fits this mean and share."""
    low, high = np.zeros_like(clipped), np.full_like(clipped, np.log(_WIDEST))
    excess = np.zeros_like(clipped)
    for _ in range(10):
        middle = (low + high) / 2
        scale = np.exp(middle)
        for _ in range(3):
            chance, excess = _tail((clipped + share * excess) / scale, ceiling / scale)
            excess = excess * scale
        too_narrow = chance < share
        low, high = np.where(too_narrow, middle, low), np.where(too_narrow, high, middle)
    return excess
