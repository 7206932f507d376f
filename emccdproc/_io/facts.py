"""Apply what the user gives in a `FrameSeries` (times, mask, unit) over what the files say."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time, TimeDelta

from .._errors import InputError
from .._units import number
from .settings import SAME_EXPOSURE
from .source import Accompanied, Piece, Source
from .times import dates
from .times.columns import given_timing
from .times.text_file import read_times
from .times.timeline import Timeline
from .times.timing import END, MIDDLE, START, Timing
from .units import sample_unit

# A file's stamp contradicts the given start and cycle if it is off by this many seconds more than a
# cycle.
_CONTRADICTION = 2.0
_MARKS = {"start": START, "middle": MIDDLE, "end": END}
# The allowed range of an exposure or a cycle, in seconds.
_SHORTEST, _LONGEST = 1e-9, 1e7


class Facts:
    """The checked times, mask and unit that the user gave for a series of frames."""

    def __init__(
        self, start: Any, exposure: Any, cycle: Any, times: Any, mask: Any, unit: Any, stamp: Any
    ) -> None:
        if stamp is not None and not (isinstance(stamp, str) and stamp in _MARKS):
            raise InputError(f"stamp must be 'start', 'middle' or 'end', not {stamp!r}.")
        self.marks = None if stamp is None else _MARKS[stamp]
        self.start = None if start is None else _unix_time(start)
        self.exposure, self.cycle = _seconds(exposure, "exposure"), _seconds(cycle, "cycle")
        if self.exposure and self.cycle and self.exposure > (1 + SAME_EXPOSURE) * self.cycle:
            raise InputError(
                f"The exposure ({self.exposure:g} s) cannot be longer than the cycle "
                f"({self.cycle:g} s), which is the time from one frame to the next."
            )
        self.times = None if times is None else _timing(times)
        if self.times is not None and self.marks is not None:
            self.times = self.times.marking(self.marks)
        if self.times is not None and self.cycle:
            raise InputError("Give times or a cycle, not both.")
        if self.times is not None and self.times.date is not None and self.start is not None:
            raise InputError("The times are dates already, so no start can be given with them.")
        self.mask, self.unit = mask, None if unit is None else str(unit)
        if self.unit is not None and sample_unit(self.unit, "The series") is None:
            raise InputError(f"unit must be adu or electron, not {unit!r}.")

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def apply(
        self, sources: Iterable[Source], read_mask: Callable[[Any], np.ndarray]
    ) -> Iterator[Source]:
        """Yield the sources, with these facts in place of their own."""
        in_turn = self.in_turn(read_mask)
        yield from map(in_turn.apply, sources)
        mask, at = in_turn.mask, in_turn.n_frames
        if self.times is not None and len(_offsets(self.times)) != at:
            raise InputError(f"There are {len(_offsets(self.times))} times for {at} frames.")
        if mask is not None and len(mask) not in (1, at):
            raise InputError(f"The mask has {len(mask)} frames, but there are {at}.")

    def in_turn(self, read_mask: Callable[[Any], np.ndarray]) -> FactsInTurn:
        """Return an object that applies these facts to one source after another."""
        return FactsInTurn(self, None if self.mask is None else read_mask(self.mask))


class FactsInTurn:
    """Applies `Facts` to the sources of one series in order, and counts their frames."""

    def __init__(self, facts: Facts, mask: np.ndarray | None) -> None:
        self._facts, self._clock, self.mask, self.n_frames = facts, _Clock(facts), mask, 0

    def copy(self) -> FactsInTurn:
        """Return a copy, which can be applied to further sources without changing this one."""
        other = copy.copy(self)
        other._clock = copy.copy(self._clock)
        return other

    def apply(self, source: Source) -> Source:
        """Return the next source, with the facts in the place of its own."""
        facts = self._facts
        known = {"exposure": facts.exposure, "cycle": facts.cycle}
        settings = replace(source.settings, **{k: v for k, v in known.items() if v})  # type: ignore[arg-type]
        source = replace(source, settings=settings, unit_label=facts.unit or source.unit_label)
        source.timing = self._clock.timing(source, self.n_frames) if facts else source.timing
        if self.mask is not None:
            source.piece = _masked(source, self.mask, self.n_frames)
            source.is_view &= len(self.mask) == 1
        self.n_frames += source.n_frames
        return source


class _Clock:
    """Gives the sources of one series their times, in order."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        #: When the first frame began by its own stamp, and the stamp of the source before.
        self._zero: float | None = None
        self._last: float | None = None

    def timing(self, source: Source, at: int) -> Timing:
        """Return the timing of a source whose first frame is number ``at`` of the series."""
        facts, own = self._facts, source.timing
        if facts.marks is not None and facts.times is None:
            own = own.marking(facts.marks)
        given = {"exposure": facts.exposure, "cycle": facts.cycle, "start": facts.start}
        given["stamp"] = facts.start  # which leaves only the intervals of the stamps
        own = own.settled(*(option for option, value in given.items() if value))
        own = own if facts.start is None else replace(own, disagreements=())
        source = replace(source, timing=own)
        if facts.cycle:
            own = replace(own, run=None)
        if at == 0:
            self._zero = _beginning(source)
        if facts.times is not None:
            if at + source.n_frames > len(_offsets(facts.times)):
                raise InputError(f"There are {len(_offsets(facts.times))} times, but more frames.")
            date = facts.times.date or facts.start or (None if own.relative else self._zero)
            return replace(facts.times.part(at, at + source.n_frames), date=date)
        if facts.start is not None and facts.cycle:
            grid = Timing("given", facts.start, given=True)
            began, fresh = _beginning(source), own.date != self._last
            self._last = own.date
            if began is not None and self._zero is not None and fresh:
                late = began - self._zero - at * facts.cycle
                if abs(late) > _CONTRADICTION + facts.cycle:
                    doubt = (
                        "has a stamp that does not fit the given start and cycle, as after a pause"
                    )
                    return replace(grid, doubt=doubt)
            return grid
        if facts.cycle and own.offsets is not None:
            date = None if own.date is None else own.date + float(own.offsets[0])
            own = replace(own, date=date, offsets=None, source=f"{own.source} and the given cycle")
        if facts.start is None:
            return own
        if self._zero is not None and not own.stamped:
            return own
        if self._zero is not None and own.date is not None:
            date = own.date + (facts.start - self._zero)
            moved = f"{own.source}, moved to the given start"
            return replace(own, date=date, source=moved, doubt="", relative=False)
        if own.offsets is None:
            unused = (
                "has a stamp, which is not used as the first frame has none to move to the start"
            )
            return Timing("given", facts.start, given=True, doubt=unused * bool(at and own.date))
        if at == 0:
            self._last = float(own.offsets[0]) - own.marks * (source.settings.exposure or 0)
        return replace(own, date=facts.start - (self._last or 0), doubt="", relative=False)


