"""Following the bias: from an overscan if there is one, and then from the image's empty pixels.

A first look at a small sample of each frame decides whether the bias changes at all. For a steady
camera that is the whole cost. Otherwise a second, closer look measures the changes.
"""

from __future__ import annotations

import math

import numpy as np

from .._detector.model import EMGainModel, conditioned_detector, error_of
from .._errors import InputError
from .._kernels.drift import VALID
from .batch import Batch
from .drift_cells import Cells, Region, band_spans
from .drift_fit import FrameFit, fit_frames, fit_rows
from .drift_unseen import hidden_jitter, warn_of_unfollowed
from .geometry import Geometry, oriented_bounds, parse_section
from .lattice import in_steps
from .options import Options
from .statistics import FrameStatistics
from .zero_peak import LEAST_GAIN_OVER_NOISE, LEAST_NOISE, ZeroPeak, design_flux

# The samples of a batch that the first look takes: the fewest, at a gain of 20 times the noise or
# more, and the most. A level's error matters more as the gain falls, so they rise in step.
_FIRST_LOOK, _MOST_FIRST_LOOK, _HIGH_GAIN = 100_000, 600_000, 20.0
# The second look takes this many times as many, and so measures four times as well.
_SECOND_LOOK = 16
# The first look takes at least this many samples of a frame, from at most this many frames.
_FEWEST_SAMPLES, _MOST_FRAMES = 128, 4096
# The least height of a band in rows, and the samples in one and the most bands for each look.
_LOWEST_BAND, _FIRST_BANDS, _SECOND_BANDS = 8, (512, 4), (1024, 18)
# Frames that show no peak are compared, this many of a batch at most, to see if their bias changes.
_JITTER_FRAMES = 64
# So are frames whose light, in electrons per pixel, leaves only a weak one.
_WEAK_PEAK_FLUX = 2.0
# From this gain over read noise, rows are measured in the near window alone.
_NEAR_WINDOW_GAIN = 12.0
# With a greater share of cells beyond a Newton step, it is the frames that have moved, not rows.
_MOSTLY_LOST = 0.3
# An offset within the error of the model's bias is left, as the darks may have read the same. Of an
# error above this many sigmas, the rest comes from serial CIC, and moves the peak's reading too.
_MOST_MODEL_ERROR = 0.003
# Frames with fewer pixels than this get a level but no shape.
_LEAST_SHAPED = 1024


