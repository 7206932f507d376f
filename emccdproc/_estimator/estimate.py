"""From the sums of a run to flux, variance and flags."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._detector.model import EMGainModel
from .._kernels.accumulate import LINEAR
from .assumptions import check_assumptions
from .blend import FEWEST_FRAMES, analogue_weight, speckle_weight
from .neighbours import Boxes
from .recipe import Recipe
from .result import Estimate, PixelFlag, SumImages
from .saturation import Saturation
from .steady import Steady, solve_steady


def estimate(sums: SumImages, recipe: Recipe, model: EMGainModel) -> Estimate:
    """Estimate every pixel of every bin."""
    detector, counts, features = sums.sampling.detector, sums.counts, recipe.features
    flags = np.zeros(counts.shape, np.uint8)
    flags[counts < sums.n_frames[:, None, None]] = PixelFlag.INCOMPLETE
    analogue = _analogue(sums)
    saturation = Saturation.restore(analogue, sums, detector.gain)
    spoiled = saturation.lost
    usable = counts > 0
    result = Estimate(analogue, analogue, flags, detector)
    if analogue.min() * detector.gain < (lowest := -8 * detector.noise - 1):
        dead = usable & (analogue * detector.gain < lowest)
        result.n_dead, counts = int(dead.sum()), counts * ~dead
        usable, sums = counts > 0, replace(sums, counts=counts)
    if features.kind != LINEAR:
        usable &= _count(result, sums, recipe, model, spoiled)
    else:
        usable &= ~spoiled
        result.variance = detector.analogue_variance(
            Boxes(analogue, counts * usable, detector).error_flux(counted=False).astype(float)
        )
    result.variance /= np.maximum(counts, 1)
    if np.any(sums.bias_variance):
        slope = result.sensitivity("bias", result.flux, result.analogue_share)
        result.variance += slope**2 * sums.bias_variance
    if not usable.all():
        result.flux[~usable] = result.variance[~usable] = np.nan
    saturation.apply(result, features, model)
    return result


def _analogue(sums: SumImages) -> np.ndarray:
    """The mean of the samples, in electrons."""
    smooth = sums.sampling.smooth
    flux = sums.features[0] / np.maximum(sums.counts, 1)
    flux -= smooth.offset + smooth.detector.serial_moments[0] + sums.bias_ripple
    flux *= 1 / smooth.detector.gain
    return flux


def _count(
    result: Estimate,
    sums: SumImages,
    recipe: Recipe,
    model: EMGainModel,
    spoiled: np.ndarray,
) -> np.ndarray:
    """Replace the analogue estimate with the strategy's; return where that has one."""
    features = recipe.features
    steady = solve_steady(sums, features, result.flux, spoiled)
    result.response = steady.response
    share: np.ndarray | float = 0.0
    if features.bounded:
        result.n_beyond = int(np.count_nonzero(steady.beyond))
    elif len(features.used) > 1:
        share = np.maximum(analogue_weight(steady.flux, sums.counts), steady.beyond)
    elif steady.beyond.any():
        # Past the table the response is linear, but only the analogue mean restores saturation.
        saturated = False if sums.saturated is None else sums.saturated > 0
        share = 1.0 * (steady.beyond & (saturated | (not steady.response.open_ended)))

    varying: np.ndarray | bool = recipe.steady is False
    if sums.counts.max() >= FEWEST_FRAMES:
        found, unbounded = check_assumptions(result, steady, sums, recipe, model)
        varying |= found
        share = np.maximum(share, unbounded) if np.any(unbounded) else share
    if np.any(varying):
        varying = np.broadcast_to(varying, steady.flux.shape)
        result.flags[varying] |= np.uint8(PixelFlag.VARYING)
        share = np.array(np.broadcast_to(share, varying.shape))
        share[varying] = np.maximum(share[varying], _allow_for_speckle(steady, varying))
    _blend(result, steady, share)
    return steady.usable


def _allow_for_speckle(steady: Steady, varying: np.ndarray) -> np.ndarray:
    """Raise the varying pixels by what faint speckle hides; return their analogue share."""
    own, level, shortfall = steady.flux[varying], steady.level[varying], steady.response.shortfall
    hidden = shortfall * level / (1 + level)
    steady.flux[varying] = own * (1 + hidden)
    steady.error_flux[varying] *= 1 + hidden
    return speckle_weight(level, shortfall)


def _blend(result: Estimate, steady: Steady, share: np.ndarray | float) -> None:
    """Mix this share of the analogue mean, which ``result`` holds, into the steady estimate."""
    analogue, flux, at = result.flux, steady.flux, steady.error_flux
    variance = steady.look_up(steady.response.variance, at)
    mixed = np.flatnonzero(share)
    if mixed.size:
        part, at = np.ravel(share)[mixed], at.ravel()[mixed]
        change = part * (analogue.ravel()[mixed] - flux.ravel()[mixed])
        flux.ravel()[mixed] += change
        plain = result.detector.analogue_variance(np.maximum(at + change, at / 2))
        variance.ravel()[mixed] += part**2 * (plain - variance.ravel()[mixed])
    result.flux, result.variance, result.analogue_share = flux, variance, share
