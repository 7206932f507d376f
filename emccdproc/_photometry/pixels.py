"""From a batch to the cube that the kernels read, with the dark, the flat field and the mask."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._detector.model import conditioned_detector
from .._kernels import stamps
from .._observation import Setup
from .._preprocess.batch import Batch
from .._preprocess.geometry import orient, oriented_bounds, restore
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel

# The least variance of a sample, in electrons squared, so that no weight is infinite.
_LEAST_VARIANCE = 1e-3
_NO_STREAKS = np.zeros((0, 0, 0), np.float32)
Indices = tuple[np.ndarray, ...]


class Workspace:
    """The memory of one thread's cubes. Fresh memory would cost as much as measuring them."""

    def __init__(self) -> None:
        self._values = np.empty(0, np.float32)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()  # a copy starts empty

    def cube(self, shape: tuple[int, ...]) -> np.ndarray:
        """An array that is valid until the next call."""
        if self._values.size < math.prod(shape):
            self._values = np.empty(math.prod(shape), np.float32)
        return self._values[: math.prod(shape)].reshape(shape)


@dataclass
class Cube:
    """A batch's trimmed frames, as images in the sense of `stamps`."""

    samples: np.ndarray
    #: The samples that cosmic rays spoil, and the values that they had.
    hits: Indices
    hit_values: np.ndarray
    clip: ClipLevel
    #: The smear of frame transfer in adu, or empty.
    streaks: np.ndarray

    def without_streaks(self) -> np.ndarray:
        """The samples for linear fits, which may simply subtract the smear."""
        return self.samples - self.streaks if self.streaks.size else self.samples


@dataclass(frozen=True)
class Pixels:
    """What is known of each pixel of the trimmed frame."""

    preprocessor: Preprocessor
    flat: np.ndarray
    dark: np.ndarray
    mask: np.ndarray

    @classmethod
    def of(cls, setup: Setup) -> Pixels:
        """The observation's maps, as the kernels take them."""
        preprocessor, bad = setup.preprocessor, setup.unusable
        response = 1.0 if setup.flat is None else setup.flat.response
        level = 0.0 if setup.dark is None else setup.dark.level
        response = np.ascontiguousarray(np.where(bad, 1, response), np.float32)
        return cls(
            preprocessor, response, np.ascontiguousarray(np.where(bad, 0, level), np.float32), bad
        )

    @property
    def corner(self) -> tuple[int, int]:
        """The (x, y) of the first pixel in the untrimmed frames."""
        rows, columns = self.preprocessor.geometry.trim
        return columns.start, rows.start

    def masking(self, pixels: np.ndarray) -> Pixels:
        """The same, with more pixels masked."""
        return replace(self, mask=self.mask | pixels)

    @property
    def camera(self) -> stamps.Camera:
        """The kernels' form of the maps and the noise."""
        detector = conditioned_detector(self.preprocessor.model)
        zero = (detector.serial_moments[0] + self.preprocessor.bias.excess) / detector.gain
        excess, floor = 1 + detector.excess_variance, max(detector.dark_variance, _LEAST_VARIANCE)
        return stamps.Camera(
            self.flat, self.dark, *map(float, (1 / detector.gain, zero, excess, floor))
        )

    def read(self, batch: Batch, workspace: Workspace) -> Cube:
        """A batch's samples, with the spoiled ones marked."""
        preprocessor = self.preprocessor
        geometry = preprocessor.geometry
        top, bottom, left, right = oriented_bounds(geometry.trim, geometry.shape, geometry.readout)
        samples = workspace.cube((len(batch), bottom - top, right - left))
        highest = stamps.fill_images(batch.stack(), top, left, samples)
        samples = np.ascontiguousarray(restore(samples, geometry.readout))
        spoiled = preprocessor.cosmic_rays.find(batch, highest)
        unused = np.ones(geometry.shape, bool)
        unused[geometry.trim] = self.mask
        highest[orient(unused, geometry.readout).ravel()] = 0
        clip, saturated = ClipLevel.of(batch, highest, spoiled, preprocessor.model)
        if not saturated.size and clip.is_clip:
            saturated = batch.reaching(clip.onset, highest)
        streaks = _NO_STREAKS
        if preprocessor.frame_transfer is not None:
            batch.hide(spoiled)
            streaks = np.ascontiguousarray(preprocessor.streaks(batch), np.float32)
        hits = self._in_cube(spoiled)
        hit_values = samples[hits]
        samples[self._in_cube(saturated)] = np.inf
        samples[hits] = -np.inf
        if self.mask.any():
            rows, columns = np.nonzero(self.mask)
            samples[:, rows, columns] = np.nan
        return Cube(samples, hits, hit_values, clip, streaks)

    def _in_cube(self, samples: np.ndarray) -> Indices:
        """Flat indices into a batch, as the indices of those that are in the trimmed cube."""
        (frames, y, x), _ = self.preprocessor.geometry.locate(samples)
        kept = ~self.mask[y, x]
        return frames[kept], y[kept], x[kept]
