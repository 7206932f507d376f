"""Telling real changes of the bias from the noise of measuring it.

To subtract a measured level adds its noise to every pixel. So nothing is subtracted unless the
measurements show a change beyond doubt, and then each part is scaled by the share of its power
that is real. These are the Wiener filters of equations (5) and (6) in `drift`, with the powers
taken from the data. Because the spectrum is measured, one filter suits a ramp, jitter and periodic
pickup. A model of a random walk with jitter would take pickup for jitter, and leave more of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from .zero_peak import SIGNIFICANCE

# A single frame or row keeps its measured offset from this many standard errors. That is more than
# a whole series needs, because there are very many frames and rows.
_OUTLIER_SIGMAS = 5.5
#: The chance that noise alone passes for a change: that of `SIGNIFICANCE` sigmas.
FALSE_ALARM = special.erfc(SIGNIFICANCE / np.sqrt(2))
# Errors are known to some per cent, so a smaller excess of power than this proves nothing.
_LEAST_POWER = 1.15
_SIGMAS_PER_MAD = 1.4826


@dataclass(frozen=True)
class Series:
    """Quantities that were followed from frame to frame. The last axis runs over them."""

    #: The part that the frames share, and its variance.
    common: np.ndarray
    common_variance: np.ndarray
    #: Each frame's departure from that, which is 0 if there is no evidence of one.
    change: np.ndarray
    #: The variance of what is left in each frame once its change is removed.
    residual_variance: np.ndarray
    #: The variance of the true changes, leaving out the frames that stand out alone.
    scatter: np.ndarray


def filter_series(values: np.ndarray, variance: np.ndarray, leak: np.ndarray) -> Series:
    """Filter measurements (frames, quantities) along the frames, octave by octave; equation (5).

    A slow ramp is thus averaged over many frames, and jitter is followed frame by frame. ``leak``
    is the offset that light may cause in each frame. Unlike noise, it does not average down.
    """
    n_frames, middle = len(values), (len(values) - 1) // 2
    median = np.partition(values, middle, axis=0)[middle]
    squares = (values - median) ** 2
    spread = _SIGMAS_PER_MAD**2 * np.partition(squares, middle, axis=0)[middle]
    leak = leak - leak.mean()
    limit = _OUTLIER_SIGMAS**2 * np.maximum(variance, spread) + leak[:, None] ** 2
    alone = (squares > limit).any(axis=1, keepdims=True) & (n_frames > 2)
    usual = np.where(alone, median, values)
    common, noise = usual.mean(axis=0), variance.mean(axis=0)
    change, followed, scatter = np.zeros_like(values), 0 * noise, 0 * noise
    if n_frames > 1:
        # The test for a change weighs the frames, so that a few noisy ones cannot set it off.
        weights = np.sqrt(noise / variance)
        weighted = weights * (
            usual - np.sum(weights**2 * usual, axis=0) / np.sum(weights**2, axis=0)
        )
        terms = fft.dct([usual - common, weighted, weights * leak[:, None]], norm="ortho", axis=1)
        starts = 2 ** np.arange((n_frames - 1).bit_length())
        sizes = np.diff(starts, append=n_frames)[:, None]
        powers = np.add.reduceat(terms**2, starts, axis=1) / sizes
        excess, evidence = powers[:2] / (noise + powers[2])
        overall = (evidence * sizes).sum(axis=0) / (n_frames - 1)
        if _is_significant(evidence, sizes) or _is_significant(overall, n_frames - 1):
            gain = np.repeat(1 - 1 / np.maximum(excess, 1), sizes[:, 0], axis=0)
            terms[0, 1:] *= gain
            change = fft.idct(terms[0], norm="ortho", axis=0)
            followed = gain.sum(axis=0) / n_frames
            scatter = np.mean(change**2, axis=0) + followed * noise
    return Series(
        common=common,
        common_variance=noise / n_frames,
        change=np.where(alone, values - common, change),
        residual_variance=np.where(alone, 1, followed) * variance,
        scatter=scatter,
    )


def filter_independent(values: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Filter independent offsets by equation (6); return them, and the variance of what is left.

    An infinite variance stands for an offset that could not be measured.
    """
    excess = values**2 / variance
    outliers = excess > _OUTLIER_SIGMAS**2
    weights = 1 / variance
    # A few wild rows must not pass for noise in all of them.
    n_measured, n_wild = int(np.count_nonzero(weights)), int(np.count_nonzero(outliers))
    n_usual, wild = n_measured - n_wild, n_wild > n_measured / 4
    scatter = 0.0
    if wild or (n_usual and _is_significant(np.sum(excess, where=~outliers) / n_usual, n_usual)):
        scatter = max(float((excess.sum() - n_measured) / weights.sum()), 0.0)
    elif not n_wild:
        return np.zeros_like(values), np.zeros_like(values)
    gain = np.where(outliers, 1, scatter / (scatter + variance))
    return gain * values, np.where(outliers, variance, scatter * (1 - gain))


def _is_significant(excess: np.ndarray, n_terms: np.ndarray | int) -> bool:
    """Return whether any mean power of ``n_terms`` terms, over the noise's, is significant."""
    chance = special.chdtrc(n_terms, excess * n_terms)
    return bool(np.any((chance < FALSE_ALARM) & (excess > _LEAST_POWER)))
