"""Andor Solis's spool folders: a ``.sifx`` header, and the frames in numbered ``.dat`` files."""

from __future__ import annotations

import configparser
import itertools
import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import FileError
from ..._text import read_text
from ..chunk import Chunk
from ..source import Piece, Source, cube_shape
from ..stored import Encoding, Stored
from . import sif
from .aborted import cut_short, warn_aborted, written_frames
from .base import Choices, Format, damaged, reading, unsupported

_KIND = "an Andor spool"
_ENCODINGS = {"mono16": "<u2", "mono32": "<u4"}


@dataclass(frozen=True)
class _Parts:
    """Frames from several files."""

    parts: list[Stored]

    def read(self, out: np.ndarray | None = None) -> Chunk:
        return Chunk.join([part.read() for part in self.parts], out)


def read(path: str, choices: Choices) -> list[Source]:
    """Return a source for the spool that a header file describes."""
    info, folder = sif.describe(path), os.path.dirname(os.path.abspath(path))
    files, n_frames = _data_files(folder, path), info["NumberOfFrames"]
    sizes = [os.path.getsize(file) for file in files]
    layout = _layout(folder, path, info, sum(sizes))
    counts = [size // layout.strides[0] for size in sizes]
    # All files but the last are full, and that may have room for frames that were not taken.
    if len(set(counts[:-1])) > 1 or counts[-1] > counts[0]:
        raise FileError(
            f"The files beside {path} differ in size, so the spool is truncated before its last "
            "file. Copy it again."
        )
    if sum(counts[:-1]) >= n_frames:
        raise damaged(path, _KIND, f"the folder holds more than its {n_frames} frames")
    if sum(counts) < n_frames:
        with open(files[-1], "rb") as file:
            held = sum(counts[:-1]) + written_frames(file, layout.part(0, counts[-1]))
        if not held:
            raise cut_short(path)
        warn_aborted(path, held, n_frames)
        n_frames = held
    per_file, shape = counts[0], cube_shape((n_frames, *layout.shape[1:]), path)

    def piece(start: int, stop: int) -> Piece:
        parts = []
        for number in range(start // per_file, (stop - 1) // per_file + 1):
            whole = Stored(files[number], 0, shape, layout.encoding, layout.gap, layout.row_gap)
            first = number * per_file
            parts.append(whole.part(max(start - first, 0), min(stop - first, per_file)))
        return _Parts(parts)

    kind = f"Andor spool, {layout.encoding.label}"
    source = Source.of(path, shape, piece, kind, [sif.header_of(info)])
    source.files = files
    with reading(path, _KIND):
        source.timing = sif.timing_of(info, n_frames)
    return [source]


def _data_files(folder: str, path: str) -> list[str]:
    """Return the spool's data files in order. Their names have the number's digits reversed."""
    found = (re.fullmatch(r"(\d+)spool\.dat", name, re.IGNORECASE) for name in os.listdir(folder))
    numbered = {int(match[1][::-1]): os.path.join(folder, match[0]) for match in found if match}
    missing = next(number for number in itertools.count() if number not in numbered)
    if missing < len(numbered) or not numbered:
        raise FileError(f"The spool of {path} lacks the file {f'{missing:010}'[::-1]}spool.dat.")
    return [numbered[number] for number in range(len(numbered))]


def _layout(folder: str, path: str, info: dict[str, Any], size: int) -> Stored:
    """Return one frame's layout: from the ``.ini`` file, or else from the spool's total size."""
    settings = [name for name in sorted(os.listdir(folder)) if name.lower().endswith(".ini")]
    settings = [name for name in settings if name.lower() != "desktop.ini"]
    if not settings:
        n_frames, ny, nx = cube_shape((info["NumberOfFrames"], *info["size"][::-1]), path)
        types = {2 * n_frames * ny * nx: "<u2", 4 * n_frames * ny * nx: "<i4"}
        if size not in types:
            raise FileError(f"The spool of {path} is truncated, or lacks acquisitionmetadata.ini.")
        return Stored(path, 0, (1, ny, nx), Encoding(types[size]))
    name = os.path.join(folder, settings[0])
    with reading(name, f"the settings of {_KIND}"):
        parser = configparser.ConfigParser()
        parser.read_string(read_text(name))
        data = parser["data"]
        ny, nx, row = (int(data[key]) for key in ("AOIHeight", "AOIWidth", "AOIStride"))
        frame, encoding = int(data["ImageSizeBytes"]), data["PixelEncoding"]
    dtype = _ENCODINGS.get(encoding.lower(), "<u2" if encoding.lower() == "mono12" else None)
    if dtype is None:
        raise unsupported(name, f"describes samples stored as {encoding}")
    gap, row_gap = frame - ny * row, row - nx * np.dtype(dtype).itemsize
    if min(gap, row_gap) < 0:
        raise damaged(name, f"the settings of {_KIND}", "its sizes disagree")
    return Stored(path, 0, cube_shape((1, ny, nx), name), Encoding(dtype), gap, row_gap)


FORMAT = Format("Andor spool", (".sifx",), (sif.MARK,), read)
