"""The top of a run's range: where it saturates, whether or not the model says so."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._errors import SaturationWarning, warn
from .conditioner import Block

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

    @classmethod
    def of(cls, block: Block, peak: np.ndarray, spoiled: np.ndarray) -> tuple[Top, np.ndarray]:
        """A block's top and its saturated samples, leaving out the spoiled ones."""
        highest = float(peak.max())
        level = min(highest, block.saturation)
        if level < min(_LOWEST_CLIP, block.saturation):
            return cls(block.saturation), spoiled[:0]
        samples = block.reaching(level, peak)
        samples = np.setdiff1d(samples, spoiled, assume_unique=True) if spoiled.size else samples
        if highest >= block.saturation:
            return cls(block.saturation, block.saturation), samples
        return cls(
            block.saturation, highest, samples.size, np.unique(samples % peak.size)
        ), samples[:0]

    def __add__(self, other: Top) -> Top:
        best = [top for top in (self, other) if top.value == max(self.value, other.value)]
        return Top(
            min(self.saturation, other.saturation),
            best[0].value,
            sum(top.count for top in best),
            np.unique(np.concatenate([top.pixels for top in best])),
        )

    @property
    def at_full_scale(self) -> bool:
        """Whether values pile up where a converter's range ends."""
        return self.count >= 2 and any(0 < 2**n - self.value <= 4 for n in range(12, 21))

    def clipped_pixels(self) -> np.ndarray:
        """Warn if values pile up at the top; return the pixels to mask if that is a full scale."""
        full_scale = self.at_full_scale
        if full_scale or self.count >= 6:
            warn(
                f"{self.count} samples have the highest value, {self.value:g}, so the camera seems "
                f"to saturate there. {len(self.pixels)} pixels "
                f"{'are masked' if full_scale else 'may read low'}. Give the model "
                f"saturation={self.value:g} to have their flux restored where it can be.",
                SaturationWarning,
            )
        return self.pixels if full_scale else self.pixels[:0]
