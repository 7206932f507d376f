"""Turn every form that the argument ``frames`` may take into sources."""

from __future__ import annotations

import itertools
import numbers
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits

from .._errors import CutShortError, InputError, warn
from .arrays import array_source
from .chunk import Chunk
from .files import collection_files, find_files, split_extension, unpacked_name
from .formats import Choices, file_sources
from .formats.aborted import warn_aborted
from .order import natural_order, unscrambled
from .series import FrameSeries, unpack, with_choices, with_frames
from .source import Sequential, Source, as_mask, flattened

_PATH = str | bytes | os.PathLike
_NO_CHOICES = Choices()


class Parser:
    """Expands ``frames`` into sources. It notes the files, and whether any part is an iterator."""

    def __init__(self) -> None:
        self.paths: list[str] = []
        self.once = False
        #: Two files that follow each other only because a list was sorted as text.
        self.scrambled: tuple[str, str] | None = None
        #: By the name that it has when unpacked, each file that has been met.
        self._seen: dict[tuple[str, Choices], str] = {}
        #: Files that were read as parts of a series that another file began.
        self._covered: set[tuple[str, Choices]] = set()
        self._repeated = False

    def expand(
        self, frames: Any, name: str = "frames", choices: Choices = _NO_CHOICES
    ) -> Iterator[Source | Sequential]:
        """Yield the sources in order. An iterator is advanced only as they are asked for."""
        if isinstance(frames, _PATH):
            yield from self._files(find_files(frames, raw=choices.shape is not None), choices)
        elif isinstance(frames, Source):
            yield frames
        elif isinstance(frames, FrameSeries):
            yield from self._series(frames, name, choices)
        elif hasattr(frames, "files_filtered"):
            paths, extension = collection_files(frames)
            chosen = replace(choices, dataset=extension, one_hdu=True)
            yield from self._files(paths, choices if choices.dataset else chosen)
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
            self._note_order(frames)
            for i, part in enumerate(frames):
                entries = self.expand(part, f"{name}[{i}]", choices)
                last = isinstance(frames, list | tuple) and 0 < i == len(frames) - 1
                is_file = last and isinstance(part, _PATH) and os.path.isfile(part)
                yield from _unless_cut_short(entries, os.fsdecode(part)) if is_file else entries
        else:
            raise InputError(
                f"{name} must be an array or CCDData, a path, folder or glob, an "
                f"ImageFileCollection, or an iterable of these, not {type(frames).__name__}."
            )

    def _files(self, paths: list[str], choices: Choices) -> Iterator[Source | Sequential]:
        for number, given in enumerate(paths):
            entries = self._file(given, choices)
            yield from (
                _unless_cut_short(entries, given) if 0 < number == len(paths) - 1 else entries
            )

    def _file(self, given: str, choices: Choices) -> Iterator[Source | Sequential]:
        path, part = split_extension(given)
        chosen = choices if part is None else replace(choices, dataset=part, borrowed=False)
        whole = os.path.abspath(path)
        key = unpacked_name(whole), chosen
        if (earlier := self._seen.get(key)) and not self._repeated:
            self._repeated = True
            how = "" if earlier == whole else f" (it and {earlier} seem to differ only in packing)"
            warn(f"{given} is given more than once{how}, which makes the errors too small.")
        self._seen[key] = whole
        self.paths.append(given)
        if (whole, chosen) in self._covered:
            return
        for entry in file_sources(path, chosen):
            others = [file for file in getattr(entry, "files", ()) if file != whole]
            self.paths += others
            self._covered.update((file, chosen) for file in others)
            yield entry

    def _series(
        self, series: FrameSeries, name: str, outer: Choices
    ) -> Iterator[Source | Sequential]:
        frames, own, facts = unpack(series)
        stated = {f.name: v for f in fields(own) if (v := getattr(own, f.name)) is not f.default}
        entries = self.expand(frames, name, replace(outer, **stated))
        if not facts:
            yield from entries
        elif not is_finite_collection(frames):
            yield from facts.apply(flattened(entries), self.read_mask)
        else:
            listed = list(entries)
            if any(isinstance(entry, Sequential) for entry in listed):  # its frames are uncounted
                yield Sequential(lambda: facts.apply(flattened(listed), self.read_mask))
            else:
                yield from facts.apply(flattened(listed), self.read_mask)

    def read_mask(self, mask: Any) -> np.ndarray:
        """Return a mask, given as an array or a path, as a boolean cube of one frame or more."""
        if not isinstance(mask, _PATH):
            cube = np.asarray(mask) != 0
            if cube.ndim not in (2, 3):
                raise InputError(f"mask must be an image or a cube, not of shape {cube.shape}.")
            return cube.reshape(-1, *cube.shape[-2:])
        parser = Parser()
        chunks = [s.piece(0, s.n_frames).read() for s in flattened(parser.expand(mask))]
        if len({chunk.data.shape[1:] for chunk in chunks}) > 1:
            raise InputError(f"The images in the mask {os.fsdecode(mask)} differ in shape.")
        return as_mask(Chunk.join(chunks))

    def _note_order(self, frames: Any) -> None:
        """Note two paths of a list that are out of order because it was sorted as text."""
        listed = isinstance(frames, list | tuple | np.ndarray)
        if listed and self.scrambled is None and all(isinstance(part, _PATH) for part in frames):
            paths = [os.fsdecode(part) for part in frames]
            if (ordered := unscrambled(paths)) != paths:
                place = {path: i for i, path in enumerate(ordered)}
                pairs = itertools.pairwise(paths)
                self.scrambled = next((a, b) for a, b in pairs if place[a] > place[b])


