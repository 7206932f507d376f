"""The public description of a camera mode."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import astropy.units as u
import numpy as np

from .._errors import InputError
from .._units import number, values, whole_number
from .distribution import electron_cdf, poisson_cdf
from .parameters import UNITS, FitRecord
from .physics import Detector
from .storage import read_model, write_model

READOUTS = ("+x", "-x", "+y", "-y")
MAX_SMEAR = 0.3
# The register's shape hardly depends on its gain: ENF^2 is 1.975 to 1.978 from 100 to 1000.
_TYPICAL_EM_GAIN = 500.0
# Besides the fitted parameters, these change the distribution that a fit compared with the data.
_SHAPING = ("em_gain", "stages", "nominal_gain", "smear", "readout")
_OWN_DARK = "_emccdproc_dark_charge"


class EMGainModel:
    """An immutable description of one mode of an EMCCD.

    Give either ``response``, or ``em_gain`` with ``conversion_gain``; any two of the three fix the
    third. Plain numbers are taken to be in the units named below.

    Parameters
    ----------
    response : float or `~astropy.units.Quantity`, optional
        Mean adu per electron entering the register. This is what darks measure.
    em_gain : float, optional
        Mean multiplication of the register.
    conversion_gain : float or `~astropy.units.Quantity`, optional
        Output electrons per adu: what ccdproc calls the gain.
    read_noise : float or `~astropy.units.Quantity`
        In adu, or as a Quantity in output electrons. Rounding to whole adu comes on top.
    bias : float, array, `~astropy.units.Quantity` or `~astropy.nddata.CCDData`
        The level of an empty pixel in adu: one number or a 2-D map.
    dark_charge : float or `~astropy.units.Quantity`
        Electrons per pixel per frame that enter the register in the dark.
    serial_cic : float
        Events per pixel that are born inside the register.
    stages : int or None
        Length of the register. `None` is the exponential limit of Basden et al. (2003).
    saturation : float or `~astropy.units.Quantity`, optional
        The value in the frames, bias included, from which a sample is saturated. The default is
        the largest value of the frames' integer type.
    smear : float
        The share of each pixel's charge that is read out with the next pixel.
    readout : {"+x", "-x", "+y", "-y"}
        The direction in which smear and cosmic-ray tails trail.
    nominal_gain : float, optional
        Sets the register's shape when ``em_gain`` is unknown, and nothing else.
    errors : mapping, optional
        1-sigma errors by parameter name. ``"bias_map"`` is the error of one pixel of a bias map.
    meta : mapping, optional
        Numbers and text kept with the model. ``"gain_setting"`` is compared with the headers of
        the frames that are counted, and so is ``"exposure"`` (s) if the dark charge is subtracted.

    References
    ----------
    Basden, Haniff & Mackay (2003), MNRAS 345, 985.

    Examples
    --------
    >>> from emccdproc import EMGainModel
    >>> model = EMGainModel(em_gain=1000, conversion_gain=5, read_noise=10, bias=500)
    >>> print(model.response)
    200.0 adu / electron
    >>> round(model.excess_noise_factor, 3)
    1.406
    """

    __slots__ = ("_arguments", "_fit")
    _arguments: dict[str, Any]
    _fit: FitRecord | None

    def __init__(
        self,
        *,
        response: float | u.Quantity | None = None,
        em_gain: float | None = None,
        conversion_gain: float | u.Quantity | None = None,
        read_noise: float | u.Quantity,
        bias: Any = 0,
        dark_charge: float | u.Quantity = 0,
        serial_cic: float = 0,
        stages: int | None = 604,
        saturation: float | u.Quantity | None = None,
        smear: float = 0,
        readout: str = "+x",
        nominal_gain: float | None = None,
        errors: Mapping[str, Any] | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        plain = _gains(response, em_gain, conversion_gain)
        if getattr(read_noise, "unit", None) == u.electron:
            if plain["conversion_gain"] is None:
                raise InputError("A read_noise in electrons needs a conversion_gain; or give adu.")
            read_noise = number(read_noise, u.electron, "read_noise") / plain["conversion_gain"]
        amounts = {
            "read_noise": read_noise,
            "dark_charge": dark_charge,
            "serial_cic": serial_cic,
            "smear": smear,
        }
        plain |= {name: number(v, UNITS[name], name, least=0) for name, v in amounts.items()}
        plain |= {
            "bias": _bias(bias),
            "stages": None if stages is None else whole_number(stages, "stages"),
            "saturation": _optional(saturation, "saturation", above=0),
            "readout": readout,
            "nominal_gain": _optional(nominal_gain, "nominal_gain", least=1),
            "errors": _errors(errors or {}),
            "meta": _meta(meta or {}),
        }
        _check_together(plain)
        self.__setstate__((plain, None))

    def __getstate__(self) -> tuple[dict[str, Any], FitRecord | None]:
        return self._arguments, self._fit

    def __setstate__(self, state: tuple[dict[str, Any], FitRecord | None]) -> None:
        state[0]["bias"].flags.writeable = False
        object.__setattr__(self, "_arguments", state[0])
        object.__setattr__(self, "_fit", state[1])

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"An EMGainModel is immutable; use model.replace({name}=...).")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, EMGainModel):
            return NotImplemented
        names = self._arguments.keys() - {"meta"}
        return all(np.array_equal(self._arguments[n], other._arguments[n]) for n in names)

    def __hash__(self) -> int:
        return hash(raw_detector(self))

    def __repr__(self) -> str:
        usual = {"stages": 604, "readout": "+x", "smear": 0, "serial_cic": 0, "dark_charge": 0}
        shown = []
        for name, value in self._arguments.items():
            if name == "bias" and value.ndim:
                shown.append(f"bias=<{value.shape[0]}x{value.shape[1]} map>")
            elif name not in ("errors", "meta") and value != usual.get(name):
                text = repr(value) if isinstance(value, str | None) else f"{value:.6g}"
                shown.append(f"{name}={text}")
        return f"EMGainModel({', '.join(shown)})"

    def __str__(self) -> str:
        lines = ["EMGainModel"]
        for name, unit in UNITS.items():
            value, error = self._arguments.get(name), self._arguments["errors"].get(name)
            if value is not None:
                text = f"{np.mean(value):.5g}" + (f" +/- {error:.2g}" if error else "")
                note = " (mean of a map)" if np.ndim(value) else ""
                lines.append(f"  {name:<16}{text} {unit}".rstrip() + note)
        lines.append(f"  {'stages':<16}{self.stages}")
        if "chi2" in self.meta and "dof" in self.meta:
            lines.append(f"  {'chi2 / dof':<16}{self.meta['chi2']:.1f} / {self.meta['dof']}")
        return "\n".join(lines)

    def _get(self, name: str) -> Any:
        return _with_unit(self._arguments[name], name)

    @property
    def response(self) -> u.Quantity:
        """Mean adu per electron entering the register."""
        return self._get("response")

    @property
    def em_gain(self) -> float | None:
        """Mean multiplication of the register, if known."""
        return self._get("em_gain")

    @property
    def conversion_gain(self) -> u.Quantity | None:
        """Output electrons per adu, if known."""
        return self._get("conversion_gain")

    @property
    def read_noise(self) -> u.Quantity:
        """Read noise in adu."""
        return self._get("read_noise")

    @property
    def bias(self) -> u.Quantity:
        """The level of an empty pixel: a scalar or a read-only map."""
        return self._get("bias")

    @property
    def dark_charge(self) -> u.Quantity:
        """Electrons per pixel per frame that enter the register in the dark."""
        charge = self._get("dark_charge")
        charge.__dict__[_OWN_DARK] = True  # arithmetic on a Quantity does not pass this on
        return charge

    @property
    def serial_cic(self) -> float:
        """Events per pixel born inside the register."""
        return self._get("serial_cic")

    @property
    def stages(self) -> int | None:
        """Length of the register; `None` for the exponential limit."""
        return self._arguments["stages"]

    @property
    def saturation(self) -> u.Quantity | None:
        """The value from which a sample is saturated, if given."""
        return self._get("saturation")

    @property
    def smear(self) -> float:
        """The share of each pixel's charge that is read out with the next pixel."""
        return self._get("smear")

    @property
    def readout(self) -> str:
        """The direction in which smear and cosmic-ray tails trail."""
        return self._arguments["readout"]

    @property
    def nominal_gain(self) -> float | None:
        """The gain that sets the register's shape when `em_gain` is unknown."""
        return self._get("nominal_gain")

    @property
    def errors(self) -> Mapping[str, Any]:
        """The 1-sigma error of each fitted parameter, in that parameter's unit."""
        errors = self._arguments["errors"]
        return MappingProxyType({name: _with_unit(errors[name], name) for name in errors})

    @property
    def meta(self) -> Mapping[str, Any]:
        """Camera settings and, after a fit, its goodness: ``chi2``, ``dof`` and ``p_value``."""
        return MappingProxyType(self._arguments["meta"])

    @property
    def excess_noise_factor(self) -> float:
        """The factor by which the register raises shot noise (equation 5 of the paper)."""
        return math.sqrt(1 + raw_detector(self).excess_variance)

    def replace(self, **changes: Any) -> EMGainModel:
        """A copy with some parameters changed; their errors and goodness of fit are dropped.

        A new ``response`` or ``em_gain`` moves the other with it. A new ``conversion_gain`` keeps
        the response.

        Examples
        --------
        >>> from emccdproc import EMGainModel
        >>> EMGainModel(response=200, read_noise=10, bias=500).replace(bias=0)
        EMGainModel(response=200, read_noise=10, bias=0)
        """
        kept = dict(self._arguments)
        stale = set(changes)
        if stale & {"response", "em_gain", "conversion_gain"}:
            derived = "response" if "em_gain" in changes else "em_gain"
            if {"response", "em_gain"} <= stale:
                derived = "conversion_gain"
            if derived != "response" or changes.get("conversion_gain", kept["conversion_gain"]):
                kept[derived] = None
                stale.add(derived)
        if "bias" in stale:
            stale.add("bias_map")
        kept["errors"] = {k: v for k, v in kept["errors"].items() if k not in stale}
        fit, outdated = self._fit, {"exposure"} if "dark_charge" in changes else set()
        if fit is not None and changes.keys() & {*_SHAPING, *fit.names} - {"bias"}:
            fit, outdated = (
                FitRecord(fit.names, fit.correlation),
                {*outdated, "chi2", "dof", "p_value"},
            )
        kept["meta"] = {k: v for k, v in kept["meta"].items() if k not in outdated}
        return with_fit(type(self)(**(kept | changes)), fit)

    def _cdf(self, signal: np.ndarray, flux: Any, electrons: int | None) -> np.ndarray:
        if np.isnan(signal).any():
            raise InputError("signal holds NaN.")
        if electrons is None:
            mean = number(self.dark_charge if flux is None else flux, u.electron, "flux", least=0)
            return poisson_cdf(raw_detector(self), signal.ravel(), mean).reshape(signal.shape)
        if flux is not None:
            raise InputError("Give either flux (a Poisson mean) or electrons (exact), not both.")
        exact = whole_number(electrons, "electrons", least=0)
        return electron_cdf(raw_detector(self), signal.ravel(), exact).reshape(signal.shape)

    def pdf(self, signal: Any, flux: Any = None, *, electrons: int | None = None) -> np.ndarray:
        """The chance that a sample is digitised to ``signal``, which is also its density per adu.

        Parameters
        ----------
        signal : array or `~astropy.units.Quantity`
            Adu above bias, with any smear restored.
        flux : float or `~astropy.units.Quantity`, optional
            Poisson mean of all electrons entering the register. The default is `dark_charge`.
        electrons : int, optional
            An exact number of electrons, in place of ``flux``.
        """
        x = values(signal, u.adu, "signal")
        below, above = self._cdf(np.stack([x - 0.5, x + 0.5]), flux, electrons)
        return np.maximum(above - below, 0)

    def sf(self, signal: Any, flux: Any = None, *, electrons: int | None = None) -> np.ndarray:
        """The chance that the signal, before rounding, exceeds ``signal``. Arguments as in `pdf`.

        Examples
        --------
        >>> from emccdproc import EMGainModel
        >>> model = EMGainModel(response=200, read_noise=10)
        >>> print(f"{model.sf(40, electrons=1):.2f} of single electrons pass 4 sigma")
        0.82 of single electrons pass 4 sigma
        """
        return np.maximum(1 - self._cdf(values(signal, u.adu, "signal"), flux, electrons), 0)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the model as a FITS file, atomically."""
        write_model(path, self._arguments, self._fit, overwrite=overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> EMGainModel:
        """Load a model that `write` saved, in this release or any earlier one."""
        arguments, fit = read_model(path)
        try:
            return with_fit(cls(**arguments), fit)
        except InputError as error:
            raise InputError(f"{path} holds an impossible model: {error}") from None


def require_model(model: Any) -> EMGainModel:
    """Pass a model through, and refuse anything else."""
    if not isinstance(model, EMGainModel):
        raise InputError(
            f"model must be an EMGainModel, not {type(model).__name__}. Get one from "
            "calibrate_gain(darks) or EMGainModel.read(path)."
        )
    return model


def raw_detector(model: EMGainModel) -> Detector:
    """The plain numbers that set the distribution of a raw sample, before it is rounded."""
    given = model._arguments
    shape = given["em_gain"] or given["nominal_gain"] or _TYPICAL_EM_GAIN
    return Detector(
        given["response"], given["read_noise"], given["serial_cic"], shape, given["stages"]
    )


def conditioned_detector(model: EMGainModel) -> Detector:
    """The detector behind preprocessed samples, with rounding and smear counted as noise."""
    return raw_detector(model).smoothed(model.smear)


def error_of(model: EMGainModel, name: str) -> float:
    """A parameter's error as a plain number, which is 0 if it has none."""
    return model._arguments["errors"].get(name, 0.0)


