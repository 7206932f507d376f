"""Following the whole field through drift and jumps, to a pixel or two.

Each frame is matched with a view of the first frames at every shift. All the stars take part, so
the guide is not mistaken for a neighbour, and the target may as well be a planet.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from .._detector.model import conditioned_detector, raw_detector
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .guide import FirstImage
from .measures import in_groups
from .path import Path
from .shifts import shifted
from .speckles import refined_peaks

#: Frames are binned by at least two, and to at most so many cells each way.
_MOST_CELLS = 128
#: The sigmas, in cells, that smooth the speckles away and that measure the background.
_SMOOTHING, _BACKGROUND = 1.0, 6.0
#: Light below so many standard errors of the sky takes no part in a match.
_SKY_ERRORS = 3.0
#: So many of the first frames, evenly spaced, make the view that the others are matched with.
_FIRST_VIEWS = 32
#: This share of the template's energy counts against any match, so that empty sky matches nothing.
_EMPTY_SHARE = 0.25
#: A perfect match scores 1. A field is followed on down to the first score, which it has at a
#: sixth of its light, and is believed to have jumped from the second, at a third of its light.
_LEAST_SCORE, _LEAST_JUMP_SCORE = 0.25, 0.5
#: A match within so many cells of the last is preferred if it has this share of the best score.
_NEAR, _NEAR_SHARE = 3.0, 0.7
#: The matches that are kept for each frame.
_MATCHES = 4
#: The frames in the running medians that smooth the path, and that average out the seeing's motion.
_PATH_FRAMES, SEEING_FRAMES = 5, 15
#: In pixels. A field that stays this close to its usual place is well inside any guide's window.
_STILL = 4.0
#: So is one that stays within so many of its usual steps from frame to frame, which seeing makes.
_STEPS = 1.5
#: Matches that usually step by over this share of the frame are matches of noise.
_NOISE_STEP = 0.15


@dataclass(frozen=True)
class Viewer:
    """Makes views: small upright images of whole frames, without speckles or background."""

    preprocessor: Preprocessor
    first: FirstImage
    path: Path

    @property
    def cell(self) -> int:
        """The pixels that are binned each way."""
        return max(math.ceil(max(self.first.bad.shape) / _MOST_CELLS), 2)

    def views(self, batch: Batch, frames: np.ndarray) -> np.ndarray:
        """Those of some frames of a batch, in electrons per cell."""
        light = self.preprocessor.samples(batch, frames=frames)
        light = light / np.float32(raw_detector(self.preprocessor.model).gain)
        light -= np.float32(self.first.sky)
        light[np.isnan(light) | self.first.bad] = 0
        light = self.path.upright(light, batch.start + frames)
        for axis in (2, 1):
            light = np.add.reduceat(light, np.arange(0, light.shape[axis], self.cell), axis)
        narrow, wide = (
            ndimage.gaussian_filter(light, (0, s, s), truncate=3) for s in (_SMOOTHING, _BACKGROUND)
        )
        return narrow - wide

    def above_sky(self, batch: Batch, frames: np.ndarray) -> np.ndarray:
        """The views less the reach of the sky's noise, and zero where that leaves nothing."""
        detector = conditioned_detector(self.preprocessor.model)
        variance = float(detector.analogue_variance(np.maximum(self.first.sky, 0.01)))
        error = self.cell * math.sqrt(variance / (4 * math.pi)) / _SMOOTHING
        return np.maximum(self.views(batch, frames) - np.float32(_SKY_ERRORS * error), 0)


