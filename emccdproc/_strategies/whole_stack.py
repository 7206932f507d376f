"""Strategies that weigh several sums per pixel, and so need the whole stack."""

from typing import Any

import numpy as np

from .._detector.model import EMGainModel, conditioned_detector
from .._errors import InputError
from .._estimator.features import Features, smooth_features
from .base import Strategy
from .threshold import AboveNoise, Analogue, PhotonCounting, PoissonProbability


class Combined(AboveNoise):
    """The paper's blend of photon counting and Poisson probability, for steady light.

    The two sums are weighted by their precision at each pixel's flux, so there is no changeover at
    which a step or a bias could appear.

    Parameters
    ----------
    threshold : float or `~astropy.units.Quantity`, optional
        The noise threshold, as in `PhotonCounting`.

    References
    ----------
    Basden, Haniff & Mackay (2003), MNRAS 345, 985, sections 3.4 and 3.6.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> frames = em.simulate_frames(1.5, model, 200, seed=1)
    >>> print(f"{em.count_photons(frames, model, em.Combined()).data.mean():.2f}")
    1.50
    """

    def _features(self, model: EMGainModel) -> Features:
        return self._ladder(model, (1, 2))


class Optimal(Strategy):
    """Flux at the statistical limit, at any light level and with no threshold to choose.

    Four sums are kept per pixel and weighted by their precision at that pixel's flux. For a camera
    without multiplication this is the plain mean, as `Analogue` gives it.

    Parameters
    ----------
    steady : bool or None
        `None` finds from the data where the light varies between frames, and conserves flux there.
        `True` takes it to be steady, and warns if it is not. `False` takes every source to vary as
        speckle does; only the sky then keeps its advantage over `Analogue`.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> frames = em.simulate_frames(1.5, model, 200, speckle=1, seed=1)
    >>> print(f"{em.count_photons(frames, model, em.Optimal()).data.mean():.2f}")
    1.50
    """

    def __init__(self, steady: bool | None = None) -> None:
        if not isinstance(steady, bool | np.bool_ | None):
            raise InputError(f"steady must be True, False or None, not {steady!r}.")
        self._steady = None if steady is None else bool(steady)

    @property
    def steady(self) -> bool | None:
        """What is assumed of the light."""
        return self._steady

    def _options(self) -> dict[str, object]:
        return {"steady": self._steady}

    def _features(self, model: EMGainModel) -> Features:
        return smooth_features(conditioned_detector(model))


_BY_NAME: dict[str, Any] = {
    "analogue": Analogue,
    "analog": Analogue,
    "pc": PhotonCounting,
    "pp": PoissonProbability,
    "combined": Combined,
    "optimal": Optimal,
}


def as_strategy(strategy: Any) -> Strategy:
    """Return the strategy for a name, or the argument itself if it is a strategy."""
    if isinstance(strategy, Strategy):
        return strategy
    if isinstance(strategy, str) and strategy.lower() in _BY_NAME:
        return _BY_NAME[strategy.lower()]()
    raise InputError(
        f"strategy must be one of {', '.join(map(repr, _BY_NAME))}, or an object such as "
        f"PhotonCounting(), not {strategy!r}."
    )
