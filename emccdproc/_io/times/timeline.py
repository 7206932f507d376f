"""Putting the frames of all sources on one axis of time."""

from __future__ import annotations

import bisect
import copy
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..settings import SAME_EXPOSURE, CameraSettings
from .timing import Timing

# Stamps this close are the same: a float holds Unix time to a quarter of a microsecond.
_SAME = 1e-6
#: A cycle below this share of the exposure cannot be explained by rounding.
SHORTEST_CYCLE = 0.95
# The seconds that a program may take to close a file after its last frame.
_WRITING = 2.0
# One airmass stands for several frames only if the sky cannot turn enough during them to change it
# by this share, which is a millimagnitude at the usual extinction.
_AIRMASS_TOLERANCE = 0.002
_SKY_RADIANS_PER_SECOND = 7.292e-5


@dataclass(slots=True)
class Span:
    """Consecutive frames that are timed by one stamp, or by one list of stamps."""

    name: str
    timing: Timing
    count: int
    #: The frames in each of the sources that were joined into it.
    source_size: int
    exposure: float
    #: The stated cycle; or NaN, and the frames are taken to follow each other with no dead time.
    cycle: float
    #: When the first frame began, in seconds from the timeline's zero.
    opening: float = 0.0
    #: How much later that is than its stamp says, because the frames before had not yet ended.
    delay: float = 0.0

    @property
    def step(self) -> float:
        """The seconds from frame to frame, where they have no stamps of their own."""
        return self.exposure if math.isnan(self.cycle) else self.cycle

    @property
    def extrapolated(self) -> bool:
        """Whether any frame's time is extrapolated from another frame's stamp."""
        return self.timing.offsets is None and (self.count > 1 or bool(self.timing.frame))

    @property
    def impossible(self) -> bool:
        """Whether the times are extrapolated at a cycle that is shorter than the exposure."""
        return self.extrapolated and self.cycle < SHORTEST_CYCLE * self.exposure

    def starts(self, first: int, stop: int) -> np.ndarray:
        """Return when some of the frames began."""
        if (offsets := self.timing.offsets) is not None:
            return self.opening + (offsets[first:stop] - offsets[0])
        index = np.arange(first, stop)
        return self.opening + np.where(index, index * self.step, 0)

    def middles(self, first: int, stop: int) -> np.ndarray:
        """Return the middles of some of the exposures; NaN if nothing tells when they were."""
        if self.impossible:
            return np.full(stop - first, math.nan)
        unknown = 0.0 if self.timing.stamped or not math.isnan(self.cycle) else math.nan
        return self.starts(first, stop) + (
            unknown if math.isnan(self.exposure) else self.exposure / 2
        )

    @property
    def closing(self) -> float:
        """When a frame that followed without a pause would begin."""
        if (offsets := self.timing.offsets) is None:
            return self.opening + self.count * self.step
        length = float(offsets[-1] - offsets[0])
        mean = length / (self.count - 1) if self.count > 1 else self.step
        return self.opening + length + (mean if math.isnan(self.cycle) else self.cycle)


@dataclass(slots=True)
class _Airmass:
    """The airmass that one header states, and the frames that have that header."""

    value: float
    first: int
    count: int
    #: Their mean cycle in seconds, or NaN.
    step: float

    @property
    def holds(self) -> bool:
        """Whether the value is right for all of the frames."""
        turn = _SKY_RADIANS_PER_SECOND * self.count * self.step
        # The relative change of sec z is tan z times the turn, to first order.
        change = turn * (math.sqrt(self.value**2 - 1) + turn)
        return self.count == 1 or change < _AIRMASS_TOLERANCE


