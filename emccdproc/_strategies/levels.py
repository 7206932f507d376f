"""The levels of the thresholds for photon counting and for the Poisson probability strategy."""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from .._detector.distribution import cdf_by_electrons, electrons_needed, poisson_weights
from .._detector.physics import Detector

#: The best threshold is chosen for a source this far above the dark charge, in electrons.
_FAINT_SOURCE = 0.05


@lru_cache(maxsize=32)
def best_threshold(detector: Detector, dark_charge: float) -> float:
    """Return the threshold in adu at which counting measures a faint source most precisely."""
    if detector.noise == 0 and detector.serial_cic == 0:
        return 0.0
    flux = dark_charge + _FAINT_SOURCE
    trials = np.union1d(
        np.linspace(0, 6, 121) * detector.noise, np.linspace(0, 1, 51) * detector.gain
    )
    most = electrons_needed(flux)
    passing = 1 - cdf_by_electrons(detector, trials, most + 1)
    chances = poisson_weights(np.array([flux]), most)[0]
    rate, slope = (passing[:, :-1] * chances).sum(1), (np.diff(passing) * chances).sum(1)
    best = float(trials[np.argmax(slope**2 / np.maximum(rate * (1 - rate), 1e-300))])
    # A threshold halfway between two whole numbers acts on digitised data just as on continuous
    # data.
    return math.floor(best) + 0.5 if detector.noise >= 1 else best


@lru_cache(maxsize=4)
def poisson_crossings(count: int) -> np.ndarray:
    """Return the outputs, over the gain, that are equally likely for a mean of n and of n + 1.

    The sum in equation 2 of the paper is exp(-mu - x) sqrt(mu / x) I1(2 sqrt(mu x)).
    """

    def log_density(x: np.ndarray, mean: np.ndarray) -> np.ndarray:
        z = 2 * np.sqrt(mean * x)
        return np.log(special.i1e(z)) + z - mean + np.log(mean) / 2

    from scipy import optimize  # slow to import

    n = np.arange(1.0, count + 2)  # one spare, as scipy treats a single root differently
    roots = optimize.newton(lambda x: log_density(x, n) - log_density(x, n + 1), n - 0.2 / n)
    return roots[:count]
