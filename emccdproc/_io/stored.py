"""Frames that lie one after another in a file, and how their bytes become numbers."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from .._errors import FileError
from .chunk import Chunk

# Samples are decoded in runs that are still in the cache from being read.
_RUN_BYTES = 1 << 18


@dataclass(frozen=True, slots=True)
class Encoding:
    """A stored type, and FITS's scaling of it."""

    dtype: str
    scale: float = 1.0
    zero: float = 0.0
    blank: int | None = None

    @property
    def flip(self) -> int | None:
        """The bits to invert in each word if the values are plain 16-bit ones, or `None`."""
        if self.scale != 1 or self.blank is not None or sys.byteorder != "little":
            return None
        if self.zero == 0 and self.dtype in (">u2", "<u2", ">i2", "<i2"):
            return 0
        return 0x8000 if (self.dtype, self.zero) == (">i2", 32768) else None

    @property
    def label(self) -> str:
        """The type, for people to read."""
        return "uint16" if (self.dtype, self.zero) == (">i2", 32768) else np.dtype(self.dtype).name

    def values(self, stored: np.ndarray) -> np.ndarray:
        """Return the numbers that were meant, with NaN for blanks."""
        data = stored
        if self.scale != 1 or self.zero != 0:
            if stored.dtype.kind == "i" and stored.itemsize == 8 and self.zero == 2**63:
                return (stored.astype(np.uint64) ^ np.uint64(2**63)) * self.scale
            data = stored * np.float64(self.scale) + np.float64(self.zero)
        if self.blank is not None and stored.dtype.kind != "f":
            data = np.where(stored == np.int64(self.blank), np.nan, data)
        return data

    def decode(self, stored: np.ndarray, out: np.ndarray | None = None) -> Chunk:
        """Return a chunk of these stored values."""
        ceiling = math.inf
        # Floats that were scaled to fill an integer type reach its top without being saturated.
        if stored.dtype.kind != "f" and self.scale == 1:
            ceiling = np.iinfo(stored.dtype).max + self.zero
        with np.errstate(over="ignore", invalid="ignore"):
            return Chunk.of(self.values(stored), ceiling=ceiling, out=out)


@dataclass(frozen=True, slots=True)
class Stored:
    """A piece that is a run of bytes in a file."""

    path: str
    offset: int
    shape: tuple[int, int, int]
    encoding: Encoding
    #: Bytes of something else after each frame, and after each row.
    gap: int = 0
    row_gap: int = 0

    @property
    def strides(self) -> tuple[int, int, int]:
        """The bytes from one frame, row and sample to the next."""
        sample = np.dtype(self.encoding.dtype).itemsize
        row = self.shape[2] * sample + self.row_gap
        return self.shape[1] * row + self.gap, row, sample

    @property
    def end(self) -> int:
        """Where whatever follows the frames begins."""
        return self.offset + self.shape[0] * self.strides[0]

    def part(self, start: int, stop: int) -> Stored:
        """Return some of the frames."""
        offset = self.offset + start * self.strides[0]
        return replace(self, offset=offset, shape=(stop - start, *self.shape[1:]))

    def read(self, out: np.ndarray | None = None) -> Chunk:
        """Return the frames."""
        try:
            with open(self.path, "rb", buffering=0) as file:
                return self.read_from(file, out)
        except FileError:
            raise
        except OSError as error:
            raise FileError(f"{self.path} cannot be read: {error.strerror or error}.") from None

    def read_from(self, file: IO[bytes], out: np.ndarray | None = None) -> Chunk:
        """Return the frames, from a file that is open. It is only read forwards."""
        file.seek(self.offset)
        encoding = self.encoding
        out = np.empty(self.shape, np.uint16) if out is None else out
        if not (self.gap or self.row_gap):
            if encoding.flip is not None:
                return self._read_words(file, out, encoding.flip)
            if encoding.dtype[1] == "f" and (encoding.scale, encoding.zero) == (1, 0):
                return self._read_floats(file, out)
        raw = np.empty(self.end - self.gap - self.offset, np.uint8)
        self._fill(raw, file)
        stored: np.ndarray = np.ndarray(self.shape, encoding.dtype, raw.data, strides=self.strides)
        return encoding.decode(np.ascontiguousarray(stored), out)

    def _read_words(self, file: IO[bytes], out: np.ndarray, flip: int) -> Chunk:
        flat = out.reshape(-1)
        if self.encoding.dtype[0] == "<":
            self._fill(flat, file)
        else:
            from .._kernels.decode import swap_words  # numba is slow to import

            for start in range(0, flat.size, _RUN_BYTES // 2):
                run = flat[start : start + _RUN_BYTES // 2]
                self._fill(run, file)
                swap_words(run, flip)
        if flip or self.encoding.dtype[1] == "u":
            return Chunk.of(out)
        return Chunk.of(out.view(np.int16)) if out.max() > 32767 else Chunk.of(out, ceiling=32767)

    def _read_floats(self, file: IO[bytes], out: np.ndarray) -> Chunk:
        """Read floats. If they are whole numbers, as from most cameras, they go into ``out``."""
        from .._kernels.decode import narrow_to_words
        from .._kernels.jit import read_only

        words, floats = out.reshape(-1), None
        stored = np.empty(min(_RUN_BYTES // 4, words.size), self.encoding.dtype)
        native = stored if stored.dtype == np.float32 else np.empty(stored.size, np.float32)
        for start in range(0, words.size, stored.size):
            size = min(stored.size, words.size - start)
            self._fill(stored[:size], file)
            with np.errstate(over="ignore", invalid="ignore"):
                if floats is None:
                    native[:size] = stored[:size]
                    if narrow_to_words(read_only(native[:size]), words[start : start + size]):
                        continue
                    floats = np.empty(words.size, np.float32)
                    floats[:start] = words[:start]
                floats[start : start + size] = stored[:size]
        if floats is None:
            return Chunk(out)
        return Chunk.of(floats.reshape(self.shape), out=out)

    def _fill(self, out: np.ndarray, file: Any) -> None:
        left = memoryview(out.view(np.uint8).data)
        while left:
            if not (count := file.readinto(left)):
                raise FileError(f"{self.path} is truncated: it ends in the middle of its frames.")
            left = left[count:]
