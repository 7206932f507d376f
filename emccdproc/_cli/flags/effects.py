"""The flags for detector effects that are only corrected, or simulated, on request."""

from argparse import ArgumentParser, Namespace
from typing import Any

_NAMES = ("row_time", "transfer", "nonlinearity")


def add_effects(parser: ArgumentParser) -> Any:
    """Frame-transfer smear and non-linearity. Return their group."""
    group = parser.add_argument_group("detector effects", "These go into the model.")
    add = group.add_argument
    add("--row-time", type=float, metavar="SECONDS", help="to shift one row: frame-transfer smear")
    add(
        "--transfer",
        choices=["x", "y", "+x", "-x", "+y", "-y"],
        help="its axis; with a sign, the one side that streaks lie on, as --transfer=-y",
    )
    add("--nonlinearity", metavar="FILE", help="a table from 'linearity', your own or corgidrp's")
    return group


def given_effects(args: Namespace) -> dict[str, Any]:
    """The model's parameters that these flags set."""
    return {name: value for name in _NAMES if (value := getattr(args, name, None)) is not None}
