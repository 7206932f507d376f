"""Consecutive frames of a stream, before and after they are read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .arrays import Lazy
from .chunk import Chunk, ReadBuffer
from .source import Piece


@dataclass(frozen=True)
class RawBatch:
    """Consecutive frames in memory, the first of which is number ``start``."""

    start: int
    name: str
    #: The samples and their mask.
    chunk: Chunk
    #: The seconds from the start of the stream's first frame to the middle of each, if known.
    times: np.ndarray | None = None
    #: The buffer that the frames were read with, if they are only valid until its next use.
    buffer: ReadBuffer | None = None

    def __len__(self) -> int:
        return len(self.chunk.data)

    def read(self, buffer: ReadBuffer | None = None) -> RawBatch:
        """Return this batch, so that it can be used wherever a `PendingBatch` can."""
        return self


@dataclass
class PendingBatch:
    """Consecutive frames, the first of which is number ``start``. Any thread can `read` them."""

    start: int
    name: str
    shape: tuple[int, int]
    pieces: list[Piece] = field(default_factory=list)
    #: For each piece, its frames' times as in `RawBatch`, or NaN.
    piece_times: list[np.ndarray] = field(default_factory=list)
    size: int = 0

    def __len__(self) -> int:
        return self.size

    def append(self, piece: Piece, times: np.ndarray) -> None:
        """Add the frames that follow."""
        self.pieces.append(piece)
        self.piece_times.append(times)
        self.size += len(times)

    @property
    def times(self) -> np.ndarray | None:
        """As in `RawBatch`."""
        times = np.concatenate(self.piece_times)
        return times if np.isfinite(times).all() else None

    def lazy_arrays(self) -> list[Any]:
        """Return the dask arrays among the pieces, for a cluster to compute."""
        return [piece.array for piece in self.pieces if isinstance(piece, Lazy)]

    def without_lazy_arrays(self) -> PendingBatch:
        """Return a copy with `None` in place of its dask arrays."""
        return self.with_arrays([None] * len(self.pieces))

    def with_arrays(self, arrays: list[Any]) -> PendingBatch:
        """Return a copy with these arrays in place of its dask arrays."""
        given = iter(arrays)
        pieces = [replace(p, array=next(given)) if isinstance(p, Lazy) else p for p in self.pieces]
        return replace(self, pieces=pieces)

    def read(self, buffer: ReadBuffer | None = None) -> RawBatch:
        """Read the frames. If a buffer is given, they are valid only until its next use."""
        return RawBatch(self.start, self.name, self.load(buffer), self.times, buffer)

    def load(self, buffer: ReadBuffer | None = None) -> Chunk:
        """Read the frames, and return them as one chunk."""
        words, at, chunks = (buffer or ReadBuffer()).words((self.size, *self.shape)), 0, []
        for piece, times in zip(self.pieces, self.piece_times, strict=True):
            chunks.append(piece.read(words[at : at + len(times)]))
            at += len(times)
        return Chunk.join(chunks, words)


#: A batch that a driver can run on.
Readable = PendingBatch | RawBatch
