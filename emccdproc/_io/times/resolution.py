"""The time of every frame in a stream, and how good it is."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time

from ..binning import Binning
from ..settings import SAME_EXPOSURE
from . import dates
from .holes import filled
from .stamp_checks import missing_frames, spread_over_ticks
from .timeline import SHORTEST_CYCLE, Span, Timeline, since_stamp

# Between files of one frame each, a longer gap is a pause rather than a loss.
_MOST_LOST_BETWEEN_FILES = 10
# Thirty years: only damaged stamps lie further apart.
_LONGEST_SERIES = 1e9
# The seconds within which a card is taken to give the start of the series.
_SAME_START = 3.0
_GIVE_TIMES = "If you know better, give --start and --cycle, or --times (FrameSeries in Python)."


@dataclass
class FrameTimes:
    """The times of some frames, in seconds."""

    #: Each frame's exposure, or NaN.
    exposures: np.ndarray
    #: From the start of the first frame to the middle of each.
    elapsed: np.ndarray | None = None
    #: The Unix time at which the first frame began.
    zero: float | None = None
    #: Each frame's airmass, or NaN; `None` if no header states one.
    airmasses: np.ndarray | None = None
    #: Where the times come from.
    source: str = "none"
    #: The step of the coarsest clock among the stamps.
    tick: float = 0.0
    #: Whether some frames were taken to follow each other with no dead time.
    assumed: bool = False
    #: Whether the sources have stamps of their own, which rise.
    in_stamped_order: bool = False
    #: Which frames have no stamp, and are placed by the others'; `None` if there are none.
    estimated: np.ndarray | None = None
    n_lost: int = 0
    n_gaps: int = 0
    #: What was assumed; and what may be wrong, which is also warned of.
    remarks: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.exposures)

    @property
    def exposure(self) -> float | None:
        """The exposure, if it is known and all frames share it."""
        shared = np.allclose(self.exposures, self.exposures[0], rtol=SAME_EXPOSURE, atol=0)
        return float(self.exposures[0]) if shared else None

    @property
    def cycle(self) -> float | None:
        """The usual time from one frame to the next."""
        if self.elapsed is None or len(self) < 2:
            return None
        intervals = np.diff(self.elapsed)
        usual = np.percentile(intervals, 50, method="lower")
        # Their mean is free of the rounding in each stamp.
        return float(intervals[np.abs(intervals - usual) <= 0.25 * abs(usual)].mean())

    @property
    def start(self) -> Time | None:
        """When the first frame began."""
        return None if self.zero is None else dates.as_time(self.zero)

    @property
    def meta(self) -> dict[str, Any]:
        """Where the times come from and how good they are, in values that any table can store."""
        meta = {
            "source": _ascii(self.source),
            "tick": self.tick or None,
            "cycle": self.cycle,
            "assumed": self.assumed,
            "n_lost": self.n_lost,
            "n_gaps": self.n_gaps,
            "remarks": _ascii(" ".join(self.problems + self.remarks)),
        }
        return {key: value for key, value in meta.items() if value not in (None, "")}

    def bin_middles(self, binning: Binning, left_out: np.ndarray | None = None) -> np.ndarray:
        """Return the mean of ``elapsed``, which must be known, in each group of frames.

        Frames that are ``left_out`` count only in a group that has no others.
        """
        assert self.elapsed is not None
        weights = np.ones(len(self)) if left_out is None else np.where(left_out, 1e-30, 1)
        return binning.totals(self.elapsed * weights) / binning.totals(weights)

    def columns(self) -> dict[str, Any]:
        """Return a row per frame: first_frame, n_frames and, where known, elapsed and time."""
        first = np.arange(len(self))
        columns: dict[str, Any] = {"first_frame": first, "n_frames": np.ones_like(first)}
        if self.elapsed is not None:
            columns["elapsed"] = self.bin_middles(Binning(1)) * u.s
            if (start := self.start) is not None:
                columns["time"] = start + columns["elapsed"]
        return columns


def _ascii(text: str) -> str:
    return text.encode("ascii", "replace").decode()


def resolve(timeline: Timeline) -> FrameTimes:
    """Return the time of every frame, from all the stamps of a timeline together."""
    spans = timeline.spans
    times = FrameTimes(_per_frame(spans, [span.exposure for span in spans]), zero=timeline.zero)
    times.airmasses = timeline.airmasses(0, len(times))
    times.problems += _doubts(spans, timeline.zero)
    if short := next((span for span in spans if span.impossible), None):
        times.zero = None
        times.problems.append(
            f"The cycle time of {short.name} ({short.cycle:g} s) is shorter than its exposure "
            f"({short.exposure:g} s), so its frames get no times. Give the right --cycle or "
            "--exposure (FrameSeries in Python)."
        )
        return times
    stamped = [span for span in spans if span.timing.stamped]
    dated = sum(span.timing.date is not None for span in spans)
    if dated != len(stamped) and (dated or len(stamped) < len(spans)):
        lacking = next(span for span in spans if span.timing.date is None)
        times.problems.append(
            f"Some frames have no time stamp ({lacking.name}), so all are taken to follow each "
            "other, with no date."
        )
        stamped, times.zero = [], None
    if stamped:
        starts = _stamped_starts(spans, times)
    else:
        steps = _per_frame(spans, [span.step for span in spans])
        starts = np.concatenate([[0], np.cumsum(steps[:-1])])
        starts[0] = steps[0] * 0
        times.assumed = any(math.isnan(span.cycle) for span in spans)
        times.source = "the exposure" if times.assumed else "the cycle time"
    if not np.isfinite(starts).all():
        times.source, times.zero, times.assumed = "none", None, False
        times.remarks = ["Neither the exposure nor the cycle time is known."]
        return times
    if np.abs(starts).max() > _LONGEST_SERIES or (times.zero and not dates.is_date(times.zero)):
        times.source, times.zero, times.assumed = "none", None, False
        times.problems = [f"The times in {spans[0].name} span decades, so they are not used."]
        return times
    if times.assumed:
        times.remarks.append("No cycle time is known, so frames are taken to have no dead time.")
    if np.isnan(times.exposures).any():
        times.remarks.append("The exposure is unknown, so times are not moved to its middle.")
    times.elapsed = starts + np.nan_to_num(times.exposures) / 2
    if not timeline.dated:
        times.zero = None
    if 0 < (cycle := times.cycle or 0) < SHORTEST_CYCLE * (exposure := times.exposures.min()):
        times.problems.append(
            f"The time stamps of {spans[0].name} are {cycle:.4g} s apart, which is less than the "
            f"exposure ({exposure:g} s). Give the right --exposure or --times (FrameSeries in "
            "Python)."
        )
    return times


def _doubts(spans: list[Span], zero: float | None) -> list[str]:
    """Return a warning for each kind of doubt or assumption, naming the first source with it."""
    found: dict[str, str] = {}
    for span in spans:
        told = [(span.timing.doubt, _GIVE_TIMES)] if span.timing.doubt else []
        for moment, text in span.timing.disagreements:
            # Some programs write the start of the whole series into every file.
            if span is spans[0] or zero is None or abs(moment - zero) > _SAME_START:
                told.append((text, _GIVE_TIMES))
        for option, text in span.timing.assumptions:
            told.append((text, f"To settle it, give --{option} (FrameSeries in Python)."))
        for text, advice in told:
            found.setdefault(re.sub(r"[-+\d.]+", "", text), f"{span.name} {text}. {advice}")
    return list(found.values())


def _per_frame(spans: list[Span], values: list[Any]) -> np.ndarray:
    return np.repeat(values, [span.count for span in spans])


def _stamped_starts(spans: list[Span], times: FrameTimes) -> np.ndarray:
    """Return the seconds at which each frame began, and note any problems in ``times``."""
    timings = [span.timing for span in spans if span.timing.stamped]
    times.source = ", ".join(dict.fromkeys(timing.source for timing in timings))
    times.tick = min(timing.tick for timing in timings)
    # The spans whose frames each have their own stamp, rather than a time extrapolated from one.
    own = [s.timing.stamped and (s.timing.offsets is not None or s.source_size == 1) for s in spans]
    starts = np.concatenate([span.starts(0, span.count) for span in spans])
    blank = _per_frame(spans, [not span.timing.stamped for span in spans])
    starts[blank] = np.nan
    if times.zero is not None and any(span.timing.frame is None for span in spans):
        # A stamp at the end of a run places its frames only once they have all been counted.
        zero = times.zero
        began = [(span.timing.date or 0) - zero + since_stamp(span) for span in spans]
        starts += _per_frame(spans, [b - s.opening for b, s in zip(began, spans, strict=True)])
        first = float(starts[blank.argmin()])
        times.zero, starts = zero + first, starts - first
        times.remarks.append("The last frame that is given is taken to be the last of its run.")
    spread = _spread_coarse_stamps(spans, own, starts, times)
    extrapolated = [span.extrapolated and math.isnan(span.cycle) for span in spans]
    times.assumed = bool(np.any(_per_frame(spans, extrapolated) & ~spread & ~blank))
    if blank.any() and np.isfinite(starts[~blank]).all():
        starts = filled(starts, spans[0].step)
        times.zero = None if times.zero is None else times.zero + float(starts[0])
        starts -= starts[0]
    if np.isfinite(starts).all():
        estimated = _note_estimates(spans, blank, times)
        _check_order(spans, starts, times)
        _count_losses(spans, _per_frame(spans, own) & ~spread & ~estimated, starts, times)
    return starts


def _note_estimates(spans: list[Span], blank: np.ndarray, times: FrameTimes) -> np.ndarray:
    """Return a mask of the frames that have no stamp, and note them in ``times``.

    They are the frames of ``blank`` sources, and those with unreadable stamps in the others.
    """
    estimated, at = blank.copy(), 0
    for span in spans:
        if span.timing.estimated is not None and span.timing.offsets is not None:
            estimated[at : at + span.count] = span.timing.estimated
        at += span.count
    if estimated.any():
        times.estimated, frame = estimated, int(estimated.argmax())
        times.problems.append(
            f"The time stamp is missing or unreadable for {estimated.sum()} of {at} frames, first "
            f"for frame {frame} ({_name_at(spans, frame)}). Their times are estimated from the "
            "frames around them; the others keep their own. To leave them out, give --exclude."
        )
    return estimated


def _spread_coarse_stamps(
    spans: list[Span], own: list[bool], starts: np.ndarray, times: FrameTimes
) -> np.ndarray:
    """Space out ``starts`` where successive frames share a stamp; return a mask of those."""
    stamps = np.where(_per_frame(spans, own), starts, np.nan)
    from_header = _per_frame(spans, [span.timing.offsets is None for span in spans])
    openings = _per_frame(spans, [span.opening - span.delay for span in spans])
    stamps = np.where(from_header & _per_frame(spans, own), openings, stamps)
    better, tick = spread_over_ticks(stamps, spans[0].cycle, spans[0].exposure)
    spread = np.isfinite(better)
    if not spread.any():
        tick = max((span.timing.tick for span in spans if span.delay > span.step / 2), default=0)
    if tick:
        times.tick = tick
        times.problems.append(
            f"The time stamps of {spans[0].name} go in steps of {tick:.3g} s, which is too coarse "
            "for the frame rate. The frames were spaced evenly between them, and each time may be "
            f"off by up to that step. {_GIVE_TIMES}"
        )
    starts[spread] = better[spread]
    if spread[0]:
        times.zero = None if times.zero is None else times.zero + float(starts[0])
        starts -= starts[0]
    return spread


def _name_at(spans: list[Span], frame: int) -> str:
    return spans[int(np.searchsorted(np.cumsum([s.count for s in spans]), frame, "right"))].name


def _check_order(spans: list[Span], starts: np.ndarray, times: FrameTimes) -> None:
    back = np.flatnonzero(np.diff(starts) < -1e-4)
    own = not any(span.timing.given for span in spans)
    times.in_stamped_order = own and not back.size and len(spans) > 1
    if back.size:
        frame = int(back[0]) + 1
        times.problems.append(
            f"The frames are not in the order of their time stamps: frame {frame} "
            f"({_name_at(spans, frame)}) began {starts[frame - 1] - starts[frame]:.4g} s before "
            "the one that precedes it. Bins may mix times."
        )


def _count_losses(
    spans: list[Span], stamped: np.ndarray, starts: np.ndarray, times: FrameTimes
) -> None:
    """Count lost frames and gaps, from the camera's frame numbers or else from the stamps."""
    missing = missing_frames(starts)
    joins = np.zeros(len(missing), bool)
    joins[np.cumsum([span.count for span in spans])[:-1] - 1] = True
    lost = stamped[1:] & stamped[:-1] & ~(joins & (missing > _MOST_LOST_BETWEEN_FILES))
    lost &= ~_per_frame(spans, [span.timing.given for span in spans])[1:]
    skipped = np.where(lost, missing, 0)
    if all(span.timing.numbers is not None for span in spans):
        numbers: list[Any] = [span.timing.numbers for span in spans]
        skipped = np.maximum(np.diff(np.concatenate(numbers).astype(np.int64)) - 1, 0)
        skipped[joins & (skipped > _MOST_LOST_BETWEEN_FILES)] = 0
    times.n_lost = int(skipped.sum())
    times.n_gaps = int(np.count_nonzero((missing > 0) & (skipped == 0)))
    if times.n_lost:
        frame = int(np.flatnonzero(skipped)[0])
        times.problems.append(
            f"{times.n_lost} frames were lost, the first after frame {frame} "
            f"({_name_at(spans, frame)}). The others keep their own times."
        )
