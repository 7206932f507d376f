"""The public description of a camera mode."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import Any

import astropy.units as u
import numpy as np

from .._errors import InputError
from .._units import number, values, whole_number
from .arguments import plain_arguments, shaping_gain
from .distribution import electron_cdf, poisson_cdf
from .noise import GAUSSIAN, NoiseShape
from .nonlinearity import NonLinearity, warn_if_rescaled
from .parameters import UNITS, FitRecord
from .physics import Detector
from .smear import Smear
from .storage import read_model, write_model

# Besides the fitted parameters, these change the distribution that a fit compared with the data.
_SHAPING = (
    *("em_gain", "stages", "nominal_gain", "smear", "smear_tail", "readout"),
    *("noise_shape", "code_step", "missing_codes", "nonlinearity"),
)
# The attribute that marks a Quantity as the ``dark_charge`` of a model.
_OWN_DARK = "_emccdproc_dark_charge"
# The defaults of the parameters that were added after the first release, whose pickles lack them.
# `repr` omits parameters that have these values.
_LATER_DEFAULTS: dict[str, Any] = {
    "smear_tail": (),
    "noise_shape": (),
    "code_step": 1,
    "missing_codes": (),
    "row_time": None,
    "transfer": None,
    "nonlinearity": None,
    "intervals": {},
}


class EMGainModel:
    """An immutable description of one mode of an EMCCD.

    Give either ``response``, or ``em_gain`` with ``conversion_gain``; any two of the three fix the
    third. Plain numbers are taken to be in the units named below.

    Parameters
    ----------
    response : float or `~astropy.units.Quantity`, optional
        Mean adu per electron entering the register. This is what darks measure.
    em_gain : float, optional
        Mean multiplication of the register. 1 describes a camera without multiplication, such as
        the conventional port, a CCD or a CMOS sensor, which has only photon noise and read noise.
    conversion_gain : float or `~astropy.units.Quantity`, optional
        Output electrons per adu: what ccdproc calls the gain.
    read_noise : float or `~astropy.units.Quantity`
        The rms in adu, or as a Quantity in output electrons. Rounding to a code comes on top.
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
        The share of each pixel's signal that is read out with the next pixel. A positive share is
        deferred charge, which the pixel itself lacks. A negative one is the amplifier's undershoot,
        which leaves the pixel its whole ``response``.
    readout : {"+x", "-x", "+y", "-y"}
        The direction in which smear and cosmic-ray tails trail.
    nominal_gain : float, optional
        Sets the register's shape when ``em_gain`` is unknown, and nothing else.
    errors : mapping, optional
        1-sigma errors by parameter name. ``"bias_map"`` is the error of one pixel of a bias map.
    meta : mapping, optional
        Numbers and text kept with the model. ``"gain_setting"`` is compared with the headers of
        the frames that are counted, and so is ``"exposure"`` (s) if the dark charge is subtracted.
    row_time : float or `~astropy.units.Quantity`, optional
        The time in seconds to shift the image by one row. With it, frame-transfer smear is removed.
    transfer : {"x", "y", "+x", "-x", "+y", "-y"}, optional
        The axis of the frame transfer. With a sign, light streaks to that side of a star only. By
        default charge passes the whole column, across the readout.
    nonlinearity : `NonLinearity`, path or table, optional
        Factors against signal by which samples are corrected. The other parameters describe the
        corrected signal.
    smear_tail : sequence of float, optional
        The shares that are read out with the second, third and later pixels.
    noise_shape : array, optional
        Read noise that is not Gaussian, as a sum of Gaussians: a row for each, with its share of
        the samples, its centre and its width. It is moved to a mean of 0 and scaled to
        ``read_noise``.
    code_step : int
        The adu between the values that the camera can give: 4 for 14 bits that are stored shifted.
    missing_codes : array, optional
        A row for each value that the converter skips: that value, the one that it gives in its
        place, and the share of the latter's samples that are moved back before counting.
    intervals : mapping, optional
        The lower and upper end of the 68 % interval, by parameter name.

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
        row_time: float | u.Quantity | None = None,
        transfer: str | None = None,
        nonlinearity: Any = None,
        smear_tail: Sequence[float] | np.ndarray | None = None,
        noise_shape: Any = None,
        code_step: int = 1,
        missing_codes: Any = None,
        intervals: Mapping[str, Any] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self.__setstate__((plain_arguments(given), None))

    def __getstate__(self) -> tuple[dict[str, Any], FitRecord | None]:
        return self._arguments, self._fit

    def __setstate__(self, state: tuple[dict[str, Any], FitRecord | None]) -> None:
        state[0]["bias"].flags.writeable = False
        lacking = {name: value for name, value in _LATER_DEFAULTS.items() if name not in state[0]}
        object.__setattr__(self, "_arguments", state[0] | lacking)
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
        usual, shown = usual | _LATER_DEFAULTS, []
        for name, value in self._arguments.items():
            if name == "bias" and value.ndim:
                shown.append(f"bias=<{value.shape[0]}x{value.shape[1]} map>")
            elif name not in ("errors", "intervals", "meta") and value != usual.get(name):
                shown.append(f"{name}={_brief(value)}")
        return f"EMGainModel({', '.join(shown)})"

    def __str__(self) -> str:
        lines = ["EMGainModel"]
        for name, unit in UNITS.items():
            value, error = self._arguments.get(name), self._arguments["errors"].get(name)
            if value is not None:
                ends = self._arguments["intervals"].get(name)
                text = _with_error(float(np.mean(value)), error, ends)
                note = " (mean of a map)" if np.ndim(value) else ""
                lines.append(f"  {name:<16}{text} {unit}".rstrip() + note)
        lines += [f"  {name:<16}{text}" for name, text in _described(self).items()]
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
        """The share of each pixel's signal that is read out with the next pixel."""
        return self._get("smear")

    @property
    def smear_tail(self) -> tuple[float, ...]:
        """The shares that are read out with the second, third and later pixels."""
        return self._arguments["smear_tail"]

    @property
    def noise_shape(self) -> tuple[tuple[float, float, float], ...]:
        """The share, centre and width of each Gaussian in the read noise; empty for just one."""
        return self._arguments["noise_shape"]

    @property
    def code_step(self) -> int:
        """The adu between the values that the camera can give."""
        return self._arguments["code_step"]

    @property
    def missing_codes(self) -> tuple[tuple[int, int, float], ...]:
        """The values that the converter skips, each with the one it gives instead, and a share."""
        return self._arguments["missing_codes"]

    @property
    def row_time(self) -> u.Quantity | None:
        """The time to shift the image by one row, if frame-transfer smear is to be removed."""
        return self._get("row_time")

    @property
    def transfer(self) -> str | None:
        """The axis of the frame transfer, if given. It has a sign if the smear is one-sided."""
        return self._arguments["transfer"]

    @property
    def nonlinearity(self) -> NonLinearity | None:
        """The table by which samples are corrected, if any."""
        return self._arguments["nonlinearity"]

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
    def intervals(self) -> Mapping[str, Any]:
        """The lower and upper end of each fitted parameter's 68 % interval.

        If the darks constrain the serial CIC poorly, the intervals are asymmetric. `errors` is then
        the rms distance of the truth from the value.
        """
        given = self._arguments
        even = {
            name: np.mean(given[name]) + error * np.array([-1, 1])
            for name, error in given["errors"].items()
            if given.get(name) is not None
        }
        ends = even | given["intervals"]
        return MappingProxyType({name: _with_unit(np.array(ends[name]), name) for name in ends})

    @property
    def meta(self) -> Mapping[str, Any]:
        """Camera settings and, after a fit, its goodness: ``chi2``, ``dof`` and ``p_value``."""
        return MappingProxyType(self._arguments["meta"])

    @property
    def excess_noise_factor(self) -> float:
        """The factor by which the register raises shot noise (equation 5 of the paper)."""
        return math.sqrt(1 + raw_detector(self).excess_variance)

    def replace(self, **changes: Any) -> EMGainModel:
        """Return a copy with some parameters changed, without their errors or the goodness of fit.

        A new ``response`` or ``em_gain`` moves the other with it. A new ``conversion_gain`` keeps
        the response. An ``em_gain`` of 1 stays unless it is replaced itself. A ``smear`` of 0 also
        removes the ``smear_tail``.

        Examples
        --------
        >>> from emccdproc import EMGainModel
        >>> EMGainModel(response=200, read_noise=10, bias=500).replace(bias=0)
        EMGainModel(response=200, read_noise=10, bias=0)
        """
        kept = dict(self._arguments)
        if "smear" in changes and not np.any(changes["smear"]):
            kept["smear_tail"] = ()
        stale = set(changes)
        if stale & {"response", "em_gain", "conversion_gain"}:
            derived = "response" if "em_gain" in changes else "em_gain"
            if {"response", "em_gain"} <= stale:
                derived = "conversion_gain"
            elif kept["em_gain"] == 1 and not {"response", "conversion_gain"} <= stale:
                derived = "conversion_gain" if "response" in stale else "response"
            if derived != "response" or changes.get("conversion_gain", kept["conversion_gain"]):
                kept[derived] = None
                stale.add(derived)
        if "bias" in stale:
            stale.add("bias_map")
        for name in ("errors", "intervals"):
            kept[name] = {k: v for k, v in kept[name].items() if k not in stale}
        if "errors" in changes:
            kept["intervals"] = {}
        fit, outdated = self._fit, {"exposure"} if "dark_charge" in changes else set()
        if fit is not None and changes.keys() & {*_SHAPING, *fit.names} - {"bias"}:
            fit, outdated = (
                FitRecord(fit.names, fit.correlation),
                {*outdated, "chi2", "dof", "p_value"},
            )
        kept["meta"] = {k: v for k, v in kept["meta"].items() if k not in outdated}
        model = with_fit(type(self)(**(kept | changes)), fit)
        if fit is not None and "response" not in stale:
            warn_if_rescaled(self.nonlinearity, model.nonlinearity, kept["response"])
        return model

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
        """Return the chance that a sample is digitised to ``signal``, per adu of the `code_step`.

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
        half = self.code_step / 2
        below, above = self._cdf(np.stack([x - half, x + half]), flux, electrons)
        return np.maximum(above - below, 0) / self.code_step

    def sf(self, signal: Any, flux: Any = None, *, electrons: int | None = None) -> np.ndarray:
        """Return the chance that the unrounded signal exceeds ``signal``. Arguments as in `pdf`.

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
    """Return the argument if it is a model, and refuse anything else."""
    if not isinstance(model, EMGainModel):
        raise InputError(
            f"model must be an EMGainModel, not {type(model).__name__}. Get one from "
            "calibrate_gain(darks) or EMGainModel.read(path)."
        )
    return model


