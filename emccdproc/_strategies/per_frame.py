"""Thresholding frames one by one, for use between ccdproc's own steps."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from .._conditioning.checks import check_match
from .._conditioning.conditioner import Conditioner, Options
from .._conditioning.input_errors import beyond_read_noise
from .._conditioning.record import PHASES, Record
from .._conditioning.top import Top
from .._detector.model import EMGainModel
from .._errors import SaturationWarning, warn
from .._frames import open_frames
from .._kernels.accumulate import LINEAR, accumulate
from .._kernels.condition import peaks
from .._kernels.jit import read_only
from .base import Strategy
from .boxes import Boxes
from .cards import describe
from .features import Features
from .moments import Digitiser, moments_at
from .response import TOP_FLUX


def apply_features(
    frames: Any, strategy: Strategy, model: EMGainModel, options: Options
) -> CCDData:
    """Each sample's count, with the scatter that a count has at the light around it."""
    stream = open_frames(frames)
    check_match(stream, model)
    conditioner = Conditioner(model, stream.shape, stream.unit, options)
    features, gain = strategy._features(model), model._detector.gain
    record, top, n_saturated, parts = Record(), Top(), 0, []
    for batch in stream.batches(conditioner.batch_size):
        block = conditioner.prepare(batch.load(), batch.name)
        samples = conditioner.samples(block)
        record += block.record
        highest, saturated = Top.of(block, peaks(block.stack()), np.zeros(0, int), model)
        top, n_saturated = top + highest, n_saturated + saturated.size
        present = ~np.isnan(samples)
        samples = np.where(present, samples, np.float32(0))
        if model.saturation is not None:
            samples = np.minimum(samples, np.float32(block.saturation - conditioner.mean_bias))
        signal = (samples - conditioner.bias_excess - conditioner.bias_ripple) / gain
        counts = signal if features.kind == LINEAR else _counts(samples, features)
        variance = _scatter(Boxes(signal, present, model._conditioned).level()[0], features, model)
        if block.variance is not None and features.kind == LINEAR:
            variance += beyond_read_noise(conditioner.finish(block.variance), model) / gain**2
        parts.append(
            (np.where(present, counts, 0).astype("f4"), np.sqrt(variance, dtype="f4"), ~present)
        )
    data, error, mask = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if len(data) == 1 and getattr(frames, "ndim", 2) == 2:
        data, error, mask = data[0], error[0], mask[0]

    _mask_clipped(top, n_saturated, features, conditioner, mask)
    header = describe(
        conditioner.trim_header(stream.header), model, strategy, stream.settings.exposure
    )
    if features.knots:
        header["EMTHRESH"] = (features.knots[0], "[adu] lowest boundary above bias")
    whole, half = record.phases[[0, PHASES // 2]] / record.n_frames
    on_lattice = whole + half > 0.999 and not record.drift_squared
    header["EMWHOLE"] = (
        whole if on_lattice else -1.0,
        "share of whole values, rest halves; -1: other",
    )
    if np.isfinite(top.saturation):
        header["EMSATLEV"] = (top.saturation, "[adu] saturation of the raw frames")
    wcs = conditioner.trim_wcs(stream.wcs)
    return CCDData(
        data, unit=u.electron, uncertainty=StdDevUncertainty(error), mask=mask, wcs=wcs, meta=header
    )


def _mask_clipped(
    top: Top, n_saturated: int, features: Features, conditioner: Conditioner, mask: np.ndarray
) -> None:
    """Warn of saturation that the levels reach, and mask where the model does not know of it."""
    if features.bounded and features.knots[-1] < top.value - conditioner.mean_bias:
        return
    if n_saturated:
        warn(
            f"{n_saturated} samples are saturated. PhotometricCorrector allows for that if the "
            f"model has saturation={top.saturation:g}, or the mean keeps these frames' header.",
            SaturationWarning,
        )
    mask |= conditioner.marked(top.clipped_pixels())


def _counts(samples: np.ndarray, features: Features) -> np.ndarray:
    """Run the kernel on all samples as if they were one frame."""
    raw = np.ascontiguousarray(samples).reshape(1, 1, -1)
    zeros = np.zeros((1, raw.size), np.float32)
    arrays = map(read_only, (raw, zeros, np.zeros((1, 1), np.float32), np.zeros((0, 0, 0), bool)))
    sums = np.zeros((features.n_rows, raw.size))
    stack: Any = (*arrays, 0.0)
    accumulate(stack, features.kind, features.knot_array, features.spacing, sums, zeros[0].copy())
    return sums[features.used[0]].reshape(samples.shape)


def _scatter(flux: np.ndarray, features: Features, model: EMGainModel) -> np.ndarray:
    """The variance of one count under steady light."""
    detector, row = model._conditioned, features.used[0]
    if features.kind == LINEAR:
        return detector.analogue_variance(flux)
    # A sample at the top level cannot show how certain that was, so its flux is held below it.
    top = min(features.knots[-1] / detector.gain + 1, TOP_FLUX) if features.bounded else TOP_FLUX
    nodes = top * np.linspace(0, 1, 64) ** 2
    variance = moments_at(features, Digitiser(detector), nodes).covariance[:, row, row]
    beyond = 0 if features.bounded else np.maximum(flux - top, 0) * (1 + detector.excess_variance)
    return np.interp(flux, nodes, variance) + beyond
