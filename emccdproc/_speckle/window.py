"""The part of the frames that is analysed: the seeing discs, without the empty sky around them.

Empty sky adds noise to every frequency, and takes time and memory. The window's size follows from
the stars alone, so frames with more sky around them give the same companions and contrast curve.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.stats import mad_std
from scipy import fft, ndimage

from .._io import Readable, ReadBuffer
from .._preprocess.geometry import Section
from .._preprocess.preprocessor import Preprocessor

#: A window is at least this many pixels each way, and a multiple of the second number.
LEAST_SIDE, _STEP = 64, 16
#: A window extends this many FWHM beyond the stars' half maximum, where the seeing disc is about a
#: thousandth of its peak. It is placed anew if less than the second margin remains.
_MARGIN, _LEAST_MARGIN = 2.0, 1.0
# The first window comes from the mean of this many frames.
_FIRST_FRAMES = 16
# The long exposure is smoothed by this sigma, in pixels, to find the brightest star.
_SMOOTHING = 2.0
#: A star must stand this many sigma above the sky, and reach this fraction of the brightest star's
#: peak (7.5 mag).
_SIGNIFICANT, _FAINTEST = 7.0, 1e-3


@dataclass(frozen=True)
class Discs:
    """Where the seeing discs lie in a long exposure. Pairs of numbers are (y, x), in pixels."""

    #: The brightest one's middle and FWHM.
    centre: np.ndarray
    fwhm: float
    #: How far from that centre the discs extend at half of their maximum.
    reach: np.ndarray

    @classmethod
    def of(cls, exposure: np.ndarray) -> Discs | None:
        """Return the discs in a mean of frames, in any unit, or `None` if it shows no star."""
        # The median filter removes hot pixels.
        image = ndimage.median_filter(exposure.astype(np.float32), 3)
        smooth = ndimage.gaussian_filter(image, _SMOOTHING)
        smooth -= np.median(smooth)
        peak = np.unravel_index(smooth.argmax(), smooth.shape)
        if not smooth[peak] > _SIGNIFICANT * mad_std(np.diff(smooth[::8, ::8])) / np.sqrt(2):
            return None
        labels = ndimage.label(smooth >= smooth[peak] / 2)[0]
        disc = np.argwhere(labels == labels[peak])
        centre = disc.mean(axis=0)
        # The minor axis, because a companion or a drift widens the disc along the other.
        fwhm = 4 * float(np.sqrt(np.linalg.eigvalsh(np.cov(disc.T, bias=True))[0] + 1 / 12))
        others = abs(_peaks(image, fwhm) - centre) + fwhm / 2
        return cls(centre, fwhm, np.vstack([abs(disc - centre), others]).max(axis=0))

    @classmethod
    def in_batch(cls, first: Readable, preprocessor: Preprocessor) -> Discs | None:
        """Return the discs in the mean of the first usable frames of a batch."""
        batch = preprocessor.prepare(first.read(ReadBuffer()))
        total = np.zeros(preprocessor.geometry.trimmed_shape, np.float32)
        counts, used = np.zeros_like(total), 0
        for frame in range(len(batch)):
            samples = preprocessor.samples(batch, frames=np.array([frame]))[0]
            known = np.isfinite(samples)
            total += np.where(known, samples, 0)
            counts += known
            if (used := used + known.any()) == _FIRST_FRAMES:
                break
        return cls.of(total / np.maximum(counts, 1))


def _peaks(image: np.ndarray, fwhm: float) -> np.ndarray:
    """Return the (y, x) of the significant peaks of an image, on the scale of the seeing."""
    narrow = ndimage.gaussian_filter(image, fwhm / 3)
    detail = narrow - ndimage.uniform_filter(narrow, round(2 * fwhm))
    # Remove bright rows and columns.
    for axis in (0, 1):
        detail -= np.median(detail, axis, keepdims=True)
    # Smoothing reflects the image at its edges, which makes them noisier.
    for axis, size in enumerate(image.shape):
        inside = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
        detail /= np.expand_dims(np.sqrt(1 + np.exp(-((3 * inside / fwhm) ** 2))), 1 - axis)
    least = max(_SIGNIFICANT * mad_std(detail), _FAINTEST * detail.max())
    return np.argwhere((narrow == ndimage.maximum_filter(narrow, round(fwhm))) & (detail > least))


@dataclass(frozen=True)
class Window:
    """A rectangle in the trimmed frames. Pairs of numbers are (y, x)."""

    frame: tuple[int, int]
    shape: tuple[int, int]
    corner: tuple[int, int] = (0, 0)

    @classmethod
    def around(
        cls, discs: Discs | None, frame: tuple[int, int], shape: tuple[int, int] | None = None
    ) -> Window:
        """Return a window on the brightest star that holds all discs, or has this shape."""
        if discs is None:
            return cls(frame, shape or frame)
        if shape is None:
            sides = _STEP * np.ceil(2 * (discs.reach + _MARGIN * discs.fwhm) / _STEP)
            ny, nx = np.minimum(np.maximum(sides, LEAST_SIDE), frame).astype(int).tolist()
            shape = ny, nx
        corner = np.clip(np.rint(discs.centre - np.divide(shape, 2)), 0, np.subtract(frame, shape))
        return cls(frame, shape, (int(corner[0]), int(corner[1])))

    @property
    def is_whole(self) -> bool:
        """Whether it is the whole frame."""
        return self.shape == self.frame

    @property
    def section(self) -> Section:
        """The window's slices of rows and columns."""
        (y, x), (ny, nx) = self.corner, self.shape
        return slice(y, y + ny), slice(x, x + nx)

    @property
    def label(self) -> str:
        """The window as a FITS section, such as ``[1:64,1:64]``."""
        return "[{1.start}:{1.stop},{0.start}:{0.stop}]".format(
            *(slice(span.start + 1, span.stop) for span in self.section)
        )

    def holds(self, discs: Discs | None) -> bool:
        """Return whether all discs lie well inside. With no discs, only the whole frame does."""
        if discs is None:
            return self.is_whole
        reach = discs.reach + _LEAST_MARGIN * discs.fwhm
        low, high = (
            np.maximum(discs.centre - reach, 0),
            np.minimum(discs.centre + reach, self.frame),
        )
        return bool(np.all((low >= self.corner) & (high <= np.add(self.corner, self.shape))))

    def padded(self, centred: np.ndarray) -> np.ndarray:
        """Return a centred image of the window's size, padded with zeros to the frame's size."""
        before = [
            whole // 2 - part // 2 for whole, part in zip(self.frame, self.shape, strict=True)
        ]
        after = np.subtract(self.frame, self.shape) - before
        return np.pad(centred, np.column_stack([before, after]))

    def resampled(self, power: np.ndarray) -> np.ndarray:
        """Interpolate a power spectrum from the window's frequencies to the whole frame's."""
        lags = self.padded(fft.fftshift(fft.irfft2(power, self.shape)))
        return fft.rfft2(fft.ifftshift(lags)).real

    def on_even_sky(self, exposure: np.ndarray) -> np.ndarray:
        """Return the image with all the pixels outside the window replaced by their mean."""
        inside = exposure[self.section]
        even = np.full(self.frame, (exposure.sum() - inside.sum()) / (exposure.size - inside.size))
        even[self.section] = inside
        return even
