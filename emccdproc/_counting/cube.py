"""A finished cube of time bins, which may lie on disk."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable
from astropy.wcs import WCS

from .._io.attachments import FRAME_COUNTS, attach_map, keep_outliers
from .._io.planes import Planes
from .._io.results import StreamedImage, image_hdus, table_hdu, write_hdus
from .._io.timed_cube import keep_periods
from .._observation import Setup
from .._output import PathLike
from .bin_times import bin_times
from .pixel_maps import keep_maps
from .result import wrap
from .total import Total, total_of

_READ_AT_ONCE = 1 << 20  # pixels


@dataclass(frozen=True)
class Cube:
    """The parts of the result of a count in bins, before they become a `CCDData` or a file."""

    flux: Planes
    error: Planes
    flags: Planes
    frame_counts: Planes | None
    meta: fits.Header
    wcs: WCS | None
    outliers: QTable
    setup: Setup
    #: A row for each bin, from `bin_periods`.
    periods: np.ndarray

    def to_ccddata(self) -> CCDData:
        """Return the whole cube, in memory."""
        cube = self._wrapped(*(p.read(slice(None)) for p in (self.flux, self.error, self.flags)))
        if self.frame_counts is not None:
            attach_map(cube, FRAME_COUNTS, self.frame_counts.read(slice(None)))
        return cube

    def write(self, path: PathLike, *, overwrite: bool) -> None:
        """Write the file that `write_result` would, without holding the cube."""
        stand_in, shape = self._stand_in(), (len(self.flux), *self.flux.shape)
        hdus = [*image_hdus(stand_in), table_hdu(bin_times(stand_in), "BINS")]
        masks = (np.isnan(flux) for flux in self._parts(self.flux))
        parts = self._parts(self.flux), masks, self._parts(self.error), self._parts(self.flags)
        for i, own in enumerate(parts):
            hdus[i] = StreamedImage(hdus[i], shape, own)
        if (counts := self.frame_counts) is not None:
            like = fits.ImageHDU(np.zeros(stand_in.shape, counts.dtype), name=FRAME_COUNTS)
            hdus.insert(-1, StreamedImage(like, shape, self._parts(counts)))
        write_hdus(path, hdus, overwrite=overwrite)

    def total(self) -> tuple[Total, int]:
        """Return the field's total flux averaged over the bins, and the number of masked values."""
        parts = zip(self._parts(self.flux), self._parts(self.error), strict=True)
        frames = np.asarray(bin_times(self._stand_in())["n_frames"])
        dark = self.setup.divided_dark
        return total_of(parts, frames, self.meta, None if dark is None else dark.variance)

    def overview(self) -> tuple[CCDData, CCDData]:
        """Return the mean image, and the sum of the never-masked pixels as a cube of one pixel."""
        total, seen = np.zeros((2, *self.flux.shape))
        for flux in self._parts(self.flux):
            total, seen = total + np.nansum(flux, axis=0), seen + np.sum(~np.isnan(flux), axis=0)
        mean, always = total / np.where(seen > 0, seen, np.nan), seen == len(self.flux)
        flux, variance = (
            np.concatenate([np.sum(part[:, always] ** power, axis=1) for part in self._parts(p)])
            for p, power in ((self.flux, 1), (self.error, 2))
        )
        curve = self._stand_in()
        curve.data[:, 0, 0], curve.uncertainty.array[:, 0, 0] = flux, np.sqrt(variance)
        return CCDData(mean, unit=curve.unit, mask=np.isnan(mean)), curve

    def _stand_in(self) -> CCDData:
        """Return a cube with this one's header, and one pixel in each bin."""
        shape = (len(self.flux), 1, 1)
        return self._wrapped(np.zeros(shape), np.zeros(shape), np.zeros(shape, np.uint8))

    def _wrapped(self, flux: np.ndarray, error: np.ndarray, flags: np.ndarray) -> CCDData:
        cube = wrap(flux, error, flags, self.meta, self.wcs)
        keep_outliers(cube, self.outliers)
        keep_maps(cube, self.setup)
        keep_periods(cube, self.periods)
        return cube

    def _parts(self, planes: Planes) -> Iterator[np.ndarray]:
        step = max(_READ_AT_ONCE // math.prod(planes.shape), 1)
        return (planes.read(slice(i, i + step)) for i in range(0, len(planes), step))
