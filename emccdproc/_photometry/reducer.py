"""Photometry as a reducer: from batches to a few sums for each star in each time bin."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._detector.model import conditioned_detector
from .._estimator.monitor import GainMonitor, MonitorState
from .._preprocess.batch import Batch
from .._preprocess.outliers import HIT, Event
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .field import APERTURE_RADIUS, Field
from .flags import LightCurveFlag
from .identity import Stretch, find_stretches
from .likelihood import pixel_estimator
from .measure import locate, measure, quick_fit, restore_flares
from .pixels import Pixels, Workspace
from .rings import ProfileCheck, responses
from .tracking import Track

# After this many frames the profile is known well enough to check it in only some of the rest.
_WELL_CHECKED, _RING_STRIDE = 2048, 5
Part = dict[str, np.ndarray]
# In bins of one frame, these are small numbers for which three digits are enough.
_ROUGH = ("used", "spread", "variance_slope", "to_seeing", "to_gain", "seeing_square", "missed")


@dataclass(frozen=True)
class Columns:
    """The sums of all bins. A column is put together when it is needed, to save memory."""

    #: The columns of each batch's bins, by the number of its first frame.
    parts: dict[int, Part]
    frames_per_bin: int
    n_bins: int

    def __getitem__(self, name: str) -> np.ndarray:
        dtype, combine = (np.uint8, np.bitwise_or) if name == "flags" else (np.float32, np.add)
        column = np.zeros((self.n_bins, *self.parts[0][name].shape[1:]), dtype)
        for start in sorted(self.parts):
            values = self.parts[start][name]
            rows = column[start // self.frames_per_bin :][: len(values)]
            combine(rows, values, out=rows)
        return column

    def clear(self) -> None:
        """Free the memory."""
        self.parts.clear()


@dataclass
class BinSums:
    """Sums over the frames of each bin, and over the run.

    A column has a row for each bin, and a second axis if it differs between the wanted stars.
    """

    check: ProfileCheck
    gain: MonitorState
    #: The columns of each batch's bins, by the number of its first frame.
    parts: dict[int, Part] = field(default_factory=dict)
    stretches: list[Stretch] = field(default_factory=list)
    statistics: FrameStatistics = field(default_factory=FrameStatistics)
    clip: ClipLevel = field(default_factory=ClipLevel)
    workspace: Workspace = field(default_factory=Workspace)


@dataclass(frozen=True)
class Photometer:
    """The reducer behind `light_curve`."""

    pixels: Pixels
    field: Field
    frames_per_bin: int
    #: Whether the field is followed, or stays where it is.
    tracked: bool
    #: In pixels; `None` follows the seeing.
    aperture_radius: float | None
    monitor: GainMonitor
    #: The monitor sees every frame whose number this divides, and numbers them from 0.
    gain_stride: int
    #: Whether each batch starts where the last one ended. They must then all go into one state.
    in_sequence: bool = False

    @property
    def preprocessor(self) -> Preprocessor:
        """What prepares the batches."""
        return self.pixels.preprocessor

    def empty(self) -> BinSums:
        """The sums of no frames."""
        return BinSums(ProfileCheck.empty(self.field.n_wanted), self.monitor.empty())

    def add(self, state: BinSums, batch: Batch) -> None:
        """Track the field through a batch, and measure it."""
        cube, camera = self.pixels.read(batch, state.workspace), self.pixels.camera
        estimator = pixel_estimator(conditioned_detector(self.preprocessor.model))
        guess = state.stretches[-1].last_shift if self.in_sequence and state.stretches else 0j
        stars, track, fits = locate(
            cube.without_streaks(), camera, self.field, guess, tracked=self.tracked
        )
        state.stretches += find_stretches(batch.start, stars, track, fits, cube.samples.shape[1:])
        restored = restore_flares(cube, camera, stars, track)
        if restored.any():
            fits = quick_fit(cube.without_streaks(), camera, stars, track)
        _claim_flares(batch, self.pixels, stars, track, restored)
        stride = 1 if batch.start < _WELL_CHECKED else _RING_STRIDE
        fluxes = measure(cube, camera, estimator, stars, track, fits, self.aperture_radius, stride)
        dark = float(np.median(camera.dark[::4, ::4]))
        response = responses(fluxes, track, stars, estimator, dark)
        state.check += ProfileCheck.of(fluxes, track, stars, response)
        first, skipped = divmod(batch.start + self.gain_stride - 1, self.gain_stride)
        frames = np.arange(self.gain_stride - 1 - skipped, len(batch), self.gain_stride)
        if frames.size:
            self.monitor.add(state.gain, first, _empty_sky(cube.samples, frames, stars, track))

        kept = ~batch.skipped
        wanted = slice(stars.n_wanted)
        used, seeing = fluxes.usable[:, wanted], np.log(track.fwhm / stars.profile.fwhm)
        columns = {"used": used * 1.0}
        for name in ("flux", "plain", "aperture", "expected"):
            columns[name] = np.where(used, getattr(fluxes, name)[:, wanted], 0)
        for name in ("variance", "plain_variance", "aperture_variance"):
            columns[name] = np.where(used, getattr(fluxes, name)[:, wanted], 0)
        for name in ("spread", "variance_slope", "to_seeing", "to_gain"):
            columns[name] = np.where(used, getattr(response, name), 0)
        columns |= {
            "sky": np.where(used[:, 0], fluxes.sky[:, 0], 0),
            "x": stars.x[0] + track.shifts[:, 0],
            "y": stars.y[0] + track.shifts[:, 1],
            "seeing": seeing,
            "seeing_square": seeing**2,
            "seeing_variance": track.seeing_variance
            / np.maximum(track.seeing_frames / self.frames_per_bin, 1),
            "missed": (kept & ~track.found) * 1.0,
        }
        bins = (batch.start + np.arange(len(batch))) // self.frames_per_bin
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        part = {k: np.add.reduceat(v, starts).astype(np.float32) for k, v in columns.items()}
        if self.frames_per_bin == 1:
            part |= {name: part[name].astype(np.float16) for name in _ROUGH}
        flags = fluxes.flags[:, wanted] | np.uint8(LightCurveFlag.COSMIC_RAY) * restored
        flags *= kept[:, None]
        state.parts[batch.start] = part | {"flags": np.bitwise_or.reduceat(flags, starts)}
        state.statistics += batch.statistics
        state.clip += cube.clip

    def merge(self, state: BinSums, other: BinSums) -> BinSums:
        """Add the second sums to the first."""
        state.check += other.check
        state.gain = self.monitor.merge(state.gain, other.gain)
        state.parts |= other.parts
        state.stretches += other.stretches
        state.statistics += other.statistics
        state.clip += other.clip
        return state

    def finish(self, state: BinSums) -> tuple[Columns, BinSums]:
        """The columns of all bins, and the run's sums."""
        state.workspace = Workspace()
        n_bins = -(-state.statistics.n_frames // self.frames_per_bin)
        return Columns(state.parts, self.frames_per_bin, n_bins), state


def _empty_sky(cube: np.ndarray, frames: np.ndarray, stars: Field, track: Track) -> np.ndarray:
    """The samples that show the gain, with NaN for spoiled ones and where a star has come near."""
    samples = cube.reshape(len(cube), -1)[frames[:, None], stars.empty_pixels]
    samples[np.isinf(samples)] = np.nan
    reach = APERTURE_RADIUS * stars.profile.fwhm
    steps = np.unique(np.rint(track.shifts @ np.array([1, 1j]) / reach)) * reach
    y, x = np.divmod(stars.empty_pixels, cube.shape[2])
    for step in steps[steps != 0]:
        distances = abs((x + 1j * y - step)[:, None] - stars.pattern @ np.array([1, 1j]))
        samples[:, distances.min(axis=1) < 2 * reach] = np.nan
    return samples


def _claim_flares(
    batch: Batch, pixels: Pixels, stars: Field, track: Track, restored: np.ndarray
) -> None:
    """Strike from the batch's outliers the events that are measured as a wanted star's light."""

    def is_flare(event: Event) -> bool:
        frame, geometry = event.frame - batch.start, pixels.preprocessor.geometry
        y, x = geometry.positions(np.array(event.pixel))
        y, x = y - geometry.trim[0].start, x - geometry.trim[1].start
        dx, dy = track.shifts[frame]
        near = np.hypot(stars.x + dx - x, stars.y + dy - y)[: stars.n_wanted] < track.fwhm[frame]
        return not event.extended and bool(np.any(near & (restored[frame] | (event.kind != HIT))))

    outliers = batch.statistics.outliers
    events = tuple(event for event in outliers.events if not is_flare(event))
    batch.statistics.outliers = replace(outliers, events=events)
