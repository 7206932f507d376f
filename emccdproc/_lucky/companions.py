"""Finding the stars that are close enough to the guide star to be mistaken for it.

Frames that align on the wrong star of a pair leave a ghost, and take light from the companion's
peak. So the first frames are stacked, the brightest other peak joins the aligner's pattern of
stars, and they are stacked again, until no peak is left.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .shifts import cutouts
from .speckles import CORE_RADIUS, Companion, SpeckleAligner, refined_peaks

#: A companion with less than this fraction of the guide's flux hardly ever has the brightest
#: speckle, and is ignored.
_LEAST_RATIO = 0.2
#: A peak above this fraction of the guide's is tried as a companion. It is lower than
#: `_LEAST_RATIO` because misaligned frames make a companion look up to four times fainter.
_LEAST_TRIAL = 0.06
#: A peak must exceed this many standard errors. The error comes from the scatter between frames,
#: which needs at least this many frames.
_SIGNIFICANCE, _LEAST_FRAMES = 5, 16
#: The largest number of companions that frames are aligned on.
MOST_COMPANIONS = 4
#: Peaks that are closer than this many speckle widths are taken for one star.
_LEAST_SEPARATION = 0.8


def with_companions(aligner: SpeckleAligner, cube: np.ndarray, seeing: float) -> SpeckleAligner:
    """Return the aligner with the companions that the cleaned windows in ``cube`` show.

    ``seeing`` is the FWHM of the long exposure, in pixels.
    """
    if len(cube) < _LEAST_FRAMES:
        return aligner
    reach = aligner.radius + seeing / 2
    stack = _Stack(aligner, cube, reach)
    while len(aligner.companions) < MOST_COMPANIONS and (peak := stack.next_peak()) is not None:
        # Start with a flux ratio of 1, so that the stack favours neither star before it is
        # measured.
        trial = replace(aligner, companions=(*aligner.companions, peak._replace(ratio=1.0)))
        for _ in range(3):
            trial = replace(trial, companions=_Stack(trial, cube, reach).remeasured(seeing))
        if len(trial.companions) <= len(aligner.companions):
            break
        aligner, stack = trial, _Stack(trial, cube, reach)
    return aligner


class _Stack:
    """The sharper half of the frames, aligned and band-pass filtered to remove the stars' halos."""

    def __init__(self, aligner: SpeckleAligner, cube: np.ndarray, reach: float) -> None:
        self.aligner, self.reach, fwhm = aligner, reach, aligner.fwhm
        measures = aligner.measure(cube)
        best = np.argsort(-measures["sharpness"])[: len(cube) // 2]
        x, y = measures["x"][best], measures["y"][best]
        self.offset = np.array([x.mean(), y.mean()]) - aligner.centre
        self.middle = math.ceil(reach + 3 * fwhm)
        frames = cutouts(cube[best], x, y, 2 * self.middle + 1)
        self.image = frames.mean(axis=0)
        # Groups of consecutive frames give the error, as a speckle may outlive a frame.
        groups = np.array([g.mean(axis=0) for g in np.array_split(frames[np.argsort(best)], 8)])
        narrow, wide = (
            ndimage.gaussian_filter(groups, (0, s, s)) for s in (0.25 * fwhm, CORE_RADIUS * fwhm)
        )
        self.cores = (narrow - wide).mean(axis=0)
        variance = (narrow - wide).var(axis=0, ddof=1) / len(groups)
        self.error = np.sqrt(ndimage.gaussian_filter(variance, fwhm))
        self.dy, self.dx = np.indices(self.image.shape) - self.middle
        self.height = max(float(self.cores[self.middle, self.middle]), 1e-9)

    def next_peak(self) -> Companion | None:
        """Return the highest significant peak that the aligner does not know yet, or `None`.

        `find_stars` does not suit here. The background is the guide star's own halo and rings, and
        the noise is that of its speckles, which only the scatter between frames shows.
        """
        fwhm, radius = self.aligner.fwhm, np.hypot(self.dx, self.dy)
        rings = np.rint(2 * radius).astype(int)
        labels = np.unique(rings)
        halo = np.zeros(labels[-1] + 1)
        halo[labels] = ndimage.median(self.cores, rings, labels)
        excess = self.cores - halo[rings]
        # Beside the core, a peak without a dip before it is a stretched core and no second star.
        separate = (radius > 2 * fwhm) | (self.image == ndimage.maximum_filter(self.image, 3))
        allowed = separate & (radius <= self.reach) & (excess > _SIGNIFICANCE * self.error)
        for star in (Companion(0, 0, 1), *self.aligner.companions):
            allowed &= np.hypot(self.dx - star.dx, self.dy - star.dy) >= _LEAST_SEPARATION * fwhm
        at = np.unravel_index(np.argmax(excess * allowed), excess.shape)
        ratio = float(excess[at] * allowed[at]) / self.height
        return Companion(self.dx[at], self.dy[at], ratio) if ratio > _LEAST_TRIAL else None

    def remeasured(self, seeing: float) -> tuple[Companion, ...]:
        """Return the companions' offsets and flux ratios as measured on this stack.

        They are relative to the brightest star, unless the stars are further apart than the seeing
        and the guide was placed on another.
        """
        stars = [self._star_near(star) for star in (Companion(0, 0, 1), *self.aligner.companions)]
        guide = max(
            stars,
            key=lambda s: s.ratio * math.exp(-np.sum((self.offset + s[:2]) ** 2) * 4 / seeing**2),
        )
        return tuple(
            Companion(star.dx - guide.dx, star.dy - guide.dy, star.ratio / guide.ratio)
            for star in stars
            if star is not guide
            and star.ratio > _LEAST_RATIO * guide.ratio > 0
            and math.dist(star[:2], guide[:2]) > _LEAST_SEPARATION * self.aligner.fwhm
        )

    def _star_near(self, star: Companion) -> Companion:
        """Return the position and relative height of the peak within about a pixel of a star."""
        near = np.hypot(self.dx - star.dx, self.dy - star.dy)[1:-1, 1:-1]
        near = near <= max(1.2, near.min())
        inner = np.where(near, self.cores[1:-1, 1:-1], -np.inf)
        row, column = np.add(np.unravel_index([inner.argmax()], inner.shape), 1)
        position, height = refined_peaks(self.cores[None], row, column)
        dx, dy = (position[0] - self.middle).tolist()
        return Companion(dx, dy, float(height[0]) / self.height)
