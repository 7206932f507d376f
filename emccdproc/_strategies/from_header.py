"""The strategy and the model that made a result, as its header records them."""

import math
import re
from typing import Any

import astropy.units as u

from .._detector.model import EMGainModel, raw_detector
from .._errors import InputError
from .base import Strategy
from .threshold import Analogue, PhotonCounting, PoissonProbability
from .whole_stack import Combined, Optimal, as_strategy

_BUILT_IN: dict[str, Any] = {
    kind.__name__: kind for kind in (Analogue, PhotonCounting, PoissonProbability, Combined)
}


def strategy_of(header: Any, given: Any = None) -> Strategy:
    """Return the strategy that the card EMSTRAT names, unless the caller has ``given`` one."""
    if given is not None:
        return as_strategy(given)
    if "EMSTRAT" not in header:
        raise InputError(
            "The image's header has no card EMSTRAT, so it is not known how its flux was measured. "
            "Give a result of emccdproc that still has its header."
        )
    label = str(header["EMSTRAT"])
    if match := re.fullmatch(r"Optimal\((?:steady=(True|False))?\)", label):
        return Optimal(None if match[1] is None else match[1] == "True")
    match = re.fullmatch(r"(\w+)\((?:threshold=(\S+)( adu| electron)?)?\)", label)
    if match is None or match[1] not in _BUILT_IN:
        raise InputError(
            f"The image was counted with {label}, which is not one of emccdproc's own strategies. "
            "Give that object as strategy=."
        )
    if match[2] is None:
        return _BUILT_IN[match[1]]()
    return _BUILT_IN[match[1]](float(match[2]) * u.Unit(match[3]) if match[3] else float(match[2]))


def require_model_of(header: Any, model: EMGainModel) -> None:
    """Refuse a model whose gain or read noise is not that with which a result was made."""
    detector = raw_detector(model)
    for card, name, value in (
        ("EMRESP", "response", detector.gain),
        ("EMNOISE", "read noise", detector.noise),
    ):
        if card in header and not math.isclose(header[card], value, rel_tol=1e-6):
            raise InputError(
                f"The image was made with another model, whose {name} was {header[card]:g} and not "
                f"{value:g}. Give that model."
            )
