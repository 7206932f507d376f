"""The flags of ``emccdproc plan``."""

from argparse import ArgumentParser

from .shared import add_camera

SUMMARY = "find the best frame rate and strategy for a source"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--rate", type=float, required=True, metavar="E_PER_S", help="electrons from the source")
    add("--pixels", type=float, default=1, metavar="N", help="that share its light; default: 1")
    add("--background", type=float, default=0, metavar="E_PER_S", help="sky and dark, per pixel")
    add("--duration", type=float, default=60, metavar="SECONDS", help="default: 60")
    add("--dead-time", type=float, default=0, metavar="SECONDS", help="lost in each frame")
    add("--max-frame-rate", type=float, metavar="HZ", help="the fastest that the camera runs")
    add("--plot", metavar="FILE", help="also save a figure (.png, .pdf, .svg)")
    add("--overwrite", action="store_true", help="replace a figure that exists")
    add_camera(parser)
