"""The measurement of one run: its checked arguments, its sums, and the curve so far."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.wcs import WCS
from scipy import spatial

from .._detector.model import error_of
from .._errors import InputError
from .._estimator.monitor import GainMonitor
from .._field.pixels import CUBE_MEMORY, Cube, CubeReader, Pixels
from .._io import FrameStream, Readable
from .._io.attachments import keep_outliers
from .._io.binning import Binning
from .._io.place import cards_of, parse_diameter
from .._io.time_bins import TimeBins
from .._kernels.compile_ahead import compiling_ahead
from .._observation import Findings, Observation, report
from .._pipeline import Driver
from .._preprocess.cosmic_rays import require_some_kept
from .._preprocess.geometry import Section
from .._preprocess.selection import FrameSet
from .._threads import run_behind
from .._units import number, whole_number
from .._version import __version__
from .field import Field
from .magnitudes import parse_magnitudes
from .matching import Request, parse_motion, parse_positions
from .provenance import provenance
from .scintillation import find_scintillation
from .series import Gains
from .sightline import AT_THE_POINTING, Sightline, on_the_sky
from .sums import BinSums, FollowedCube
from .table import measured_columns

_METHODS = ("auto", "weighted", "aperture")
# The field is learnt from up to this many full cubes, or from this share of a run that can be read
# again. They are kept in memory only if it cannot, or if one batch was enough.
_KEPT_BATCHES, _LEARNING_SHARE = 4, 0.25


class CurveRun:
    """One run's light curve, from the arguments of `light_curve`. Call `measure`, then `curve`."""

    def __init__(self, observation: Observation, arguments: dict[str, Any]) -> None:
        given, model = SimpleNamespace(**arguments), observation.model
        if given.method not in _METHODS:
            raise InputError(f"method must be one of {_METHODS}, not {given.method!r}.")
        width = whole_number(given.frames_per_bin, "frames_per_bin")
        self._seconds = None
        if given.time_bin_size is not None:
            self._seconds = number(given.time_bin_size, u.s, "time_bin_size", above=0)
            if width != 1:
                raise InputError("Give frames_per_bin or time_bin_size, not both.")
        radius = _optional(given.aperture_radius, u.pix, "aperture_radius", least=1)
        first = observation.preprocessor.options.exclude.first_outside()
        observation = observation.referred_to(first)
        stream, wcs = observation.stream, observation.wcs
        untrimmed_wcs, _ = stream.wcs_at(first)
        pixels = Pixels.of(observation, CUBE_MEMORY)
        fwhm = _optional(given.fwhm, u.pix, "fwhm", least=0.7)
        for name, size in (("aperture_radius", radius), ("fwhm", fwhm)):
            if size is not None and size > max(pixels.mask.shape):
                raise InputError(f"The {name} of {size:g} pixels is larger than the frames.")
        geometry = pixels.preprocessor.geometry
        automatic = isinstance(given.comparisons, str) and given.comparisons == "auto"
        rate, per_second = parse_motion(given.motion)
        named = () if automatic else given.comparisons
        positions = _positions(given.target, named, given.check, untrimmed_wcs, geometry.trim)
        n_named = len(positions) - 1 - (given.check is not None)
        request = Request(
            positions=positions,
            check=None if given.check is None else n_named + 1,
            magnitudes=parse_magnitudes(given.magnitudes, None if automatic else n_named),
            choose_comparisons=automatic,
            search_radius=_optional(given.search_radius, u.pix, "search_radius", least=0),
            fwhm=fwhm,
            sky=_optional(given.sky, u.electron, "sky", least=0),
            unlit=0.0 if given.dark is not None else float(model.dark_charge.value),
            track=given.track,
            motion=rate,
            motion_per_second=per_second,
            aperture_radius=radius,
            in_aperture=given.method == "aperture",
        )
        place = on_the_sky(given.target, positions[0], wcs)
        self._sightline = Sightline.of(stream, given.site, given.coordinates, place)
        self._diameter = parse_diameter(given.diameter, cards_of(stream))
        self.observation, self._pixels, self._request = observation, pixels, request
        self._width = width
        self._monitor = GainMonitor(pixels.preprocessor, given.follow_gain)

    def measure(self) -> None:
        """Learn the field, and measure all the frames from the first."""
        self.field = Field(self._pixels, self._request)
        cubes = learn_field(self.field, self.observation)
        n_frames = self.observation.stream.n_frames
        self.sums = BinSums(self.field, Binning(self._width), self._monitor, n_frames)
        self._time_bins = None if self._seconds is None else TimeBins(self._seconds)
        self.add(cubes)

    def add(self, cubes: Iterator[Cube]) -> None:
        """Measure the cubes that follow, each while the field is followed through the next."""
        run_behind(self._add, map(self.sums.follow, cubes), self.observation.driver.threads)

    def _add(self, followed: FollowedCube) -> None:
        if self._time_bins is not None:
            self._time_bins.extend(followed.cube.times)
            self.sums.binning = self._time_bins.binning
        self.sums.add(followed)

    def curve(self, first_row: int = 0, *, finished: bool = True) -> QTable:
        """Return the rows from this one on, and warn of what was found.

        Unless the run is ``finished``, its sums from that row on are kept, and more may be added.
        """
        observation, sums, line = self.observation, self.sums, self._sightline
        binning, width = sums.binning, sums.binning.width
        stream, model, preprocessor = (
            observation.stream,
            observation.model,
            observation.preprocessor,
        )
        gain = self._monitor.finish(sums.gain, sums.statistics)
        findings = Findings(sums.statistics, sums.clip, gain)
        outliers = report(observation, findings, frames_per_bin=width, finished=finished)

        first = binning.firsts(sums.statistics.n_frames, first_row)
        n_frames = np.diff(first, append=sums.statistics.n_frames)
        middles = (first + (n_frames - 1) / 2) / sums.gain_stride
        gains = Gains(
            *(ratio(middles).astype(np.float32) for ratio in (gain.apparent, gain.adopted))
        )
        scintillation = find_scintillation(
            sums.sample.arrays(),
            stream.times(),
            partial(line.likely_airmass, stream.times()),
            first + n_frames // 2,
            frames_per_bin=width,
            diameter=self._diameter,
            height=0.0 if line.site is None else line.site.height.to_value(u.m),
        )
        del first, middles
        # To save memory, the sums are freed before the time columns are made.
        columns = sums.columns(first_row, keep=not finished)
        measured, meta = measured_columns(
            columns, sums.excess, n_frames, self.field, gains, scintillation
        )
        del n_frames, gains, scintillation
        left_out = preprocessor.left_out(sums.statistics)
        table = _time_columns(stream, binning, left_out, first_row)
        table |= line.columns(stream, table.get("time"))
        if "bjd_tdb" in table and line.position_stated:
            meta["assumed"] = f"{meta.get('assumed', '')} {AT_THE_POINTING}".strip()
        model_error = gain.error_kept * error_of(model, "response") / float(model.response.value)
        psf_error = self.field.catalogue.psf.scale_error
        meta["scaleerr"] = math.hypot(model_error, gain.scale_error, psf_error)
        meta |= {"gain": gain.cards()["EMGNUSED"], "version": __version__}
        meta |= {key: value for key, value in stream.times().meta.items() if key != "assumed"}
        meta |= provenance(
            stream, preprocessor, left_out, line.site if line.site_given else None, line.position
        )
        curve = QTable(table | measured, meta=meta, copy=False)
        keep_outliers(curve, outliers)
        return curve


