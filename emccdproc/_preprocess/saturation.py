"""Where the frames saturate, whether or not the model says so."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._detector.model import EMGainModel, raw_detector
from .._errors import SaturationWarning, warn
from .batch import Batch

# The full scale of the smallest converter in use, 12 bits, less a margin.
_LOWEST_CLIP = 4000


def saturation_level(
    model: EMGainModel, raw: np.ndarray, ceiling: float, *, whole_numbers: bool
) -> float:
    """The raw value from which samples are known to be saturated. ``ceiling`` is their type's."""
    if model.saturation is not None:
        return min(ceiling, float(model.saturation.value))
    if whole_numbers and (raw.dtype == np.uint16 or raw.max() <= 65535):
        return min(ceiling, 65535)
    return ceiling


@dataclass(frozen=True)
class ClipLevel:
    """The known saturation; and the highest raw value below it, with the samples that have it."""

    saturation: float = math.inf
    value: float = 0.0
    count: int = 0
    #: Flat indices into an oriented frame.
    pixels: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    #: How far apart, in adu, samples at one level may lie once a bias is subtracted.
    spread: float = 0.0

    @classmethod
    def of(
        cls, batch: Batch, highest: np.ndarray, spoiled: np.ndarray, model: EMGainModel
    ) -> tuple[ClipLevel, np.ndarray]:
        """A batch's clip level and its saturated samples, leaving out the spoiled ones."""
        greatest, noise = float(highest.max()), raw_detector(model).noise
        if min(greatest, batch.saturation) < min(_LOWEST_CLIP, batch.saturation):
            return cls(batch.saturation), spoiled[:0]
        spread = (
            0.0 if batch.raw.dtype == np.uint16 or batch.bias.flat[0] > 10 * noise else 3 * noise
        )
        level = batch.saturation if greatest >= batch.saturation else greatest - spread
        samples = batch.reaching(level, highest)
        samples = np.setdiff1d(samples, spoiled, assume_unique=True) if spoiled.size else samples
        if greatest >= batch.saturation:
            return cls(batch.saturation, batch.saturation), samples
        pixels = np.unique(samples % highest.size)
        return cls(batch.saturation, greatest, samples.size, pixels, spread), samples[:0]

    def __add__(self, other: ClipLevel) -> ClipLevel:
        value, spread = max(self.value, other.value), max(self.spread, other.spread)
        best = [one for one in (self, other) if one.value >= value - spread]
        return ClipLevel(
            min(self.saturation, other.saturation),
            value,
            sum(one.count for one in best),
            np.unique(np.concatenate([one.pixels for one in best])),
            spread,
        )

    @property
    def is_clip(self) -> bool:
        """Whether values surely pile up: at a converter's full scale, or in large numbers."""
        full_scale = any(0 < 2**n - self.value <= 4 for n in range(12, 21))
        return self.count >= (2 if full_scale and not self.spread else 20)

    def clipped_pixels(self) -> np.ndarray:
        """Warn if values pile up at the top; return the pixels to mask if that is sure."""
        if self.is_clip or self.count >= (10 if self.spread else 6):
            warn(
                f"{self.count} samples pile up at the highest value, {self.value:g}, so the camera "
                f"seems to saturate there. {len(self.pixels)} pixels "
                f"{'are masked' if self.is_clip else 'may read low'}. Give the model "
                f"saturation={self.value - self.spread:.0f} to have their flux restored where it "
                "can be.",
                SaturationWarning,
            )
        return self.pixels if self.is_clip else self.pixels[:0]
