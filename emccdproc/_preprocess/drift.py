"""Measuring the drift of the bias: from an overscan if there is one, then from the empty pixels.

The bias is measured in *cells*. A cell is a sample of the pixels in a band of rows of one frame, or
one whole row. A *first look* at a few pixels of each frame decides whether the bias changes at all.
For a steady camera that is the whole cost. Otherwise a *second look* at more pixels measures the
changes. Below, g is the gain in adu per electron and sigma is the read noise.

**The level of one cell** (`zero_peak`, `drift_cells`). The samples that hold no electron form the
*zero peak* of the histogram. If the bias lies d above a trial level, the cell's *centre*, a sample
x above that centre has the density::

    p(x) = sum_j a_j p_j(x - d),                                                    (1)

where p_j is the camera's distribution for j electrons. Light changes the shares a_j but not the
shapes p_j, so d can be measured without knowing the light. One pass over the samples gives eight
moments, four in a *near window* around the peak and four in a *far window* above it::

    M = sum_{|u| < 1} (1 - u^2)^2 u^k,    k = 0 ... 3,                              (2)
    u = x / (4 sigma)    or    u = x / max(3 g, 4 sigma) - 1.

For N0 empty samples, M is linear in N0 and N0 d, with a matrix D that follows from p_0. Generalised
least squares gives::

    (N0, N0 d) = (D' C^-1 D)^-1 D' C^-1 M.                                          (3)

C holds the sampling noise, and the moments that the samples with electrons give under sky, speckle
and stars, so that the result hardly depends on these. The false offset that light can still cause
is called the *leak*. Equation (3) is one Newton step, and is repeated from the new centre. A cell
whose peak may be out of reach of such a step is called *lost*, and goes to `peak_search`.

**From cells to the bias** (`drift_fit`, `drift_filter`). The drift in row y of frame t is::

    b(t, y) = sum_k c_k(t) P_k(y) + r(t, y),                                        (4)

with up to six orthonormal polynomials P_k. The row offsets r are fitted only for ``drift="row"``.
Subtracting a measurement adds its noise to every pixel, so each c_k(t) passes through a Wiener
filter. Its cosine transform is divided into octaves, and each octave is multiplied by::

    G = max(1 - (v + L) / S, 0),                                                    (5)

where S is the octave's measured power, v the variance of the measurements and L the power of the
leak. Offsets that are independent of each other, such as those of rows, are multiplied by::

    G = s^2 / (s^2 + v),                                                            (6)

where s^2 is their measured variance less that of the noise. Both filters return zero unless the
power exceeds that of the noise by 4 standard errors and by 15 %. A single frame or row that stands
out by 5.5 standard errors keeps its measured value.

The level that all frames share is fitted by (3) with the peak's width as a third unknown, so it
does not depend on the model's read noise. With the statistical error e and the systematic error f,
it is subtracted in full if::

    |d| > sqrt((4 e)^2 + f^2).                                                      (7)

Otherwise it is multiplied by (6), with the variance of the frames' drift for s^2 and e^2 + f^2
for v.

**Frames that show no peak** (`drift_unseen`). A bright frame takes the level of its neighbours, and
is called *unseen*. If no frame of its batch shows a peak, it keeps the model's bias and is called
*blind*. More light raises a frame's variance with its mean, and a higher bias does not. So if the
frames' means vary by V beyond their noise, the variance of the bias is::

    V_b = V min(1 - m / m_light, 1),                                                (8)

where m is the measured slope of variance against mean, and m_light is the slope that light would
give. V_b enters the errors only. Nothing is subtracted for it.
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

# The number of samples of a batch that the first look takes at high gain.
_FIRST_LOOK = 100_000
# The most that it takes. An error of the level matters more as the gain falls, so the number rises
# in inverse proportion to the gain.
_MOST_FIRST_LOOK = 600_000
# The gain, over the read noise, below which the number starts to rise.
_HIGH_GAIN = 20.0
# The second look takes this many times as many, and so measures four times as well.
_SECOND_LOOK = 16
# The first look takes at least this many samples of a frame, from at most this many frames.
_FEWEST_SAMPLES, _MOST_FRAMES = 128, 4096
# The least height of a band, in rows. Then, for each look, the number of samples in one band and
# the greatest number of bands.
_LOWEST_BAND, _FIRST_BANDS, _SECOND_BANDS = 8, (512, 4), (1024, 18)
# If frames show no peak, at most this many of a batch are compared to see whether their bias
# changes; equation (8).
_JITTER_FRAMES = 64
# The same is done above this flux, in electrons per pixel, which leaves only a weak peak.
_WEAK_PEAK_FLUX = 2.0
# From this gain over read noise, rows are measured in the near window alone.
_NEAR_WINDOW_GAIN = 12.0
# If more than this share of the cells are lost, whole frames have moved, and not single rows.
_MOSTLY_LOST = 0.3
# An offset within the error of the model's bias is not subtracted, as the darks may have had the
# same one. That error is capped at this many sigmas of read noise. Any more of it comes from serial
# CIC, which moves the measured position of the peak as well.
_MOST_MODEL_ERROR = 0.003
# Frames with fewer pixels than this get one level each, without the polynomials of equation (4).
_LEAST_SHAPED = 1024


class DriftTracker:
    """Measures the drift of each batch, and stores it there.

    ``expected`` is the position of the zero peak, in adu above the bias map, if nothing drifts.
    """

    def __init__(
        self,
        model: EMGainModel,
        geometry: Geometry,
        options: Options,
        expected: float,
        batch_size: int,
    ) -> None:
        detector = self._detector = conditioned_detector(model)
        self._options, self._expected, self._batch_size = options, expected, batch_size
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
        """Whether an overscan sets the level. It has few pixels, so a hit's tail would bias it."""
        return self._strip is not None

    def follow(self, batch: Batch, *, rows: bool = True) -> None:
        """Measure a batch's drift afresh; equation (4). Without ``rows``, r(t, y) is left out."""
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
        """Return the cells of the first look at a region, and the middle row of each band.

        If ``after`` is the fit to the first look, the cells are those of the second look. ``lit``
        is true for the image and false for an overscan.
        """
        height, width = region[1] - region[0], region[3] - region[2]
        frames = np.arange(0, len(batch), _stride(batch))
        # A batch that is longer than usual gets as many samples of each frame as a usual one.
        longer = max(len(batch) // self._batch_size, 1)
        wanted = max(longer * self._first_look // len(frames), _FEWEST_SAMPLES)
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
        """Add each frame's level and vertical shape to the drift, and return `None`.

        If no drift is found, return the summed moments of the first look, which are then still
        valid.
        """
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
        """Return whether no drift was found, but the image is bright enough to hide some."""
        moments = batch.statistics.moments
        looked = self._strip is None and moments[VALID] > 0 and not batch.drift.any()
        return bool(looked) and design_flux(self._detector, moments) > _WEAK_PEAK_FLUX

    def _allow_for_jitter(self, batch: Batch) -> None:
        """Add the variance of a bias that cannot be measured to the errors; equation (8)."""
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
        """Add a measured drift to the batch, in terms of the raw values.

        It was measured on samples whose serial smear had been undone, which magnifies an offset if
        the smear is an undershoot.
        """
        magnified = float(batch.smear.restoring_weights.sum()) if batch.smear else 1.0
        total = batch.drift + (drift / magnified).astype(np.float32)
        batch.drift = in_steps(total, self._detector.code_step).astype(np.float32, copy=False)

    def zero_peak(self, statistics: FrameStatistics) -> ZeroPeak | None:
        """Return the image's zero peak after the drift is removed, or `None` if it shows none."""
        moments = statistics.moments
        if not moments[VALID]:
            return None
        flux = design_flux(self._detector, moments)
        return ZeroPeak.of(moments, self._detector, flux, self._model_error)

    def removed(
        self, statistics: FrameStatistics, frames_per_bin: float | None = None
    ) -> tuple[float, float]:
        """Return the mean drift that was removed from a run and the zero level's error, in adu.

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
    """Return the step between the frames that the first look takes."""
    return math.ceil(len(batch) / _MOST_FRAMES)
