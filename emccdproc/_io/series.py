"""Frames together with what their files do not say."""

from __future__ import annotations

import copy
import os
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._units import whole_number
from .facts import Facts
from .formats import Choices


class FrameSeries:
    """Frames, with the times, mask, unit or layout that their files lack or get wrong.

    Every task takes one as its ``frames``, alone or in a list. What is given here prevails over
    the headers. Nothing is read until then, but for a file of times.

    Parameters
    ----------
    frames : frames in any form
        As in `count_photons`.
    start : `~astropy.time.Time`, `~datetime.datetime` or str, optional
        When the first frame began; UTC unless it says otherwise. Alone, it moves all the frames'
        own stamps alike. With ``cycle``, it replaces them.
    exposure : float or `~astropy.units.Quantity`, optional
        The seconds for which each frame was exposed.
    cycle : float or `~astropy.units.Quantity`, optional
        The seconds from one frame to the next. It replaces any stamps within a file, but each file
        keeps its own start.
    times : `~astropy.time.Time`, array or path, optional
        The middle of each frame's exposure: as dates, Unix times, or seconds since the first frame
        began. A text file has one to a line, or a column headed ``time``, ``mjd`` or ``jd``.
    stamp : {"start", "middle", "end"}, optional
        The moment of an exposure that the frames' stamps mark, or ``times`` if those are given.
        It overrides what the header, a column's name or the camera's convention says.
    mask : array or path, optional
        An image that is not zero at bad pixels, or a cube with one for each frame. It adds to any
        mask that the frames have.
    unit : {"adu", "electron"}, optional
        What the samples are.
    dataset : str or int, optional
        The HDF5 dataset or FITS extension that holds the frames.
    position, channel : int or str, optional
        Which to take from a microscope's TIFF file: a number from 0, or a name.
    shape : (int, int), optional
        The rows and columns of a frame, for files of bare samples.
    dtype : `~numpy.dtype` or str, optional
        The type of those samples. The default is little-endian uint16; ``">u2"`` is big-endian.
    offset : int, optional
        The bytes before the first of them.

    Examples
    --------
    >>> import numpy as np
    >>> import emccdproc as em
    >>> cube = np.full((3, 8, 8), 500)
    >>> series = em.FrameSeries(cube, start="2024-03-01T04:00:00", exposure=0.1, cycle=0.125)
    >>> print(em.frame_times(series)["time"][-1])
    2024-03-01T04:00:00.300000
    """

    def __init__(
        self,
        frames: Any,
        *,
        start: Any = None,
        exposure: Any = None,
        cycle: Any = None,
        times: Any = None,
        stamp: str | None = None,
        mask: Any = None,
        unit: Any = None,
        dataset: str | int | None = None,
        position: int | str | None = None,
        channel: int | str | None = None,
        shape: tuple[int, int] | None = None,
        dtype: Any = None,
        offset: int | None = None,
    ) -> None:
        self._frames = frames
        self._facts = Facts(start, exposure, cycle, times, mask, unit, stamp)
        self._choices = _choices(dataset, position, channel, shape, dtype, offset)

    def __repr__(self) -> str:
        simple = isinstance(self._frames, str | os.PathLike)
        return f"<FrameSeries of {self._frames if simple else type(self._frames).__name__}>"


def unpack(series: FrameSeries) -> tuple[Any, Choices, Facts]:
    """Return a series' frames, its choices of what to read, and the facts that the user gave."""
    return series._frames, series._choices, series._facts


def with_choices(frames: Any, choices: Choices) -> FrameSeries:
    """Return a series that reads its files with these choices."""
    series = FrameSeries(frames)
    series._choices = choices
    return series


def borrowed(series: FrameSeries) -> FrameSeries:
    """Return a copy of a series whose choices apply only where its files leave a choice."""
    other = copy.copy(series)
    other._choices = replace(series._choices, borrowed=True)
    return other


def with_frames(series: FrameSeries, frames: Any) -> FrameSeries:
    """Return a copy of a series with other frames, and the same choices and facts."""
    other = copy.copy(series)
    other._frames = frames
    return other


def _choices(
    dataset: Any, position: Any, channel: Any, shape: Any, dtype: Any, offset: Any
) -> Choices:
    if shape is None and (dtype is not None or offset is not None):
        raise InputError("dtype and offset describe bare samples, so they need a shape too.")
    if shape is not None:
        if np.shape(shape) != (2,):
            raise InputError(f"shape must be one frame's rows and columns, not {shape!r}.")
        shape = whole_number(shape[0], "shape"), whole_number(shape[1], "shape")
    if dtype is not None:
        try:
            kind = np.dtype(dtype)
        except (TypeError, ValueError, SyntaxError):
            kind = np.dtype(object)
        if kind.kind not in "iuf" or kind.itemsize > 8:
            raise InputError(f"dtype must be a type such as uint16 or >f4, not {dtype!r}.")
        dtype = kind.str
    position, channel = (
        value if value is None or isinstance(value, str) else whole_number(value, name, least=0)
        for name, value in (("position", position), ("channel", channel))
    )
    return Choices(
        dataset=None if dataset is None else str(dataset),
        position=position,
        channel=channel,
        shape=shape,
        dtype=dtype,
        offset=None if offset is None else whole_number(offset, "offset", least=0, most=2**62),
    )
