"""Adding up shifted frames, and estimating the flux from their sums.

Frames are shifted by whole pixels only, so every sample is counted as it was read. An oversampled
image (the *fine grid*) is made by interleaving several such stacks. Each stack is one *phase*: it
holds the fine pixels at one position within the raw pixels, and rounds the shifts to suit.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._estimator.estimate import estimate
from .._estimator.images import sampling_of, stacked
from .._estimator.recipe import Recipe
from .._estimator.result import Estimate
from .._estimator.sums import PixelSums
from .._observation import Setup
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics
from .path import Path
from .shifts import shifted


@dataclass(frozen=True)
class Stacker:
    """Adds frames to stacks. It holds no state, so threads can share it."""

    setup: Setup
    recipe: Recipe
    oversample: int
    saturation: float
    #: Pixels of the trimmed frames that are masked or measure nothing.
    dead: np.ndarray
    path: Path

    @property
    def preprocessor(self) -> Preprocessor:
        """The preprocessor that prepares the observation's batches."""
        return self.setup.preprocessor

    @property
    def phases(self) -> list[tuple[int, ...]]:
        """The (y, x) phases of the fine grid."""
        return list(itertools.product(range(self.oversample), repeat=2))

    def moves(self, steps: np.ndarray, phase: tuple[int, ...]) -> np.ndarray:
        """Return one phase's whole (y, x) pixel shifts, for (x, y) ``steps`` in fine pixels."""
        return -((np.array(phase) - steps[:, ::-1]) // self.oversample)

    def empty(self) -> list[PixelSums]:
        """Return a stack of no frames: sums for each phase of the grid."""
        ny, nx = self.preprocessor.geometry.trimmed_shape
        return [PixelSums.empty(self.recipe.features, ny * nx) for _ in self.phases]

    def add(
        self, stack: list[PixelSums], batch: Batch, frames: np.ndarray, steps: np.ndarray
    ) -> None:
        """Add some frames of a batch, each moved by (x, y) ``steps`` of the fine grid."""
        preprocessor, dark, flat = self.preprocessor, self.setup.dark, self.setup.flat
        samples = preprocessor.samples(batch, frames=frames)
        samples[:, self.dead] = np.nan
        layers = {}
        over = preprocessor.geometry.to_result(batch.raw[frames]) - np.float32(self.saturation)
        if over.max() >= 0:
            layers["saturated"] = (over >= 0) & ~np.isnan(samples)
            samples = samples - np.maximum(over, 0)
        if dark is not None and dark.level.ndim:
            for name, image in (("dark", dark.level), ("dark_variance", dark.variance)):
                layers[name] = np.where(np.isnan(samples), 0, image)
        if flat is not None:
            layers["flat"] = np.where(np.isnan(samples), 0, flat.response)
        if preprocessor.frame_transfer is not None:
            streaks = preprocessor.streaks(batch, frames=frames)
            layers["streaks"] = np.where(np.isnan(samples), 0, streaks)
        variance = (
            None
            if batch.variance is None
            else preprocessor.geometry.to_result(batch.variance[frames])
        )
        upright = partial(self.path.upright, numbers=batch.start + frames)
        samples, variance = upright(samples), None if variance is None else upright(variance)
        layers = {name: upright(layer) for name, layer in layers.items()}
        for sums, phase in zip(stack, self.phases, strict=True):
            moves = self.moves(steps, phase)
            moved_variance = None if variance is None else shifted(variance, moves, 0)
            sums.add_samples(self.recipe.features, shifted(samples, moves, np.nan), moved_variance)
            for name, layer in layers.items():
                sums.extra(name)[:] += shifted(layer, moves, 0).sum(axis=0).ravel()

    def finish(self, stack: list[PixelSums], statistics: FrameStatistics) -> tuple[Estimate, Setup]:
        """Return the flux in each pixel of the fine grid, and the dark and flat on that grid."""
        preprocessor = self.preprocessor
        shape = (1, *preprocessor.geometry.trimmed_shape)
        phases = preprocessor.bias.mixed_phases(statistics.phases)
        sampling = sampling_of(
            replace(statistics, phases=phases), self.saturation, preprocessor, np.zeros(1, int)
        )

        def unflatten(flat: np.ndarray) -> np.ndarray:
            return flat.reshape(*flat.shape[:-1], *shape[1:])

        images = [stacked([sums], unflatten, preprocessor.model, sampling) for sums in stack]
        parts = [estimate(sums, self.recipe, preprocessor.model) for sums in images]
        counts = [sums.counts for sums in images]
        result = replace(
            parts[0],
            flux=self.interleaved([part.flux for part in parts]),
            variance=self.interleaved([part.variance for part in parts]),
            flags=self.interleaved([part.flags for part in parts]),
            findings=sum((part.findings for part in parts[1:]), parts[0].findings),
            counts=self.interleaved(counts),
            analogue_weight=self.interleaved([np.asarray(part.analogue_weight) for part in parts]),
        )

        def aligned_mean(layer: str) -> np.ndarray:
            total = self.interleaved([sums.extra(layer).reshape(shape) for sums in stack])
            return total / np.maximum(self.interleaved(counts), 1)

        if preprocessor.frame_transfer is not None:
            streaks = aligned_mean("streaks") / result.detector.gain
            result = replace(result, flux=result.flux - streaks)
        dark, flat = self.setup.dark, self.setup.flat
        if dark is not None and dark.level.ndim:
            dark = replace(dark, level=aligned_mean("dark"), variance=aligned_mean("dark_variance"))
        if flat is not None:
            response = aligned_mean("flat")[0]
            flat = flat.on_grid(np.where(response > 0, response, np.nan))
        return result, replace(self.setup, mask=None, dark=dark, flat=flat)

    def interleaved(self, parts: list[np.ndarray]) -> np.ndarray:
        """Return the fine grid, as (1, rows, columns), from an image for each of its phases."""
        ny, nx = parts[0].shape[-2:]
        grid = np.reshape(parts, (self.oversample, self.oversample, ny, nx))
        return grid.transpose(2, 0, 3, 1).reshape(1, ny * self.oversample, -1).copy()
