"""The flags on how files are read, and on what they do not say. They mirror `FrameSeries`."""

from argparse import ArgumentParser
from typing import Any

FRAMES_HELP = "FITS, TIFF, SIF, SPE, SER, HDF5, NumPy or raw files, folders or globs"


def add_instruments(group: Any) -> None:
    """Add the flag for a file that names a camera's header keywords."""
    group.add_argument(
        "--instruments", metavar="FILE", help="a TOML file that names your camera's header keywords"
    )


def add_layout(parser: ArgumentParser, *, unit: bool = True) -> Any:
    """Add the flags for where the frames are in their files, and return their group."""
    group = parser.add_argument_group(
        "files", "For files that hold several series, or have no header."
    )
    add = group.add_argument
    add("--dataset", metavar="NAME", help="the HDF5 dataset or FITS extension to read")
    add("--position", metavar="N|NAME", help="the stage position in a TIFF file, from 0")
    add("--channel", metavar="N|NAME", help="the channel in a TIFF file, from 0")
    add(
        "--raw-shape",
        type=int,
        nargs=2,
        metavar=("NY", "NX"),
        help="the rows and columns of frames that have no header",
    )
    add(
        "--raw-dtype",
        metavar="TYPE",
        help="the type of their samples; default: uint16; big-endian: '>u2'",
    )
    add(
        "--raw-offset",
        type=int,
        metavar="BYTES",
        help="the bytes before the first frame; default: 0",
    )
    if unit:
        add(
            "--unit",
            choices=["adu", "electron"],
            help="the samples' unit, whatever the header says",
        )
    return group


def add_series(parser: ArgumentParser) -> None:
    """Add the flags for the layout, and for the science frames' bad pixels and times."""
    add_layout(parser).add_argument(
        "--bad-pixels", metavar="FILE", help="an image that is not 0 at pixels to leave out"
    )
    add = parser.add_argument_group("times", "These replace the frames' own.").add_argument
    add(
        "--start",
        metavar="DATE",
        help="the start of the first frame, in UTC: 2024-03-01T04:00:00.25",
    )
    add("--exposure", type=float, metavar="SECONDS", help="the exposure of one frame")
    add("--cycle", type=float, metavar="SECONDS", help="the time from one frame to the next")
    add(
        "--stamp",
        choices=("start", "middle", "end"),
        help="the moment of the exposure that the time stamps or --times mark",
    )
    add("--times", metavar="FILE", help="a text file with the middle of each frame's exposure")
