"""Saturated pixels of an estimate: restored and flagged, or masked, with a warning."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._detector.model import EMGainModel, raw_detector, smear_of
from .._errors import SaturationWarning, warn
from .._kernels.accumulate import LINEAR
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.smear import downstream
from .censored import Restored, restore_electrons
from .features import Features
from .result import Fluxes, PixelFindings, PixelFlag, SumImages, within

_SATURATED = np.uint8(PixelFlag.SATURATED)
#: A register that fills gradually already loses charge at this share of the level at which
#: variance is seen to be missing.
_ONSET = 0.6
#: From this flux, in electrons, every strategy without a top level is linear in the samples.
_LINEAR_FROM = 10.0
#: A pixel is masked from this share of the level at which the register is surely full.
_FULL_SHARE = 0.98


@dataclass(frozen=True)
class Saturation:
    """The pixels with samples at the known saturation."""

    pixels: np.ndarray
    restored: Restored
    counts: np.ndarray
    #: In adu above bias.
    ceiling: float

    @classmethod
    def restore(cls, analogue: np.ndarray, sums: SumImages, gain: float) -> Saturation:
        """Add the charge above the ceiling to the analogue mean, in place."""
        ceiling, none = sums.sampling.smooth.ceiling, np.zeros(0)
        if sums.saturated is None:
            return cls(
                np.zeros(analogue.shape, bool), Restored(none, none, none > 0), none, ceiling
            )
        pixels = (sums.saturated > 0) & (sums.counts > 0)
        counts = sums.counts[pixels]
        restored = restore_electrons(
            analogue[pixels], ceiling / gain, sums.saturated[pixels], counts, sums.sampling.detector
        )
        analogue[pixels] = restored.flux
        return cls(pixels, restored, counts, ceiling)

    @property
    def lost(self) -> np.ndarray:
        """The pixels that saturate too often to be restored."""
        lost = np.zeros(self.pixels.shape, bool)
        lost[self.pixels] = self.restored.lost
        return lost

    def apply(self, result: Fluxes, features: Features, model: EMGainModel) -> PixelFindings:
        """Give these pixels of a finished estimate their flags, restored values and errors."""
        if not self.counts.size:
            return PixelFindings()
        result.flags[self.pixels] |= _SATURATED
        if features.bounded and self.ceiling >= features.knots[-1]:
            # Every saturated sample is above the top level, and so is counted correctly.
            return PixelFindings()
        usable = ~np.isnan(result.flux[self.pixels])
        variance = result.variance[self.pixels]
        if len(features.used) > 1:  # their weights would take the light to be steady
            flux = np.where(usable, self.restored.flux, np.nan)
            result.flux[self.pixels] = flux
            variance = np.maximum(variance, result.detector.analogue_variance(flux) / self.counts)
        result.variance[self.pixels] = variance + self.restored.variance
        _mask_smeared(result, model)
        return PixelFindings(n_saturated=usable.size, n_spoiled=int(np.count_nonzero(~usable)))


def _mask_smeared(result: Fluxes, model: EMGainModel) -> None:
    """Mask the pixels that receive serial smear from one that was masked as saturated."""
    if smear_of(model):
        lost = np.isnan(result.flux) & (result.flags & _SATURATED > 0)
        spoiled = downstream(lost, model.readout, smear_of(model))
        result.flux[spoiled] = np.nan
        result.flags[spoiled] |= _SATURATED


class UnnamedSaturation:
    """Handles a clip level or a full register that the frames show, but the model lacks."""

    def __init__(self, clip: ClipLevel, preprocessor: Preprocessor, features: Features) -> None:
        self._clip, self._model, self._bias = clip, preprocessor.model, preprocessor.bias.mean
        self._in_frames = preprocessor.value_in_frames
        self._linear = features.kind == LINEAR
        lowest = min(clip.ceiling - self._bias, _ONSET * clip.full)
        self._matters = not (features.bounded and features.knots[-1] < lowest)
        places, saturated = clip.clipped()
        self._at, inside = preprocessor.geometry.locate(places)
        self._saturated, self._n_samples = saturated[inside], int(saturated.sum())

    def allow_for(self, result: Fluxes, bins: slice, n_frames: np.ndarray) -> PixelFindings:
        """Restore, flag or mask the pixels of these time bins, which have ``n_frames`` each."""
        clip, gain = self._clip, result.detector.gain
        if self._matters and self._saturated.size:
            at, which = within(self._at, bins)
            ceiling, flux = (clip.ceiling - self._bias) / gain, result.flux[at].astype(float)
            restored = restore_electrons(
                np.nan_to_num(flux),
                ceiling,
                self._saturated[which],
                n_frames[at[0]],
                result.detector,
            )
            # Counting weights a high sample by about its square root, so a count loses less to
            # clipping than the plain mean does.
            weight = np.interp(flux, (_LINEAR_FROM / 2, _LINEAR_FROM), (0, 1))
            weight += (1 - weight) * np.sqrt(np.clip(flux / ceiling, 0, 1))
            flux += (1 if self._linear else weight) * (restored.flux - flux)
            result.flux[at] = np.where(restored.lost, np.nan, flux)
            result.variance[at] += restored.variance
            result.flags[at] |= _SATURATED
            n_flagged, lost = flux.size, restored.lost
        elif self._matters and np.isfinite(clip.full):
            low, lost = (
                result.flux * gain > _ONSET * clip.full,
                result.flux * gain >= _FULL_SHARE * clip.surely_full,
            )
            result.flags[low] |= _SATURATED
            result.flux[lost] = np.nan
            n_flagged = int(np.count_nonzero(low))
        else:
            return PixelFindings()
        _mask_smeared(result, self._model)
        return PixelFindings(n_clipped=n_flagged, n_clipped_lost=int(np.count_nonzero(lost)))

    def warn(self, found: PixelFindings) -> None:
        """Warn of what `allow_for` found in all the bins."""
        clip, n_flagged, n_lost = self._clip, found.n_clipped, found.n_clipped_lost
        if n_flagged and self._saturated.size:
            level, onset = map(self._in_frames, (clip.ceiling, clip.onset))
            warn(
                f"{self._n_samples} samples pile up at the top, so the camera saturates at "
                f"{level:.0f} adu. {_outcome(n_flagged, n_lost)} Give the "
                f"model saturation={onset:.0f} (--saturation).",
                SaturationWarning,
            )
        elif n_flagged:
            doubt = "" if n_lost else ", unless the gain is far below the model's"
            multiplies = raw_detector(self._model).multiplies
            full, lower = (
                ("register", "gain or the exposure") if multiplies else ("well", "exposure")
            )
            warn(
                f"Pixels at {clip.full + self._bias:.0f} adu vary much less than photon noise "
                f"makes them, so the {full} is full there{doubt}. {n_flagged} pixels are flagged "
                f"and read low; {n_lost} of them are masked. Lower the {lower}.",
                SaturationWarning,
            )


def warn_of_saturation(found: PixelFindings) -> None:
    """Warn of the pixels that reach the known saturation."""
    if found.n_saturated:
        warn(_outcome(found.n_saturated, found.n_spoiled), SaturationWarning)


def _outcome(n_saturated: int, n_lost: int) -> str:
    return (
        f"{n_saturated} pixels saturate in some frames, and are flagged. {n_lost} of them do so in "
        "most frames, and are masked. The others have the lost charge restored, with its error; "
        "that falls short for a source that flashes far above the limit."
    )
