"""Ranking frames at each spatial frequency, by the amplitude that the guide has there.

The amplitude is the object's times the atmosphere's, so the order of the frames does not depend on
what the object is: a companion is neither favoured nor suppressed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from astropy.table import QTable
from scipy import fft, special
from scipy.signal import fftconvolve

from .._detector.physics import Detector
from .._errors import warn
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .alignment import Alignment, FirstFrames
from .measures import fair_brightness, in_groups
from .shifts import cutouts, frequencies, phase_ramps, smoothed_spectrum

#: The weight of a frame's overall quality in its score, where a noise-free amplitude has weight 1.
#: A sharp frame is likely to be good at every frequency, so quality decides where noise dominates.
_QUALITY_WEIGHT = 0.3
#: Noise alone can make this fraction of a frequency's variance look like signal, so it is ignored.
_LEAST_SIGNAL = 0.1
#: The radius of the taper around the guide, in units of its FWHM; the width of the box that is
#: transformed, in such radii; and the largest width of that box, in pixels.
_TAPER_RADIUS, _BOX_RADII, _LARGEST_BOX = 1.2, 3.0, 256
#: At least this many of the first frames are selected when measuring the noise after selection.
_LEAST_SELECTED = 16
#: The edges of the histograms of scores. They are evenly spaced in arcsinh(score).
_EDGES = np.sinh(np.linspace(-2.0, 3.5, 129))


class FrequencyScores:
    """Scores frames at each spatial frequency of a box around the guide.

    At each frequency the scores have a variance near 1.
    """

    def __init__(
        self,
        alignment: Alignment,
        first: FirstFrames,
        measures: np.ndarray,
        table: QTable,
        detector: Detector,
        numbers: list[int],
    ) -> None:
        self.alignment, self.detector, self.rank = alignment, detector, np.array(table["rank"])
        self.usable = np.isfinite(table["quality"])
        self._x, self._y = measures["x"], measures["y"]
        brightness = fair_brightness(measures["brightness"])
        self._transparency = (brightness / np.nanmedian(brightness)).astype(np.float32)
        quantile = 1 - (self.rank + 0.5) / self.usable.sum()
        self._standing = special.ndtri(np.where(self.usable, quantile, 0.5)).astype(np.float32)

        radius = max(_TAPER_RADIUS * alignment.guide.width, 3 * alignment.fwhm)
        radius += max((math.hypot(c.dx, c.dy) for c in alignment.companions), default=0) / 2
        self.size = min(2 * fft.next_fast_len(math.ceil(_BOX_RADII * radius / 2)), _LARGEST_BOX)
        distance = np.hypot(*np.indices((self.size, self.size)) - self.size // 2)
        distance /= min(radius, self.size / _BOX_RADII)
        self._taper = np.exp(-(distance**6)).astype(np.float32)
        self._calibrate(first.windows, first.numbers)
        self._count_frames(first, numbers)
        if not self.slope.any():
            warn(
                "The guide is too faint or too smooth to tell which frames are best at any spatial "
                'frequency, so whole frames were selected. selection="frame" does that with less '
                "noise."
            )

    def _calibrate(self, windows: np.ndarray, frames: np.ndarray) -> None:
        """Measure each frequency's mean amplitude and its weight, on the first frames."""
        boxes = self._boxes(windows, frames)
        transparency = self._transparency[frames, None, None]
        spectra = fft.rfft2(boxes * self._taper) / transparency
        noise = np.mean(self._variance(boxes, self._taper**2) / transparency.ravel() ** 2)
        rest = (np.rint(at[frames]) - at[frames] for at in (self._x, self._y))
        variance = np.var(spectra * phase_ramps(boxes.shape[1:], *rest), axis=0)
        signal = 1 - noise / np.maximum(smoothed_spectrum(variance, 2), 1e-30)
        # Scales larger than the guide's FWHM come from the best whole frames, which keeps aperture
        # sums the same as theirs.
        cycles = np.hypot(*frequencies(boxes.shape[1:])) * self.alignment.guide.width
        signal *= -np.expm1(-(cycles**2))
        weight = np.maximum(signal - _LEAST_SIGNAL, 0) / (1 - _LEAST_SIGNAL)
        # If even the highest weight is this low, it is only the largest of many noisy values.
        weight *= weight.max() > _LEAST_SIGNAL
        amplitudes, norm = np.abs(spectra), np.hypot(weight, _QUALITY_WEIGHT)
        spread = np.sqrt(smoothed_spectrum(amplitudes.var(axis=0), 1))
        self._mean = amplitudes.mean(axis=0)
        #: The score's slope against the amplitude. Where it is 0, whole frames are selected.
        self.slope = (weight / norm / np.maximum(spread, 1e-30)).astype(np.float32)
        self._quality_share = (_QUALITY_WEIGHT / norm).astype(np.float32)
        variance = self.detector.analogue_variance(boxes.mean(axis=0) + self.alignment.guide.sky)
        variance = np.maximum(variance, 1e-30) * self._taper
        #: The share of the guide's noise that is within a kernel's reach of each pixel of the box.
        self.noise_in_reach = fftconvolve(variance / variance.sum(), self._taper, "same")

    def _count_frames(self, first: FirstFrames, numbers: list[int]) -> None:
        """Set ``counts``, the number of frames to select at each frequency.

        It is chosen to give the noise of a stack of n whole frames, for each n in ``numbers``. The
        taper in `kernels` mixes in frames selected at neighbouring frequencies, so fewer than n are
        needed.
        """
        scores = self._scores(self._boxes(first.windows, first.numbers), first.numbers)[0]
        ranks = np.argsort(np.argsort(-scores, axis=0, kind="stable"), axis=0)
        #: For each number of frames kept.
        self.counts: dict[int, np.ndarray] = {}
        for n in numbers:
            wanted = min(max(n / self.usable.sum() * len(scores), _LEAST_SELECTED), len(scores))
            share = np.ones(self.slope.shape)
            for _ in range(3):
                count = np.maximum(np.rint(share * wanted), 1)
                kernels = fft.ifftshift(self.kernels((ranks < count) / count), (1, 2))
                noise = np.sum(np.abs(fft.rfft2(kernels)) ** 2, axis=0)
                share = np.minimum(smoothed_spectrum(noise * count, 2), 1)
            self.counts[n] = np.where(self.slope > 0, np.maximum(n * share, 1), n)

    def kernels(self, weights: np.ndarray) -> np.ndarray:
        """Return weights per frequency as convolution kernels, centred on ``size // 2``.

        They are tapered like the guide. Otherwise a weight's steps from one frequency to the next
        would scatter the speckles of bright stars all over the sky.
        """
        kernels = fft.irfft2(weights.astype(np.complex64), self._taper.shape)
        return self.with_sums(fft.fftshift(kernels, (1, 2)) * self._taper, weights[:, 0, 0].real)

    def with_sums(self, boxes: np.ndarray, sums: np.ndarray | float) -> np.ndarray:
        """Return each box plus the multiple of the taper that brings its total to ``sums``."""
        missing = (sums - boxes.sum(axis=(1, 2))) / self._taper.sum()
        return boxes + missing[:, None, None].astype(np.float32) * self._taper

    def _boxes(self, windows: np.ndarray, frames: np.ndarray) -> np.ndarray:
        return cutouts(windows, self._x[frames], self._y[frames], self.size)

    def _variance(self, boxes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the weighted sum of each box's noise variance."""
        variance = self.detector.analogue_variance(boxes + self.alignment.guide.sky)
        return np.maximum(np.sum(variance * weights, axis=(1, 2)), 0)

    def usable_in(self, batch: Batch) -> np.ndarray:
        """Return the indices of a batch's usable frames."""
        return np.flatnonzero(self.usable[batch.start : batch.start + len(batch)])

    def of(
        self, preprocessor: Preprocessor, batch: Batch, frames: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores of some frames of a batch, and their covariance with the spectra.

        The covariance arises because a score and a spectrum contain the same photon noise.
        """
        numbers = batch.start + frames
        boxes = self._boxes(self.alignment.windows(preprocessor, batch, frames), numbers)
        return self._scores(boxes, numbers)

    def _scores(self, boxes: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spectra = fft.rfft2(boxes * self._taper)
        amplitudes, transparency = np.abs(spectra), self._transparency[numbers, None, None]
        scores = self.slope * (amplitudes / transparency - self._mean)
        scores += self._quality_share * self._standing[numbers, None, None]
        noise = self._variance(boxes, self._taper).astype(np.float32)[:, None, None]
        spectra *= noise * self.slope / (2 * transparency * np.maximum(amplitudes, 1e-20))
        return scores, spectra


@dataclass(frozen=True)
class ThresholdPass:
    """Finds the score at each frequency that `FrequencyScores.counts` frames exceed."""

    preprocessor: Preprocessor
    scores: FrequencyScores

    def empty(self) -> np.ndarray:
        """Return a histogram of scores for each frequency, with a bin beyond each end."""
        return np.zeros((self.scores.slope.size, len(_EDGES) + 1), np.int32)

    def add(self, state: np.ndarray, batch: Batch) -> None:
        """Count a batch's scores."""
        every = np.arange(len(state))
        samples = max(self.scores.size**2, self.scores.alignment.guide.bad.size)
        for frames in in_groups(self.scores.usable_in(batch), samples):
            for scores in self.scores.of(self.preprocessor, batch, frames)[0]:
                state[every, np.searchsorted(_EDGES, scores.ravel())] += 1

    def merge(self, state: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the histograms of both."""
        return state + other

    def finish(self, state: np.ndarray) -> dict[int, np.ndarray]:
        """Return the thresholds, interpolated within their bins; -inf where all frames are kept."""
        above = np.cumsum(state[:, ::-1], axis=1)[:, -2::-1]  # the frames above each edge
        thresholds, every = {}, np.arange(len(state))
        for n, counts in self.scores.counts.items():
            edge = np.clip(np.sum(above >= counts.reshape(-1, 1), axis=1) - 1, 0, len(_EDGES) - 2)
            more, fewer = above[every, edge], above[every, edge + 1]
            part = np.clip((more - counts.ravel()) / np.maximum(more - fewer, 1), 0, 1)
            level = _EDGES[edge] + part * np.diff(_EDGES)[edge]
            level[counts.ravel() > self.scores.usable.sum() - 0.5] = -np.inf
            thresholds[n] = level.reshape(self.scores.slope.shape).astype(np.float32)
        return thresholds