def raw_detector(model: EMGainModel) -> Detector:
    """Return the `Detector` that describes a raw sample before it is rounded."""
    given = model._arguments
    em_gain = shaping_gain(given)
    return Detector(
        gain=given["response"],
        noise=given["read_noise"],
        serial_cic=given["serial_cic"],
        em_gain=em_gain,
        # The exponential limit is that of a high gain. Without gain, any register passes charge on.
        stages=given["stages"] if em_gain > 1 else 1,
        noise_shape=NoiseShape(given["noise_shape"]) if given["noise_shape"] else GAUSSIAN,
        code_step=given["code_step"],
    )


def require_multiplication(model: EMGainModel, user: str) -> None:
    """Refuse a camera without EM gain for a strategy that counts single electrons."""
    if not raw_detector(model).multiplies:
        raise InputError(
            f"{user} needs EM gain to tell single electrons from read noise, but the model has "
            "no multiplication (em_gain=1). Use the 'optimal' or the 'analogue' strategy."
        )


def smear_of(model: EMGainModel) -> Smear:
    """Return the model's serial smear, which is false if it has none."""
    shares = (model.smear, *model.smear_tail)
    return _smear(shares if any(shares) else ())


_smear = lru_cache(maxsize=16)(Smear)  # so that its restoring weights are worked out once


