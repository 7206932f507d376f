"""A model from the flags that describe a camera."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import emccdproc as em

from .._errors import InputError
from .flags.effects import given_effects

_DEFAULTS: dict[str, Any] = {
    "response": 200,
    "read_noise": 10,
    "bias": 500,
    "dark_charge": 0.005,
    "serial_cic": 0,
}


def camera(args: Namespace) -> em.EMGainModel:
    """Return the model in --model, or a typical one, with any values that the flags give."""
    given: dict[str, Any] = {k: getattr(args, k) for k in _DEFAULTS if getattr(args, k) is not None}
    if args.em_gain is not None:
        if not args.model and args.response is None:
            raise InputError("--em-gain needs --response, the adu that one electron gives.")
        given["em_gain"] = args.em_gain
    if args.model:
        return em.EMGainModel.read(args.model).replace(**given)
    return em.EMGainModel(**(_DEFAULTS | given))


def with_effects(
    model: em.EMGainModel, args: Namespace, gain_setting: float | None = None
) -> em.EMGainModel:
    """Return the model with the flags' detector effects. ``gain_setting`` is the frames'."""
    given = given_effects(args)
    if "transfer" in given and "row_time" not in given and model.row_time is None:
        raise InputError("--transfer has no effect without --row-time; give that too.")
    if "nonlinearity" in given:
        gain = model.em_gain or model.nominal_gain or model.meta.get("gain_setting") or gain_setting
        given["nonlinearity"] = em.NonLinearity.read(args.nonlinearity, em_gain=gain)
        if given["nonlinearity"] == model.nonlinearity:
            del given["nonlinearity"]
    return model.replace(**given) if given else model
