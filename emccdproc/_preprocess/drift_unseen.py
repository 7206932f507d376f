"""Changes of the bias that cannot be followed: how large they are, and the warnings about them."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from .._detector.physics import Detector
from .._errors import ModelMismatchWarning, warn
from .._kernels.drift import MASKED
from .drift_filter import FALSE_ALARM
from .statistics import FrameStatistics
from .zero_peak import SIGNIFICANCE

# The bias is taken to change if the slope of variance against mean is below this share of the slope
# that light gives. Light could do that only with a far larger error of the gain than is tolerated.
_LEAST_SLOPE = 0.7
# A level that is wrong by this many electrons is 1 % of the faintest light that hides the peak.
_HARMFUL_ELECTRONS = 0.02
# A level that is wrong by this many sigmas of read noise doubles the false counts at 5 sigma.
_HARMFUL_SIGMAS = 0.2
# drift="row" draws a warning if it cannot measure this share of the rows.
_MOST_MISSED_ROWS = 0.25
# The limit is lower if the measured rows show that there is row noise.
_MOST_MISSED_NOISY_ROWS = 0.02


def hidden_jitter(samples: np.ndarray, detector: Detector, highest: float) -> float:
    """Return the variance, in adu squared, of the bias of frames that show no zero peak.

    This is equation (8) in `drift`. ``samples`` holds the same pixels of each frame. The result is
    0 unless it is significant. It is also 0 if the light nears ``highest`` adu, where saturation
    may keep the variance from rising too.
    """
    samples = samples[(samples < MASKED / 2).mean(axis=1) > 0.5]
    samples = samples[:, (samples < MASKED / 2).all(axis=0)]
    if len(samples) < 4 or samples.shape[1] < 16:
        return 0.0
    # The fainter half of the pixels holds no stars, whose variance changes with the seeing.
    image = samples.mean(axis=0)
    faint = image <= np.median(image)
    sky = samples[:, faint] - image[faint]
    means, variances = sky.mean(axis=1, dtype=float), sky.var(axis=1, dtype=float)
    if np.max(image[faint].mean() + means + 3 * np.sqrt(variances)) > highest:
        return 0.0
    dof, power, noise = len(sky) - 1, np.sum(means**2), variances.mean() / sky.shape[1]
    if power <= noise * special.chdtri(dof, FALSE_ALARM):  # the means only scatter as samples do
        return 0.0
    slope = np.sum(means * variances) / power
    scatter = np.sum((variances - variances.mean() - slope * means) ** 2) / (dof - 1)
    # Few frames may scatter less by chance than their samples must make them.
    scatter = max(scatter, np.var(sky**2, dtype=float) / sky.shape[1])
    # The noise of the means dilutes the slope that light would give.
    changes = power / dof - noise
    of_light = (1 + detector.excess_variance) * detector.gain * changes / (changes + noise)
    if slope + SIGNIFICANCE * math.sqrt(scatter / power) > _LEAST_SLOPE * of_light:
        return 0.0
    return float(changes * min(1 - slope / of_light, 1))


def warn_of_unfollowed(statistics: FrameStatistics, detector: Detector, *, overscan: bool) -> None:
    """Warn of rows and frames whose bias is known to change, but could not be measured."""
    n_frames = statistics.n_frames
    missed = (statistics.unseen_rows + statistics.imprecise_rows) / n_frames
    if missed > (_MOST_MISSED_NOISY_ROWS if statistics.noisy_frames else _MOST_MISSED_ROWS):
        cause = "are too bright to show their bias"
        if overscan or statistics.imprecise_rows > statistics.unseen_rows:
            cause = "hold too few empty pixels to measure their bias well"
        warn(
            f"drift='row' cannot work on {missed:.0%} of the rows, which {cause}. Their offsets "
            f"are left in, wholly or in part. Give {'a wider' if overscan else 'an'} overscan, or "
            "use drift='frame'.",
            ModelMismatchWarning,
        )

    n_unseen = statistics.unseen_frames + statistics.blind_frames
    squares = statistics.unseen_variance + statistics.blind_frames * statistics.blind_error**2
    left = math.sqrt(statistics.level_variance)
    if n_unseen and (error := math.sqrt(squares / n_unseen)) > _HARMFUL_ELECTRONS * detector.gain:
        problem = f"{n_unseen} of the {n_frames} have too much light or too little gain to show it"
    elif (error := left) > _HARMFUL_SIGMAS * detector.noise:
        problem = (
            "they have too few pixels to measure it well"
            if not overscan
            else "the overscan is too small to measure it well"
        )
    else:
        return
    warn(
        f"The bias changes between frames, but {problem}. Each one's zero level may be off by "
        f"{error:.2g} adu, or {error / detector.gain:.2g} electrons per pixel, which the shared "
        f"error (EMCALABS) includes. {'A larger' if overscan else 'An'} overscan would cure this.",
        ModelMismatchWarning,
    )
