"""Frames that are given as objects: CCDData, arrays of any kind, and FITS HDUs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData

from .._errors import InputError
from .chunk import Chunk
from .header import as_header, times_in_wcs
from .source import Piece, Source, as_variance, cube_shape


@dataclass(frozen=True)
class InMemory:
    """A piece of an array in memory. Its mask and uncertainty may each be one frame, for all."""

    data: np.ndarray
    mask: np.ndarray | None = None
    uncertainty: np.ndarray | None = None
    uncertainty_kind: str = "std"

    def read(self, out: np.ndarray | None = None) -> Chunk:
        """Return the frames."""
        variance = None
        if self.uncertainty is not None:
            variance = as_variance(self.uncertainty, self.uncertainty_kind)
        mask = None if self.mask is None else np.asarray(self.mask, bool)
        chunk = Chunk.of(np.asarray(self.data), mask, variance, out=out)
        own = np.ma.getmask(self.data)
        return chunk if own is np.ma.nomask else chunk.accompanied(np.asarray(own))


@dataclass(frozen=True)
class Lazy:
    """A piece of a dask array with its mask and uncertainty, which a cluster may have computed."""

    array: Any
    uncertainty_kind: str = "std"

    def read(self, out: np.ndarray | None = None) -> Chunk:
        """Return the frames."""
        data, mask, uncertainty = (a.compute() if hasattr(a, "dask") else a for a in self.array)
        return InMemory(data, mask, uncertainty, self.uncertainty_kind).read(out)


def array_source(frames: Any, name: str, *, copy: bool) -> Source:
    """Return a source for an image or cube. With ``copy``, the caller may reuse its memory."""
    data, headers, uncertainty, kind = frames, [], None, "std"
    unit, mask, wcs = (getattr(frames, part, None) for part in ("unit", "mask", "wcs"))
    if isinstance(frames, NDData):
        data, headers = frames.data, [as_header(frames.meta), *_cards_in_wcs(wcs)]
        kind = getattr(frames.uncertainty, "uncertainty_type", "")
        if kind in ("std", "var", "ivar"):
            uncertainty = frames.uncertainty.array
    elif isinstance(frames, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        data, headers = frames.data, [frames.header]
    data = getattr(data, "unmasked", data)  # astropy's own masked arrays
    if np.dtype(data.dtype).kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, not {data.dtype}.")
    if not all(np.isfinite(data.shape)):
        raise InputError(f"{name} has an unknown shape. Call compute_chunk_sizes() on it first.")
    shape = cube_shape(data.shape, name)
    lazy = hasattr(data, "dask")
    mask = None if callable(mask) or mask is np.ma.nomask else mask
    mask, uncertainty = (_like_frames(a, data.shape, shape, name) for a in (mask, uncertainty))
    if data.ndim != 3:
        data = (data if lazy else np.asanyarray(data)).reshape(shape)

    def piece(start: int, stop: int) -> Piece:
        def cut(array: Any) -> Any:
            if array is None:
                return None
            part = array[start:stop] if len(array) == shape[0] else array
            if lazy and (array is data or hasattr(part, "dask")):
                return part
            return np.array(part) if copy else np.asarray(part)

        parts = cut(data), cut(mask), cut(uncertainty)
        return Lazy(parts, kind) if lazy else InMemory(*parts, kind)

    source = Source.of(name, shape, piece, f"array, {np.dtype(data.dtype).name}", headers, unit)
    source.wcs = wcs
    is_plain = type(data) is np.ndarray and data.dtype == np.uint16 and data.flags.c_contiguous
    source.is_view = is_plain and not copy and mask is None and uncertainty is None
    source.cuts = list(itertools.accumulate(data.chunks[0])) if lazy else ()
    return source


def _like_frames(array: Any, given: tuple[int, ...], shape: tuple[int, ...], name: str) -> Any:
    """Return a mask or uncertainty as a cube, which has only one frame if all share it."""
    if array is None:
        return None
    try:
        cube = np.broadcast_to(array, given).reshape(shape)
    except ValueError:
        raise InputError(f"The mask or uncertainty of {name} does not have its shape.") from None
    return cube[:1] if isinstance(cube, np.ndarray) and cube.strides[0] == 0 else cube


def _cards_in_wcs(wcs: Any) -> list[fits.Header]:
    """Return the cards on time that ``CCDData.read`` has moved into a WCS, as headers."""
    held = getattr(wcs, "wcs", None)
    if held is None:
        return []
    found = times_in_wcs(wcs)
    if held.naxis == 3:
        step = held.cd[2, 2] if held.has_cd() else held.cdelt[2] * held.get_pc()[2, 2]
        found |= {"CTYPE3": held.ctype[2], "CUNIT3": str(held.cunit[2]), "CDELT3": step}
    return [as_header({key: value for key, value in found.items() if value})]
