"""The passes over the frames that select and stack whole frames, as reducers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from astropy.table import QTable

from .._counting.reducer import Counter, Counts
from .._errors import InputError
from .._estimator.sums import PixelSums
from .._io import PendingBatch
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .alignment import Alignment
from .flips import Asymmetry, Blocks, add_blocks
from .measures import in_groups
from .stack import Stacker

#: The first pass's state: the long exposure's counts, the `MEASURES` of each group of frames under
#: the number of its first frame, and the sums that show a meridian flip.
Measured = tuple[Counts, dict[int, np.ndarray], Blocks]
#: For each tier of frames (see `StackingPass`), the sums at each phase of the fine grid.
Stacks = list[list[PixelSums]]


@dataclass(frozen=True)
class MeasuringPass:
    """The first pass: count the long exposure, and measure the guide in each frame."""

    counter: Counter
    alignment: Alignment
    asymmetry: Asymmetry

    @property
    def preprocessor(self) -> Preprocessor:
        """The preprocessor that prepares the batches for this pass."""
        return self.counter.preprocessor

    def empty(self) -> Measured:
        """Return the state before any frame."""
        return self.counter.empty(), {}, {}

    def add(self, state: Measured, batch: Batch) -> None:
        """Count and measure a batch."""
        (counts, measures, blocks), alignment = state, self.alignment
        batch.hide(self.counter.add_and_screen(counts, batch))
        for frames in in_groups(np.arange(len(batch)), alignment.guide.bad.size):
            windows = alignment.guide.windows(self.preprocessor, batch, frames)
            clean, start = alignment.clean(windows), batch.start + int(frames[0])
            measures[start] = alignment.aligner.measure(clean, start)
            measures[start][np.isnan(windows).all(axis=(1, 2))] = np.nan
            self.asymmetry.add(blocks, batch, frames, clean)

    def merge(self, state: Measured, other: Measured) -> Measured:
        """Return the combined state of two sets of frames."""
        counts = self.counter.merge(state[0], other[0])
        return counts, state[1] | other[1], add_blocks(state[2], other[2])

    def finish(self, state: Measured) -> tuple[Counts, np.ndarray, Blocks]:
        """Return the counts, each frame's `MEASURES` (NaN if masked whole), and the asymmetry."""
        return state[0], _in_order(state[1]), state[2]


@dataclass(frozen=True)
class FramePass:
    """A pass that calls ``measure`` on groups of frames, and collects one row for each frame."""

    preprocessor: Preprocessor
    measure: Callable[[Batch, np.ndarray], np.ndarray]

    def empty(self) -> dict[int, np.ndarray]:
        """Return an empty mapping from the first frame of each group to the group's rows."""
        return {}

    def add(self, state: dict[int, np.ndarray], batch: Batch) -> None:
        """Measure a batch."""
        for frames in in_groups(np.arange(len(batch)), batch.bias.size):
            state[batch.start + int(frames[0])] = self.measure(batch, frames)

    def merge(
        self, state: dict[int, np.ndarray], other: dict[int, np.ndarray]
    ) -> dict[int, np.ndarray]:
        """Return the rows of two sets of frames together."""
        return state | other

    def finish(self, state: dict[int, np.ndarray]) -> np.ndarray:
        """Return the rows of all frames."""
        return _in_order(state)


def _in_order(groups: dict[int, np.ndarray]) -> np.ndarray:
    return np.concatenate([groups[start] for start in sorted(groups)])


class StackingPass:
    """The second pass: stack the best n frames, for each n in the ascending list ``numbers``.

    A *tier* is the frames whose ranks lie between two successive numbers. Each frame is added to
    its own tier only, and the tiers are summed cumulatively at the end.
    """

    def __init__(self, stacker: Stacker, table: QTable, numbers: list[int]) -> None:
        self.stacker, self.preprocessor, self.numbers = stacker, stacker.preprocessor, numbers
        self._tiers = np.searchsorted(numbers, table["rank"], side="right")
        self._steps = np.rint(table["shift"].value * stacker.oversample).astype(int)

    def needed(self, batches: Iterable[PendingBatch]) -> Iterator[PendingBatch]:
        """Yield the batches that hold a frame to keep. The others need not be read."""
        for batch in batches:
            if np.any(self._tiers[batch.start : batch.start + len(batch)] < len(self.numbers)):
                yield batch

    def empty(self) -> Stacks:
        """Return the stacks of no frames."""
        return [self.stacker.empty() for _ in self.numbers]

    def add(self, state: Stacks, batch: Batch) -> None:
        """Add a batch's chosen frames."""
        tiers = self._tiers[batch.start : batch.start + len(batch)]
        for tier in np.unique(tiers[tiers < len(self.numbers)]):
            for frames in in_groups(np.flatnonzero(tiers == tier), batch.bias.size):
                self.stacker.add(state[tier], batch, frames, self._steps[batch.start + frames])

    def merge(self, state: Stacks, other: Stacks) -> Stacks:
        """Add the second stacks to the first."""
        for stack, more in zip(state, other, strict=True):
            for sums, part in zip(stack, more, strict=True):
                sums.merge(part)
        return state

    def finish(self, state: Stacks) -> dict[int, list[PixelSums]]:
        """Return the stack for each number."""
        self.merge(state[1:], state[:-1])  # in order, so each tier gains all those before it
        if state[-1][0].n_frames != self.numbers[-1]:
            raise InputError("The source gave other frames when it was read the second time.")
        return dict(zip(self.numbers, state, strict=True))
