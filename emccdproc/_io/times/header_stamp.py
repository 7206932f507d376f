"""The one stamp that a header gives its frames, with what is in doubt about it."""

from __future__ import annotations

import math
import os
import re
from dataclasses import replace
from functools import lru_cache

from ..header import WCS_TIME_CARDS, Cards
from ..instruments import LIGHTFIELD, SHOC, SOLIS, Instrument
from ..settings import CameraSettings
from ..units import duration, split_number, time_unit
from .candidates import Frames, best_timing
from .conventions import Clock, clocks, is_triggered
from .dates import DAY
from .timing import END, MIDDLE, START, Run, Timing, at_observatory

_RUN_LENGTH = "PI CAMERA EXPERIMENT ACQUISITION FRAMESTOSTORE"
_TRIGGER_RESPONSE = "PI CAMERA HARDWAREIO TRIGGERRESPONSE"
_NUMBERED = re.compile(r"(.*-Frame-)(\d+)(\.\w+(\.\w+)?)", re.IGNORECASE)
# A set and a measured exposure differ by up to this share, or this many seconds.
_SAME_EXPOSURE = {"rel_tol": 0.05, "abs_tol": 0.01}


def header_timing(
    cards: Cards, entry: Instrument, settings: CameraSettings, n_frames: int, name: str
) -> Timing:
    """Return the stamp in a header. An extension's own is preferred to the primary header's."""
    frames = Frames(n_frames, settings.exposure or math.nan, settings.cycle or math.nan)
    if "EMNTIMED" in cards and ("NCOMBINE" in cards or cards.value("EMNTIMED") == 1):
        return _of_result(cards, frames)
    found = clocks(cards, entry)
    timing = None
    if len(cards.headers) > 1 and not set(cards.headers[1]) <= WCS_TIME_CARDS:
        own = [clock for clock in found if clock.key.split("+")[-1] in cards.headers[0]]
        timing = best_timing(cards, own, frames)
    timing = timing or best_timing(cards, found, frames) or Timing()
    if doubt := _exposure_in_doubt(cards, entry, frames):
        timing = timing.assuming("exposure", doubt)
    if entry is SHOC and is_triggered(cards):
        if timing.date is None:
            return Timing(doubt="was triggered by GPS, but has no date in GPSSTART")
        timing = replace(timing, tick=0.0)  # the pulse comes on the second
    if (date := timing.date) is None:
        return timing
    if entry is LIGHTFIELD and timing.source == "DATE-OBS":
        timing = _in_lightfield_run(timing, cards, n_frames, name)
    elif entry is not SHOC and timing.marks == START and n_frames > 1:
        timing = replace(timing, run=_run(cards, entry, date, frames))
    if key := next((key for key in ("TIMEOFFS", "TIMEZERO") if cards.value(key)), ""):
        doubt = f"has {key} = {cards.text(key)}, which is meant for tables and is not added to "
        timing = replace(timing, doubt=timing.doubt or doubt + timing.source)
    if entry is SOLIS and n_frames > 1 and is_triggered(cards):
        doubt = "was triggered from outside, so its header's start and cycle may not be the frames'"
        timing = replace(timing, doubt=doubt)
    return at_observatory(timing, cards)


def _of_result(cards: Cards, frames: Frames) -> Timing:
    """Return the stamp of an image that this package made, which is its frames' mean time."""
    if frames.n_frames > 1:
        return Timing(doubt="is a cube of time bins, whose times bin_times gives")
    return best_timing(cards, [Clock("DATE-AVG", MIDDLE)], frames) or Timing()


def _whole_count(cards: Cards, frames: Frames) -> int:
    """Return the number of frames that the header describes.

    That may exceed the frames at hand, as a slice of a CCDData keeps the whole cube's header.
    """
    return max(frames.n_frames, int(split_number(cards.value("NAXIS3"))[0] or 0))


