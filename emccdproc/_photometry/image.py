"""The mean of some frames, and what can be found in it before the stars' profile is known."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from .._kernels import stamps

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# A pixel is hot if its four neighbours hold less than this share of its excess. Those of a star one
# pixel wide hold more.
_HOT_CONTRAST = 0.06
_HOT_SIGMAS = 6.0
# On a star, fewer electrons than this do little harm, and may be what one hit adds to the mean.
_HOT_ON_A_STAR = 1.0
# In smaller frames one star may fill most of a row.
_SHORTEST_LINE = 32
# A saturated core is filled with this many times the light at its rim, so that it stays the peak.
_CORE_OVER_RIM = 1.5
# A blur less one that is twice as wide has less noise than the blur: that of so many more samples.
_DIFFERENCE_SAMPLES = 2.2
# A star's size is chosen among the blurs that show it with this share of the best significance.
_NEARLY_AS_CLEAR = 0.6
# The best is that of a wide blur, which merges neighbours. So a point of these sigmas counts too.
_SURE_SIGMAS = 10.0
# The most area above half of a point's height, in FWHM squared: that of two or three blurred stars.
_POINT_AREA = 3.0


class ImageSum:
    """Frames that are added after whole shifts, so that the stars coincide."""

    def __init__(self, camera: stamps.Camera) -> None:
        self._camera, self._sums = camera, np.zeros((3, *camera.flat.shape), np.float32)
        self._sky, self._fractions = 0.0, np.zeros(2)
        self.n_frames = 0

    def add(
        self,
        cube: np.ndarray,
        frames: np.ndarray,
        shifts: np.ndarray | None = None,
        skies: np.ndarray | None = None,
    ) -> None:
        """Add some frames of a cube. Their ``skies`` keep steps out of the image's edges."""
        shifts = np.zeros((len(cube), 2)) if shifts is None else shifts
        skies = np.zeros(len(cube)) if skies is None else np.ascontiguousarray(skies)
        whole = np.rint(shifts).astype(np.int64)
        stamps.add_shifted(cube, self._camera, frames, whole, skies, self._sums)
        self._sky += float(skies[frames].sum())
        self._fractions += (shifts - whole)[frames].sum(axis=0)
        self.n_frames += len(frames)

    def leave_out(self, pixels: np.ndarray) -> None:
        """Forget what was added to these pixels."""
        self._sums[:, pixels] = 0

    def mean(self) -> MeanImage:
        """The image so far."""
        light, count, saturated = self._sums.astype(float)
        n = max(self.n_frames, 1)
        image = np.where(count > 0, light / np.maximum(count, 1) + self._sky / n, 0)
        return MeanImage(image, count, saturated > 0.02 * n, self._camera, self._fractions / n)


