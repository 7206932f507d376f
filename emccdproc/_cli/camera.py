"""A model from the flags that describe a camera."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import emccdproc as em

_DEFAULTS: dict[str, Any] = {
    "response": 200,
    "read_noise": 10,
    "bias": 500,
    "dark_charge": 0.005,
    "serial_cic": 0,
}


def camera(args: Namespace) -> em.EMGainModel:
    """The model file's, or a typical camera's, with any values that were given."""
    given: dict[str, Any] = {k: getattr(args, k) for k in _DEFAULTS if getattr(args, k) is not None}
    if args.model:
        return em.EMGainModel.read(args.model).replace(**given)
    return em.EMGainModel(**(_DEFAULTS | given))
