"""The thread pool that runs the kernels."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

from ._errors import InputError
from ._units import whole_number

T = TypeVar("T")
U = TypeVar("U")

# Counting is bound by memory bandwidth, and each thread holds buffers of its own.
_MOST_BY_DEFAULT = 8
_MOST = 1024


def thread_count(threads: int | None) -> int:
    """Return the number of threads: the argument, EMCCDPROC_THREADS, or the usable cores."""
    if threads is not None:
        return whole_number(threads, "threads", most=_MOST)
    if text := os.environ.get("EMCCDPROC_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"EMCCDPROC_THREADS must be a positive whole number, not {text!r}.")
        return whole_number(int(text), "EMCCDPROC_THREADS", most=_MOST)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_BY_DEFAULT)


def run_behind(work: Callable[[T], Any], items: Iterable[T], threads: int) -> None:
    """Call ``work`` for every item in order, on a second thread while this one makes the next.

    With one thread, they take turns. No thread outlives the call.
    """
    with ThreadPoolExecutor(1) as pool:
        running: Future[Any] | None = None
        for item in items:
            if running is not None:
                running.result()
            if threads > 1:
                running = pool.submit(copy_context().run, work, item)
            else:
                work(item)
            del item  # it may be large
        if running is not None:
            running.result()


def run_parallel(work: Callable[[T, int], Any], items: Iterable[T], threads: int) -> None:
    """Call ``work(item, worker)`` for every item, with ``worker`` in ``range(threads)``.

    The calling thread alone advances ``items``, so generators need not be thread-safe, and it
    works too (as worker 0) whenever the others have an item waiting. No thread outlives the call,
    which keeps forking safe. The first exception stops the work and is raised here.
    """
    waiting: list[T] = []
    errors: list[BaseException] = []
    change = threading.Condition()
    finished = False

    def serve(worker: int) -> None:
        while True:
            with change:
                change.wait_for(lambda: waiting or finished)
                if not waiting or errors:
                    return
                item = waiting.pop(0)
            try:
                work(item, worker)
            except BaseException as error:
                errors.append(error)
                return

    pool: list[threading.Thread] = []
    try:
        for item in items:
            with change:
                waiting.append(item)
                change.notify()
                mine = [waiting.pop(0)] if len(waiting) > 2 * (threads - 1) else []
            if len(waiting) > 1 and len(pool) < threads - 1:
                pool.append(threading.Thread(target=serve, args=(len(pool) + 1,)))
                pool[-1].start()
            if errors:
                break
            if mine:
                work(mine[0], 0)
    except BaseException as error:
        errors.append(error)
    with change:
        finished = True
        change.notify_all()
    serve(0)
    for thread in pool:
        thread.join()
    if errors:
        raise errors[0]


def together(first: Callable[[], T], second: Callable[[], U], threads: int) -> tuple[T, U]:
    """Return the results of two independent calls, which run at once if there are threads."""
    if threads == 1:
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(second)
        return first(), other.result()
