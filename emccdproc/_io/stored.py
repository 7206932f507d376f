"""Frames that lie one after another in a file, and how their bytes become numbers."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from .._errors import FileError
from .chunk import Chunk

# Bytes are swapped in runs that are still in the cache from being read.
_RUN_WORDS = 1 << 17


@dataclass(frozen=True, slots=True)
class Encoding:
    """A stored type, and FITS's scaling of it."""

    dtype: str
    scale: float = 1.0
    zero: float = 0.0
    blank: int | None = None

    @property
    def flip(self) -> int | None:
        """The bits to invert in each word if the values are plain uint16, and `None` if not."""
        if self.scale != 1 or self.blank is not None or sys.byteorder != "little":
            return None
        flips = {(">i2", 32768.0): 0x8000, (">u2", 0.0): 0, ("<u2", 0.0): 0}
        return flips.get((self.dtype, self.zero))

    @property
    def label(self) -> str:
        """The type, for people to read."""
        return "uint16" if (self.dtype, self.zero) == (">i2", 32768) else np.dtype(self.dtype).name

    def values(self, stored: np.ndarray) -> np.ndarray:
        """The numbers that were meant, with NaN for blanks."""
        data = stored
        if self.scale != 1 or self.zero != 0:
            if stored.dtype.kind == "i" and stored.itemsize == 8 and self.zero == 2**63:
                return (stored.astype(np.uint64) ^ np.uint64(2**63)) * self.scale
            data = stored * np.float64(self.scale) + np.float64(self.zero)
        if self.blank is not None and stored.dtype.kind != "f":
            data = np.where(stored == np.int64(self.blank), np.nan, data)
        return data

    def decode(self, stored: np.ndarray) -> Chunk:
        """A chunk of these stored values."""
        ceiling = math.inf
        if stored.dtype.kind != "f":
            limits = np.iinfo(stored.dtype)
            ceiling = max(limits.min * self.scale, limits.max * self.scale) + self.zero
        # Floats that were scaled to fill an integer type reach its top without being saturated.
        return Chunk.of(self.values(stored), ceiling=ceiling if self.scale == 1 else math.inf)


@dataclass(frozen=True, slots=True)
class Stored:
    """A piece that is a run of bytes in a file."""

    path: str
    offset: int
    shape: tuple[int, int, int]
    encoding: Encoding
    #: Bytes of something else after each frame.
    gap: int = 0

    def part(self, start: int, stop: int) -> Stored:
        """Some of the frames."""
        frame = self.shape[1] * self.shape[2] * np.dtype(self.encoding.dtype).itemsize + self.gap
        return replace(
            self, offset=self.offset + start * frame, shape=(stop - start, *self.shape[1:])
        )

    def read(self, file: IO[bytes] | None = None) -> Chunk:
        """The frames, from the path or from a file that is open."""
        plain = self.encoding.flip is not None
        out = np.empty(self.shape, np.uint16 if plain else self.encoding.dtype)
        self.read_into(out, file)
        return Chunk.of(out) if plain else self.encoding.decode(out)

    def read_into(self, out: np.ndarray, file: IO[bytes] | None = None) -> None:
        """Fill ``out`` with native values if they are plain uint16, and with the bytes if not."""
        if file is None:
            try:
                opened = open(self.path, "rb", buffering=0)  # noqa: SIM115
            except OSError as error:
                raise FileError(f"{self.path} cannot be read: {error.strerror}.") from None
            with opened:
                return self.read_into(out, opened)
        if self.gap and len(out) > 1:
            for i in range(len(out)):
                self.part(i, i + 1).read_into(out[i : i + 1], file)
            return None
        file.seek(self.offset)
        flat, flip = out.reshape(-1), self.encoding.flip
        if flip is None or self.encoding.dtype[0] == "<":
            return self._fill(flat, file)
        from .._kernels.decode import swap_words  # numba is slow to import

        for start in range(0, flat.size, _RUN_WORDS):
            run = flat[start : start + _RUN_WORDS]
            self._fill(run, file)
            swap_words(run, flip)
        return None

    def _fill(self, out: np.ndarray, file: Any) -> None:
        left = memoryview(out.view(np.uint8).data)
        while left:
            if not (count := file.readinto(left)):
                raise FileError(f"{self.path} is truncated: it ends in the middle of its frames.")
            left = left[count:]
