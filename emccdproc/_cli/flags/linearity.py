"""The flags of ``emccdproc linearity``."""

from argparse import ArgumentParser

from .inputs import add_instruments

SUMMARY = "measure non-linearity from flats at several exposure times"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("flats", nargs="+", metavar="FLATS", help="one steady lamp; a file for each exposure time")
    add("--model", required=True, metavar="FILE", help="a model from 'calibrate', for the bias")
    add("-o", "--output", required=True, metavar="FILE", help="the table (.ecsv, .csv or .fits)")
    add("--plot", metavar="FILE", help="also save a figure (.png, .pdf, .svg)")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--exposures", type=float, nargs="+", metavar="SECONDS", help="if the headers lack them")
    add("--overscan", metavar="SECTION", help="take the drift from here, such as '[513:528,:]'")
    add("--trim", metavar="SECTION", help="use only this, such as '[1:512,:]'")
    add("--threads", type=int, metavar="N", help="default: the cores, up to 8")
    add_instruments(parser)
