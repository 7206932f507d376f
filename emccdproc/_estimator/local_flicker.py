"""Measuring local flicker: sky light that varies in time differently from place to place.

A scan's rings, fringes and a chopper cause it. Such light widens the distribution of the samples as
a higher gain does, and leaves the level of the whole sky alone. But neighbouring pixels share it,
whereas the register's noise is independent in each. So the covariance in time of neighbours tells
the two apart; equation (25). It is taken along columns, which serial smear does not affect.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels.sky import probe_columns
from .._preprocess.batch import Batch
from .._preprocess.geometry import Geometry, oriented_bounds
from .flicker import FLICKER_SIGMAS
from .shrinkage import ramp

#: The number of sampled strips, each three rows high. It is enough that some lie on the sky in most
#: fields.
N_STRIPS = 16
#: The most columns in a strip. That gives the mimicked gain to about 1 % in a hundred frames.
MOST_COLUMNS = 32
# With fewer columns on the sky, their scatter does not give the covariance's error.
_FEWEST_COLUMNS = 8


@dataclass(frozen=True)
class NeighbourProbe:
    """Strips spread over the trimmed frame. Its sums merge by addition."""

    geometry: Geometry
    #: Flat indices into an oriented frame: (strips, 3, columns).
    pixels: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry) -> NeighbourProbe:
        """Return the probe for the trimmed part of oriented frames."""
        y0, y1, x0, x1 = oriented_bounds(geometry.trim, geometry.shape, geometry.readout)
        # At most a tenth of the pixels, so that small frames are not slowed.
        columns = (y1 - y0) * (x1 - x0) // 30 if y1 - y0 >= 3 else 0
        width = max(min(columns // N_STRIPS, MOST_COLUMNS), min(8, x1 - x0))
        order = np.arange(n := min(columns // width, N_STRIPS)) + 0.5
        rows = y0 + (order * (y1 - y0 - 2) // max(n, 1)).astype(np.int64)
        # The golden ratio spreads them along the rows.
        first = x0 + (order * 0.618 % 1 * (x1 - x0 - width + 1)).astype(np.int64)
        nx = geometry.oriented_shape[1]
        strip = nx * np.arange(3)[:, None] + np.arange(width)
        return cls(geometry, (rows * nx + first)[:, None, None] + strip)

    def sums(self, batch: Batch, spoiled: np.ndarray) -> np.ndarray:
        """Return a batch's sums. A strip is left out of the frames in which it lost a sample."""
        pixels, stack = self.pixels, batch.stack_as_given()
        usable = np.repeat(~batch.skipped[:, None], len(pixels), axis=1)
        fixed = np.zeros(pixels[:, 0].shape, bool)
        if stack.mask.size:
            masked = stack.mask.reshape(len(stack.mask), -1)[:, pixels].any(axis=2)
            fixed |= masked.all(axis=0)
            usable &= ~(masked & ~fixed).any(axis=2)
        frames, lost = np.divmod(np.append(spoiled, batch.hidden), batch.bias.size)
        if lost.size:
            for strip, own in enumerate(pixels):
                usable[frames[np.isin(lost, own)], strip] = False
        sums = np.zeros((6, len(pixels), pixels.shape[2]))
        if sums.size:
            work = np.empty((4, sums[0].size), np.float32)
            probe_columns(stack, pixels[:, 0, 0].copy(), usable, work, sums.reshape(6, -1))
        return np.where(fixed, 0, sums)


@dataclass(frozen=True)
class LocalFlicker:
    """A probe with its sums over a run."""

    probe: NeighbourProbe
    sums: np.ndarray

    def variance(self, sky: np.ndarray, known: float) -> tuple[float, float]:
        """Return the variance in time of the ``sky`` pixels' light less ``known``, and its error.

        All are in adu squared. Both are 0 unless the variance is significant.
        """
        geometry, pixels = self.probe.geometry, self.probe.pixels
        places, inside = geometry.locate(pixels.ravel())
        on_sky = np.zeros(pixels.size, bool)
        on_sky[inside] = sky[places[1:]]
        chosen = on_sky.reshape(pixels.shape).all(axis=1) & (self.sums[0] > 1)
        if np.count_nonzero(chosen) < _FEWEST_COLUMNS:
            return 0.0, 0.0
        n, a, b, c, adjacent, apart = self.sums[:, chosen]
        one = (adjacent - (a + c) * b / n) / (2 * (n - 1))
        two = (apart - a * c / n) / (n - 1)
        # A parabola through the covariances at lags of one and two pixels gives the variance at lag
        # 0.
        each = (4 * one - two) / 3 - known
        variance, error = float(each.mean()), float(each.std(ddof=1) / np.sqrt(each.size))
        believed = float(ramp(variance / max(error, 1e-30), FLICKER_SIGMAS, FLICKER_SIGMAS + 1))
        # A pattern as fine as the pixels is seen only in part, so the whole extrapolation from lag
        # 1 to lag 0 counts as an error.
        return believed * variance, believed * float(np.hypot(error, np.mean(one - two) / 3))
