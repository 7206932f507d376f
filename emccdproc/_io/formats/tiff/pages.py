"""Frames that are the pages of one or more TIFF files."""

from __future__ import annotations

import itertools
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._errors import InputError
from ...chunk import Chunk
from ...source import Source, cube_shape
from ..base import damaged, library

KIND = "a TIFF file"
# Micro-Manager often spoils its display settings and comments, which do not matter here.
_DAMAGE = re.compile("corrupt|invalid (page )?offset|failed to read(?! display| comments)|circular")


@contextmanager
def logged_damage() -> Iterator[list[str]]:
    """Collect tifffile's reports of damage in a list.

    tifffile only logs them, and then drops frames or fills in zeros.
    """
    found: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if _DAMAGE.search(record.getMessage()):
            found.append(re.sub(r"^<.*?> ", "", record.getMessage()))
        return False

    loggers = [logging.getLogger(name) for name in ("tifffile", "tifffile.tifffile")]
    for logger in loggers:
        logger.addFilter(note)
    try:
        yield found
    finally:
        for logger in loggers:
            logger.removeFilter(note)


@dataclass(frozen=True)
class Pages:
    """A piece that is some pages of TIFF files.

    Each offset is that of a page's samples if they are ``plain``, and otherwise that of its tags.
    """

    paths: list[str]
    offsets: list[int]
    shape: tuple[int, int]
    #: The stored type, if the samples can be read as they lie.
    plain: str | None

    def read(self, out: np.ndarray | None = None) -> Chunk:
        frames = []
        pairs = zip(self.paths, self.offsets, strict=True)
        for path, group in itertools.groupby(pairs, lambda pair: pair[0]):
            try:
                frames += self._read_file(path, [offset for _, offset in group])
            except Exception as error:  # the decoders raise types of their own
                raise damaged(path, KIND, error) from None
        return Chunk.of(np.array(frames), out=out)

    def _read_file(self, path: str, offsets: list[int]) -> list[np.ndarray]:
        frames = []
        if self.plain is not None:
            with open(path, "rb") as file:
                for offset in offsets:
                    file.seek(offset)
                    samples = np.fromfile(file, self.plain, self.shape[0] * self.shape[1])
                    frames.append(samples.reshape(self.shape))
            return frames
        tifffile = library("tifffile", path)
        with logged_damage(), tifffile.TiffFile(path) as tiff:
            for offset in offsets:
                tiff.filehandle.seek(offset)
                frames.append(tifffile.TiffPage(tiff, 0).asarray(maxworkers=1).reshape(self.shape))
        return frames


def paged_source(pages: list[Any], path: str) -> Source:
    """Return a source for these pages. It keeps their offsets, and not the page objects."""
    first = pages[0].keyframe
    for page in {id(page.keyframe): page.keyframe for page in pages}.values():
        if (page.shape, page.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{path} mixes frames of shape {first.shape}, {first.dtype} and {page.shape}, "
                f"{page.dtype}."
            )
    shape = cube_shape((len(pages), *first.shape), path)
    paths = [os.path.abspath(page.parent.filehandle.path) for page in pages]
    sizes = {name: os.path.getsize(name) for name in set(paths)}
    frame, plain = shape[1] * shape[2] * first.dtype.itemsize, True
    for page, name in zip(pages, paths, strict=True):
        offsets, counts = page.dataoffsets, page.databytecounts
        if not all(counts) or max(map(sum, zip(offsets, counts, strict=True))) > sizes[name]:
            raise damaged(name, KIND, "some of its samples are missing")
        plain &= page.keyframe.is_final and offsets[-1] + counts[-1] - offsets[0] == frame
    places = [int(page.dataoffsets[0] if plain else page.offset) for page in pages]
    dtype = first.dtype.newbyteorder(first.parent.byteorder).str if plain else None

    def piece(start: int, stop: int) -> Pages:
        return Pages(paths[start:stop], places[start:stop], shape[1:], dtype)

    return Source.of(path, shape, piece, f"TIFF, {first.dtype.name}")
