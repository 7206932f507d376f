"""Spatial frequencies in cycles per pixel, and their transform to offsets (lags) in pixels.

The *half plane* is the grid of frequencies that `scipy.fft.rfft2` returns.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft


def half_plane(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (ux, uy) of each element of a frame's `scipy.fft.rfft2`."""
    ux, uy = np.meshgrid(fft.rfftfreq(shape[1]), fft.fftfreq(shape[0]))
    return ux, uy


def whole_plane(half: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Extend an even function from the half plane to all frequencies, centred as by fftshift."""
    mirrored = half[-np.arange(shape[0]), 1 : (shape[1] + 1) // 2][:, ::-1]
    return fft.fftshift(np.hstack([half, mirrored]))


def pupil_transfer(fraction: np.ndarray) -> np.ndarray:
    """Return a circular pupil's transfer function at these fractions of its cutoff frequency."""
    x = np.minimum(fraction, 1.0)
    return 2 / np.pi * (np.arccos(x) - x * np.sqrt(1 - x * x))


def off_axes(shape: tuple[int, int]) -> np.ndarray:
    """Return a mask of the half plane without its axes and Nyquist frequencies.

    The axes hold the noise that whole rows or columns share, frame-transfer smear, and the light
    that the frame's edges cut. At the Nyquist frequency the sign of a frequency is ambiguous.
    """
    ux, uy = half_plane(shape)
    return (ux != 0) & (uy != 0) & (ux != 0.5) & (uy != -0.5)


@dataclass(frozen=True)
class Band:
    """The frequencies of the half plane that a fit uses. Values on it are flat arrays."""

    shape: tuple[int, int]
    used: np.ndarray
    #: The frequency at which the seeing peak ends, and the telescope's cutoff D / wavelength.
    low: float
    cutoff: float

    @classmethod
    def between(cls, shape: tuple[int, int], low: float, cutoff: float) -> Band:
        """Return the band between two radii, without the frequencies that aliasing affects."""
        ux, uy = half_plane(shape)
        radius, alias = (
            np.hypot(ux, uy),
            np.minimum(np.hypot(1 - ux, uy), np.hypot(ux, 1 - abs(uy))),
        )
        used = off_axes(shape) & (radius > low) & (radius < cutoff) & (alias > cutoff)
        return cls(shape, used, low, cutoff)

    @cached_property
    def u(self) -> np.ndarray:
        """The frequencies (ux, uy), with shape (2, n)."""
        return np.array([axis[self.used] for axis in half_plane(self.shape)])

    @cached_property
    def steps(self) -> np.ndarray:
        """`u` in whole steps of the frequency grid."""
        return np.rint(self.u * np.array(self.shape[::-1])[:, None]).astype(int)

    @cached_property
    def fraction(self) -> np.ndarray:
        """Each frequency's size over the cutoff."""
        return np.hypot(*self.u) / self.cutoff

    def wave(self, offset: np.ndarray) -> np.ndarray:
        """Return exp(-2 pi i u . offset), the transform of a point source at (x, y)."""
        along_x = np.exp(-2j * np.pi * offset[0] * fft.rfftfreq(self.shape[1]))
        along_y = np.exp(-2j * np.pi * offset[1] * fft.fftfreq(self.shape[0]))
        return along_x[self.steps[0]] * along_y[self.steps[1]]


@dataclass(frozen=True)
class LagGrid:
    """A grid of offsets between two stars that covers the frame, in the order of an FFT."""

    band: Band
    #: Grid points per diffraction limit; at least 2.
    sampling: float

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The number of grid points (ny, nx)."""
        points = np.array(self.band.shape) * self.band.cutoff * self.sampling
        ny, nx = (fft.next_fast_len(int(n) + 1, real=True) for n in points)
        return ny, nx

    @cached_property
    def spacing(self) -> np.ndarray:
        """Pixels per grid step, (y, x)."""
        return np.divide(self.band.shape, self.shape)

    @cached_property
    def lags(self) -> np.ndarray:
        """The (x, y) of each point in pixels, with shape (2, ny, nx)."""
        y, x = (fft.fftfreq(n) * size for n, size in zip(self.shape, self.band.shape, strict=True))
        return np.array(np.meshgrid(x, y))

    @cached_property
    def separation(self) -> np.ndarray:
        """Each point's distance from zero, in diffraction limits."""
        return np.hypot(*self.lags) * self.band.cutoff

    def transform(self, values: np.ndarray) -> np.ndarray:
        """Return the sum over the band of Re(values exp(2 pi i u . lag)), at each lag."""
        x, y = self.band.steps
        plane = np.zeros((self.shape[0], x.max() + 1), np.complex64)
        plane[y, x] = values
        columns = fft.ifft(plane, axis=0, norm="forward", overwrite_x=True)
        return fft.irfft(columns, self.shape[1], norm="forward") / 2

    def inverse(self, image: np.ndarray) -> np.ndarray:
        """Return the real values on the band that `transform` turns into this image."""
        x, y = self.band.steps
        return 2 * fft.rfft2(image, norm="forward")[y, x].real

    def index(self, offset: np.ndarray) -> tuple[int, int]:
        """Return the grid point nearest to an offset (x, y)."""
        row, column = np.rint(offset[::-1] / self.spacing).astype(int) % self.shape
        return row, column
