"""The flags of ``emccdproc demo``."""

from argparse import ArgumentParser

SUMMARY = "simulate a camera, reduce its frames and compare with the truth"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add(
        "-o",
        "--output",
        default="emccdproc-demo",
        metavar="DIR",
        help="the folder for the files; default: %(default)s",
    )
    add("--overwrite", action="store_true", help="replace the files of an earlier demo")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--photometry", action="store_true", help="measure an eclipse under passing cloud")
    add("--speckle", action="store_true", help="measure a close pair by speckle interferometry")
    add("--night", action="store_true", help="reduce a folder of runs, darks and flats")
    add("--lucky", action="store_true", help="split a close double by lucky imaging")