class Timeline:
    """Places sources on one time axis in order, each from its stamps and those before it."""

    def __init__(self) -> None:
        self.spans: list[Span] = []
        #: The Unix time at which the first frame began, as far as it is known.
        self.zero: float | None = None
        self._relative = False
        #: Whether times may still move once all the stamps are known; see `FrameTimes`.
        self.provisional = False
        self.n_frames = 0
        self._airmasses: list[_Airmass] = []

    @property
    def dated(self) -> bool:
        """Whether ``zero`` can be trusted as UTC at the observatory."""
        return not self._relative and not (self.spans and self.spans[0].impossible)

    def add(
        self,
        name: str,
        count: int,
        timing: Timing,
        settings: CameraSettings,
        airmass: float | None = None,
    ) -> Span:
        """Place the next source. Its frames are the last ``count`` of the span that is returned."""
        exposure, cycle = settings.exposure or math.nan, settings.cycle or math.nan
        if timing.run is not None and timing.offsets is None:
            timing, cycle = _paced_by_run(timing, exposure, cycle)
        first, span = self.n_frames, self._append(Span(name, timing, count, count, exposure, cycle))
        if airmass is not None:
            step = (span.closing - span.opening) / span.count
            self._note(_Airmass(airmass, first, count, step), span)
        return span

    def extend(self, other: Timeline) -> None:
        """Place the frames of another timeline after these."""
        stated = iter(other._airmasses)
        before, airmass = self.n_frames, next(stated, None)
        for own in other.spans:
            span = self._append(replace(own, opening=0.0, delay=0.0))
            while airmass is not None and before + airmass.first < self.n_frames:
                self._note(replace(airmass, first=before + airmass.first), span)
                airmass = next(stated, None)
        self.provisional |= other.provisional

    def copy(self) -> Timeline:
        """Return a timeline that can be extended without changing this one."""
        other = copy.copy(self)
        # Only the last entry of each list ever changes.
        other.spans = self.spans[:-1] + [replace(span) for span in self.spans[-1:]]
        other._airmasses = self._airmasses[:-1] + [replace(last) for last in self._airmasses[-1:]]
        return other

    def airmasses(self, start: int, stop: int) -> np.ndarray | None:
        """Return some frames' airmasses, NaN where unknown; or `None` if no header has one."""
        if not self._airmasses:
            return None
        values = np.full(stop - start, math.nan)
        find = partial(bisect.bisect, self._airmasses, key=lambda stated: stated.first)
        low, high = find(start), find(stop)
        for stated in self._airmasses[max(low - 1, 0) : high]:
            if stated.holds:
                at = stated.first - start
                values[max(at, 0) : max(at + stated.count, 0)] = stated.value
        return values

    def _note(self, airmass: _Airmass, span: Span) -> None:
        """Record an airmass. It extends the last record if the frames repeat that one's header."""
        last = self._airmasses[-1] if self._airmasses else None
        if (
            last is not None
            and span.timing.stamped
            and not span.timing.given
            and (last.value, last.first + last.count) == (airmass.value, airmass.first)
            and airmass.first > self.n_frames - span.count
        ):
            last.count += airmass.count
        else:
            self._airmasses.append(airmass)

    def _append(self, span: Span) -> Span:
        """Place a span after the others, and return it, or the last span if it continues that."""
        name, timing, count = span.name, span.timing, span.count
        self.n_frames += count
        self._relative |= timing.relative
        last = self.spans[-1] if self.spans else None
        if last is not None and _continues(last, span):
            last.count += count
            if timing.run and last.count > timing.run.n_frames and not timing.doubt:
                doubt = f"repeats the start and {timing.run.key} of the frames before it"
                timing = replace(timing, doubt=f"{doubt}, so the cycle is in doubt")
            if timing.doubt and not last.timing.doubt:
                last.name, last.timing = name, timing
            self.provisional |= timing.stamped
            return last
        if timing.offsets is not None and count > 1:
            self.provisional |= bool(np.any(timing.offsets[1:] == timing.offsets[:-1]))
        self.provisional |= timing.frame is None
        if last is None:
            self._begin(span)
        else:
            self._place(span, last)
            self.provisional |= timing.stamped != last.timing.stamped
        self.spans.append(span)
        return span

    def _begin(self, span: Span) -> None:
        timing, began = span.timing, since_stamp(span)
        if timing.given and timing.offsets is not None and timing.offsets[0]:
            span.opening, began = began, 0.0  # the user's own zero is kept
        if timing.date is not None and not math.isnan(began):
            self.zero = timing.date + began

    def _place(self, span: Span, last: Span) -> None:
        timing, before = span.timing, last.timing
        span.opening = last.closing
        if timing.date is not None and len(self.spans) == 1 and not before.stamped:
            # The first frames had no stamp, so this one gives the date.
            span.opening = 0.0 if math.isnan(span.opening) else span.opening
            if not math.isnan(began := since_stamp(span)):
                self.zero = timing.date + began - span.opening
        if timing.date is not None and self.zero is not None:
            stamped = timing.date - self.zero + since_stamp(span)
            # A stamp loses its further digits, so it may seem to precede the last frame's end.
            if timing.date != before.date and _SAME < span.opening - stamped < timing.tick - _SAME:
                span.delay = span.opening - stamped
            else:
                span.opening = stamped
        elif _share_a_clock(before, timing):
            span.opening = last.opening + since_stamp(span) - since_stamp(last)


def _paced_by_run(timing: Timing, exposure: float, cycle: float) -> tuple[Timing, float]:
    """Return the timing and the cycle, which a header's end stamp gives if none is stated."""
    assert timing.run is not None
    seconds, count, tick, key = timing.run
    paced = replace(timing, source=f"{timing.source} to {key}")
    step = exposure if math.isnan(cycle) else cycle
    if math.isnan(step):
        return (paced, seconds / count) if seconds > 2 * tick else (timing, cycle)
    spare = seconds - count * step
    if math.isnan(cycle) and spare > tick:
        return paced, (seconds - exposure) / (count - 1)
    # The last stamp may be of the last frame's start, or have waited for the file to be written.
    if not -tick - step - 0.01 * seconds <= spare <= tick + _WRITING + 0.1 * seconds:
        doubt = (
            f"has a {key} {seconds:.4g} s after its start, which does not fit {count} frames "
            f"{step:.4g} s apart and is not used"
        )
        timing = replace(timing, doubt=timing.doubt or doubt)
    return timing, cycle


def _share_a_clock(before: Timing, timing: Timing) -> bool:
    """Return whether stamps that have no date run on from one source to the next."""
    if before.offsets is None or timing.offsets is None:
        return False
    return timing.given or bool(timing.offsets[0] > before.offsets[-1])


def since_stamp(span: Span) -> float:
    """Return the seconds from a span's date to the start of its first frame."""
    timing = span.timing
    began = 0.0 if math.isnan(span.exposure) else -timing.marks * span.exposure
    if timing.offsets is not None:
        return began + float(timing.offsets[0])
    earlier = span.count - 1 if timing.frame is None else timing.frame
    return began - earlier * span.step if earlier else began


def _continues(last: Span, span: Span) -> bool:
    """Return whether a span continues the last: it has no stamp, or repeats the same one."""
    old, new = last.timing, span.timing
    return (
        old.offsets is None
        and new.offsets is None
        and (old.date, old.frame) == (new.date, new.frame)
        and all(
            math.isclose(a, b, rel_tol=SAME_EXPOSURE) or (math.isnan(a) and math.isnan(b))
            for a, b in ((last.exposure, span.exposure), (last.cycle, span.cycle))
        )
    )
