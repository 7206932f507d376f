"""Counting as a reducer: from batches to per-pixel sums, and from those to an estimate."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._estimator.estimate import estimate
from .._estimator.flicker import SkyProbe
from .._estimator.frame_transfer import remove_transfer_smear
from .._estimator.images import sum_images
from .._estimator.recipe import Recipe
from .._estimator.recurring_hits import put_back_sources
from .._estimator.result import Estimate
from .._estimator.saturation import allow_for_clipping
from .._estimator.sums import PixelSums
from .._kernels.accumulate import LINEAR
from .._preprocess.batch import Batch
from .._preprocess.mismatch import warn_of_mismatch
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics


@dataclass
class Counts:
    """The sums of each time bin, and what is known of the frames as a whole."""

    bins: dict[int, PixelSums] = field(default_factory=dict)
    statistics: FrameStatistics = field(default_factory=FrameStatistics)
    clip: ClipLevel = field(default_factory=ClipLevel)


@dataclass(frozen=True)
class Counter:
    """The reducer behind `count_photons`. ``threads`` are for the solver."""

    preprocessor: Preprocessor
    recipe: Recipe
    frames_per_bin: int | None = None
    threads: int = 1

    @cached_property
    def _probe(self) -> SkyProbe:
        return SkyProbe.of(self.preprocessor.geometry)

    def empty(self) -> Counts:
        """The counts of no frames."""
        return Counts()

    def add(self, state: Counts, batch: Batch) -> None:
        """Add a batch."""
        self.add_and_screen(state, batch)

    def add_and_screen(self, state: Counts, batch: Batch) -> np.ndarray:
        """Add a batch, and return the flat indices of the samples that cosmic rays spoil.

        All samples are added first, as that pass also finds each pixel's highest value. The rare
        spoiled ones are then taken back, and the saturated ones counted.
        """
        features, start, size = self.recipe.features, batch.start, batch.bias.size
        width = self.frames_per_bin or start + len(batch)
        highest = np.zeros(size, np.float32)
        for index in range(start // width, (start + len(batch) - 1) // width + 1):
            if index not in state.bins:
                state.bins[index] = PixelSums.empty(features, size)
            frames = slice(max(index * width - start, 0), (index + 1) * width - start)
            state.bins[index].add(features, batch, frames, highest)
            if features.kind != LINEAR:
                self._probe.add(batch.stack(frames), state.bins[index].probe)

        def by_bin(samples: np.ndarray) -> Iterable[tuple[PixelSums, np.ndarray]]:
            bins = (samples // size + start) // width
            return ((state.bins[index], samples[bins == index]) for index in np.unique(bins))

        spoiled = self.preprocessor.cosmic_rays.find(batch, highest)
        for sums, samples in by_bin(spoiled):
            sums.drop(features, batch, samples)
        clip, saturated = ClipLevel.of(
            batch, highest, spoiled, self.preprocessor.model, self.frames_per_bin
        )
        for sums, samples in by_bin(saturated):
            sums.saturate(batch, samples)
        state.clip += clip
        state.statistics += batch.statistics
        return spoiled

    def merge(self, state: Counts, other: Counts) -> Counts:
        """Add the second counts to the first, which may take over their arrays."""
        for index, sums in other.bins.items():
            if index in state.bins:
                state.bins[index].merge(sums)
            else:
                state.bins[index] = sums
        state.statistics += other.statistics
        state.clip += other.clip
        return state

    def finish(self, state: Counts) -> Estimate:
        """The flux, with a warning if the frames do not match the model. The counts stay valid."""
        self.preprocessor.cosmic_rays.require_frames(state.statistics)
        bins = [state.bins[index] for index in sorted(state.bins)]
        sums = sum_images(bins, self.preprocessor, state.statistics, state.clip)
        warn_of_mismatch(state.statistics, self.preprocessor)
        result = estimate(replace(sums, threads=self.threads), self.recipe, self.preprocessor.model)
        features = self.recipe.features
        outliers, geometry = state.statistics.outliers, self.preprocessor.geometry
        n_frames = self.preprocessor.options.exclude.kept(sums.n_frames)
        put_back_sources(result, outliers, n_frames, self.frames_per_bin, geometry)
        allow_for_clipping(result, state.clip, n_frames, self.preprocessor, features)
        remove_transfer_smear(result, bins, self.preprocessor)
        return result
