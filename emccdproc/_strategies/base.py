"""What all strategies have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._detector.model import EMGainModel, raw_detector
from .._errors import InputError, warn
from .._estimator.features import Features
from .._estimator.gain import parse_follow_gain
from .._estimator.recipe import Recipe
from .._kernels.accumulate import LADDER, LINEAR, STEP

# Read noise lifts no sample by more sigmas than this.
NOISE_REACH = 10
# One electron passes a threshold of n times the gain with a chance of exp(-n). Above the first n,
# the threshold is probably a mistake, and draws a warning. Above the second, the chance is lost in
# rounding errors, and the threshold is refused.
_HIGH_GAINS, _MOST_GAINS = 7, 20


class Strategy(ABC):
    """A method of estimating flux: the features to sum, and what it assumes of the light."""

    #: True if the light is taken to be steady, False if to vary, and None if the data decide.
    _steady: bool | None = True

    @abstractmethod
    def _features(self, model: EMGainModel) -> Features: ...

    def _options(self) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        shown = (
            f"{k}={v if isinstance(v, bool) else format(v, 'g')}"
            for k, v in self._options().items()
            if v is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def measuring_features(strategy: Strategy, model: EMGainModel) -> Features:
    """Return the strategy's features, after checking that samples can pass its threshold."""
    features = strategy._features(model)
    if features.kind not in (STEP, LADDER):
        return features
    detector, level = raw_detector(model), features.knots[0]
    gains = (level - NOISE_REACH * detector.noise) / detector.gain
    where = (
        f"The threshold of {strategy!r} lies {level:.5g} adu above the bias, and one electron "
        f"gives {detector.gain:.4g} adu"
    )
    advice = "A plain number is in sigmas of the read noise, and about 5 is usual."
    if model.saturation is not None and level + np.min(model.bias.value) >= model.saturation.value:
        raise InputError(f"{where}. No sample can pass it, as the camera saturates first. {advice}")
    if gains > _MOST_GAINS:
        raise InputError(f"{where}, so no sample of faint light can pass it. {advice}")
    if gains > _HIGH_GAINS:
        warn(f"{where}, so hardly any sample of faint light can pass it. {advice}")
    return features


def recipe_of(strategy: Strategy, model: EMGainModel, follow_gain: Any = None) -> Recipe:
    """Return the `Recipe` by which the estimator carries out a strategy."""
    features = measuring_features(strategy, model)
    # The plain mean is the same however the light varies, so no pixel is flagged for that.
    steady = True if features.kind == LINEAR else strategy._steady
    return Recipe(features, steady, repr(strategy), parse_follow_gain(follow_gain))
