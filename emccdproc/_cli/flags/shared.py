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
    """Add the flags that all reducing commands take, and return the group on counting."""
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
        help="use the gain measured on the sky: where the frames prove it (auto), always, or never",
    )
    add("--saturation", type=float, metavar="ADU", help="the raw value at which samples saturate")
    add_threads(counting)
    add("--scheduler", metavar="ADDRESS", help="run on this dask cluster")
    frames = add_preprocessing(parser)
    frames.add_argument(
        "--trim", metavar="SECTION", help="keep only this section, such as '[1:512,:]'"
    )
    add_outliers(frames)
    add_calibration(parser, "--calibration-mask")
    add_effects(parser)
    add_series(parser)
    return counting


def _add_strategies(add: Any) -> None:
    names = ["optimal", "analogue", "analog", "pc", "pp", "combined"]
    add(
        "--strategy",
        type=str.lower,
        choices=names,
        default="optimal",
        help="how samples are turned into a flux; default: optimal",
    )
    add(
        "--light",
        choices=["auto", "steady", "varying"],
        help="whether 'optimal' takes the light as steady or varying, or finds out (auto)",
    )
    add(
        "--threshold",
        type=float,
        metavar="SIGMAS",
        help="the threshold in units of the read noise, for pc, pp and combined; default: the best "
        "one",
    )


def add_output(parser: ArgumentParser, what: str, *, plot: bool = True, text: str = "") -> None:
    """Add the flags for the output file and a figure."""
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help=text or f"FITS file for {what}"
    )
    if plot:
        parser.add_argument("--plot", metavar="FILE", help="also save a figure (.png, .pdf, .svg)")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def add_threads(group: Any) -> None:
    """Add the flag for the number of threads."""
    text = "the number of threads; default: one for each core, up to 8"
    group.add_argument("--threads", type=int, metavar="N", help=text)


def add_preprocessing(parser: ArgumentParser) -> Any:
    """Add the flags on how frames are preprocessed, and return their group."""
    group = parser.add_argument_group("frames")
    add_instruments(group)
    add = group.add_argument
    add(
        "--overscan",
        metavar="SECTION",
        help="measure the bias drift in this section, such as '[513:528,:]'",
    )
    add(
        "--drift",
        choices=["frame", "row", "none"],
        default="frame",
        help="correct the bias drift for each frame (default), for each row, or not at all",
    )
    return group


def add_gains(group: Any) -> None:
    """Add the flags for what the user knows of the camera's gains."""
    add = group.add_argument
    text = "electrons per adu, which gives the EM gain; needed for a camera without EM gain"
    add("--conversion-gain", type=float, metavar="E_PER_ADU", help=text)
    text = "the EM gain that was set; 1: no multiplication"
    add("--nominal-gain", type=float, metavar="GAIN", help=text)


def add_site(group: Any) -> None:
    """Add the flag for the observatory."""
    text = "the observatory: degrees east and north, and height in metres"
    group.add_argument("--site", type=float, nargs=3, metavar=("LON", "LAT", "M"), help=text)


def add_calibration(parser: ArgumentParser, mask: str) -> None:
    """Add the flags of a calibration, with ``mask`` as the name of the flag for its mask."""
    group = parser.add_argument_group("calibration")
    add = group.add_argument
    add(
        "--region",
        metavar="SECTION",
        help="fit only this section, such as a prescan or a dark corner",
    )
    add(mask, dest="mask", metavar="FILE", help="an image that is not 0 at pixels not to fit")
    add_gains(group)
    add(
        "--stages",
        type=int,
        metavar="N",
        help="the stages of the gain register; default: 604; 0: the exponential limit",
    )
    add(
        "--readout",
        choices=["+x", "-x", "+y", "-y"],
        help="the direction in which charge trails, as in --readout=-x",
    )


def add_camera(parser: ArgumentParser) -> None:
    """Add the flags for a model file, and for values that override it."""
    add = parser.add_argument_group(
        "camera", "A model file, or values, which override it."
    ).add_argument
    add("--model", metavar="FILE", help="a model from 'calibrate'")
    add("--response", type=float, metavar="ADU", help="adu per electron; default: 200")
    add(
        "--em-gain",
        type=float,
        metavar="GAIN",
        help="the EM gain; 1: no multiplication; needs --response",
    )
    add("--read-noise", type=float, metavar="ADU", help="default: 10")
    add("--bias", type=float, metavar="ADU", help="default: 500")
    add(
        "--dark-charge",
        type=float,
        metavar="E",
        help="electrons per pixel per frame; default: 0.005",
    )
    add(
        "--serial-cic",
        type=float,
        metavar="EVENTS",
        help="charge induced in the gain register, in events per pixel; default: 0",
    )


def add_place(parser: ArgumentParser) -> None:
    """Add the flags for the observatory and the target's place on the sky."""
    # A southern declination such as -21:03:07 is a value, not a flag.
    parser._negative_number_matcher = re.compile(r"^-\.?\d")
    group = parser.add_argument_group("place", "The defaults are the header's.")
    add = group.add_argument
    add_site(group)
    add(
        "--coordinates",
        nargs=2,
        metavar=("RA", "DEC"),
        help="the target's position: in degrees, or as 13:45:01.2 +21:03:07",
    )


def add_follow(parser: ArgumentParser) -> None:
    """Add the flag for a run that is still being written."""
    parser.add_argument(
        "--follow",
        type=float,
        metavar="SECONDS",
        help="keep the outputs up to date while the run is written; stop when it has not grown for "
        "this long",
    )
