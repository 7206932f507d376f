"""Choosing the sky pixels of a run, and pooling their sums for the fit of the gain."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._detector.physics import Detector
from .neighbours import box_maximum, box_sum

#: A pixel is sky if the mean of its neighbours lies within this many sigmas of the image's lower
#: quartile. That keeps nearly all of a flat sky, whose quartile lies 0.7 sigma below its mean.
SKY_SIGMAS = 3.2
#: It may lie higher by this share as well, for a sky that slopes. Equation (9) allows for that.
SKY_UNEVENNESS = 0.1
#: Beyond this many sigmas a pixel is hot, or a box holds a source whose surroundings are avoided. A
#: cut this far out does not bias the heights of the pulses.
SOURCE_SIGMAS = 7.0
#: The gain is measured in at most this many stretches of the run, which gives several for each term
#: of its polynomial.
MOST_STRETCHES = 48
#: The serial smear that a model may lack. It is assumed where the sky pixels form no image in which
#: to measure it, as for light curves.
UNSEEN_SMEAR = 0.01
#: One electron gives a pulse of this many times the mean gain once in 60 million. Limits in sigmas
#: are raised by as much, to allow for that long tail.
TAIL = 18
#: A ``noise_share`` above this means that many pixels have one frame, as two frames give 0.5. The
#: spread between pixels cannot then be told from their noise.
_SINGLE_FRAME_SHARE = 0.6


@dataclass(frozen=True)
class SkyPixels:
    """Where the sky is, and how the run's mean varies across it. Variances are in adu squared."""

    mask: np.ndarray
    #: The variance between the pixels' means. It includes their noise, which is ``noise_share``
    #: times the variance of one sample.
    spread: float = 0.0
    noise_share: float = 0.0
    #: The variance that neighbours share, over the squared level. It is small on a true sky.
    structure: float = 0.0
    #: The share of a pixel's charge that may be smeared on, beyond what the model undoes.
    smear: float = UNSEEN_SMEAR

    @classmethod
    def find(cls, flux: np.ndarray, counts: np.ndarray, detector: Detector) -> SkyPixels:
        """Return the sky of an analogue image.

        ``counts`` is each pixel's number of frames, and 0 for pixels to leave out. A pixel is
        chosen by its neighbours alone, so that its own samples stay unbiased.

        This is not `measure_sky`, which follows a slope. The gain is fitted to the pooled samples
        of pixels that all have one level, as a spread of levels would mimic a higher gain.
        """
        flux, counts = flux.astype(np.float32), counts.astype(np.float32)
        events = flux * counts
        others = box_sum(counts[None])[0] - counts
        around = (box_sum(events[None])[0] - events) / np.maximum(others, 1)
        seen = (counts > 0) & (others > 0)
        some = (around.ravel() if seen.all() else around[seen])[:: seen.size // 4000 | 1]
        if not some.size:
            return cls(seen)
        low, most = max(float(np.quantile(some, 0.25)), 0.0), float(others.max())
        variance = float(detector.analogue_variance(np.array(low + 2 / most)))
        limit, sigma = (1 + SKY_UNEVENNESS) * low, math.sqrt(variance / most)
        mask = seen & (around <= limit + SKY_SIGMAS * sigma)
        # A pixel lies in its neighbours' boxes. If its own electrons could make one of them count
        # as a source, the sky beside stars would lose its high pulses. So for this test they are
        # replaced by the sky's level.
        excess = (around - np.float32(limit + SOURCE_SIGMAS * sigma + TAIL / most)) * others
        excess[~seen] = -np.inf
        own_excess = events - np.float32(low) * counts
        if excess.max() > own_excess.min():
            mask &= box_maximum(excess) <= own_excess
        n = float(counts.max())
        mask &= (
            flux <= limit + SKY_SIGMAS * sigma + SOURCE_SIGMAS * math.sqrt(variance / n) + TAIL / n
        )
        if (n_sky := int(np.count_nonzero(mask))) < 2:
            return cls(np.zeros_like(mask))
        weights = mask.astype(np.float32)
        level = _total(flux, weights) / n_sky
        own = (flux - np.float32(level)) * weights
        around -= np.float32(_total(around, weights) / n_sky)
        spread, shared = _total(own, own) / n_sky, _total(own, around) / n_sky
        noise_share = _total(1 / np.maximum(counts, 1), weights) / n_sky
        if noise_share > _SINGLE_FRAME_SHARE:  # use only the variance that neighbours share
            spread, noise_share = max(shared, 0.0), 0.0
        sure = max(shared - 3 * sigma * math.sqrt(2 * variance / n / n_sky), 0.0)
        structure = sure / max(level, 1e-9) ** 2
        smear = _smear(own, n_sky) / (2 * max(level, 1e-9) / n)
        return cls(mask, spread * detector.gain**2, noise_share, structure, smear)


def _total(a: np.ndarray, b: np.ndarray) -> float:
    """Return the sum of two images' product. Summing rows first keeps float32 precise."""
    return float(np.einsum("yx,yx->y", a, b).sum(dtype=float))


def _smear(residual: np.ndarray, n: int) -> float:
    """Return the difference between the neighbours' covariances along the two axes.

    The result is at least half of its own error. ``residual`` is zero except in the sky's ``n``
    pixels.
    """
    excess = _total(residual[:, 1:], residual[:, :-1]) - _total(residual[1:], residual[:-1])
    return max(abs(excess), _total(residual, residual) / math.sqrt(2 * n)) / n


@dataclass(frozen=True)
class SkySample:
    """The sky's pixels pooled, with a row for each time bin or stretch of the run."""

    pixels: SkyPixels
    #: The class in the run's sampling of each of these pixels.
    classes: np.ndarray
    #: (rows, features), and the samples and frames behind them.
    sums: np.ndarray
    n_samples: np.ndarray
    n_frames: np.ndarray
    #: The variance of the sky's level in time within each row, in adu squared.
    flicker: np.ndarray

    @property
    def means(self) -> np.ndarray:
        """The features' means."""
        return self.sums / np.maximum(self.n_samples, 1)[:, None]

    @property
    def middles(self) -> np.ndarray:
        """The number of the frame in the middle of each row."""
        return np.cumsum(self.n_frames) - (self.n_frames + 1) / 2

    def in_stretches(self, detector: Detector) -> SkySample:
        """Return the sample in at most `MOST_STRETCHES` rows.

        Neighbouring rows are joined, and their differences in level then count as flicker.
        """
        if (n_rows := len(self.sums)) <= MOST_STRETCHES:
            return self
        firsts = np.arange(MOST_STRETCHES) * n_rows // MOST_STRETCHES
        stretch = np.searchsorted(firsts, np.arange(n_rows), side="right") - 1

        def total(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values, firsts, axis=0)

        joined = replace(
            self,
            sums=total(self.sums),
            n_samples=total(self.n_samples),
            n_frames=total(self.n_frames),
        )
        level = joined.means[:, 0]
        scatter = total(self.n_samples * (self.flicker + (self.means[:, 0] - level[stretch]) ** 2))
        noise = detector.analogue_variance(np.maximum(level, 0) / detector.gain) * detector.gain**2
        scatter -= noise * np.maximum(total(1.0 * (self.n_samples > 0)) - 1, 0)
        return replace(joined, flicker=scatter / np.maximum(joined.n_samples, 1))
