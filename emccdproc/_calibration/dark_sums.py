"""Sum the darks in one pass, after correcting them with the current model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._detector.physics import Detector
from .._kernels import histogram as kernel
from .._preprocess.batch import Batch
from .._preprocess.geometry import orient, parse_section
from .._preprocess.lattice import PHASES
from .._preprocess.memory import LARGE_FRAME
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics
from .bias_score import BiasScore
from .histogram import Histogram, highest_fitted
from .smear import TrailSums, frames_at_once

# A sample counts as an event if it lies this many times the read noise above the bias.
_EVENT_SIGMAS = 4.0
# If a greater share of the samples than the first number is very high, most of them belong to
# sources, whose pixels are left out anyway. A high sample in such a pixel then counts as a cosmic
# ray only if it is the pixel's only one in a batch of at least the second number of frames.
_MOST_HITS, _FEWEST_FRAMES = 5e-4, 8
# The samples of a batch are corrected and summed in parts of about this many, to save memory.
_SAMPLES_AT_ONCE = 1 << 20


class DarkSums:
    """Sums over frames. Those per pixel are (2, ny, nx), for even and for odd frames."""

    def __init__(
        self, detector: Detector, flux: float, shape: tuple[int, ...], readout: str
    ) -> None:
        self._noise, self.threshold = detector.noise, _EVENT_SIGMAS * detector.noise
        self.histogram = Histogram.empty(detector.gain, detector.noise, flux, detector.code_step)
        #: The number of samples, their `BiasScore`, and their height over the threshold.
        self.counts = np.zeros((2, *shape), np.uint32)
        # Large frames come in runs short enough for float32 to round far below the noise.
        dtype = np.float32 if math.prod(shape) >= LARGE_FRAME else np.float64
        self.scores, self.heights = np.zeros((2, *shape), dtype), np.zeros((2, *shape), dtype)
        #: The drift that was taken from them. It has one value for each line that is read out.
        self.drifts = np.zeros((2, shape[0], 1) if readout[1] == "x" else (2, 1, shape[1]))
        self.neighbours, self.trails = np.zeros((2, kernel.N_COLUMNS)), TrailSums()
        self.statistics, self.saturation = FrameStatistics(), math.inf
        #: The frames in each half, and the sum of their mean drifts.
        self.frames, self.drift = np.zeros(2), 0.0

    def merge(self, other: DarkSums) -> None:
        """Add the sums of other frames to these."""
        for ours, theirs in zip(self._arrays(), other._arrays(), strict=True):
            ours += theirs
        self.statistics += other.statistics
        self.drift += other.drift
        self.saturation = min(self.saturation, other.saturation)

    def _arrays(self) -> tuple[np.ndarray, ...]:
        per_pixel = self.counts, self.scores, self.heights, self.drifts
        return (
            self.histogram.counts,
            self.frames,
            self.neighbours,
            *per_pixel,
            *self.trails.arrays(),
        )

    def halo(self, axis: str) -> tuple[float, float]:
        """Return the share of an event's charge in each neighbour along an axis, and its error."""
        sums = self.neighbours["xy".index(axis)]
        mean = float(np.average(self.histogram.values, weights=self.histogram.counts))
        # Read noise adds to the events that pass a threshold, but is no part of their charge.
        charge = sums[kernel.CHARGE] - mean * sums[kernel.HEIGHT]
        charge -= self._noise**2 * sums[kernel.EVENTS]
        if sums[kernel.EVENTS] < 20 or charge <= 0:
            return 0.0, math.inf
        halo = sums[kernel.HALO] - mean * sums[kernel.HEIGHT]
        return halo / charge, math.sqrt(sums[kernel.HALO_SQUARED]) / charge


