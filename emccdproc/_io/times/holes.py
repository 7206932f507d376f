"""Times for the frames whose stamps are blank or malformed, from the frames around them."""

from __future__ import annotations

import math

import numpy as np

# Frames that would be this many usual cycles apart have a pause among them.
_PAUSE = 1.5


def filled(times: np.ndarray, step: float = math.nan) -> np.ndarray:
    """Return the times with each NaN estimated. ``step`` is the cycle, if only one is known.

    Frames are spaced evenly between their neighbours. At the ends of the series, and before a
    pause, they are extrapolated at the usual cycle.
    """
    known, holes = np.flatnonzero(np.isfinite(times)), np.flatnonzero(~np.isfinite(times))
    if not known.size or not holes.size:
        return times
    steps = np.diff(times[known]) / np.diff(known)
    if steps.size:  # the median is 0 if the clock ticks more slowly than the frames come
        step = float(np.percentile(steps, 50, method="lower") or steps.mean())
    following = np.searchsorted(known, holes)
    pace = np.concatenate([[step], np.where(steps > _PAUSE * step, step, steps), [step]])
    anchors = known[np.maximum(following - 1, 0)]
    times = times.copy()
    times[holes] = times[anchors] + (holes - anchors) * pace[following]
    return times
