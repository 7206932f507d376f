"""The flags for detector effects that are only corrected, or simulated, on request."""

from argparse import ArgumentParser, Namespace
from typing import Any

_NAMES = ("row_time", "transfer", "nonlinearity")


def add_effects(parser: ArgumentParser) -> Any:
    """Add the flags for frame-transfer smear and non-linearity, and return their group."""
    group = parser.add_argument_group("detector effects", "These go into the model.")
    add = group.add_argument
    add(
        "--row-time",
        type=float,
        metavar="SECONDS",
        help="the time to shift one row, for frame-transfer smear",
    )
    add(
        "--transfer",
        choices=["x", "y", "+x", "-x", "+y", "-y"],
        help="the axis of the frame transfer; a sign puts the streaks on one side only, as in "
        "--transfer=-y",
    )
    add(
        "--nonlinearity",
        metavar="FILE",
        help="a table of non-linearity: from 'linearity', from corgidrp, or your own",
    )
    return group


def given_effects(args: Namespace) -> dict[str, Any]:
    """Return the model's parameters that these flags set."""
    return {name: value for name in _NAMES if (value := getattr(args, name, None)) is not None}
