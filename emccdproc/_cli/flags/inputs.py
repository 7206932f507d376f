"""The flags on how files are read."""

from typing import Any

FRAMES_HELP = "FITS, TIFF, SIF or SPE files, folders or globs"


def add_instruments(group: Any) -> None:
    """The file of header keywords."""
    group.add_argument("--instruments", metavar="FILE", help="TOML file of header keywords")
