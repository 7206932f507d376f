"""The flags of ``emccdproc photometry``."""

from argparse import ArgumentParser
from typing import Any

from .shared import add_follow, add_place, add_reduction

SUMMARY = "measure a star's light curve, or list the stars to choose from"


def magnitude(word: str) -> float:
    """Return a number which, unlike those of other flags, may be NaN."""
    return float(word)


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add_reduction(parser, strategies=False, output="the table (.ecsv, .csv or .fits)")
    stars = parser.add_argument_group(
        "stars", "Give approximate positions at the start of the run, in pixels from 0."
    )
    pair: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("X", "Y")}
    place: dict[str, Any] = {"nargs": 2, "metavar": ("RA", "DEC")}
    add = stars.add_mutually_exclusive_group(required=True).add_argument
    add("--target", help="the star to measure", **pair)
    add(
        "--target-sky",
        help="the target's RA and Dec, if the frames have a WCS; written as for --coordinates",
        **place,
    )
    add(
        "--list-stars",
        action="store_true",
        help="write a table of the field's stars instead; --plot is then a finder chart",
    )
    add = stars.add_argument
    add("--comparison", action="append", help="a star to divide by; may be repeated", **pair)
    add(
        "--comparison-sky",
        action="append",
        help="a comparison's RA and Dec; may be repeated",
        **place,
    )
    add("--auto-comparisons", action="store_true", help="choose up to five bright, isolated stars")
    add(
        "--magnitudes",
        type=magnitude,
        nargs="+",
        metavar="M",
        help="a magnitude for each --comparison, then each --comparison-sky; nan if it is unknown",
    )
    one = stars.add_mutually_exclusive_group().add_argument
    one("--check", help="a steady star that is measured, but not divided by", **pair)
    one("--check-sky", help="the check star's RA and Dec", **place)
    add(
        "--search-radius",
        type=float,
        metavar="PIXELS",
        help="how far a star may be from its given position; default: 4.5, or 1.5 FWHM if more",
    )
    add(
        "--motion",
        type=float,
        nargs="+",
        metavar=("DX", "DY"),
        help="the target's motion among the stars: DX DY in pixels per frame, or 0 to hold it "
        "fixed; default: measured",
    )
    add = parser.add_argument_group("photometry").add_argument
    add("--frames-per-bin", type=int, metavar="N", help="the frames in each row; default: 1")
    add(
        "--time-bin-size",
        type=float,
        metavar="SECONDS",
        help="the duration of each row, in place of --frames-per-bin",
    )
    add(
        "--diameter",
        type=float,
        metavar="METRES",
        help="the telescope's diameter, for scintillation",
    )
    add(
        "--method",
        choices=["auto", "weighted", "aperture"],
        help="how the stars are measured; the default, auto, is weighted",
    )
    add("--aperture-radius", type=float, metavar="PIXELS", help="default: 1.6 star widths")
    add(
        "--fwhm",
        type=float,
        metavar="PIXELS",
        help="the stars' width; needed only if no star can be seen",
    )
    add(
        "--sky",
        type=float,
        metavar="E",
        help="the sky in electrons per pixel per frame; default: measured",
    )
    add(
        "--no-tracking",
        action="store_true",
        help="take the stars' positions and the seeing to be constant",
    )
    formats = ["ecsv", "csv", "fits", "pyote", "sora", "aavso"]
    add(
        "--format", choices=formats, help="the table's format; default: from the output's extension"
    )
    add_place(parser)
    add_follow(parser)
    add = parser.add_argument_group("--format aavso", "It also needs --magnitudes.").add_argument
    add("--observer", metavar="CODE", help="your AAVSO observer code")
    add("--star-id", metavar="NAME", help="the target's name or AUID; default: the header's object")
    add("--filter", metavar="CODE", help="such as V, SR or CV; default: from the header's filter")
    add("--chart", metavar="ID", help="the sequence or catalogue that gave the magnitudes")
    add("--comparison-name", metavar="NAME", help="the AUID or label of a single comparison")
    add("--check-name", metavar="NAME", help="the AUID or label of the check star")
    add("--notes", metavar="TEXT", help="a remark for every row")
