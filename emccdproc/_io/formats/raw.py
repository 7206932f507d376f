"""Files of bare samples, whose layout the user gives."""

from __future__ import annotations

import os

import numpy as np

from ..._errors import InputError
from ..source import Source, cube_shape
from ..stored import Encoding, Stored
from .aborted import warn_aborted
from .base import Choices, Format, stored_source

HOW = (
    "If it holds bare samples, give the frames' shape: --raw-shape NY NX, or "
    "FrameSeries(path, shape=(ny, nx))."
)


def read(path: str, choices: Choices) -> list[Source]:
    """Return a source for as many frames of the chosen shape as the file holds."""
    if path.lower().endswith("spool.dat") and choices.shape is None:
        raise InputError(f"{path} is one part of an Andor spool. Give the folder that it is in.")
    if choices.shape is None:
        raise InputError(f"{path} has no header to describe it. {HOW}")
    dtype, offset, (ny, nx) = np.dtype(choices.dtype or "<u2"), choices.offset or 0, choices.shape
    size = os.path.getsize(path) - offset
    n_frames, left = divmod(size, ny * nx * dtype.itemsize)
    if n_frames < 1:
        raise InputError(
            f"{path} has {max(size, 0)} bytes after an offset of {offset}, which is no whole "
            f"number of frames of {nx} x {ny} {dtype.name} samples. Check the shape, type and "
            "offset, and that the file is not truncated."
        )
    if left:
        doubt = (
            f"But first check the shape, type and offset: it holds no whole number of frames of "
            f"{nx} x {ny} {dtype.name} samples, and a wrong layout scrambles every frame."
        )
        warn_aborted(path, n_frames, more=doubt)
    shape = cube_shape((n_frames, ny, nx), path)
    stored = Stored(os.path.abspath(path), offset, shape, Encoding(dtype.str))
    return [stored_source(path, "raw", stored)]


FORMAT = Format(
    "raw",
    (".raw", ".dat", ".bin"),
    (),
    read,
    ("shape", "dtype", "offset"),
    general_purpose=True,
    known_by_suffix=True,
)
