"""Checking a command's outputs before it starts, and keeping them from replacing its inputs.

A command need not list its inputs. Any file that a flag names counts as one, and so does any other
file that the command opens, such as the index or the settings that a format keeps with its frames.
"""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from .._errors import FileError, InputError
from .._io.files import find_files, split_extension
from .._output import check_output

_OUTPUT_FLAGS = ("output", "plot")
_FIGURE_TYPES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")

# The files that the running command is to replace: their names as given, by `_identity`.
_to_replace: dict[tuple[int, ...], str] = {}


class _OutputIsInput(BaseException):
    """An output is an input. It is no `Exception`, which readers would report as damage."""


@contextmanager
def guarded(args: Namespace) -> Iterator[None]:
    """Refuse outputs that cannot be written, or that prove to be inputs while the command runs."""
    flags = {name: action for name, action in args.text_flags.items() if getattr(args, name)}
    # A command that writes into a folder checks the names that it chooses there.
    paths = {
        name: getattr(args, name)
        for name in _OUTPUT_FLAGS
        if name in flags and flags[name].metavar != "DIR"
    }
    try:
        _to_replace.update({key: path for path in paths.values() if (key := _identity(path))})
        if _to_replace:
            _watch_opened_files()
            for name in flags.keys() - _OUTPUT_FLAGS:
                keep(_named_files(getattr(args, name), raw=bool(getattr(args, "raw_shape", None))))
        for path in paths.values():
            check_output(path, overwrite=args.overwrite)
        _check_names(paths.get("output"), paths.get("plot"))
        yield
    except _OutputIsInput as path:
        raise FileError(
            f"{path} is one of the inputs. Choose another name for the output."
        ) from None
    finally:
        _to_replace.clear()


def keep(inputs: Iterable[str]) -> None:
    """Stop the command if an output would replace one of these files."""
    if _to_replace:
        for path in inputs:
            if output := _to_replace.get(_identity(split_extension(os.path.expanduser(path))[0])):
                raise _OutputIsInput(output)


def _named_files(value: Any, *, raw: bool) -> Iterator[str]:
    """Yield the files that a flag's value may name. A list may hold folders and globs too."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for part in value:
            if isinstance(part, str):
                with suppress(OSError):  # the command reports an input that is missing
                    yield from find_files(part, raw=raw)
            else:
                yield from _named_files(part, raw=raw)


def _identity(path: str) -> tuple[int, ...]:
    """Return a file's device, inode and time of change, or () if it does not exist.

    All names of a file share these. The time tells it from a later file that reuses the inode.
    """
    try:
        status = os.stat(os.path.expanduser(path))
    except (OSError, ValueError):
        return ()
    return status.st_dev, status.st_ino, status.st_mtime_ns


@cache
def _watch_opened_files() -> None:
    """Have Python report each file that is opened. Such a hook cannot be removed again."""

    def hook(event: str, details: tuple[Any, ...]) -> None:
        if event == "open" and _to_replace and not isinstance(details[0], int):
            keep([os.fsdecode(details[0])])

    sys.addaudithook(hook)


def _check_names(output: str | None, plot: str | None) -> None:
    if output and Path(output).suffix.lower() in _FIGURE_TYPES:
        raise InputError(f"The output is a FITS file, not {output}. For a figure, give --plot.")
    if plot and Path(plot).suffix.lower() not in _FIGURE_TYPES:
        raise InputError(f"{plot} must end in one of {', '.join(_FIGURE_TYPES)}.")
    if (
        plot
        and output
        and len({os.path.realpath(os.path.expanduser(p)) for p in (plot, output)}) < 2
    ):
        raise InputError(f"{plot} is named for both the output and the figure.")
