"""The error that the calibration gives to all pixels alike."""

import math
from collections.abc import Callable

import numpy as np
from astropy.io import fits

from .._detector.model import EMGainModel, error_of, fit_of
from .._io.cards import set_cards

_CALIBRATED = ["response", "bias", "read_noise", "serial_cic", "dark_charge"]


def add_calibration_error(
    header: fits.Header,
    model: EMGainModel,
    sensitivity: Callable[[str, np.ndarray], np.ndarray],
    flux: np.ndarray,
    *,
    dark: str = "none",
    drift_error: float = 0.0,
) -> None:
    """Record the error that all pixels share, as a relative and an absolute part.

    ``sensitivity(name, flux)`` is the change of an estimate per unit of a parameter. ``flux`` is
    the image before ``dark`` ("none", "model", "counted" or "given") was subtracted.
    """
    errors = np.array([error_of(model, name) for name in _CALIBRATED])
    relative = absolute = 0.0
    if errors.any() or drift_error:
        some = flux.ravel()[:: flux.size // 40000 | 1]
        some = some[some > 0]
        zero = float(model.dark_charge.value)
        # The mean flux weighted by the flux itself, which is that of the pixels with most of the
        # light.
        typical = max(float(np.sum(some**2) / some.sum()) if some.size else 0.0, zero + 0.1)
        slopes = np.zeros((2, len(_CALIBRATED)))
        for i, name in enumerate(_CALIBRATED[:-1]):
            if errors[i] or name == "bias":
                slopes[:, i] = sensitivity(name, np.array([zero, typical]))
        fit = fit_of(model)
        correlation = np.eye(len(errors)) if fit is None else fit.correlation_of(_CALIBRATED)
        covariance = correlation * np.outer(errors, errors)
        scale, level = (slopes[1] - slopes[0]) / (typical - zero), slopes[0].copy()
        level[-1] = -1 if dark == "model" else 0
        relative = math.sqrt(max(scale @ covariance @ scale, 0))
        # A dark counted with the same model shares the error of the zero level, which cancels.
        shared = 0.0 if dark == "counted" else max(level @ covariance @ level, 0)
        absolute = math.sqrt(shared + (slopes[0, 1] * drift_error) ** 2)
    set_cards(header, EMCALREL=relative, EMCALABS=absolute)
