"""Frames in memory, in one of the two types that the kernels are compiled for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

#: The warning for a chunk that is `Chunk.wrapped`.
WRAPPED = (
    "The frames seem to be unsigned samples stored as signed 16-bit ones, as in a FITS file that "
    "lacks BZERO. Values above 32767 have wrapped around to negative ones, so bright pixels are "
    "wrong. Save the frames as unsigned, with data.astype('uint16'), or mask those samples if they "
    "mark bad pixels."
)
# No bias or dark that was subtracted leaves a sample this far below zero.
_FAR_BELOW_ZERO = -(2**14)


@dataclass(frozen=True)
class Chunk:
    """Some frames, (n, ny, nx): uint16 if they fit, and float32 if not. They hold no NaN.

    A mask that is the same in all frames is one image, broadcast with a stride of 0.
    """

    data: np.ndarray
    #: Samples to leave out, which include the ``missing`` ones, whose value is unknown.
    mask: np.ndarray | None = None
    missing: np.ndarray | None = None
    variance: np.ndarray | None = None
    integers: bool = True
    #: The largest value that the source's type can hold.
    ceiling: float = math.inf

    @property
    def wrapped(self) -> bool:
        """Whether signed 16-bit samples have negative values that no read noise explains."""
        if self.ceiling != np.iinfo(np.int16).max or self.data.dtype == np.uint16:
            return False
        values = self.data.reshape(-1) if self.mask is None else self.data[~self.mask]
        if not values.size or (lowest := values.min()) >= 0:
            return False
        # Frames that have their bias lie well above zero, and 65535 has become -1.
        low, quartile = np.percentile(values[:: values.size // 4096 | 1], [5, 25])
        return bool(lowest < _FAR_BELOW_ZERO or low > 10 * (quartile - low + 1))

    @classmethod
    def of(
        cls,
        data: np.ndarray,
        mask: np.ndarray | None = None,
        variance: np.ndarray | None = None,
        ceiling: float = math.inf,
        out: np.ndarray | None = None,
    ) -> Chunk:
        """Return a chunk of real numbers of any type. The arrays may be shared, never changed.

        ``mask`` and ``variance`` may be one frame, for all. Values that have to be turned into
        uint16 are written to ``out``, if it is given.
        """
        if data.dtype.kind == "f":
            chunk = cls._of_floats(data, out, float(ceiling))
        else:
            ceiling = min(ceiling, np.iinfo(data.dtype).max)
            chunk = cls(_narrowest(data, out), ceiling=float(ceiling))
        return chunk.accompanied(mask, variance)

    @classmethod
    def _of_floats(cls, data: np.ndarray, out: np.ndarray | None, ceiling: float) -> Chunk:
        from .._kernels.decode import classify_floats, narrow_to_words  # numba is slow to import
        from .._kernels.jit import read_only

        words = np.empty(data.shape, np.uint16) if out is None else out
        with np.errstate(over="ignore", invalid="ignore"):
            data = np.ascontiguousarray(data, np.float64 if data.dtype == "f8" else np.float32)
            if narrow_to_words(read_only(data.reshape(-1)), words.reshape(-1)):
                return cls(words, ceiling=ceiling)
            data = data.astype(np.float32, copy=False)
        finite, whole = classify_floats(read_only(data.reshape(-1)))
        if finite:
            return cls(_narrowest(data, out) if whole else data, integers=whole, ceiling=ceiling)
        missing = ~np.isfinite(data)
        chunk = cls._of_floats(np.where(missing, np.float32(0), data), out, ceiling)
        return replace(chunk, mask=_compact(missing, data.shape), missing=missing)

    def accompanied(self, mask: np.ndarray | None, variance: np.ndarray | None = None) -> Chunk:
        """Return a copy with a further mask and a variance. Each may be one frame, for all."""
        chunk, shape = self, self.data.shape
        if variance is not None:
            chunk = replace(chunk, variance=np.broadcast_to(variance, shape))
        if mask is None or (mask := _compact(mask, shape)) is None:
            return chunk
        if self.mask is not None:
            mask = np.broadcast_to(_frames_of(mask) | _frames_of(self.mask), shape)
        # Masked samples are ignored in deciding whether the values are whole numbers.
        frames = zip(self.data, mask, strict=True)
        whole = self.integers or all(np.all((np.rint(f) == f) | hidden) for f, hidden in frames)
        return replace(chunk, mask=mask, integers=whole)

    @classmethod
    def join(cls, chunks: Sequence[Chunk], out: np.ndarray | None = None) -> Chunk:
        """Return several chunks as one. Frames of uint16 are put into ``out``, if it is given."""
        if len(chunks) == 1:
            return chunks[0]

        def stacked(name: str, dtype: type) -> np.ndarray | None:
            arrays = [getattr(chunk, name) for chunk in chunks]
            if all(array is None for array in arrays):
                return None
            shapes = (chunk.data.shape for chunk in chunks)
            pairs = zip(arrays, shapes, strict=True)
            return np.concatenate([np.zeros(s, dtype) if a is None else a for a, s in pairs])

        if out is not None and all(chunk.data.dtype == np.uint16 for chunk in chunks):
            data, at = out, 0
            for chunk in chunks:
                if not np.may_share_memory(chunk.data, out):
                    out[at : at + len(chunk.data)] = chunk.data
                at += len(chunk.data)
        else:
            data = np.concatenate([chunk.data for chunk in chunks])
        masks = [_frames_of(chunk.mask) for chunk in chunks if chunk.mask is not None]
        fixed = len(masks) == len(chunks) and all(np.array_equal(m, masks[0][:1]) for m in masks)
        return cls(
            data=data,
            mask=np.broadcast_to(masks[0], data.shape) if fixed else stacked("mask", bool),
            missing=stacked("missing", bool),
            variance=stacked("variance", np.float32),
            integers=all(chunk.integers for chunk in chunks),
            ceiling=min(chunk.ceiling for chunk in chunks),
        )


def _narrowest(whole_numbers: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    """Return whole numbers as uint16 if they fit, and otherwise as float32."""
    if whole_numbers.dtype == np.uint16:
        return whole_numbers
    if whole_numbers.min() < 0 or whole_numbers.max() > 65535:
        return whole_numbers.astype(np.float32, copy=False)
    words = np.empty(whole_numbers.shape, np.uint16) if out is None else out
    np.copyto(words, whole_numbers, casting="unsafe")
    return words


def _frames_of(mask: np.ndarray) -> np.ndarray:
    """Return a cube of masks, or only its first frame if that is broadcast to the others."""
    return mask[:1] if mask.strides[0] == 0 else mask


def _compact(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return a mask of this shape, stored once if all frames share it; `None` if empty."""
    frames = _frames_of(np.broadcast_to(mask, shape))
    # The last frame tells most changing masks from fixed ones at once.
    if np.array_equal(frames[0], frames[-1]) and (frames[1:-1] == frames[0]).all():
        frames = np.ascontiguousarray(frames[:1])
    if not frames.any():
        return None
    return frames if frames.shape == shape else np.broadcast_to(frames, shape)


class ReadBuffer:
    """One thread's read buffer. Fresh memory for each batch would cost as much as reading it."""

    def __init__(self) -> None:
        self._words = np.empty(0, np.uint16)

    @cached_property
    def spare(self) -> ReadBuffer:
        """A second buffer, for a copy of what was read into this one."""
        return ReadBuffer()

    def words(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return a uint16 array that is valid until the next call."""
        size = math.prod(shape)
        if self._words.size < size:
            self._words = np.empty(size, np.uint16)
        return self._words[:size].reshape(shape)
