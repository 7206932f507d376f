"""The two passes over the frames that every lucky image needs, as reducers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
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
from .stack import Stacker

#: The long exposure's counts, and each batch's measures by its first frame.
Measured = tuple[Counts, dict[int, np.ndarray]]
#: For each tier of frames, the sums at each phase of the fine grid.
Stacks = list[list[PixelSums]]


@dataclass(frozen=True)
class MeasuringPass:
    """The first pass: count the long exposure, and measure the guide in each frame."""

    counter: Counter
    alignment: Alignment

    @property
    def preprocessor(self) -> Preprocessor:
        """The counter's."""
        return self.counter.preprocessor

    def empty(self) -> Measured:
        """The state before any frame."""
        return self.counter.empty(), {}

    def add(self, state: Measured, batch: Batch) -> None:
        """Count and measure a batch."""
        counts, measures = state
        batch.hide(self.counter.add_and_screen(counts, batch))
        windows = self.alignment.guide.windows(self.preprocessor, batch)
        found = self.alignment.aligner.measure(self.alignment.clean(windows), batch.start)
        found[np.isnan(windows).all(axis=(1, 2))] = np.nan
        measures[batch.start] = found

    def merge(self, state: Measured, other: Measured) -> Measured:
        """The state of both."""
        return self.counter.merge(state[0], other[0]), state[1] | other[1]

    def finish(self, state: Measured) -> tuple[Counts, np.ndarray]:
        """The counts, and `MEASURES` for each frame: NaN if it is masked whole."""
        counts, measures = state
        return counts, np.concatenate([measures[start] for start in sorted(measures)])


class StackingPass:
    """The second pass: for each of some rising ``numbers``, stack that many of the best frames.

    Each frame is added to one tier only, and the tiers are summed at the end.
    """

    def __init__(self, stacker: Stacker, table: QTable, numbers: list[int]) -> None:
        self.stacker, self.preprocessor, self.numbers = stacker, stacker.preprocessor, numbers
        self._tiers = np.searchsorted(numbers, table["rank"], side="right")
        self._steps = np.rint(table["shift"].value * stacker.oversample).astype(int)

    def needed(self, batches: Iterable[PendingBatch]) -> Iterator[PendingBatch]:
        """The batches that hold a frame to keep. The others need not be read."""
        for batch in batches:
            if np.any(self._tiers[batch.start : batch.start + len(batch)] < len(self.numbers)):
                yield batch

    def empty(self) -> Stacks:
        """The stacks of no frames."""
        return [self.stacker.empty() for _ in self.numbers]

    def add(self, state: Stacks, batch: Batch) -> None:
        """Add a batch's chosen frames."""
        tiers = self._tiers[batch.start : batch.start + len(batch)]
        most = len(tiers) // 4 + 1  # frames at a time, which bounds the copies
        for tier in np.unique(tiers[tiers < len(self.numbers)]):
            chosen = np.flatnonzero(tiers == tier)
            for frames in np.split(chosen, range(most, len(chosen), most)):
                self.stacker.add(state[tier], batch, frames, self._steps[batch.start + frames])

    def merge(self, state: Stacks, other: Stacks) -> Stacks:
        """Add the second stacks to the first."""
        for stack, more in zip(state, other, strict=True):
            for sums, part in zip(stack, more, strict=True):
                sums.merge(part)
        return state

    def finish(self, state: Stacks) -> dict[int, list[PixelSums]]:
        """The stack for each number."""
        self.merge(state[1:], state[:-1])  # in order, so each tier gains all those before it
        if state[-1][0].n_frames != self.numbers[-1]:
            raise InputError("The source gave other frames when it was read the second time.")
        return dict(zip(self.numbers, state, strict=True))
