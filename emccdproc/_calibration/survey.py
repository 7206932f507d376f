"""What one pass over the darks yields, with the frames conditioned by the model so far."""

from __future__ import annotations

import math
from collections.abc import Iterable

import astropy.units as u
import numpy as np

from .._conditioning.block import Block
from .._conditioning.conditioner import Conditioner, Options
from .._conditioning.geometry import orient, parse_section
from .._conditioning.locator import make_locator, shift_score
from .._conditioning.record import PHASES, Record
from .._detector.distribution import poisson_cdf
from .._detector.model import EMGainModel
from .._frames import Chunk
from .._kernels import survey as kernel
from .histogram import Histogram

_EVENT_SIGMAS = 4.0


class Survey:
    """Sums over the frames. ``roles`` says what each pixel is used for."""

    def __init__(
        self, model: EMGainModel, roles: np.ndarray, unit: u.UnitBase, options: Options
    ) -> None:
        self.roles, self.record, self.ceiling = roles, Record(), math.inf
        self.conditioner = Conditioner(model, (roles.shape[0], roles.shape[1]), unit, options)
        detector, flux = model._conditioned, float(model.dark_charge.value)
        self._detector, self.threshold = detector, _EVENT_SIGMAS * detector.noise
        self._highest = (flux + 6 * math.sqrt(2 * flux) + 18) * detector.gain + 8 * detector.noise
        self.histogram = Histogram.empty(detector.gain, detector.noise, flux)
        self.counts, self.scores = np.zeros((2, 2, *roles.shape))
        self.heights = np.zeros(roles.shape)
        self._neighbours = np.zeros((2, kernel.N_COLUMNS))

        # Each sample's measure of the bias: its mean is the offset, whatever the dark charge.
        locator = make_locator(detector, light=min(flux + 0.01, 1.5))
        x = self.histogram.values
        x = x[x < 2 * locator.reach]
        self._score = shift_score(locator, x) * math.exp(flux)
        chance = np.diff(poisson_cdf(detector, x, flux), prepend=0)
        #: The variance of that measure.
        self.score_variance = float(np.sum(chance * self._score**2))

    def add_all(self, chunks: Iterable[tuple[Chunk, str]]) -> Survey:
        """Add these chunks, which come with their names."""
        whole = parse_section(None, self.conditioner.shape, "frame")
        for chunk, name in chunks:
            block = self.conditioner.prepare(chunk, name)
            self._drop_hits(block)
            samples = np.ascontiguousarray(self.conditioner.samples(block, whole))
            kernel.survey_frames(
                samples,
                self.record.n_frames,
                self.roles,
                (float(self.histogram.low), float(PHASES), self.threshold),
                self._score,
                (self.histogram.counts, self.counts, self.scores, self.heights, self._neighbours),
            )
            self.record += block.record
            self.ceiling = min(self.ceiling, block.saturation)
        return self

    def _drop_hits(self, block: Block) -> None:
        """In a dark, whatever no few electrons could give is a hit, even in a single frame."""
        high = block.raw > block.bias + np.float32(self._highest + block.drift.max())
        if np.count_nonzero(high) > 5e-4 * high.size + 20:  # sources, which are masked anyway
            high &= orient(self.roles, self.conditioner.model.readout) != kernel.UNUSED
        seeds = np.flatnonzero(high & ~block.mask if block.mask.size else high)
        if 0 < seeds.size < 0.01 * high.size:
            block.hide(self.conditioner.spoiled_by(block, seeds))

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
