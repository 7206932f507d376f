"""Comparing each pixel's flux with the mean in the box around it; equation (6)."""

from __future__ import annotations

import numpy as np

from .._detector.physics import Detector
from .._kernels import neighbours

#: A rough variance of one frame's count is the first number times the dark variance, plus the
#: second times the flux.
COUNT_VARIANCE = (0.5, 1.6)
#: A pixel's own flux starts to replace its box's when they differ by this many sigmas, plus this
#: many events for the long tail of small numbers. Noise alone seldom gives that much.
OWN_SIGMAS, OWN_EVENTS = 3.5, 2.0
#: A box is not used if it has fewer other pixels than this, as its mean is then too noisy.
FEWEST_NEIGHBOURS = 4
#: This many events are added to both sums in `Boxes.ratio_to`, as the ratio of a few events is
#: noisy.
STEADYING_EVENTS = 5.0


def box_sum(cube: np.ndarray) -> np.ndarray:
    """Sums over the boxes of each image, with nothing beyond the edges."""
    cube = np.ascontiguousarray(cube, np.float32)
    out = np.empty_like(cube)
    neighbours.box_sum(cube, np.zeros(cube.shape[2] + neighbours.BOX - 1, np.float32), out)
    return out


def box_maximum(image: np.ndarray) -> np.ndarray:
    """Return the largest value in the box around each pixel. This is faster than scipy's filter."""
    for _ in range(2):
        source, image = image, image.copy(order="K")
        for step in range(1, neighbours.BOX // 2 + 1):
            np.maximum(image[step:], source[:-step], out=image[step:])
            np.maximum(image[:-step], source[step:], out=image[:-step])
        image = image.T
    return image


class Boxes:
    """Sums over the box around each pixel of (bins, ny, nx) fluxes.

    ``counts`` is each pixel's number of frames, and 0 for pixels to leave out.
    """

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
        """Return the level L of equation (6), and the weight o of the pixel's own flux in it.

        The level is the mean of the neighbours, unless the pixel clearly differs from it. Every
        choice that depends on flux uses the level, because a choice that follows a pixel's own
        noise biases that pixel.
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

    def ratio_to(self, other: np.ndarray) -> np.ndarray:
        """Return another estimate of the same pixels over this one, as sums over each box."""
        added = self.samples * np.float32(self._dark_variance) + np.float32(STEADYING_EVENTS)
        ratio = np.maximum(box_sum(np.multiply(other, self.counts, dtype=np.float32)), 0)
        ratio += added
        added += np.maximum(self.events, 0)
        return np.divide(ratio, added, out=ratio)
