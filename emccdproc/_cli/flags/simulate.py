"""The flags of ``emccdproc simulate``."""

from argparse import ArgumentParser

from .effects import add_effects
from .shared import add_camera, add_output

SUMMARY = "write simulated raw frames"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add_output(parser, "the frames", plot=False)
    add = parser.add_argument
    add(
        "--flux",
        default="0",
        metavar="E|FILE",
        help="electrons per pixel per frame, or a file with an image of them",
    )
    add("-n", "--n-frames", type=int, default=100, metavar="N", help="default: 100")
    add(
        "--shape",
        type=int,
        nargs=2,
        metavar=("NY", "NX"),
        help="the rows and columns of a frame; default: 64 64",
    )
    add(
        "--exposure",
        type=float,
        metavar="SECONDS",
        help="the exposure, which is written as EXPTIME",
    )
    add(
        "--speckle",
        type=float,
        default=0,
        metavar="VARIANCE",
        help="the light's relative variance from frame to frame; 0: steady; 1: full speckle",
    )
    add(
        "--cosmic-ray-rate",
        type=float,
        default=0,
        metavar="HITS",
        help="the mean number of hits per frame",
    )
    add("--seed", type=int, help="the same seed gives the same frames")
    add_camera(parser)
    add = add_effects(parser).add_argument
    add(
        "--smear",
        type=float,
        metavar="SHARE",
        help="the share of the charge that is read with the next pixel; negative: undershoot",
    )
    add(
        "--smear-tail",
        type=float,
        nargs="+",
        metavar="SHARE",
        help="the shares that are read with the pixels after that",
    )
    add(
        "--readout",
        choices=["+x", "-x", "+y", "-y"],
        help="the direction in which charge trails, as in --readout=-x",
    )