@dataclass(frozen=True)
class DarkPass:
    """The reducer for a pass over darks whose samples are about those of ``detector`` and ``flux``.

    ``roles`` says what each pixel is used for, in even and in odd frames. Smear is looked for along
    ``smear_axes``. Uniform noise of width ``dither`` is added to the samples: those that have been
    scaled lie on a lattice of another step, which would beat against the histogram's bins.
    """

    preprocessor: Preprocessor
    detector: Detector
    flux: float
    score: BiasScore
    roles: np.ndarray
    smear_axes: str
    dither: float

    def empty(self) -> DarkSums:
        """Return the sums of no frames."""
        readout = self.preprocessor.geometry.readout
        return DarkSums(self.detector, self.flux, self.roles.shape[1:], readout)

    def add(self, state: DarkSums, batch: Batch) -> None:
        """Add a batch, without its cosmic rays."""
        if not (kept := np.flatnonzero(~batch.skipped)).size:
            state.statistics += batch.statistics
            return
        hit_rows, geometry = self._hide_hits(batch)[kept], self.preprocessor.geometry
        used, rng = (self.roles == kernel.FITTED).any(axis=0), np.random.default_rng(batch.start)
        size = frames_at_once(used)
        size *= max(_SAMPLES_AT_ONCE // (size * used.size), 1)
        whole = parse_section(None, geometry.shape, "frame")
        for start in range(0, len(kept), size):
            part = slice(start, start + size)
            samples = np.ascontiguousarray(self.preprocessor.samples(batch, whole, kept[part]))
            if self.dither:
                samples += (rng.random(samples.shape, np.float32) - 0.5) * self.dither
            self._add_samples(state, samples, batch.start + start, hit_rows[part], used)
        for half in (0, 1):
            drift = batch.drift[kept][(half + batch.start) % 2 :: 2]
            orient(state.drifts[half], geometry.readout)[...] += drift.sum(0, dtype=float)[:, None]
            state.frames[half] += len(drift)
        state.drift += float(batch.drift[kept].mean(axis=1, dtype=float).sum())
        state.statistics += batch.statistics
        state.saturation = min(state.saturation, batch.saturation)

    def _add_samples(
        self,
        state: DarkSums,
        samples: np.ndarray,
        first: int,
        hit_rows: np.ndarray,
        used: np.ndarray,
    ) -> None:
        """Add a cube of samples, whose first frame is number ``first``. It is overwritten."""
        histogram, step = state.histogram, state.histogram.code_step
        kernel.add_dark_samples(
            samples,
            first,
            self.roles,
            (float(histogram.low * step), PHASES / step, state.threshold),
            self.score.table(histogram),
            (histogram.counts, state.counts, state.scores, state.heights, state.neighbours),
        )
        # What is left of a cosmic ray's tail would pass for the tail of a smear.
        orient(samples, self.preprocessor.geometry.readout)[hit_rows] = np.nan
        gain, noise, flux = self.detector.gain, self.detector.noise, self.flux
        # This threshold lies above the read-noise peak and the smear of an event, but below most
        # events.
        threshold = noise + (flux + 0.8 * math.exp(-flux)) * gain
        levels = threshold, highest_fitted(gain, noise, flux)
        state.trails.add(samples, used, levels, self.smear_axes)

    def merge(self, state: DarkSums, other: DarkSums) -> DarkSums:
        """Add ``other`` to ``state``, and return it."""
        state.merge(other)
        return state

    def finish(self, state: DarkSums) -> DarkSums:
        """Return the sums unchanged."""
        return state

    def _hide_hits(self, batch: Batch) -> np.ndarray:
        """Mask samples that a few electrons cannot give, with their tails; return the rows hit.

        In darks these are cosmic rays, so they can be found even in a single frame.
        """
        flux, detector = self.flux, self.detector
        highest = (flux + 6 * math.sqrt(2 * flux) + 18) * detector.gain + 8 * detector.noise
        high = batch.raw > batch.bias + np.float32(highest + batch.drift.max())
        high[batch.skipped] = False
        if np.count_nonzero(high) > _MOST_HITS * high.size + 20:
            used = orient(
                (self.roles != kernel.UNUSED).any(axis=0), self.preprocessor.model.readout
            )
            once = np.count_nonzero(high, axis=0) == 1 if len(batch) >= _FEWEST_FRAMES else False
            high &= used | once
        if batch.mask.size:
            high &= ~batch.mask
        seeds = np.flatnonzero(high)
        if not 0 < seeds.size < 0.01 * high.size:
            return np.zeros(high.shape[:2], bool)
        batch.hide(self.preprocessor.cosmic_rays.spoiled_by(batch, seeds))
        rows = high.any(axis=2)
        rows[:, 1:] |= rows[:, :-1].copy()  # a tail runs on into the next row
        return rows
