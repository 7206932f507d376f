"""What a series of stamps shows: a clock that is too coarse, lost frames and pauses."""

from __future__ import annotations

import math

import numpy as np

# No clock ticks more slowly. Stamps that repeat for longer than this are those of whole runs.
LONGEST_TICK = 1.001
# An interval counts as a lost frame if it is this much of a cycle too long, and later frames do
# not catch up, as they do after a stamp that the computer merely wrote late.
_LATE = 0.6
# A stamp that was merely written late is caught up within this many frames.
_CATCH_UP = 8
# Stamps that repeat less often than this share of their changes come from a busy computer, and
# are no sign of a slow clock.
_FEW_REPEATS = 0.05
# With more scatter than this in the intervals, as a part of the cycle, a lost frame cannot be seen.
_IRREGULAR = 0.2


def spread_over_ticks(
    stamps: np.ndarray, cycle: float, exposure: float
) -> tuple[np.ndarray, float]:
    """Return times for frames that come faster than their clock ticks, and that tick.

    A stamp is taken to be the true time with its further digits cut off. The tick is 0, and the
    times are NaN, wherever the stamps do not repeat in this way.
    """
    times, changes = np.full(len(stamps), np.nan), np.diff(stamps)
    steps = changes[(changes > 0) & (changes < LONGEST_TICK)]
    if not steps.size or not np.any(changes == 0):
        return times, 0.0
    tick = float(np.percentile(steps, 25))
    if np.count_nonzero(changes == 0) < _FEW_REPEATS * steps.size:
        return times, 0.0
    breaks = np.flatnonzero(~((changes >= 0) & (changes < 1.5 * tick))) + 1
    for first, stop in zip([0, *breaks], [*breaks, len(stamps)], strict=True):
        if stamps[stop - 1] > stamps[first]:
            times[first:stop] = _steady_times(stamps[first:stop], tick, cycle, exposure)
    return times, tick


def _steady_times(stamps: np.ndarray, tick: float, cycle: float, exposure: float) -> np.ndarray:
    """Return the earliest evenly spaced times that give these stamps when truncated.

    If there are none, the times are interpolated between the frames at which the stamp changes.
    """
    index = np.arange(len(stamps))
    ticks = np.flatnonzero(np.diff(stamps)) + 1
    # Each step to try, with how far its times may stray from the stamps.
    steps = [(exposure if math.isnan(cycle) else cycle, 1e-3 * tick)]
    if len(ticks) > 1:
        fitted = float(np.polyfit(ticks, stamps[ticks], 1)[0])
        steps.append((fitted, fitted))
    for step, slack in steps:
        lag = stamps - step * index
        if np.ptp(lag) <= tick + slack:
            return lag.max() + step * index
    step = steps[-1][0]
    step = tick / max(ticks[0], len(stamps) - ticks[0]) if math.isnan(step) else step
    outside = np.minimum(index - ticks[0], 0) + np.maximum(index - ticks[-1], 0)
    return np.interp(index, ticks, stamps[ticks]) + outside * step


def missing_frames(starts: np.ndarray) -> np.ndarray:
    """Return the number of frames that are missing in each interval between ``starts``."""
    intervals = np.diff(starts)
    none = np.zeros(len(intervals), np.int64)
    if len(intervals) < 3 or (cycle := float(np.median(intervals))) <= 0:
        return none
    if np.median(np.abs(intervals - cycle)) > _IRREGULAR * cycle:
        return none
    # Stamps out of order say nothing of losses.
    lag = np.concatenate([[0], np.cumsum(np.where(intervals < 0, 0, intervals / cycle - 1))])
    # The least lag over the next few frames is the part that later frames do not catch up.
    ahead = np.lib.stride_tricks.sliding_window_view(
        np.pad(lag, (0, _CATCH_UP - 1), "edge"), _CATCH_UP
    )
    jumps = np.minimum(np.diff(ahead.min(axis=1)), 1e15)
    return np.where(jumps > _LATE, np.rint(jumps), 0).astype(np.int64)
