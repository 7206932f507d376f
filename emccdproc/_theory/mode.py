"""A camera mode as the planner sees it: where it saturates, and its noise up to there."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from .._detector.distribution import poisson_cdf
from .._detector.model import EMGainModel, raw_detector
from .._detector.physics import Detector
from .._errors import InputError
from .._strategies.base import Strategy
from .performance import noise_factor, noise_limit

# A pixel is clear of saturation if it saturates in less than this share of the frames,
_RARE = 1e-4
# even with this many times its light, as a star's peak has when the seeing improves by a tenth.
_HEADROOM = 1.25
# The noise is tabulated from this flux up, at this many fluxes per decade.
_FAINTEST, _PER_DECADE = 1e-7, 40
# This value replaces an infinite variance, which cannot be interpolated.
_NO_INFORMATION = 1e100


class Mode:
    """One model, with the limits of its readout. Fluxes are in electrons per pixel per frame."""

    def __init__(
        self,
        model: EMGainModel,
        strategies: Sequence[Strategy | str],
        *,
        dead_time: float,
        max_frame_rate: float,
        register_capacity: float,
        full_well: float,
    ) -> None:
        self.model, self.dead_time, self.max_frame_rate = model, dead_time, max_frame_rate
        detector, gain = raw_detector(model), known_gain(model)
        self.multiplies, self.em_gain = detector.multiplies, gain
        self.label = f"EM gain {gain:g}" if gain else f"{detector.gain:.4g} adu per electron"
        if not self.multiplies:
            self.label = "no EM gain"

        top = 65535 if model.saturation is None else model.saturation.value
        converter = (top - np.mean(model.bias.value)) / detector.gain
        if converter <= 0:
            raise InputError(f"The model's bias is not below its saturation of {top:g} adu.")
        register = register_capacity / gain if gain and self.multiplies else np.inf
        ceilings = {"converter": converter, "register": register, "pixel's well": full_well}
        #: What saturates first, and the flux whose mean signal fills it.
        self.limited_by = min(ceilings, key=lambda name: ceilings[name])
        self.ceiling = float(ceilings[self.limited_by])
        #: The highest flux that is clear of saturation. The well fills before the gain adds noise.
        self.clear = min(_rarely_above(detector, min(converter, register)), full_well) / _HEADROOM

        decades = math.log10(self.ceiling / _FAINTEST)
        self._flux = flux = np.geomspace(_FAINTEST, self.ceiling, math.ceil(_PER_DECADE * decades))
        factors = {str(strategy): noise_factor(strategy, model, flux) for strategy in strategies}
        #: The names of the strategies that this mode allows.
        self.strategies = list(factors)
        factors["limit"] = noise_limit(model, flux)
        self._variance = {
            name: np.minimum(flux * factor**2, _NO_INFORMATION) for name, factor in factors.items()
        }

    def variance(self, name: str, flux: np.ndarray) -> np.ndarray:
        """Return the variance of a pixel's flux from one frame, for a strategy or "limit"."""
        return np.interp(flux, self._flux, self._variance[name])


def known_gain(model: EMGainModel) -> float | None:
    """Return the EM gain as measured, or failing that as it was set."""
    return model.em_gain or model.nominal_gain or model.meta.get("gain_setting")


def at_gain(model: EMGainModel, em_gain: float) -> EMGainModel:
    """Return the model at another EM gain, with the same amplifier and clock-induced charge."""
    if not (present := known_gain(model)):
        raise InputError(
            "To try other gains, the planner must know the model's own. Give the model its "
            "em_gain (--em-gain) or its conversion_gain."
        )
    return model.replace(
        em_gain=em_gain,
        response=model.response * em_gain / present,
        nominal_gain=None,
        serial_cic=model.serial_cic if em_gain > 1 else 0,
    )


def _rarely_above(detector: Detector, ceiling: float) -> float:
    """Return the flux at which a share `_RARE` of the samples exceeds a ceiling in electrons."""
    # This blur is too slight to move the tail, and keeps the distribution's grid small.
    detector = detector.with_extra_variance((detector.gain / 20) ** 2)
    level = np.array([ceiling * detector.gain])

    def excess(flux: float) -> float:
        return float(1 - poisson_cdf(detector, level, flux)[0] - _RARE)

    return brentq(excess, _FAINTEST, ceiling, rtol=1e-3) if excess(_FAINTEST) < 0 else 0.0