def _exposure_in_doubt(cards: Cards, entry: Instrument, frames: Frames) -> str:
    """Return words for a warning if the header's exposure is ambiguous, and otherwise ""."""
    stated = {
        key: seconds
        for key in entry.exposure
        if key in cards and (seconds := duration(cards.value(key), cards.comment(key)))
    }
    if not stated or entry.time_unit != "s" or entry is SHOC:
        return ""
    key, seconds = next(iter(stated.items()))
    unitless = not entry.name and seconds != duration(cards.value(key), cards.comment(key), 2.0)
    if unitless and (time_unit(cards.text("TIMEUNIT")) or 1) > 1:
        return (
            "has a TIMEUNIT longer than a second, but its exposure names no unit and is taken as "
            "seconds"
        )
    count = max(_whole_count(cards, frames), split_number(cards.value("NUMKIN"))[0] or 0)
    if key == "XPOSURE" and count > 1:
        return "has only XPOSURE, which may be the whole cube's but is taken as one frame's"
    for other in ("EXPTIME", "EXPOSURE", "XPOSURE"):
        fitting = (seconds, count * seconds, count * frames.cycle)
        if other in stated and not any(
            math.isclose(stated[other], value, **_SAME_EXPOSURE) for value in fitting
        ):
            return f"has {other} = {stated[other]:g} but {key} = {seconds:g}, which is used"
    return ""


def _run(cards: Cards, entry: Instrument, began: float, frames: Frames) -> Run | None:
    """Return the length of the run, from a header that has both this start and an end.

    An end in another header is not used, as it may belong to more frames.
    """
    for header in cards.headers:
        found = clocks(Cards([header]), entry)
        if not (ends := [clock for clock in found if clock.marks == END and clock.of_run]):
            continue
        first = best_timing(cards, [clock for clock in found if clock.marks == START], frames)
        last = best_timing(cards, ends, frames)
        if first and last and last.date and abs((first.date or 0) - began) < 1e-3:
            seconds = last.date - began
            if " and " in last.source:  # a time of day may be past midnight
                seconds %= DAY
            tick = max(first.tick, last.tick)
            return Run(seconds, _whole_count(cards, frames), tick, last.source)
    return None


def _in_lightfield_run(timing: Timing, cards: Cards, n_frames: int, name: str) -> Timing:
    """Return a LightField file's stamp, assigned to the last frame of its whole run.

    LightField's DATE-OBS is the end of the whole run, in every file that was exported from it.
    """
    timing = replace(timing, source=f"{timing.source} (the end of the run)", frame=None)
    if re.search("PerTrigger|During|Gated", response := cards.text(_TRIGGER_RESPONSE)):
        text = f"was paced by a trigger ({response}), but its frames are spaced by FrameRate"
        timing = timing.assuming("cycle", text)
    planned = split_number(cards.value(_RUN_LENGTH))[0]
    if planned is None or planned < n_frames:
        return timing
    numbered = _NUMBERED.fullmatch(os.path.basename(name))
    if not numbered or int(numbered[2]) > planned:
        # A cube with fewer frames than were planned is a run that was stopped.
        return replace(timing, frame=planned - 1 if n_frames == 1 else None)
    first, last = _numbers_beside(os.path.dirname(name) or ".", numbered[1])
    if last < planned:
        stopped = first == 1 and last >= int(numbered[2])
        ending = f"stopped after frame {last}" if stopped else "completed"
        text = (
            f"is dated by the end of a run with FramesToStore = {planned:g}, whose last file is "
            f"not beside it; the run is taken to have been {ending}"
        )
        timing, planned = timing.assuming("start", text), last if stopped else planned
    return replace(timing, frame=planned - int(numbered[2]))


def _numbers_beside(folder: str, stem: str) -> tuple[int, int]:
    """Return the lowest and highest number among a run's files."""
    try:
        state = os.stat(folder)
        return _listed_numbers(os.path.abspath(folder), stem, state.st_mtime_ns)
    except OSError:
        return 0, 0


@lru_cache(maxsize=8)
def _listed_numbers(folder: str, stem: str, changed: int) -> tuple[int, int]:
    matches = map(_NUMBERED.fullmatch, os.listdir(folder))
    numbers = [int(match[2]) for match in matches if match and match[1] == stem]
    return min(numbers, default=0), max(numbers, default=0)
