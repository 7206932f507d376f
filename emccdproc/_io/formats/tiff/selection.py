"""Which planes of a microscope's TIFF file are one series of frames."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...._errors import FileError, InputError
from ..base import Choices, damaged, unsupported
from . import micromanager, ome
from .pages import KIND

# tifffile's letters for the axes.
_POSITION, _CHANNEL = "R", "C"


@dataclass
class Selection:
    """The frames: some of tifffile's series, and the numbers of the planes in each."""

    series: list[Any]
    planes: list[np.ndarray]
    #: The position and channel, from 0.
    position: int = 0
    channel: int = 0
    #: The position and channel in words, where the file has several.
    view: str | None = None
    #: The files that this selection covers, so that they are not read again.
    files: Sequence[str] = field(default_factory=list)

    def pages(self) -> list[Any]:
        """Return the page of each frame."""
        pairs = zip(self.series, self.planes, strict=True)
        return [series[int(plane)] for series, planes in pairs for plane in planes]


def select(tiff: Any, path: str, choices: Choices) -> Selection:
    """Return the frames of the position and channel that were chosen, or of the only ones."""
    every = list(tiff.series)
    structured = tiff.is_ome or tiff.is_micromanager
    if not structured and any(math.prod(s.shape[:-2]) > tiff.filehandle.size for s in every):
        raise damaged(path, KIND, "it describes more frames than it has bytes")
    single_planes = choices.position is None and all(len(s.shape) == 2 for s in every)
    if len(every) > 1 and (single_planes or not structured):  # pages that were written one by one
        chosen_index("position", choices.position, [""], path, choices)
        chosen_index("channel", choices.channel, [""], path, choices)
        chosen = Selection(every, [_frames(s, _planes(s), path) for s in every])
        chosen.files = _files(chosen.pages()) if structured else []
        return chosen
    positions, channels = _names(tiff)
    grids = [(series, grid) for series in every for grid in _split(series, _POSITION)]
    several_files = any(series.is_multifile for series in every)
    wanted = choices.position
    if wanted is None and several_files:  # a file for each position says which is meant
        own = os.path.abspath(path)
        here = [i for i, (s, grid) in enumerate(grids) if own in _files([s[p] for p in grid.flat])]
        wanted = here[0] if len(here) == 1 else None
    position = chosen_index("position", wanted, _labels(positions, len(grids)), path, choices)
    series, grid = grids[position]
    axes = series.axes[:-2]
    # Programs call a plain stack's one axis whatever they like, often channels.
    lone = np.count_nonzero(np.array(grid.shape) > 1) < 2 and not tiff.is_micromanager
    named = choices.channel is not None and not choices.borrowed
    n_channels = grid.shape[axes.index(_CHANNEL)] if _CHANNEL in axes and (named or not lone) else 1
    channel = chosen_index("channel", choices.channel, _labels(channels, n_channels), path, choices)
    if n_channels > 1:
        grid = grid.take([channel], axes.index(_CHANNEL))
    planes = _frames(series, grid, path)
    if structured:
        planes = _without_untaken(series, planes, path)
    words = [f"position {position}"] * (len(grids) > 1) + [f"channel {channel}"] * (n_channels > 1)
    chosen = Selection([series], [planes], position, channel, ", ".join(words) or None)
    if several_files:
        whole = choices.position is not None
        chosen.files = _files([p for s in every for p in s] if whole else chosen.pages())
    return chosen


def _planes(series: Any) -> np.ndarray:
    """Return the planes' numbers, along the series' own axes."""
    return np.arange(int(np.prod(series.shape[:-2]))).reshape(series.shape[:-2])


def _split(series: Any, axis: str) -> list[np.ndarray]:
    planes, axes = _planes(series), series.axes[:-2]
    return (
        np.split(planes, planes.shape[axes.index(axis)], axes.index(axis))
        if axis in axes
        else [planes]
    )


def _frames(series: Any, grid: np.ndarray, path: str) -> np.ndarray:
    if np.count_nonzero(np.array(grid.shape) > 1) > 1:
        what = f"has shape {series.shape} along {series.axes}: a stack at each time"
        raise unsupported(path, what, "Save one slice's frames in a file of their own.")
    return grid.reshape(-1)


def _without_untaken(series: Any, planes: np.ndarray, path: str) -> np.ndarray:
    """Return the planes that were taken before the run stopped. Refuse a gap among them."""
    taken = np.flatnonzero([series[int(plane)] is not None for plane in planes])
    if not taken.size or np.any(np.diff(taken) > 1):
        raise FileError(
            f"{path} lacks frames in the middle of its series. Put all the files of the series in "
            "one folder, under the names that they were given."
        )
    return planes[taken]


def _files(pages: list[Any]) -> list[str]:
    names = dict.fromkeys(page.parent.filehandle.path for page in pages if page is not None)
    return [os.path.abspath(name) for name in names]


def _names(tiff: Any) -> tuple[list[str], list[str]]:
    """Return the names of the positions and of the channels."""
    if summary := tiff.is_micromanager and (tiff.micromanager_metadata or {}).get("Summary"):
        return micromanager.names(summary)
    return ome.names(tiff.ome_metadata) if tiff.is_ome else ([], [])


def _labels(names: list[str], count: int) -> list[str]:
    return names[:count] if len(names) >= count else [""] * count


def chosen_index(
    what: str, wanted: int | str | None, names: list[str], path: str, choices: Choices
) -> int:
    """Return the number of the position or channel that is wanted by its number or its name."""
    if len(names) == 1 and (wanted is None or choices.borrowed):
        return 0
    if wanted in names:
        return names.index(str(wanted))
    if str(wanted).isdecimal() and int(str(wanted)) < len(names):
        return int(str(wanted))
    listing = ", ".join(f"{i} {name}".strip() for i, name in enumerate(names[:12]))
    problem = f"holds {len(names)} {what}s" if wanted is None else f"has no {what} {wanted}"
    raise InputError(
        f"{path} {problem}. Choose one ({listing}) with --{what}, or FrameSeries(path, {what}=...)."
    )