class DriftTracker:
    """Sets each batch's drift. ``expected`` is where the peak of empty samples lies without any."""

    def __init__(
        self, model: EMGainModel, geometry: Geometry, options: Options, expected: float
    ) -> None:
        detector = self._detector = conditioned_detector(model)
        self._options, self._expected = options, expected
        self._model_error = min(error_of(model, "bias"), _MOST_MODEL_ERROR * detector.noise)
        shape, readout = geometry.shape, geometry.readout
        self._image = oriented_bounds(geometry.trim, shape, readout)
        strip = oriented_bounds(parse_section(options.overscan, shape, "overscan"), shape, readout)
        self._strip = None if options.overscan is None else strip
        self._beside = strip[0] <= self._image[0] and strip[1] >= self._image[1]
        least_noise = LEAST_NOISE * detector.code_step
        has_peak = detector.noise >= least_noise
        high_gain = detector.gain >= LEAST_GAIN_OVER_NOISE * detector.noise
        self._from_image = bool(options.drift) and has_peak and high_gain
        self._gain_too_low = bool(options.drift) and has_peak and not (high_gain or self._strip)
        if not (has_peak if self._strip else self._from_image or options.drift != "row"):
            raise InputError(
                f"The bias cannot be followed with a read noise of {model.read_noise:.3g} and a "
                f"response of {model.response:.3g}. It takes a read noise of "
                f"{least_noise:g} adu, and an overscan unless the response is "
                f"{LEAST_GAIN_OVER_NOISE} times that."
            )
        if options.drift == "row" and not self._beside:
            raise InputError("drift='row' needs an overscan beside every row that is kept.")
        more = max(_HIGH_GAIN * detector.noise / detector.gain, 1)
        self._first_look = int(min(_FIRST_LOOK * more, _MOST_FIRST_LOOK))

    @property
    def uses_overscan(self) -> bool:
        """If so, few pixels set the level, and a cosmic ray's tail among them would move it."""
        return self._strip is not None

    def follow(self, batch: Batch, *, rows: bool = True) -> None:
        """Measure the drift afresh; without ``rows``, only by frame."""
        batch.drift = np.zeros((len(batch), 1), np.float32)
        batch.level_variance, found = np.zeros(len(batch)), batch.statistics
        found.sample_drift_variance = found.common_drift_variance = 0.0
        rows &= self._options.drift == "row"
        # A skipped frame's level is unknown, but it enters no result.
        kept, n_kept = ~batch.skipped, int(np.count_nonzero(~batch.skipped))
        found.skipped_frames = len(batch) - n_kept
        if self._strip is not None:
            if rows:
                self._by_row(batch, (*self._image[:2], *self._strip[2:]), lit=False)
            self._by_frame(batch, self._strip, lit=False)
            left = len(batch) * float(batch.level_variance[kept].sum()) / max(n_kept, 1)
            found.sample_drift_variance = max(found.sample_drift_variance, left)
        if self._from_image:
            if rows and self._strip is None:
                self._by_row(batch, self._image, lit=True)
            # After an overscan, this finds any step between it and the image that the model lacks.
            # After the rows, it finds a slow shape that their filter has partly left in.
            moments = self._by_frame(batch, self._image, lit=True)
            if moments is None:  # the levels have moved since they were looked at
                moments = self._look(batch, self._image, lit=True)[0].total()
            found.moments = moments
        if self._gain_too_low or found.blind_frames or self._peak_was_weak(batch):
            self._allow_for_jitter(batch)
        per_frame = batch.drift.mean(axis=1, dtype=float)
        found.drift, found.drift_squared = float(per_frame.sum()), float(np.sum(per_frame**2))
        found.frame_drift_variance = float(batch.level_variance[kept].sum())

    def _look(
        self, batch: Batch, region: Region, *, lit: bool, after: FrameFit | None = None
    ) -> tuple[Cells, np.ndarray]:
        """The cells of the first look, or of the second ``after`` it, and their middle rows."""
        height, width = region[1] - region[0], region[3] - region[2]
        frames = np.arange(0, len(batch), _stride(batch))
        wanted = max(self._first_look // len(frames), _FEWEST_SAMPLES)
        wanted = min(wanted * (_SECOND_LOOK if after else 1), height * width)
        per_band, most = _SECOND_BANDS if after else _FIRST_BANDS
        n_bands = max(min(wanted // per_band, height // _LOWEST_BAND, most), 2)
        if height * width < _LEAST_SHAPED or height < 2 * _LOWEST_BAND or not (lit or self._beside):
            n_bands = 1
        spans = band_spans(region, batch.raw.shape[2], n_bands, wanted)
        rows = region[0] + (np.arange(n_bands) + 0.5) * height / n_bands - 0.5
        centres = np.zeros((1, 1))
        if after is not None:
            frames = np.arange(len(batch))
            centres = after.at(rows)[frames // _stride(batch)]
        return Cells(batch, spans, frames, centres, self._detector, self._expected, lit=lit), rows

    def _fit(self, cells: Cells, rows: np.ndarray) -> FrameFit | None:
        return fit_frames(cells, rows, self._model_error, static_shape=self._options.static_shape)

    def _by_frame(self, batch: Batch, region: Region, *, lit: bool) -> np.ndarray | None:
        """Add each frame's level and shape to the drift. If there is none, return the moments."""
        found, (cells, rows) = batch.statistics, self._look(batch, region, lit=lit)
        moments = cells.total()
        fit = self._fit(cells, rows)
        if fit is not None and fit.terms.any():
            fit = self._fit(*self._look(batch, region, lit=lit, after=fit))
        if self._strip is None:
            found.blind_frames = len(batch) if fit is None and moments[VALID] else 0
        if fit is None or not fit.terms.any():
            return moments
        self._add(batch, fit.at(np.arange(batch.raw.shape[1])))
        found.common_drift_variance = fit.common_variance * len(batch) ** 2
        if not fit.is_constant:
            batch.level_variance = fit.level_variance
            if self._strip is None:
                found.unseen_frames = int(fit.unseen.sum())
                found.unseen_variance = float(fit.level_variance[fit.unseen].sum())
        return None

    def _by_row(self, batch: Batch, region: Region, *, lit: bool) -> None:
        """Add each row's offset to the drift."""
        rows, frames = np.arange(region[0], region[1]), np.arange(len(batch))
        # A search in every row is slow, so frames that lie far off get a rough level first.
        cells, bands = self._look(batch, region, lit=lit)
        rough = self._fit(cells, bands) if cells.levels().lost.mean() > _MOSTLY_LOST else None
        centres = 0.0 if rough is None else rough.at(rows)[frames // _stride(batch)]
        spans = band_spans(region, batch.raw.shape[2], len(rows), batch.bias.size)
        detector, found = self._detector, batch.statistics
        quick = detector.gain >= _NEAR_WINDOW_GAIN * detector.noise or not lit
        cells = Cells(
            batch, spans, frames, centres, detector, self._expected, lit=lit, near_only=quick
        )
        fit = fit_rows(cells, static_shape=self._options.static_shape, from_overscan=not lit)
        found.unseen_rows = len(batch) * fit.unseen
        found.imprecise_rows = len(batch) * fit.imprecise
        if fit.offsets.any():
            trimmed_rows = region[0], len(batch.bias) - region[1]
            self._add(batch, np.pad(fit.offsets, [(0, 0), trimmed_rows], "edge"))
        batch.level_variance = fit.level_variance
        found.common_drift_variance = fit.common_variance * len(batch) ** 2
        if fit.noisy:
            found.noisy_frames = len(batch)
            # Both come from the same samples, so the larger holds the other.
            batch.level_variance = np.maximum(fit.level_variance, fit.variance / len(rows))
            found.sample_drift_variance = len(batch) * fit.variance * (not lit)

    def _peak_was_weak(self, batch: Batch) -> bool:
        """Whether no drift was found in an image so bright that some could have been missed."""
        moments = batch.statistics.moments
        looked = self._strip is None and moments[VALID] > 0 and not batch.drift.any()
        return bool(looked) and design_flux(self._detector, moments) > _WEAK_PEAK_FLUX

    def _allow_for_jitter(self, batch: Batch) -> None:
        """Where no level can be measured, find out whether it changes, for the errors' sake."""
        frames = np.arange(0, len(batch), math.ceil(len(batch) / _JITTER_FRAMES))
        wanted = self._first_look // len(frames)
        spans = band_spans(self._image, batch.raw.shape[2], 1, wanted)[:1]
        cells = Cells(batch, spans, frames, 0.0, self._detector, self._expected, lit=True)
        if variance := hidden_jitter(cells.samples(), self._detector, cells.highest):
            found, batch.level_variance = batch.statistics, np.full(len(batch), variance)
            found.blind_frames, found.unseen_frames = 0, len(batch)
            found.unseen_variance = len(batch) * variance

    def warn_of_unfollowed(self, statistics: FrameStatistics) -> None:
        """Warn if a run's bias is known to change in ways that could not be followed."""
        warn_of_unfollowed(statistics, self._detector, overscan=self.uses_overscan)

    def _add(self, batch: Batch, drift: np.ndarray) -> None:
        """Add a drift that was measured on samples, which undoing an undershoot has magnified."""
        magnified = float(batch.smear.restoring_weights.sum()) if batch.smear else 1.0
        total = batch.drift + (drift / magnified).astype(np.float32)
        batch.drift = in_steps(total, self._detector.code_step).astype(np.float32, copy=False)

    def zero_peak(self, statistics: FrameStatistics) -> ZeroPeak | None:
        """The image's peak of empty pixels after conditioning, or `None` if none can be seen."""
        moments = statistics.moments
        if not moments[VALID]:
            return None
        flux = design_flux(self._detector, moments)
        return ZeroPeak.of(moments, self._detector, flux, self._model_error)

    def removed(
        self, statistics: FrameStatistics, frames_per_bin: float | None = None
    ) -> tuple[float, float]:
        """The mean drift that was removed from a run, and the error of the zero level; in adu.

        The error is that of the whole run, or of one time bin of this many frames.
        """
        peak, n_frames = self.zero_peak(statistics), statistics.n_frames
        left = peak.significant_offset if peak else 0.0
        variance = statistics.common_drift_variance / n_frames**2
        if peak and (left or statistics.drift_squared):
            variance = (peak.error**2 if left else variance) + peak.floor**2
        if peak and not left and abs(peak.offset) > 2 * peak.error:  # too unsure to remove
            variance += peak.offset**2
        averaged = min(frames_per_bin or n_frames, n_frames)
        kept = averaged * (1 - statistics.skipped_frames / n_frames)
        variance += statistics.level_variance / max(kept, 1)
        variance += (min(statistics.blind_frames / averaged, 1) * statistics.blind_error) ** 2
        return statistics.drift / n_frames + left, math.sqrt(variance)


def _stride(batch: Batch) -> int:
    """The first look takes one frame in this many."""
    return math.ceil(len(batch) / _MOST_FRAMES)
