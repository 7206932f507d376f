"""The flags of ``emccdproc flat``."""

from argparse import ArgumentParser

from .shared import add_reduction

SUMMARY = "make a flat field from dome or twilight frames"


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    add_reduction(parser, strategies=False, output="FITS file for the flat", makes_flat=True)
