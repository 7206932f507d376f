"""The flags of ``emccdproc count``."""

from argparse import ArgumentParser

from .shared import add_follow, add_place, add_reduction

SUMMARY = "measure the flux in frames"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add = add_reduction(parser).add_argument
    add("--align", choices=["stars"], help="follow the field, and count on the first frame's grid")
    groups = parser.add_argument_group("groups of frames", "Each group gives a plane of a cube.")
    add = groups.add_mutually_exclusive_group().add_argument
    add("--frames-per-bin", type=int, metavar="N", help="count in time bins of N frames")
    add(
        "--group-by",
        metavar="CARD",
        help="group by a header card, a column of the frames' FITS tables, or a file with a label "
        "for each frame (FILE or 'FILE[COLUMN]')",
    )
    add(
        "--fold",
        type=float,
        nargs=2,
        metavar=("PERIOD", "N"),
        help="fold on a PERIOD in seconds, into N phase bins",
    )
    add = groups.add_argument
    add(
        "--epoch",
        help="the time of phase 0: a date in UTC, a JD or an MJD; default: the first frame's start",
    )
    add(
        "--period-derivative",
        type=float,
        metavar="PDOT",
        help="the period's rate of change, in seconds per second",
    )
    add_place(parser)
    add_follow(parser)
