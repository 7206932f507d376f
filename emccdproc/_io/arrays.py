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
from .header import as_header, data_unit
from .instruments import read_settings
from .source import Piece, Source, as_variance, cube_shape


@dataclass(frozen=True)
class InMemory:
    """Slices of an array, its mask and its uncertainty."""

    data: np.ndarray
    mask: np.ndarray | None = None
    uncertainty: np.ndarray | None = None
    uncertainty_kind: str = "std"

    def read(self) -> Chunk:
        """The frames."""
        data, mask, variance = self.data, self.mask, None
        if np.ma.is_masked(data):
            mask = np.ma.getmaskarray(data) | (False if mask is None else mask)
        if self.uncertainty is not None:
            variance = as_variance(self.uncertainty, self.uncertainty_kind)
        return Chunk.of(np.asarray(data), mask, variance)


@dataclass(frozen=True)
class Lazy:
    """A slice of a dask array."""

    array: Any

    def read(self) -> Chunk:
        """The frames."""
        lazy = hasattr(self.array, "dask")  # a cluster has computed it already
        return InMemory(self.array.compute() if lazy else self.array).read()


def array_source(frames: Any, name: str, *, copy: bool) -> Source:
    """Wrap an image or cube. With ``copy``, the caller may reuse its memory for the next frames."""
    data, header, uncertainty, kind = frames, None, None, "std"
    unit, mask = getattr(frames, "unit", None), getattr(frames, "mask", None)
    if isinstance(frames, NDData):
        data, header = frames.data, as_header(frames.meta)
        kind = getattr(frames.uncertainty, "uncertainty_type", "")
        if kind in ("std", "var", "ivar"):
            uncertainty = frames.uncertainty.array
    elif isinstance(frames, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        data, header, unit = frames.data, frames.header, frames.header.get("BUNIT")
    data = getattr(data, "unmasked", data)  # astropy's own masked arrays
    if np.dtype(data.dtype).kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, not {data.dtype}.")
    if not all(np.isfinite(data.shape)):
        raise InputError(f"{name} has an unknown shape. Call compute_chunk_sizes() on it first.")
    shape = cube_shape(data.shape, name)
    lazy = hasattr(data, "dask")
    mask = None if callable(mask) or mask is np.ma.nomask else mask
    extras = [a if a is None else np.broadcast_to(a, data.shape) for a in (mask, uncertainty)]
    if data.ndim != 3:
        data = (data if lazy else np.asanyarray(data)).reshape(shape)
    mask, uncertainty = (a if a is None else a.reshape(shape) for a in extras)

    def piece(start: int, stop: int) -> Piece:
        if lazy:
            return Lazy(data[start:stop])

        def cut(array: Any, dtype: type | None = None) -> Any:
            if array is None:
                return None
            return (np.array if copy else np.asarray)(array[start:stop], dtype)

        return InMemory(cut(data), cut(mask, bool), cut(uncertainty), kind)

    return Source(
        name=name,
        n_frames=shape[0],
        shape=shape[1:],
        piece=piece,
        kind=f"array, {np.dtype(data.dtype).name}",
        unit=data_unit(unit, name),
        settings=read_settings([] if header is None else [header]),
        header=header,
        wcs=getattr(frames, "wcs", None),
        cuts=list(itertools.accumulate(data.chunks[0])) if lazy else (),
    )
