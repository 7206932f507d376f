"""The top of a run's range: where it saturates, whether or not the model says so."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._detector.model import EMGainModel
from .._errors import SaturationWarning, warn
from .block import Block

# The full scale of the smallest converter in use, 12 bits, less a margin.
_LOWEST_CLIP = 4000


@dataclass(frozen=True)
class Top:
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
        cls, block: Block, peak: np.ndarray, spoiled: np.ndarray, model: EMGainModel
    ) -> tuple[Top, np.ndarray]:
        """A block's top and its saturated samples, leaving out the spoiled ones."""
        highest, noise = float(peak.max()), model._detector.noise
        if min(highest, block.saturation) < min(_LOWEST_CLIP, block.saturation):
            return cls(block.saturation), spoiled[:0]
        spread = (
            0.0 if block.raw.dtype == np.uint16 or block.bias.flat[0] > 10 * noise else 3 * noise
        )
        level = block.saturation if highest >= block.saturation else highest - spread
        samples = block.reaching(level, peak)
        samples = np.setdiff1d(samples, spoiled, assume_unique=True) if spoiled.size else samples
        if highest >= block.saturation:
            return cls(block.saturation, block.saturation), samples
        pixels = np.unique(samples % peak.size)
        return cls(block.saturation, highest, samples.size, pixels, spread), samples[:0]

    def __add__(self, other: Top) -> Top:
        value, spread = max(self.value, other.value), max(self.spread, other.spread)
        best = [top for top in (self, other) if top.value >= value - spread]
        return Top(
            min(self.saturation, other.saturation),
            value,
            sum(top.count for top in best),
            np.unique(np.concatenate([top.pixels for top in best])),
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
