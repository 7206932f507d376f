"""The command line. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

from .arguments import make_parser
from .signals import Stop


def run() -> NoReturn:
    """Run the command line as a program, and exit."""
    # Garbage collection of the many objects that imports create would slow a short run.
    gc.set_threshold(200_000)
    status = _until_stopped(None, stop := Stop())
    if stop.signal:
        stop.end_process(status)
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    return _until_stopped(argv, Stop())


def _until_stopped(argv: Sequence[str] | None, stop: Stop) -> int:
    with stop.listening():
        try:
            return _run_command(argv)
        except BaseException as error:
            # A library may turn an interrupt into another error, as a half-done import does.
            if not (stop.signal or isinstance(error, KeyboardInterrupt)):
                raise
            with suppress(OSError):  # the terminal may be gone
                print("emccdproc: interrupted", file=sys.stderr)
            return 128 + (stop.signal or signal.SIGINT)


def _run_command(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack a letter of a file's name
        sys.stdout.reconfigure(errors="backslashreplace")
    args = make_parser().parse_args(argv)
    from .._errors import EMCCDError, EMCCDWarning
    from .outputs import guarded

    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"emccdproc: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", EMCCDWarning)
        warnings.showwarning = show
        try:
            with guarded(args):
                return import_module(f".{args.command}", __name__).run(args) or 0
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (EMCCDError, OSError, MemoryError) as error:
            print(f"emccdproc: error: {str(error) or 'out of memory'}", file=sys.stderr)
            return 1
