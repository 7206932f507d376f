"""The whole distribution of what one sample adds to a flux, tabulated over the true flux.

To first order, a pixel's flux is its true flux plus the mean over the frames of the score
``w . (f(x) - m)`` of equation (4) on the estimator's page. The logarithms of the generating
functions of independent scores add, which gives the distribution of any weighted sum of pixels.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from .._detector.distribution import cdf_by_electrons, electrons_needed, poisson_weights
from .._detector.physics import Detector
from .._kernels.accumulate import LINEAR
from .comparison import FEWEST_FRAMES
from .features import Features
from .moments import Digitiser, cell_edges, dot, moments_at, nudged
from .response import TOP_FLUX, weight_levels

#: The fluxes of the table. They lie closer together where the variance no longer grows linearly.
FLUXES = np.concatenate([[0], np.geomspace(1e-5, 0.03, 8), np.geomspace(0.08, TOP_FLUX, 18)])
#: The real arguments at which the cumulant generating function is tabulated, of both signs.
TILTS = np.outer([1, -1], 2 ** np.arange(-18, 4.1, 0.25)).ravel()
#: The tabulated distributions do not resolve smaller probabilities.
_LEAST_CHANCE = 1e-13
#: A strategy with a top level measures nothing where its response has less slope than this.
_LEAST_SLOPE = 1e-4


class Scores:
    """The score's distribution at each of the `FLUXES`, for a strategy and for the analogue mean.

    A node is an index into `FLUXES`, plus ``len(FLUXES)`` for the analogue mean.
    """

    def __init__(self, features: Features, detector: Detector, n_frames: int) -> None:
        analogue = Features(LINEAR, (0,))
        if n_frames < FEWEST_FRAMES and len(features.used) > 1:
            features = analogue
        most = electrons_needed(TOP_FLUX)
        edges = cell_edges(detector, most)[::3]
        edges = np.union1d(edges, features.knot_array[features.knot_array < edges[-1]])
        samples = np.concatenate([edges[:1] - 1e-6, (edges[1:] + edges[:-1]) / 2, edges[-1:]])
        by_electrons = np.diff(cdf_by_electrons(detector, edges, most), axis=0, prepend=0, append=1)
        chances = np.einsum("fn,cn->fc", poisson_weights(FLUXES, most), by_electrons)
        lowest = weight_levels(n_frames, TOP_FLUX, detector)[-1]

        self._distributions: list[tuple[np.ndarray, np.ndarray]] = []
        bias_slopes = []
        digitiser, step = Digitiser(detector), 0.01 * (detector.noise or 1)
        for own in (features, analogue):
            moments = moments_at(own, digitiser, FLUXES)
            weights = moments_at(own, digitiser, np.maximum(FLUXES, lowest)).best_weights(own.used)
            slope = dot(weights, moments.slope)
            usable = np.count_nonzero(slope > _LEAST_SLOPE) if own.bounded else len(FLUXES)
            rows = np.minimum(np.arange(len(FLUXES)), max(usable - 1, 0))
            weights = weights[rows] / np.maximum(slope[rows, None], 1e-30)
            scores = np.einsum("fk,kc->fc", weights, own.evaluate(samples, whole_roots=False))
            self._distributions += map(_centred, scores, chances[rows])
            shifted = moments_at(own, nudged(digitiser, "bias", step), FLUXES)
            bias_slopes.append(dot(weights, (shifted.mean - moments.mean)[rows]) / step)
        #: At each node: the score's variance, and the change of its mean per adu of bias.
        self.variance = np.array([np.sum(p * score**2) for score, p in self._distributions])
        self.bias_slope = np.concatenate(bias_slopes)
        #: What a faint source's electron adds to the variance; 1 for a perfect counter.
        self.variance_per_electron = float((self.variance[1] - self.variance[0]) / FLUXES[1])
        self.log_moment_function = lru_cache(maxsize=4096)(self._log_moment_function)
        self.log_spectrum = lru_cache(maxsize=4096)(self._log_spectrum)

    def variance_at(self, flux: np.ndarray) -> np.ndarray:
        """Return the variance of the strategy's score at any fluxes."""
        inside = np.interp(flux, FLUXES, self.variance[: len(FLUXES)])
        return inside * np.maximum(flux / FLUXES[-1], 1)

    def _log_moment_function(self, node: int, weight: float) -> np.ndarray:
        """Return ln E[exp(tilt * weight * score)] for each of the `TILTS`."""
        score, chance = self._distributions[node]
        exponents = np.minimum(np.outer(TILTS * weight, score), 600)
        return np.log1p(np.einsum("tc,c->t", np.expm1(exponents), chance))

    def _log_spectrum(self, node: int, step: float, size: int) -> np.ndarray:
        """Return ln E[exp(i f score)] at the frequencies f = (k + 1/2) step, for k < size."""
        score, chance = self._distributions[node]
        angles = np.outer((np.arange(size) + 0.5) * step, score)
        # The difference from 1 keeps its precision when it is multiplied by millions of samples.
        real = np.einsum("fc,c->f", np.sin(angles / 2) ** 2, -2 * chance)
        imaginary = np.einsum("fc,c->f", np.sin(angles), chance)
        log = special.log1p(np.maximum(real, -2) + 1j * imaginary)
        return np.fmax(log.real, -50) + 1j * np.unwrap(np.nan_to_num(log.imag))


@lru_cache(maxsize=4)
def scores_for(features: Features, detector: Detector, n_frames: int) -> Scores:
    """Return the `Scores`, which are reused between calls."""
    return Scores(features, detector, n_frames)


def _centred(score: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct scores less their mean, and the probability of each."""
    likely = chance > _LEAST_CHANCE
    score, index = np.unique(score[likely], return_inverse=True)
    chance = np.bincount(index, chance[likely]) / chance[likely].sum()
    return score - np.sum(score * chance), chance
