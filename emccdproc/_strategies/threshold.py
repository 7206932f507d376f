"""The paper's strategies, which turn each sample into a count."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData

from .._detector.model import (
    EMGainModel,
    conditioned_detector,
    raw_detector,
    require_multiplication,
    smear_of,
)
from .._errors import InputError
from .._estimator.features import Features
from .._kernels.accumulate import LADDER, LINEAR, STEP
from .._observation import Observation
from .._units import number, values, whole_number
from .base import NOISE_REACH, Strategy
from .levels import best_threshold, poisson_crossings
from .per_frame import apply_features

# The number of `poisson_crossings` that are solved for. Further ones lie one gain apart, to better
# than a thousandth of it.
_SOLVED_CROSSINGS = 256
# A threshold above this many electrons is refused. It would need a level for each of them, and a
# register is full with fewer.
_MOST_LEVELS = 1000


class ThresholdStrategy(Strategy):
    """Base of the strategies that count how many boundaries each sample exceeds.

    A subclass supplies `boundaries`. It then works with `apply`, `PhotometricCorrector`,
    `count_photons` and `emccdproc.theory`, with exact corrections and errors.

    References
    ----------
    Basden, Haniff & Mackay (2003), MNRAS 345, 985, section 2.3.

    Examples
    --------
    >>> import astropy.units as u
    >>> import emccdproc as em
    >>> class TwoLevels(em.ThresholdStrategy):
    ...     def boundaries(self, model):
    ...         return [4 * model.read_noise, 1.5 * u.electron * model.response]
    >>> model = em.EMGainModel(response=200, read_noise=10)
    >>> TwoLevels().apply([[3, 60, 700]], model).data
    array([[0., 1., 2.]], dtype=float32)
    """

    @abstractmethod
    def boundaries(self, model: EMGainModel) -> u.Quantity:
        """Return the levels, in adu above bias and rising, at which the count goes up by one."""

    def _features(self, model: EMGainModel) -> Features:
        require_multiplication(model, type(self).__name__)
        name = f"{type(self).__name__}.boundaries()"
        knots = np.atleast_1d(_in_adu(self.boundaries(model), model, name))
        ordered = knots.ndim == 1 and knots.size and knots[0] >= 0 and np.all(np.diff(knots) >= 0)
        if not (ordered and np.isfinite(knots).all()):
            raise InputError(f"{name} must give finite levels above bias, in rising order.")
        kind, row = (STEP, 1) if knots.size == 1 else (LADDER, 2)
        return Features(kind, (row,), tuple(knots.tolist()))

    def apply(
        self,
        ccd: Any,
        model: EMGainModel,
        *,
        mask: Any = None,
        overscan: Any = None,
        trim: Any = None,
        drift: str | None = "frame",
        cosmic_rays: bool = True,
        protect: Any = None,
        exclude: Any = None,
    ) -> CCDData:
        """Turn each sample into an uncorrected count.

        Average the results and give the mean to `PhotometricCorrector`. `count_photons` does all of
        that in one pass.

        Parameters
        ----------
        ccd : `~astropy.nddata.CCDData`, or frames in any form
            One frame or a cube.
        model : `EMGainModel`
            The camera. Its bias is subtracted.
        mask, overscan, trim, drift, cosmic_rays, protect, exclude
            As in `count_photons`.

        Returns
        -------
        `~astropy.nddata.CCDData`
            Counts in electrons, in the shape of the input. Samples that were masked, missing or hit
            by a cosmic ray are masked. Saturated ones are not, as leaving them out of a mean would
            lower it; they are clipped, and the corrector allows for that.
        """
        observation = Observation.of(ccd, model, locals(), per_frame=True)
        return apply_features(observation, self, is_image=getattr(ccd, "ndim", 2) == 2)


class Analogue(ThresholdStrategy):
    """The signal over the mean gain: unbiased in any light, but with the register's excess noise.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10)
    >>> em.Analogue().apply([[0, 100, 700]], model).data
    array([[0. , 0.5, 3.5]], dtype=float32)
    """

    def boundaries(self, model: EMGainModel) -> u.Quantity:
        """Return an empty list: the signal is not divided into levels."""
        return [] * u.adu

    def _features(self, model: EMGainModel) -> Features:
        if type(self).boundaries is not Analogue.boundaries:
            return super()._features(model)
        return Features(LINEAR, (0,))


class AboveNoise(Strategy):
    """A strategy that ignores samples below a noise threshold."""

    def __init__(self, threshold: float | u.Quantity | None = None) -> None:
        unit = getattr(threshold, "unit", u.one)
        if unit not in (u.one, u.adu, u.electron):
            raise InputError(f"threshold must be a number of sigmas, adu or electrons, not {unit}.")
        if threshold is not None:
            number(threshold, unit, "threshold", least=0)
        self._threshold = threshold

    @property
    def threshold(self) -> float | u.Quantity | None:
        """The noise threshold, as it was given."""
        return self._threshold

    def _options(self) -> dict[str, object]:
        return {"threshold": self._threshold}

    def _floor(self, model: EMGainModel) -> float:
        """Return the noise threshold in adu above bias."""
        require_multiplication(model, type(self).__name__)
        if self._threshold is None:
            return best_threshold(conditioned_detector(model), float(model.dark_charge.value))
        if getattr(self._threshold, "unit", u.one) == u.one:
            sigma = raw_detector(model).noise * smear_of(model).noise_factor
            return float(self._threshold) * sigma
        return float(_in_adu(self._threshold, model, "threshold"))

    def _ladder(self, model: EMGainModel, used: tuple[int, ...]) -> Features:
        """Return the features that count the noise threshold and the Poisson crossings above it."""
        floor, gain = self._floor(model), raw_detector(model).gain
        if floor - NOISE_REACH * raw_detector(model).noise > _MOST_LEVELS * gain:
            raise InputError(
                f"No sample can pass the threshold of {self!r}, {floor:.5g} adu above the bias."
            )
        count = max(_SOLVED_CROSSINGS, math.ceil(floor / gain) + 1)
        knots = np.maximum(np.append(0, poisson_crossings(count) * gain), floor)
        return Features(LADDER, used, tuple(knots.tolist()), gain)


class PhotonCounting(AboveNoise, ThresholdStrategy):
    """One count for any sample above the noise (PC). For steady light up to about 1 electron.

    Parameters
    ----------
    threshold : float or `~astropy.units.Quantity`, optional
        A number of read-noise sigmas, or a Quantity above bias in adu or output electrons. The
        default measures a faint source most precisely with the model.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10)
    >>> em.PhotonCounting(threshold=5).apply([[3, 60, 700]], model).data
    array([[0., 1., 1.]], dtype=float32)
    """

    def boundaries(self, model: EMGainModel) -> u.Quantity:
        """Return the threshold, as a list of one level in adu above bias."""
        return [self._floor(model)] * u.adu


class PoissonProbability(AboveNoise, ThresholdStrategy):
    """Levels at which a mean of n electrons and one of n + 1 are equally likely (PP).

    A sample above the noise counts 1, one above 0.71 times the gain counts 2, one above 1.89 times
    counts 3, and so on without end.

    Parameters
    ----------
    threshold : float or `~astropy.units.Quantity`, optional
        The noise threshold, as in `PhotonCounting`.

    Examples
    --------
    >>> import emccdproc as em
    >>> em.PoissonProbability.crossings(4).round(2)
    array([0.71, 1.89, 2.93, 3.95])
    """

    @staticmethod
    def crossings(count: int) -> np.ndarray:
        """Return the first boundaries above the threshold, over the gain: the paper's Table 1."""
        return poisson_crossings(whole_number(count, "count")).copy()

    def boundaries(self, model: EMGainModel) -> u.Quantity:
        """Return the noise threshold and the first 256 crossings. Later ones lie one gain apart."""
        return np.array(self._ladder(model, (2,)).knots) * u.adu

    def _features(self, model: EMGainModel) -> Features:
        if type(self).boundaries is not PoissonProbability.boundaries:
            return super()._features(model)
        return self._ladder(model, (2,))


def _in_adu(levels: Any, model: EMGainModel, name: str) -> np.ndarray:
    if getattr(levels, "unit", None) == u.electron:
        if model.conversion_gain is None:
            raise InputError(
                f"{name} is in output electrons, but the model has no conversion_gain."
            )
        levels = levels / model.conversion_gain
    return values(levels, u.adu, name)
