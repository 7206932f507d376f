"""A chunk of frames as the kernels take it."""

from dataclasses import dataclass

import numpy as np

from .._kernels import condition
from .._kernels.jit import read_only
from .record import Record


@dataclass
class Block:
    """Oriented, untrimmed, in adu, with its drift measured."""

    raw: np.ndarray
    bias: np.ndarray
    drift: np.ndarray
    mask: np.ndarray
    smear: float
    saturation: float
    variance: np.ndarray | None
    record: Record
    #: Whether cosmic rays are still to be looked for.
    unscreened: bool
    _owns_mask: bool = False

    def stack(self, frames: slice = slice(None)) -> condition.Stack:
        """The kernels' view of some of the frames."""
        arrays = self.raw[frames], self.bias, self.drift[frames], self.mask[frames]
        raw, bias, offsets, mask = map(read_only, arrays)
        return raw, bias, offsets, mask, self.smear

    def reaching(self, level: float, peak: np.ndarray) -> np.ndarray:
        """Flat indices of the unmasked samples at or above a raw level, given each pixel's peak."""
        pixels = np.flatnonzero(peak >= level)
        frames, which = np.nonzero(self.raw.reshape(len(self.raw), -1)[:, pixels] >= level)
        samples = frames * peak.size + pixels[which]
        return samples[~self.mask.flat[samples]] if self.mask.size else samples

    def hide(self, samples: np.ndarray) -> None:
        """Mask these flat indices, leaving the caller's own mask as it was."""
        if samples.size:
            if not self._owns_mask:
                self.mask = self.mask.copy() if self.mask.size else np.zeros(self.raw.shape, bool)
                self._owns_mask = True
            self.mask.flat[samples] = True
