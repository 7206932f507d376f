"""The command line. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from .arguments import make_parser


def run() -> NoReturn:
    """The program. Collecting the many objects that importing makes would slow a short run."""
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    args = make_parser().parse_args(argv)
    from .._errors import EMCCDError, EMCCDWarning

    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"emccdproc: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", EMCCDWarning)
        warnings.showwarning = show
        try:
            return import_module(f".{args.command}", __name__).run(args) or 0
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (EMCCDError, OSError, MemoryError) as error:
            print(f"emccdproc: error: {str(error) or 'out of memory'}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("emccdproc: interrupted", file=sys.stderr)
            return 130
