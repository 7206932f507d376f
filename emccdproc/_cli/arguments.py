"""The commands and their flags."""

from argparse import ArgumentParser
from typing import Any, NoReturn

from .._version import __version__

_FRAMES = "FITS, TIFF, SIF or SPE files, folders or globs"


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def make_parser() -> ArgumentParser:
    """The parser. Each command's ``module`` holds a function of its name."""
    parser = _Parser(prog="emccdproc", description="Photon counting for electron-multiplying CCDs.")
    parser.add_argument("--version", action="version", version=f"emccdproc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for define, module, summary in (
        (_demo, "demo", "simulate a camera, reduce its frames and compare with the truth"),
        (_info, "info", "show what files hold, and the settings in their headers"),
        (_calibrate, "reduce", "measure a camera mode from darks or flats"),
        (_count, "reduce", "measure the flux in frames"),
        (_lucky, "reduce", "keep, align and count the sharpest frames"),
        (_simulate, "predict", "write simulated raw frames"),
        (_plan, "predict", "find the best frame rate and strategy for a source"),
    ):
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(define.__name__[1:], help=summary, description=description)
        command.set_defaults(module=module)
        define(command)
    return parser


def _demo(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="emccdproc-demo", metavar="DIR", help="default: %(default)s")
    add("--overwrite", action="store_true", help="replace the files of an earlier demo")
    add("--lucky", action="store_true", help="split a close double by lucky imaging")


def _info(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILES", help=_FRAMES)
    _instruments(parser)


def _calibrate(parser: ArgumentParser) -> None:
    parser.add_argument("darks", nargs="+", metavar="DARKS", help=_FRAMES)
    _output(parser, "the model")
    _conditioning(parser)
    _calibration(parser, "--mask")
    add = parser.add_argument_group("photon transfer").add_argument
    add("--photon-transfer", action="store_true", help="the files are flats, one for each level")
    add("--bias", metavar="ADU|FILE", help="the level without light, or unlit frames")
    add("--read-noise", type=float, metavar="ADU", help="if the bias is not unlit frames")


def _count(parser: ArgumentParser) -> None:
    add = _reduction(parser).add_argument
    add("--frames-per-bin", type=int, metavar="N", help="write a cube of time bins")
    add("--scheduler", metavar="ADDRESS", help="count on this dask cluster")


def _lucky(parser: ArgumentParser) -> None:
    _reduction(parser)
    add = parser.add_argument_group("lucky imaging").add_argument
    add("--keep", type=float, nargs="+", default=[0.1], metavar="F", help="fractions; default: 0.1")
    add("--guide", type=float, nargs=2, metavar=("X", "Y"), help="the guide star, pixels from 0")
    add("--oversample", type=int, default=1, metavar="N", help="align on a grid N times finer")
    add("--fwhm", type=float, metavar="PIXELS", help="width of a speckle; default: measured")
    add("--search-radius", type=float, metavar="PIXELS", help="default: 1.5 times the seeing")


def _reduction(parser: ArgumentParser) -> Any:
    parser.add_argument("frames", nargs="+", metavar="FRAMES", help=_FRAMES)
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--model", metavar="FILE", help="a model from 'calibrate'; no dark is subtracted")
    add("--darks", nargs="+", metavar="DARKS", help="calibrate on these, and subtract them")
    add("--self-calibrate", action="store_true", help="calibrate on the frames' darkest parts")
    _output(parser, "the result")
    counting = parser.add_argument_group("counting")
    add = counting.add_argument
    names = ["optimal", "analogue", "analog", "pc", "pp", "combined"]
    add("--strategy", type=str.lower, choices=names, default="optimal", help="default: optimal")
    add("--light", choices=["auto", "steady", "varying"], help="what 'optimal' assumes of it")
    add("--threshold", type=float, metavar="SIGMAS", help="for pc, pp and combined; default: best")
    add("--subtract-dark", action="store_true", help="with --model: subtract its dark charge")
    add("--saturation", type=float, metavar="ADU", help="the raw value at which samples saturate")
    add("--threads", type=int, metavar="N", help="default: the cores, up to 8")
    add = _conditioning(parser).add_argument
    add("--trim", metavar="SECTION", help="keep only this, such as '[1:512,:]'")
    add("--no-cosmic-rays", action="store_true", help="do not look for cosmic rays")
    _calibration(parser, "--calibration-mask")
    return counting


def _output(parser: ArgumentParser, what: str, *, plot: bool = True) -> None:
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help=f"FITS file for {what}"
    )
    if plot:
        parser.add_argument("--plot", metavar="FILE", help="also save a figure (.png, .pdf, .svg)")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def _instruments(group: Any) -> None:
    group.add_argument("--instruments", metavar="FILE", help="TOML file of header keywords")


