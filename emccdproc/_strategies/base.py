"""What all strategies have in common."""

from abc import ABC, abstractmethod
from typing import Any

from .._detector.model import EMGainModel
from .._estimator.features import Features
from .._estimator.gain import parse_follow_gain
from .._estimator.recipe import Recipe
from .._kernels.accumulate import LINEAR


class Strategy(ABC):
    """A way from frames to flux: the features to sum, and what it assumes of the light."""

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


def recipe_of(strategy: Strategy, model: EMGainModel, follow_gain: Any = None) -> Recipe:
    """The strategy in the estimator's terms."""
    features = strategy._features(model)
    # The plain mean is the same however the light varies, so no pixel is flagged for that.
    steady = True if features.kind == LINEAR else strategy._steady
    return Recipe(features, steady, repr(strategy), parse_follow_gain(follow_gain))
