"""What all pixels of a run share: its sky and its gain, for each time bin."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._detector.model import EMGainModel
from .._kernels.accumulate import LINEAR
from .gain import GainCurve, weigh_gain
from .gain_fit import GAIN_STEP, fit_gain
from .recipe import Recipe
from .result import SumImages
from .shrinkage import ramp
from .sky import SkyPixels, SkySample

#: The shared terms are first order in the sky's excess variance. As that goes from the first to
#: the second of these shares of its photon noise's, all pixels go over to the analogue mean.
FIRST_ORDER_HOLDS = (0.2, 0.4)


@dataclass(frozen=True)
class Conditions:
    """All but ``sky`` and ``gain`` have a value for each time bin."""

    sky: np.ndarray
    gain: GainCurve
    #: The gain over the model's, for the tables and for the scale of the flux.
    apparent: np.ndarray
    adopted: np.ndarray
    #: The variance in time that all pixels share, in adu squared.
    flicker: np.ndarray
    #: The least analogue share of any pixel.
    least_share: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        """The step of the tables' gain from the model's."""
        return np.rint(np.log(self.apparent) / GAIN_STEP).astype(int)


def measure_conditions(
    whole: SumImages,
    parts: Iterable[SumImages],
    n_frames: np.ndarray,
    recipe: Recipe,
    model: EMGainModel,
) -> Conditions:
    """From the sums of the whole run, and those of its bins, which hold ``n_frames`` each."""
    ones, zeros = np.ones(len(n_frames)), np.zeros(len(n_frames))
    gain = None if recipe.run_gain is None else recipe.run_gain.averaged()
    if recipe.features.kind == LINEAR:
        gain = gain or GainCurve()
        adopted = ones * gain.adopted(0)
        return Conditions(np.zeros(0, bool), gain, adopted, adopted, zeros, zeros)
    detector, flux = whole.sampling.detector, whole.analogue()[0]
    counts = whole.counts[0] * ~whole.dead(flux)
    pixels = SkyPixels.find(flux, counts, detector)
    if whole.saturated is not None:
        pixels.mask[whole.saturated[0] > 0] = False
    sums, n_samples, flicker = map(
        np.concatenate, zip(*(_pooled(part, pixels.mask) for part in parts), strict=True)
    )
    classes = whole.classes[pixels.mask] if len(whole.sampling.shares) > 1 else np.zeros(1, int)
    sample = SkySample(pixels, classes, sums, n_samples, n_frames, flicker)
    if gain is None:
        fit = fit_gain(sample, recipe.features, whole.sampling, model, whole.local_flicker)
        gain = weigh_gain(fit, model, pixels, recipe.follow_gain)
    adopted = gain.adopted(sample.middles)
    if recipe.steady:
        return Conditions(pixels.mask, gain, adopted, adopted, zeros, zeros)

    unadopted = np.log(gain.apparent(sample.middles) / adopted)
    signal = np.maximum(sample.means[:, 0] - detector.serial_moments[0], 0.01 * detector.gain)
    excess = flicker / (2 * signal * detector.gain * adopted) + np.abs(unadopted)
    share = ramp(excess, *FIRST_ORDER_HOLDS)
    apparent = adopted * np.exp((1 - share) * unadopted)
    return Conditions(pixels.mask, gain, apparent, adopted, (1 - share) * flicker, share)


def _pooled(sums: SumImages, sky: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bin's sums over the sky, their number of samples, and the flicker."""
    weights = sky.astype(sums.features.dtype)
    # Rows first, so that float32 sums keep their precision.
    pooled = np.einsum("kbyx,yx->bky", sums.features, weights).sum(axis=2, dtype=float)
    n_samples = np.einsum("byx,yx->by", sums.counts, weights).sum(axis=1, dtype=float)
    return pooled, n_samples, np.broadcast_to(sums.flicker, n_samples.shape)
