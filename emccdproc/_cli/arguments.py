"""The list of commands."""

from argparse import ArgumentParser
from importlib import import_module
from typing import Any, NoReturn

from .._version import __version__
from .flags import values

# Each has its flags in ``flags/<name>.py``, and a function ``run`` in ``<name>.py``.
_COMMANDS = [
    "demo",
    "info",
    "calibrate",
    "linearity",
    "flat",
    "count",
    "photometry",
    "night",
    "lucky",
    "speckle",
    "simulate",
    "plan",
]


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        self.register("type", float, values.real)
        self.register("type", int, values.whole)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def make_parser() -> ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(prog="emccdproc", description="Photon counting for electron-multiplying CCDs.")
    parser.add_argument("--version", action="version", version=f"emccdproc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        flags = import_module(f".flags.{name}", __package__)
        description = f"{flags.SUMMARY[0].upper()}{flags.SUMMARY[1:]}."
        command = commands.add_parser(name, help=flags.SUMMARY, description=description)
        flags.define(command)
        # Any flag that takes free text may name a file: see outputs.py.
        text = {a.dest: a for a in command._actions if a.nargs != 0 and not a.choices}
        command.set_defaults(text_flags=text)
    return parser
