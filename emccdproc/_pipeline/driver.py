"""Running a reducer over frames. Nothing else knows of threads, clusters or progress."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

from .._io import FrameStream, PendingBatch, Readable, ReadBuffer
from .._threads import run_parallel, thread_count
from . import cluster
from .reducer import Reducer, State

Result = TypeVar("Result")

#: Called with the frames begun so far, and their total if it is known.
Progress = Callable[[int, int | None], object]
#: A stream, which is cut into batches of the preprocessor's size; or some batches of one.
Frames = FrameStream | Iterable[Readable]


@dataclass(frozen=True)
class Driver:
    """Where reducers run: on ``threads`` of this process, or on the dask cluster of ``client``."""

    threads: int = 1
    client: Any = None
    progress: Progress | None = None

    @classmethod
    def of(
        cls, threads: int | None = None, client: Any = None, progress: Progress | None = None
    ) -> Driver:
        """Return a driver from the arguments that every task takes."""
        if client is not None:
            cluster.check_client(client)
        return cls(thread_count(threads), client, progress)

    def for_pass(self, index: int, n_passes: int, n_frames: int | None = None) -> Driver:
        """Return the driver for pass ``index`` of several, whose progress spans all of them.

        ``n_frames`` is needed after the first pass if the stream does not know its length.
        """
        if (progress := self.progress) is None:
            return self

        def report(begun: int, total: int | None) -> None:
            total = total or n_frames
            progress(index * (total or 0) + begun, total and n_passes * total)

        return replace(self, progress=report)

    def batches(self, stream: FrameStream, size: int) -> Iterator[PendingBatch]:
        """Yield a stream's batches, and report progress as they are taken."""
        for batch in stream.batches(size):
            yield batch
            if self.progress is not None:
                self.progress(batch.start + len(batch), stream.n_frames)

    def run(self, reducer: Reducer[Any, Result], frames: Frames) -> Result:
        """Return the reducer's result for all the frames."""
        return reducer.finish(self.accumulate(reducer, frames))

    def accumulate(self, reducer: Reducer[State, Any], frames: Frames) -> State:
        """Return the reducer's state after all the frames, merged from each thread's or task's."""
        batches = self._batches_for(reducer, frames)
        if self.client is not None:
            return cluster.accumulate(self.client, reducer, batches)
        states: dict[int, State] = {0: reducer.empty()}
        buffers = [ReadBuffer() for _ in range(self.threads)]

        def add(batch: Readable, worker: int) -> None:
            if worker not in states:
                states[worker] = reducer.empty()
            reducer.add(states[worker], reducer.preprocessor.prepare(batch.read(buffers[worker])))

        run_parallel(add, batches, self.threads)
        return reduce(reducer.merge, (states.pop(worker) for worker in sorted(states)))

    def states(
        self, reducer: Reducer[State, Any], frames: Frames, *, most_ahead: int | None = None
    ) -> Iterator[State]:
        """Yield a separate state for each batch, in order.

        Up to ``most_ahead`` states are prepared in advance; the default is one for each thread.
        """
        batches = self._batches_for(reducer, frames)
        if self.client is not None:
            yield from cluster.states(self.client, reducer, batches)
            return
        local = threading.local()

        def state_of(batch: Readable) -> State:
            state, buffer = reducer.empty(), vars(local).setdefault("buffer", ReadBuffer())
            reducer.add(state, reducer.preprocessor.prepare(batch.read(buffer)))
            return state

        if self.threads == 1:
            yield from map(state_of, batches)
            return
        ahead: deque[Future[State]] = deque()
        with ThreadPoolExecutor(self.threads) as pool:
            for batch in batches:
                ahead.append(pool.submit(state_of, batch))
                if len(ahead) > (most_ahead or self.threads):
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()

    def _batches_for(self, reducer: Reducer[Any, Any], frames: Frames) -> Iterator[Readable]:
        if isinstance(frames, FrameStream):
            return self.batches(frames, reducer.preprocessor.batch_size)
        return iter(frames)
