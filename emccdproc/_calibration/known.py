"""What the user knows of the camera, which every model of a calibration is given."""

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
from .._units import number

# Far beyond any camera's, in electrons per adu. Outside them a fit only wanders.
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
        if conversion_gain is not None:
            unit = UNITS["conversion_gain"]
            conversion_gain = number(conversion_gain, unit, "conversion_gain", above=0)
            if not _CONVERSION_GAINS[0] <= conversion_gain <= _CONVERSION_GAINS[1]:
                raise InputError(
                    f"conversion_gain must be from {_CONVERSION_GAINS[0]:g} to "
                    f"{_CONVERSION_GAINS[1]:g} electrons per adu, not {conversion_gain:g}."
                )
        if readout not in (None, *READOUTS):
            raise InputError(f"readout must be one of {READOUTS}, not {readout!r}.")
        if nominal_gain is not None:
            nominal_gain = number(nominal_gain, u.one, "nominal_gain", least=1)
        trial = EMGainModel(response=1, em_gain=1, read_noise=0, stages=stages, **frame_transfer)
        table = as_nonlinearity(nonlinearity, nominal_gain or stream.settings.gain_setting)
        return cls(conversion_gain, nominal_gain, trial.stages, readout, table, frame_transfer)

    def model(self, response: float, read_noise: Any, **more: Any) -> EMGainModel:
        """A model with these parameters. No register gives less than one electron for one."""
        least = 1.000001 / self.conversion_gain if self.conversion_gain else 0.0
        return EMGainModel(
            response=max(response, least),
            read_noise=read_noise,
            conversion_gain=self.conversion_gain,
            nominal_gain=self.nominal_gain,
            stages=self.stages,
            nonlinearity=self.nonlinearity,
            **more,
        )

    def with_em_gain(self, by_name: dict[str, Any]) -> dict[str, Any]:
        """Errors or intervals, with the response's turned into the EM gain's if that is known."""
        if self.conversion_gain is None:
            return by_name
        return by_name | {"em_gain": by_name["response"] * self.conversion_gain}


def settings_of(stream: FrameStream) -> dict[str, Any]:
    """The camera settings that frames must share to be counted with a model of this stream."""
    settings = stream.settings
    exposure = "mixed" if stream.mixed_exposures else settings.exposure
    known = {"exposure": exposure, **settings.mode}
    return {name: value for name, value in known.items() if value is not None}
