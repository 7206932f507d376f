"""Thresholding frames one by one, for use between ccdproc's own steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from .._detector.model import EMGainModel, conditioned_detector, raw_detector
from .._errors import SaturationWarning, warn
from .._estimator.expected_flux import expected_flux_of_frames
from .._estimator.features import Features
from .._estimator.moments import Digitiser, moments_at
from .._estimator.response import TOP_FLUX
from .._estimator.sums import PixelSums
from .._io.attachments import keep_outliers
from .._io.binning import Binning
from .._io.cards import set_cards
from .._io.timed_cube import TimedCube, keep_periods
from .._io.times.period import bin_periods
from .._kernels.accumulate import LINEAR
from .._kernels.condition import peaks
from .._observation import Findings, Observation, report
from .._pipeline import Driver
from .._preprocess.batch import Batch
from .._preprocess.input_errors import beyond_read_noise
from .._preprocess.lattice import PHASES
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .added_noise import added_variance, warn_of_added_noise
from .base import Strategy


class CountedBatch(NamedTuple):
    """Cubes for the frames of one batch, and their times."""

    counts: np.ndarray
    errors: np.ndarray
    mask: np.ndarray
    saturated: np.ndarray
    #: For each frame, whether it was left out whole.
    skipped: np.ndarray
    times: Any
    #: The frame-transfer smear that the frames hold, in electrons, if the model has any.
    streaks: np.ndarray | None = None


@dataclass
class FrameCounts:
    """The counted batches, by the number of their first frame, and the run's statistics."""

    parts: dict[int, CountedBatch] = field(default_factory=dict)
    statistics: FrameStatistics = field(default_factory=FrameStatistics)
    clip: ClipLevel = field(default_factory=ClipLevel)
    n_saturated: int = 0
    #: As from `added_variance`, for the first batch.
    added: np.ndarray = field(default_factory=lambda: np.zeros(2))


@dataclass(frozen=True)
class FrameCounter:
    """A reducer that keeps each sample's count, and the standard deviation of that count."""

    preprocessor: Preprocessor
    features: Features

    def empty(self) -> FrameCounts:
        """Return the counts of no frames."""
        return FrameCounts()

    def add(self, state: FrameCounts, batch: Batch) -> None:
        """Add a batch."""
        preprocessor, features, model = self.preprocessor, self.features, self.preprocessor.model
        samples, bias = preprocessor.samples(batch), preprocessor.bias
        clip, saturated = ClipLevel.of(batch, peaks(batch.stack()), np.zeros(0, int), model)
        if batch.start == 0 and features.kind != LINEAR:
            state.added = added_variance(batch, samples, preprocessor)
        present, gain = ~np.isnan(samples), raw_detector(model).gain
        samples = np.where(present, samples, np.float32(0))
        if model.saturation is not None:
            samples = np.minimum(samples, np.float32(batch.saturation - bias.mean))
        signal = (samples - bias.excess - bias.ripple) / gain
        counts = signal if features.kind == LINEAR else _counts(samples, features)
        level = expected_flux_of_frames(signal, present, conditioned_detector(model))
        variance = _count_variance(level, features, model)
        if batch.variance is not None and features.kind == LINEAR:
            given = preprocessor.geometry.to_result(batch.variance)
            variance += beyond_read_noise(given, model) / gain**2
        full = np.zeros(batch.raw.shape, bool)
        full.flat[saturated] = True
        if clip.is_clip:  # a saturation that the model does not name
            full |= batch.raw >= clip.onset
        part = CountedBatch(
            counts=np.where(present, counts, 0).astype("f4"),
            errors=np.sqrt(variance, dtype="f4"),
            mask=~present,
            saturated=preprocessor.geometry.to_result(full),
            skipped=batch.skipped,
            times=batch.times,
            streaks=preprocessor.streaks(batch) / gain if preprocessor.frame_transfer else None,
        )
        self.merge(state, FrameCounts({batch.start: part}, batch.statistics, clip, saturated.size))

    def merge(self, state: FrameCounts, other: FrameCounts) -> FrameCounts:
        """Add the second counts to the first."""
        state.parts |= other.parts
        state.statistics += other.statistics
        state.clip += other.clip
        state.n_saturated += other.n_saturated
        state.added = state.added + other.added
        return state

    def finish(self, state: FrameCounts) -> list[np.ndarray]:
        """Return the cubes of counts, errors and mask, and warn of saturation that affects them."""
        parts = zip(*(state.parts[start][:3] for start in sorted(state.parts)), strict=True)
        data, error, mask = map(np.concatenate, parts)
        features, clip = self.features, state.clip
        if not (features.bounded and features.knots[-1] < clip.value - self.preprocessor.bias.mean):
            if state.n_saturated:
                warn(
                    f"{state.n_saturated} samples are saturated. PhotometricCorrector allows for "
                    f"that if the model has saturation={clip.saturation:g}, or the mean keeps "
                    "these frames' header.",
                    SaturationWarning,
                )
            if (pixels := clip.clipped()[0]).size:
                warn(
                    f"Samples pile up at the top in {pixels.size} pixels, which are masked. Give "
                    f"the model saturation={self.preprocessor.value_in_frames(clip.onset):.0f} to "
                    "have their flux restored.",
                    SaturationWarning,
                )
                mask |= self.preprocessor.geometry.marked(pixels)
        return [data, error, mask]


