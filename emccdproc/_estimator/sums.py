"""The running sums of one image: all that is kept of its frames."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._kernels.accumulate import STEP, accumulate
from .._kernels.condition import Stack, condition_rows
from .._kernels.count_whole import GROUP, TILE, count_whole
from .._preprocess.batch import Batch
from .features import Features
from .flicker import N_PROBE_SUMS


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
        """The sums of no frames."""
        return cls(np.zeros((features.n_rows, n_pixels)))

    def extra(self, name: str) -> np.ndarray:
        """One of the optional sums, started if need be."""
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

    def add(self, features: Features, batch: Batch, frames: slice, highest: np.ndarray) -> None:
        """Add some frames of a batch, and raise ``highest`` to their highest raw values."""
        variance = None if batch.variance is None else batch.variance[frames]
        self._add_stack(features, batch.stack(frames), variance, highest)

    def add_samples(
        self, features: Features, samples: np.ndarray, variance: np.ndarray | None = None
    ) -> None:
        """Add a float32 cube of finished samples, with NaN for those that are missing."""
        highest = np.zeros(self.sums.shape[1], np.float32)
        self._add_stack(features, Stack.of_samples(samples), variance, highest)

    def _add_stack(
        self, features: Features, stack: Stack, variance: np.ndarray | None, highest: np.ndarray
    ) -> None:
        if len(stack.mask) == 1:
            # The kernels are fastest without a mask, so a fixed one's pixels are put back after.
            hidden = np.flatnonzero(stack.mask)
            before = self.sums[:, hidden], highest[hidden]
            _add_frames(stack._replace(mask=stack.mask[:0]), features, self.sums, highest)
            self.sums[:, hidden], highest[hidden] = before
            self.extra("lost")[hidden] += len(stack.raw)
        else:
            _add_frames(stack, features, self.sums, highest)
            if stack.mask.size:
                self.extra("lost")[:] += stack.mask.sum(axis=0, dtype=np.int32).ravel()
        self.n_frames += len(stack.raw)
        if variance is not None:
            variance = variance.astype(float)
            variance[~np.isfinite(variance) | (stack.mask if stack.mask.size else False)] = 0
            self.extra("variance")[:] += variance.sum(axis=0).ravel()
            self.extra("variance_squared")[:] += (variance**2).sum(axis=0).ravel()

    def drop(self, features: Features, batch: Batch, samples: np.ndarray) -> None:
        """Take back samples that were added, given as flat indices into their batch."""
        rows, columns = np.divmod(samples, batch.raw.shape[2])
        rows, which = np.unique(rows, return_inverse=True)
        values = features.evaluate(condition_rows(batch.stack(), rows, 0.0)[which, columns])
        pixels = samples % self.sums.shape[1]
        np.subtract.at(self.sums.T, pixels, values.T)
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


def _add_frames(stack: Stack, features: Features, sums: np.ndarray, highest: np.ndarray) -> None:
    """Add a stack with the kernels that suit it."""
    done = _count_integers(stack, features, sums, highest)
    if done < len(stack.raw):
        rest = stack._replace(raw=stack.raw[done:], drift=stack.drift[done:])
        accumulate(rest, features.kind, features.knot_array, features.spacing, sums, highest)


def _count_integers(stack: Stack, features: Features, sums: np.ndarray, peak: np.ndarray) -> int:
    """Take the faster kernel for as many frames as it can count; return how many that is."""
    raw, bias, drift, mask, smear = stack
    done = len(raw) // GROUP * GROUP
    if features.kind != STEP or raw.dtype != np.uint16 or mask.size or smear.size or not done:
        return 0
    levels = float(drift[0, 0]), float(features.knot_array[0])
    if np.ptp(drift) or bias.min() + sum(levels) < 0:
        return 0
    room = min(TILE, bias.size) + 32
    limit, count, top = np.empty((3, room), np.uint16)
    tile = limit, count, top, np.empty(room, np.uint32)
    count_whole(raw[:done].reshape(done, -1), bias.ravel(), levels, tile, sums, peak)
    return done
