"""From a batch to the cube that the kernels read, with the dark, the flat field and the mask."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._detector.model import conditioned_detector
from .._kernels import stamps
from .._observation import Setup
from .._preprocess.batch import Batch
from .._preprocess.geometry import orient, oriented_bounds, restore
from .._preprocess.memory import MemoryUse
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .._scene import Noise

# The least variance of a sample, in electrons squared, so that no weight is infinite.
_LEAST_VARIANCE = 1e-3
# No converter gives more adu than this.
_HIGHEST_VALUE = 2.0**32
#: The most frames in a cube. Small frames would otherwise come in batches many minutes long.
_LONGEST_BATCH = 4096
#: The raw samples, and a cube of them in float32.
CUBE_MEMORY = MemoryUse(per_sample=6)
_NO_STREAKS = np.zeros((0, 0, 0), np.float32)
Indices = tuple[np.ndarray, ...]


@dataclass
class Cube:
    """A batch's trimmed frames in adu above bias, with unusable samples marked as in `stamps`."""

    samples: np.ndarray
    #: The samples that cosmic rays spoil, and the values that they had.
    hits: Indices
    hit_values: np.ndarray
    clip: ClipLevel
    #: The smear of frame transfer in adu, or empty.
    streaks: np.ndarray
    #: The number of the first frame, the frames that are not left out, and their times if known.
    start: int
    kept: np.ndarray
    times: np.ndarray | None
    statistics: FrameStatistics

    def __len__(self) -> int:
        return len(self.samples)


@dataclass(frozen=True)
class Pixels:
    """The flat field, dark and mask on the pixels of the trimmed frame."""

    preprocessor: Preprocessor
    flat: np.ndarray
    dark: np.ndarray
    mask: np.ndarray
    #: What the task holds for each cube, if that is to limit the cubes of large frames.
    memory: MemoryUse | None = None

    @classmethod
    def of(cls, setup: Setup, memory: MemoryUse | None = None) -> Pixels:
        """Return the observation's maps, as the kernels take them."""
        preprocessor, bad = setup.preprocessor, setup.unusable
        response = 1.0 if setup.flat is None else setup.flat.response
        level = 0.0 if setup.dark is None else setup.dark.level
        response = np.ascontiguousarray(np.where(bad, 1, response), np.float32)
        dark = np.ascontiguousarray(np.where(bad, 0, level), np.float32)
        return cls(preprocessor, response, dark, bad, memory)

    @property
    def full_size(self) -> int:
        """The number of frames in a full cube, the unit in which a field is learnt and surveyed."""
        return min(self.preprocessor.batch_size, _LONGEST_BATCH)

    @property
    def cube_size(self) -> int:
        """The number of frames to read at once. To save memory, it may be part of a full cube."""
        if self.memory is None:
            return self.full_size
        return min(self.preprocessor.sized_for(self.memory).batch_size, _LONGEST_BATCH)

    @property
    def corner(self) -> tuple[int, int]:
        """The (x, y) of the first pixel in the untrimmed frames."""
        rows, columns = self.preprocessor.geometry.trim
        return columns.start, rows.start

    def camera(self, cube: Cube) -> stamps.Camera:
        """Return the kernels' form of the maps and the noise, for the frames of this cube."""
        detector, bias = conditioned_detector(self.preprocessor.model), self.preprocessor.bias
        zero = (detector.serial_moments[0] + bias.excess) / detector.gain
        excess, floor = 1 + detector.excess_variance, max(detector.dark_variance, _LEAST_VARIANCE)
        dark = self.dark[None]
        if cube.streaks.size:
            dark = dark + cube.streaks / np.float32(detector.gain)
        top = min(cube.clip.onset, _HIGHEST_VALUE) - bias.mean
        scalars = map(float, (1 / detector.gain, zero, excess, floor, top))
        return stamps.Camera(self.flat, dark, np.ones(self.mask.shape, bool), *scalars)

    def read(self, batch: Batch) -> Cube:
        """Return a batch as a cube, with saturated, masked and cosmic-ray samples marked."""
        preprocessor = self.preprocessor
        geometry = preprocessor.geometry
        top, bottom, left, right = oriented_bounds(geometry.trim, geometry.shape, geometry.readout)
        samples = np.empty((len(batch), bottom - top, right - left), np.float32)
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
        frames = batch.start, ~batch.skipped, batch.times, batch.statistics
        return Cube(samples, hits, hit_values, clip, streaks, *frames)

    def _in_cube(self, samples: np.ndarray) -> Indices:
        """Convert flat indices of a batch to (frame, y, x) in the cube, less masked pixels."""
        (frames, y, x), _ = self.preprocessor.geometry.locate(samples)
        kept = ~self.mask[y, x]
        return frames[kept], y[kept], x[kept]


@dataclass(frozen=True)
class CubeReader:
    """A reducer whose state is the cubes themselves, for a task that needs them in order."""

    pixels: Pixels

    @property
    def preprocessor(self) -> Preprocessor:
        """The preprocessor that prepares the batches."""
        return self.pixels.preprocessor

    def empty(self) -> list[Cube]:
        """Return an empty list of cubes."""
        return []

    def add(self, state: list[Cube], batch: Batch) -> None:
        """Read a batch."""
        state.append(self.pixels.read(batch))

    def merge(self, state: list[Cube], other: list[Cube]) -> list[Cube]:
        """Return the cubes of both lists."""
        return state + other

    def finish(self, state: list[Cube]) -> list[Cube]:
        """Return the cubes unchanged."""
        return state


def noise_of(camera: stamps.Camera, n_frames: np.ndarray | float) -> Noise:
    """Return the noise of a mean of so many frames, with the camera's typical dark."""
    n, dark = np.maximum(n_frames, 1e-3), max(float(np.median(camera.dark[0, ::4, ::4])), 0)
    return Noise((camera.floor + camera.excess * dark) / n, camera.excess / n)
