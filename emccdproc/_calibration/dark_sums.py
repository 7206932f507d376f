"""What one pass over the darks yields, with the frames conditioned by the model so far."""

from __future__ import annotations

import math
from typing import Any

import astropy.units as u
import numpy as np

from .._detector.distribution import poisson_cdf
from .._detector.model import EMGainModel, conditioned_detector
from .._kernels import histogram as kernel
from .._preprocess.batch import Batch
from .._preprocess.geometry import orient, parse_section
from .._preprocess.lattice import PHASES
from .._preprocess.options import Options
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics
from .._preprocess.zero_peak import make_locator, shift_score
from .histogram import Histogram

_EVENT_SIGMAS = 4.0


class DarkSums:
    """Sums over frames of this shape, which the model so far has conditioned."""

    def __init__(self, model: EMGainModel, shape: tuple[int, ...]) -> None:
        self.statistics, self.ceiling = FrameStatistics(), math.inf
        detector, flux = conditioned_detector(model), float(model.dark_charge.value)
        self._detector, self.threshold = detector, _EVENT_SIGMAS * detector.noise
        self.histogram = Histogram.empty(detector.gain, detector.noise, flux)
        self.counts, self.scores = np.zeros((2, 2, *shape))
        self.heights = np.zeros(shape)
        self._neighbours = np.zeros((2, kernel.N_COLUMNS))

        # Each sample's measure of the bias: its mean is the offset, whatever the dark charge.
        locator = make_locator(detector, light=min(flux + 0.01, 1.5))
        x = self.histogram.values
        x = x[x < 2 * locator.reach]
        self._score = shift_score(locator, x) * math.exp(flux)
        chance = np.diff(poisson_cdf(detector, x, flux), prepend=0)
        #: The variance of that measure.
        self.score_variance = float(np.sum(chance * self._score**2))

    def add(self, samples: np.ndarray, first_frame: int, roles: np.ndarray) -> None:
        """Add a cube of samples, whose pixels are used as ``roles`` says."""
        kernel.add_dark_samples(
            np.ascontiguousarray(samples),
            first_frame,
            roles,
            (float(self.histogram.low), float(PHASES), self.threshold),
            self._score,
            self._arrays(),
        )

    def merge(self, other: DarkSums) -> None:
        """Add the sums of other frames to these."""
        for ours, theirs in zip(self._arrays(), other._arrays(), strict=True):
            ours += theirs
        self.statistics += other.statistics
        self.ceiling = min(self.ceiling, other.ceiling)

    def _arrays(self) -> Any:
        return self.histogram.counts, self.counts, self.scores, self.heights, self._neighbours

    def _relative(self, axis: int, column: int, squares: int) -> tuple[float, float]:
        """A neighbour sum and its error, as shares of the events' own charge."""
        sums, mean = self._neighbours[axis], self.mean
        # Read noise adds to the events that pass a threshold, but is no part of their charge.
        charge = sums[kernel.CHARGE] - mean * sums[kernel.HEIGHT]
        charge -= self._detector.noise**2 * sums[kernel.EVENTS]
        if sums[kernel.EVENTS] < 20 or charge <= 0:
            return 0.0, math.inf
        value = sums[column] - (mean * sums[kernel.HEIGHT] if column == kernel.HALO else 0)
        return value / charge, math.sqrt(sums[squares]) / charge

    @property
    def mean(self) -> float:
        """The mean of the fitted samples."""
        return float(np.average(self.histogram.values, weights=self.histogram.counts))

    def trail(self, axis: str) -> tuple[float, float]:
        """The share of an event that the next pixel has over the one before, and its error."""
        return self._relative("xy".index(axis), kernel.SKEW, kernel.SKEW_SQUARED)

    def halo(self, axis: str) -> tuple[float, float]:
        """The share of an event that each of its two neighbours has, and its error."""
        return self._relative("xy".index(axis), kernel.HALO, kernel.HALO_SQUARED)


class DarkPass:
    """The reducer for a pass over darks. ``roles`` says what each pixel is used for."""

    def __init__(
        self, model: EMGainModel, roles: np.ndarray, unit: u.UnitBase, options: Options
    ) -> None:
        self.roles = roles
        self.preprocessor = Preprocessor(model, (roles.shape[0], roles.shape[1]), unit, options)
        detector, flux = conditioned_detector(model), float(model.dark_charge.value)
        self._highest = (flux + 6 * math.sqrt(2 * flux) + 18) * detector.gain + 8 * detector.noise

    def empty(self) -> DarkSums:
        """The sums of no frames."""
        return DarkSums(self.preprocessor.model, self.roles.shape)

    def add(self, state: DarkSums, batch: Batch) -> None:
        """Add a batch, without its cosmic rays."""
        self._drop_hits(batch)
        whole = parse_section(None, self.preprocessor.geometry.shape, "frame")
        state.add(self.preprocessor.samples(batch, whole), batch.start, self.roles)
        state.statistics += batch.statistics
        state.ceiling = min(state.ceiling, batch.saturation)

    def merge(self, state: DarkSums, other: DarkSums) -> DarkSums:
        """The sums of both."""
        state.merge(other)
        return state

    def finish(self, state: DarkSums) -> DarkSums:
        """The sums are the result."""
        return state

    def _drop_hits(self, batch: Batch) -> None:
        """In a dark, whatever no few electrons could give is a hit, even in a single frame."""
        high = batch.raw > batch.bias + np.float32(self._highest + batch.drift.max())
        if np.count_nonzero(high) > 5e-4 * high.size + 20:  # sources, which are masked anyway
            high &= orient(self.roles, self.preprocessor.model.readout) != kernel.UNUSED
        seeds = np.flatnonzero(high & ~batch.mask if batch.mask.size else high)
        if 0 < seeds.size < 0.01 * high.size:
            batch.hide(self.preprocessor.cosmic_rays.spoiled_by(batch, seeds))
