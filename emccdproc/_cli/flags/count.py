"""The flags of ``emccdproc count``."""

from argparse import ArgumentParser

from .shared import add_reduction

SUMMARY = "measure the flux in frames"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add = add_reduction(parser).add_argument
    add("--frames-per-bin", type=int, metavar="N", help="write a cube of time bins")
    add("--align", choices=["stars"], help="follow the field, and count on the first frame's grid")
