"""Count on the grid of the stars, which is the pixel grid of the first frame.

Each sample is moved to the nearest pixel of that grid without interpolation, and is then summed as
in any other count. A frame's *pose* is the shift and rotation of its field.
"""

from __future__ import annotations

import copy
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path as Folder

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from .._errors import AlignmentWarning, InputError, NoStarsError, warn
from .._estimator.flicker import SkyProbe
from .._estimator.recipe import Recipe
from .._estimator.sums import PixelSums
from .._field.aligner import Aligner
from .._field.pixels import CUBE_MEMORY, Cube, CubeReader, Pixels
from .._io.binning import Binning
from .._io.cards import set_cards
from .._kernels import moving
from .._kernels.accumulate import LINEAR, accumulate
from .._kernels.condition import Stack
from .._observation import Observation
from .._preprocess.geometry import Geometry
from .._preprocess.outliers import Outliers
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .aligned_maps import AlignedMaps
from .bin_store import BinStore
from .reducer import Counter, Counts

# A warning is given if more than this share of the frames cannot be aligned. A few are lost at
# every jump of the field.
_OFTEN_LOST = 0.1
# A WCS may be off by this many pixels without a warning.
_HARMLESS_OFFSET = 0.5


def parse_align(align: object) -> bool:
    """Return whether the ``align`` argument asks for the grid of the stars."""
    if align is not None and not (isinstance(align, str) and align == "stars"):
        raise InputError(f"align must be None or 'stars', not {align!r}.")
    return align is not None


@dataclass(frozen=True)
class AlignedRun:
    """The sums on the stars' grid, with what is needed to turn them into a flux."""

    #: Their counter and counts, and the store if the run is cut into groups.
    counter: Counter
    counts: Counts
    store: BinStore | None
    maps: AlignedMaps
    #: The statistics and the clip level of the frames before they were moved.
    on_detector: Counts
    #: The frames that could not be placed.
    lost: np.ndarray
    #: The WCS of the stars' grid.
    wcs: WCS | None

    def record(self, header: fits.Header) -> None:
        """Note the alignment in a result's header, and warn if many frames were left out."""
        set_cards(header, EMALIGN="stars", EMNLOST=len(self.lost))
        if len(self.lost) > _OFTEN_LOST * self.counts.statistics.n_frames:
            warn(
                f"The stars could not be found in {len(self.lost)} of "
                f"{self.counts.statistics.n_frames} frames, from frame {self.lost[0]} on, so those "
                "were left out. There may have been cloud, or too little light to follow a jump.",
                AlignmentWarning,
            )


def count_aligned(
    observation: Observation, recipe: Recipe, binning: Binning | None, folder: Folder | None
) -> AlignedRun:
    """Sum all frames on the first one's grid: together, or in the groups of a ``binning``."""
    observation = observation.sized_for(CUBE_MEMORY)
    stream, driver, preprocessor = observation.stream, observation.driver, observation.preprocessor
    pixels, on_grid = Pixels.of(observation), _on_grid(preprocessor)
    aligner, counts, found, lost = Aligner(pixels), Counts(), Counts(), []
    maps, store = AlignedMaps(observation.without_frames(), aligner), None
    if binning is not None:
        store = BinStore(on_grid, recipe.features, binning, stream.n_frames, folder)
    else:
        binning, counts.bins[0] = Binning(), PixelSums.empty(recipe.features, pixels.mask.size)
    travel = 0.0
    batches = driver.batches(stream, pixels.cube_size)
    for cubes in driver.states(CubeReader(pixels), batches, most_ahead=1):
        cube = cubes.pop()
        path = aligner.follow(cube)
        poses, placed = np.column_stack([path.shift, path.rotation]), path.pooled > 0
        lost.append(cube.start + np.flatnonzero(cube.kept & ~placed))
        if placed.any():
            travel = max(travel, float(np.abs(path.shift[placed]).max()))
        found.absorb(Counts({}, cube.statistics, cube.clip))
        for index, own in binning.split(cube.start, len(cube)):
            frames = own[placed[own]]
            with nullcontext(counts.bins[0]) if store is None else store.filling(index) as sums:
                _add(sums, cube, frames, poses, recipe, pixels, aligner.usable)
                sums.extra("lost")[:] += len(own) - len(frames)
                sums.n_frames += len(own)
            maps.add(index, cube, frames, poses)
        del cube
    statistics, lost_frames = found.statistics, np.concatenate(lost)
    preprocessor.cosmic_rays.require_frames(statistics)
    if aligner.first_frame is None:
        raise NoStarsError(
            f"No star can be followed in {stream.name}, so the frames cannot be aligned. Check the "
            "frames and the model, or leave out align."
        )
    if store is not None:
        store.close(statistics.n_frames)
    exclude = preprocessor.left_out(statistics).with_frames([lost_frames])
    on_grid.options = replace(on_grid.options, exclude=exclude)
    counts.statistics = _statistics_on_grid(statistics, preprocessor, len(lost_frames))
    counts.clip = ClipLevel(found.clip.onset)
    counter = Counter(on_grid, recipe, driver.threads, binning=binning)
    first, pace = exclude.first_outside(), travel / statistics.n_frames
    wcs = _wcs_of_frame(observation, first, aligner.first_frame if first else 0, pace)
    return AlignedRun(counter, counts, store, maps, found, lost_frames, wcs)


