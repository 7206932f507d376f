"""The flags of ``emccdproc linearity``."""

from argparse import ArgumentParser

from .inputs import add_instruments
from .shared import add_threads

SUMMARY = "measure non-linearity from flats at several exposure times"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add(
        "flats",
        nargs="+",
        metavar="FLATS",
        help="flats of one steady lamp, in a file for each exposure time",
    )
    add("--model", required=True, metavar="FILE", help="a model from 'calibrate', for the bias")
    add("-o", "--output", required=True, metavar="FILE", help="the table (.ecsv, .csv or .fits)")
    add("--plot", metavar="FILE", help="also save a figure (.png, .pdf, .svg)")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add(
        "--exposures",
        type=float,
        nargs="+",
        metavar="SECONDS",
        help="each file's exposure, if the headers lack it",
    )
    add(
        "--overscan",
        metavar="SECTION",
        help="measure the bias drift in this section, such as '[513:528,:]'",
    )
    add("--trim", metavar="SECTION", help="use only this section, such as '[1:512,:]'")
    add_threads(parser)
    add_instruments(parser)
