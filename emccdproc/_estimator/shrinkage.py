"""Believing a measurement only as far as it stands clear of its noise."""

from typing import Any

import numpy as np


def belief(value: Any, threshold: Any) -> Any:
    """The non-negative garrote, 1 - (threshold / value)^2, and 0 below the threshold.

    It rises from 0 without a step, so that nothing jumps when noise carries a value across.
    """
    above = np.maximum(np.maximum(value, threshold), 1e-30)
    return np.where(value > threshold, 1 - (threshold / above) ** 2, 0)


def ramp(value: Any, low: float, high: float) -> Any:
    """0 up to ``low``, and rising evenly to 1 at ``high``."""
    return np.clip((value - low) * (1 / (high - low)), 0, 1)
