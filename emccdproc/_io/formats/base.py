"""What a format's module provides, and the helpers that those modules share."""

from __future__ import annotations

import importlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from astropy.io import fits

from ..._errors import EMCCDError, FileError
from ..source import Sequential, Source
from ..stored import Stored


@dataclass(frozen=True)
class Choices:
    """What to take from a file that does not say, or that holds several series of frames."""

    #: A FITS extension, as in ``run.fits[SCI,2]``, or an HDF5 dataset.
    dataset: str | None = None
    #: Take one HDU only, as ccdproc does, though more have that name.
    one_hdu: bool = False
    position: int | str | None = None
    channel: int | str | None = None
    #: The layout of a raw file.
    shape: tuple[int, int] | None = None
    dtype: str | None = None
    offset: int | None = None
    #: The choices were made for other files, and hold only where this one leaves a choice.
    borrowed: bool = False


@dataclass(frozen=True)
class Format:
    """One kind of file."""

    name: str
    #: How the names of its files end, in lower case. A folder is searched for these.
    suffixes: tuple[str, ...]
    #: The bytes with which its files may begin.
    marks: tuple[bytes, ...]
    #: The sources in a file.
    read: Callable[[str, Choices], Sequence[Source | Sequential]]
    #: The names of the `Choices` that apply to it.
    choices: tuple[str, ...] = ()
    #: Whether such files often hold other data. They are then taken from a folder only if it has no
    #: camera files.
    general_purpose: bool = False
    #: Whether its files may lack a mark. A file with no other format's mark is then recognised by
    #: its suffix.
    known_by_suffix: bool = False


def library(module: str, path: str) -> Any:
    """Import one of the libraries of the ``formats`` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise FileError(
            f"{path} needs the package {package}. Install it with 'pip install {package}', or "
            "install emccdproc with its 'formats' extra."
        ) from None


@contextmanager
def reading(path: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a `FileError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("ignore", RuntimeWarning)  # arithmetic on a damaged header
            yield
    except EMCCDError:
        raise
    except Exception as error:
        raise damaged(path, kind, error) from None


def damaged(path: str, kind: str, cause: object) -> FileError:
    """Return the error for a file that breaks its format's rules."""
    reason = " ".join(str(cause).split())[:200].rstrip(".") or type(cause).__name__
    return FileError(f"{path} is truncated, damaged or not {kind}: {reason}. Copy it again.")


def missing_part(path: str, name: str) -> FileError:
    """Return the error for a series of files that lacks the one with this name."""
    return FileError(
        f"{path} is part of a series whose file {name} is missing. Put all its files in one "
        "folder, under the names that they were given."
    )


def unsupported(path: str, what: str, way_out: str = "Export its frames as FITS.") -> FileError:
    """Return the error for a valid file that cannot be read here."""
    return FileError(f"{path} {what}, which is unsupported. {way_out}")


def stored_source(
    name: str, kind: str, stored: Stored, header: fits.Header | None = None
) -> Source:
    """Return a source for frames that lie one after another in a file, checking its size."""
    if stored.end - stored.gap > os.path.getsize(stored.path):
        raise FileError(
            f"{name} is truncated: it is too short for its {stored.shape[0]} frames. Copy it again."
        )
    headers = [] if header is None else [header]
    return Source.of(name, stored.shape, stored.part, f"{kind}, {stored.encoding.label}", headers)
