"""Whether the heights of the pulses on the sky fit the model's gain.

A wrong gain and varying light both open a gap between counted and analogue flux. They are told
apart on the pooled sky. The gain is surely wrong when no plausible mixture of steady fluxes gives
its mean features. But a higher gain looks exactly like light that varies in one particular way, so
it is also suspected when it fits the sky better than speckle does.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from .._detector.distribution import poisson_weights
from .moments import moments_at, nudged
from .response import Response

_BRIGHTEST_SKY = 7.0
_CHI2_LIMIT = 30.0


def gain_excess(
    response: Response,
    means: np.ndarray,
    class_samples: np.ndarray,
    sky: tuple[float, float],
    error: float,
) -> tuple[float, bool]:
    """The fraction by which the frames' gain seems to exceed the model's, and whether that is sure.

    ``means`` are the features' means over the sky, ``class_samples`` its number of samples in each
    class, ``sky`` the mean of its flux and the variance between its pixels, and ``error`` the
    relative error of the model's gain.
    """
    flux, uneven = sky[0], max(sky[1], 0.0) / max(sky[0], 1e-9)
    if not 0 < flux < min(_BRIGHTEST_SKY, response.nodes[-1] / 3):
        return 0.0, False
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
    highest = min(4 * (flux + uneven) + 0.01, response.nodes[-1])
    levels = np.append(flux, highest * np.linspace(0, 1, 40) ** 2)
    curve = np.einsum("fn,nk->fk", poisson_weights(levels, len(by_electrons) - 1), by_electrons)
    offsets = whiten @ (curve - means).T
    if np.sum(offsets[:, 0] ** 2) < _CHI2_LIMIT / 2:
        return 0.0, False
    from scipy import optimize  # slow to import

    # The distance from the origin to the convex hull of the offsets, by non-negative least squares.
    scale = float(np.abs(offsets).max())
    system = np.vstack([offsets / scale, np.ones(len(levels))])
    shares = optimize.nnls(system, np.eye(len(system))[-1], maxiter=2000)[0]
    certain = bool(np.sum((offsets @ shares / shares.sum()) ** 2) > _CHI2_LIMIT)

    def misfit(chances: Callable[[float, float], np.ndarray]) -> tuple[float, float]:
        """The least chi-squared for electrons of this kind, and their variance over their mean."""

        def residuals(x: np.ndarray) -> np.ndarray:
            return whiten @ (chances(x[0], x[1]) @ by_electrons - means)

        fit = optimize.least_squares(residuals, [flux, 1.1], bounds=([1e-9, 1.0001], [30, 6]))
        return 2 * fit.cost, float(fit.x[1])

    if certain:
        rise = shifts[0] * detector.gain / slack["response"]
        design = whiten @ np.transpose([steady.slope[0], rise])
        excess = float(np.linalg.lstsq(design, -offsets[:, 0], rcond=None)[0][1])
        return (excess, True) if abs(excess) > 0.02 else (0.0, False)
    most = len(by_electrons)
    gain_chi2, dispersion = misfit(partial(_clustered, most))
    excess = (dispersion - 1 - uneven) / 2
    suspect = gain_chi2 < min(misfit(partial(_speckled, most))[0], _CHI2_LIMIT / 2)
    return (excess if suspect and excess > 0.06 else 0.0), False


def _clustered(most: int, mean: float, dispersion: float) -> np.ndarray:
    """Electrons that mimic a higher gain: a Poisson number of geometric clusters."""
    z = np.exp(-2j * np.pi * np.arange(most + 1) / (2 * most))
    size = (dispersion + 1) / 2
    return fft.irfft(np.exp(mean / size * (z / (size - (size - 1) * z) - 1)))[:most]


def _speckled(most: int, mean: float, dispersion: float) -> np.ndarray:
    """Electrons under light with a gamma distribution."""
    z = np.exp(-2j * np.pi * np.arange(most + 1) / (2 * most))
    return fft.irfft((1 + (dispersion - 1) * (1 - z)) ** (-mean / (dispersion - 1)))[:most]