@dataclass(frozen=True)
class MeanImage:
    """Electrons per pixel per frame, less the dark and over the flat field."""

    light: np.ndarray
    #: The samples behind each pixel, and whether more than a stray one was saturated.
    count: np.ndarray
    saturated: np.ndarray
    camera: stamps.Camera
    #: How far (dx, dy) the image's stars lie from those of a frame with no shift.
    offset: np.ndarray

    @cached_property
    def usable(self) -> np.ndarray:
        """The pixels whose value can be fitted."""
        return (self.count > 0) & ~self.saturated

    @cached_property
    def dark(self) -> float:
        """The usual dark charge."""
        return float(np.median(self.camera.dark))

    def variance(self, light: np.ndarray | float) -> np.ndarray:
        """The variance of one sample under this light."""
        return self.camera.excess * np.maximum(np.add(light, self.dark), 0) + self.camera.floor

    def smoothed(self, image: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """A Gaussian mean of an image's usable pixels, and the number of samples that it is worth.

        Saturated pixels take the highest value around them, so that their star keeps one peak.
        """
        count = np.where(self.saturated, self.count.max(), self.count)
        image = np.where(self.usable, image, 0)
        labels, n_cores = ndimage.label(ndimage.binary_dilation(self.saturated))
        if n_cores:
            peaks = ndimage.maximum(image, labels, np.arange(n_cores + 1))
            image = np.where(self.saturated, _CORE_OVER_RIM * np.asarray(peaks)[labels], image)
        weight = np.maximum(ndimage.gaussian_filter(count, sigma, mode="constant"), 1e-9)
        mean = ndimage.gaussian_filter(image * count, sigma, mode="constant") / weight
        return mean, weight * max(4 * math.pi * sigma**2, 1) * weight / max(count.max(), 1)

    def background(self, image: np.ndarray, fwhm: float) -> np.ndarray:
        """A smooth sky under the stars: the running median of the means of small squares."""
        side, (ny, nx) = max(round(2 * fwhm), 4), image.shape
        count = self.count * self.usable
        if ny * nx < 9 * side**2:
            count = count.copy()
            count[1 : ny - 1, 1 : nx - 1] = 0
            return np.full(image.shape, np.sum(image * count) / max(count.sum(), 1))

        def squares(array: np.ndarray) -> np.ndarray:
            rows = np.add.reduceat(array, np.arange(0, ny, side), axis=0)
            return np.add.reduceat(rows, np.arange(0, nx, side), axis=1)

        counts = squares(count)
        means = squares(image * count) / np.maximum(counts, 1)
        means[counts == 0] = np.median(means[counts > 0]) if counts.any() else 0
        means = ndimage.median_filter(means, 5, mode="mirror")
        rows, columns = ((np.arange(n) + 0.5) / side - 0.5 for n in (ny, nx))
        wide = np.array([np.interp(columns, np.arange(len(row)), row) for row in means])
        return np.array([np.interp(rows, np.arange(len(column)), column) for column in wide.T]).T

    def significance(
        self, excess: np.ndarray, under: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        """The sigmas of an excess over some light, on the scale where shot noise is even."""
        quiet, lit = self.variance(under), self.variance(under + np.maximum(excess, 0) * 2 / 3)
        return 2 * excess * np.sqrt(samples) / (np.sqrt(quiet) + np.sqrt(lit))

    def hot_pixels(self) -> np.ndarray:
        """The pixels that stand out alone, more sharply than any star."""
        sky = self.background(self.light, 4)
        excess = np.where(self.usable, self.light - sky, np.inf)
        around, beyond = (_mean_of_four(excess, step) for step in (1, 2))
        # On a wide star, the pixel and its neighbours are judged over the light that lies beyond.
        strong = np.isfinite(beyond) & (excess > 2 * around + _HOT_ON_A_STAR)
        under = np.where(strong, np.maximum(beyond, 0), 0)
        sharp = self.usable & (around - under < _HOT_CONTRAST * (excess - under))
        height = np.where(sharp, excess - under, 0)
        return sharp & (self.significance(height, sky + under, self.count) > _HOT_SIGMAS)

    def warm_lines(self) -> np.ndarray:
        """Single rows and columns that stand out along most of their length, as no star does."""
        warm = np.zeros(self.light.shape, bool)
        if min(warm.shape) < _SHORTEST_LINE:
            return warm
        for light, lines in ((self.light, warm), (self.light.T, warm.T)):
            sides = np.pad(light, [(1, 1), (0, 0)], "reflect")
            steps = np.median(light - sides[:-2], axis=1), np.median(light - sides[2:], axis=1)
            excess = np.minimum(*steps)
            # The lines' own scatter holds the noise, and any pattern that all of them have.
            scatter = mad_std(steps[0])
            noise = np.sqrt(2 * self.variance(np.median(light)) / self.count.max() / len(light.T))
            lines[excess > _HOT_SIGMAS * max(scatter, noise)] = True
        return warm

    def clearest_star(self, box: tuple[slice, ...], near: np.ndarray) -> tuple[float, float]:
        """The sigmas and FWHM of the clearest blob among the pixels ``near``, within a box."""
        part = replace(
            self, light=self.light[box], count=self.count[box], saturated=self.saturated[box]
        )
        largest = max(min(max(part.light.shape) / 6, 14), 1)
        sigmas = 0.5 * math.sqrt(2) ** np.arange(int(2 * math.log2(2 * largest)) + 3)
        blurs = [part.smoothed(part.light, sigma) for sigma in sigmas]
        found = []
        for sigma, (sharp, samples), (blunt, _) in zip(sigmas, blurs, blurs[2:], strict=False):
            significance = part.significance(sharp - blunt, blunt, _DIFFERENCE_SAMPLES * samples)
            clear = np.where(near[box], significance, 0)
            y, x = divmod(int(np.argmax(clear)), clear.shape[1])
            # The contrast of a Gaussian is greatest at a scale of its own sigma over root two.
            fwhm = sigma * math.sqrt(2) * FWHM_PER_SIGMA
            # A hot pixel has its greatest contrast on the finest scale.
            resolved = (sharp - blunt)[y, x] > blurs[0][0][y, x] - blurs[2][0][y, x]
            sure = resolved and clear[y, x] > _SURE_SIGMAS and _is_a_point(sharp, y, x, fwhm)
            found.append((clear[y, x], (sharp - blunt)[y, x], fwhm, sure))
        clearest = max(blob[0] for blob in found)
        candidates = [b for b in found if b[3] or b[0] >= _NEARLY_AS_CLEAR * clearest] or found
        return clearest, max(candidates, key=lambda blob: blob[1])[2]


def _mean_of_four(image: np.ndarray, step: int) -> np.ndarray:
    """The mean of the pixels that lie this far above, below and to each side."""
    padded = np.pad(image, step, mode="reflect" if min(image.shape) > step else "edge")
    middle, before, after = slice(step, -step), slice(None, -2 * step), slice(2 * step, None)
    sides = padded[middle, before] + padded[middle, after]
    return (sides + padded[before, middle] + padded[after, middle]) / 4


def _is_a_point(image: np.ndarray, y: int, x: int, fwhm: float) -> bool:
    """Whether a peak in a blurred image is that of a star of this FWHM, or of a few.

    The rim of a defocused star and a speckle on its halo are parts of something much larger.
    """
    labels = ndimage.label(image > (image[y, x] + np.median(image)) / 2)[0]
    return bool(np.count_nonzero(labels == labels[y, x]) < _POINT_AREA * fwhm**2)
