"""The running sums of one image: all that is kept of its frames."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._conditioning.block import Block
from .._kernels.accumulate import STEP, accumulate
from .._kernels.condition import Stack, condition_rows
from .._kernels.count_whole import GROUP, TILE, count_whole
from .features import Features


@dataclass
class Tally:
    """Per-pixel sums, flat and in the orientation of the blocks. They merge by addition.

    ``extras`` holds the sums that most runs never need: ``"lost"`` and ``"saturated"`` samples,
    and the input's ``"variance"`` with its ``"variance_squared"``. Lucky imaging adds the aligned
    ``"dark"`` and ``"dark_variance"``.
    """

    sums: np.ndarray
    n_frames: int = 0
    extras: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def empty(cls, features: Features, n_pixels: int) -> Tally:
        """A tally of no frames."""
        return cls(np.zeros((features.n_rows, n_pixels)))

    def extra(self, name: str) -> np.ndarray:
        """One of the optional sums, started if need be."""
        if name not in self.extras:
            self.extras[name] = np.zeros(self.sums.shape[1])
        return self.extras[name]

    def merge(self, other: Tally) -> None:
        """Add another tally to this one."""
        self.sums += other.sums
        self.n_frames += other.n_frames
        for name, values in other.extras.items():
            self.extra(name)[:] += values

    def add(self, features: Features, block: Block, frames: slice, peak: np.ndarray) -> None:
        """Add some frames of a block, and raise ``peak`` to their highest raw values."""
        stack = block.stack(frames)
        done = _count_integers(stack, features, self.sums, peak)
        if done < len(stack[0]):
            rest = (stack[0][done:], stack[1], stack[2][done:], *stack[3:])
            accumulate(rest, features.kind, features.knot_array, features.spacing, self.sums, peak)
        self.n_frames += len(stack[0])
        mask = stack[3]
        if mask.size:
            self.extra("lost")[:] += mask.sum(axis=0, dtype=np.int32).ravel()
        if block.variance is not None:
            variance = block.variance[frames].astype(float)
            variance[~np.isfinite(variance) | (mask if mask.size else False)] = 0
            self.extra("variance")[:] += variance.sum(axis=0).ravel()
            self.extra("variance_squared")[:] += (variance**2).sum(axis=0).ravel()

    def drop(self, features: Features, block: Block, samples: np.ndarray) -> None:
        """Take back samples that were added, given as flat indices into their block."""
        rows, columns = np.divmod(samples, block.raw.shape[2])
        rows, which = np.unique(rows, return_inverse=True)
        values = features.evaluate(condition_rows(block.stack(), rows, 0.0)[which, columns])
        pixels = samples % self.sums.shape[1]
        np.subtract.at(self.sums.T, pixels, values.T)
        np.add.at(self.extra("lost"), pixels, 1)
        if block.variance is not None:
            variance = np.nan_to_num(block.variance.flat[samples].astype(float), posinf=0)
            np.subtract.at(self.extra("variance"), pixels, variance)
            np.subtract.at(self.extra("variance_squared"), pixels, variance**2)

    def saturate(self, block: Block, samples: np.ndarray) -> None:
        """Count these samples as saturated, and clip them in the plain sum."""
        pixels = samples % self.sums.shape[1]
        np.add.at(self.extra("saturated"), pixels, 1)
        np.subtract.at(self.sums[0], pixels, block.raw.flat[samples] - np.float64(block.saturation))


def _count_integers(stack: Stack, features: Features, sums: np.ndarray, peak: np.ndarray) -> int:
    """Take the faster kernel for as many frames as it can count; return how many that is."""
    raw, bias, drift, mask, smear = stack
    done = len(raw) // GROUP * GROUP
    if features.kind != STEP or raw.dtype != np.uint16 or mask.size or smear or not done:
        return 0
    levels = float(drift[0, 0]), float(features.knot_array[0])
    if np.ptp(drift) or bias.min() + sum(levels) < 0:
        return 0
    room = min(TILE, bias.size) + 32
    limit, count, top = np.empty((3, room), np.uint16)
    tile = limit, count, top, np.empty(room, np.uint32)
    count_whole(raw[:done].reshape(done, -1), bias.ravel(), levels, tile, sums, peak)
    return done
