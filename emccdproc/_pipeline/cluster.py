"""Running a reducer on a dask.distributed cluster.

Tasks depend on nothing but their arguments, so the scheduler repeats those of a lost worker.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterator
from copy import deepcopy
from functools import reduce
from typing import Any

from .._errors import InputError
from .._io import PendingBatch, Readable
from .reducer import Reducer, State, reduce_serially

#: A task of this many batches does enough work to outweigh the cost of transferring its state.
_MOST_BATCHES_PER_TASK = 16
# Tasks that are submitted ahead, for each of the cluster's threads.
_BACKLOG = 4


def check_client(client: Any) -> None:
    """Refuse anything but a dask client."""
    if not all(hasattr(client, name) for name in ("submit", "compute", "nthreads")):
        raise InputError(f"client must be a dask.distributed Client, not {type(client).__name__}.")


def accumulate(client: Any, reducer: Reducer[State, Any], batches: Iterator[Readable]) -> State:
    """Reduce groups of batches as tasks, and merge their states in a binary tree."""
    from distributed import wait

    shared, slots = _share(client, reducer)
    tree: list[tuple[int, Any]] = []  # (height, future), with falling heights
    running: deque[Any] = deque()
    for number in itertools.count():
        # Small groups come first, so that a short run reaches every worker too.
        group = list(itertools.islice(batches, min(1 + number // slots, _MOST_BATCHES_PER_TASK)))
        if not group:
            break
        future, height = _submit(client, shared, group), 0
        running.append(future)
        if len(running) > _BACKLOG * slots:
            wait(oldest := running.popleft())
            if oldest.status == "error":
                oldest.result()
        while tree and tree[-1][0] == height:
            future = client.submit(_merge, shared, tree.pop()[1], future, pure=False)
            height += 1
        tree.append((height, future))
    return client.submit(_merge, shared, *(future for _, future in tree), pure=False).result()


def states(
    client: Any, reducer: Reducer[State, Any], batches: Iterator[Readable]
) -> Iterator[State]:
    """Yield a separate state for each batch, in order."""
    shared, slots = _share(client, reducer)
    running: deque[Any] = deque()
    for batch in batches:
        running.append(_submit(client, shared, [batch]))
        if len(running) > _BACKLOG * slots:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def _share(client: Any, reducer: Reducer[Any, Any]) -> tuple[Any, int]:
    """Send the reducer to the cluster once. Return its future and the number of threads."""
    return client.submit(_unchanged, reducer, pure=False), max(sum(client.nthreads().values()), 1)


def _submit(client: Any, reducer: Any, group: list[Readable]) -> Any:
    """Return a future for the state of some batches. dask computes any that are dask arrays."""
    from dask import delayed

    arrays = [batch.lazy_arrays() if isinstance(batch, PendingBatch) else [] for batch in group]
    if not any(arrays):
        return client.submit(reduce_serially, reducer, group, pure=False)
    emptied = _Opaque(
        [b.without_lazy_arrays() if isinstance(b, PendingBatch) else b for b in group]
    )
    return client.compute(delayed(_reduce_computed, pure=False)(reducer, emptied, arrays))


class _Opaque:
    """Wraps batches so that dask does not take their dataclasses apart in search of arrays."""

    def __init__(self, batches: list[Readable]) -> None:
        self.batches = batches


def _unchanged(reducer: Reducer[State, Any]) -> Reducer[State, Any]:
    return reducer


def _reduce_computed(reducer: Reducer[State, Any], group: _Opaque, arrays: list[Any]) -> State:
    """Put the arrays that dask has computed back into their batches, and reduce those."""
    pairs = zip(group.batches, arrays, strict=True)
    filled = (b.with_arrays(own) if isinstance(b, PendingBatch) else b for b, own in pairs)
    return reduce_serially(reducer, filled)


def _merge(reducer: Reducer[State, Any], *parts: State) -> State:
    # A task must not change its inputs.
    return reduce(reducer.merge, map(deepcopy, parts)) if parts else reducer.empty()
