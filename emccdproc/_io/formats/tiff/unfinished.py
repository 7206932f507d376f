"""The whole frames of a TIFF stack that ends early."""

from __future__ import annotations

import json
import os
from typing import Any

from ...._errors import FileError
from ...source import Source, cube_shape
from ...stored import Encoding, Stored
from ..aborted import cut_short, warn_aborted, whole_frames
from ..base import Choices, stored_source
from .pages import paged_source
from .selection import chosen_index


def read(tiff: Any, n_pages: int, path: str, choices: Choices) -> Source:
    """Return a source for a cut file that has ``n_pages`` whole pages.

    In ImageJ's files, all the frames may follow the first page's tags.
    """
    first = tiff.pages[0]
    planes, n_channels = _planned(tiff, path)
    chosen_index("position", choices.position, [""], path, choices)
    channel = chosen_index("channel", choices.channel, [""] * n_channels, path, choices)
    if n_pages == 1 and planes and first.is_final and _tags_come_last(tiff, planes):
        frame, dtype = first.nbytes, first.dtype.newbyteorder(tiff.byteorder)
        shape = cube_shape((planes // n_channels, *first.shape), path)
        offset, gap = first.dataoffsets[0] + channel * frame, (n_channels - 1) * frame
        planned = Stored(os.path.abspath(path), offset, shape, Encoding(dtype.str), gap)
        return stored_source(path, "TIFF", whole_frames(path, planned))
    pages = [tiff.pages[number] for number in range(channel, n_pages, n_channels)]
    if not pages:
        raise cut_short(path)
    source = paged_source(pages, path)
    warn_aborted(path, len(pages), planes // n_channels)
    return source


def _tags_come_last(tiff: Any, planes: int) -> bool:
    """Return whether the second page's tags lie beyond all the frames, or do not exist."""
    first, layout, file = tiff.pages[0], tiff.tiff, tiff.filehandle
    order = "little" if tiff.byteorder == "<" else "big"
    file.seek(first.offset)
    count = int.from_bytes(file.read(layout.tagnosize), order)  # type: ignore[arg-type]
    file.seek(count * layout.tagsize, os.SEEK_CUR)
    following = int.from_bytes(file.read(layout.offsetsize), order)  # type: ignore[arg-type]
    return following == 0 or following >= first.dataoffsets[0] + planes * first.nbytes


def _planned(tiff: Any, path: str) -> tuple[int, int]:
    """Return the number of planes that were planned (0 if unknown), and of their channels."""
    if stated := tiff.imagej_metadata:
        lengths = [stated.get(axis, 1) for axis in ("frames", "slices", "channels")]
        lengths, channels = [n for n in lengths if n > 1] or [stated.get("images", 0)], lengths[2]
        if len(lengths) == 1:
            return lengths[0], 1
        if len(lengths) == 2 and channels > 1:
            return lengths[0] * channels, channels
    elif not tiff.is_ome:
        text = tiff.pages[0].description
        shape = json.loads(text).get("shape", []) if text.startswith('{"shape"') else []
        if len(lengths := [n for n in shape[:-2] if n > 1]) < 2:
            return sum(lengths), 1
    raise FileError(
        f"{path} is truncated, and its pages cannot be sorted into positions, channels and slices "
        "without the rest. Copy it again."
    )
