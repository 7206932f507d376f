"""The flags of ``emccdproc simulate``."""

from argparse import ArgumentParser

from .effects import add_effects
from .shared import add_camera, add_output

SUMMARY = "write simulated raw frames"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add_output(parser, "the frames", plot=False)
    add = parser.add_argument
    add("--flux", default="0", metavar="E|FILE", help="per pixel per frame, or an image of it")
    add("-n", "--n-frames", type=int, default=100, metavar="N", help="default: 100")
    add("--shape", type=int, nargs=2, metavar=("NY", "NX"), help="default: 64 64")
    add("--exposure", type=float, metavar="SECONDS", help="written as EXPTIME")
    add("--speckle", type=float, default=0, metavar="VARIANCE", help="0: steady; 1: full speckle")
    add("--cosmic-ray-rate", type=float, default=0, metavar="HITS", help="per frame")
    add("--seed", type=int, help="the same seed gives the same frames")
    add_camera(parser)
    add = add_effects(parser).add_argument
    add("--smear", type=float, metavar="SHARE", help="read with the next pixel; < 0: undershoot")
    add("--smear-tail", type=float, nargs="+", metavar="SHARE", help="with the pixels after that")
    add("--readout", choices=["+x", "-x", "+y", "-y"], help="where charge trails, as --readout=-x")
