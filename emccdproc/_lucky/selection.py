"""Ranking the frames, and the table that says which are kept and how far they move."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._errors import InputError, warn
from .._preprocess.geometry import Section
from .alignment import Alignment
from .guide import edge_margin
from .measures import fair_brightness

#: A warning is given if the guide is beyond the search radius in over this fraction of the frames.
_MOST_STRAYED = 0.1
#: A warning is given if less than this fraction of the frames asked for can be kept.
_LEAST_KEPT = 0.95


def frame_quality(measures: np.ndarray, alignment: Alignment, trim: Section) -> np.ndarray:
    """Return each frame's sharpness over its brightness; NaN for frames that must not be kept.

    For a star that is the share of its light in the brightest speckle. For an extended target it
    is the contrast of the fine detail over that of the reference image.
    """
    guide, present = alignment.guide, np.isfinite(measures["x"])
    if not np.nanmedian(measures["brightness"]) > 0:
        raise InputError(
            "The guide star is missing from most frames. Choose one that stays in the field, "
            "or exclude the frames that lack it."
        )
    x, y = guide.positions(measures).T
    from_centre = np.hypot(measures["x"] - guide.centre[0], measures["y"] - guide.centre[1])
    rows, columns = trim
    if (offsets := guide.path.offsets) is not None and guide.path.lost is not None:
        expected = offsets + np.array([guide.x - columns.start, guide.y - rows.start])
        size = columns.stop - columns.start, rows.stop - rows.start
        present &= ~guide.path.lost & np.all((expected >= 0) & (expected < size), axis=1)
    strayed = from_centre > guide.radius - 0.5
    if (share := np.sum(strayed & present) / max(present.sum(), 1)) > _MOST_STRAYED:
        warn(
            f"In {share:.0%} of the frames the guide star is at or beyond the search radius of "
            f"{guide.radius:.0f} pixels, so they cannot be kept. Raise the search radius."
        )
    usable = present & ~strayed
    if alignment.method == "star":  # part of an extended target serves as well as all of it
        to_edges = [x - columns.start, columns.stop - 1 - x, y - rows.start, rows.stop - 1 - y]
        usable &= np.min(to_edges, axis=0) >= edge_margin(guide.width)
    return np.where(usable, measures["sharpness"] / fair_brightness(measures["brightness"]), np.nan)


def select_frames(
    measures: np.ndarray,
    quality: np.ndarray,
    alignment: Alignment,
    fractions: list[float],
    oversample: int,
) -> tuple[QTable, list[int]]:
    """Return the table of frames, and the number of frames to keep for each of ``fractions``.

    The fractions are of the frames that are not masked whole.
    """
    usable, present = np.isfinite(quality), np.isfinite(measures["x"])
    if not usable.any():
        raise InputError(
            "The guide star is too near an edge in every frame. Choose another, or a larger window."
        )
    wanted = [max(round(fraction * int(present.sum())), 1) for fraction in fractions]
    numbers = [min(n, int(usable.sum())) for n in wanted]
    if max(numbers) < _LEAST_KEPT * max(wanted):
        warn(f"The guide is at an edge or unseen in many frames, so only {max(numbers)} are kept.")
    rank = np.argsort(np.argsort(-quality, kind="stable"), kind="stable")
    positions = alignment.guide.positions(measures)
    mean = positions[usable].mean(axis=0)
    shifts = np.rint(np.nan_to_num(np.rint(mean) - positions) * oversample) / oversample
    table = QTable(
        {
            "frame": np.arange(len(quality)),
            "quality": quality,
            "rank": rank,
            "flux": measures["flux"] * u.electron,
            "x": positions[:, 0] * u.pix,
            "y": positions[:, 1] * u.pix,
            "shift": shifts * u.pix,
            "kept": rank < numbers[0],
        },
        meta={
            "mean_x": float(mean[0]),
            "mean_y": float(mean[1]),
            "fwhm": alignment.fwhm,
            "align": alignment.method,
            "width": alignment.guide.width,
            "n_stars": 1 + len(alignment.companions) if alignment.method == "star" else 0,
        },
    )
    return table, numbers


def mark_flips(table: QTable, flipped: np.ndarray, trim: Section) -> None:
    """Add the column ``flipped``, and give the guide's place in those frames as they were read."""
    table["flipped"] = flipped
    for name, span in zip("yx", trim, strict=True):
        table[name][flipped] = (span.start + span.stop - 1) * u.pix - table[name][flipped]
