"""Each pixel's flux beside that of the box around it."""

from __future__ import annotations

import numpy as np

from .._detector.physics import Detector
from .._kernels import neighbours

#: One frame's count has about this variance: a share of the dark variance, and one per electron.
COUNT_VARIANCE = (0.5, 1.6)
#: A pixel starts to go by its own flux from so many sigmas, plus so many events, off its box's.
OWN_SIGMAS, OWN_EVENTS = 3.5, 2.0
#: A box with the frames of fewer other pixels than this says nothing.
FEWEST_NEIGHBOURS = 4
#: The share of its error's flux that a pixel with few events takes from itself: for a counted flux,
#: and for the analogue mean, whose events tell less.
OWN_SHARE = (0.5, 0.3)
#: It takes all from itself once its events, times that share, are well above this.
ENOUGH_EVENTS = 1.25
#: Low pixels are pulled towards their box harder than high ones. So that a sum's variance stays
#: unbiased they are pulled to this share less, half of it where a pixel expects this many events.
UNDERSHOOT, UNDERSHOOT_EVENTS = 0.3, 0.3
#: An empty box is taken to hold this many events, so that no error is zero.
LEAST_EVENTS = 0.25
#: Read noise and serial CIC mimic about this flux per unit of the dark variance.
FALSE_EVENTS = 1 / 3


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
        self._dark_variance = detector.dark_variance

    def _flat(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.flux.ravel(), self.counts.ravel(), self.events.ravel(), self.samples.ravel()

    def level(self) -> tuple[np.ndarray, np.ndarray]:
        """The flux around each pixel, or its own if that is surely different; and how sure that is.

        Anything that is chosen by flux goes by this: a choice that follows a pixel's own noise
        biases it.
        """
        level, own = np.empty_like(self.flux), np.empty_like(self.flux)
        dark, per_electron = COUNT_VARIANCE
        constants = (
            dark * self._dark_variance,
            per_electron,
            OWN_SIGMAS,
            OWN_EVENTS,
            FEWEST_NEIGHBOURS,
        )
        neighbours.borrow_level(
            self._flat(), tuple(map(np.float32, constants)), level.ravel(), own.ravel()
        )
        return level, own

    def error_flux(self, *, counted: bool) -> np.ndarray:
        """The flux at which to take each pixel's variance.

        With few events it is partly the box's. The error is then never zero, while the variance of
        a sum over pixels stays unbiased.
        """
        out, false_rate = np.empty_like(self.flux), FALSE_EVENTS * self._dark_variance + 1e-12
        constants = false_rate, OWN_SHARE[not counted], ENOUGH_EVENTS, LEAST_EVENTS
        constants32 = tuple(map(np.float32, (*constants, UNDERSHOOT, UNDERSHOOT_EVENTS)))
        neighbours.flux_for_errors(self._flat(), constants32, out.ravel())
        return out
