"""Following the gain for a task that keeps no image: from sky pixels that the task chooses."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._detector.model import conditioned_detector
from .._kernels.accumulate import LINEAR
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics
from .features import smooth_features
from .flicker import FLICKER_SIGMAS
from .gain import GainCurve, parse_follow_gain, weigh_gain
from .gain_fit import fit_gain
from .images import sampling_of
from .shrinkage import belief
from .sky import _SINGLE_FRAME_SHARE, MOST_STRETCHES, SkyPixels, SkySample
from .sums import PixelSums

# A batch is cut into pieces of at least this many samples, so that a short run shows its trend too.
_FEWEST_SAMPLES = 1 << 15


@dataclass
class MonitorState:
    """For each piece by its first frame: its frames, samples, flicker and features' sums."""

    # For each piece of the run, by its first frame: the numbers of frames and of samples, the
    # flicker, and the features' sums.
    pieces: dict[int, np.ndarray] = field(default_factory=dict)
    #: Each pixel's sum and its number of samples.
    totals: np.ndarray | float = 0.0


class GainMonitor:
    """Measures the gain within another reducer, with the same empty, add, merge and finish."""

    def __init__(self, preprocessor: Preprocessor, follow_gain: Any = None) -> None:
        self._preprocessor, self._follow = preprocessor, parse_follow_gain(follow_gain)
        self._features = smooth_features(conditioned_detector(preprocessor.model))

    def empty(self) -> MonitorState:
        """Return the state before any frame."""
        return MonitorState()

    def add(self, state: MonitorState, first_frame: int, samples: np.ndarray) -> None:
        """Add float32 (frames, pixels), always of the same sky pixels, with NaN where masked."""
        n_frames, n_pixels = samples.shape
        if n_pixels < 2 or self._features.kind == LINEAR:  # without a register no gain drifts
            return
        step = max(_FEWEST_SAMPLES // n_pixels, -(-n_frames // (MOST_STRETCHES // 4)), 8)
        for start in range(0, n_frames, step):
            part, sums = samples[start : start + step], PixelSums.empty(self._features, n_pixels)
            sums.add_samples(self._features, part[:, None])
            counts = len(part) - sums.extra("lost")
            row = [len(part), counts.sum(), _flicker(part, counts), *sums.sums.sum(axis=1)]
            state.pieces[first_frame + start] = np.array(row)
            state.totals = state.totals + np.array([sums.sums[0], counts])

    def merge(self, state: MonitorState, other: MonitorState) -> MonitorState:
        """Return the state of the frames of both."""
        return MonitorState(state.pieces | other.pieces, state.totals + other.totals)

    def finish(self, state: MonitorState, statistics: FrameStatistics) -> GainCurve:
        """Return the gain along the run."""
        if not isinstance(state.totals, np.ndarray) or np.count_nonzero(state.totals[1]) < 2:
            return GainCurve()
        preprocessor, (total, counts) = self._preprocessor, state.totals[:, state.totals[1] > 0]
        phases, classes = preprocessor.bias.phase_classes
        sampling = sampling_of(statistics, np.inf, preprocessor, phases)
        if len(sampling.shares) != len(phases):  # with a smear, nearly all pixels are of class 0
            classes = np.zeros(1, int)
        spread, noise_share = float(np.var(total / counts, ddof=1)), float(np.mean(1 / counts))
        pixels = SkyPixels(
            counts > 0, *((spread, noise_share) if noise_share < _SINGLE_FRAME_SHARE else ())
        )
        rows = np.array([state.pieces[start] for start in sorted(state.pieces)])
        sample = SkySample(pixels, classes, rows[:, 3:], rows[:, 1], rows[:, 0], rows[:, 2])
        fit = fit_gain(sample, self._features, sampling, preprocessor.model)
        return weigh_gain(fit, preprocessor.model, pixels, self._follow)


def _flicker(samples: np.ndarray, counts: np.ndarray) -> float:
    """Return the variance in time of the sky, as the covariance of two halves of its pixels."""
    half = samples.shape[1] // 2
    if len(samples) < 2:
        return 0.0
    if counts.min() == len(samples):
        a, b = samples[:, :half].mean(axis=1), samples[:, half:].mean(axis=1)
    else:
        parts = np.ma.masked_invalid(samples[:, :half]), np.ma.masked_invalid(samples[:, half:])
        means = np.ma.array([part.mean(axis=1) for part in parts])
        a, b = means.data[:, ~np.ma.getmaskarray(means).any(axis=0)]
    if len(a) < 2:
        return 0.0
    covariance, noise = float(np.cov(a, b)[0, 1]), float(np.var(a - b)) / 2
    return covariance * float(belief(covariance, FLICKER_SIGMAS * noise / np.sqrt(len(a))))
