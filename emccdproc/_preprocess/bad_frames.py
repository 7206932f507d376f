"""Finding the frames that are blank, saturated, repeated or lit by a lamp, and leaving them out.

A few short segments of rows are read from every frame. Only the frames that look suspect in those
are examined whole.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._detector.physics import Detector
from .._io.binning import Binning
from .._kernels.jit import read_only
from .._kernels.survey import MEDIAN, N_SEGMENTS, glance, survey
from .batch import Batch
from .geometry import Geometry, is_repeated, oriented_bounds
from .left_out import CONSTANT, LIT, REPEATED, SATURATED, ZERO, BadFrames
from .lit_frames import LampTest
from .options import Options
from .outliers import Outliers
from .saturation import _LOWEST_CLIP
from .selection import FrameSet

#: The length of each sampled segment, in pixels.
_SEGMENT = 8
#: The length for darks, which is greater because fainter light matters in them.
_SEGMENT_IN_DARKS = 64
#: Frames with fewer pixels than this are sampled in fewer segments, as the sampling would otherwise
#: be a notable part of the time of a count.
_LARGE = 128 * 128
#: With this many pixels, and a read noise of this many converter steps, two frames are never equal
#: by chance.
_LEAST_PIXELS, _LEAST_NOISE = 64, 0.5
#: A frame is compared with this many before it. A camera driver that has no new frame delivers
#: again what one of its two buffers holds.
_BUFFERS = 2
#: Frames with fewer pixels are not tested for a lamp. One star may fill them, and its flare would
#: be mistaken for one.
_LEAST_FIELD = 256
#: A frame counts as saturated if this share of its pixels are. The rest may be a prescan.
_SATURATED_SHARE = 0.9
#: If more than this share of a frame is zero, the camera dropped part of it. Dead pixels are fewer.
_DROPPED_SHARE = 0.2
#: The number of frames in which the sky is measured, if it is steady throughout a batch.
_STEADY_FRAMES = 8
#: A batch that is not the whole run needs this many frames to show that light is rare, as a lamp's
#: is, and does not recur.
_LEAST_FOR_LAMP = 64


@dataclass(frozen=True)
class RunFacts:
    """What is known of the whole run when one batch is screened for bad frames."""

    n_frames: int | None = None
    #: Whether the task will read the frames again if the end of the run shows lit ones. The whole
    #: run tells a lamp from recurring light better than a batch does.
    read_again: bool = False
    #: The frames that an earlier pass found to be lit.
    lit: FrameSet = field(default_factory=FrameSet)


class FrameScreen:
    """Finds the bad frames in batches of one camera mode. Threads can share it."""

    def __init__(
        self, detector: Detector, geometry: Geometry, options: Options, bias: np.ndarray
    ) -> None:
        y0, y1, x0, x1 = oriented_bounds(geometry.trim, geometry.shape, geometry.readout)
        self._image, size = (slice(y0, y1), slice(x0, x1)), (y1 - y0) * (x1 - x0)
        length = min(_SEGMENT_IN_DARKS if options.darks else _SEGMENT, x1 - x0) // 2 * 2
        order = np.arange(N_SEGMENTS) + 0.5
        # Steps of the golden ratio keep the segments from lining up in a few columns.
        columns = x0 + (order * 0.618034 % 1 * (x1 - x0 - length + 1)).astype(np.int64)
        rows = y0 + (order * (y1 - y0) / N_SEGMENTS).astype(np.int64)
        self._starts = rows * bias.shape[1] + columns
        # The `glance` kernel reads fewer and longer segments than `survey`, because most of its
        # time goes into waiting for memory.
        step = 4 if size < _LARGE else 2
        self._glanced = min(step * max(length, 1), x1 - x0)
        glances = rows * bias.shape[1] + np.minimum(columns, x1 - self._glanced)
        self._glances = glances[1::step].copy()
        self._bias = bias.ravel()[self._starts[:, None] + np.arange(length)]
        self._level, self._gain = float(bias.mean()), detector.gain
        self._per_electron = np.array([*[detector.gain] * 3, detector.gain**2], np.float32)
        self._surveyed = length > 0 and size >= _LEAST_PIXELS
        self._noisy = detector.noise >= _LEAST_NOISE * detector.code_step
        self._zero_is_unreal = self._level > 10 * detector.noise + 1
        self._binning = options.binning or Binning()
        self._keep_saturated, self._lamp = options.keep_saturated, None
        if size >= _LEAST_FIELD and length and (options.cosmic_rays or options.darks):
            self._lamp = LampTest(detector, min(N_SEGMENTS * length, size), options.darks)

    def apply(self, batch: Batch, run: RunFacts) -> None:
        """Leave out a batch's bad frames, and note them in its statistics."""
        masked = _wholly_masked(batch) & ~batch.skipped
        record = BadFrames(n_masked=int(masked.sum()))
        if run.lit.ranges:
            lit = run.lit.among(batch.start, len(batch)) & ~(batch.skipped | masked)
            record += _leave_out(batch, LIT, np.flatnonzero(lit))
        if self._zero_is_unreal:
            record += _leave_out_zeros(batch)
        if self._surveyed:
            record += self._survey(batch, masked, run)
        n_skipped = sum(map(len, record.skipped))
        batch.statistics.outliers += Outliers(excluded=n_skipped, bad_frames=record)

    def lit_but_kept(self, record: BadFrames) -> np.ndarray:
        """Return the frames that the whole run shows to be lit, but that were not left out."""
        if self._lamp is None or not record.skies:
            return np.zeros(0, np.int64)
        skies = sorted(record.skies, key=lambda entry: entry[0])
        rows = np.concatenate([sky for _, _, sky in skies])
        if self._lamp.is_steady(rows[~np.isnan(rows[:, MEDIAN])]):
            return np.zeros(0, np.int64)
        numbers = np.concatenate([first + np.arange(n) for first, n, _ in skies])
        rows = np.concatenate([np.broadcast_to(sky, (n, sky.shape[1])) for _, n, sky in skies])
        used = ~np.isnan(rows[:, MEDIAN])
        return numbers[used][self._lit(numbers[used], rows[used], (True, True))]

    def _lit(self, frames: np.ndarray, sky: np.ndarray, ends: tuple[bool, bool]) -> np.ndarray:
        """Return which of these frames a lamp lit, except in groups where most frames are lit."""
        assert self._lamp is not None
        lit = self._lamp.lit(sky, ends)
        lit[lit] = ~self._binning.usual_in_their_groups(frames[lit], 0.5, among=frames)
        return lit

    def _survey(self, batch: Batch, masked: np.ndarray, run: RunFacts) -> BadFrames:
        """Leave out the saturated, constant, repeated and lit frames, and return their record."""
        n, record = len(batch), BadFrames()
        ends = batch.start == 0, batch.start + n == run.n_frames
        totals, codes = np.empty(n, np.float32), np.empty((2, n), np.int64)
        raw = read_only(batch.raw.reshape(n, -1))
        glance(raw, self._glances, self._glanced, totals, codes)
        levels = totals / (len(self._glances) * self._glanced)
        hashes, flat = codes[0], codes[1] >= len(self._glances) // 2
        used = ~(batch.skipped | masked)
        if (suspects := used & (flat | (levels >= _SATURATED_SHARE * batch.saturation))).any():
            others = levels[used & ~suspects]
            # A run that is saturated throughout is the estimator's to report.
            if others.size or not all(ends):
                record += self._leave_out_uniform(batch, suspects, others)
            used &= ~batch.skipped
        if self._noisy:
            record += _leave_out_repeats(batch, np.flatnonzero(used & ~flat), hashes)
            used &= ~batch.skipped
        if self._lamp is None or not (kept := np.flatnonzero(used)).size:
            return record

        usual = self._sky(raw, kept[:: -(-len(kept) // _STEADY_FRAMES)].copy()).mean(axis=0)
        light = levels[kept] / self._gain
        lowest = float(usual[MEDIAN] - light.mean() + light.min())
        if light.max() - light.min() < self._lamp.least_rise(lowest):
            return record + BadFrames(skies=((batch.start, n, usual[None]),))
        sky = np.full((n, len(usual)), np.nan, np.float32)
        sky[kept] = self._sky(raw, kept)
        if self._lamp.is_steady(sky[kept]):  # only the stars vary
            return record + BadFrames(skies=((batch.start, n, usual[None]),))
        if all(ends) or self._lamp.darks or (n >= _LEAST_FOR_LAMP and not run.read_again):
            record += _leave_out(
                batch, LIT, lit := kept[self._lit(batch.start + kept, sky[kept], ends)]
            )
            sky[lit] = np.nan
        return record + BadFrames(skies=((batch.start, n, sky),))

    def _sky(self, raw: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Return the sky's quartiles and variance in each of these frames, in electrons."""
        sky, work = np.empty((len(frames), 4), np.float32), np.empty((2, N_SEGMENTS), np.float32)
        survey(raw, frames, self._starts, self._bias, work, sky)
        return sky / self._per_electron

    def _leave_out_uniform(
        self, batch: Batch, suspects: np.ndarray, others: np.ndarray
    ) -> BadFrames:
        """Leave out the suspect frames that are saturated or constant, and return their record.

        ``others`` holds the mean raw levels of the frames that are not suspect. If those are near
        saturation too, nothing is dropped as saturated: losing the brightest would bias the flux.
        """
        full, constant, n_partly_full = [], [], 0
        for frame in np.flatnonzero(suspects).tolist():
            values = _given_values(batch, frame, self._image)
            if not values.size:
                continue
            top = min(float(values.max()), batch.saturation)
            if top >= min(max(_LOWEST_CLIP, 2 * self._level), batch.saturation):
                share = np.count_nonzero(values >= top) / values.size
                usual = np.median(others) if others.size else self._level
                least = _SATURATED_SHARE if others.size else 1.0
                if share >= least and usual - self._level < (top - self._level) / 2:
                    full.append(frame)
                else:
                    n_partly_full += 1
            elif (
                self._noisy and others.size and values.size >= _LEAST_PIXELS and values.min() == top
            ):
                constant.append(frame)
        full = [] if self._keep_saturated or n_partly_full > others.size else full
        return _leave_out(batch, SATURATED, full) + _leave_out(batch, CONSTANT, constant)


def _leave_out(batch: Batch, fault: str, frames: np.ndarray | list[int]) -> BadFrames:
    """Skip these frames of a batch, and return their record."""
    if not len(frames):
        return BadFrames()
    batch.skip(np.asarray(frames))
    return BadFrames.of(fault, batch.start + np.asarray(frames, np.int64))


def _given_values(batch: Batch, frame: int, part: tuple[slice, slice]) -> np.ndarray:
    """Return the raw values in part of a frame, without those that came masked."""
    values = batch.raw[frame][part]
    return values[~batch.given_mask[frame][part]] if batch.given_mask.size else values


def _wholly_masked(batch: Batch) -> np.ndarray:
    """Return whether each frame came with all its samples masked."""
    mask = batch.given_mask
    if not mask.size or is_repeated(mask):
        return np.full(len(batch), bool(mask.size and mask[0].all()))
    masked = mask[:, 0, 0] & mask[:, -1, -1]
    masked[masked] = [mask[frame].all() for frame in np.flatnonzero(masked)]
    return masked


def _leave_out_zeros(batch: Batch) -> BadFrames:
    """Leave out the zeros that a camera writes for a frame, or the end of one, that it dropped."""
    suspects = ((batch.raw[:, 0, 0] == 0) | (batch.raw[:, -1, -1] == 0)) & ~batch.skipped
    whole, partial, samples = [], [], []
    for frame in np.flatnonzero(suspects).tolist():
        zeros, given = batch.raw[frame] == 0, batch.given_mask
        masked = given[frame] if given.size else np.zeros(zeros.shape, bool)
        if np.mean(zeros & ~masked) <= _DROPPED_SHARE:
            continue
        if np.all(zeros | masked):
            whole.append(frame)
        else:
            partial.append(batch.start + frame)
            samples.append(np.flatnonzero(zeros) + frame * zeros.size)
    record = _leave_out(batch, ZERO, whole)
    if partial:
        batch.hide(np.concatenate(samples))
        record += BadFrames(((ZERO, np.array(partial)),))
    return record


def _leave_out_repeats(batch: Batch, frames: np.ndarray, hashes: np.ndarray) -> BadFrames:
    """Leave out those of these frames that equal one of the last few before them."""
    codes, whole, repeats = hashes[frames], (slice(None), slice(None)), set()
    for lag in range(1, _BUFFERS + 1):
        for index in np.flatnonzero(codes[lag:] == codes[:-lag]).tolist():
            earlier, later = (_given_values(batch, frames[i], whole) for i in (index, index + lag))
            if np.array_equal(earlier, later):
                repeats.add(int(frames[index + lag]))
    return _leave_out(batch, REPEATED, sorted(repeats))