@dataclass(frozen=True)
class Follower:
    """Finds a ``template`` of the field in views."""

    viewer: Viewer
    template: np.ndarray

    @classmethod
    def of(cls, viewer: Viewer, batches: Iterable[Batch]) -> tuple[Follower, bool]:
        """From the first batches; and whether the field moves in them."""
        parts = []
        for batch in batches:
            step = max(viewer.first.n_frames // _FIRST_VIEWS, 1)
            frames = np.arange(-batch.start % step, len(batch), step)
            parts += [viewer.above_sky(batch, g) for g in in_groups(frames, viewer.first.bad.size)]
        views = np.concatenate(parts)
        energy = np.sum(views**2, axis=(1, 2))
        follower = cls(viewer, views[np.argmax(energy >= np.median(energy) / 2)])
        places = _chain(matches := follower._match(views))
        if not (found := np.isfinite(places[:, 0])).any():
            return follower, False
        aligned = shifted(views[found], -np.rint(places[found, ::-1]).astype(int), np.nan)
        seen = np.maximum(np.sum(~np.isnan(aligned), axis=0, dtype=np.float32), 1)
        moves = follower._moves(matches, places[found], _PATH_FRAMES)
        return cls(viewer, np.nansum(aligned, axis=0) / seen), moves

    def matches(self, batch: Batch, frames: np.ndarray) -> np.ndarray:
        """For some frames of a batch, the best few (dx, dy, score), with shifts in cells."""
        return self._match(self.viewer.above_sky(batch, frames))

    def path(self, matches: np.ndarray) -> Path:
        """The path, from the `matches` of all frames. It has no offsets if the field stays put."""
        places = _chain(matches)
        lost = np.isnan(places[:, 0])
        if lost.all() or not self._moves(matches, places[~lost], SEEING_FRAMES):
            return self.viewer.path
        places = running_median(places[~lost], _PATH_FRAMES) * self.viewer.cell
        places = places[np.maximum(np.cumsum(~lost) - 1, 0)]
        return replace(self.viewer.path, offsets=np.rint(places - places[0]).astype(int), lost=lost)

    def _moves(self, matches: np.ndarray, places: np.ndarray, length: int) -> bool:
        """Whether the running median of the places strays further than their scatter explains."""
        best = matches[matches[:, 0, 2] >= _LEAST_SCORE, 0, :2]
        if len(best) < 2:
            return False
        step = float(np.median(np.hypot(*np.diff(best, axis=0).T)))
        if step > _NOISE_STEP * max(self.template.shape):
            return False
        slow = running_median(places, length)
        strays = np.hypot(*(slow - np.median(slow, axis=0)).T).max()
        return bool(strays > max(_STILL / self.viewer.cell, _STEPS * step))

    def _match(self, views: np.ndarray) -> np.ndarray:
        """Score 2 sum(a b) / sum(a**2 + b**2) where the two overlap, as stars come and go."""
        template, (ny, nx) = self.template, self.template.shape
        shape = tuple(fft.next_fast_len(2 * n - 1, True) for n in (ny, nx))
        spectra = fft.rfft2(views, shape) * fft.rfft2(template[::-1, ::-1], shape)
        products = fft.irfft2(spectra, shape)[:, : 2 * ny - 1, : 2 * nx - 1]
        energy = _overlap_sums(views**2) + _overlap_sums(template[None, ::-1, ::-1] ** 2)
        energy += max(_EMPTY_SHARE * float(np.sum(template**2)), 1e-20)
        scores = (2 + _EMPTY_SHARE) * products / energy
        peaks = np.where(scores == ndimage.maximum_filter(scores, (1, 3, 3)), scores, 0)
        peaks, every = peaks.reshape(len(views), -1), np.arange(len(views))
        matches = np.empty((len(views), _MATCHES, 3))
        for match in matches.swapaxes(0, 1):
            best = peaks.argmax(axis=1)
            places = refined_peaks(scores, *np.divmod(best, 2 * nx - 1))[0]
            match[:, :2], match[:, 2] = places - (nx - 1, ny - 1), peaks[every, best]
            peaks[every, best] = 0
        return matches


def running_median(rows: np.ndarray, length: int) -> np.ndarray:
    """Along the first axis of a table. It keeps both a steady drift and a jump as they are."""
    return ndimage.median_filter(rows, (length, 1), mode="mirror")


def _overlap_sums(cube: np.ndarray) -> np.ndarray:
    """Each image's sum over the part that another of its shape covers, at every shift."""
    for _ in range(2):
        sums = np.cumsum(cube, axis=2)
        cube = np.concatenate([sums, sums[..., -1:] - sums[..., :-1]], axis=2).swapaxes(1, 2)
    return cube


def _chain(matches: np.ndarray) -> np.ndarray:
    """Choose each frame's (dx, dy) among its matches, best first; NaN if none will do."""
    places, last = np.full((len(matches), 2), np.nan), (0.0, 0.0)
    for frame, rows in enumerate(matches):
        options = rows.tolist()
        least = max(_NEAR_SHARE * options[0][2], _LEAST_SCORE)
        near = [m for m in options if m[2] >= least and math.dist(m[:2], last) <= _NEAR]
        if near or options[0][2] >= _LEAST_JUMP_SCORE:
            places[frame] = last = (near or options)[0][:2]
    return places
