"""The flags of ``emccdproc lucky``."""

from argparse import ArgumentParser

from .shared import add_reduction

SUMMARY = "keep, align and count the sharpest frames"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add_reduction(parser)
    add = parser.add_argument_group("lucky imaging").add_argument
    add(
        "--keep",
        type=float,
        nargs="+",
        default=[0.1],
        metavar="F",
        help="the fractions of the frames to keep, with an image for each; default: 0.1",
    )
    add(
        "--selection",
        choices=["frame", "fourier"],
        default="frame",
        help="keep whole frames (default), or each spatial frequency from its own best frames",
    )
    add(
        "--align",
        choices=["auto", "star", "reference"],
        default="auto",
        help="align on a star's brightest speckle, or on an image of an extended target; default: "
        "auto",
    )
    add(
        "--guide",
        type=float,
        nargs=2,
        metavar=("X", "Y"),
        help="the guide star's position, in pixels from 0",
    )
    add("--oversample", type=int, default=1, metavar="N", help="align on a grid N times finer")
    add("--fwhm", type=float, metavar="PIXELS", help="width of a speckle; default: measured")
    add(
        "--search-radius",
        type=float,
        metavar="PIXELS",
        help="how far the seeing may move the guide star; default: 1.5 times the seeing",
    )
