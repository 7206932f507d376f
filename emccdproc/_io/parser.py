"""Telling apart the forms that ``frames`` may take."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from .._errors import InputError, warn
from .arrays import array_source
from .files import collection_files, file_sources, find_files, natural_order
from .source import Sequential, Source


class Parser:
    """Expands ``frames`` into sources, noting the files, and whether any part runs only once."""

    def __init__(self) -> None:
        self.paths: list[str] = []
        self.once = False
        self._seen: set[str] = set()
        self._repeated = False

    def expand(self, frames: Any, name: str = "frames") -> Iterator[Source | Sequential]:
        """The sources in order. An iterator is advanced only as they are asked for."""
        if isinstance(frames, str | bytes | os.PathLike):
            yield from self._files(find_files(frames))
        elif hasattr(frames, "files_filtered"):
            yield from self._files(collection_files(frames))
        elif isinstance(frames, fits.HDUList):
            raise InputError(f"{name} is an open FITS file. Give its path, or one HDU of it.")
        elif _is_array(frames):
            yield array_source(frames, name, copy=self.once)
        elif _holds_numbers(frames):
            try:
                array = np.array(frames)
            except ValueError:
                raise InputError(f"{name} has rows of different lengths.") from None
            yield array_source(array, name, copy=False)
        elif isinstance(frames, Iterable) and not isinstance(frames, Mapping):
            self.once |= isinstance(frames, Iterator)
            if isinstance(frames, set | frozenset):
                frames = natural_order(map(os.fsdecode, frames))
            for i, part in enumerate(frames):
                yield from self.expand(part, f"{name}[{i}]")
        else:
            raise InputError(
                f"{name} must be an array or CCDData, a path, folder or glob, an "
                f"ImageFileCollection, or an iterable of these, not {type(frames).__name__}."
            )

    def _files(self, paths: list[str]) -> Iterator[Source | Sequential]:
        for path in paths:
            if (whole := os.path.abspath(path)) in self._seen and not self._repeated:
                self._repeated = True
                warn(f"{path} is given more than once, which makes the errors too small.")
            self._seen.add(whole)
            self.paths.append(path)
            yield from file_sources(path)


def separate_inputs(frames: Any) -> list[Any]:
    """The entries of an iterable, or the files of a folder, glob or collection, one by one."""
    if isinstance(frames, str | bytes | os.PathLike):
        return list(find_files(frames))
    if hasattr(frames, "files_filtered"):
        return list(collection_files(frames))
    several = isinstance(frames, Iterable) and (
        not _is_array(frames) or len(getattr(frames, "shape", ())) == 4
    )
    return list(frames) if several else [frames]


def is_finite_collection(frames: Any) -> bool:
    """Whether all of ``frames`` can be looked through first, without reading or making them."""
    if isinstance(frames, list | tuple) and not _holds_numbers(frames):
        return all(map(is_finite_collection, frames))
    simple = str | bytes | os.PathLike | list | tuple | set | frozenset | np.ndarray
    return isinstance(frames, simple) or hasattr(frames, "files_filtered") or _is_array(frames)


def _is_array(frames: Any) -> bool:
    if hasattr(frames, "dtype") and hasattr(frames, "shape"):
        return getattr(frames.dtype, "kind", "") not in "US"  # an array of paths is an iterable
    return hasattr(getattr(frames, "data", None), "dtype")


def _holds_numbers(frames: Any) -> bool:
    """Whether this is nested lists of numbers."""
    while isinstance(frames, Sequence) and not isinstance(frames, str | bytes) and len(frames):
        frames = frames[0]
        if isinstance(frames, numbers.Number):
            return True
    return False
