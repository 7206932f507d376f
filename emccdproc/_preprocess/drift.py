"""Following the bias: from an overscan if there is one, and then from the image's empty pixels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._detector.model import EMGainModel, conditioned_detector, error_of
from .._errors import InputError
from .._kernels import drift
from .batch import Batch
from .geometry import Section, oriented_bounds, parse_section
from .lattice import in_steps
from .statistics import FrameStatistics
from .zero_peak import LEAST_GAIN_OVER_NOISE, LEAST_NOISE, ZeroPeak, make_locator


class DriftTracker:
    """Sets each batch's drift. ``expected`` is where the peak of empty samples lies without any."""

    def __init__(
        self,
        model: EMGainModel,
        shape: tuple[int, int],
        trim: Section,
        overscan: Any,
        mode: str | None,
        expected: float,
    ) -> None:
        detector, error = conditioned_detector(model), error_of(model, "bias")
        self._rows, self._expected = mode == "row", expected
        self._image = oriented_bounds(trim, shape, model.readout)
        self._code_step = model.code_step
        self._lit = self._unlit = None
        if mode and detector.noise >= LEAST_NOISE:
            if detector.gain >= LEAST_GAIN_OVER_NOISE * detector.noise:
                self._lit = make_locator(detector, light=1.0, model_error=error)
            if overscan is not None:
                self._unlit = make_locator(detector, light=0.0, model_error=error)
        if (self._rows or overscan is not None) and not (self._lit or self._unlit):
            raise InputError(
                f"The bias cannot be followed with a read noise of {model.read_noise:.3g} and a "
                f"response of {model.response:.3g}. It takes a read noise of {LEAST_NOISE} adu, "
                f"and an overscan unless the response is {LEAST_GAIN_OVER_NOISE} times that."
            )
        self._strip = oriented_bounds(
            parse_section(overscan, shape, "overscan"), shape, model.readout
        )
        if self._rows and (self._strip[0] > self._image[0] or self._strip[1] < self._image[1]):
            raise InputError("drift='row' needs an overscan beside every row that is kept.")

    @property
    def uses_few_pixels(self) -> bool:
        """Whether so few pixels set a level that a cosmic ray's tail among them would move it."""
        return self._rows or self._unlit is not None

    def follow(self, batch: Batch, *, rows: bool = True) -> None:
        """Measure the drift afresh; without ``rows``, only by frame."""
        batch.drift = np.zeros((len(batch.raw), 1), np.float32)
        statistics = batch.statistics
        statistics.frame_drift_variance = statistics.sample_drift_variance = 0.0
        rows &= self._rows
        if self._unlit is not None:
            self._by_frame(batch, self._strip, self._unlit)
            if rows:
                self._by_row(batch, self._strip, self._unlit, worst=1.0)
        if self._lit is not None:
            # After an overscan, this finds any step between it and the image that the model lacks.
            statistics.moments = self._by_frame(batch, self._image, self._lit)
            if rows and self._unlit is None:
                statistics.moments = self._by_row(batch, self._image, self._lit, worst=0.25)

    def _by_frame(self, batch: Batch, region: drift.Region, locator: drift.Locator) -> np.ndarray:
        levels, errors, moments = drift.frame_offsets(
            batch.stack(), region, locator, self._expected
        )
        batch.drift = in_steps(
            batch.drift + levels[:, None] - self._expected, self._code_step
        ).astype(np.float32)
        # Not a dot product: BLAS would leave threads spinning on the cores that the kernels need.
        variance = float(np.sum(errors**2))
        batch.statistics.frame_drift_variance += variance
        if locator is self._unlit:
            batch.statistics.sample_drift_variance = variance
        return moments

    def _by_row(
        self, batch: Batch, region: drift.Region, locator: drift.Locator, worst: float
    ) -> np.ndarray:
        offsets, errors, moments = drift.row_offsets(
            batch.stack(), region, locator, self._expected, worst * locator.noise
        )
        if errors.any():
            batch.drift = in_steps(batch.drift + offsets, self._code_step).astype(np.float32)
            rows = region[1] - region[0]
            variance = float(np.sum(errors**2)) / rows
            batch.statistics.frame_drift_variance = variance / rows
            if locator is self._unlit:
                batch.statistics.sample_drift_variance = variance
        return moments

    def zero_peak(self, statistics: FrameStatistics) -> ZeroPeak | None:
        """The image's peak of empty pixels after conditioning, or `None` if none can be seen."""
        return None if self._lit is None else ZeroPeak.of(statistics.moments, self._lit)

    def removed(self, statistics: FrameStatistics) -> tuple[float, float]:
        """The mean drift that was removed from a run, and its error, in adu."""
        peak = self.zero_peak(statistics)
        left = peak.significant_offset if peak else 0.0
        error = math.sqrt(statistics.frame_drift_variance) / statistics.n_frames
        if peak and (left or statistics.drift_squared):
            error = math.hypot(peak.error if left else error, peak.floor)
        if peak and not left and abs(peak.offset) > 2 * peak.error:  # too unsure to remove
            error = math.hypot(error, peak.offset)
        return statistics.drift / statistics.n_frames + left, error
