"""Sections of a frame, and turning frames so that the readout runs along the last axis."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from .._errors import InputError
from .._io import ReadBuffer
from .._io.raw_cards import without_pixel_cards
from .._kernels import orient as kernels
from .._kernels.jit import read_only

if TYPE_CHECKING:
    from astropy.wcs import WCS

Section = tuple[slice, slice]


@dataclass(frozen=True)
class Geometry:
    """Converts between the frames as given, the oriented frames and the trimmed result.

    An *oriented* frame is flipped or transposed so that charge trails towards higher indices of its
    last axis. All preprocessing works on oriented frames.
    """

    shape: tuple[int, int]
    readout: str
    trim: Section
    #: Whether the user asked for a trim.
    trimmed: bool

    @classmethod
    def of(cls, shape: tuple[int, int], readout: str, trim: Any) -> Geometry:
        """Return the geometry for the user's ``trim`` argument."""
        return cls(shape, readout, parse_section(trim, shape, "trim"), trim is not None)

    @property
    def oriented_shape(self) -> tuple[int, int]:
        """The shape of a frame whose readout runs along the last axis."""
        return self.shape[::-1] if self.readout[1] == "y" else self.shape

    @property
    def trimmed_shape(self) -> tuple[int, int]:
        """The shape of a result."""
        return self.trim[0].stop - self.trim[0].start, self.trim[1].stop - self.trim[1].start

    def crop(self, array: np.ndarray) -> np.ndarray:
        """Trim an array in the frames' own orientation. A scalar passes through."""
        return array[(..., *self.trim)] if np.ndim(array) else array

    def to_result(self, oriented: np.ndarray) -> np.ndarray:
        """Return a view of an oriented image or cube that is turned back and trimmed."""
        return self.crop(restore(oriented, self.readout))

    def unflatten(self, flat: np.ndarray) -> np.ndarray:
        """Apply `to_result` to an array whose last axis runs over an oriented frame's pixels."""
        return self.to_result(flat.reshape(*flat.shape[:-1], *self.oriented_shape))

    def marked(self, pixels: np.ndarray) -> np.ndarray:
        """Return a trimmed image that is True at these flat indices into an oriented frame."""
        frame = np.zeros(self.oriented_shape, bool)
        frame.flat[pixels] = True
        return self.to_result(frame)

    def positions(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (y, x) in the given frames for flat indices into an oriented frame."""
        rows, columns = np.divmod(pixels, self.oriented_shape[1])
        columns = self.oriented_shape[1] - 1 - columns if self.readout[0] == "-" else columns
        return (columns, rows) if self.readout[1] == "y" else (rows, columns)

    def locate(self, places: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Convert flat indices into an oriented cube to (plane, y, x) in the trimmed cube.

        Return those for the places that lie inside the trim, and a mask of which places those are.
        """
        planes, pixels = np.divmod(places, self.shape[0] * self.shape[1])
        y, x = (a - span.start for a, span in zip(self.positions(pixels), self.trim, strict=True))
        inside = (y >= 0) & (y < self.trimmed_shape[0]) & (x >= 0) & (x < self.trimmed_shape[1])
        return (planes[inside], y[inside], x[inside]), inside

    def parse_mask(self, mask: Any) -> np.ndarray:
        """Return the user's ``mask``, which may be trimmed or not, as a trimmed boolean image."""
        if np.shape(mask) == self.shape:
            return self.crop(parse_mask(mask, self.shape))
        return parse_mask(mask, self.trimmed_shape)

    def trim_wcs(self, wcs: WCS | None) -> WCS | None:
        """Return a copy of the frames' WCS for the trimmed image."""
        if wcs is None:
            return None
        return wcs.deepcopy()[self.trim] if self.trimmed else wcs.deepcopy()

    def trim_header(self, header: fits.Header) -> fits.Header:
        """Return the frames' header without the cards that trimming would make false."""
        return without_pixel_cards(header) if self.trimmed else header


def orient(array: np.ndarray, readout: str) -> np.ndarray:
    """Return a view of an image or cube in which charge trails towards the end of the last axis."""
    turned = array.swapaxes(-1, -2) if readout[1] == "y" else array
    return turned[..., ::-1] if readout[0] == "-" else turned


def oriented_copy(cube: np.ndarray, readout: str, buffer: ReadBuffer | None = None) -> np.ndarray:
    """Return an oriented cube with contiguous frames, copying it only if necessary.

    One image that is repeated without taking up memory, as a fixed mask is, stays so. A copy of
    16-bit frames may live in ``buffer``.
    """
    turned = orient(cube, readout)
    if is_repeated(turned):
        return np.broadcast_to(np.ascontiguousarray(turned[0]), turned.shape)
    if turned.flags.c_contiguous or cube.dtype != np.uint16 or not cube.flags.c_contiguous:
        return np.ascontiguousarray(turned)
    out, (_, ny, nx) = (buffer or ReadBuffer()).words(turned.shape), cube.shape
    if readout == "-x":
        kernels.mirror(read_only(cube.reshape(-1, nx)), out.reshape(-1, nx))
    elif ny % 4 == 0 and sys.byteorder == "little":
        packed = np.empty((kernels.WORDS, nx + kernels.WORDS), np.uint64)
        kernels.transpose(read_only(cube), readout == "-y", packed, out.view(np.uint64))
    else:
        out[...] = turned
    return out


def is_repeated(cube: np.ndarray) -> bool:
    """Return whether a cube is one image that is broadcast along the frames."""
    return cube.size > 0 and len(cube) > 1 and cube.strides[0] == 0


def restore(array: np.ndarray, readout: str) -> np.ndarray:
    """Return a view of an oriented image or cube as it was given: the inverse of `orient`."""
    turned = array[..., ::-1] if readout[0] == "-" else array
    return turned.swapaxes(-1, -2) if readout[1] == "y" else turned


def parse_section(section: Any, shape: tuple[int, int], name: str) -> Section:
    """Return a FITS section such as ``"[1:16, :]"``, or a pair of slices, as slices (y, x)."""
    slices = section
    if section is None:
        slices = (slice(None), slice(None))
    elif isinstance(section, str):
        from ccdproc.utils.slices import slice_from_string  # slow to import

        try:
            slices = slice_from_string(section.replace("*", ":"), fits_convention=True)
            # ccdproc reads a bare index as "up to there".
            slices = slices if section.replace("*", ":").count(":") >= 2 else None
        except (ValueError, TypeError, IndexError):
            slices = None
    if not (isinstance(slices, tuple) and [type(s) for s in slices] == [slice, slice]):
        raise InputError(
            f"{name} must be a FITS section such as '[1:16, :]' (x first, from 1, ends included) "
            f"or a pair of slices (y first), not {section!r}."
        )
    spans = []
    for part, size in zip(slices, shape, strict=True):
        start, stop, step = part.indices(size)
        negative = isinstance(section, str) and (part.start or 0) < 0
        if step != 1 or stop <= start or (part.stop or 0) > size or negative:
            raise InputError(
                f"{name} {section!r} is empty, reversed or outside frames that are "
                f"{shape[1]} pixels in x by {shape[0]} in y."
            )
        spans.append(slice(start, stop))
    return spans[0], spans[1]


def parse_mask(mask: Any, shape: tuple[int, int]) -> np.ndarray:
    """Return a boolean image that is True for pixels to leave out."""
    if mask is None:
        return np.zeros(shape, bool)
    image = np.asarray(mask)
    if image.shape != shape or image.dtype.kind not in "biu":
        raise InputError(
            f"mask must be a boolean image of shape {shape}, not {image.dtype} of {image.shape}."
        )
    return image.astype(bool)


def oriented_bounds(
    section: Section, shape: tuple[int, int], readout: str
) -> tuple[int, int, int, int]:
    """Return a section's (y0, y1, x0, x1) in oriented frames."""
    rows, columns = section[::-1] if readout[1] == "y" else section
    if readout[0] == "+":
        return rows.start, rows.stop, columns.start, columns.stop
    width = shape[0] if readout[1] == "y" else shape[1]
    return rows.start, rows.stop, width - columns.stop, width - columns.start
