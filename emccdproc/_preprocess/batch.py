"""A conditioned batch: raw frames, with all that is needed to turn them into samples."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._detector.smear import Smear
from .._kernels import condition
from .._kernels.jit import read_only
from .geometry import is_repeated
from .statistics import FrameStatistics


@dataclass
class Batch:
    """Consecutive frames, oriented and untrimmed, in adu, with their drift measured.

    The values stay raw, so that a kernel can subtract the bias, undo the smear and do its own work
    in one pass over them. `Preprocessor.samples` gives the finished samples.
    """

    raw: np.ndarray
    bias: np.ndarray
    #: Each frame's offset from the bias, (frames, 1); or each row's, (frames, rows).
    drift: np.ndarray
    #: Like ``raw``, or empty if no sample is masked. It may be one image, broadcast.
    mask: np.ndarray
    smear: Smear = field(default_factory=Smear)
    #: The raw value from which a sample is saturated.
    saturation: float = np.inf
    #: The uncertainty that came with the frames, in adu squared.
    variance: np.ndarray | None = None
    #: The number of the first frame in its run, and where it came from.
    start: int = 0
    name: str = ""
    #: As in `RawBatch`.
    times: Any = None
    statistics: FrameStatistics = field(default_factory=FrameStatistics)
    #: The variance of each frame's bias level, in adu squared: an error that its pixels share.
    level_variance: np.ndarray = field(default_factory=lambda: np.zeros(1))
    #: Whether cosmic rays have been looked for.
    screened: bool = False
    _owns_mask: bool = False

    def __len__(self) -> int:
        return len(self.raw)

    def stack(self, frames: slice = slice(None)) -> condition.Stack:
        """The kernels' view of some of the frames."""
        hidden = self.mask[:1] if is_repeated(self.mask) else self.mask[frames]
        arrays = self.raw[frames], self.bias, self.drift[frames], hidden
        raw, bias, offsets, mask = map(read_only, arrays)
        return condition.Stack(raw, bias, offsets, mask, self.smear.restoring_weights)

    def reaching(self, level: float, highest: np.ndarray) -> np.ndarray:
        """Flat indices of the unmasked samples at or above a raw level."""
        pixels = np.flatnonzero(highest >= level)
        frames, which = np.nonzero(self.raw.reshape(len(self.raw), -1)[:, pixels] >= level)
        samples = frames * highest.size + pixels[which]
        return samples[~self.mask.flat[samples]] if self.mask.size else samples

    def hide(self, samples: np.ndarray) -> None:
        """Mask these flat indices, leaving the caller's own mask as it was."""
        if samples.size:
            if not self._owns_mask:
                self.mask = self.mask.copy() if self.mask.size else np.zeros(self.raw.shape, bool)
                self._owns_mask = True
            self.mask.flat[samples] = True
