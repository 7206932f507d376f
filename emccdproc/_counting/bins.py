"""Counting in groups of frames. A group goes to the store once it has all its frames."""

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

# A batch that cannot write to the store itself returns at most this many pixels of sums, which take
# some tens of MB.
_MOST_CARRIED = 1 << 21
# Loading a group's sums costs as much as adding several frames. So where groups alternate, a batch
# grows until it has this many frames of each, or this many times its usual size.
_FRAMES_PER_VISIT, _MOST_GROWTH = 16, 4


@dataclass(frozen=True)
class BinCounter:
    """The reducer for groups. Without a shared ``store``, its states hold the groups' sums."""

    counter: Counter
    store: BinStore | None

    @property
    def preprocessor(self) -> Preprocessor:
        """The counter's preprocessor."""
        return self.counter.preprocessor

    def empty(self) -> Counts:
        """Return the counts of no frames."""
        return Counts()

    def add(self, state: Counts, batch: Batch) -> None:
        """Add a batch. Cosmic rays are found first, so a complete group can be stored at once."""
        counter, size = self.counter, batch.bias.size
        if batch.given_mask.size or batch.hidden.size:
            highest = peaks(batch.stack())
        else:
            highest = np.zeros(size, np.float32)
            for run in batch.kept_runs():
                highest = np.maximum(highest, batch.raw[run].max(axis=0).ravel(), dtype=np.float32)
        marked = counter.screen(state, batch, highest)
        owners = [counter.binning.of(batch.start + samples // size) for samples in marked]

        def add_to(sums: PixelSums, group: int, frames: np.ndarray) -> None:
            counter.add_frames(sums, batch, frames, highest)
            own = (samples[of == group] for samples, of in zip(marked, owners, strict=True))
            counter.take_back(sums, batch, *own)

        for group, frames in counter.binning.split(batch.start, len(batch)):
            if self.store is not None:
                with self.store.filling(group) as sums:
                    add_to(sums, group, frames)
            else:
                if group not in state.bins:
                    state.bins[group] = PixelSums.empty(counter.recipe.features, size)
                add_to(state.bins[group], group, frames)

    def merge(self, state: Counts, other: Counts) -> Counts:
        """Add ``other`` to ``state``, moving its groups' sums into any store, and return it."""
        while self.store is not None and other.bins:
            group = next(iter(other.bins))
            with self.store.filling(group) as sums:
                sums.merge(other.bins.pop(group))
        return state.absorb(other)

    def finish(self, state: Counts) -> Counts:
        """Close the last time bin, which may be short."""
        if self.store is not None:
            self.store.close(state.statistics.n_frames)
        return state


def count_bins(
    counter: Counter, stream: FrameStream, driver: Driver, folder: Path | None
) -> tuple[BinStore, Counts]:
    """Sum all frames in their groups; return those, and what is known of the whole run."""
    preprocessor, binning = counter.preprocessor, counter.binning
    store = BinStore(preprocessor, counter.recipe.features, binning, stream.n_frames, folder)
    here = workers = BinCounter(counter, store)
    size, n_groups = preprocessor.batch_size, binning.n_groups(stream.n_frames)
    if driver.client is not None or not n_groups:  # the store is elsewhere, or grows
        workers = replace(here, store=None)
    if not binning.in_time_order:
        size = int(np.clip(_FRAMES_PER_VISIT * n_groups, size, _MOST_GROWTH * size))
        state = driver.accumulate(workers, driver.batches(stream, size))
        return store, here.finish(here.merge(here.empty(), state))
    if workers.store is None:
        carried = _MOST_CARRIED // preprocessor.bias.levels.size * binning.width
        size = min(size, max(2 * LEAST_FRAMES, carried))
    if binning.width <= size:
        size = -(-size // binning.width) * binning.width  # whole bins
    counts = here.empty()
    for state in driver.states(workers, driver.batches(stream, size)):
        here.merge(counts, state)
    return store, here.finish(counts)