def _wcs_of_frame(observation: Observation, frame: int, on_grid: int, pace: float) -> WCS | None:
    """Return the WCS of the first frame that was used, in a field that moves at this pace.

    That is the last WCS stated up to ``on_grid``, an early frame that surely has the grid. The pace
    is in pixels per frame, and tells whether frames that were left out may have made it false.
    """
    wcs, stated_at = observation.stream.wcs_at(on_grid)
    if wcs is not None and (frame - stated_at) * pace > _HARMLESS_OFFSET:
        warn(
            f"The image has the grid of frame {frame}, the first that could be used, but its WCS "
            f"is that of frame {stated_at}. The field moves, so solve the image's WCS again.",
            AlignmentWarning,
        )
    return observation.geometry.trim_wcs(wcs)


def _add(
    sums: PixelSums,
    cube: Cube,
    frames: np.ndarray,
    poses: np.ndarray,
    recipe: Recipe,
    pixels: Pixels,
    usable: np.ndarray,
) -> None:
    """Move some frames of a cube in place, and add them to the sums."""
    if not frames.size:
        return
    samples, features = cube.samples, recipe.features
    probe = SkyProbe.of(Geometry.of(usable.shape, "+x", None))
    if features.kind != LINEAR and probe.starts.size:  # before the edges of the frames move in
        length = 4 * probe.groups
        segments = probe.starts[:, None] + np.arange(length)
        sky = samples.reshape(len(samples), -1)[frames[:, None, None], segments]
        sky[~np.isfinite(sky)] = 0
        SkyProbe(np.arange(len(segments)) * length, probe.groups).add(
            Stack.of_samples(sky), np.arange(len(sky)), sums.probe
        )
    lost, saturated = np.zeros((2, *usable.shape), np.int32)
    top = pixels.camera(cube).top
    moving.move_frames(samples, frames, poses, np.flatnonzero(~usable), top, lost, saturated)
    highest, knots = np.zeros(usable.size, np.float32), features.knot_array
    stack = Stack.of_finite_samples(samples)
    accumulate(stack, frames, features.kind, knots, features.spacing, sums.sums, highest)
    sums.extra("lost")[:] += lost.ravel()
    if saturated.any():
        sums.extra("saturated")[:] += saturated.ravel()


def _on_grid(preprocessor: Preprocessor) -> Preprocessor:
    """Return a copy of a preprocessor that describes the stars' grid to the estimator."""
    other, shape = copy.copy(preprocessor), preprocessor.geometry.trimmed_shape
    other.geometry, other.frame_transfer = Geometry.of(shape, "+x", None), None
    other.bias = copy.copy(preprocessor.bias)
    other.bias.ripple, other.bias.phase_classes = (
        np.zeros(()),
        (np.zeros(1, int), np.zeros(shape, np.uint8)),
    )
    return other


def _statistics_on_grid(
    statistics: FrameStatistics, preprocessor: Preprocessor, n_lost: int
) -> FrameStatistics:
    """Return the statistics without what belongs to single pixels of the detector."""
    outliers = Outliers(excluded=statistics.outliers.excluded + n_lost)
    return replace(
        statistics, phases=preprocessor.bias.mixed_phases(statistics.phases), outliers=outliers
    )
