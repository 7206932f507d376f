"""The flags of ``emccdproc info``."""

from argparse import ArgumentParser

from .inputs import FRAMES_HELP, add_instruments

SUMMARY = "show what files hold, and the settings in their headers"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument("files", nargs="+", metavar="FILES", help=FRAMES_HELP)
    add_instruments(parser)
