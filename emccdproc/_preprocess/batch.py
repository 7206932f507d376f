"""A batch of raw frames, with the bias, drift and masks that turn them into samples."""

from dataclasses import dataclass, field
from itertools import pairwise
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

    Samples are unusable for three reasons, which are kept apart so that a count needs no mask of
    the batch's size: they came masked, their frame is `skipped`, or they are in the short list of
    `hidden` ones. `mask` joins the three.
    """

    raw: np.ndarray
    bias: np.ndarray
    #: The offset from the bias in adu: (frames, 1) for whole frames, or (frames, rows) for rows.
    drift: np.ndarray
    #: The samples that came masked: like ``raw``, or empty. It may be one image, broadcast.
    given_mask: np.ndarray
    smear: Smear = field(default_factory=Smear)
    #: The raw value from which a sample is saturated.
    saturation: float = np.inf
    #: The uncertainty that came with the frames, in adu squared.
    variance: np.ndarray | None = None
    #: The number of the first frame in its run, and the name of the file or array that it came
    #: from.
    start: int = 0
    name: str = ""
    #: The frames' times, as in `RawBatch`.
    times: Any = None
    statistics: FrameStatistics = field(default_factory=FrameStatistics)
    #: The variance of each frame's bias level, in adu squared: an error that its pixels share.
    level_variance: np.ndarray = field(default_factory=lambda: np.zeros(1))
    #: Whether cosmic rays have been looked for.
    screened: bool = False
    #: For each frame, whether it is left out whole.
    skipped: np.ndarray = field(init=False)
    #: Sorted flat indices of the other samples that were found to be unusable.
    hidden: np.ndarray = field(init=False, default_factory=lambda: np.zeros(0, np.int64))
    _full_mask: np.ndarray | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.skipped = np.zeros(len(self.raw), bool)

    def __len__(self) -> int:
        return len(self.raw)

    @property
    def mask(self) -> np.ndarray:
        """True for every unusable sample, in the shape of ``raw``; or empty if there is none."""
        if not (self.hidden.size or self.skipped.any()):
            return self.given_mask
        if not (self.hidden.size or self.given_mask.size):
            return np.broadcast_to(self.skipped[:, None, None], self.raw.shape)
        return self._in_full()

    def _in_full(self) -> np.ndarray:
        """Return the mask of all unusable samples as a full cube, which is built only once."""
        if self._full_mask is None:
            given = self.given_mask
            self._full_mask = given.copy() if given.size else np.zeros(self.raw.shape, bool)
            self._full_mask[self.skipped] = True
            self._full_mask.flat[self.hidden] = True
        return self._full_mask

    def stack(self, frames: slice = slice(None)) -> condition.Stack:
        """Return the kernels' view of some of the frames, with every unusable sample masked."""
        if self.hidden.size or self.skipped[frames].any():
            return self._stack(frames, self._in_full())
        return self.stack_as_given(frames)

    def stack_as_given(self, frames: slice = slice(None)) -> condition.Stack:
        """Return `stack` with only the mask that came with the frames.

        The caller must itself leave out the `skipped` frames and the `hidden` samples.
        """
        return self._stack(frames, self.given_mask)

    def stack_of_kept(self) -> condition.Stack:
        """Return `stack` for a caller that leaves out the `skipped` frames itself."""
        return self.stack() if self.hidden.size else self.stack_as_given()

    def _stack(self, frames: slice, mask: np.ndarray) -> condition.Stack:
        mask = mask[:1] if is_repeated(mask) else mask[frames]
        arrays = self.raw[frames], self.bias, self.drift[frames], mask
        raw, bias, offsets, mask = map(read_only, arrays)
        return condition.Stack(raw, bias, offsets, mask, self.smear.restoring_weights)

    def kept_runs(self) -> list[slice]:
        """Return the runs of consecutive frames that are not skipped."""
        gaps = [-1, *self.skipped.nonzero()[0].tolist(), len(self)]
        return [slice(a + 1, b) for a, b in pairwise(gaps) if b > a + 1]

    def reaching(self, level: float, highest: np.ndarray) -> np.ndarray:
        """Return the flat indices of the unmasked samples at or above a raw level.

        ``highest`` is each pixel's highest raw value in the batch.
        """
        pixels = np.flatnonzero(highest >= level)
        frames, which = np.nonzero(self.raw.reshape(len(self.raw), -1)[:, pixels] >= level)
        samples = frames * highest.size + pixels[which]
        return samples[~mask.flat[samples]] if (mask := self.mask).size else samples

    def skip(self, frames: np.ndarray) -> None:
        """Leave out these frames of the batch."""
        self.skipped[frames] = True
        self.hidden = self.hidden[~self.skipped[self.hidden // self.bias.size]]
        self._full_mask = None

    def hide(self, samples: np.ndarray) -> None:
        """Leave out the samples at these flat indices."""
        if not samples.size:
            return
        samples = samples[~self.skipped[samples // self.bias.size]]
        if self.given_mask.size:
            samples = samples[~self.given_mask.flat[samples]]
        self.hidden = np.union1d(self.hidden, samples)
        if self._full_mask is not None:
            self._full_mask.flat[samples] = True
