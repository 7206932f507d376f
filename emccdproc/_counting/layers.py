"""A result as plain arrays, on its own grid of pixels or reprojected onto another."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel

from .._estimator.result import PixelFlag
from .pixel_maps import flat_response, frame_counts, subtracted_dark

#: A smaller overlap of two pixels, as a share of one's area, is the reprojection's rounding error.
_LEAST_OVERLAP = 1e-4


@dataclass(frozen=True)
class Layers:
    """The images that make up a result. Flux, dark and counts are 0 in a masked pixel."""

    flux: np.ndarray
    #: The variance without the dark's.
    variance: np.ndarray
    counts: np.ndarray
    dark: np.ndarray
    dark_variance: np.ndarray
    #: One over the flat field that the flux was divided by.
    inverse_flat: np.ndarray
    flags: np.ndarray
    #: Where the flux is unknown because the pixel saturates.
    saturated: np.ndarray
    #: The typical area of a pixel, in the result's own pixels.
    area: float = 1.0

    @classmethod
    def of(cls, image: CCDData, dark_scale: float) -> Layers:
        """Take a result apart. ``dark_scale`` is an electron per frame in the image's unit."""
        variance = image.uncertainty.represent_as(VarianceUncertainty).array
        good = np.isfinite(image.data) & np.isfinite(variance)
        good &= True if image.mask is None else ~image.mask
        has_flags = np.shape(image.flags) == image.shape
        flags = image.flags.astype(np.uint8) if has_flags else np.zeros(image.shape, np.uint8)
        dark, dark_variance = subtracted_dark(image)
        own = np.maximum(variance - dark_variance * dark_scale**2, 0)
        flux, own, counts, dark, dark_variance = (
            np.where(good, layer, 0).astype(float)
            for layer in (image.data, own, frame_counts(image), dark, dark_variance)
        )
        saturated = ~good & (flags & np.uint8(PixelFlag.SATURATED) > 0)
        inverse_flat = np.ones(image.shape) / flat_response(image)
        return cls(flux, own, counts, dark, dark_variance, inverse_flat, flags, saturated)

    def reprojected(self, own: WCS, wcs: WCS, shape: tuple[int, ...]) -> Layers:
        """Return the layers on another grid, with each pixel divided by overlapping area.

        Variances are divided as the flux is, so that they add up to the variance of an aperture.
        A new pixel has a flux only if pixels with a flux cover all of it.
        """
        from reproject import reproject_exact  # it is slow to import

        bits = [np.uint8(bit) for bit in PixelFlag if (self.flags & np.uint8(bit)).any()]
        amounts = [self.flux, self.variance, self.dark, self.dark_variance]
        marks = [self.counts == 0, self.saturated, *(self.flags & bit > 0 for bit in bits)]
        means, covered = np.zeros((len(amounts) + len(marks) + 2, *shape)), np.zeros(shape)
        for mean, layer in zip(
            means, [*amounts, self.counts, self.inverse_flat, *marks], strict=True
        ):
            if layer.min() == layer.max() and covered.any():
                mean[:] = layer.max()  # an even layer need not be reprojected
                continue
            with warnings.catch_warnings():
                # It warns of all pixels under 0.05 arcsec, but conserves flux on far smaller ones.
                warnings.filterwarnings("ignore", "The reproject_exact function currently has")
                mean[:], covered = reproject_exact((layer.astype(float), own), wcs, shape_out=shape)
        missing, saturated, *flagged = (means[len(amounts) + 2 :] > _LEAST_OVERLAP) & (covered > 0)
        good = (covered > 1 - _LEAST_OVERLAP) & ~missing
        area = _areas(wcs, own, shape)
        flux, variance, dark, dark_variance = np.where(good, means[: len(amounts)] * area, 0)
        flags = np.zeros(shape, np.uint8)
        for bit, where in zip(bits, flagged, strict=True):
            flags[where] |= bit
        counts = np.where(good, np.rint(means[len(amounts)]), 0)
        typical = float(np.median(area[good])) if good.any() else 1.0
        inverse_flat = np.where(good, means[len(amounts) + 1], 1)
        return Layers(
            flux, variance, counts, dark, dark_variance, inverse_flat, flags, saturated, typical
        )


def _areas(wcs: WCS, other: WCS, shape: tuple[int, ...]) -> np.ndarray:
    """Return the area of each pixel of a grid, in the pixels of the ``other`` WCS."""
    rows, columns = np.indices((shape[0] + 1, shape[1] + 1)) - 0.5
    x, y = pixel_to_pixel(wcs, other, columns, rows)
    corners: Any = x + 1j * y
    rising, falling = corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:]
    return np.abs((rising.conj() * falling).imag) / 2
