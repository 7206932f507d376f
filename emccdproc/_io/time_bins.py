"""Cutting a run into bins of one duration, which begin anew after each pause."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._errors import InputError
from .binning import Binning

# An interval of this many cycles is a pause. One or two lost frames are not.
_PAUSE = 3.5
# The cycle is the lower quartile of this many intervals around, so it may change during a run.
_AROUND = 9
# A frame whose middle is on the edge between two bins, to this share of a cycle, joins the later.
_ROUNDING = 0.01


class TimeBins:
    """Assigns frames to time bins as their times arrive, and keeps the `Binning` so far."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.binning = Binning(1, starts=np.zeros(1, np.int64))
        self.n_frames = 0
        #: The last few times; and the first one since the last pause, with the cycle there.
        self._recent, self._origin, self._cycle = np.zeros(0), np.nan, np.nan

    def extend(self, middles: np.ndarray | None) -> None:
        """Place the next frames, by the seconds to the middles of their exposures."""
        if middles is None or not np.isfinite(middles).all():
            raise InputError(
                "time_bin_size needs a time for every frame. Give their cycle or their times with "
                "FrameSeries (--cycle, --times), or use frames_per_bin."
            )
        times, n_old = np.append(self._recent, middles), max(len(self._recent) - 1, 0)
        first = max(self.n_frames - 1, 0)
        self._recent, self.n_frames = times[-_AROUND:].copy(), self.n_frames + len(middles)
        if len(times) < 2:
            return
        steps = np.diff(times)
        cycles = ndimage.percentile_filter(np.abs(steps), 25, _AROUND, mode="mirror")
        # From here on, the arrays begin at the last frame that had been placed.
        times, steps, cycles = times[n_old:], steps[n_old:], np.append(cycles, cycles[-1])[n_old:]
        paused = (steps < 0) | ((steps > _PAUSE * cycles[:-1]) & (cycles[:-1] > 0))
        openings, part = np.flatnonzero(np.append(True, paused)), np.cumsum(np.append(0, paused))
        origins, cycles = times[openings], cycles[openings]
        if first:
            origins[0], cycles[0] = self._origin, self._cycle
        self._origin, self._cycle = origins[-1], cycles[-1]
        slots = (times - (origins - (0.5 + _ROUNDING) * cycles)[part]) // self._seconds
        new = first + 1 + np.flatnonzero(paused | (np.diff(slots) != 0))
        starts = np.append(self.binning.firsts(first + 1), new)
        self.binning = Binning(max(round(self.n_frames / len(starts)), 1), starts=starts)
