"""The mergeable state of a count, and how frames enter it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from .._conditioning.block import Block
from .._conditioning.conditioner import Conditioner
from .._conditioning.record import Record
from .._conditioning.top import Top
from .._frames import Batch, Chunk, Scratch
from .._strategies.features import Features
from .._strategies.tally import Tally
from .._threads import run_parallel

#: Sees each block once it is counted, with its first frame's number and its spoiled samples.
Inspector = Callable[[int, Block, np.ndarray], object]


@dataclass
class Run:
    """A tally for each time bin, and what is known of the frames as a whole."""

    tallies: dict[int, Tally] = field(default_factory=dict)
    record: Record = field(default_factory=Record)
    top: Top = field(default_factory=Top)

    def copy(self) -> Run:
        """A run that shares no arrays with this one."""
        return deepcopy(self)

    def absorb(self, other: Run) -> Run:
        """Add another run to this one, which may take over its arrays."""
        for index, tally in other.tallies.items():
            if index in self.tallies:
                self.tallies[index].merge(tally)
            else:
                self.tallies[index] = tally
        self.record += other.record
        self.top += other.top
        return self


@dataclass(frozen=True)
class Counter:
    """Adds frames to runs. It holds no state, so threads and workers can share it."""

    conditioner: Conditioner
    features: Features
    frames_per_bin: int | None = None

    def add(self, run: Run, chunk: Chunk, start: int, name: str) -> tuple[Block, np.ndarray]:
        """Add a chunk whose first frame is number ``start``; return its block and spoiled samples.

        All samples are added first, as that pass also finds each pixel's peak. The rare ones that
        a cosmic ray spoiled are then taken back, and the saturated ones counted.
        """
        block = self.conditioner.prepare(chunk, name)
        n_frames, size = len(block.raw), block.bias.size
        width = self.frames_per_bin or start + n_frames
        peak = np.zeros(size, np.float32)
        for index in range(start // width, (start + n_frames - 1) // width + 1):
            if index not in run.tallies:
                run.tallies[index] = Tally.empty(self.features, size)
            frames = slice(max(index * width - start, 0), (index + 1) * width - start)
            run.tallies[index].add(self.features, block, frames, peak)

        def by_bin(samples: np.ndarray) -> Iterable[tuple[Tally, np.ndarray]]:
            bins = (samples // size + start) // width
            return ((run.tallies[index], samples[bins == index]) for index in np.unique(bins))

        spoiled = self.conditioner.cosmic_rays(block, peak)
        for tally, samples in by_bin(spoiled):
            tally.drop(self.features, block, samples)
        top, saturated = Top.of(block, peak, spoiled, self.conditioner.model)
        for tally, samples in by_bin(saturated):
            tally.saturate(block, samples)
        run.top += top
        run.record += block.record
        return block, spoiled

    def count(
        self, batches: Iterable[Batch], threads: int, inspect: Inspector | None = None
    ) -> Run:
        """Read and count batches, each thread into a run of its own."""
        runs, scratches = [Run() for _ in range(threads)], [Scratch() for _ in range(threads)]

        def work(batch: Batch, worker: int) -> None:
            block, spoiled = self.add(
                runs[worker], batch.load(scratches[worker]), batch.start, batch.name
            )
            if inspect is not None:
                inspect(batch.start, block, spoiled)

        run_parallel(work, batches, threads)
        while len(runs) > 1:
            runs[0].absorb(runs.pop())
        return runs[0]
