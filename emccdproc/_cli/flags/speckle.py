"""The flags of ``emccdproc speckle``."""

from argparse import ArgumentParser

from .shared import add_reduction

SUMMARY = "find and measure close companions by speckle interferometry"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add_reduction(parser, strategies=False)
    add = parser.add_argument_group("speckle interferometry").add_argument
    add("--reference", nargs="+", metavar="FRAMES", help="a single star; default: a smooth model")
    add("--pixel-scale", type=float, metavar="ARCSEC", help="default: from the WCS, if any")
    add("--orientation", type=float, metavar="DEG", help="position angle of +y; default: 0")
    add("--mirrored", action="store_true", help="east is clockwise from north")
    add("--diffraction-limit", type=float, metavar="PIXELS", help="lambda / D; default: measured")
    add("--whole-frame", action="store_true", help="default: a window about the stars")
    add("--no-bispectrum", action="store_true", help="faster, but no quadrants and no image")