def fit_of(model: EMGainModel) -> FitRecord | None:
    """What the calibration that made this model left beside it."""
    return model._fit


def with_fit(model: EMGainModel, fit: FitRecord | None) -> EMGainModel:
    """The same model, with this record of its fit."""
    fitted = object.__new__(type(model))
    fitted.__setstate__((model._arguments, fit))
    return fitted


def _with_unit(value: Any, name: str) -> Any:
    return value if value is None or UNITS[name] == u.one else value << UNITS[name]


def _optional(value: Any, name: str, **limits: float) -> float | None:
    return None if value is None else number(value, UNITS[name], name, **limits)


def _gains(response: Any, em_gain: Any, conversion_gain: Any) -> dict[str, Any]:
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
    if plain["readout"] not in READOUTS:
        raise InputError(f"readout must be one of {READOUTS}, not {plain['readout']!r}.")
    if plain["smear"] > MAX_SMEAR:
        raise InputError(f"smear is a share of at most {MAX_SMEAR}, not {plain['smear']:g}.")
    if plain["saturation"] is not None and plain["saturation"] <= plain["bias"].mean():
        raise InputError("saturation must lie above the bias: it is a value in the frames.")
    gain = plain["em_gain"] or plain["nominal_gain"] or _TYPICAL_EM_GAIN
    if plain["stages"] is not None and math.log2(gain) > plain["stages"]:
        raise InputError(f"{plain['stages']} stages cannot reach an EM gain of {gain:g}.")


def is_dark_charge_of(dark: Any, model: EMGainModel) -> bool:
    """Whether this is ``model.dark_charge`` itself, and not just a number that equals it."""
    return getattr(dark, "__dict__", {}).get(_OWN_DARK, False) and bool(dark == model.dark_charge)
