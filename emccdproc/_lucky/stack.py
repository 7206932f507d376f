"""Adding shifted frames, and from their sums to flux.

Frames move by whole pixels only, so every sample is counted as it was read. A finer grid is several
such stacks, each rounding the shifts at another phase, and interleaved.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from .._conditioning.block import Block
from .._conditioning.conditioner import Conditioner
from .._conditioning.record import PHASES, Record
from .._counting.dark import Dark
from .._counting.gather import bias_variance, sampling_of
from .._strategies.base import Strategy
from .._strategies.estimate import estimate
from .._strategies.features import Features
from .._strategies.sums import Estimate, PixelFlag, Sums
from .._strategies.tally import Tally


@dataclass(frozen=True)
class Stacker:
    """Adds frames to stacks. It holds no state, so threads can share it."""

    conditioner: Conditioner
    features: Features
    oversample: int
    saturation: float
    dark: Dark | None

    @property
    def offsets(self) -> list[tuple[int, ...]]:
        """The (y, x) phases of the fine grid."""
        return list(itertools.product(range(self.oversample), repeat=2))

    def empty(self) -> list[Tally]:
        """A stack of no frames: one tally for each phase of the grid."""
        ny, nx = self.conditioner.trimmed_shape
        return [Tally.empty(self.features, ny * nx) for _ in self.offsets]

    def add(self, stack: list[Tally], block: Block, frames: np.ndarray, steps: np.ndarray) -> None:
        """Add some frames of a block, each moved by (x, y) ``steps`` of the fine grid."""
        conditioner, dark = self.conditioner, self.dark
        samples = conditioner.samples(block, frames=frames)
        layers = {}
        over = conditioner.finish(block.raw[frames]) - np.float32(self.saturation)
        if over.max() >= 0:
            layers["saturated"] = (over >= 0) & ~np.isnan(samples)
            samples = samples - np.maximum(over, 0)
        if dark is not None and dark.level.ndim:
            samples = np.where(np.isnan(dark.level), np.float32(np.nan), samples)
            for name, image in (("dark", dark.level), ("dark_variance", dark.variance)):
                layers[name] = np.where(np.isnan(samples), 0, image)
        variance = None if block.variance is None else conditioner.finish(block.variance[frames])
        zeros = np.zeros(samples.shape[1:], np.float32)
        for tally, phase in zip(stack, self.offsets, strict=True):
            moves = -((np.array(phase) - steps[:, ::-1]) // self.oversample)
            moved = _shifted(samples, moves, np.nan)
            missing = np.isnan(moved)
            moved[missing] = 0
            aligned = replace(
                block,
                raw=moved,
                bias=zeros,
                drift=np.zeros((len(moved), 1), np.float32),
                mask=missing,
                smear=0.0,
                variance=None if variance is None else _shifted(variance, moves, 0),
            )
            tally.add(self.features, aligned, slice(None), zeros.ravel().copy())
            for name, layer in layers.items():
                tally.extra(name)[:] += _shifted(layer, moves, 0).sum(axis=0).ravel()

    def finish(
        self, stack: list[Tally], strategy: Strategy, record: Record
    ) -> tuple[Estimate, Dark | None]:
        """The flux in each pixel of the fine grid, and the dark that is still in it."""
        conditioner = self.conditioner
        shape = (1, *conditioner.trimmed_shape)
        # An aligned pixel draws on many of the camera's, and so on all their lattice phases.
        present, classes = conditioner.phase_classes
        shares = np.bincount(classes.ravel()) / classes.size
        phases = record.phases.copy()
        phases[:PHASES] = sum(
            s * np.roll(record.phases[:PHASES], p) for s, p in zip(shares, present, strict=True)
        )
        sampling = sampling_of(
            replace(record, phases=phases), self.saturation, conditioner, np.zeros(1, int)
        )
        parts, counts = [], []
        for tally in stack:

            def extra(name: str, tally: Tally = tally) -> np.ndarray | None:
                return tally.extras[name].reshape(shape) if name in tally.extras else None

            counts.append(tally.n_frames - tally.extra("lost").reshape(shape))
            sums = Sums(
                features=tally.sums.reshape(-1, *shape),
                counts=counts[-1],
                classes=np.zeros(shape[1:], np.uint8),
                sampling=sampling,
                saturated=extra("saturated"),
                bias_variance=bias_variance(conditioner.model, counts[-1], extra),
            )
            parts.append(estimate(sums, strategy, self.features, conditioner.model))
            parts[-1].flags[counts[-1] < tally.n_frames] |= np.uint8(PixelFlag.INCOMPLETE)

        result = replace(
            parts[0],
            flux=self._interleaved([part.flux for part in parts]),
            variance=self._interleaved([part.variance for part in parts]),
            flags=self._interleaved([part.flags for part in parts]),
            n_beyond=sum(part.n_beyond for part in parts),
            n_saturated=sum(part.n_saturated for part in parts),
            n_spoiled=sum(part.n_spoiled for part in parts),
            n_misjudged=sum(part.n_misjudged for part in parts),
            shortfall=max(part.shortfall for part in parts),
        )
        dark = self.dark
        if dark is not None and dark.level.ndim:
            n = np.maximum(self._interleaved(counts), 1)
            level, variance = (
                self._interleaved([tally.extra(name).reshape(shape) for tally in stack]) / n
                for name in ("dark", "dark_variance")
            )
            dark = replace(dark, level=level, variance=variance)
        return result, dark

    def _interleaved(self, parts: list[np.ndarray]) -> np.ndarray:
        _, ny, nx = parts[0].shape
        grid = np.reshape(parts, (self.oversample, self.oversample, ny, nx))
        return grid.transpose(2, 0, 3, 1).reshape(1, ny * self.oversample, -1).copy()


def _shifted(cube: np.ndarray, moves: np.ndarray, fill: float) -> np.ndarray:
    """Each frame moved by its (y, x), with ``fill`` where nothing arrives."""
    out = np.full(cube.shape, fill, np.float32)
    for source, target, move in zip(cube, out, moves, strict=True):
        spans = [
            (max(d, 0), max(-d, 0), max(n - abs(d), 0))
            for d, n in zip(move, source.shape, strict=True)
        ]
        target[tuple(slice(to, to + n) for to, _, n in spans)] = source[
            tuple(slice(at, at + n) for _, at, n in spans)
        ]
    return out