def conditioned_detector(model: EMGainModel) -> Detector:
    """Return the `Detector` for preprocessed samples, with rounding and smear counted as noise."""
    return raw_detector(model).smoothed(smear_of(model).noise_factor)


def is_dark_charge_of(dark: Any, model: EMGainModel) -> bool:
    """Return whether this is ``model.dark_charge`` itself, and not just a number that equals it."""
    return getattr(dark, "__dict__", {}).get(_OWN_DARK, False) and bool(dark == model.dark_charge)


def error_of(model: EMGainModel, name: str) -> float:
    """Return a parameter's error as a plain number, which is 0 if it has none."""
    return model._arguments["errors"].get(name, 0.0)


def fit_of(model: EMGainModel) -> FitRecord | None:
    """Return the record of the calibration that made this model, if there is one."""
    return model._fit


def with_fit(model: EMGainModel, fit: FitRecord | None) -> EMGainModel:
    """Return the same model, with this record of its fit."""
    fitted = object.__new__(type(model))
    fitted.__setstate__((model._arguments, fit))
    return fitted


def _with_unit(value: Any, name: str) -> Any:
    return value if value is None or UNITS[name] == u.one else value << UNITS[name]


def _brief(value: Any) -> str:
    """Return an argument as `repr` shows it."""
    if isinstance(value, tuple):
        return f"<{len(value)} entries>" if np.size(value) > 6 else repr(value)
    return f"{value:.6g}" if isinstance(value, float | np.ndarray) else repr(value)


def _with_error(value: float, error: float | None, ends: tuple[float, float] | None) -> str:
    """Return a value with its error, and with its interval too if that is clearly uneven."""
    text = f"{value:.5g}" + (f" +/- {error:.2g}" if error else "")
    if error and ends and abs(sum(ends) / 2 - value) > 0.2 * error:
        text += f" ({ends[0]:.4g} to {ends[1]:.4g})"
    return text


def _described(model: EMGainModel) -> dict[str, Any]:
    """Return the lines of ``print(model)`` for the parameters that are not plain numbers."""
    tail, codes = model.smear_tail, {row[0] for row in model.missing_codes}
    lines = {
        "smear_tail": tail and f"{sum(tail):.3g} over {len(tail)} more pixels",
        "readout": smear_of(model) and model.readout,
        "noise_shape": model.noise_shape and f"a sum of {len(model.noise_shape)} Gaussians",
        "code_step": model.code_step > 1 and f"{model.code_step} adu",
        "missing_codes": codes and f"{len(codes)}, from {min(codes)} adu",
        "transfer": model.transfer,
        "nonlinearity": model.nonlinearity and repr(model.nonlinearity),
        "stages": raw_detector(model).multiplies and str(model.stages),
    }
    return {name: text for name, text in lines.items() if text}
