"""Find the files that a path, folder, glob or collection stands for."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Container
from pathlib import PurePath
from typing import Any

from .._errors import FileError, warn
from .formats import FORMATS, NAMES
from .order import natural_order

_CHOSEN_PART = re.compile(r"(.+)\[([\w ./,+-]+)\]", re.DOTALL)
_PACKED = re.compile(r"\.(fz|gz|bz2|xz)$", re.IGNORECASE)


def split_extension(path: str) -> tuple[str, str | None]:
    """Split ``run.fits[SCI,2]`` or ``run.h5[/data]`` into the file and the part, or `None`."""
    match = _CHOSEN_PART.fullmatch(path)
    if match and not os.path.exists(path) and os.path.isfile(match[1]):
        return match[1], match[2]
    return path, None


def find_files(given: Any, *, raw: bool = False, known: Container[str] = ()) -> list[str]:
    """Return the files that a path, folder or glob stands for, in natural order.

    With ``raw``, a folder is searched first for files of bare samples.
    The ``known`` files of a folder or glob are left out.
    """

    def in_order(files: list[str]) -> list[str]:
        return natural_order(_without_copies([file for file in files if file not in known]))

    path = os.path.expanduser(os.fsdecode(given))
    if os.path.isdir(path):
        if files := _in_folder(path, raw):
            return in_order(files)
        raise FileError(f"{path} is a folder with no {NAMES} files.")
    if os.path.exists(split_extension(path)[0]):
        return [path]
    if not re.search(r"[*?[]", path):
        raise FileError(f"{path}: no such file or folder.")
    if files := _matches(path):
        return in_order(files)
    if match := _CHOSEN_PART.fullmatch(path):  # the same part of each file
        files = _in_folder(match[1], raw) if os.path.isdir(match[1]) else _matches(match[1])
        if files:
            return [f"{file}[{match[2]}]" for file in in_order(files)]
    raise FileError(f"{path} matches no files.")


def unpacked_name(path: str) -> str:
    """Return a file's name without the ending that gzip, bzip2, xz or fpack added."""
    return _PACKED.sub("", path)


def _without_copies(files: list[str]) -> list[str]:
    """Return the files without compressed copies of others, and warn of those."""
    kept = {unpacked_name(file): file for file in sorted(files, reverse=True)}
    if copies := [file for file in files if kept[unpacked_name(file)] != file]:
        others = f", as are {len(copies) - 1} more such files" * (len(copies) > 1)
        warn(
            f"{copies[0]} is taken to be a packed copy of {kept[unpacked_name(copies[0])]} and is "
            f"left out{others}. If it holds other frames, rename it."
        )
    return [file for file in files if kept[unpacked_name(file)] == file]


def _in_folder(folder: str, raw: bool) -> list[str]:
    """Return a folder's camera files; or, if it has none, its HDF5 and NumPy files."""
    with os.scandir(folder) as entries:
        paths = [entry.path for entry in entries if entry.name[0] != "." and not entry.is_dir()]
    ranks = [
        [form for form in FORMATS if form.name == "raw" and raw],
        [form for form in FORMATS if not form.general_purpose],
        [form for form in FORMATS if form.general_purpose and form.name != "raw"],
    ]
    for formats in ranks:
        suffixes = tuple(suffix for form in formats for suffix in form.suffixes)
        if files := [p for p in paths if p.lower().endswith(suffixes)]:
            return files
    return []


def _matches(pattern: str) -> list[str]:
    """Return the files that match a glob.

    Brackets are taken literally if a folder has them in its name, or if nothing matches otherwise.
    """
    folder = next((str(p) for p in PurePath(pattern).parents if p.name and os.path.isdir(p)), None)
    patterns = [pattern, pattern.replace("[", "[[]")]
    if folder is not None and glob.escape(folder) != folder:
        patterns.insert(0, os.path.join(glob.escape(folder), PurePath(pattern).relative_to(folder)))
    for candidate in patterns:
        if files := [p for p in glob.glob(candidate, recursive=True) if not os.path.isdir(p)]:
            return files
    return []


def collection_files(collection: Any) -> tuple[list[str], str]:
    """Return the files of a `ccdproc.ImageFileCollection`, and the extension that it reads.

    They are in the collection's order if the user gave it one.
    """
    files = [os.path.join(collection.location or "", str(name)) for name in collection.files]
    files = _without_copies(natural_order(files) if files == sorted(files) else files)
    ext = collection.ext
    return files, ",".join(map(str, ext)) if isinstance(ext, tuple | list) else str(ext or 0)
