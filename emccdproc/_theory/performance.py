"""The response and the noise of any strategy under steady light, and the limit on that noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from .._detector.distribution import cdf_by_electrons, electrons_needed, poisson_weights
from .._detector.model import EMGainModel, conditioned_detector, require_model
from .._errors import InputError
from .._estimator.comparison import BRIGHT
from .._estimator.moments import Digitiser, cell_edges, dot, moments_at
from .._estimator.shrinkage import ramp
from .._kernels.accumulate import LINEAR
from .._strategies.base import Strategy, measuring_features
from .._strategies.whole_stack import as_strategy
from .._units import values

# Above this flux every strategy without a top level is the analogue one, to 1 part in 10,000.
_BRIGHT = 300.0
# Without multiplication, the plain mean is within 0.2 % of the limit from this flux up.
_BRIGHT_UNMULTIPLIED = 30.0


@dataclass(frozen=True)
class _Count:
    """One sample's count: its mean, the mean's slope with flux, and its variance."""

    flux: np.ndarray
    mean: np.ndarray
    slope: np.ndarray
    variance: np.ndarray


def _fluxes(flux: Any) -> np.ndarray:
    mu = values(flux, u.electron, "flux")
    if mu.size == 0 or not np.all(np.isfinite(mu) & (mu > 0)):
        raise InputError("flux must be positive and finite.")
    return mu


def _count(strategy: Strategy, model: EMGainModel, mu: np.ndarray) -> _Count:
    """Return the mean, slope and variance of a strategy's count at the fluxes ``mu``."""
    detector, features = conditioned_detector(model), measuring_features(strategy, model)
    plain = detector.analogue_variance(mu)
    if features.kind == LINEAR:
        return _Count(mu, mu + detector.serial_moments[0] / detector.gain, np.ones_like(mu), plain)
    top = max(_BRIGHT, 2 * features.knots[-1] / detector.gain) if features.bounded else _BRIGHT
    held = np.minimum(mu, top)
    moments = moments_at(features, Digitiser(detector), held)
    weights = moments.best_weights(features.used)
    slope, variance = dot(weights, moments.slope), moments.covariance_of(weights, weights)
    if len(features.used) == 1:
        beyond = 0 if features.bounded else mu - held
        variance = np.maximum(variance, 0) + (1 + detector.excess_variance) * beyond
        return _Count(mu, dot(weights, moments.mean) + beyond, np.maximum(slope, 0), variance)
    share = ramp(mu, *BRIGHT)
    best = variance / slope**2
    return _Count(mu, mu, np.ones_like(mu), best + share**2 * (plain - best))


def _predict(
    figure: Callable[[_Count], np.ndarray], strategy: Any, model: EMGainModel, flux: Any
) -> np.ndarray:
    """Check the arguments, and return a ``figure`` of the count in the shape of ``flux``."""
    mu = _fluxes(flux)
    return figure(_count(as_strategy(strategy), require_model(model), mu.ravel())).reshape(
        mu.shape
    )[()]


def response(strategy: Strategy | str, model: EMGainModel, flux: Any) -> np.ndarray:
    """Return the mean uncorrected count of one sample; for whole-stack strategies, the flux.

    Parameters
    ----------
    strategy : str or strategy
        As in `~emccdproc.count_photons`.
    model : `~emccdproc.EMGainModel`
        The camera.
    flux : float, array or `~astropy.units.Quantity`
        Mean electrons per pixel per frame that enter the register.

    Returns
    -------
    `~numpy.ndarray`
        Of the shape of ``flux``.

    Examples
    --------
    >>> import emccdproc as em
    >>> ideal = em.EMGainModel(response=1000, read_noise=0, stages=None)
    >>> print(f"{em.theory.response('pp', ideal, 0.01) / 0.01:.2f}")
    1.72
    """
    return _predict(lambda count: count.mean, strategy, model, flux)


def excess_noise_factor(strategy: Strategy | str, model: EMGainModel, flux: Any) -> np.ndarray:
    """Return the excess noise factor of the uncorrected counts, as in Basden et al. (2003).

    It is ``sqrt(flux * variance) / mean``. This is not the precision of the corrected flux, which
    `noise_factor` gives.

    Parameters
    ----------
    strategy : str or strategy
        As in `~emccdproc.count_photons`.
    model : `~emccdproc.EMGainModel`
        The camera.
    flux : float, array or `~astropy.units.Quantity`
        Mean electrons per pixel per frame that enter the register.

    Returns
    -------
    `~numpy.ndarray`
        Of the shape of ``flux``.

    Examples
    --------
    >>> import emccdproc as em
    >>> ideal = em.EMGainModel(response=1000, read_noise=0, stages=None)
    >>> print(f"{em.theory.excess_noise_factor('pp', ideal, 1):.2f}")
    1.11
    """
    return _predict(lambda c: np.sqrt(c.flux * c.variance) / c.mean, strategy, model, flux)


