"""What every source of frames provides."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._errors import InputError
from .chunk import Chunk
from .instruments import CameraSettings

MOST_PIXELS = 8192 * 8192
MOST_FRAMES = 2**31


class Piece(Protocol):
    """Some frames that any thread or process can read."""

    def read(self) -> Chunk:
        """The frames."""


@dataclass
class Source:
    """Frames that share a header: an array, a file, or one extension of a file."""

    name: str
    n_frames: int
    shape: tuple[int, int]
    #: The frames from ``start`` up to ``stop``.
    piece: Callable[[int, int], Piece]
    #: Format and type, for people to read.
    kind: str
    unit: u.UnitBase = u.adu
    settings: CameraSettings = field(default_factory=CameraSettings)
    header: fits.Header | None = None
    wcs: Any = None
    #: Frames at which it is cheap to cut.
    cuts: Sequence[int] = ()


@dataclass(frozen=True)
class Sequential:
    """A file that can only be read from its start. Each source's pieces must be taken in order."""

    sources: Callable[[], Iterator[Source]]


@dataclass(frozen=True)
class Loaded:
    """A piece that is in memory."""

    chunk: Chunk

    def read(self) -> Chunk:
        """The frames."""
        return self.chunk


def cube_shape(shape: Sequence[int], name: str) -> tuple[int, int, int]:
    """(frames, ny, nx) for an image or cube, which may have further axes of length 1 in front."""
    leading = [n for n in shape[:-2] if n != 1]
    if len(shape) < 2 or len(leading) > 1:
        raise InputError(
            f"{name} has shape {tuple(shape)}. Give one image, or a cube with the frames on axis 0."
        )
    if min(shape) <= 0:
        raise InputError(f"{name} holds no frames: its shape is {tuple(shape)}.")
    n_frames, ny, nx = math.prod(leading), int(shape[-2]), int(shape[-1])
    if ny * nx > MOST_PIXELS or n_frames > MOST_FRAMES:
        raise InputError(
            f"{name} claims {n_frames} frames of {nx} x {ny} pixels. The limits are {MOST_PIXELS} "
            f"pixels in a frame (8192 x 8192) and {MOST_FRAMES} frames, so its header is damaged."
        )
    return int(n_frames), ny, nx


def as_variance(uncertainty: np.ndarray, kind: str) -> np.ndarray:
    """A float32 variance from an uncertainty of kind "std", "var" or "ivar"."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(uncertainty, np.float32) ** {"std": 2, "var": 1, "ivar": -1}[kind]
