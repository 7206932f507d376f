"""From the cubes of a run, in order, to a few sums for each star in each time bin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._estimator.monitor import GainMonitor
from .._field.follower import Path
from .._field.pixels import Cube
from .._field.stack import Grid
from .._io.binning import Binning
from .._kernels import stacking
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .field import Field
from .flags import LightCurveFlag
from .frame_sample import FrameSample
from .hits import claim_outliers
from .measure import FrameFluxes, measure
from .psf import WIDE_RADIUS
from .stretch import JUMP, Stretch

Part = dict[str, np.ndarray]
#: With one frame per bin these columns are stored as float16, as three digits are enough for them.
_ROUGH = ("used", "variance_slope", "to_gain", "shared_error", "missed")
# The pixels on which the gain is followed: this share of the frame, within these limits.
_GAIN_SHARE, _GAIN_PIXELS = 1 / 24, (500, 8000)
#: Those pixels must have a flat-field response within this fraction of 1.
_EVEN_FLAT = 0.1
# This many electrons of sky show the gain to 0.3 %. A run with more skips frames for it.
_GAIN_ELECTRONS, _LONGEST_GAIN_STRIDE = 5e5, 8


@dataclass(frozen=True)
class Columns:
    """The sums of all bins. A column is put together when it is needed, to save memory."""

    #: The columns of each batch's bins, by the number of its first frame.
    parts: dict[int, Part]
    binning: Binning
    #: The bins that are wanted.
    bins: range

    def __getitem__(self, name: str) -> np.ndarray:
        dtype, combine = (np.uint8, np.bitwise_or) if name == "flags" else (np.float32, np.add)
        column = np.zeros((len(self.bins), *next(iter(self.parts.values()))[name].shape[1:]), dtype)
        for start in sorted(self.parts):
            first = int(self.binning.of(np.array(start))) - self.bins.start
            values = self.parts[start][name][max(-first, 0) :]
            rows = column[max(first, 0) :][: len(values)]
            combine(rows, values, out=rows)
        return column

    def clear(self) -> None:
        """Free the memory."""
        self.parts.clear()


@dataclass(frozen=True)
class FollowedCube:
    """A cube with all that its measurement needs of the field, which meanwhile moves on."""

    cube: Cube
    #: Each stretch with its frames, and the field's `Field.empty_sky` at that time.
    stretches: list[tuple[slice, Stretch, tuple[np.ndarray, Grid]]]


class BinSums:
    """Sums over the frames of each bin, and over the run.

    A column has a row for each bin, and a second axis if it differs between the wanted stars.
    """

    def __init__(
        self, field: Field, binning: Binning, monitor: GainMonitor, n_frames: int | None
    ) -> None:
        self._field, self._monitor = field, monitor
        #: It may be replaced by one that covers more frames.
        self.binning = binning
        self.sample = FrameSample(field.catalogue)
        self._parts: dict[int, Part] = {}
        self.statistics, self.clip, self.gain = FrameStatistics(), ClipLevel(), monitor.empty()
        #: For each wanted star, the sums over frames of w e f and of w f^2. Here f is its expected
        #: flux, e is its aperture's excess over the weighted flux, and w is the inverse variance of
        #: e.
        self.excess = np.zeros((2, field.catalogue.n_wanted))
        self._gain_pixels: np.ndarray | None = None
        self._last_path: Path | None = None
        #: The monitor sees every frame whose number this divides, and numbers them from 0.
        self.gain_stride, self._n_frames = 1, n_frames or 0

    def follow(self, cube: Cube) -> FollowedCube:
        """Follow the field through the next cube. Another thread may `add` the last meanwhile."""
        stretches = []
        for frames, stretch in self._field.stretches(cube):
            stretches.append((frames, stretch, self._field.empty_sky()))
            if self._gain_pixels is None:
                self._gain_pixels = self._choose_gain_pixels(stretch, *self._field.empty_sky())
                sky = min(stretch.scene.catalogue.sky, 0.5)
                stride = self._n_frames * len(self._gain_pixels) * sky / _GAIN_ELECTRONS
                self.gain_stride = int(np.clip(stride, 1, _LONGEST_GAIN_STRIDE))
        return FollowedCube(cube, stretches)

    def add(self, followed: FollowedCube) -> None:
        """Measure the next cube."""
        cube, request = followed.cube, self._field.request
        for frames, stretch, empty_sky in followed.stretches:
            start = cube.start + frames.start
            claim_outliers(stretch, cube, frames.start, self._field.pixels.preprocessor.geometry)
            fluxes = measure(stretch, request.aperture_radius, in_aperture=request.in_aperture)
            self._add_fluxes(start, stretch, fluxes, cube.kept[frames])
            flooded = np.any(fluxes.flags & np.uint8(LightCurveFlag.BAD_SKY), axis=1)
            self._follow_gain(start, stretch, flooded, *empty_sky)
        self.statistics += cube.statistics
        self.clip += cube.clip

    def columns(self, first_bin: int = 0, *, keep: bool = False) -> Columns:
        """Return the columns of the bins from ``first_bin`` on, and discard earlier sums.

        Unless ``keep`` is set, the result shares this object's sums, so that clearing it frees
        them.
        """
        for start, part in list(self._parts.items()):
            if self.binning.of(np.array(start)) + len(part["x"]) <= first_bin:
                del self._parts[start]
        bins = range(first_bin, self.binning.n_groups(self.statistics.n_frames))
        return Columns(dict(self._parts) if keep else self._parts, self.binning, bins)

    def _add_fluxes(
        self,
        start: int,
        stretch: Stretch,
        fluxes: FrameFluxes,
        kept: np.ndarray,
    ) -> None:
        used, target = fluxes.usable, stretch.places[:, 0]
        missed = self._doubtful(start, stretch)
        columns = {"used": used * 1.0}
        for name in (
            "flux",
            "plain",
            "expected",
            "variance",
            "plain_variance",
            "variance_slope",
            "to_gain",
        ):
            columns[name] = np.where(used, getattr(fluxes, name), 0)
        columns |= {
            "sky": np.where(used[:, 0], fluxes.sky[:, 0], 0),
            "x": target.real,
            "y": target.imag,
            # A mean of frames is narrower than a typical frame, as the sharp ones peak high.
            "fwhm": stretch.psf.fwhm * np.exp(stretch.seeing + np.var(stretch.seeing)),
            "shared_error": np.sqrt(fluxes.shared_variance),
            "missed": (kept & missed) * 1.0,
        }
        self.sample.add(start, fluxes, kept & ~missed)
        bins = self.binning.of(start + np.arange(len(kept)))
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        part = {k: np.add.reduceat(v, starts).astype(np.float32) for k, v in columns.items()}
        if len(starts) == len(kept) and self.binning.width == 1:
            part |= {name: np.clip(part[name], -1e4, 1e4).astype(np.float16) for name in _ROUGH}
        flags = fluxes.flags * kept[:, None]
        self._parts[start] = part | {"flags": np.bitwise_or.reduceat(flags, starts)}
        unsound = LightCurveFlag.SATURATED | LightCurveFlag.EDGE | LightCurveFlag.BAD_SKY
        sound = used & ~missed[:, None] & (flags & np.uint8(unsound) == 0)
        weighted = np.where(sound, fluxes.expected / fluxes.excess_variance, 0)
        self.excess += [
            np.sum(weighted * a, axis=0, where=sound) for a in (fluxes.excess, fluxes.expected)
        ]

    def _doubtful(self, start: int, stretch: Stretch) -> np.ndarray:
        """Return a mask of the frames whose pose may be wrong.

        If there is a jump between this stretch and the last, that one's final frames are marked
        too.
        """
        path, jumps, place = stretch.path, stretch.jumps.copy(), stretch.in_reference[0, :1]
        if self._last_path is not None:
            last, ends = self._last_path, np.array([place[0], place[0] + stretch.psf.width])
            step = np.abs(path[:1].to_frames(ends) - last[-1:].to_frames(ends)).max()
            jumps[0] = step > JUMP * stretch.psf.width
            frames = np.flatnonzero(last.doubtful(np.append(np.zeros(len(last)), jumps[0])))
            first = start - len(last)
            bins = self.binning.of(first + np.arange(len(last)))
            bins = bins[frames[last.pooled[frames] > 0]] - bins[0]
            np.add.at(self._parts[first]["missed"], bins, 1)
        self._last_path = path
        return path.doubtful(jumps)

    def _follow_gain(
        self, start: int, stretch: Stretch, flooded: np.ndarray, empty: np.ndarray, grid: Grid
    ) -> None:
        """Give the gain monitor the samples of a fixed set of pixels, where free of stars."""
        assert self._gain_pixels is not None
        views = grid.views(stretch.path)
        first, skipped = divmod(start + self.gain_stride - 1, self.gain_stride)
        frames = np.arange(self.gain_stride - 1 - skipped, len(views), self.gain_stride)
        if frames.size:
            samples = stacking.empty_sky(
                stretch.samples, frames, views[frames], self._gain_pixels, empty
            )
            samples[flooded[frames]] = np.nan
            if self._field.tracked:
                samples[stretch.path.pooled[frames] == 0] = np.nan
            if stretch.scene.track is not None:
                distances = np.abs(self._gain_pixels - stretch.places[frames, :1])
                samples[distances < WIDE_RADIUS * stretch.psf.width] = np.nan
            self._monitor.add(self.gain, first, samples)

    def _choose_gain_pixels(self, stretch: Stretch, empty: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the places of good pixels that are on empty sky for most of the first stretch."""
        pixels, views = self._field.pixels, grid.views(stretch.path)
        good = ~self._field.bad_pixels() & (np.abs(pixels.flat - 1) < _EVEN_FLAT)
        good &= pixels.dark < 2 * np.median(pixels.dark) + 0.01
        # The first samples of a row are read out unlike the rest.
        good[:2] = good[-2:] = good[:, :2] = good[:, -2:] = False
        if not stretch.scene.catalogue.has_sky and self._field.request.sky is None:
            good[:] = False
        y, x = np.nonzero(good)
        wanted = int(np.clip(good.size * _GAIN_SHARE, *_GAIN_PIXELS))
        places = (x + 1j * y)[:: len(x) // (4 * wanted) + 1].copy()
        frames = np.linspace(0, len(views) - 1, 8).astype(int)
        samples = stacking.empty_sky(stretch.samples, frames, views[frames], places, empty)
        times = np.isfinite(samples).sum(axis=0)
        middle = stretch.places[0, 0]
        best = np.lexsort((np.abs(places - middle), -times))[: min(wanted, int(np.sum(times > 2)))]
        return places[np.sort(best)]
