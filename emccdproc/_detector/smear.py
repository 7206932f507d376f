"""Serial smear: the part of a pixel's signal that appears in the pixels read after it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

#: The largest share, of either sign, that one later pixel may receive.
MAX_SMEAR = 0.3
#: The most pixels that a smear may cover.
LONGEST_SMEAR = 128
# The restoring weights are cut off where all later ones together are smaller than this. That leaves
# an error of under one adu from the brightest pixel that 16 bits can hold.
_NEGLIGIBLE = 1e-5
_MOST_WEIGHTS = 4 * LONGEST_SMEAR
# A sample is masked if its restored value depends on an unknown sample with more than this weight.
_SPOILING_WEIGHT = 0.01


@dataclass(frozen=True)
class Smear:
    """The linear response of the readout along a row. Its truth value is false without smear.

    ``shares[k]`` of a pixel's signal appears ``k + 1`` pixels later. Positive shares are deferred
    charge, which the pixel itself then lacks. Negative shares are the amplifier's undershoot, which
    moves no charge: the pixel itself keeps its whole signal.
    """

    shares: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return any(self.shares)

    @property
    def kept(self) -> float:
        """The share of a pixel's signal that is read with the pixel itself."""
        return 1 - max(math.fsum(self.shares), 0.0)

    @property
    def impulse_response(self) -> np.ndarray:
        """What a unit of signal gives in its own pixel and in the following ones."""
        return np.array([self.kept, *self.shares])

    @property
    def reversible(self) -> bool:
        """Whether a pixel keeps clearly more signal than trails it, so the inverse is stable."""
        return self.kept > 1.25 * sum(map(abs, self.shares))

    @cached_property
    def restoring_weights(self) -> np.ndarray:
        """Read-only float32 weights that undo the smear, or none if there is no smear.

        A restored sample is the sum of ``weights[k]`` times the sample read ``k`` pixels earlier.
        """
        weights = inverse_series(self.impulse_response, _MOST_WEIGHTS) if self else np.zeros(0)
        remaining = np.cumsum(np.abs(weights[::-1]))
        weights = weights[: np.count_nonzero(remaining > _NEGLIGIBLE)].astype(np.float32)
        weights.flags.writeable = False
        return weights

    @cached_property
    def noise_factor(self) -> float:
        """The factor by which undoing the smear raises white read noise."""
        weights = inverse_series(self.impulse_response, _MOST_WEIGHTS) if self else np.ones(1)
        return math.sqrt(np.sum(weights**2))

    @property
    def first_pixel_factor(self) -> float:
        """`noise_factor` for the first pixel of a row, from which nothing is subtracted."""
        return 1 / self.kept

    @property
    def length(self) -> int:
        """The number of following pixels that get a notable share of a pixel's signal."""
        notable = np.flatnonzero(np.abs(self.shares) > _SPOILING_WEIGHT / 10)
        return int(notable[-1]) + 1 if notable.size else int(bool(self))

    @property
    def reach(self) -> int:
        """The number of following samples that cannot be restored if one sample is unknown."""
        if not self:
            return 0
        # At least two samples are masked, because the unknown one is often bright.
        spoiled = np.flatnonzero(np.abs(self.restoring_weights) * self.kept > _SPOILING_WEIGHT)
        return max(int(spoiled[-1]), 2)

    def apply(self, signal: np.ndarray) -> np.ndarray:
        """Return a smeared copy of an image or cube whose readout runs along the last axis."""
        smeared = self.kept * signal
        for lag, share in enumerate(self.shares, start=1):
            smeared[..., lag:] += share * signal[..., :-lag]
        return smeared


def inverse_series(response: np.ndarray, size: int) -> np.ndarray:
    """Return the first terms of the sequence whose convolution with ``response`` is 1, 0, 0, ..."""
    # The inverse dies away long before it wraps around a transform of this length.
    length = 4 * max(size, response.size)
    return np.fft.irfft(1 / np.fft.rfft(response, length), length)[:size]
