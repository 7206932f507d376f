"""From a run's flat tallies to sums in the shape of the result."""

from collections.abc import Callable

import numpy as np

from .._conditioning.conditioner import Conditioner
from .._conditioning.geometry import orient
from .._conditioning.input_errors import beyond_read_noise
from .._conditioning.record import Record
from .._detector.model import EMGainModel
from .._strategies.response import Sampling
from .._strategies.sums import Estimate, PixelFlag, Sums
from .run import Run


def gather(run: Run, conditioner: Conditioner) -> Sums:
    """Stack the bins, turn and trim them, and describe how their samples arose."""
    tallies = [run.tallies[index] for index in sorted(run.tallies)]
    model = conditioner.model

    def images(flat: np.ndarray) -> np.ndarray:
        turned = flat.reshape(*flat.shape[:-1], *conditioner.bias.shape)
        return np.ascontiguousarray(conditioner.finish(turned))

    def extra(name: str) -> np.ndarray | None:
        if not any(name in tally.extras for tally in tallies):
            return None
        return images(np.array([tally.extra(name) for tally in tallies]))

    only = tallies[0].sums[:, None] if len(tallies) == 1 else None
    features = images(np.stack([t.sums for t in tallies], axis=1) if only is None else only)
    counts = np.empty(features.shape[1:])
    counts[:] = np.array([tally.n_frames for tally in tallies])[:, None, None]
    if (lost := extra("lost")) is not None:
        counts -= lost

    if model.smear:
        first = np.zeros(conditioner.bias.shape, np.uint8)
        first[:, 0] = 1
        phases, classes = np.zeros(1, int), images(first.ravel())
    else:
        phases, classes = conditioner.phase_classes
    sampling = sampling_of(run.record, run.top.saturation, conditioner, phases)

    return Sums(
        features=features,
        counts=counts,
        classes=classes,
        sampling=sampling,
        saturated=extra("saturated"),
        bias_variance=bias_variance(model, counts, extra),
        bias_ripple=conditioner.bias_ripple,
    )


def bias_variance(
    model: EMGainModel, counts: np.ndarray, extra: Callable[[str], np.ndarray | None]
) -> np.ndarray | float:
    """The variance of each pixel's mean level, from the bias map and the input's uncertainty."""
    from_map = model._error("bias_map") ** 2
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
    record: Record, saturation: float, conditioner: Conditioner, pixel_phases: np.ndarray
) -> Sampling:
    """How a run's samples arose, for pixels of these lattice phases."""
    peak = conditioner.peak(record)
    model = conditioner.model
    map_variance = model._error("bias_map") ** 2
    # The peak's width holds any drift that was not followed, and the noise of following.
    share = 2 * peak.significant_width / model._conditioned.noise if peak else 0.0
    known = record.sample_drift_variance / record.n_frames + map_variance
    extra = max(share, -0.5) * model._detector.noise**2 or known
    return Sampling.of(
        model,
        record.phases,
        pixel_phases,
        offset=conditioner.bias_excess + (peak.significant_offset if peak else 0.0),
        ceiling=round(saturation - conditioner.mean_bias - record.drift / record.n_frames, 1),
        extra_variance=extra,
    )


def clipped(run: Run, conditioner: Conditioner, result: Estimate) -> np.ndarray:
    """Further pixels that saturation spoils.

    They are the ones at a saturation that the model did not name, and those into which the charge
    of a lost saturated pixel was smeared.
    """
    spoiled = np.zeros(result.flux.shape, bool)
    spoiled |= conditioner.marked(run.top.clipped_pixels())
    if conditioner.model.smear:
        lost = np.isnan(result.flux) & (result.flags & np.uint8(PixelFlag.SATURATED) > 0)
        source = orient(spoiled | lost, conditioner.model.readout)
        orient(spoiled, conditioner.model.readout)[..., 1:] |= source[..., :-1]
    return spoiled
