"""Finding a peak of empty pixels that lies too far from the expected level for a Newton step.

A low quantile of the samples is near the peak, if there is one. The histogram about that quantile
is compared with those that many kinds of light would give. The likeliest says whether there is a
peak at all, rather than the hump that bright light makes, and how far it lies from the quantile.
"""

from functools import lru_cache

import numpy as np

from .._detector.distribution import poisson_weights
from .._detector.physics import Detector
from .._kernels.drift import MASKED
from .zero_peak import LEAST_SHARE, MOST_ELECTRONS, electron_cdfs, speckle_weights

# The quantile of the samples about which the histogram is taken.
_QUANTILE = 0.1
# The histogram's bins about the quantile, in sigmas of read noise. One more lies at each end.
_LOWEST, _BIN, _N_BINS = -3.0, 0.5, 24
# The fluxes of the model histograms, in electrons per pixel.
_FLUXES = np.array([0.0, 0.1, 0.3, 0.6, 0.9, 1.2, 1.5, 1.9, 2.4, 3.0, 3.8, 5.0, 8.0, 14.0])
# The chance added to each bin, so that a few dead pixels or heavy wings rule nothing out.
_STRAYS = 3e-4
# The log-likelihood by which light with a peak must beat all light without one.
_LEAST_ODDS = 5.0
# More samples than this add nothing but time: the Newton steps that follow give the precision.
_MOST_SAMPLES = 2048


@lru_cache(maxsize=8)
def _templates(detector: Detector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each model light's quantile, log-probability per bin, and whether it has a peak."""
    steady = poisson_weights(_FLUXES, MOST_ELECTRONS)
    # Even light, speckle, and even light with a third of the field too bright to matter.
    lights = np.vstack([steady, speckle_weights(_FLUXES), steady * 2 / 3])
    signals, by_electrons = electron_cdfs(detector)
    cdfs = np.vstack(list(lights @ by_electrons.swapaxes(1, 2)))
    quantiles = np.array([np.interp(_QUANTILE, cdf, signals) for cdf in cdfs])
    edges = (_LOWEST + _BIN * np.arange(_N_BINS + 1)) * detector.noise
    below = [np.interp(edges + q, signals, cdf) for q, cdf in zip(quantiles, cdfs, strict=True)]
    chances = np.maximum(np.diff(below, prepend=0, append=1), 0) + _STRAYS
    return quantiles, np.log(chances), np.tile(lights[:, 0] >= LEAST_SHARE, len(by_electrons))


def search_for_peaks(samples: np.ndarray, detector: Detector, *, lit: bool) -> np.ndarray:
    """Return the rough level of the peak in each row of samples, in adu; NaN if there is none."""
    samples = samples[:, :: samples.shape[1] // _MOST_SAMPLES + 1]
    # Spreading the samples over a converter's step keeps its lattice out of the histogram.
    dither = np.arange(samples.shape[1]) * 0.618034 % 1 - 0.5
    ranked = np.sort(samples + (detector.code_step * dither).astype(np.float32), axis=1)
    valid, rows = ranked < MASKED / 2, np.arange(len(ranked))
    n_valid = valid.sum(axis=1)
    quantile = ranked[rows, (n_valid * (_QUANTILE if lit else 0.5)).astype(int)].astype(float)
    if not lit:
        return np.where(n_valid > 0, quantile, np.nan)

    position = ((ranked - quantile[:, None]) / detector.noise - _LOWEST) / _BIN + 1
    bins = np.clip(position, 0, _N_BINS + 1).astype(int) + (_N_BINS + 2) * rows[:, None]
    counts = np.bincount(bins[valid], minlength=len(rows) * (_N_BINS + 2)).reshape(len(rows), -1)
    quantiles, log_chances, peaked = _templates(detector)
    likelihood = np.einsum("cb,tb->ct", counts.astype(float), log_chances)
    odds = likelihood[:, peaked].max(axis=1) - likelihood[:, ~peaked].max(axis=1)
    return np.where(odds > _LEAST_ODDS, quantile - quantiles[likelihood.argmax(axis=1)], np.nan)
