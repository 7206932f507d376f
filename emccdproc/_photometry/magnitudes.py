"""Magnitudes on the scale of the comparison stars' own."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from .._errors import InputError, warn
from .comparisons import Relative

_PER_LOG = 2.5 / math.log(10)
# A catalogue's magnitudes fit an untransformed passband to about this. It keeps the brightest
# comparison from setting the zero point alone.
_CATALOGUE_ERROR = 0.02
#: Two comparisons contradict each other if their zero points differ by more than this many
#: magnitudes, which colour can explain, plus this many sigmas.
_COLOUR, _SIGMAS = 0.15, 3.0


def parse_magnitudes(given: Any, n_comparisons: int | None) -> tuple[float, ...]:
    """Return a magnitude or NaN for each comparison. ``n_comparisons`` is `None` for "auto"."""
    if given is None:
        return ()
    if n_comparisons is None:
        raise InputError("magnitudes need comparisons that you name, not ones that are chosen.")
    try:
        listed = given if np.iterable(given) and not isinstance(given, str) else [given]
        values = [
            math.nan if one is None or np.ma.is_masked(one) else float(getattr(one, "value", one))
            for one in listed
        ]
    except (TypeError, ValueError):
        values = [math.inf]
    if isinstance(given, dict) or np.isinf(values).any():
        raise InputError(f"magnitudes must be a list of numbers, or NaN if unknown, not {given!r}.")
    if len(values) != n_comparisons:
        raise InputError(
            f"There are {len(values)} magnitudes for {n_comparisons} comparisons. Give one for "
            "each, in the same order, with NaN for any that is unknown."
        )
    return tuple(values)


@dataclass(frozen=True)
class ZeroPoint:
    """The magnitude of a star whose relative flux is 1, and its error."""

    value: float
    error: float

    @classmethod
    def of(cls, given: np.ndarray, levels: np.ndarray, errors: np.ndarray) -> ZeroPoint | None:
        """Return the weighted mean of what each comparison implies, and warn if they disagree.

        ``levels`` are the comparisons' shares of their total flux, with these relative ``errors``.
        """
        numbers = np.flatnonzero(np.isfinite(given) & (levels > 0) & (errors < 1 / _SIGMAS))
        if not numbers.size:
            if np.isfinite(given).any():
                warn("No comparison that has a magnitude was seen, so there are no magnitudes.")
            return None
        points = given[numbers] + _PER_LOG * np.log(levels[numbers])
        errors = _PER_LOG * errors[numbers]
        weights = 1 / (errors**2 + _CATALOGUE_ERROR**2)
        weights /= weights.sum()
        value = float(weights @ points)
        scatter = weights @ (points - value) ** 2 / max(len(points) - 1, 1)
        _warn_of_contradictions(numbers + 1, points, errors)
        return cls(value, math.sqrt(max(weights**2 @ errors**2, scatter)))

    def columns(self, name: str, relative: Relative) -> dict[str, Any]:
        """Return the magnitudes and their errors, which are NaN unless the flux is positive."""
        positive = np.where(relative.flux > 0, relative.flux, np.nan).astype(float)
        error = np.sqrt((relative.photon_error / positive) ** 2 + relative.scintillation)
        return {
            name: (self.value - _PER_LOG * np.log(positive)) << u.mag,
            f"{name}_err": (_PER_LOG * error) << u.mag,
        }


def _warn_of_contradictions(numbers: np.ndarray, points: np.ndarray, errors: np.ndarray) -> None:
    """Name the comparisons whose zero point differs from those of most of the others."""
    apart = np.abs(points[:, None] - points) > _COLOUR + _SIGMAS * np.hypot(errors[:, None], errors)
    if apart.any():
        counts = apart.sum(axis=1)
        names = " or ".join(map(str, numbers[counts == counts.max()]))
        warn(
            f"The given magnitudes contradict the measured fluxes by {np.ptp(points):.2f} mag, "
            f"which shifts every magnitude. Comparison {names} is probably at fault. Check their "
            "order and their filter, or give NaN for that star."
        )
