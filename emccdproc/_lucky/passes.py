"""The two passes over the frames, and the choice between them."""

from __future__ import annotations

from collections.abc import Iterator

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._conditioning.block import Block
from .._counting.job import Job
from .._counting.run import Run
from .._errors import InputError, warn
from .._frames import Batch, Scratch
from .._strategies.tally import Tally
from .._threads import run_parallel
from .guide import Guide
from .quality import measure
from .stack import Stacker


def judge_frames(
    job: Job, guide: Guide, oversample: int, batches: Iterator[Batch], threads: int
) -> tuple[Run, np.ndarray]:
    """The first pass: count the long exposure, and measure each frame."""
    conditioner, parts = job.counter.conditioner, {}

    def inspect(start: int, block: Block, spoiled: np.ndarray) -> None:
        block.hide(spoiled)
        window = conditioner.samples(block, guide.window) / np.float32(
            conditioner.model._detector.gain
        )
        parts[start] = measure(window, guide, between_pixels=oversample > 1)

    run = job.counter.count(batches, threads, inspect)
    return run, np.concatenate([parts[start] for start in sorted(parts)])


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


def stack_frames(
    stacker: Stacker,
    table: QTable,
    numbers: list[int],
    batches: Iterator[Batch],
    threads: int,
) -> dict[int, list[Tally]]:
    """The second pass: for each number, the stack of that many best frames."""
    tiers = np.searchsorted(numbers, table["rank"], side="right")
    steps = np.rint(table["shift"].value * stacker.oversample).astype(int)
    stacks = [[stacker.empty() for _ in numbers] for _ in range(threads)]
    scratches = [Scratch() for _ in range(threads)]

    def work(batch: Batch, worker: int) -> None:
        mine = tiers[batch.start : batch.start + len(batch)]
        if mine.size and mine.min() < len(numbers):
            block = stacker.conditioner.prepare(batch.load(scratches[worker]), batch.name)
            for tier in np.unique(mine[mine < len(numbers)]):
                chosen, most = np.flatnonzero(mine == tier), len(mine) // 4 + 1  # bounds the copies
                for frames in np.split(chosen, range(most, len(chosen), most)):
                    stacker.add(stacks[worker][tier], block, frames, steps[batch.start + frames])

    run_parallel(work, batches, threads)
    merged = stacks[0]
    for tier, stack in enumerate(merged):
        for other in [mine[tier] for mine in stacks[1:]] + merged[max(tier - 1, 0) : tier]:
            for tally, part in zip(stack, other, strict=True):
                tally.merge(part)
    if merged[-1][0].n_frames != numbers[-1]:
        raise InputError("The source gave other frames when it was read the second time.")
    return dict(zip(numbers, merged, strict=True))
