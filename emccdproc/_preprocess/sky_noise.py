"""Checking the model of a camera without multiplication against the noise of the sky.

Such frames show no single electrons. A wrong conversion gain, or EM gain that was on after all,
shows only in how much the samples vary for their level.
"""

import numpy as np

from .._detector.physics import Detector
from .._errors import ModelMismatchWarning, warn
from .batch import Batch
from .bright_events import rows_of
from .statistics import FrameStatistics

# The most frames and pixels of a batch that are compared.
_FRAMES, _PIXELS = 9, 4096
# With fewer differences, their median is uncertain by over 5 %.
_FEWEST_DIFFERENCES = 500
# The noise may differ from the model's by this factor. That leaves room for a conversion gain from
# a data sheet, and for stars that fill much of the frame.
_TOLERANCE = 1.3


def measure_sky_noise(batch: Batch, detector: Detector) -> None:
    """Add the noise of the fainter pixels, over the model's, to a batch's statistics."""
    frames, (ny, nx) = np.flatnonzero(~batch.skipped)[:_FRAMES], batch.bias.shape
    if detector.multiplies or len(frames) < 2:
        return
    height = min(max(_PIXELS // nx, 1), ny)
    first = (ny - height) // 2
    samples = rows_of(batch, frames, first, first + height).reshape(len(frames), -1)
    samples = samples[:, ~np.isnan(samples).any(axis=0)]
    if samples[1:].size < 2 * _FEWEST_DIFFERENCES:
        return
    # Dithering the samples over one converter step keeps their median from moving in whole steps.
    samples += detector.code_step * (np.random.default_rng(0).random(samples.shape) - 0.5)
    # The noise in the mean of two frames is independent of that in their difference.
    levels, steps = (samples[1:] + samples[:-1]) / 2, np.diff(samples, axis=0)
    steps -= np.median(steps, axis=1, keepdims=True)
    sky = levels <= np.median(levels, axis=1, keepdims=True)
    flux = np.maximum(levels[sky], 0) / detector.gain
    variance = detector.analogue_variance(flux) * detector.gain**2 + detector.rounding_variance
    # The median step between two Gaussian values is 0.954 sigma.
    ratio = np.median(np.abs(steps[sky]) / np.sqrt(variance)) / 0.954
    batch.statistics.sky_noise += np.array([ratio, 1]) * flux.size


def warn_of_sky_noise(statistics: FrameStatistics) -> None:
    """Warn if the sky is clearly more or less noisy than the model says."""
    total, count = statistics.sky_noise
    if count and not 1 / _TOLERANCE < total / count < _TOLERANCE:
        other = ", that the EM gain was off, and that the light is steady" if total > count else ""
        warn(
            f"The sky varies from frame to frame {total / count:.2g} times as much as the model, "
            "which has no multiplication, predicts. The errors are wrong by that factor, and the "
            "fluxes may be too. Check the conversion_gain, the read_noise and the "
            f"bias{other}. calibrate_photon_transfer (--photon-transfer) measures the gain.",
            ModelMismatchWarning,
        )
