"""Store the sums of time bins or other groups until the run ends, in their result's memory.

The result has a float64 flux and error for each pixel. Until they are computed, those 16 bytes hold
the pixel's sums: up to two as float64, or up to four as float32.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._estimator.features import Features
from .._estimator.flicker import N_PROBE_SUMS
from .._estimator.images import bias_variance_of, untrimmed_mean
from .._estimator.sums import PixelSums
from .._io.binning import Binning
from .._io.planes import Planes, ScratchPlanes
from .._preprocess.preprocessor import Preprocessor


class BinStore:
    """The sums of all bins of a run, in memory or in scratch files in a ``folder``."""

    def __init__(
        self,
        preprocessor: Preprocessor,
        features: Features,
        binning: Binning,
        n_frames: int | None,
        folder: Path | None,
    ) -> None:
        self._preprocessor, self._features, self._binning = preprocessor, features, binning
        self._folder, self._n_bins = folder, binning.n_groups(n_frames)
        self._count_type = np.min_scalar_type(min(binning.width, n_frames or 1 << 32))
        self._lock = threading.Lock()
        #: The sums of the bins that still lack frames, each with its lock.
        self._open: dict[int, tuple[PixelSums, threading.Lock]] = {}
        self.shape = preprocessor.geometry.trimmed_shape
        #: The two cubes that hold the sums at first, and the flux and its error in the end.
        self.halves = [self.new_planes(self.shape, float) for _ in range(2)]
        #: Each bin's number of frames, and the sums of its `SkyProbe`.
        self.scalars = Planes(self._n_bins, (1 + N_PROBE_SUMS,), float)
        #: Cubes that are made only if needed, under the names of `PixelSums.extras` and
        #: `SumImages`.
        self.extras: dict[str, Planes] = {}

    def new_planes(self, shape: tuple[int, ...], dtype: Any) -> Planes:
        """Return an empty cube with an image of this shape for each bin."""
        if self._folder is None:
            return Planes(self._n_bins, shape, dtype)
        return ScratchPlanes(self._n_bins, shape, dtype, self._folder)

    @contextmanager
    def filling(self, index: int) -> Iterator[PixelSums]:
        """Yield a bin's sums under a lock, and store them afterwards if the bin is complete."""
        with self._lock:
            if index not in self._open:
                sums = PixelSums.empty(self._features, self._preprocessor.bias.levels.size)
                self._open[index] = sums, threading.Lock()
            sums, lock = self._open[index]
        with lock:
            yield sums
            if sums.n_frames == self._binning.size(index):
                self._store_bin(index)

    def _store_bin(self, index: int) -> None:
        sums = self._open.pop(index)[0]
        geometry, here = self._preprocessor.geometry, slice(index, index + 1)
        self.pack(here, geometry.unflatten(sums.sums)[:, None])
        with self.scalars.writing(here) as row:
            row[0] = sums.n_frames, *sums.probe
        extras = {name: geometry.unflatten(flat) for name, flat in sums.extras.items()}
        for name in extras.keys() & {"lost", "saturated"}:
            self._keep(name, here, extras[name], self._count_type)
        if "variance" in extras:
            counts = sums.n_frames - extras.get("lost", np.zeros(()))
            variance = bias_variance_of(self._preprocessor.model, counts, extras.get)
            self._keep("bias_variance", here, np.asarray(variance), np.float32)
        if self._preprocessor.frame_transfer is not None:
            self._keep("untrimmed", here, untrimmed_mean(sums, geometry), np.float32)

    def _keep(self, name: str, bins: slice, image: np.ndarray, dtype: Any) -> None:
        with self._lock:
            if name not in self.extras:
                self.extras[name] = self.new_planes(image.shape, dtype)
        with self.extras[name].writing(bins) as planes:
            planes[...] = image

    def close(self, n_frames: int) -> None:
        """Store the bins that are still open and fix the number of bins, after the last frame."""
        self._binning.require_frames(n_frames)
        for index in sorted(self._open):
            self._store_bin(index)
        self._n_bins = n_bins = self._binning.n_groups(n_frames)
        for planes in (*self.halves, self.scalars, *self.extras.values()):
            planes.resize(n_bins)

    def extra(self, name: str, bins: slice) -> np.ndarray | None:
        """Return one of the optional cubes, if any bin has it."""
        return self.extras[name].read(bins) if name in self.extras else None

    def pack(self, bins: slice, cubes: Sequence[np.ndarray] | np.ndarray) -> None:
        """Keep one or two cubes for these bins as they are, or three or four as float32."""
        per_half = 1 if len(cubes) <= 2 else 2
        for half, first in zip(self.halves, range(0, len(cubes), per_half), strict=False):
            with half.writing(bins) as planes:
                for slot, cube in zip(self._slots(planes, per_half), cubes[first:], strict=False):
                    slot[...] = cube

    def unpack(self, bins: slice, n_packed: int, n_wanted: int | None = None) -> list[np.ndarray]:
        """Return the cubes that `pack` kept, or the first of them. They may be views."""
        per_half, wanted = 1 if n_packed <= 2 else 2, n_wanted or n_packed
        halves = self.halves[: -(-wanted // per_half)]
        return [slot for half in halves for slot in self._slots(half.read(bins), per_half)][:wanted]

    def _slots(self, planes: np.ndarray, per_half: int) -> np.ndarray:
        if per_half == 1:
            return planes[None]
        return planes.view(np.float32).reshape(len(planes), 2, *self.shape).swapaxes(0, 1)
