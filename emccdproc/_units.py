"""Turning arguments, with or without units, into checked plain numbers."""

import math
import numbers
from typing import Any

import astropy.units as u
import numpy as np

from ._errors import InputError


def values(value: Any, unit: u.UnitBase, name: str) -> np.ndarray:
    """Return a value as a float array in ``unit``. Plain numbers are taken to be in it."""
    if getattr(value, "unit", None) is not None and not isinstance(value, u.Quantity):
        value = u.Quantity(value.data, value.unit)  # a CCDData
    try:
        return np.asarray(u.Quantity(value, unit, dtype=float).value)
    except u.UnitsError:
        given = getattr(value, "unit", "those units")
        raise InputError(
            f"{name} must be in {unit.to_string() or 'no unit'}, not {given}."
        ) from None
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numeric, not {value!r}.") from None


def number(
    value: Any, unit: u.UnitBase, name: str, *, least: float = -math.inf, above: float = -math.inf
) -> float:
    """Return one finite float in ``unit``, no less than ``least`` and more than ``above``."""
    array = values(value, unit, name)
    if array.ndim or not np.isfinite(array):
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    if array < least:
        raise InputError(f"{name} must be at least {least:g}, not {value}.")
    if array <= above:
        raise InputError(f"{name} must be more than {above:g}, not {value}.")
    return float(array)


def whole_number(value: Any, name: str, *, least: int = 1, most: int = 2**31) -> int:
    """Return a value as an integer, which must be from ``least`` to ``most``."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise InputError(f"{name} must be at most {most}, not {value!r}.")
    return int(value)
