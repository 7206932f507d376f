"""Frames in memory, in one of the two types that the kernels are compiled for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Chunk:
    """Some frames, (n, ny, nx): uint16 if they fit, and float32 if not. They hold no NaN."""

    data: np.ndarray
    #: Samples to leave out, which include the ``missing`` ones, whose value is unknown.
    mask: np.ndarray | None = None
    missing: np.ndarray | None = None
    variance: np.ndarray | None = None
    integers: bool = True
    #: The largest value that the source's type can hold.
    ceiling: float = math.inf

    @classmethod
    def of(
        cls,
        data: np.ndarray,
        mask: np.ndarray | None = None,
        variance: np.ndarray | None = None,
        ceiling: float = math.inf,
    ) -> Chunk:
        """From real numbers of any type. The arrays are never changed, but may be shared."""
        missing, integers = None, data.dtype.kind != "f"
        if integers:
            ceiling = min(ceiling, np.iinfo(data.dtype).max)
        else:
            with np.errstate(over="ignore"):
                data = data.astype(np.float32, copy=False)
            if not (finite := np.isfinite(data)).all():
                missing, data = ~finite, np.where(finite, data, np.float32(0))
                mask = missing if mask is None else mask | missing
            whole = np.rint(data) == data
            integers = bool(np.all(whole if mask is None else whole | mask))
        if data.dtype != np.uint16:
            fits = integers and data.min() >= 0 and data.max() <= 65535
            data = data.astype(np.uint16 if fits else np.float32, copy=False)
        mask = mask if mask is not None and mask.any() else None
        return cls(data, mask, missing, variance, integers, float(ceiling))

    @classmethod
    def join(cls, chunks: Sequence[Chunk]) -> Chunk:
        """The frames of several chunks, in order."""
        if len(chunks) == 1:
            return chunks[0]

        def stacked(name: str, dtype: type) -> np.ndarray | None:
            arrays = [getattr(chunk, name) for chunk in chunks]
            if all(array is None for array in arrays):
                return None
            shapes = (chunk.data.shape for chunk in chunks)
            pairs = zip(arrays, shapes, strict=True)
            return np.concatenate([np.zeros(s, dtype) if a is None else a for a, s in pairs])

        return cls(
            data=np.concatenate([chunk.data for chunk in chunks]),
            mask=stacked("mask", bool),
            missing=stacked("missing", bool),
            variance=stacked("variance", np.float32),
            integers=all(chunk.integers for chunk in chunks),
            ceiling=min(chunk.ceiling for chunk in chunks),
        )


class ReadBuffer:
    """One thread's read buffer. Fresh memory for each batch would cost as much as reading it."""

    def __init__(self) -> None:
        self._words = np.empty(0, np.uint16)

    def words(self, shape: tuple[int, ...]) -> np.ndarray:
        """A uint16 array that is valid until the next call."""
        size = math.prod(shape)
        if self._words.size < size:
            self._words = np.empty(size, np.uint16)
        return self._words[:size].reshape(shape)