def _time_columns(
    stream: FrameStream, binning: Binning, left_out: FrameSet, first_row: int
) -> dict[str, Any]:
    """Return the columns of frames and times from ``first_row`` on, for the frames used."""
    times = stream.times()
    unused = left_out.among(0, len(times))
    table: dict[str, Any] = {
        "first_frame": binning.firsts(len(times), first_row),
        "n_frames": binning.totals(~unused)[first_row:].astype(int),
    }
    if times.elapsed is not None:
        table["elapsed"] = times.bin_middles(binning, unused)[first_row:] * u.s
        if (start := times.start) is not None:
            table["time"] = start + table["elapsed"]
        first = table["first_frame"]
        is_binned = binning.width > 1 or binning.starts is not None
        if is_binned or (times.exposure is None and np.isfinite(times.exposures).any()):
            half = np.nan_to_num(times.exposures[first]) / 2
            table["elapsed_start"] = (times.elapsed[first] - half) * u.s
    return table


def _optional(value: Any, unit: u.UnitBase, name: str, least: float) -> float | None:
    return None if value is None else number(value, unit, name, least=least)


def _positions(
    target: Any, comparisons: Any, check: Any, wcs: WCS | None, trim: Section
) -> tuple[tuple[float, float], ...]:
    positions = parse_positions(target, "The target", wcs, trim)
    if len(positions) != 1:
        raise InputError(f"The target must be one position, not {len(positions)}.")
    positions += parse_positions(
        () if comparisons is None else comparisons, "A comparison", wcs, trim
    )
    if check is not None:
        if len(checks := parse_positions(check, "The check star", wcs, trim)) != 1:
            raise InputError(f"The check star must be one position, not {len(checks)}.")
        positions += checks
    for first, second in sorted(spatial.KDTree(positions).query_pairs(1)):
        if math.dist(positions[first], positions[second]) < 1:
            x, y = positions[first][0] + trim[1].start, positions[first][1] + trim[0].start
            raise InputError(f"The star at x = {x:g}, y = {y:g} is given twice.")
    return tuple(positions)


def learn_field(field: Field, observation: Observation) -> Iterator[Cube]:
    """Learn the field from the start of the run, and return all the cubes from the first."""
    stream, preprocessor = observation.stream, observation.preprocessor
    size, full, n_frames = field.pixels.cube_size, field.pixels.full_size, stream.n_frames
    if n_frames:
        require_some_kept(int(preprocessor.options.exclude.among(0, n_frames).sum()), n_frames)

    def read(driver: Driver) -> Iterator[Cube]:
        return read_cubes(field.pixels, driver, driver.batches(stream, size))

    # The surveys of large frames leave no memory for reading ahead.
    is_tight = size < full and stream.rereadable
    unread = read(replace(observation.driver, threads=1) if is_tight else observation.driver)
    kept, n_read, n_used = deque[Cube](), 0, 0
    patience = max(_KEPT_BATCHES * full, _LEARNING_SHARE * (n_frames or 0) * stream.rereadable)
    with compiling_ahead(observation.driver.threads):
        for cube in unread:
            field.learn(cube)
            n_read, n_used = n_read + 1, n_used + int(cube.kept.sum())
            kept.append(cube)
            if is_tight or (n_read > 1 and stream.rereadable):
                kept.clear()
            is_known = field.is_known and n_read * size >= full
            if is_known or field.is_spent or n_used >= patience:
                break
    field.start(stream.name)
    if len(kept) < n_read:
        return read(observation.driver)
    return itertools.chain((kept.popleft() for _ in range(len(kept))), unread)


def read_cubes(pixels: Pixels, driver: Driver, batches: Iterable[Readable]) -> Iterator[Cube]:
    """Yield the cube of each batch, in order."""
    for cubes in driver.states(CubeReader(pixels), batches, most_ahead=1):
        yield cubes.pop()
