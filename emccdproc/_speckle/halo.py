"""The seeing disc: where it lies in the frame, and what the frame's edges do to a wide pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS
from scipy import fft, ndimage, special

from .._scene import Noise, measure_sky
from .._scene.stars import FWHM_PER_SIGMA
from .frequencies import half_plane
from .window import Window


def above_sky(mean: np.ndarray, shape: tuple[int, int], low: float) -> np.ndarray:
    """Return the long exposure less its sky, smoothed down to the frequency ``low``."""
    exposure = fft.irfft2(mean, shape)
    sky = measure_sky(exposure, Noise(0.0).widened_to(exposure), scale=None)
    return fft.irfft2(mean * np.exp(-((np.hypot(*half_plane(shape)) / low) ** 2)), shape) - sky


@dataclass(frozen=True)
class Halo:
    """The primary's long exposure."""

    shape: tuple[int, int]
    #: Its (x, y) and FWHM, in pixels.
    centre: np.ndarray
    fwhm: float
    #: For each pixel, the fraction of the frames in which it was not masked.
    coverage: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, coverage: np.ndarray, low: float, stars: np.ndarray) -> Halo:
        """Locate the primary's halo, given the mean transform and the companions (dx, dy, ln r).

        ``low`` is the frequency at which the seeing peak ends. `find_stars` does not suit here,
        because the seeing blends the stars. The primary is found by matching the pattern that the
        fringes gave.
        """
        shape = coverage.shape[0], coverage.shape[1]
        ux, uy = half_plane(shape)
        image = above_sky(mean, shape, low)
        # Matching all the stars at once picks the primary, even of an equal pair.
        waves = sum(np.exp(log + 2j * np.pi * (ux * dx + uy * dy)) for dx, dy, log in stars)
        y, x = np.unravel_index(fft.irfft2(fft.rfft2(image) * (1 + waves), shape).argmax(), shape)
        discs = ndimage.label(image >= min(image[y, x] / 2, image[y, x]))[0]
        # The disc's minor axis, because a companion's light widens it along the other.
        disc = np.argwhere(discs == discs[y, x])
        fwhm = 4 * np.sqrt(np.linalg.eigvalsh(np.cov(disc.T, bias=True))[0] + 1 / 12)
        return cls(shape, np.array([x, y], float), float(fwhm), coverage)

    def centred_wcs(self, wcs: WCS | None, window: Window) -> WCS | None:
        """Return the WCS of a frame-sized image with the primary at ``(nx // 2, ny // 2)``."""
        if wcs is None:
            return None
        moved = wcs.deepcopy()
        moved.sip = None  # the image is too small for distortion, which is tied to the raw pixels
        moved.wcs.crpix += np.array(window.frame[::-1]) // 2 - self.centre - window.corner[::-1]
        return moved

    def unwrapped(self, offsets: np.ndarray) -> np.ndarray:
        """Return (x, y) offsets, changed by a frame's size where that puts the star in the frame.

        The spectrum gives an offset only modulo the frame's size. A star just outside the frame
        still casts speckles into it, so it is left where it is.
        """
        size = np.array(self.shape[::-1])
        offsets = (offsets + size / 2) % size - size / 2
        place, margin = self.centre + offsets, self.fwhm / 2
        return offsets + size * (place < -margin) - size * (place > size - 1 + margin)

    def _seen(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Return the fraction of the primary's speckle power that lies between two corners.

        The speckle power is distributed as the square of the halo.
        """
        width = self.fwhm / FWHM_PER_SIGMA / np.sqrt(2)
        below, above = (special.ndtr((edge - 0.5 - self.centre) / width) for edge in (start, stop))
        return np.maximum(np.prod(above - below, axis=-1), 1e-3)

    def share_in_frame(self, offsets: np.ndarray) -> np.ndarray:
        """Return the fraction of speckles seen in both the primary and a star at each offset."""
        size = np.array(self.shape[::-1])
        both = self._seen(np.maximum(-offsets, 0), size - np.maximum(offsets, 0))
        return both / self._seen(np.zeros(2), size)

    def unmasked(self, offset: np.ndarray) -> float:
        """Return the share of the speckle power of a star at this offset that is not masked."""
        y, x = np.indices(self.shape) - (self.centre + offset)[::-1, None, None]
        power = np.exp(-(x**2 + y**2) / (self.fwhm / FWHM_PER_SIGMA) ** 2) + 1e-300
        return max(float(np.average(self.coverage, weights=power)), 1e-3)

    def true_ratios(self, offsets: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """Return flux ratios corrected for speckles that fall off the frame or on masked pixels.

        The fringes' depth is r a / (1 + r^2 b), and not r / (1 + r^2). Here a is the share of the
        speckles that are seen in both stars, and b of those seen in the companion.
        """
        size, depth = np.array(self.shape[::-1]), ratios / (1 + ratios**2)
        a = self.share_in_frame(offsets)
        b = self._seen(-offsets, size - offsets) / self._seen(np.zeros(2), size)
        kept = np.array([self.unmasked(offset) for offset in offsets]) / self.unmasked(np.zeros(2))
        a, b = a * kept, b * kept**2
        return np.minimum(2 * depth / (a + np.sqrt(np.maximum(a**2 - 4 * b * depth**2, 0))), 1)
