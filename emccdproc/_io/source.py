"""What every source of frames provides."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._errors import InputError
from .chunk import Chunk
from .header import Cards
from .instruments import identify
from .settings import CameraSettings, read_settings
from .times.header_stamp import header_timing
from .times.timing import Timing
from .units import split_number, stated_unit

MOST_PIXELS = 8192 * 8192
MOST_FRAMES = 2**31


class Piece(Protocol):
    """Some frames that any thread or process can read."""

    def read(self, out: np.ndarray | None = None) -> Chunk:
        """Read the frames. ``out`` is a uint16 array of their shape, which may be used for them."""


@dataclass(slots=True)
class Source:
    """Frames that share a header: an array, a file, or one extension of a file."""

    name: str
    n_frames: int
    shape: tuple[int, int]
    #: The frames from ``start`` up to ``stop``.
    piece: Callable[[int, int], Piece]
    #: Format and type, for people to read.
    kind: str
    #: What the container says that the samples are, and the unit that the stream makes of that.
    unit_label: str = ""
    unit: u.UnitBase = u.adu
    settings: CameraSettings = field(default_factory=CameraSettings)
    timing: Timing = field(default_factory=Timing)
    airmass: float | None = None
    header: fits.Header | None = None
    #: That header, and any that it inherits cards from.
    headers: Sequence[fits.Header] = ()
    wcs: Any = None
    #: Frames at which it is cheap to cut.
    cuts: Sequence[int] = ()
    #: Whether its pieces are views of uint16 in memory, which cost nothing to read.
    is_view: bool = False
    #: The files that it is read from, or that need no reading after it, if there are several.
    files: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        name: str,
        shape: tuple[int, int, int],
        piece: Callable[[int, int], Piece],
        kind: str,
        headers: Sequence[fits.Header] = (),
        unit: Any = None,
    ) -> Source:
        """Return a source with the settings, stamp and unit in these headers, first preferred."""
        source = cls(name, shape[0], shape[1:], piece, kind, str(unit or ""))
        source.header, source.headers = headers[0] if headers else None, headers
        if any(headers):
            cards = Cards(headers)
            instrument = identify(cards)
            if "EMNTIMED" in cards:  # a result has the standard's cards, whatever the camera
                instrument = replace(instrument, exposure="EXPTIME", time_unit="s", start=())
            stated = (split_number(cards.value(key))[0] for key in ("AIRMASS", "SECZ"))
            source.airmass = next((value for value in stated if value and value >= 1), None)
            source.settings = read_settings(cards, instrument)
            source.timing = header_timing(cards, instrument, source.settings, shape[0], name)
            source.unit_label = stated_unit(cards, unit)
        return source


@dataclass(frozen=True)
class Sequential:
    """A file that can only be read from its start. Each source's pieces must be taken in order."""

    sources: Callable[[], Iterator[Source]]


def flattened(entries: Iterable[Source | Sequential]) -> Any:
    """Yield the sources in some entries, opening each `Sequential` file in its turn."""
    for entry in entries:
        yield from entry.sources() if isinstance(entry, Sequential) else [entry]


@dataclass(frozen=True)
class Loaded:
    """A piece that is in memory."""

    chunk: Chunk

    def read(self, out: np.ndarray | None = None) -> Chunk:
        """Return the frames."""
        return self.chunk


@dataclass(frozen=True)
class Accompanied:
    """A piece whose mask or uncertainty is stored apart from it, each as frames or as one image."""

    data: Piece
    mask: Piece | np.ndarray | None = None
    uncertainty: Piece | None = None
    uncertainty_kind: str = "std"

    def read(self, out: np.ndarray | None = None) -> Chunk:
        """Return the frames."""
        mask, variance = self.mask, None
        if mask is not None and not isinstance(mask, np.ndarray):
            mask = as_mask(mask.read())
        if self.uncertainty is not None:
            variance = as_variance(self.uncertainty.read().data, self.uncertainty_kind)
        return self.data.read(out).accompanied(mask, variance)


def as_mask(chunk: Chunk) -> np.ndarray:
    """Return a boolean mask that is true where an image is not zero, or is missing."""
    return chunk.data != 0 if chunk.missing is None else (chunk.data != 0) | chunk.missing


def cube_shape(shape: Sequence[int], name: str) -> tuple[int, int, int]:
    """Return (frames, ny, nx) for an image or cube, ignoring leading axes of length 1."""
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
    """Return a float32 variance from an uncertainty of kind "std", "var" or "ivar"."""
    with np.errstate(divide="ignore", over="ignore"):
        variance = np.asarray(uncertainty, np.float32) ** {"std": 2, "var": 1, "ivar": -1}[kind]
    return np.where(np.isfinite(variance), variance, np.float32(0))
