"""The flags that several commands take."""

import re
from argparse import ArgumentParser
from typing import Any

from .effects import add_effects
from .inputs import FRAMES_HELP, add_instruments, add_series
from .outliers import add_outliers


def add_reduction(
    parser: ArgumentParser, *, strategies: bool = True, output: str = "", makes_flat: bool = False
) -> Any:
    """The frames, model, output and options that all reducing commands take."""
    parser.add_argument("frames", nargs="+", metavar="FRAMES", help=FRAMES_HELP)
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    dark = "its dark charge" if makes_flat else "no dark"
    add("--model", metavar="FILE", help=f"a model from 'calibrate'; {dark} is subtracted")
    add("--darks", nargs="+", metavar="DARKS", help="calibrate on these, and subtract them")
    if makes_flat:
        parser.set_defaults(self_calibrate=False, subtract_dark=False, flat=None)
    else:
        add("--self-calibrate", action="store_true", help="calibrate on the frames' darkest parts")
    add_output(parser, "the result", text=output)
    counting = parser.add_argument_group("counting" if strategies else "reduction")
    add = counting.add_argument
    if strategies:
        _add_strategies(add)
    else:
        parser.set_defaults(strategy="analogue", light=None, threshold=None)
    if not makes_flat:
        add("--subtract-dark", action="store_true", help="with --model: subtract its dark charge")
        add("--flat", metavar="FILE", help="an image of each pixel's response, without its bias")
    add("--mask", dest="pixel_mask", metavar="FILE", help="an image that is not 0 at bad pixels")
    add(
        "--follow-gain",
        choices=["auto", "yes", "no"],
        default="auto",
        help="use the gain that the sky shows: where it is proven, on your word, or not",
    )
    add("--saturation", type=float, metavar="ADU", help="the raw value at which samples saturate")
    add("--threads", type=int, metavar="N", help="default: the cores, up to 8")
    add("--scheduler", metavar="ADDRESS", help="run on this dask cluster")
    frames = add_preprocessing(parser)
    frames.add_argument("--trim", metavar="SECTION", help="keep only this, such as '[1:512,:]'")
    add_outliers(frames)
    add_calibration(parser, "--calibration-mask")
    add_effects(parser)
    add_series(parser)
    return counting


def _add_strategies(add: Any) -> None:
    names = ["optimal", "analogue", "analog", "pc", "pp", "combined"]
    add("--strategy", type=str.lower, choices=names, default="optimal", help="default: optimal")
    add("--light", choices=["auto", "steady", "varying"], help="what 'optimal' assumes of it")
    add("--threshold", type=float, metavar="SIGMAS", help="for pc, pp and combined; default: best")


def add_output(parser: ArgumentParser, what: str, *, plot: bool = True, text: str = "") -> None:
    """The output file, and a figure."""
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help=text or f"FITS file for {what}"
    )
    if plot:
        parser.add_argument("--plot", metavar="FILE", help="also save a figure (.png, .pdf, .svg)")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def add_preprocessing(parser: ArgumentParser) -> Any:
    """The flags on how frames are preprocessed. Return their group."""
    group = parser.add_argument_group("frames")
    add_instruments(group)
    add = group.add_argument
    add("--overscan", metavar="SECTION", help="take the drift from here, such as '[513:528,:]'")
    add(
        "--drift", choices=["frame", "row", "none"], default="frame", help="follow the bias by this"
    )
    return group


def add_calibration(parser: ArgumentParser, mask: str) -> None:
    """The options of a calibration, with this name for its mask."""
    add = parser.add_argument_group("calibration").add_argument
    add("--region", metavar="SECTION", help="fit only this, such as a prescan or a dark corner")
    add(mask, dest="mask", metavar="FILE", help="an image that is not 0 at pixels not to fit")
    add(
        "--conversion-gain",
        type=float,
        metavar="E_PER_ADU",
        help="gives the EM gain; needed if there is none",
    )
    add("--nominal-gain", type=float, metavar="GAIN", help="the EM gain set; 1: no multiplication")
    add("--stages", type=int, metavar="N", help="default: 604; 0: the exponential limit")
    add("--readout", choices=["+x", "-x", "+y", "-y"], help="where charge trails, as --readout=-x")


def add_camera(parser: ArgumentParser) -> None:
    """A model file, or its values."""
    add = parser.add_argument_group(
        "camera", "A model file, or values, which override it."
    ).add_argument
    add("--model", metavar="FILE", help="a model from 'calibrate'")
    add("--response", type=float, metavar="ADU", help="per electron; default: 200")
    add("--em-gain", type=float, metavar="GAIN", help="1: no multiplication; needs --response")
    add("--read-noise", type=float, metavar="ADU", help="default: 10")
    add("--bias", type=float, metavar="ADU", help="default: 500")
    add("--dark-charge", type=float, metavar="E", help="per pixel per frame; default: 0.005")
    add("--serial-cic", type=float, metavar="EVENTS", help="per pixel; default: 0")


def add_place(parser: ArgumentParser) -> None:
    """Add the flags for the observatory and the target's place on the sky."""
    # A southern declination such as -21:03:07 is a value, not a flag.
    parser._negative_number_matcher = re.compile(r"^-\.?\d")
    add = parser.add_argument_group("place", "The defaults are the header's.").add_argument
    add("--site", type=float, nargs=3, metavar=("LON", "LAT", "M"), help="degrees east and north")
    add(
        "--coordinates",
        nargs=2,
        metavar=("RA", "DEC"),
        help="of the target: degrees, or 13:45:01.2 +21:03:07",
    )


def add_follow(parser: ArgumentParser) -> None:
    """Add the flag for a run that is still being written."""
    parser.add_argument(
        "--follow",
        type=float,
        metavar="SECONDS",
        help="keep the outputs up to date while the run grows; end when it has not for so long",
    )
