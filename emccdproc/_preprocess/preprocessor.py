"""The preprocessing of a raw batch: checks, orientation, bad frames, linearity and drift."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from .._detector.model import EMGainModel, conditioned_detector, raw_detector, smear_of
from .._io import FrameStream, RawBatch
from .._io.chunk import WRAPPED
from .._kernels import condition
from .._kernels.accumulate import BLOCK
from .._kernels.count_whole import GROUP
from .bad_frames import RunFacts
from .batch import Batch
from .belonging import watch_for_mixtures
from .bias import BiasMap
from .checks import check_averaged, check_combined, check_levels, check_match, units_per_adu
from .cosmic_rays import LEAST_FRAMES, CosmicRayFinder, skip_excluded
from .drift import DriftTracker
from .earlier_steps import find_earlier_steps
from .embedded_clock import without_clock
from .frame_transfer import FrameTransfer
from .geometry import (
    Geometry,
    Section,
    is_repeated,
    orient,
    oriented_bounds,
    oriented_copy,
    parse_section,
    restore,
)
from .lattice import frames_by_phase
from .memory import MemoryUse
from .missing_codes import fill_missing_codes
from .nonlinearity import Linearizer
from .options import Options
from .saturation import saturation_level
from .selection import FrameSet
from .sky_noise import measure_sky_noise
from .smear import mask_after_missing
from .statistics import FrameStatistics

# The samples in a batch, which take some tens of MB. That gives enough frames to tell a cosmic ray
# from a star, and is little for each thread to hold.
_BATCH_SAMPLES = 1 << 24
# A batch that needs no memory may be this many times as long, up to this many frames.
_MOST_GROWTH, _AMPLE_FRAMES = 4, 256
# Frames of fewer pixels than this have that many in a batch already.
_LARGE_FRAME = _BATCH_SAMPLES // _AMPLE_FRAMES
_NO_MASK = np.zeros((0, 0, 0), bool)


class Preprocessor:
    """Conditions frames of one shape for one model. It holds no state, so threads can share it."""

    def __init__(
        self,
        model: EMGainModel,
        shape: tuple[int, int],
        unit: u.UnitBase,
        options: Options,
        frame_transfer: FrameTransfer | None = None,
        run: RunFacts | None = None,
    ) -> None:
        self.model, self.options, self.run = model, options, run or RunFacts()
        self.geometry = Geometry.of(shape, model.readout, options.trim)
        #: The pixels of the trimmed frames that the user has masked.
        self.fixed_mask = self.geometry.parse_mask(options.mask)
        self._hidden = _hidden_pixels(self.fixed_mask, self.geometry, options.overscan)
        conversion = model.conversion_gain
        self._per_adu = units_per_adu(None if conversion is None else float(conversion.value), unit)
        self.bias = BiasMap(model, self.geometry)
        #: This smear is not removed from the samples, as thresholds must see all electrons.
        #: `streaks` gives it.
        self.frame_transfer = frame_transfer
        table = model.nonlinearity
        self._linearizer = None if table is None else Linearizer(table, self.bias.mean)
        self._memory: MemoryUse | None = None
        self.drift = DriftTracker(model, self.geometry, options, self.bias.excess, self.batch_size)
        self.cosmic_rays = CosmicRayFinder(model, self.geometry, options, self.bias.levels)

    @classmethod
    def for_stream(
        cls, stream: FrameStream, model: EMGainModel, options: Options, *, read_again: bool = False
    ) -> Preprocessor:
        """Check a stream's headers against the model, and prepare to condition its frames.

        ``read_again`` says that the task calls `without_lit_frames` after its first pass.
        """
        check_match(stream, model)
        watch_for_mixtures(stream, options)
        transfer = FrameTransfer.of(model, stream.settings.exposure, stream.name)
        run = RunFacts(stream.n_frames, read_again and stream.rereadable)
        return cls(model, stream.shape, stream.unit, options, transfer, run)

    def without_lit_frames(self, statistics: FrameStatistics) -> Preprocessor | None:
        """Return a copy that skips the lit frames which a pass kept; `None` if it kept none."""
        lit = self.cosmic_rays.frames.lit_but_kept(statistics.outliers.bad_frames)
        if not lit.size or (known := self.run.lit.with_frames([lit])) == self.run.lit:
            return None
        other = copy.copy(self)
        other.run = replace(self.run, lit=known)
        return other

    @property
    def batch_size(self) -> int:
        """The number of frames to read at once."""
        size = _BATCH_SAMPLES // self.bias.levels.size
        if self._memory is not None:
            size = min(size, self._memory.most_frames(self.bias.levels.size))
        return max(2 * LEAST_FRAMES, size // GROUP * GROUP)

    def sized_for(self, memory: MemoryUse) -> Preprocessor:
        """Return one whose batches are small enough for a task that needs this much memory."""
        other = copy.copy(self)
        other._memory = memory
        return other

    def counting_batch_size(self, stream: FrameStream) -> int:
        """Return the number of frames to take at once, for a reducer that copies none of them.

        Much of a count's time is spent once for each batch. So large frames that need no copy come
        in longer batches, of a number that threads can share evenly.
        """
        model, size = self.model, self.batch_size
        is_copied = model.readout != "+x" or model.nonlinearity is not None or model.missing_codes
        if is_copied or self._per_adu != 1 or not (stream.is_view and stream.n_frames):
            return size
        if self.bias.levels.size < _LARGE_FRAME:
            return size
        most = min(_MOST_GROWTH * size, _AMPLE_FRAMES)
        n_batches = _MOST_GROWTH * -(-stream.n_frames // (_MOST_GROWTH * most))
        return max(size, -(-stream.n_frames // (n_batches * BLOCK)) * BLOCK)

    def prepare(self, raw: RawBatch) -> Batch:
        """Check a raw batch, orient it, make it linear and measure its drift."""
        batch, whole_numbers = self._oriented(raw)
        if batch.start == 0:  # earlier steps will have treated all frames alike
            batch.statistics.earlier_steps = find_earlier_steps(
                batch, raw_detector(self.model), whole_numbers=whole_numbers
            )
        if wrapped := raw.chunk.wrapped:
            batch.statistics.earlier_steps[WRAPPED] += 1
        skip_excluded(batch, self.options.exclude)
        self.cosmic_rays.frames.apply(batch, self.run)
        noise = raw_detector(self.model).noise
        check_levels(batch.raw, batch.mask, self.bias.mean, noise, raw.name, wrapped)
        if not whole_numbers:
            has_bias = self.bias.mean > 10 * noise + 1
            check_averaged(batch.raw, raw.name, has_bias=has_bias, code_step=self.model.code_step)
        if batch.variance is not None:
            check_combined(batch.raw[0], batch.variance[0], raw.name)
        if self._linearizer is not None:
            self._linearizer.apply(batch)
            whole_numbers = False
        screen_first = self.drift.uses_overscan and self.options.cosmic_rays
        self.drift.follow(batch, rows=not screen_first)
        if screen_first and (self.cosmic_rays.screen(batch) or self.options.drift == "row"):
            self.drift.follow(batch)
        measure_sky_noise(batch, conditioned_detector(self.model))
        batch.statistics.phases = frames_by_phase(
            batch.raw,
            batch.drift,
            self.model.code_step,
            whole_numbers=whole_numbers,
            smeared=bool(batch.smear),
        )
        return batch

    def _oriented(self, given: RawBatch) -> tuple[Batch, bool]:
        """Return the batch in adu with no drift yet, and whether its values are whole numbers."""

        def turned(array: np.ndarray) -> np.ndarray:
            return oriented_copy(array, self.model.readout)

        chunk = without_clock(given.chunk)
        spare = given.buffer and given.buffer.spare
        raw = np.ascontiguousarray(oriented_copy(chunk.data, self.model.readout, spare))
        whole_numbers = chunk.integers
        variance = None if chunk.variance is None else turned(chunk.variance) / self._per_adu**2
        if self._per_adu != 1:
            raw = (raw / self._per_adu).astype(np.float32)
            whole_numbers = bool(np.abs(raw - np.rint(raw)).max() < 0.02)
            raw = np.rint(raw) if whole_numbers else raw
        if self.model.missing_codes and whole_numbers:
            raw = fill_missing_codes(raw, self.model.missing_codes, given.start)
        mask = _NO_MASK if chunk.mask is None else turned(chunk.mask)
        if smear_of(self.model) and chunk.missing is not None:
            missing = turned(chunk.missing)
            raw = np.where(missing, self.bias.levels, raw).astype(np.float32)
            mask = mask_after_missing(mask, missing, smear_of(self.model))
        if self._hidden is not None:
            mask = _with_pixels_hidden(mask, self._hidden, raw.shape)
        ceiling = chunk.ceiling / self._per_adu
        batch = Batch(
            raw=raw,
            bias=self.bias.levels,
            drift=np.zeros((len(raw), 1), np.float32),
            given_mask=mask,
            smear=smear_of(self.model),
            saturation=saturation_level(self.model, raw, ceiling, whole_numbers=whole_numbers),
            variance=variance,
            start=given.start,
            name=given.name,
            times=given.times,
            statistics=FrameStatistics(len(raw)),
        )
        return batch, whole_numbers

    def left_out(self, statistics: FrameStatistics) -> FrameSet:
        """Return the frames of a run that were left out whole, by the user or as bad."""
        return self.options.exclude.with_frames(statistics.outliers.bad_frames.skipped)

    def samples(
        self, batch: Batch, section: Section | None = None, frames: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a float32 cube in adu above bias, with NaN for cosmic rays and masked samples.

        The default is the trimmed section of all frames. The samples still hold the bias map's
        ``excess`` and ``ripple``, at most 1/32 adu together.
        """
        self.cosmic_rays.screen(batch)
        geometry = self.geometry
        frames = np.arange(len(batch)) if frames is None else frames
        y0, y1, x0, x1 = oriented_bounds(section or geometry.trim, geometry.shape, geometry.readout)
        rows = np.add.outer(frames * batch.raw.shape[1], np.arange(y0, y1)).ravel()
        cube = condition.condition_rows(batch.stack(), rows, 0.0).reshape(len(frames), y1 - y0, -1)
        cube = cube[..., x0:x1]
        if batch.mask.size:
            cube[batch.mask[frames, y0:y1, x0:x1]] = np.nan
        return restore(cube, geometry.readout)

    def streaks(
        self, batch: Batch, section: Section | None = None, frames: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the frame-transfer smear, in adu, within the `samples` of the same arguments.

        It comes from the whole columns of each frame, without their cosmic rays.
        """
        transfer, detector = self.frame_transfer, raw_detector(self.model)
        if transfer is None:
            return np.zeros_like(self.samples(batch, section, frames))
        section = section or self.geometry.trim
        columns, within = transfer.whole_columns(section, self.geometry.shape)
        light = self.samples(batch, columns, frames)
        light -= transfer.dark_charge * detector.gain + detector.serial_moments[0]
        return transfer.streaks(light)[(..., *within)].astype(np.float32)

    def value_in_frames(self, value: float) -> float:
        """Return the raw value that the linearity correction turned into this high value."""
        return value if self._linearizer is None else self._linearizer.raw_value(value)


def _hidden_pixels(mask: np.ndarray, geometry: Geometry, overscan: Any) -> np.ndarray | None:
    """Return a trimmed mask as an oriented frame, or `None` if it hides nothing.

    The overscan stays in use: a mask that was made from a flat marks it, as it has no light.
    """
    hidden = np.zeros(geometry.shape, bool)
    hidden[geometry.trim] = mask
    if overscan is not None:
        hidden[parse_section(overscan, geometry.shape, "overscan")] = False
    return np.ascontiguousarray(orient(hidden, geometry.readout)) if hidden.any() else None


def _with_pixels_hidden(mask: np.ndarray, hidden: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a batch's mask with the ``hidden`` pixels masked in every frame."""
    if mask.size and not is_repeated(mask):
        return mask | hidden
    return np.broadcast_to(mask[0] | hidden if mask.size else hidden, shape)
