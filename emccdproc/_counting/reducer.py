"""Counting as a reducer: from batches to per-pixel sums, and from those to an estimate."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._estimator.blocks import BatchBlocks, Blocks, OpenBlock
from .._estimator.conditions import measure_conditions
from .._estimator.corrections import Corrections
from .._estimator.estimate import estimate
from .._estimator.flicker import SkyProbe
from .._estimator.gain import GainCurve
from .._estimator.images import block_scatter, sum_images
from .._estimator.local_flicker import LocalFlicker, NeighbourProbe
from .._estimator.recipe import Recipe
from .._estimator.result import Estimate
from .._estimator.sums import PixelSums
from .._io.binning import Binning
from .._kernels.accumulate import LINEAR, SMOOTH
from .._pipeline import Driver
from .._pipeline.driver import Frames
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .._threads import together
from .motion_check import Glimpses, MotionCheck, merge_glimpses

# In an image of fewer pixels, a step of the estimator takes less time than starting a thread.
_LARGE = 1 << 16


@dataclass
class Counts:
    """The sums of each time bin, and what is known of the frames as a whole. An image is bin 0."""

    bins: dict[int, PixelSums] = field(default_factory=dict)
    statistics: FrameStatistics = field(default_factory=FrameStatistics)
    clip: ClipLevel = field(default_factory=ClipLevel)
    glimpses: Glimpses = field(default_factory=dict)
    blocks: Blocks = field(default_factory=Blocks)
    #: The sums of a `NeighbourProbe`.
    neighbours: np.ndarray | float = 0.0

    def absorb(self, other: Counts) -> Counts:
        """Add other counts to these, which may take over their arrays."""
        for index, sums in other.bins.items():
            if index in self.bins:
                self.bins[index].merge(sums)
            else:
                self.bins[index] = sums
        self.statistics += other.statistics
        self.clip += other.clip
        merge_glimpses(self.glimpses, other.glimpses)
        self.blocks.absorb(other.blocks)
        self.neighbours = self.neighbours + other.neighbours
        return self


@dataclass(frozen=True)
class Counter:
    """The reducer behind `count_photons`. ``threads`` are for the solver."""

    preprocessor: Preprocessor
    recipe: Recipe
    threads: int = 1
    #: The check for a moving field, if the task should warn of that.
    motion: MotionCheck | None = None
    #: For `BinCounter`, which does the adding if there are several groups of frames.
    binning: Binning = field(default_factory=Binning)
    #: Set by `count_image`: the open blocks that its threads share.
    open_blocks: dict[int, OpenBlock] | None = None

    @cached_property
    def probe(self) -> SkyProbe:
        """The pixels in which the sky's level is measured from frame to frame."""
        return SkyProbe.of(self.preprocessor.geometry)

    @cached_property
    def neighbour_probe(self) -> NeighbourProbe:
        """The pixels in which flicker that neighbours share is measured."""
        return NeighbourProbe.of(self.preprocessor.geometry)

    @property
    def finishing_threads(self) -> int:
        """The threads that share the estimator's steps. A small image is faster on one."""
        return self.threads if self.preprocessor.bias.levels.size >= _LARGE else 1

    def local_flicker(self, state: Counts) -> LocalFlicker | None:
        """Return the flicker that `neighbour_probe` has measured, or `None` if it was unused."""
        sums = state.neighbours
        return LocalFlicker(self.neighbour_probe, sums) if isinstance(sums, np.ndarray) else None

    def count_image(self, driver: Driver, frames: Frames) -> Counts:
        """Return the counts of one image.

        Threads take batches in turn, so they share their open blocks, which would otherwise pile
        up. A cluster's tasks take consecutive batches, and each keeps its own.
        """
        return driver.accumulate(self if driver.client else replace(self, open_blocks={}), frames)

    def empty(self) -> Counts:
        """Return the counts of no frames."""
        shared = self.open_blocks
        return Counts() if shared is None else Counts(blocks=Blocks(unfinished=shared))

    def add(self, state: Counts, batch: Batch, numbers: np.ndarray | None = None) -> None:
        """Add a batch, whose frames have these numbers in the run if they are not consecutive."""
        if self.recipe.features.kind != SMOOTH or self.recipe.steady is not None:
            self.add_and_screen(state, batch)
            return
        if numbers is None:
            numbers = batch.start + np.arange(len(batch))
        blocks = BatchBlocks.of(numbers, batch.bias.size)
        self.add_and_screen(state, batch, blocks)
        state.blocks.add(blocks, batch.skipped)

    def add_and_screen(
        self, state: Counts, batch: Batch, blocks: BatchBlocks | None = None
    ) -> np.ndarray:
        """Add a batch, and return the flat indices of the samples that cosmic rays spoil.

        All samples are added first, as that pass also finds each pixel's highest value. The rare
        spoiled ones are then taken back, and the saturated ones counted.
        """
        if not state.bins:
            state.bins[0] = PixelSums.empty(self.recipe.features, batch.bias.size)
        highest = np.zeros(batch.bias.size, np.float32)
        self.add_frames(state.bins[0], batch, np.arange(len(batch)), highest, blocks)
        spoiled, saturated = self.screen(state, batch, highest)
        self.take_back(state.bins[0], batch, spoiled, saturated, blocks=blocks)
        return spoiled

    def add_frames(
        self,
        sums: PixelSums,
        batch: Batch,
        frames: np.ndarray,
        highest: np.ndarray,
        blocks: BatchBlocks | None = None,
    ) -> None:
        """Add some frames of a batch, and raise ``highest`` to their highest raw values."""
        sums.add(self.recipe.features, batch, frames, highest, blocks)
        if self.recipe.features.kind != LINEAR:
            self.probe.add(batch.stack_of_kept(), frames[~batch.skipped[frames]], sums.probe)

    def screen(
        self, state: Counts, batch: Batch, highest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Note a batch in the state, and return its spoiled and its saturated samples."""
        spoiled, model = self.preprocessor.cosmic_rays.find(batch, highest), self.preprocessor.model
        clip, saturated = ClipLevel.of(batch, highest, spoiled, model, self.binning)
        state.absorb(Counts({}, batch.statistics, clip))
        if self.recipe.features.kind != LINEAR:
            state.neighbours = state.neighbours + self.neighbour_probe.sums(batch, spoiled)
        if self.motion is not None:
            self.motion.add(state.glimpses, batch)
        return spoiled, saturated

    def take_back(
        self,
        sums: PixelSums,
        batch: Batch,
        spoiled: np.ndarray,
        saturated: np.ndarray,
        *,
        blocks: BatchBlocks | None = None,
    ) -> None:
        """Remove spoiled samples from sums that hold them, and count the saturated ones."""
        if spoiled.size:
            sums.drop(self.recipe.features, batch, spoiled, blocks)
        if saturated.size:
            sums.saturate(batch, saturated)

    def merge(self, state: Counts, other: Counts) -> Counts:
        """Add ``other`` to ``state``, and return it."""
        return state.absorb(other)

    def corrections(self, state: Counts) -> Corrections:
        """Return the corrections that the estimator applies last."""
        preprocessor, statistics = self.preprocessor, state.statistics
        preprocessor.cosmic_rays.require_frames(statistics)
        return Corrections(preprocessor, self.recipe.features, statistics, state.clip, self.binning)

    def finish(self, state: Counts) -> Estimate:
        """Return the estimate of the flux. More frames may still be added to the counts."""
        corrections = self.corrections(state)
        preprocessor, threads = self.preprocessor, self.finishing_threads
        sums, scatter = together(
            lambda: sum_images(state.bins[0], preprocessor, state.statistics, state.clip),
            lambda: block_scatter(state.blocks, state.bins[0], preprocessor.geometry),
            threads,
        )
        sums = replace(
            sums, scatter=scatter, local_flicker=self.local_flicker(state), threads=threads
        )
        return estimate(sums, self.recipe, self.preprocessor.model, corrections)

    def gain(self, state: Counts) -> GainCurve:
        """Return the gain along the run, for a task that does not need the flux."""
        preprocessor = self.preprocessor
        preprocessor.cosmic_rays.require_frames(state.statistics)
        sums = sum_images(state.bins[0], preprocessor, state.statistics, state.clip)
        sums = replace(sums, local_flicker=self.local_flicker(state))
        return measure_conditions(sums, [sums], sums.n_frames, self.recipe, preprocessor.model).gain
