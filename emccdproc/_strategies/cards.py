"""The header cards that record how an image was made. ``docs/reference/formats.rst`` lists them."""

import math
from collections.abc import Callable

import numpy as np
from astropy.io import fits

from .._detector.model import EMGainModel
from .._version import __version__
from .base import Strategy

_CALIBRATED = ["response", "bias", "read_noise", "serial_cic", "dark_charge"]


def describe(
    source: fits.Header, model: EMGainModel, strategy: Strategy, exposure: float | None
) -> fits.Header:
    """A copy of the input's header, with the model, strategy and version."""
    header, detector = source.copy(), model._detector
    header.remove("NCOMBINE", ignore_missing=True, remove_all=True)
    if exposure is not None:
        header["EXPTIME"] = (exposure, "[s] of one frame")
    header["EMCCDVER"] = (__version__, "emccdproc version")
    header["EMSTRAT"] = strategy_label(strategy)
    header["EMRESP"] = (detector.gain, "[adu/electron] model response")
    header["EMNOISE"] = (detector.noise, "[adu] model read noise")
    header["EMBIAS"] = (float(np.mean(model.bias.value)), "[adu] mean model bias")
    header["EMDARK"] = (float(model.dark_charge.value), "[electron] model dark charge")
    header["EMSERCIC"] = (detector.serial_cic, "model serial CIC, events per pixel")
    header["EMSMEAR"] = (model.smear, "model smear")
    header["EMSTAGES"] = (model.stages or 0, "model stages; 0: exponential limit")
    return header


def strategy_label(strategy: Strategy) -> str:
    """The strategy as text that a header can hold."""
    return " ".join(repr(strategy).encode("ascii", "replace").decode().split())[:60]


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
    errors = np.array([model._error(name) for name in _CALIBRATED])
    relative = absolute = 0.0
    if errors.any() or drift_error:
        some = flux.ravel()[:: flux.size // 20000 | 1]
        some = some[some > 0]
        zero = float(model.dark_charge.value)
        # The flux of the pixel that holds the typical electron.
        typical = max(float(np.sum(some**2) / some.sum()) if some.size else 0.0, zero + 0.1)
        slopes = np.zeros((2, len(_CALIBRATED)))
        for i, name in enumerate(_CALIBRATED[:-1]):
            if errors[i] or name == "bias":
                slopes[:, i] = sensitivity(name, np.array([zero, typical]))
        correlation = (
            np.eye(len(errors)) if model._fit is None else model._fit.correlation_of(_CALIBRATED)
        )
        covariance = correlation * np.outer(errors, errors)
        scale, level = (slopes[1] - slopes[0]) / (typical - zero), slopes[0].copy()
        level[-1] = -1 if dark == "model" else 0
        relative = math.sqrt(max(scale @ covariance @ scale, 0))
        # A dark counted with the same model shares the error of the zero level, which cancels.
        shared = 0.0 if dark == "counted" else max(level @ covariance @ level, 0)
        absolute = math.sqrt(shared + (slopes[0, 1] * drift_error) ** 2)
    header["EMCALREL"] = (relative, "relative calibration error of all pixels")
    header["EMCALABS"] = (absolute, "[electron] calibration error of the zero level")
