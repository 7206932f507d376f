"""Counting in time bins. Each bin goes to a store as it closes, so only open ones hold sums."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._estimator.sums import PixelSums
from .._io import FrameStream
from .._kernels.condition import peaks
from .._pipeline import Driver
from .._preprocess.batch import Batch
from .._preprocess.cosmic_rays import LEAST_FRAMES
from .._preprocess.preprocessor import Preprocessor
from .bin_store import BinStore
from .reducer import Counter, Counts

# The pixels of closed bins that one batch may carry to the store: some tens of MB.
_MOST_CARRIED = 1 << 21


@dataclass(frozen=True)
class BinCounter:
    """The reducer for time bins. Without a ``store`` of its own, its states carry every bin."""

    counter: Counter
    frames_per_bin: int
    store: BinStore | None

    @property
    def preprocessor(self) -> Preprocessor:
        """The counter's."""
        return self.counter.preprocessor

    def empty(self) -> Counts:
        """The counts of no frames."""
        return Counts()

    def add(self, state: Counts, batch: Batch) -> None:
        """Add a batch. It is screened first, so that each bin can close as soon as it is summed."""
        counter, width, start, size = (
            self.counter,
            self.frames_per_bin,
            batch.start,
            batch.bias.size,
        )
        if batch.given_mask.size or batch.hidden.size:
            highest = peaks(batch.stack())
        else:
            highest = np.zeros(size, np.float32)
            for run in batch.kept_runs():
                highest = np.maximum(highest, batch.raw[run].max(axis=0).ravel(), dtype=np.float32)
        marked = [np.sort(samples) for samples in counter.screen(state, batch, highest, width)]
        for index in range(start // width, (start + len(batch) - 1) // width + 1):
            first, stop = max(index * width - start, 0), (index + 1) * width - start
            sums = state.bins.pop(index, None) or PixelSums.empty(counter.recipe.features, size)
            counter.add_frames(sums, batch, slice(first, stop), highest)
            own = (m[slice(*np.searchsorted(m, [first * size, stop * size]))] for m in marked)
            counter.take_back(sums, batch, *own)
            state.bins[index] = sums
            self._close(state, [index])

    def merge(self, state: Counts, other: Counts) -> Counts:
        """The counts of both."""
        self._close(state.absorb(other), list(other.bins))
        return state

    def finish(self, state: Counts) -> Counts:
        """Close the last bin, which may be short."""
        if self.store is not None:
            for index in sorted(state.bins):
                self.store.add(index, state.bins.pop(index))
            self.store.close(-(-state.statistics.n_frames // self.frames_per_bin))
        return state

    def _close(self, state: Counts, indices: list[int]) -> None:
        for index in indices:
            if self.store is not None and state.bins[index].n_frames == self.frames_per_bin:
                self.store.add(index, state.bins.pop(index))


def count_bins(
    counter: Counter, stream: FrameStream, width: int, driver: Driver, folder: Path | None
) -> tuple[BinStore, Counts]:
    """Sum all frames in bins of ``width``; return them, and what is known of the whole run."""
    preprocessor = counter.preprocessor
    width = min(width, stream.n_frames or 1 << 32)
    store = BinStore(preprocessor, width, -(-(stream.n_frames or 0) // width), folder)
    here = workers = BinCounter(counter, width, store)
    size = preprocessor.batch_size
    if driver.client is not None or stream.n_frames is None:  # the store is elsewhere, or grows
        workers = replace(here, store=None)
        size = min(
            size, max(2 * LEAST_FRAMES, _MOST_CARRIED // preprocessor.bias.levels.size * width)
        )
    if width <= size:
        size = -(-size // width) * width  # whole bins
    counts = here.empty()
    for state in driver.states(workers, driver.batches(stream, size)):
        here.merge(counts, state)
    return store, here.finish(counts)