def _conditioning(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("frames")
    _instruments(group)
    add = group.add_argument
    add("--overscan", metavar="SECTION", help="take the drift from here, such as '[513:528,:]'")
    add(
        "--drift", choices=["frame", "row", "none"], default="frame", help="follow the bias by this"
    )
    return group


def _calibration(parser: ArgumentParser, mask: str) -> None:
    add = parser.add_argument_group("calibration").add_argument
    add("--region", metavar="SECTION", help="fit only this, such as a prescan or a dark corner")
    add(mask, dest="mask", metavar="FILE", help="an image that is not 0 at pixels not to fit")
    add("--conversion-gain", type=float, metavar="E_PER_ADU", help="gives the model an EM gain")
    add("--nominal-gain", type=float, metavar="GAIN", help="sets only the register's shape")
    add("--stages", type=int, metavar="N", help="default: 604; 0: the exponential limit")
    add("--readout", choices=["+x", "-x", "+y", "-y"], help="where charge trails, as --readout=-x")


def _camera(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "camera", "A model file, or values, which override it."
    ).add_argument
    add("--model", metavar="FILE", help="a model from 'calibrate'")
    add("--response", type=float, metavar="ADU", help="per electron; default: 200")
    add("--read-noise", type=float, metavar="ADU", help="default: 10")
    add("--bias", type=float, metavar="ADU", help="default: 500")
    add("--dark-charge", type=float, metavar="E", help="per pixel per frame; default: 0.005")
    add("--serial-cic", type=float, metavar="EVENTS", help="per pixel; default: 0")


def _simulate(parser: ArgumentParser) -> None:
    _output(parser, "the frames", plot=False)
    add = parser.add_argument
    add("--flux", default="0", metavar="E|FILE", help="per pixel per frame, or an image of it")
    add("-n", "--n-frames", type=int, default=100, metavar="N", help="default: 100")
    add("--shape", type=int, nargs=2, metavar=("NY", "NX"), help="default: 64 64")
    add("--exposure", type=float, metavar="SECONDS", help="written as EXPTIME")
    add("--speckle", type=float, default=0, metavar="VARIANCE", help="0: steady; 1: full speckle")
    add("--cosmic-ray-rate", type=float, default=0, metavar="HITS", help="per frame")
    add("--seed", type=int, help="the same seed gives the same frames")
    _camera(parser)


def _plan(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--rate", type=float, required=True, metavar="E_PER_S", help="electrons from the source")
    add("--pixels", type=float, default=1, metavar="N", help="that share its light; default: 1")
    add("--background", type=float, default=0, metavar="E_PER_S", help="sky and dark, per pixel")
    add("--duration", type=float, default=60, metavar="SECONDS", help="default: 60")
    add("--dead-time", type=float, default=0, metavar="SECONDS", help="lost in each frame")
    add("--max-frame-rate", type=float, metavar="HZ", help="the fastest that the camera runs")
    add("--plot", metavar="FILE", help="also save a figure (.png, .pdf, .svg)")
    add("--overwrite", action="store_true", help="replace a figure that exists")
    _camera(parser)
