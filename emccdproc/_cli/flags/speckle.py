"""The flags of ``emccdproc speckle``."""

from argparse import ArgumentParser

from .shared import add_reduction

SUMMARY = "find and measure close companions by speckle interferometry"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add_reduction(parser, strategies=False)
    add = parser.add_argument_group("speckle interferometry").add_argument
    add(
        "--reference",
        nargs="+",
        metavar="FRAMES",
        help="frames of a single star to calibrate with; default: a smooth model",
    )
    add(
        "--pixel-scale",
        type=float,
        metavar="ARCSEC",
        help="arcseconds per pixel; default: from the WCS, if any",
    )
    add("--orientation", type=float, metavar="DEG", help="position angle of +y; default: 0")
    add("--mirrored", action="store_true", help="east is clockwise from north")
    add("--diffraction-limit", type=float, metavar="PIXELS", help="lambda / D; default: measured")
    add(
        "--whole-frame",
        action="store_true",
        help="analyse the whole frame; default: a window around the stars",
    )
    add(
        "--no-bispectrum",
        action="store_true",
        help="skip the phases: faster, but gives no image, and a companion's side is ambiguous",
    )