def _beginning(source: Source) -> float | None:
    """Return the Unix time at which a source's first frame began, by its own stamps."""
    timeline = Timeline()
    timeline.add(source.name, source.n_frames, source.timing, source.settings)
    return timeline.zero


def _masked(source: Source, mask: np.ndarray, at: int) -> Callable[[int, int], Piece]:
    """Return a source's ``piece`` function with a mask added. Its first frame is number ``at``."""
    if mask.shape[1:] != source.shape:
        raise InputError(
            f"The mask has shape {mask.shape[1:]}, but the frames of {source.name} have "
            f"{source.shape}. Give it for the whole frame, before any trimming."
        )
    if 1 < len(mask) < at + source.n_frames:
        raise InputError(f"The mask has {len(mask)} frames, but there are more.")
    cut = source.piece

    def piece(start: int, stop: int) -> Piece:
        return Accompanied(
            cut(start, stop), mask if len(mask) == 1 else mask[at + start : at + stop]
        )

    return piece


def _offsets(timing: Timing) -> np.ndarray:
    assert timing.offsets is not None
    return timing.offsets


def _seconds(value: Any, name: str) -> float | None:
    if value is None:
        return None
    seconds = number(value.to(u.s) if isinstance(value, TimeDelta) else value, u.s, name, above=0)
    if not _SHORTEST <= seconds <= _LONGEST:
        raise InputError(f"{name} must be from {_SHORTEST:g} to {_LONGEST:g} s, not {value}.")
    return seconds


def _unix_time(start: Any) -> float:
    seconds = None
    if isinstance(start, Time) and start.isscalar:
        seconds = dates.from_time(start)[0]
    elif isinstance(start, str | datetime | np.datetime64):
        seconds = stamp.seconds if (stamp := dates.parse_date(str(start))) else None
    if seconds is None or not dates.is_date(seconds):
        raise InputError(
            f"start must be a date and time from 1980 to 2099, such as 2024-03-01T04:00:00.25, "
            f"not {start!r}."
        )
    return seconds


def _timing(times: Any) -> Timing:
    from_file = isinstance(times, str | os.PathLike)
    timing = read_times(os.fspath(times)) if from_file else given_timing(times, "", "times")
    if (back := np.flatnonzero(np.diff(_offsets(timing)) < 0)).size:
        raise InputError(f"The times must rise, but that of frame {back[0] + 1} falls.")
    return timing
