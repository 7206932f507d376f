"""Each pixel's flux beside that of the box around it."""

from __future__ import annotations

import numpy as np

from .._detector.physics import Detector
from .._kernels import neighbours


def box_sum(cube: np.ndarray) -> np.ndarray:
    """Sums over the boxes of each image, with nothing beyond the edges."""
    cube = np.ascontiguousarray(cube, np.float32)
    out = np.empty_like(cube)
    neighbours.box_sum(cube, np.zeros(cube.shape[2] + neighbours.BOX - 1, np.float32), out)
    return out


class Boxes:
    """For (bins, ny, nx) pixels. ``counts`` are their frames, and 0 for those to leave out."""

    def __init__(
        self, flux: np.ndarray, counts: np.ndarray, detector: Detector, like: Boxes | None = None
    ) -> None:
        """``like`` is any boxes of the same counts, which saves summing those again."""
        self.flux = np.ascontiguousarray(flux, np.float32)
        self.counts: np.ndarray = like.counts if like else np.ascontiguousarray(counts, np.float32)
        #: Box sums of the flux times the frames, and of the frames.
        self.events = box_sum(self.flux * self.counts)
        self.samples: np.ndarray = like.samples if like else box_sum(self.counts)
        self._dark_variance = np.float32(detector.dark_variance)

    def _flat(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.flux.ravel(), self.counts.ravel(), self.events.ravel(), self.samples.ravel()

    def level(self) -> tuple[np.ndarray, np.ndarray]:
        """The flux around each pixel, or its own if that is surely different; and how sure that is.

        Anything that is chosen by flux goes by this: a choice that follows a pixel's own noise
        biases it.
        """
        level, own = np.empty_like(self.flux), np.empty_like(self.flux)
        neighbours.borrow_level(self._flat(), self._dark_variance, level.ravel(), own.ravel())
        return level, own

    def error_flux(self, *, counted: bool) -> np.ndarray:
        """The flux at which to take each pixel's variance. ``counted`` events tell more."""
        out, trust = np.empty_like(self.flux), np.float32(0.5 if counted else 0.3)
        neighbours.flux_for_errors(self._flat(), self._dark_variance, trust, out.ravel())
        return out
