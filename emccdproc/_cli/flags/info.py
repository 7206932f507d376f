"""The flags of ``emccdproc info``."""

from argparse import ArgumentParser

from .inputs import FRAMES_HELP, add_instruments, add_series

SUMMARY = "show what files hold, their settings and their times"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument("files", nargs="+", metavar="FILES", help=FRAMES_HELP)
    parser.add_argument("--together", action="store_true", help="describe them as one series")
    add_instruments(parser)
    add_series(parser)
