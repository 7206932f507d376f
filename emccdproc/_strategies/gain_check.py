"""Whether the heights of the pulses on the sky fit the model's gain.

A wrong gain and varying light both open a gap between counted and analogue flux. They are told
apart on the pooled sky: the gain is blamed only when no plausible mixture of steady fluxes can
give its mean features.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from .._detector.distribution import poisson_weights
from .moments import moments_at, nudged
from .response import Response

_BRIGHTEST_SKY = 4.0
_CHI2_LIMIT = 30.0


def gain_excess(
    response: Response, means: np.ndarray, class_samples: np.ndarray, flux: float, error: float
) -> float:
    """The fraction by which the frames' gain seems to exceed the model's, or 0 if it fits.

    ``means`` are the features' means over the sky, ``class_samples`` its number of samples in each
    class, ``flux`` its mean estimate, and ``error`` the relative error of the model's gain.
    """
    if not 0 < flux < min(_BRIGHTEST_SKY, response.nodes[-1] / 3):
        return 0.0
    smooth = replace(response.sampling.smooth, offset=0.0, ceiling=math.inf)
    detector, at, total = smooth.detector, np.array([flux]), class_samples.sum()
    steady = moments_at(response.features, smooth, at)
    # What the model may get wrong without harm, each as one sigma.
    slack = {
        "response": math.hypot(0.012, error) * detector.gain,
        "bias": 0.02 * detector.noise,
        "read_noise": 0.02 * detector.noise,
        "serial_cic": 0.002 + 0.1 * detector.serial_cic,
    }
    shifts = np.array(
        [
            (moments_at(response.features, nudged(smooth, name, step), at).mean - steady.mean)[0]
            for name, step in slack.items()
        ]
    )
    covariance = steady.covariance[0] / total + shifts.T @ shifts
    covariance += np.diag((3e-4 * steady.mean[0]) ** 2 + 1e-9 * np.diag(covariance) + 1e-30)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    by_electrons = np.einsum("c,cnk->nk", class_samples / total, response.by_electrons)
    levels = np.linspace(0, min(4 * flux + 0.01, response.nodes[-1]), 41)
    curve = np.einsum("fn,nk->fk", poisson_weights(levels, len(by_electrons) - 1), by_electrons)
    offsets = whiten @ (curve - means).T
    # The distance from the origin to the convex hull of the offsets, by non-negative least squares.
    scale = float(np.abs(offsets).max())
    system = np.vstack([offsets / scale, np.ones(len(levels))])
    shares = optimize.nnls(system, np.eye(len(system))[-1], maxiter=2000)[0]
    if np.sum((offsets @ shares / shares.sum()) ** 2) < _CHI2_LIMIT:
        return 0.0
    design = whiten @ np.transpose([steady.slope[0], shifts[0] * detector.gain / slack["response"]])
    excess = np.linalg.lstsq(design, -offsets @ _at(levels, flux), rcond=None)[0][1]
    return float(excess) if abs(excess) > 0.02 else 0.0


def _at(levels: np.ndarray, flux: float) -> np.ndarray:
    """Weights that interpolate evenly spaced levels at a flux."""
    return np.maximum(1 - np.abs(levels - flux) / levels[1], 0)
