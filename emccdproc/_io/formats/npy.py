"""NumPy's own files."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._errors import FileError
from ..chunk import Chunk
from ..source import Source, cube_shape
from ..stored import Encoding, Stored
from .aborted import cut_short, whole_frames
from .base import Choices, Format, damaged, reading, stored_source, unsupported

_KIND = "a NumPy file"


def read(path: str, choices: Choices) -> list[Source]:
    """Return a source for the file's array."""
    with reading(path, _KIND), open(path, "rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        describe = (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )
        try:
            lengths, fortran_order, dtype = describe(file)
        except ValueError as error:
            if str(error).startswith("EOF"):
                raise cut_short(path, "inside its header") from None
            raise
        offset = file.tell()
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise unsupported(path, f"holds values of type {dtype}", "Save a cube of real numbers.")
    counted = len(lengths) != 3 or lengths[0] > 0 or fortran_order
    shape = cube_shape(lengths if counted else lengths[1:], path)
    stored = Stored(os.path.abspath(path), offset, shape, Encoding(dtype.str))
    surplus = counted and os.path.getsize(path) > stored.end
    if not fortran_order:  # in that order, every frame reaches to the file's end
        stored = whole_frames(path, stored, counted=counted)
    source = stored_source(path, "NumPy", stored)
    if surplus:
        raise FileError(
            f"{path} holds more than the one array that its header describes, so frames would be "
            "lost. Save them all as one cube."
        )
    if fortran_order:
        source.piece = partial(_Transposed, stored)
    return [source]


@dataclass(frozen=True)
class _Transposed:
    """Frames of an array in Fortran order, where each pixel's samples lie together."""

    whole: Stored
    start: int
    stop: int

    def read(self, out: np.ndarray | None = None) -> Chunk:
        whole = self.whole
        try:
            cube = np.memmap(whole.path, whole.encoding.dtype, "r", whole.offset, whole.shape, "F")
        except (OSError, ValueError) as error:
            raise damaged(whole.path, _KIND, error) from None
        return Chunk.of(np.array(cube[self.start : self.stop], order="C"), out=out)


FORMAT = Format("NumPy", (".npy",), (b"\x93NUMPY",), read, general_purpose=True)