def _unless_cut_short(entries: Iterable[Any], path: str) -> Iterator[Any]:
    """Yield the sources in the last of several files, only warning if it has no whole frame."""
    try:
        for entry in entries:
            if isinstance(entry, Sequential):
                yield Sequential(partial(_unpacked_unless_cut_short, entry, path))
            else:
                yield entry
    except CutShortError:
        warn_aborted(path, 0)


def _unpacked_unless_cut_short(entry: Sequential, path: str) -> Iterator[Source]:
    return _unless_cut_short(entry.sources(), path)


def separate_inputs(frames: Any) -> list[Any]:
    """Return the entries of an iterable, or the files of a folder, glob or collection."""
    if isinstance(frames, FrameSeries):
        inner, choices, _ = unpack(frames)
        raw = isinstance(inner, _PATH) and choices.shape is not None
        parts = find_files(inner, raw=True) if raw else separate_inputs(inner)
        return [with_frames(frames, part) for part in parts]
    if isinstance(frames, _PATH):
        return list(find_files(frames))
    if hasattr(frames, "files_filtered"):
        paths, extension = collection_files(frames)
        return [with_choices(path, Choices(extension, one_hdu=True)) for path in paths]
    several = isinstance(frames, Iterable) and (
        not _is_array(frames) or len(getattr(frames, "shape", ())) == 4
    )
    return list(frames) if several else [frames]


def is_finite_collection(frames: Any) -> bool:
    """Return whether all parts of ``frames`` can be listed without reading or making frames."""
    if isinstance(frames, FrameSeries):
        return is_finite_collection(unpack(frames)[0])
    if isinstance(frames, list | tuple) and not _holds_numbers(frames):
        return all(map(is_finite_collection, frames))
    simple = _PATH | Source | list | tuple | set | frozenset | np.ndarray
    return isinstance(frames, simple) or hasattr(frames, "files_filtered") or _is_array(frames)


def is_repeatable(frames: Any) -> bool:
    """Return whether ``frames`` can be iterated over more than once."""
    if isinstance(frames, FrameSeries):
        return is_repeatable(unpack(frames)[0])
    return is_finite_collection(frames) or not isinstance(frames, list | tuple | Iterator)


def _is_array(frames: Any) -> bool:
    if hasattr(frames, "dtype") and hasattr(frames, "shape"):
        return getattr(frames.dtype, "kind", "") not in "US"  # an array of paths is an iterable
    return hasattr(getattr(frames, "data", None), "dtype")


def _holds_numbers(frames: Any) -> bool:
    """Return whether this is nested lists of numbers."""
    while isinstance(frames, Sequence) and not isinstance(frames, str | bytes) and len(frames):
        frames = frames[0]
        if isinstance(frames, numbers.Number):
            return True
    return False
