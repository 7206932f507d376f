"""The progress line and the dask client that a command may use."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._errors import FileError


@contextmanager
def progress_line() -> Iterator[Any]:
    """Yield a callback that shows progress after half a second; `None` without a terminal."""
    due = time.monotonic() + 0.5

    def show(done: int, total: int | None) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + 0.2
            text = f"{done / total:4.0%} of the frames" if total else f"{done} frames"
            print(f"\x1b[K{text}", end="\r", file=sys.stderr, flush=True)

    try:
        yield show if sys.stderr.isatty() else None
    finally:
        if sys.stderr.isatty():
            print("\x1b[K", end="", file=sys.stderr, flush=True)


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler at this address, if one is given."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise FileError(
            "--scheduler needs dask. Install it with 'pip install dask[distributed]', or install "
            "emccdproc with its 'dask' extra."
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FileError(f"No dask scheduler answers at {address}: {error}") from None
    with client:
        yield client
