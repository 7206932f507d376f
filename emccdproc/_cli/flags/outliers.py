"""The flags on cosmic rays and other outliers."""

import re
from argparse import ArgumentTypeError
from typing import Any


def add_outliers(group: Any) -> None:
    """Add the flags to a group of a parser."""
    add = group.add_argument
    add("--no-cosmic-rays", action="store_true", help="do not look for cosmic rays or odd frames")
    add(
        "--protect",
        action="append",
        type=_region,
        metavar="REGION",
        help="reject no cosmic rays in this region: X,Y,RADIUS in pixels from 0, or a section; may "
        "be repeated",
    )
    add_exclude(group)


def add_exclude(group: Any) -> None:
    """Add the flag that leaves frames out."""
    group.add_argument(
        "--exclude",
        action="extend",
        type=_frames,
        metavar="FRAMES",
        help="the frames to leave out, counted from 0, such as 77,100-119",
    )


def _region(text: str) -> Any:
    if text.startswith("["):
        return text
    try:
        x, y, radius = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is neither X,Y,RADIUS nor a section such as '[10:20,30:40]'"
        ) from None
    return x, y, radius


def _frames(text: str) -> list[range]:
    spans = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise ArgumentTypeError(f"{text!r} is not a list of frames such as 77,100-119")
        spans.append(span)
    return spans
