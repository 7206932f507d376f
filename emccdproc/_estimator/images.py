"""Turning the flat sums of a run into images, with the description of how it was digitised."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._detector.model import EMGainModel, conditioned_detector, error_of, raw_detector, smear_of
from .._preprocess.geometry import Geometry, restore
from .._preprocess.input_errors import beyond_read_noise
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .blocks import Blocks
from .flicker import SkyProbe
from .response import Sampling
from .result import SumImages
from .sums import PixelSums


def sum_images(
    sums: PixelSums, preprocessor: Preprocessor, statistics: FrameStatistics, clip: ClipLevel
) -> SumImages:
    """Return the sums of one image, in the frames' own orientation and trimmed."""
    geometry, (sampling, classes) = (
        preprocessor.geometry,
        pixel_sampling(preprocessor, statistics, clip),
    )
    return replace(
        stacked([sums], geometry.unflatten, preprocessor.model, sampling),
        classes=classes,
        bias_ripple=preprocessor.bias.ripple,
        flicker=SkyProbe.of(geometry).variance(sums.probe[None], sampling.detector),
        untrimmed=None
        if preprocessor.frame_transfer is None
        else untrimmed_mean(sums, geometry)[None],
    )


def block_scatter(
    blocks: Blocks, sums: PixelSums, geometry: Geometry
) -> tuple[np.ndarray, float, int] | None:
    """Return the ``scatter`` of `SumImages`, from the blocks and the sums of the same frames."""
    found = blocks.scatter(sums.sums[0])
    return None if found is None else (geometry.unflatten(found[0][None]), *found[1:])


def pixel_sampling(
    preprocessor: Preprocessor, statistics: FrameStatistics, clip: ClipLevel
) -> tuple[Sampling, np.ndarray]:
    """Return a run's `Sampling`, and an image of each pixel's class in it."""
    geometry = preprocessor.geometry
    if smear_of(preprocessor.model):
        first = np.zeros(geometry.oriented_shape, np.uint8)
        first[:, 0] = 1
        phases, classes = np.zeros(1, int), np.ascontiguousarray(geometry.to_result(first))
    else:
        phases, classes = preprocessor.bias.phase_classes
    return sampling_of(statistics, clip.saturation, preprocessor, phases), classes


def untrimmed_mean(sums: PixelSums, geometry: Geometry) -> np.ndarray:
    """Return each pixel's mean sample in the frames' own orientation; NaN where it has none."""
    counts = sums.n_frames - sums.extras.get("lost", 0)
    means = sums.sums[0] / np.where(counts > 0, counts, np.nan)
    return restore(means.reshape(geometry.oriented_shape), geometry.readout)


def stacked(
    bins: Sequence[PixelSums],
    unflatten: Callable[[np.ndarray], np.ndarray],
    model: EMGainModel,
    sampling: Sampling,
) -> SumImages:
    """Return the images of some bins' sums, with all pixels in one class of the sampling.

    ``unflatten`` turns the last axis of an array into an image.
    """

    def extra(name: str) -> np.ndarray | None:
        if not any(name in one.extras for one in bins):
            return None
        return np.ascontiguousarray(unflatten(np.array([one.extra(name) for one in bins])))

    flat = bins[0].sums[:, None] if len(bins) == 1 else np.stack([b.sums for b in bins], axis=1)
    features = np.ascontiguousarray(unflatten(flat))
    n_frames, counts = np.array([one.n_frames for one in bins]), np.empty(features.shape[1:])
    counts[:] = n_frames[:, None, None]
    if (lost := extra("lost")) is not None:
        counts -= lost
    return SumImages(
        features=features,
        counts=counts,
        n_frames=n_frames,
        classes=np.zeros(counts.shape[1:], np.uint8),
        sampling=sampling,
        saturated=extra("saturated"),
        bias_variance=bias_variance_of(model, counts, extra),
    )


def bias_variance_of(
    model: EMGainModel, counts: np.ndarray, extra: Callable[[str], np.ndarray | None]
) -> np.ndarray | float:
    """Return the variance of each pixel's zero level, from the bias map and the input's errors."""
    from_map = error_of(model, "bias_map") ** 2
    total, squares = extra("variance"), extra("variance_squared")
    if total is None or squares is None:
        return from_map
    n = np.maximum(counts, 1)
    mean = total / n
    # The same small variance in every frame is a master bias's, which does not average down.
    constant = squares / n <= mean**2 * (1 + 1e-6)
    added = beyond_read_noise(mean, model)
    return from_map + np.where(constant & (added == mean), added, added / n)


def sampling_of(
    statistics: FrameStatistics,
    saturation: float,
    preprocessor: Preprocessor,
    pixel_phases: np.ndarray,
) -> Sampling:
    """Return a run's `Sampling`, for pixels of these lattice phases."""
    peak = preprocessor.drift.zero_peak(statistics)
    model = preprocessor.model
    map_variance = error_of(model, "bias_map") ** 2
    # The peak's width holds any drift that was not followed, and the noise of following.
    share = 2 * peak.significant_width / conditioned_detector(model).noise if peak else 0.0
    known = statistics.sample_drift_variance / statistics.n_frames + map_variance
    extra = max(share, -0.5) * raw_detector(model).noise ** 2 or known
    return Sampling.of(
        model,
        statistics.phases,
        pixel_phases,
        offset=preprocessor.bias.excess + (peak.significant_offset if peak else 0.0),
        ceiling=round(
            saturation - preprocessor.bias.mean - statistics.drift / statistics.n_frames, 1
        ),
        extra_variance=extra,
    )
