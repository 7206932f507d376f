"""The flags of ``emccdproc night``."""

from argparse import ArgumentParser

from .inputs import add_layout
from .shared import add_gains, add_preprocessing, add_site, add_threads

SUMMARY = "sort a night's folder into runs, and reduce them all"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="runs, darks and flats in any formats, with subfolders")
    add("-o", "--output", metavar="DIR", help="the folder for the results, log.ecsv and index.html")
    add(
        "--targets",
        metavar="FILE",
        help="a table of stars, with the columns object, role, x and y or ra and dec, and mag",
    )
    add("--dry-run", action="store_true", help="print the plan and its reasons; write nothing")
    add("--overwrite", action="store_true", help="replace files that no earlier call wrote")
    add("--max-gap", type=float, metavar="SECONDS", help="a longer pause ends a run; default: 300")
    add_threads(parser)
    add("--scheduler", metavar="ADDRESS", help="run on this dask cluster")
    add = add_preprocessing(parser).add_argument
    add("--trim", metavar="SECTION", help="keep only this section, such as '[1:512,:]'")
    add("--mask", metavar="FILE", help="an image that is not 0 at bad pixels")
    add("--no-cosmic-rays", action="store_true", help="do not look for cosmic rays or odd frames")
    add_gains(parser.add_argument_group("calibration"))
    curves = parser.add_argument_group("light curves")
    add = curves.add_argument
    add(
        "--frames-per-bin",
        type=int,
        default=1,
        metavar="N",
        help="the frames in each row; default: 1",
    )
    add("--time-bin-size", type=float, metavar="SECONDS", help="bins of this duration instead")
    add(
        "--diameter",
        type=float,
        metavar="METRES",
        help="the telescope's diameter, for scintillation",
    )
    add_site(curves)
    add_layout(parser, unit=False)
    parser.set_defaults(unit=None)
