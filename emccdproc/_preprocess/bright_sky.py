"""Removing the sky of a camera without multiplication before the search for cosmic rays.

That search expects a sky near zero, and treats all light as a source that may flare or move. The
sky of an ordinary CCD can hold more charge than most hits do. It is smooth, though, so it can be
treated as a higher bias with more read noise.
"""

import copy

import numpy as np

from .._detector.physics import Detector
from .batch import Batch

# An event is judged by the light in up to 2400 pixels around it. With more samples than that, the
# error of the sky's level adds less to their sum than their own noise does.
_SAMPLES = 4096
# Samples beyond this many sigmas from a frame's median are not sky.
_SKY_SIGMAS = 4.0


def with_sky_as_bias(batch: Batch, detector: Detector) -> tuple[Batch, Detector]:
    """Return a view of the batch with the sky added to its bias, and a detector with its noise.

    The sky of an EM camera is left as it is, since its noise is far from Gaussian.
    """
    if detector.multiplies or batch.skipped.all():
        return batch, detector
    # Steps of the golden ratio keep the samples from lining up in a few columns.
    size, steps = batch.bias.size, np.arange(min(_SAMPLES, batch.bias.size))
    pixels = ((steps + steps * 0.618034 % 1) * size / steps.size).astype(int)
    y, x = np.divmod(pixels, batch.bias.shape[1])
    samples = batch.raw[:, y, x] - batch.bias[y, x] - batch.drift.mean(axis=1, keepdims=True)
    usable = ~batch.given_mask[:, y, x] if batch.given_mask.size else np.True_
    medians = np.median(np.where(usable, samples, 0), axis=1, keepdims=True)
    sky = np.median(medians[~batch.skipped]).astype(np.float32)
    detector = detector.with_extra_variance(max(float(sky), 0) * detector.gain)
    # The median of whole numbers is too coarse, so the mean around it gives each frame's level.
    rest = samples - medians
    near = usable & (np.abs(rest) < _SKY_SIGMAS * detector.noise + detector.code_step)
    skies = medians[:, 0] + np.sum(rest, axis=1, where=near) / np.maximum(near.sum(axis=1), 1)
    # If a frame's extra light more than doubles the variance, it is not removed, so that the search
    # reports it as a flash.
    usual = ~batch.skipped & ((skies - sky) * detector.gain < detector.noise**2)
    view = copy.copy(batch)
    view.bias = batch.bias + sky
    view.drift = batch.drift + np.where(usual, skies - sky, 0).astype(np.float32)[:, None]
    return view, detector
