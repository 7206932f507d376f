"""The flags of ``emccdproc calibrate``."""

from argparse import ArgumentParser

from .effects import add_effects
from .inputs import FRAMES_HELP, add_layout
from .outliers import add_exclude
from .shared import add_calibration, add_output, add_preprocessing, add_threads

SUMMARY = "measure a camera mode from darks or flats"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument("darks", nargs="+", metavar="DARKS", help=FRAMES_HELP)
    add_output(parser, "the model")
    frames = add_preprocessing(parser)
    add_exclude(frames)
    add_threads(frames)
    add_calibration(parser, "--mask")
    add_effects(parser)
    add_layout(parser)
    add = parser.add_argument_group("photon transfer").add_argument
    add(
        "--photon-transfer",
        action="store_true",
        help="calibrate on flats instead of darks; give one file for each level of light",
    )
    add("--bias", metavar="ADU|FILE", help="the level without light, or a file of unlit frames")
    add(
        "--read-noise",
        type=float,
        metavar="ADU",
        help="the read noise, if --bias does not give unlit frames",
    )
