"""The histogram of samples above bias: fine while it is filled, and coarse for the fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._preprocess.lattice import PHASES

#: The histogram starts this many sigmas below the bias, where only the noise's wings reach.
LOWEST_SIGMAS = 12


def highest_fitted(gain: float, noise: float, flux: float) -> float:
    """Return the top of the fitted range, in adu.

    A very high sample gets its pixel left out, as bright or as hit by a cosmic ray, which truncates
    the histogram. The fitted range ends below that height.
    """
    return (flux + 4 * math.sqrt(2 * flux) + 11) * gain + 5 * noise + 2


@dataclass(frozen=True)
class Histogram:
    """Counts in `PHASES` bins per code, from ``low`` codes. The end bins hold all beyond them."""

    low: int
    code_step: int
    counts: np.ndarray

    @classmethod
    def empty(cls, gain: float, noise: float, flux: float, code_step: int) -> Histogram:
        """Return an empty histogram with room for this camera's samples, even at twice its gain."""
        low = -math.ceil(LOWEST_SIGMAS * noise / code_step + 2)
        high = min(2.5 * highest_fitted(gain, noise, flux) / code_step + 2, 2**17)
        return cls(low, code_step, np.zeros(math.ceil(high - low) * PHASES, np.int64))

    @property
    def values(self) -> np.ndarray:
        """Each bin's value in adu."""
        return (self.low + np.arange(self.counts.size) / PHASES) * self.code_step

    def add(self, samples: np.ndarray) -> None:
        """Count these samples, none of which may be NaN."""
        bins = np.rint((samples / self.code_step - self.low) * PHASES)
        bins = np.clip(bins, 0, self.counts.size - 1).astype(np.intp)
        self.counts[:] += np.bincount(bins, minlength=self.counts.size)

    def binned(self, noise: float, gain: float, top: float) -> Binned:
        """Return coarser bins up to ``top`` adu, which resolve the peak and widen away from it."""
        noise, gain, top = (adu / self.code_step for adu in (noise, gain, top))
        # Widths are multiples of a power of two, so that the edges lie on the fit's own grid.
        unit = 2 ** max(math.floor(math.log2(noise / 5)), 0)
        stop = min(max(top, 4 * noise + 2), self.low + self.counts.size / PHASES - 2)
        edges = [self.low + 1]
        while edges[-1] + unit <= stop:
            flank = min((abs(edges[-1]) - 3 * noise) / 5, gain / 3 + abs(edges[-1]) / 15)
            units = max(round(max(noise / 2.5, flank) / unit), 1)
            edges.append(edges[-1] + unit * min(units, int((stop - edges[-1]) / unit)))
        cumulative = np.cumsum(self.counts)[(np.array(edges) - self.low) * PHASES + PHASES // 2 - 1]
        phases = np.bincount(np.arange(1, self.counts.size - 1) % PHASES, self.counts[1:-1])
        return Binned(
            edges=(np.array(edges) + 0.5) * self.code_step,
            counts=np.diff(cumulative),
            phases=phases * self.counts.sum() / max(phases.sum(), 1),
            code_step=self.code_step,
            unit=unit * self.code_step,
        )


@dataclass(frozen=True)
class Binned:
    """Counts between ``edges``, which are in adu and lie multiples of ``unit`` apart."""

    edges: np.ndarray
    counts: np.ndarray
    #: The number of samples that lie each ``phase / PHASES`` above a whole number of codes.
    phases: np.ndarray
    code_step: int
    unit: int

    @property
    def centres(self) -> np.ndarray:
        """The middle of each bin."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def n_samples(self) -> float:
        """The number of samples, with those outside the bins."""
        return float(self.phases.sum())

    @property
    def edge_shifts(self) -> np.ndarray:
        """For each phase, how far above an edge the signal must be for its code to pass it."""
        return ((np.arange(PHASES) + PHASES // 2) % PHASES / PHASES - 0.5) * self.code_step
