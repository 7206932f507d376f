"""What all pixels of a run share: its sky and its gain, for each time bin."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._detector.model import EMGainModel
from .._kernels.accumulate import LINEAR
from .gain import GainCurve, weigh_gain
from .gain_fit import GAIN_STEP, fit_gain
from .own_skies import patterns_differ, pooled_over_own_skies, sky_of
from .recipe import Recipe
from .result import SumImages
from .shrinkage import ramp
from .sky import SkyPixels, SkySample

#: Equation (13) is first order in the sky's extra variance. As that variance goes from the first to
#: the second of these shares of the photon noise's, all pixels go over to the analogue mean,
#: because the second order would exceed 1 %.
FIRST_ORDER_HOLDS = (0.2, 0.4)


@dataclass(frozen=True)
class Conditions:
    """The sky and gain of a run. All but ``sky`` and ``gain`` have a value for each time bin."""

    sky: np.ndarray
    gain: GainCurve
    #: The gain over the model's, for the tables and for the scale of the flux.
    apparent: np.ndarray
    adopted: np.ndarray
    #: The variance in time that all pixels share, in adu squared.
    flicker: np.ndarray
    #: The least analogue share of any pixel.
    least_share: np.ndarray
    #: If the bins have skies of their own: each one's mask, with a bit for each pixel.
    own_skies: np.ndarray | None = None

    def sky_in(self, bins: slice) -> np.ndarray:
        """Return the sky's mask for these bins."""
        if self.own_skies is None:
            return self.sky
        masks = np.unpackbits(self.own_skies[bins], axis=1, count=self.sky.size)
        return masks.view(bool).reshape(-1, *self.sky.shape)

    @property
    def nodes(self) -> np.ndarray:
        """For each bin, the number of `GAIN_STEP` from the model's gain to that of its tables."""
        return np.rint(np.log(self.apparent) / GAIN_STEP).astype(int)


def measure_conditions(
    whole: SumImages,
    parts: Iterable[SumImages],
    n_frames: np.ndarray,
    recipe: Recipe,
    model: EMGainModel,
    *,
    in_time_order: bool = True,
    samples: Iterable[SumImages] = (),
) -> Conditions:
    """Return the conditions, from the sums of the run and of its bins of ``n_frames`` each.

    The gain is followed from bin to bin only if they are ``in_time_order``. ``samples`` are a few
    of the bins, from which it is judged whether each needs a sky of its own.
    """
    ones, zeros = np.ones(len(n_frames)), np.zeros(len(n_frames))
    gain = None if recipe.run_gain is None else recipe.run_gain.averaged()
    if recipe.features.kind == LINEAR:
        gain = gain or GainCurve()
        adopted = ones * gain.adopted(0)
        return Conditions(np.zeros(0, bool), gain, adopted, adopted, zeros, zeros)
    detector, pixels, own_skies = whole.sampling.detector, sky_of(whole), None
    classes = whole.classes[pixels.mask] if len(whole.sampling.shares) > 1 else np.zeros(1, int)
    if patterns_differ(whole, pixels.mask, samples):
        rows = ((*pooled_over_own_skies(part), _flicker(part)) for part in parts)
        sums, n_samples, spread, own_skies, flicker = map(np.concatenate, zip(*rows, strict=True))
        pixels, unevenness = SkyPixels(pixels.mask), flicker + spread
    else:
        rows = (_pooled(part, pixels.mask) for part in parts)
        sums, n_samples, flicker = map(np.concatenate, zip(*rows, strict=True))
        unevenness = flicker
    sample = SkySample(pixels, classes, sums, n_samples, n_frames, unevenness)
    if gain is None:
        # Local flicker is measured over the whole run, so it includes the differences between the
        # bins. Those are not in the samples if each bin has its own sky.
        local = whole.local_flicker if own_skies is None else None
        fit = fit_gain(sample, recipe.features, whole.sampling, model, local)
        gain = weigh_gain(fit, model, pixels, recipe.follow_gain)
        gain = gain if in_time_order else gain.averaged()
    adopted = gain.adopted(sample.middles)
    if recipe.steady:
        return Conditions(pixels.mask, gain, adopted, adopted, zeros, zeros, own_skies)

    unadopted = np.log(gain.apparent(sample.middles) / adopted)
    signal = np.maximum(sample.means[:, 0] - detector.serial_moments[0], 0.01 * detector.gain)
    excess = flicker / (2 * signal * detector.gain * adopted) + np.abs(unadopted)
    share = ramp(excess, *FIRST_ORDER_HOLDS)
    apparent = adopted * np.exp((1 - share) * unadopted)
    return Conditions(pixels.mask, gain, apparent, adopted, (1 - share) * flicker, share, own_skies)


def _flicker(sums: SumImages) -> np.ndarray:
    return np.broadcast_to(sums.flicker, len(sums.counts))


def _pooled(sums: SumImages, sky: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each bin's sums over the sky, their number of samples, and the flicker."""
    weights = sky.astype(sums.features.dtype)
    # Rows first, so that float32 sums keep their precision.
    pooled = np.einsum("kbyx,yx->bky", sums.features, weights).sum(axis=2, dtype=float)
    n_samples = np.einsum("byx,yx->by", sums.counts, weights).sum(axis=1, dtype=float)
    return pooled, n_samples, _flicker(sums)
