"""Warning of noise that earlier steps added to frames, which a threshold turns into false events.

`count_photons` measures the noise over the whole run and allows for it. `PhotometricCorrector`
sees only a mean of counts and cannot, so each frame is tested as it is thresholded.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from .._detector.model import conditioned_detector
from .._errors import ModelMismatchWarning, warn
from .._preprocess.batch import Batch
from .._preprocess.mismatch import NOISE_STEPS
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics
from .._preprocess.zero_peak import SIGNIFICANCE

# A change in the counts of less than this share is not warned of.
_TOLERANCE = 0.02
# Samples within this many sigmas of read noise from the bias are taken to be empty.
_EMPTY_SIGMAS = 3.0
# If the read noise is off by more than this factor, an earlier step must have changed the
# electrons' pulses too.
_OTHER_NOISE = 1.3


def row_variance(samples: np.ndarray, noise: float) -> float:
    """Return the variance, in adu squared, of offsets of whole rows or columns; 0 if none shows.

    ``samples`` is one frame above bias, with NaN where it is masked. Adjacent rows are compared,
    so that a gradient of the light or the bias does not count.
    """
    empty = np.abs(samples) < _EMPTY_SIGMAS * noise
    values, found = np.where(empty, samples, 0), 0.0
    for axis in (0, 1):
        sizes = empty.sum(axis=axis)
        used = sizes > samples.shape[axis] / 4
        if np.count_nonzero(used) < 8 or samples.shape[axis] < 8:
            continue
        levels = values.sum(axis=axis)[used] / sizes[used]
        chance = samples[empty].var() * np.mean(1 / sizes[used])
        scatter = np.mean(np.diff(levels) ** 2) / 2
        # Such a variance has 2/3 of a degree of freedom per difference.
        freedom = 2 * (levels.size - 1) / 3
        if scatter * freedom > chance * special.chdtri(freedom, special.ndtr(-SIGNIFICANCE - 1)):
            found = max(found, float(scatter - chance))
    return found


def added_variance(batch: Batch, samples: np.ndarray, preprocessor: Preprocessor) -> np.ndarray:
    """Return the variances in adu squared that an overscan and a master bias added to a batch."""
    noise = conditioned_detector(preprocessor.model).noise
    if abs(preprocessor.bias.mean) > _EMPTY_SIGMAS * noise:  # nothing has been subtracted
        return np.zeros(2)
    # An uncertainty far below the read noise was propagated from a master bias.
    given = 0.0 if batch.variance is None else float(np.median(batch.variance[0]))
    return np.array([row_variance(samples[0], noise), given if given < noise**2 / 2 else 0.0])


def warn_of_added_noise(
    added: np.ndarray,
    statistics: FrameStatistics,
    preprocessor: Preprocessor,
    threshold: float,
    mean_count: float,
) -> None:
    """Warn if the frames' noise, from `added_variance` or as measured, changes their counts.

    The messages hold no numbers, so that Python shows them once for a loop over frames.
    """
    noise = conditioned_detector(preprocessor.model).noise
    if not noise:
        return

    def changes_counts(sigma: float) -> bool:
        change = special.ndtr(-threshold / sigma) - special.ndtr(-threshold / noise)
        return bool(abs(change) > _TOLERANCE * mean_count > 0)

    peak = preprocessor.drift.zero_peak(statistics)
    measured = max(noise + (peak.significant_width if peak else 0), noise / 10)
    advice = "Give count_photons the raw frames"
    if changes_counts(math.sqrt(noise**2 + added.sum())):
        if added[0] > added[1]:
            cause = (
                "Whole rows or columns of the frames are offset, as subtract_overscan leaves them"
            )
            advice = "Leave that step out, and give the raw frames with overscan= and trim="
        else:
            cause = "The master bias of subtract_bias has added its own noise to the frames"
            advice = "Leave that step out, and let the model subtract its bias"
    elif changes_counts(measured) or abs(math.log(measured / noise)) > math.log(_OTHER_NOISE):
        cause = f"The frames' read noise is not the model's. {NOISE_STEPS.rstrip('.')}"
        advice = "Give the raw frames, with a model from darks that match them"
    else:
        return
    warn(
        f"{cause}. This changes the number of samples that pass the threshold, which "
        f"PhotometricCorrector cannot allow for, so the flux will be wrong. {advice}.",
        ModelMismatchWarning,
    )
