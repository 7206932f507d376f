"""Counting on a dask.distributed cluster."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterator
from typing import Any

from .._errors import InputError
from .._frames import Batch, open_frames
from .run import Counter, Run

# Enough work in a task to outweigh moving its sums.
_MOST_BATCHES_PER_TASK = 16


def count_on_cluster(client: Any, counter: Counter, batches: Iterator[Batch]) -> Run:
    """Count groups of batches as tasks, and merge their runs in a binary tree.

    Tasks depend on nothing but their arguments, so the scheduler repeats those of a lost worker.
    """
    if not all(hasattr(client, name) for name in ("submit", "compute", "nthreads")):
        raise InputError(f"client must be a dask.distributed Client, not {type(client).__name__}.")
    from dask import delayed
    from distributed import wait

    slots = max(sum(client.nthreads().values()), 1)
    shared = client.submit(_unchanged, counter, pure=False)
    tree: list[tuple[int, Any]] = []  # (height, future), with falling heights
    running: deque[Any] = deque()
    for number in itertools.count():
        # Small groups first, so that a short run reaches every worker too.
        group = list(itertools.islice(batches, min(1 + number // slots, _MOST_BATCHES_PER_TASK)))
        if not group:
            break
        if any(batch.lazy is not None for batch in group):
            parts = [b if b.lazy is None else [b.lazy, b.start, b.name] for b in group]
            future = client.compute(delayed(_count, pure=False)(shared, parts))
        else:
            future = client.submit(_count, shared, group, pure=False)
        running.append(future)
        if len(running) > 4 * slots:
            wait(oldest := running.popleft())
            if oldest.status == "error":
                oldest.result()
        height = 0
        while tree and tree[-1][0] == height:
            future, height = client.submit(_merge, tree.pop()[1], future, pure=False), height + 1
        tree.append((height, future))
    return client.submit(_merge, *(future for _, future in tree), pure=False).result()


def _unchanged(counter: Counter) -> Counter:
    return counter


def _count(counter: Counter, parts: list[Any]) -> Run:
    """Count batches, or the arrays (with start and name) that dask computed for them."""
    run = counter.count((part for part in parts if not isinstance(part, list)), threads=1)
    for array, start, name in (part for part in parts if isinstance(part, list)):
        for batch in open_frames(array).batches(len(array)):
            counter.add(run, batch.load(), start, name)
    return run


def _merge(*runs: Run) -> Run:
    total = runs[0].copy()  # a task must not change its inputs
    for run in runs[1:]:
        total.absorb(run.copy())
    return total
