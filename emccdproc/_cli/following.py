"""What ``--follow`` does in every command: wait for frames, and keep replacing the outputs."""

from __future__ import annotations

import io
import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from fnmatch import fnmatch
from typing import Any

from .._errors import InputError
from .._io import FrameStream
from .._io.growing import GrowingRun
from . import files

#: The least seconds between two updates of the table or image, and between two updates of the
#: figure, which is slower to make.
INTERVAL, _FIGURE_INTERVAL = 1.0, 2.0


def first_frames(args: Namespace) -> FrameStream:
    """Wait for the run to begin, and return the frames that it has by then."""
    if args.self_calibrate:
        raise InputError("--follow needs --model or --darks, as the first frames are too few.")
    output = os.path.abspath(os.path.expanduser(args.output))
    for name in (os.path.abspath(os.path.expanduser(name)) for name in args.frames):
        is_among = name == os.path.dirname(output) and output.lower().endswith((".fits", ".fit"))
        if is_among or fnmatch(output, name):
            raise InputError(
                f"{args.output} would be taken for frames. Write it to another folder."
            )
    growing = GrowingRun(files.science_series(args, args.frames), args.follow)
    return next(growing.updates(0), None) or files.open_science(args)


class Updates:
    """Writes the provisional results of a command."""

    def __init__(self, args: Namespace) -> None:
        self._args, self._figure_due = args, 0.0

    def show(self, n_frames: int, write: Callable[[], object], draw: Callable[..., object]) -> None:
        """Write a result, and its figure if that is due."""
        with redirect_stdout(io.StringIO()):
            write()
            if time.monotonic() >= self._figure_due:
                self._figure_due = time.monotonic() + _FIGURE_INTERVAL
                files.write_figure(self._args.plot, draw, overwrite=True)
        if sys.stderr.isatty():
            print(f"\x1b[K{n_frames} frames so far", end="\r", file=sys.stderr, flush=True)


@contextmanager
def keeping_on_interrupt(save: Callable[[], Any]) -> Iterator[None]:
    """Save what has been measured if the command is stopped. ``save`` returns its warnings."""
    try:
        yield
    except KeyboardInterrupt:
        if messages := save():
            print(f"emccdproc: warning: {messages}", file=sys.stderr)
        raise
