"""The camera parameters that the user gives, which go into every model of a calibration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import astropy.units as u

from .._detector.arguments import READOUTS
from .._detector.model import EMGainModel
from .._detector.nonlinearity import NonLinearity, as_nonlinearity
from .._detector.parameters import UNITS
from .._errors import InputError
from .._io import FrameStream
from .._io.traits import OF_DARKS, select
from .._units import number

# The allowed conversion gains, in electrons per adu. The range is far wider than that of real
# cameras, and outside it the fit does not converge.
_CONVERSION_GAINS = 1e-3, 1e4


@dataclass(frozen=True)
class KnownParameters:
    """The checked arguments of a calibration."""

    conversion_gain: float | None
    nominal_gain: float | None
    stages: int | None
    readout: str | None
    nonlinearity: NonLinearity | None
    #: ``row_time`` and ``transfer``. They do not change single electrons' sizes, so only the
    #: finished model has them.
    frame_transfer: dict[str, Any]
    #: Whether the charge was multiplied, by the header and ``nominal_gain``; `None` if unknown.
    multiplies: bool | None

    @classmethod
    def parse(
        cls,
        stream: FrameStream,
        *,
        conversion_gain: Any,
        nominal_gain: Any,
        stages: Any,
        nonlinearity: Any,
        readout: Any = None,
        **frame_transfer: Any,
    ) -> KnownParameters:
        """Check the arguments before any frame is read."""
        conversion_gain, nominal_gain = parse_gains(conversion_gain, nominal_gain)
        if readout not in (None, *READOUTS):
            raise InputError(f"readout must be one of {READOUTS}, not {readout!r}.")
        trial = EMGainModel(response=1, em_gain=1, read_noise=0, stages=stages, **frame_transfer)
        table = as_nonlinearity(nonlinearity, nominal_gain or stream.settings.gain_setting)
        multiplies = _multiplies(stream, nominal_gain)
        return cls(
            conversion_gain, nominal_gain, trial.stages, readout, table, frame_transfer, multiplies
        )

    def model(self, response: float, read_noise: Any, **more: Any) -> EMGainModel:
        """Return a model with these parameters, whose response implies an EM gain of at least 1."""
        if self.multiplies is False:
            gains: dict[str, Any] = {"em_gain": 1, "response": response}
        else:
            least = 1.000001 / self.conversion_gain if self.conversion_gain else 0.0
            gains = {
                "response": max(response, least),
                "conversion_gain": self.conversion_gain,
                "nominal_gain": self.nominal_gain,
            }
        return EMGainModel(
            read_noise=read_noise,
            stages=self.stages,
            nonlinearity=self.nonlinearity,
            **gains,
            **more,
        )

    def with_em_gain(self, by_name: dict[str, Any]) -> dict[str, Any]:
        """Return errors or intervals by name, adding the EM gain's if it can be derived."""
        if self.conversion_gain is None:
            return by_name
        if self.multiplies is False:  # it is then the conversion gain that has the error
            return by_name | {"conversion_gain": by_name["response"] * self.conversion_gain**2}
        return by_name | {"em_gain": by_name["response"] * self.conversion_gain}


def parse_gains(conversion_gain: Any, nominal_gain: Any) -> tuple[float | None, float | None]:
    """Check the arguments of these names, and return each as a plain number or `None`."""
    if conversion_gain is not None:
        unit = UNITS["conversion_gain"]
        conversion_gain = number(conversion_gain, unit, "conversion_gain", above=0)
        if not _CONVERSION_GAINS[0] <= conversion_gain <= _CONVERSION_GAINS[1]:
            raise InputError(
                f"conversion_gain must be from {_CONVERSION_GAINS[0]:g} to "
                f"{_CONVERSION_GAINS[1]:g} electrons per adu, not {conversion_gain:g}."
            )
    if nominal_gain is not None:
        nominal_gain = number(nominal_gain, u.one, "nominal_gain", least=1)
    return conversion_gain, nominal_gain


def _multiplies(stream: FrameStream, nominal_gain: float | None) -> bool | None:
    """Return whether the EM gain was on, or `None` if neither header nor user says."""
    port, setting = stream.settings.port, stream.settings.gain_setting
    if port == "conventional":
        return False
    if nominal_gain is not None:
        return nominal_gain > 1
    # A setting of 0 or 1 turns the gain off in some cameras, and only to its lowest in others.
    is_on = port == "em" if setting is None else setting > 1
    return True if is_on else None


def settings_of(stream: FrameStream) -> dict[str, Any]:
    """Return the camera settings that frames must share to be counted with this stream's model."""
    settings = stream.settings
    exposure = "mixed" if stream.mixed_exposures else settings.exposure
    known = {"exposure": exposure, **settings.mode}
    known |= {one.card: one.text for one in select(settings.traits, *OF_DARKS)}
    return {name: value for name, value in known.items() if value is not None}
