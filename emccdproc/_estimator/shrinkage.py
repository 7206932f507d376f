"""Continuous weights that rise from 0 to 1 as a measurement becomes significant."""

from typing import Any

import numpy as np


def belief(value: Any, threshold: Any) -> Any:
    """Return the non-negative garrote B = 1 - (threshold / value)^2, or 0 below the threshold.

    It rises from 0 without a step, so that nothing jumps when noise carries a value across.
    """
    above = np.maximum(np.maximum(value, threshold), 1e-30)
    return np.where(value > threshold, 1 - (threshold / above) ** 2, 0)


def ramp(value: Any, low: float, high: float) -> Any:
    """Return the ramp R, which is 0 up to ``low`` and rises linearly to 1 at ``high``."""
    return np.clip((value - low) * (1 / (high - low)), 0, 1)
