"""From a path, folder or glob to files, and from each file to its reader."""

from __future__ import annotations

import bz2
import glob
import gzip
import lzma
import os
import re
from collections.abc import Iterable
from functools import partial
from typing import Any

from .._errors import EMCCDError, FileError
from .extensions import split_extension
from .fits_file import fits_sources, packed_fits_sources
from .source import Sequential, Source
from .vendor import sif_source, spe_source, tiff_sources

_FRAME_FILE = re.compile(r"[^.].*\.((fits?|fts)(\.(gz|bz2|xz|fz))?|fz|tiff?|sif|spe)", re.I)
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def natural_order(paths: Iterable[str]) -> list[str]:
    """Sorted so that 2 comes before 10."""

    def key(path: str) -> tuple[list[Any], str]:
        parts = re.split(r"(\d+)", path.lower())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], path

    return sorted(paths, key=key)


def find_files(given: Any) -> list[str]:
    """The files that a path, folder or glob stands for."""
    path = os.path.expanduser(os.fsdecode(given))
    if os.path.isdir(path):
        names = [os.path.join(path, n) for n in os.listdir(path) if _FRAME_FILE.fullmatch(n)]
        problem = "is a folder with no FITS, TIFF, SIF or SPE files"
    elif os.path.exists(split_extension(path)[0]):
        return [path]
    elif re.search(r"[*?[]", path):
        names, problem = glob.glob(path, recursive=True), "matches no files"
    else:
        raise FileError(f"{path}: no such file or folder.")
    if not (files := [name for name in names if not os.path.isdir(name)]):
        raise FileError(f"{path} {problem}.")
    return natural_order(files)


def collection_files(collection: Any) -> list[str]:
    """The files of a `ccdproc.ImageFileCollection`, in its order if the user gave it one."""
    files = [os.path.join(collection.location or "", str(name)) for name in collection.files]
    files = natural_order(files) if files == sorted(files) else files
    return [f"{path}[{collection.ext}]" for path in files] if collection.ext else files


def file_sources(path: str) -> list[Source | Sequential]:
    """What a file holds. Its first bytes tell its format, except for SPE."""
    path, extension = split_extension(path)
    try:
        with open(path, "rb") as file:
            magic = file.read(16)
            file.seek(0)
            if not magic:
                raise FileError(f"{path} is empty.")
            if magic.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
                return [tiff_sources(path)]
            if magic.startswith(b"Andor Technology"):
                return [sif_source(path)]
            if path.lower().endswith(".spe"):
                return [spe_source(path)]
            for start, opener in _PACKERS.items():
                if magic.startswith(start):
                    return [Sequential(partial(packed_fits_sources, opener, path, extension))]
            return list(fits_sources(file, path, extension))
    except EMCCDError:
        raise
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror or error}.") from None
