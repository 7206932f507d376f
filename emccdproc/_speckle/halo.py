"""The seeing disc: where it lies in the frame, and what the frame's edges do to a wide pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS
from scipy import fft, ndimage, special

from .frequencies import half_plane

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


@dataclass(frozen=True)
class Halo:
    """The primary's long exposure."""

    shape: tuple[int, int]
    #: Its (x, y) and FWHM, in pixels.
    centre: np.ndarray
    fwhm: float
    #: The electrons per frame of all the stars, above the sky.
    flux: float

    @classmethod
    def of(cls, mean: np.ndarray, shape: tuple[int, int], low: float, stars: np.ndarray) -> Halo:
        """From the frames' mean transform, the end of its seeing peak, and rows (dx, dy, ln r)."""
        ux, uy = half_plane(shape)
        smoothed = mean * np.exp(-(ux**2 + uy**2) / low**2)
        image = fft.irfft2(smoothed, shape)
        sky = image[image <= np.quantile(image, 0.25)].mean()
        # Matching all the stars at once picks the primary, even of an equal pair.
        waves = sum(np.exp(log + 2j * np.pi * (ux * dx + uy * dy)) for dx, dy, log in stars)
        y, x = np.unravel_index(fft.irfft2(smoothed * (1 + waves), shape).argmax(), shape)
        discs = ndimage.label(image - sky >= (image[y, x] - sky) / 2)[0]
        area = np.count_nonzero(discs == discs[y, x])
        flux = float(image.sum() - sky * image.size)
        return cls(shape, np.array([x, y], float), 2 * np.sqrt(area / np.pi), flux)

    def centred_wcs(self, wcs: WCS | None) -> WCS | None:
        """The frames' WCS for an image that has the primary at ``(nx // 2, ny // 2)``."""
        if wcs is None:
            return None
        moved = wcs.deepcopy()
        moved.sip = None  # the image is too small for distortion, which is tied to the raw pixels
        moved.wcs.crpix += np.array(self.shape[::-1]) // 2 - self.centre
        return moved

    def unwrapped(self, offsets: np.ndarray) -> np.ndarray:
        """Offsets (x, y), which the spectrum gives only to within a frame, that lie in the frame.

        A star just outside the frame still throws speckles into it, so it stays where it is.
        """
        size = np.array(self.shape[::-1])
        offsets = (offsets + size / 2) % size - size / 2
        place, margin = self.centre + offsets, self.fwhm / 2
        return offsets + size * (place < -margin) - size * (place > size - 1 + margin)

    def share_in_frame(self, offsets: np.ndarray) -> np.ndarray:
        """The share of the fringes' depth that a companion keeps, as speckles fall off the frame.

        Fringes come from pairs of speckles that are both seen, weighted by the halo's square.
        """
        size, width = np.array(self.shape[::-1]), self.fwhm / _FWHM_PER_SIGMA / np.sqrt(2)

        def seen(shift: np.ndarray) -> np.ndarray:
            start = np.maximum(-shift, 0) - 0.5 - self.centre
            stop = size - np.maximum(shift, 0) - 0.5 - self.centre
            return np.prod(special.ndtr(stop / width) - special.ndtr(start / width), axis=-1)

        return np.clip(seen(offsets) / seen(np.zeros(2)), 1e-3, 1)