def noise_factor(strategy: Strategy | str, model: EMGainModel, flux: Any) -> np.ndarray:
    """Return the scatter of the corrected flux over that of a perfect photon counter.

    It is for steady light, and infinite where a strategy with a top level no longer responds.

    Parameters
    ----------
    strategy : str or strategy
        As in `~emccdproc.count_photons`.
    model : `~emccdproc.EMGainModel`
        The camera.
    flux : float, array or `~astropy.units.Quantity`
        Mean electrons per pixel per frame that enter the register.

    Returns
    -------
    `~numpy.ndarray`
        Of the shape of ``flux``.

    Examples
    --------
    >>> import emccdproc as em
    >>> ideal = em.EMGainModel(response=1000, read_noise=0, stages=None)
    >>> print(f"{em.theory.noise_factor('pp', ideal, 1):.2f}")
    1.29
    """

    def factor(count: _Count) -> np.ndarray:
        alive = count.slope > 1e-7
        return np.where(alive, np.sqrt(count.variance / count.flux), np.inf) / np.where(
            alive, count.slope, 1
        )

    return _predict(factor, strategy, model, flux)


def misfit(
    strategy: Strategy | str, model: EMGainModel, flux: Any, *, rescaled: bool = False
) -> np.ndarray:
    """Return the misfit M of Basden et al. (2003).

    It is the mean squared difference between a sample's count and its true number of electrons,
    divided by the flux.

    Parameters
    ----------
    strategy : str or strategy
        As in `~emccdproc.count_photons`.
    model : `~emccdproc.EMGainModel`
        The camera.
    flux : float, array or `~astropy.units.Quantity`
        Mean electrons per pixel per frame that enter the register.
    rescaled : bool
        First scale the counts so that their mean is the flux.

    Returns
    -------
    `~numpy.ndarray`
        Of the shape of ``flux``.

    Examples
    --------
    >>> import emccdproc as em
    >>> ideal = em.EMGainModel(response=1000, read_noise=0, stages=None)
    >>> print(f"{em.theory.misfit('pp', ideal, 1):.2f}")
    1.24
    """

    def figure(count: _Count) -> np.ndarray:
        mu, scale = count.flux, count.flux / count.mean if rescaled else 1.0
        # Under Poisson light, a count's covariance with the electrons is flux times slope.
        gap = scale**2 * count.variance - 2 * scale * mu * count.slope + mu
        return (gap + (scale * count.mean - mu) ** 2) / mu

    return _predict(figure, strategy, model, flux)


def noise_limit(model: EMGainModel, flux: Any) -> np.ndarray:
    """Return the Cramer-Rao bound: the least `noise_factor` of any unbiased estimate.

    With a smear, it is the bound for one pixel of the restored frames.

    Parameters
    ----------
    model : `~emccdproc.EMGainModel`
        The camera.
    flux : float, array or `~astropy.units.Quantity`
        Mean electrons per pixel per frame that enter the register.

    Returns
    -------
    `~numpy.ndarray`
        Of the shape of ``flux``.

    Examples
    --------
    >>> import emccdproc as em
    >>> ideal = em.EMGainModel(response=1000, read_noise=0, stages=None)
    >>> print(f"{em.theory.noise_limit(ideal, 1):.2f}")
    1.19
    """
    detector, given = conditioned_detector(require_model(model)), _fluxes(flux)
    mu = given.ravel()
    held = np.minimum(mu, _BRIGHT if detector.multiplies else _BRIGHT_UNMULTIPLIED)
    most = electrons_needed(float(held.max()))
    below = cdf_by_electrons(detector, cell_edges(detector, most), most + 1)
    chances, weights = np.diff(below, axis=0, prepend=0, append=1), poisson_weights(held, most).T
    density, slope = chances[:, :-1] @ weights, np.diff(chances, axis=1) @ weights
    information = np.sum(
        np.where(density > 1e-11, slope**2, 0) / np.maximum(density, 1e-11), axis=0
    )
    variance = np.where(mu > held, detector.analogue_variance(mu), 1 / information)
    return np.sqrt(variance / mu).reshape(given.shape)[()]
