"""What the user knows of the register, which every model of a calibration is given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import astropy.units as u

from .._detector.arguments import READOUTS
from .._detector.model import EMGainModel
from .._detector.parameters import UNITS
from .._errors import InputError
from .._io import FrameStream
from .._units import number, whole_number


@dataclass(frozen=True)
class Register:
    """The checked arguments."""

    conversion_gain: float | None
    nominal_gain: float | None
    stages: int | None
    readout: str | None = None

    @classmethod
    def parse(
        cls, conversion_gain: Any, nominal_gain: Any, stages: Any, readout: Any = None
    ) -> Register:
        """From the arguments of a calibration."""
        if conversion_gain is not None:
            unit = UNITS["conversion_gain"]
            conversion_gain = number(conversion_gain, unit, "conversion_gain", above=0)
        if readout not in (None, *READOUTS):
            raise InputError(f"readout must be one of {READOUTS}, not {readout!r}.")
        if nominal_gain is not None:
            nominal_gain = number(nominal_gain, u.one, "nominal_gain", least=1)
        return cls(
            conversion_gain,
            nominal_gain,
            None if stages is None else whole_number(stages, "stages"),
            readout,
        )

    def model(self, response: float, read_noise: Any, **more: Any) -> EMGainModel:
        """A model with this register. No register gives less than one electron for one."""
        least = 1.000001 / self.conversion_gain if self.conversion_gain else 0.0
        return EMGainModel(
            response=max(response, least),
            read_noise=read_noise,
            conversion_gain=self.conversion_gain,
            nominal_gain=self.nominal_gain,
            stages=self.stages,
            **more,
        )

    def with_gain_error(self, errors: dict[str, float]) -> dict[str, float]:
        """The errors, with that of the EM gain if there is one."""
        if self.conversion_gain is None:
            return errors
        return errors | {"em_gain": errors["response"] * self.conversion_gain}

    @staticmethod
    def meta(stream: FrameStream) -> dict[str, Any]:
        """The settings that frames must share to be counted with the model."""
        settings = stream.settings
        exposure = "mixed" if stream.mixed_exposures else settings.exposure
        known = {"exposure": exposure, **settings.mode}
        return {name: value for name, value in known.items() if value is not None}
