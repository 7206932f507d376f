"""Checking the arguments of a model, and turning them into the plain values that it keeps."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np

from .._errors import InputError
from .._units import number, values, whole_number
from .noise import NoiseShape
from .nonlinearity import as_nonlinearity
from .parameters import UNITS
from .smear import LONGEST_SMEAR, MAX_SMEAR, Smear

READOUTS = ("+x", "-x", "+y", "-y")
TRANSFERS = ("x", "y", *READOUTS)
# The EM gain that is assumed if none is known. The register's distribution hardly depends on it:
# the squared excess noise factor is 1.975 to 1.978 for gains from 100 to 1000.
_TYPICAL_EM_GAIN = 500.0
# Registers have some hundreds of stages, and the time to describe one grows with their number.
_MOST_STAGES = 10_000
# A narrower part of the read noise, in units of its rms, would need an unbounded grid.
_NARROWEST_COMPONENT = 0.05


def plain_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Return the checked arguments of `EMGainModel`, in the units of `UNITS`."""
    plain = _gains(given["response"], given["em_gain"], given["conversion_gain"])
    meta, stages = _meta(given["meta"] or {}), given["stages"]
    nominal_gain = _optional(given["nominal_gain"], "nominal_gain", least=1)
    known_gain = plain["em_gain"] or nominal_gain or meta.get("gain_setting")
    plain |= {
        "read_noise": _read_noise(given["read_noise"], plain["conversion_gain"]),
        "dark_charge": number(given["dark_charge"], u.electron, "dark_charge", least=0),
        "serial_cic": number(given["serial_cic"], u.one, "serial_cic", least=0),
        "smear": number(given["smear"], u.one, "smear"),
        "bias": _bias(given["bias"]),
        "stages": None if stages is None else whole_number(stages, "stages", most=_MOST_STAGES),
        "saturation": _optional(given["saturation"], "saturation", above=0),
        "readout": given["readout"],
        "nominal_gain": nominal_gain,
        "smear_tail": _smear_tail(given["smear_tail"]),
        "noise_shape": _noise_shape(given["noise_shape"]),
        "code_step": whole_number(given["code_step"], "code_step"),
        "missing_codes": _missing_codes(given["missing_codes"]),
        "row_time": _optional(given["row_time"], "row_time", above=0),
        "transfer": given["transfer"],
        "nonlinearity": as_nonlinearity(given["nonlinearity"], known_gain),
        "errors": _errors(given["errors"] or {}),
        "intervals": _intervals(given["intervals"] or {}),
        "meta": meta,
    }
    _check_together(plain)
    return plain


def shaping_gain(plain: Mapping[str, Any]) -> float:
    """Return the EM gain that sets the shape of the register's distribution."""
    return plain["em_gain"] or plain["nominal_gain"] or _TYPICAL_EM_GAIN


def _optional(value: Any, name: str, **limits: float) -> float | None:
    return None if value is None else number(value, UNITS[name], name, **limits)


def _read_noise(noise: Any, conversion_gain: float | None) -> float:
    if getattr(noise, "unit", None) != u.electron:
        return number(noise, u.adu, "read_noise", least=0)
    if conversion_gain is None:
        raise InputError("A read_noise in electrons needs a conversion_gain; or give adu.")
    return number(noise, u.electron, "read_noise", least=0) / conversion_gain


def _smear_tail(tail: Any) -> tuple[float, ...]:
    shares = values(() if tail is None else tail, u.one, "smear_tail")
    if shares.ndim != 1 or shares.size >= LONGEST_SMEAR or not np.isfinite(shares).all():
        raise InputError(f"smear_tail must be a list of fewer than {LONGEST_SMEAR} finite shares.")
    return tuple(np.trim_zeros(shares, "b").tolist())


def _triples(given: Any, name: str, meaning: str) -> np.ndarray:
    rows = values(() if given is None else given, u.one, name)
    if rows.size and (rows.ndim != 2 or rows.shape[1] != 3 or not np.isfinite(rows).all()):
        raise InputError(f"{name} must be rows of three finite numbers: {meaning}.")
    return rows.reshape(-1, 3)


def _noise_shape(given: Any) -> tuple[tuple[float, float, float], ...]:
    rows = _triples(given, "noise_shape", "a Gaussian's share, centre and width")
    if not rows.size:
        return ()
    if rows[:, 0].min() <= 0 or rows[:, 2].min() <= 0:
        raise InputError("The shares and widths in noise_shape must be more than 0.")
    shape = NoiseShape.standardised(rows)
    if shape.narrowest < _NARROWEST_COMPONENT:
        raise InputError(
            f"No width in noise_shape may be less than {_NARROWEST_COMPONENT} of the whole rms."
        )
    return () if shape.gaussian else shape.components


