"""The flags of ``emccdproc plan``."""

from argparse import ArgumentParser

from .shared import add_camera

SUMMARY = "find the best gain, frame rate and duration for a star"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add(
        "--rate",
        type=float,
        required=True,
        metavar="E_PER_S",
        help="electrons per second from the source",
    )
    add("--fwhm", type=float, metavar="PIXELS", help="the star's width")
    add(
        "--pixels",
        type=float,
        default=1,
        metavar="N",
        help="the star's noise-equivalent area, in place of --fwhm; default: 1",
    )
    add(
        "--background",
        type=float,
        default=0,
        metavar="E_PER_S",
        help="sky and dark current, in electrons per second per pixel",
    )
    either = parser.add_mutually_exclusive_group().add_argument
    either(
        "--duration",
        type=float,
        default=60,
        metavar="SECONDS",
        help="the time spent observing; default: 60",
    )
    either(
        "--snr",
        type=float,
        metavar="RATIO",
        help="find the duration that reaches this signal-to-noise ratio",
    )
    add(
        "--dead-time",
        type=float,
        default=0,
        metavar="SECONDS",
        help="the time in each frame that collects no light",
    )
    add("--max-frame-rate", type=float, metavar="HZ", help="the fastest that the camera runs")
    add("--em-gains", type=float, nargs="+", metavar="GAIN", help="EM gains to choose among")
    add("--conventional", metavar="FILE", help="also consider this model of the conventional port")
    add(
        "--conventional-frame-rate",
        type=float,
        metavar="HZ",
        help="the fastest that the conventional port runs",
    )
    add(
        "--register-capacity",
        type=float,
        default=400_000,
        metavar="E",
        help="the output electrons up to which the gain register is linear; default: 400000",
    )
    add("--full-well", type=float, metavar="E", help="the electrons that a pixel holds")
    add("--plot", metavar="FILE", help="also save a figure (.png, .pdf, .svg)")
    add("--overwrite", action="store_true", help="replace a figure that exists")
    add_camera(parser)
