"""Following the whole field through drift and jumps, to a pixel or two.

A *view* is a frame that has been binned into *cells*, smoothed, and had its background subtracted.
Each frame's view is compared at every shift with a template, the mean view of the first frames. All
the stars take part, so the guide is not mistaken for a neighbour, and a planet works as well.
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

#: Frames are binned by at least two, and to at most this many cells along each axis.
_MOST_CELLS = 128
#: The sigmas, in cells, that smooth the speckles away and that measure the background.
_SMOOTHING, _BACKGROUND = 1.0, 6.0
#: This many standard deviations of the sky's noise are subtracted from a view before it is matched.
_SKY_ERRORS = 3.0
#: The template is made from about this many of the first frames, evenly spaced.
_FIRST_VIEWS = 32
#: This fraction of the template's sum of squares is added to the denominator of every score, so
#: that an overlap of empty sky scores near zero.
_EMPTY_SHARE = 0.25
#: The lowest score that is accepted near the previous position, and the lowest that is accepted as
#: a jump. A perfect match scores 1; a field dimmed to a sixth and to a third of its light gives
#: these.
_LEAST_SCORE, _LEAST_JUMP_SCORE = 0.25, 0.5
#: A match within this many cells of the previous position is preferred to the best match, if it has
#: at least this fraction of the best score.
_NEAR, _NEAR_SHARE = 3.0, 0.7
#: The matches that are kept for each frame.
_MATCHES = 4
#: The lengths in frames of two running medians: one smooths the path, and the other removes the
#: image motion that the seeing causes.
_PATH_FRAMES, SEEING_FRAMES = 5, 15
#: In pixels. A field that stays this close to its usual place is well inside any guide's window.
_STILL = 4.0
#: A field also counts as still if it stays within this many times its median step from frame to
#: frame, which the seeing causes.
_STEPS = 1.5
#: If the median step exceeds this fraction of the frame's size, the matches are taken to be noise.
_NOISE_STEP = 0.15


@dataclass(frozen=True)
class Viewer:
    """Makes views: small upright images of whole frames, without speckles or background."""

    preprocessor: Preprocessor
    first: FirstImage
    path: Path

    @property
    def cell(self) -> int:
        """The binning factor: the width of a cell in pixels."""
        return max(math.ceil(max(self.first.bad.shape) / _MOST_CELLS), 2)

    def views(self, batch: Batch, frames: np.ndarray) -> np.ndarray:
        """Return the views of some frames of a batch, in electrons per cell."""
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
        """Return the views less `_SKY_ERRORS` times the sky's noise, clipped at zero."""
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
        """Return a follower made from the first batches, and whether the field moves in them."""
        parts = []
        for batch in batches:
            step = max(viewer.first.n_frames // _FIRST_VIEWS, 1)
            frames = np.arange(-batch.start % step, len(batch), step)
            parts += [viewer.above_sky(batch, g) for g in in_groups(frames, viewer.first.bad.size)]
        views = np.concatenate(parts)
        energy = np.sum(views**2, axis=(1, 2))
        follower = cls(viewer, views[np.argmax(energy >= np.median(energy) / 2)])
        places = _choose_matches(matches := follower._match(views))
        if not (found := np.isfinite(places[:, 0])).any():
            return follower, False
        aligned = shifted(views[found], -np.rint(places[found, ::-1]).astype(int), np.nan)
        seen = np.maximum(np.sum(~np.isnan(aligned), axis=0, dtype=np.float32), 1)
        moves = follower._moves(matches, places[found], _PATH_FRAMES)
        return cls(viewer, np.nansum(aligned, axis=0) / seen), moves

    def matches(self, batch: Batch, frames: np.ndarray) -> np.ndarray:
        """Return the best few (dx, dy, score) for each of these frames, with shifts in cells."""
        return self._match(self.viewer.above_sky(batch, frames))

    def path(self, matches: np.ndarray) -> Path:
        """Return the path from all frames' `matches`, without offsets if the field is still."""
        places = _choose_matches(matches)
        lost = np.isnan(places[:, 0])
        if lost.all() or not self._moves(matches, places[~lost], SEEING_FRAMES):
            return self.viewer.path
        places = running_median(places[~lost], _PATH_FRAMES) * self.viewer.cell
        places = places[np.maximum(np.cumsum(~lost) - 1, 0)]
        return replace(self.viewer.path, offsets=np.rint(places - places[0]).astype(int), lost=lost)

    def _moves(self, matches: np.ndarray, places: np.ndarray, length: int) -> bool:
        """Return whether the positions' running median moves more than the seeing explains."""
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
        """Return the best few (dx, dy, score) of each view against the template.

        The score is about 2 sum(a b) / sum(a**2 + b**2). The sums cover only the overlap of the two
        images, so that stars may enter and leave the frame.
        """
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
    """Return the running median of each column, which preserves both steady drift and jumps."""
    return ndimage.median_filter(rows, (length, 1), mode="mirror")


def _overlap_sums(cube: np.ndarray) -> np.ndarray:
    """Return each image's sum over the part that another of its shape covers, at every shift."""
    for _ in range(2):
        sums = np.cumsum(cube, axis=2)
        cube = np.concatenate([sums, sums[..., -1:] - sums[..., :-1]], axis=2).swapaxes(1, 2)
    return cube


def _choose_matches(matches: np.ndarray) -> np.ndarray:
    """Return one (dx, dy) for each frame from its matches, or NaN if none scores high enough.

    A good match near the previous frame's is preferred to a slightly better one far away.
    """
    places, last = np.full((len(matches), 2), np.nan), (0.0, 0.0)
    for frame, rows in enumerate(matches):
        options = rows.tolist()
        least = max(_NEAR_SHARE * options[0][2], _LEAST_SCORE)
        near = [m for m in options if m[2] >= least and math.dist(m[:2], last) <= _NEAR]
        if near or options[0][2] >= _LEAST_JUMP_SCORE:
            places[frame] = last = (near or options)[0][:2]
    return places