def _missing_codes(given: Any) -> tuple[tuple[int, int, float], ...]:
    rows = _triples(given, "missing_codes", "a code, the code it is stored as, and a share")
    codes, stored, shares = rows.T
    if np.any(rows[:, :2] % 1) or np.any(rows[:, :2] < 0) or np.any(rows[:, :2] > 65535):
        raise InputError("The codes in missing_codes must be whole numbers from 0 to 65535.")
    if np.any(shares <= 0) or np.any(np.bincount(stored.astype(int), shares) > 1):
        raise InputError(
            "The shares in missing_codes must be more than 0, and add up to at most 1 for each "
            "stored code."
        )
    return tuple((int(c), int(s), float(p)) for c, s, p in zip(codes, stored, shares, strict=True))


def _intervals(intervals: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    if unknown := intervals.keys() - UNITS.keys():
        raise InputError(f"intervals has {sorted(unknown)}; the names are {', '.join(UNITS)}.")
    plain = {}
    for name, given in intervals.items():
        ends = values(given, UNITS[name], f"the interval of {name}")
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] > ends[1]:
            raise InputError(f"The interval of {name} must be two finite numbers, the lower first.")
        plain[name] = float(ends[0]), float(ends[1])
    return plain


def _gains(response: Any, em_gain: Any, conversion_gain: Any) -> dict[str, Any]:
    """Return the response, EM gain and conversion gain, deriving the third from any two."""
    adu = _optional(response, "response", above=0)
    gain = _optional(em_gain, "em_gain", least=1)
    conversion = _optional(conversion_gain, "conversion_gain", above=0)
    if adu is None:
        if gain is None or conversion is None:
            raise InputError("Give either response, or both em_gain and conversion_gain.")
        adu = gain / conversion
    elif gain is None:
        gain = None if conversion is None else adu * conversion
    elif conversion is None:
        conversion = gain / adu
    elif not math.isclose(adu * conversion, gain, rel_tol=1e-9):
        raise InputError(
            f"response x conversion_gain is {adu * conversion:g}, but em_gain is {gain:g}. "
            "Give only two of the three."
        )
    if gain is not None and math.isclose(gain, 1, rel_tol=1e-9):
        gain = 1.0  # rounding must not decide whether a camera multiplies
    if gain is not None and gain < 1:
        raise InputError(
            f"response x conversion_gain gives an EM gain of {gain:g}, below 1. "
            "Check that conversion_gain is in electrons per adu."
        )
    return {"response": adu, "em_gain": gain, "conversion_gain": conversion}


def _bias(bias: Any) -> np.ndarray:
    level = np.array(values(bias, u.adu, "bias"), order="C")
    if level.ndim not in (0, 2) or level.size == 0 or not np.isfinite(level).all():
        raise InputError("bias must be one finite number or a 2-D map of finite numbers.")
    return level


def _errors(errors: Mapping[str, Any]) -> dict[str, float]:
    if unknown := errors.keys() - UNITS.keys():
        raise InputError(f"errors has {sorted(unknown)}; the names are {', '.join(UNITS)}.")
    return {n: number(e, UNITS[n], f"the error of {n}", least=0) for n, e in errors.items()}


def _meta(meta: Mapping[str, Any]) -> dict[str, Any]:
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in meta.items()}
    for key, value in plain.items():
        if not isinstance(key, str) or not isinstance(value, str | int | float | None):
            raise InputError(f"meta holds only plain numbers and text by name; {key!r} is neither.")
    return plain


def _check_together(plain: dict[str, Any]) -> None:
    """Refuse arguments that are out of range or contradict each other."""
    if plain["readout"] not in READOUTS:
        raise InputError(f"readout must be one of {READOUTS}, not {plain['readout']!r}.")
    if plain["transfer"] not in (None, *TRANSFERS):
        raise InputError(f"transfer must be one of {TRANSFERS}, not {plain['transfer']!r}.")
    if abs(plain["smear"]) > MAX_SMEAR:
        raise InputError(
            f"smear is a share of at most {MAX_SMEAR}, of either sign, not {plain['smear']:g}."
        )
    if not Smear((plain["smear"], *plain["smear_tail"])).reversible:
        raise InputError(
            "smear and smear_tail trail nearly as much signal as a pixel keeps, so they cannot be "
            "undone. Check that they are shares, not percentages."
        )
    if plain["saturation"] is not None and plain["saturation"] <= plain["bias"].mean():
        raise InputError("saturation must lie above the bias: it is a value in the frames.")
    gain = shaping_gain(plain)
    if plain["stages"] is not None and math.log2(gain) > plain["stages"]:
        raise InputError(f"{plain['stages']} stages cannot reach an EM gain of {gain:g}.")
