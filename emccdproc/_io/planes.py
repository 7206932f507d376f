"""Cubes that are filled and read a few planes at a time: in memory, or in a scratch file."""

from __future__ import annotations

import math
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import FileError


class Planes:
    """A cube in memory, of zeros until it is written. Threads may work on different planes.

    It grows when planes are written past its end, which only one thread may do.
    """

    def __init__(self, length: int, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.array = np.zeros((length, *shape), dtype)

    def __len__(self) -> int:
        return len(self.array)

    def resize(self, length: int) -> None:
        """Set the number of planes. Views that were taken earlier must be gone."""
        if length != len(self):
            self.array.resize((length, *self.shape), refcheck=False)

    def read(self, planes: slice) -> np.ndarray:
        """Return some planes, which may be a view."""
        return self.array[planes]

    @contextmanager
    def writing(self, planes: slice) -> Iterator[np.ndarray]:
        """Yield an array to fill with these planes."""
        if planes.stop > len(self):
            self.resize(planes.stop + planes.stop // 8)
        yield self.array[planes]


class ScratchPlanes(Planes):
    """A cube like `Planes` in a temporary file, which is deleted with this object."""

    def __init__(self, length: int, shape: tuple[int, ...], dtype: Any, folder: Path) -> None:
        super().__init__(0, shape, dtype)
        self._length, self._folder, self._lock = length, folder, threading.Lock()
        self._bytes = math.prod(shape) * self.dtype.itemsize
        with self._reporting():
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._length

    def resize(self, length: int) -> None:
        """Set the number of planes."""
        self._length = length

    def read(self, planes: slice) -> np.ndarray:
        """Return a copy of some planes."""
        start, stop, _ = planes.indices(len(self))
        array = np.zeros((stop - start, *self.shape), self.dtype)
        with self._reporting():
            self._file.seek(start * self._bytes)
            self._file.readinto(array.data.cast("B"))
        return array

    @contextmanager
    def writing(self, planes: slice) -> Iterator[np.ndarray]:
        """Yield an array to fill with these planes, and then write it to the file."""
        array = np.empty((planes.stop - planes.start, *self.shape), self.dtype)
        yield array
        with self._reporting():
            self._file.seek(planes.start * self._bytes)
            self._file.write(array.data)
            self._file.flush()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except OSError as error:
            raise FileError(
                f"The time bins cannot be kept in {self._folder}: {error.strerror or error}. They "
                "need 17 bytes per pixel there, beside the result."
            ) from None
