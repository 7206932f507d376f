"""The guide, a star or an extended target: its position and width in the first frames.

The guide's *window* is the rectangle of each frame in which it is searched for and measured.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import astropy.units as u
import numpy as np
from scipy import ndimage

from .._detector.model import conditioned_detector, raw_detector
from .._errors import InputError
from .._io import FrameStream
from .._preprocess.batch import Batch
from .._preprocess.geometry import Section
from .._preprocess.preprocessor import Preprocessor
from .._scene import Noise, filled, find_bad_pixels, measure_sky
from .._units import values
from .measures import in_groups
from .path import Path

#: At least this many frames are read to find the guide. Small frames come in larger batches, which
#: give up to four times as many.
_FIRST_FRAMES = 128
#: The windows of the first frames are held in memory up to this many samples, but always for at
#: least this many frames.
_MOST_SAMPLES, _FEWEST_FRAMES = 1 << 23, 16
#: The sigma, in pixels, by which the mean of the first frames is smoothed.
_SMOOTHING = 2.0
#: The largest half-width of a window in pixels, unless the search radius needs more.
_MOST_REACH = 256
#: A source must exceed this many standard deviations of the sky in the smoothed mean image.
_DETECTION_SIGMAS = 8
#: A star's default search radius in units of the seeing FWHM, and its smallest value in pixels.
_SEARCH_WIDTHS, _LEAST_SEARCH = 1.5, 8.0


@dataclass(frozen=True)
class FirstImage:
    """The mean of the first frames, trimmed, in electrons per frame."""

    mean: np.ndarray
    #: Smoothed, less the sky, and without the bad pixels.
    light: np.ndarray
    #: Hot and dead pixels.
    bad: np.ndarray
    sky: float
    #: Below this, ``light`` may be the sky's noise.
    detection_limit: float
    #: The frames that were read.
    n_frames: int

    @classmethod
    def of(cls, stream: FrameStream, preprocessor: Preprocessor) -> FirstImage:
        """Read the first frames."""
        total, count = np.zeros((2, *preprocessor.geometry.trimmed_shape), np.float32)
        n_read = 0
        for batch in first_batches(stream, preprocessor):
            samples, n_read = preprocessor.samples(batch), n_read + len(batch)
            seen = ~np.isnan(samples)
            total += (np.where(seen, samples, 0) if batch.mask.size else samples).sum(axis=0)
            count += seen.sum(axis=0, dtype=np.int32)
        n_frames = max(float(count.max()), 1.0)
        mean = total / np.maximum(count, 1) / raw_detector(preprocessor.model).gain
        detector, image = conditioned_detector(preprocessor.model), np.where(count, mean, np.nan)
        noise = Noise.of_mean(detector, n_frames if count.min() == n_frames else count)
        bad = find_bad_pixels(image, noise).mask
        image[bad] = np.nan
        sky = float(measure_sky(image, noise, scale=None)[0, 0])
        light = ndimage.gaussian_filter(filled(image - np.float32(sky)), _SMOOTHING)
        in_peak = Noise.of_mean(detector, n_frames * 4 * math.pi * _SMOOTHING**2)
        limit = _DETECTION_SIGMAS * math.sqrt(in_peak.variance(max(sky, 0.01)))
        return cls(mean, light, bad, sky, limit, n_read)

    def along(self, path: Path, stream: FrameStream, preprocessor: Preprocessor) -> FirstImage:
        """Return a copy whose ``light`` is averaged with the motion along ``path`` removed."""
        if path.is_still:
            return self
        total, count = np.zeros((2, *self.bad.shape), np.float32)
        for batch in first_batches(stream, preprocessor):
            for frames in in_groups(np.arange(len(batch)), self.bad.size):
                samples = np.where(self.bad, np.nan, preprocessor.samples(batch, frames=frames))
                samples = path.steadied(samples, batch.start + frames, np.nan)
                total += np.nansum(samples, axis=0)
                count += np.sum(~np.isnan(samples), axis=0, dtype=np.int32)
        light = total / raw_detector(preprocessor.model).gain - count * self.sky
        # Parts that few frames cover are dimmed, so that their noise makes no star.
        light = np.where(count, light / np.maximum(count, max(count.max() / 2, 1)), np.nan)
        return replace(self, light=ndimage.gaussian_filter(filled(light), _SMOOTHING))

    def half_maximum(self, position: np.ndarray) -> np.ndarray:
        """Return the (x, y) of the connected pixels above half the light at a position, as rows."""
        x, y = np.rint(position).astype(int)
        labels = ndimage.label(self.light >= self.light[y, x] / 2)[0]
        if self.light[y, x] <= 0:
            return np.array([[x, y]])
        return np.argwhere(labels == labels[y, x])[:, ::-1]

    def width(self, position: np.ndarray) -> float:
        """Return the FWHM of the source at a position, with the smoothing taken out."""
        area = len(self.half_maximum(position))
        return math.sqrt(max(4 * area / math.pi - (2.355 * _SMOOTHING) ** 2, 4.0))

    def brightest(self) -> tuple[np.ndarray | None, bool]:
        """Return the (x, y) of the brightest source, or `None`, and whether an edge cuts it.

        Sources that are clear of the edges are preferred. `find_stars` does not suit here, because
        a planet or the Moon's surface has no peak that stands above its surroundings as a star's
        does.
        """
        light = self.light
        is_peak = (light == ndimage.maximum_filter(light, 9)) & (light > self.detection_limit)
        peaks = np.argwhere(is_peak)[np.argsort(-light[is_peak], kind="stable")[:20], ::-1]
        for peak in peaks:
            to_edge = min(*peak, *(np.array(light.shape[::-1]) - 1 - peak))
            if to_edge >= 1.5 * edge_margin(self.width(peak)):
                return peak.astype(float), False
        return (peaks[0].astype(float), True) if len(peaks) else (None, False)


@dataclass(frozen=True)
class Guide:
    """What the frames are aligned on. Positions are (x, y) pixels of the untrimmed frames."""

    x: float
    y: float
    #: Its FWHM in the long exposure, which for a star is the seeing; and how far it may wander.
    width: float
    radius: float
    #: The part of the frames that holds its light, and the hot and dead pixels there.
    window: Section
    bad: np.ndarray
    #: Electrons per frame: in one pixel of the sky, and from the guide.
    sky: float
    flux: float
    #: The window follows this path. If it moves, its bad pixels change from frame to frame, so
    #: ``bad`` is empty and ``bad_in_frames`` marks those of the whole trimmed frame.
    path: Path = field(default_factory=Path)
    bad_in_frames: np.ndarray | None = None

    @classmethod
    def star(
        cls, first: FirstImage, trim: Section, position: np.ndarray, radius: float | None
    ) -> Guide:
        """Return a guide for the star at an (x, y) position in the trimmed frames."""
        width = first.width(position)
        default_radius = max(_SEARCH_WIDTHS * width, _LEAST_SEARCH)
        reach = (radius or default_radius) + 0.7 * width + 2
        if radius is None and reach > _MOST_REACH:
            reach, radius = _MOST_REACH, _MOST_REACH / 2
        return cls._at(first, trim, position, width, radius or default_radius, reach)

    @classmethod
    def extended(
        cls, first: FirstImage, trim: Section, position: np.ndarray, radius: float | None
    ) -> Guide:
        """Return a guide for the whole extended target at an (x, y) in the trimmed frames."""
        pixels = first.half_maximum(position)
        low, high = pixels.min(axis=0), pixels.max(axis=0)
        half = float(np.max(high - low)) / 2
        radius = radius or max(half, 32.0)
        reach = max(min(half + radius, _MOST_REACH), 2 * radius if radius > half else 0, 48)
        return cls._at(first, trim, (low + high) / 2, first.width(position), radius, reach)

    @classmethod
    def _at(
        cls,
        first: FirstImage,
        trim: Section,
        position: np.ndarray,
        width: float,
        radius: float,
        reach: float,
    ) -> Guide:
        """Return a guide whose window extends ``reach`` pixels each way from ``position``."""
        rows, columns = (
            slice(max(c - math.ceil(reach), 0), min(c + math.ceil(reach) + 1, n))
            for c, n in zip(np.rint(position[::-1]).astype(int), first.light.shape, strict=True)
        )
        left, bottom = trim[1].start, trim[0].start
        return cls(
            x=float(position[0] + left),
            y=float(position[1] + bottom),
            width=width,
            radius=radius,
            window=(_moved(rows, bottom), _moved(columns, left)),
            bad=first.bad[rows, columns],
            sky=first.sky,
            flux=float(np.sum(first.light[rows, columns])),
        )

    def along(self, path: Path, first: FirstImage) -> Guide:
        """Return a copy of the guide whose window follows a path."""
        if path.is_still:
            return self
        return replace(self, path=path, bad=np.zeros_like(self.bad), bad_in_frames=first.bad)

    def positions(self, measures: np.ndarray) -> np.ndarray:
        """Return the guide's (x, y) in each upright frame, from the `MEASURES` of the windows."""
        offsets = 0 if self.path.offsets is None else self.path.offsets
        return np.column_stack([measures["x"], measures["y"]]) + self.origin + offsets

    @property
    def origin(self) -> np.ndarray:
        """The (x, y) of the window's first pixel."""
        return np.array([self.window[1].start, self.window[0].start])

    @property
    def centre(self) -> tuple[float, float]:
        """Its (x, y) in the window."""
        return self.x - self.window[1].start, self.y - self.window[0].start

    def windows(
        self, preprocessor: Preprocessor, batch: Batch, frames: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a batch's samples in the window, in electrons, with NaN where there is none."""
        gain = np.float32(raw_detector(preprocessor.model).gain)
        if self.bad_in_frames is None:
            return preprocessor.samples(batch, self.window, frames) / gain
        (rows, columns), parts = preprocessor.geometry.trim, []
        corner = self.window[0].start - rows.start, self.window[1].start - columns.start
        frames = np.arange(len(batch)) if frames is None else frames
        for group in in_groups(frames, self.bad_in_frames.size):
            light = preprocessor.samples(batch, frames=group) / gain
            light[:, self.bad_in_frames] = np.nan
            part = self.path.steadied(light, batch.start + group, self.sky, corner, self.bad.shape)
            part[np.isnan(light).all(axis=(1, 2))] = np.nan
            parts.append(part)
        return np.concatenate(parts)

    def first_windows(
        self, stream: FrameStream, preprocessor: Preprocessor
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the windows of the first usable frames, and those frames' numbers."""
        most = max(_MOST_SAMPLES // self.bad.size, _FEWEST_FRAMES)
        cubes: list[np.ndarray] = []
        numbers: list[int] = []
        for batch in first_batches(stream, preprocessor):
            cube = self.windows(preprocessor, batch)
            present = np.flatnonzero(~np.isnan(cube).all(axis=(1, 2)))[: most - len(numbers)]
            cubes.append(cube[present])
            numbers.extend(batch.start + present)
            if len(numbers) == most:
                break
        if not numbers:
            raise InputError(f"The guide is masked in the first frames of {stream.name}.")
        return np.concatenate(cubes), np.array(numbers)


def edge_margin(seeing: float) -> float:
    """Return the distance from an edge, in pixels, within which a star is cut by it."""
    return max(0.6 * seeing, 3.0)


def given_position(given: Any, first: FirstImage, trim: Section) -> np.ndarray:
    """Return the ``guide`` argument as (x, y) in the trimmed frames."""
    position, size = values(given, u.pix, "guide"), np.array(first.light.shape[::-1])
    if position.shape == (2,):
        position = position - [trim[1].start, trim[0].start]
    if position.shape != (2,) or not np.all((position >= 0) & (position < size)):
        raise InputError(
            f"guide must be (x, y), from 0, inside the {size[0]} x {size[1]} pixels that are "
            f"kept, not {given!r}."
        )
    return np.minimum(position, size - 1)


def first_batches(stream: FrameStream, preprocessor: Preprocessor) -> Iterator[Batch]:
    """Yield batches from the start of the run until they hold `_FIRST_FRAMES` usable frames."""
    n_frames = 0
    for pending in stream.batches(min(preprocessor.batch_size, 4 * _FIRST_FRAMES)):
        batch = preprocessor.prepare(pending.read())
        yield batch
        n_frames += len(batch) - (batch.mask.all(axis=(1, 2)).sum() if batch.mask.size else 0)
        if n_frames >= _FIRST_FRAMES:
            return


def _moved(part: slice, by: int) -> slice:
    return slice(int(part.start + by), int(part.stop + by))