def apply_features(observation: Observation, strategy: Strategy, *, is_image: bool) -> CCDData:
    """Return each sample's count, with the header that `PhotometricCorrector` needs.

    With ``is_image``, a single frame is returned as an image and not as a cube.
    """
    stream, preprocessor = observation.stream, observation.preprocessor
    counter = FrameCounter(preprocessor, strategy._features(observation.model))
    state = Driver().accumulate(counter, stream)
    data, error, mask = counter.finish(state)
    total = float(data.sum(dtype=float)) / len(data)
    mask |= observation.unusable
    outliers = report(observation, Findings(state.statistics), check_noise=False)
    if counter.features.knots and not state.statistics.earlier_steps:
        threshold, mean_count = counter.features.knots[0], total / data[0].size
        warn_of_added_noise(state.added, state.statistics, preprocessor, threshold, mean_count)
    if len(data) == 1 and is_image:
        data, error, mask = data[0], error[0], mask[0]
    times = stream.quiet_times()
    header = observation.dated_header(repr(strategy), times, state.statistics)
    if counter.features.knots:
        set_cards(header, EMTHRESH=counter.features.knots[0])
    set_cards(header, EMNPIX=math.prod(data.shape[-2:]), EMTOTAL=total)
    whole, half = state.statistics.phases[[0, PHASES // 2]] / state.statistics.n_frames
    on_lattice = whole + half > 0.999 and not state.statistics.drift_squared
    set_cards(header, EMWHOLE=whole if on_lattice else -1.0)
    if np.isfinite(state.clip.saturation):
        set_cards(header, EMSATLEV=preprocessor.value_in_frames(state.clip.saturation))
    wcs = observation.wcs
    counts = (TimedCube if data.ndim == 3 else CCDData)(
        data, unit=u.electron, uncertainty=StdDevUncertainty(error), mask=mask, wcs=wcs, meta=header
    )
    if isinstance(counts, TimedCube):
        used = ~preprocessor.left_out(state.statistics).among(0, len(times))
        keep_periods(counts, bin_periods(times, used, Binning(1)))
    keep_outliers(counts, outliers)
    return counts


def _counts(samples: np.ndarray, features: Features) -> np.ndarray:
    """Return each sample's count, by running the kernel on all samples as one frame."""
    sums = PixelSums.empty(features, samples.size)
    sums.add_samples(features, samples.reshape(1, 1, -1))
    return sums.sums[features.used[0]].reshape(samples.shape)


def _count_variance(flux: np.ndarray, features: Features, model: EMGainModel) -> np.ndarray:
    """Return the variance of one count under steady light."""
    detector, row = conditioned_detector(model), features.used[0]
    if features.kind == LINEAR:
        return detector.analogue_variance(flux)
    # Samples above the top level all count the same, whatever the flux. So the variance is taken at
    # a flux no more than one electron above that level.
    top = min(features.knots[-1] / detector.gain + 1, TOP_FLUX) if features.bounded else TOP_FLUX
    nodes = top * np.linspace(0, 1, 64) ** 2
    variance = moments_at(features, Digitiser(detector), nodes).covariance[:, row, row]
    beyond = 0 if features.bounded else np.maximum(flux - top, 0) * (1 + detector.excess_variance)
    return np.interp(flux, nodes, variance) + beyond
