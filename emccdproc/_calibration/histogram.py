"""A histogram of samples above bias, and the detector's prediction of it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._detector.distribution import poisson_cdf
from .._detector.physics import Detector
from .._preprocess.lattice import PHASES


@dataclass(frozen=True)
class Histogram:
    """Counts in bins of ``1 / PHASES`` adu from ``low``. The end bins hold the rest."""

    low: int
    counts: np.ndarray

    @classmethod
    def empty(cls, gain: float, noise: float, flux: float) -> Histogram:
        """With room for all that such a camera gives."""
        low = -math.ceil(12 * noise + 2)
        high = min((1.5 * flux + 12 * math.sqrt(flux) + 40) * gain + 12 * noise + 2, 2**17)
        return cls(low, np.zeros(math.ceil(high - low) * PHASES, np.int64))

    @property
    def values(self) -> np.ndarray:
        """Each bin's value."""
        return self.low + np.arange(self.counts.size) / PHASES

    @property
    def total(self) -> int:
        """The number of samples."""
        return int(self.counts.sum())

    def quantile(self, share: float) -> float:
        """The value below which this share of the samples lies."""
        return self.low + np.searchsorted(np.cumsum(self.counts), share * self.total) / PHASES

    def binned(self, noise: float, gain: float, ceiling: float) -> Binned:
        """Coarse bins, each a whole number of adu wide, over the range that is fit to use.

        The last few samples are left out: hot pixels and cosmic rays would rule there.
        """
        start = max(math.floor(self.quantile(0.1) - 3.2 * noise - 1), self.low + 1)
        rest = np.cumsum(self.counts[:-1][::-1])[::-1]
        events = rest[min(int((4 * noise - self.low) * PHASES), rest.size - 1)]
        last = np.count_nonzero(rest > min(max(5e-4 * events, 3), events / 10)) / PHASES + self.low
        stop = min(max(last, 4 * noise + 2), ceiling, self.low + self.counts.size / PHASES - 2)
        edges = [start]
        while edges[-1] + 1 <= stop:
            width = max(noise / 2.5, min((edges[-1] - 3 * noise) / 5, gain / 3 + edges[-1] / 15), 1)
            edges.append(min(edges[-1] + round(width), math.floor(stop)))
        cumulative = np.cumsum(self.counts)[(np.array(edges) - self.low) * PHASES + PHASES // 2 - 1]
        phases = self.counts[1:-1].copy()
        phases = np.bincount((np.arange(phases.size) + 1) % PHASES, phases)
        return Binned(
            np.array(edges) + 0.5, np.diff(cumulative), phases * self.total / phases.sum()
        )


@dataclass(frozen=True)
class Binned:
    """Counts between ``edges``, of samples that lie at whole numbers plus ``phase / PHASES``."""

    edges: np.ndarray
    counts: np.ndarray
    #: The number of samples at each phase.
    phases: np.ndarray

    def expected(self, detector: Detector, flux: float, offset: float) -> np.ndarray:
        """The counts that this detector would give if the samples lay ``offset`` too high."""
        present = np.flatnonzero(self.phases)
        # A sample passes an edge when it rounds to the first value of its phase from there on.
        shifts = (present + PHASES // 2) % PHASES / PHASES - 0.5
        below = poisson_cdf(detector, np.add.outer(shifts, self.edges).ravel() - offset, flux)
        return np.diff(np.einsum("p,pe->e", self.phases[present], below.reshape(len(present), -1)))
