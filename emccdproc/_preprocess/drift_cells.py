"""Measuring the bias level in cells, which are bands of rows of single frames, whole or sampled.

The terms and the numbered equations are those of `drift`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._detector.physics import Detector
from .._kernels.drift import FAR_BELOW, MASKED, N_SUMS, VALID, window_moments
from .._kernels.jit import read_only
from .batch import Batch
from .peak_search import search_for_peaks
from .zero_peak import SIGNIFICANCE, design_flux, make_locator, straightened, windows

#: The bounds (y0, y1, x0, x1) of a part of the oriented frames.
Region = tuple[int, int, int, int]

# Rows are sampled in pieces of at least this many pixels, which memory delivers in one go.
_SHORTEST_PIECE = 128
# Successive frames are sampled at different pixels. The pattern repeats after this many frames.
_N_PATTERNS = 32
# A cell's share of empty samples is pulled towards the mean of all cells, as by a prior with this
# standard deviation.
_SHARE_ERROR = 0.1
# A cell is used if it has this share of empty samples. That is well below the share that all cells
# must show together, since cells that were selected by chance would agree on a wrong level.
_LEAST_CELL_SHARE = 0.06
# With a smaller share of empty samples, what looks like a peak may be the edge of the light's hump.
_CLEAR_SHARE = 0.25
# A Newton step cannot be trusted beyond this many sigmas of read noise.
_LONGEST_STEP = 0.8
# The most empty samples that one unit of the near window's first sum can stand for. An empty sample
# adds 8/9 to that sum on average, and the rest allows for more noise than the model's.
_MOST_PER_WEIGHT = 1.35
# A cell is lost if this share of its samples lie far below its centre, which is more than dead
# pixels explain.
_MOST_FAR_BELOW = 0.1
# It is also lost if its share of empty samples is below this fraction of the other cells' share.
_DEPLETED = 0.6
# A peak above this raw value may be the full scale of a 12-bit converter, or a full register.
_LOWEST_CLIP = 3800.0
# It is still accepted as the zero peak within this many sigmas of read noise of the model's bias.
_FARTHEST_DRIFT = 30.0
# The drift is fitted if a sum over cells differs from zero by this many standard errors.
_SCREENING = 2.7
# It is also fitted if one cell or one frame among many differs by this many.
_LONE_CELL = 4.3
# Up to three times this many lost cells are searched first. The others are searched only if that
# finds a peak that has moved.
_TRIAL_SEARCHES = 12


@lru_cache(maxsize=32)
def band_spans(region: Region, nx: int, n_bands: int, wanted: int) -> np.ndarray:
    """Return the ranges of flat pixels that sample a region in bands of equal height.

    The result is (patterns, bands, pieces, 2), and one pattern has about ``wanted`` pixels.

    Pieces are spread over as many rows as can be, and over all columns, so that neither row noise
    nor a pattern of columns passes for a change of level.
    """
    y0, y1, x0, x1 = region
    height, width = (y1 - y0) // n_bands, x1 - x0
    tops = y0 + (np.arange(n_bands) * (y1 - y0) + (y1 - y0) % n_bands // 2) // n_bands
    per_band = max(wanted // n_bands, 1)
    piece = min(max(per_band // height, _SHORTEST_PIECE), width)
    n_rows = min(max(per_band // piece, 1), height)
    turn = np.arange(1 if (piece, n_rows) == (width, height) else _N_PATTERNS)[:, None, None]
    # Multiples of irrational numbers spread evenly over 0 to 1, with no random stream.
    scattered = (turn * 0.381966 + np.arange(n_bands)[:, None] * 0.754878) % 1
    if width == nx < _SHORTEST_PIECE:  # short rows are cheaper in one piece
        first = (tops[:, None] + (scattered * (height - n_rows + 1)).astype(int)) * nx
        return read_only(np.stack([first, first + n_rows * nx], axis=-1))
    rows = tops[:, None] + ((np.arange(n_rows) + scattered) * height / n_rows).astype(int)
    along = (scattered * 7 + np.arange(n_rows) * 0.618034) % 1
    columns = x0 + np.clip((along * width).astype(int) // piece * piece, 0, width - piece)
    first = rows * nx + columns
    return read_only(np.stack([first, first + piece], axis=-1))


@dataclass(frozen=True)
class Levels:
    """The measured bias level of some cells, in adu. Each array is (frames, bands)."""

    value: np.ndarray
    #: The value less the cell's centre.
    step: np.ndarray
    #: The variance of the value, which is infinite where a cell shows no peak.
    variance: np.ndarray
    #: The offset that the cell's light may cause in the value.
    leak: np.ndarray
    #: Cells whose peak may lie beyond the reach of a Newton step.
    lost: np.ndarray
    #: A cell whose centre is moved by less than this need not be measured again.
    tolerance: float
    #: The flux for which the weights were made.
    flux: float

    @property
    def is_steady(self) -> bool:
        """Whether all cells plainly lie at their centres, so that a fit would find nothing.

        This is a quick screening with lower limits than the fit's, for single cells, their
        scatter, each band, and the running sum along the frames.
        """
        if self.lost.any():
            return False
        pulls = self.step / np.sqrt(self.variance)
        squares, n_frames = pulls * pulls, len(pulls)
        by_frame = pulls.sum(axis=1)
        frame_squares = by_frame * by_frame / pulls.shape[1]
        sigmas = (
            (squares.sum() - pulls.size) / math.sqrt(2 * pulls.size),
            (frame_squares.sum() - n_frames) / math.sqrt(2 * n_frames),
            np.abs(pulls.sum(axis=0)).max() / math.sqrt(n_frames),
            np.abs(by_frame.cumsum()).max() / math.sqrt(pulls.size),
        )
        lone = math.sqrt(max(squares.max(), frame_squares.max()))
        return bool(max(sigmas) < _SCREENING and lone < _LONE_CELL)


class Cells:
    """Some cells of a batch, each with the moments of its samples about a trial centre.

    Centres are in adu from ``expected``, where the peak lies if the batch's drift is right.
    """

    def __init__(
        self,
        batch: Batch,
        spans: np.ndarray,
        frames: np.ndarray,
        centres: np.ndarray | float,
        detector: Detector,
        expected: float,
        *,
        lit: bool,
        near_only: bool = False,
    ) -> None:
        self._stack, self._spans, self._expected = batch.stack_of_kept(), spans, expected
        self._skipped = batch.skipped
        # Saturated samples pile up too, and must not be taken for empty ones.
        bias, noise = float(batch.bias.flat[0]), detector.noise
        lowest_clip = max(_LOWEST_CLIP - bias, _FARTHEST_DRIFT * noise)
        #: The adu above bias from which samples may be saturated.
        self.highest = min(batch.saturation - bias - 8 * noise, lowest_clip)
        self.detector, self._lit, self.near_only = detector, lit, near_only
        self._size = int(np.sum(spans[0, 0, :, 1] - spans[0, 0, :, 0]))
        self.shape = len(frames), spans.shape[1]
        index = np.empty((3, *self.shape), np.int64)
        index[0], index[2] = frames[:, None], np.arange(self.shape[1])
        index[1] = (np.arange(len(frames))[:, None] + batch.start) % len(spans)
        self._index = index.reshape(3, -1)
        self.centres = np.full(self.shape, centres, np.float32)
        self._moments = self._measure(slice(None))[0]

    def total(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """Return the moments of all cells together, or of those that are marked."""
        some = self._moments if chosen is None or chosen.all() else self._moments[:, chosen.ravel()]
        return some.sum(axis=1).astype(float)

    @property
    def n_samples(self) -> np.ndarray:
        """The number of unmasked samples in each cell."""
        return self._moments[VALID].reshape(self.shape)

    def _measure(
        self, which: np.ndarray | slice, *, keep: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of some cells, and with ``keep`` their samples."""
        index = np.ascontiguousarray(self._index[:, which])
        centres = self.centres.ravel()[which] + self._expected
        samples = np.empty((len(centres) if keep else 1, self._size), np.float32)
        scratch = np.empty(self._size + self._stack.bias.shape[1], np.float32)
        moments = np.zeros((len(centres), N_SUMS), np.float32)
        near, far, depth = windows(self.detector)
        limits = near, 0.0 if self.near_only else far, depth
        stack = self._stack
        plain = stack.raw.reshape(len(stack.raw), -1), stack.bias.ravel(), stack.drift
        needed = stack if stack.smear.size or stack.mask.size or stack.drift.shape[1] > 1 else None
        window_moments(
            plain, needed, self._spans, index, centres, limits, samples, scratch, moments
        )
        if (skipped := self._skipped[index[0]]).any():
            moments[skipped] = 0
            if keep:
                samples[skipped] = MASKED
        return np.ascontiguousarray(moments.T), samples

    def samples(self) -> np.ndarray:
        """Return the samples, in adu, with a row for each cell. Masked ones hold `MASKED`."""
        return self._measure(slice(None), keep=True)[1]

    def move(self, centres: np.ndarray, tolerance: float) -> bool:
        """Measure again the cells whose centre moves by over ``tolerance``; return if any did."""
        which = np.flatnonzero(np.abs(centres - self.centres) > tolerance)
        if which.size:
            self.centres.flat[which] = centres.ravel()[which]
            self._moments[:, which] = self._measure(which)[0]
        return bool(which.size)

    def relocate(self, lost: np.ndarray) -> bool:
        """Search lost cells for their peaks and centre them there; return whether any moved."""
        which, noise = np.flatnonzero(lost), self.detector.noise
        if not which.size:
            return False
        centres, old = self.centres.copy(), self.centres.ravel()
        # A band that is lost in few frames is likelier to have moved than to be bright.
        rarest = np.argsort(lost.sum(axis=0)[which % lost.shape[1]])[: 2 * _TRIAL_SEARCHES]
        trial = np.union1d(which[:: which.size // _TRIAL_SEARCHES + 1], which[rarest])
        found = self._search(self._measure(trial, keep=True)[1])
        if np.any(np.abs(found - old[trial]) > _LONGEST_STEP / 2 * noise):
            if trial.size < which.size:
                found = self._search(self._measure(which, keep=True)[1])
            centres.flat[which] = np.where(np.isnan(found), old[which], found)
        elif which.size > old.size / 2 and self._size < _SHORTEST_PIECE * 8:
            # Small cells may show together a peak that none shows alone.
            some = which[:: which.size // 256 + 1]
            samples = self._measure(some, keep=True)[1] - old[some, None].astype(np.float32)
            together = self._search(samples.reshape(1, -1))
            centres += np.nan_to_num(together[0])
        return self.move(centres, _LONGEST_STEP / 2 * noise)

    def _search(self, samples: np.ndarray) -> np.ndarray:
        """Return the rough level of the zero peak in each row of samples; NaN if there is none."""
        found = search_for_peaks(samples, self.detector, lit=self._lit)
        # Nothing lies above a pile of saturated samples, whereas electrons lie above empty ones.
        top = np.max(samples, where=samples < MASKED / 2, initial=-np.inf)
        return np.where(found < max(self.highest, top - 8 * self.detector.noise), found, np.nan)

    def levels(self) -> Levels:
        """Return the levels from one Newton step, equation (3), for a peak of the model's width."""
        detector, near_only = self.detector, self.near_only
        flux = design_flux(detector, self.total(), near_only=near_only) if self._lit else 0.0
        locator = make_locator(detector, flux, free_width=False, near_only=near_only)
        moments = self._moments.reshape(N_SUMS, *self.shape)
        n, (count, shift) = np.maximum(moments[VALID], 1e-6), locator.combine(moments)
        overall = min(max(float(count.sum() / n.sum()), 1e-3), 1.0)
        count_variance = max(locator.variance(0, 1, overall) - overall**2, 0.1 * overall)
        expected, share = _shares(count, n, overall, count_variance / _SHARE_ERROR**2)
        empty = n * share
        step = straightened(shift / empty, locator.bend)
        step = np.clip(step, -2 * detector.noise, 2 * detector.noise)
        variance = locator.variance(1, n, share) / empty**2

        doubt = SIGNIFICANCE * np.sqrt(n * count_variance)
        # Seen from well below the peak, the weights make more empty samples than the window holds.
        astray = count - doubt > _MOST_PER_WEIGHT * moments[0]
        astray |= moments[FAR_BELOW] > _MOST_FAR_BELOW * n + 2
        depleted = count < _DEPLETED * overall * n - doubt
        # A cell too small to show its own peak is taken to have one if its frame and band do.
        together = count.sum() > SIGNIFICANCE * math.sqrt(n.sum() * count_variance)
        has_peak = (count > doubt) | (together & ~depleted & (expected > _LEAST_CELL_SHARE))
        seen = has_peak & (share > _LEAST_CELL_SHARE) & ~astray & (n >= 1)
        far = step**2 > np.maximum((_LONGEST_STEP * detector.noise) ** 2, 9 * variance)
        usual_error = math.sqrt(locator.variance(1, 1, overall) / n.mean()) / overall
        # Within this distance, the error that a step makes by being linear stays below half of its
        # statistical error.
        tolerance = math.sqrt(usual_error / (2 * locator.curvature))
        return Levels(
            value=self.centres + step,
            step=step,
            variance=np.where(seen, variance, np.inf),
            leak=locator.leak(share).astype(np.float32),
            lost=(astray | depleted | far | (share < _CLEAR_SHARE)) & (n >= 1),
            tolerance=min(tolerance, _LONGEST_STEP * detector.noise),
            flux=flux,
        )


def _shares(
    count: np.ndarray, n: np.ndarray, overall: float, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's share of empty samples: as its frame and band predict it, and as measured.

    ``count`` of a cell's ``n`` samples are empty. Each estimate is averaged with the coarser one,
    which gets the weight of ``weight`` samples.
    """
    frames, bands = (
        (count.sum(axis, keepdims=True) + weight * overall) / (n.sum(axis, keepdims=True) + weight)
        for axis in (1, 0)
    )
    expected = np.minimum(np.maximum(frames, 0) * (np.maximum(bands, 0) / overall), 1)
    return expected, np.clip((count + weight * expected) / (n + weight), 1e-3, 1)
