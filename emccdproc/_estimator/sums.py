"""The running sums of one image: all that is kept of its frames."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._kernels.accumulate import STEP, accumulate
from .._kernels.condition import Stack, condition_rows
from .._kernels.count_whole import TILE, count_whole
from .._preprocess.batch import Batch
from .blocks import BatchBlocks
from .features import Features
from .flicker import N_PROBE_SUMS

# Up to this share of hidden samples, it is faster to add them and subtract them again than to mask
# them.
_MOST_TAKEN_BACK = 1e-3


@dataclass
class PixelSums:
    """Per-pixel sums, flat and in the orientation of the batches. They merge by addition.

    ``extras`` holds the sums that most runs never need: ``"lost"`` and ``"saturated"`` samples,
    and the input's ``"variance"`` with its ``"variance_squared"``. Lucky imaging adds the aligned
    ``"dark"`` and ``"dark_variance"``.
    """

    sums: np.ndarray
    n_frames: int = 0
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    #: The sums of a `SkyProbe` over the same frames.
    probe: np.ndarray = field(default_factory=lambda: np.zeros(N_PROBE_SUMS))

    @classmethod
    def empty(cls, features: Features, n_pixels: int) -> PixelSums:
        """Return the sums of no frames."""
        return cls(np.zeros((features.n_rows, n_pixels)))

    def extra(self, name: str) -> np.ndarray:
        """Return one of the optional sums, which is created if necessary."""
        if name not in self.extras:
            self.extras[name] = np.zeros(self.sums.shape[1])
        return self.extras[name]

    def merge(self, other: PixelSums) -> None:
        """Add the sums of other frames to these."""
        self.sums += other.sums
        self.n_frames += other.n_frames
        self.probe += other.probe
        for name, values in other.extras.items():
            self.extra(name)[:] += values

    def add(
        self,
        features: Features,
        batch: Batch,
        frames: np.ndarray | slice,
        highest: np.ndarray,
        blocks: BatchBlocks | None = None,
    ) -> None:
        """Add some frames of a batch, and raise ``highest`` to their highest raw values.

        With ``blocks``, which are then filled, the frames must be all of the batch.
        """
        frames = np.arange(len(batch))[frames] if isinstance(frames, slice) else frames
        kept, size, hidden = frames[~batch.skipped[frames]], batch.bias.size, batch.hidden
        if hidden.size and len(frames) < len(batch):
            hidden = hidden[np.isin(hidden // size, kept)]
        self.n_frames += len(frames)
        if len(kept) < len(frames):
            self.extra("lost")[:] += len(frames) - len(kept)
        # The kernels are fastest without a mask, so the few hidden samples are taken back after.
        if not 0 < hidden.size <= _MOST_TAKEN_BACK * len(kept) * size:
            stack = batch.stack() if hidden.size else batch.stack_as_given()
            self._add_stack(features, stack, kept, batch.variance, highest, blocks)
            return
        pixels = np.unique(hidden % size)
        at = kept[:, None], *np.divmod(pixels, batch.raw.shape[2])
        tops = np.maximum(highest[pixels], batch.raw[at].max(0, where=~batch.mask[at], initial=0))
        self._add_stack(features, batch.stack_as_given(), kept, batch.variance, highest, blocks)
        self.drop(features, batch, hidden, blocks)
        highest[pixels] = tops

    def add_samples(
        self, features: Features, samples: np.ndarray, variance: np.ndarray | None = None
    ) -> None:
        """Add a float32 cube of finished samples, with NaN for those that are missing."""
        highest, every = np.zeros(self.sums.shape[1], np.float32), np.arange(len(samples))
        self._add_stack(features, Stack.of_samples(samples), every, variance, highest)
        self.n_frames += len(samples)

    def _add_stack(
        self,
        features: Features,
        stack: Stack,
        kept: np.ndarray,
        variance: np.ndarray | None,
        highest: np.ndarray,
        blocks: BatchBlocks | None = None,
    ) -> None:
        """Add the samples of the frames of a stack that are listed in ``kept``."""
        some = len(kept) < len(stack.raw) and len(stack.mask) > 1
        mask = stack.mask[kept] if some else stack.mask
        if len(stack.mask) == 1:
            # A fixed mask's pixels are put back afterwards, so that the kernels need no mask.
            hidden = np.flatnonzero(mask)
            before = self.sums[:, hidden], highest[hidden]
            _add_frames(stack._replace(mask=mask[:0]), kept, features, self.sums, highest, blocks)
            self.sums[:, hidden], highest[hidden] = before
            self.extra("lost")[hidden] += len(kept)
        else:
            _add_frames(stack, kept, features, self.sums, highest, blocks)
            if mask.size:
                self.extra("lost")[:] += mask.sum(axis=0, dtype=np.int32).ravel()
        if variance is not None:
            variance = variance[kept].astype(float)
            variance[~np.isfinite(variance) | (mask if mask.size else False)] = 0
            self.extra("variance")[:] += variance.sum(axis=0).ravel()
            self.extra("variance_squared")[:] += (variance**2).sum(axis=0).ravel()

    def drop(
        self,
        features: Features,
        batch: Batch,
        samples: np.ndarray,
        blocks: BatchBlocks | None = None,
    ) -> None:
        """Subtract samples that were added, given as flat indices into their batch."""
        rows, columns = np.divmod(samples, batch.raw.shape[2])
        rows, which = np.unique(rows, return_inverse=True)
        values = features.evaluate(
            condition_rows(batch.stack_as_given(), rows, 0.0)[which, columns]
        )
        pixels = samples % self.sums.shape[1]
        np.subtract.at(self.sums.T, pixels, values.T)
        if blocks is not None:
            at = blocks.of_frame[samples // self.sums.shape[1]], pixels
            np.subtract.at(blocks.sums, at, values[0])
        np.add.at(self.extra("lost"), pixels, 1)
        if batch.variance is not None:
            variance = np.nan_to_num(batch.variance.flat[samples].astype(float), posinf=0)
            np.subtract.at(self.extra("variance"), pixels, variance)
            np.subtract.at(self.extra("variance_squared"), pixels, variance**2)

    def saturate(self, batch: Batch, samples: np.ndarray) -> None:
        """Count these samples as saturated, and clip them in the plain sum."""
        pixels = samples % self.sums.shape[1]
        np.add.at(self.extra("saturated"), pixels, 1)
        np.subtract.at(self.sums[0], pixels, batch.raw.flat[samples] - np.float64(batch.saturation))


def _add_frames(
    stack: Stack,
    frames: np.ndarray,
    features: Features,
    sums: np.ndarray,
    peak: np.ndarray,
    blocks: BatchBlocks | None,
) -> None:
    """Add the listed frames of a stack with the kernel that suits it."""
    if not frames.size and blocks is None:
        return
    raw, bias, drift, mask, smear = stack
    if features.kind == STEP and raw.dtype == np.uint16 and not (mask.size or smear.size):
        levels = float(drift[frames[0], 0]), float(features.knot_array[0])
        if not np.ptp(drift[frames]) and bias.min() + sum(levels) >= 0:
            room = min(TILE, bias.size) + 32
            limit, count, top = np.empty((3, room), np.uint16)
            tile = limit, count, top, np.empty(room, np.uint32)
            count_whole(raw.reshape(len(raw), -1), frames, bias.ravel(), levels, tile, sums, peak)
            return
    cut = None if blocks is None else (blocks.edges(frames), blocks.sums)
    accumulate(stack, frames, features.kind, features.knot_array, features.spacing, sums, peak, cut)
