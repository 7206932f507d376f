"""The two passes over the frames as reducers, and the choice of frames between them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._counting.reducer import Counter, Counts
from .._detector.model import raw_detector
from .._errors import InputError, warn
from .._estimator.sums import PixelSums
from .._io import PendingBatch
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .guide import Guide
from .quality import measure
from .stack import Stacker

#: The long exposure's counts, and each batch's measures by its first frame.
Measured = tuple[Counts, dict[int, np.ndarray]]
#: For each tier of frames, the sums at each phase of the fine grid.
Stacks = list[list[PixelSums]]


@dataclass(frozen=True)
class MeasuringPass:
    """The first pass: count the long exposure, and measure the guide star in each frame."""

    counter: Counter
    guide: Guide
    oversample: int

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
        gain = np.float32(raw_detector(self.preprocessor.model).gain)
        window = self.preprocessor.samples(batch, self.guide.window) / gain
        measures[batch.start] = measure(window, self.guide, between_pixels=self.oversample > 1)

    def merge(self, state: Measured, other: Measured) -> Measured:
        """The state of both."""
        return self.counter.merge(state[0], other[0]), state[1] | other[1]

    def finish(self, state: Measured) -> tuple[Counts, np.ndarray]:
        """The counts, and a row of measures for each frame."""
        counts, measures = state
        return counts, np.concatenate([measures[start] for start in sorted(measures)])


def select_frames(
    measures: np.ndarray, quality: np.ndarray, fractions: list[float], oversample: int
) -> tuple[QTable, list[int]]:
    """The frame table, and the number of frames for each fraction."""
    usable, positions = np.isfinite(quality), measures[:, 2:]
    if not usable.any():
        raise InputError(
            "The guide star is too near an edge in every frame. Choose another, or a larger window."
        )
    wanted = [max(round(fraction * len(quality)), 1) for fraction in fractions]
    numbers = [min(n, int(usable.sum())) for n in wanted]
    if max(numbers) < 0.95 * max(wanted):
        warn(f"The guide star is at an edge in many frames, so only {max(numbers)} are kept.")
    rank = np.argsort(np.argsort(-quality, kind="stable"), kind="stable")
    mean = positions[usable].mean(axis=0)
    target = np.rint(mean)
    table = QTable(
        {
            "frame": np.arange(len(quality)),
            "quality": quality,
            "rank": rank,
            "flux": measures[:, 1] * u.electron,
            "x": positions[:, 0] * u.pix,
            "y": positions[:, 1] * u.pix,
            "shift": np.rint((target - positions) * oversample) / oversample * u.pix,
            "kept": rank < numbers[0],
        },
        meta={"mean_x": float(mean[0]), "mean_y": float(mean[1])},
    )
    return table, numbers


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
