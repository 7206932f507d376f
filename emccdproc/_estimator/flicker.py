"""Measuring flicker: the variation of the whole sky's level from frame to frame.

Twilight, cloud, moonlight and flashes cause it. Two sets of sky pixels share that variation but not
their noise, so the covariance of their means measures it; equation (8). The pixels between them
show, frame by frame, where stars and hits are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._detector.physics import Detector
from .._kernels.condition import Stack
from .._kernels.sky import probe_sky
from .._preprocess.geometry import Geometry, oriented_bounds
from .shrinkage import belief

#: The number of sampled segments, which is enough that half lie on the sky in most fields.
N_SEGMENTS = 16
#: The most groups of four pixels in a segment. That gives the variance to 0.1 % of the photon
#: noise's in a hundred frames.
MOST_GROUPS = 16
#: The variance is used from this many standard errors, so that a steady sky nearly always gets 0.
FLICKER_SIGMAS = 3.0
#: The number of sums that the probe keeps.
N_PROBE_SUMS = 4


@dataclass(frozen=True)
class SkyProbe:
    """Short segments of rows, spread over the trimmed frame. Tiny frames have none.

    They give the sky's variation in time. Its level in an image comes from `measure_sky`.
    """

    starts: np.ndarray
    groups: int

    @classmethod
    def of(cls, geometry: Geometry) -> SkyProbe:
        """Return the probe for the trimmed part of oriented frames."""
        bounds = oriented_bounds(geometry.trim, geometry.shape, geometry.readout)
        return cls.within(bounds, geometry.oriented_shape[1])

    @classmethod
    def within(cls, bounds: tuple[int, int, int, int], row_length: int) -> SkyProbe:
        """Return the probe for the pixels (y0, y1, x0, x1) of frames with rows of this length."""
        y0, y1, x0, x1 = bounds
        # At most a quarter of the pixels, so that small frames are not slowed.
        groups = min(max((y1 - y0) * (x1 - x0) // (16 * N_SEGMENTS), 1), MOST_GROUPS)
        groups = max(min(groups, (x1 - x0) // 4), 1)
        per_row = (x1 - x0) // (4 * groups)
        n_slots = per_row * (y1 - y0)
        if n_slots < N_SEGMENTS // 2:
            return cls(np.zeros(0, np.int64), groups)
        order = np.arange(n := min(n_slots, N_SEGMENTS)) + 0.5
        if y1 - y0 >= n:  # a row each, with the golden ratio to spread them along the rows
            rows, slots = order * (y1 - y0) // n, order * 0.618 % 1 * per_row // 1
        else:
            rows, slots = np.divmod(order * n_slots // n, per_row)
        return cls(((y0 + rows) * row_length + x0 + slots * 4 * groups).astype(np.int64), groups)

    def add(self, stack: Stack, frames: np.ndarray, sums: np.ndarray) -> None:
        """Add the listed frames of a stack to the probe's sums."""
        if self.starts.size:
            work = np.empty((5, 4 * MOST_GROUPS + 32), np.float32)
            probe_sky(stack, frames, self.starts, self.groups, work, sums)

    def variance(self, sums: np.ndarray, detector: Detector) -> np.ndarray:
        """Return the flicker of equation (8) in adu squared, for each row of the probe's sums."""
        n = np.maximum(sums[:, 0], 1)
        a, b, product = sums[:, 1:].T / n
        covariance = (product - a * b) * n / np.maximum(n - 1, 1)
        level = np.maximum(a + b, 0) / (2 * detector.gain)
        pixels = max(self.starts.size * self.groups / 2, 1)
        noise = detector.analogue_variance(level) * detector.gain**2 / pixels
        return covariance * belief(covariance, FLICKER_SIGMAS * noise / np.sqrt(n))
