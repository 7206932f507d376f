"""What one source records of its frames' times: a stamp in its header, or one for each frame."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..header import Cards
from . import dates
from .holes import filled

#: The part of the exposure that has passed when a stamp is taken.
START, MIDDLE, END = 0.0, 0.5, 1.0


class Run(NamedTuple):
    """What a header's first and last stamps say of the frames between them."""

    #: From the start of the first frame to the end of the last.
    seconds: float
    n_frames: int
    #: The step of the coarser stamp's last digit.
    tick: float
    #: The card with the last stamp.
    key: str


@dataclass(frozen=True, slots=True, eq=False)
class Timing:
    """A source's time stamps. The default says that it has none."""

    #: Where they come from, for people to read.
    source: str = ""
    #: The Unix time of the one stamp, or the one from which ``offsets`` count.
    date: float | None = None
    #: The seconds to each frame's own stamp: from ``date``, or from an unknown moment without it.
    #: Give NaN for a frame with no stamp: it becomes an estimate, which ``estimated`` marks.
    offsets: np.ndarray | None = None
    #: `START`, `MIDDLE` or `END`.
    marks: float = START
    #: The frame that the one stamp belongs to, which may lie beyond the source. `None` stands for
    #: the last of all the frames that have this same stamp.
    frame: float | None = 0
    #: The step in seconds of the last digit of ``date``.
    tick: float = 0.0
    #: The camera's running number for each frame.
    numbers: np.ndarray | None = None
    #: Why the times may be wrong, for a warning.
    doubt: str = ""
    #: The other cards that do not fit the stamp: the Unix time in each, and words for a warning.
    disagreements: tuple[tuple[float, str], ...] = ()
    #: What had to be assumed, for a warning, each after the `FrameSeries` option that settles it.
    assumptions: tuple[tuple[str, str], ...] = ()
    #: Whether the user gave them.
    given: bool = False
    #: Whether ``date`` is not the observatory's UTC, and so only places sources among each other.
    relative: bool = False
    run: Run | None = None
    #: Which of the ``offsets`` are no stamps; `None` if all are.
    estimated: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.offsets is None or (known := np.isfinite(self.offsets)).all():
            return
        changes: dict[str, Any] = {"offsets": filled(self.offsets), "estimated": ~known}
        if known.sum() < 2:  # they give no cycle, so at most one stamp is left to count from
            at = int(known.argmax())
            date = self.date + float(self.offsets[at]) if known[at] and self.date else None
            doubt = f"has no readable stamp for {(~known).sum()} of its {known.size} frames"
            changes = {"offsets": None, "date": date, "frame": at, "doubt": self.doubt or doubt}
        for name, value in changes.items():
            object.__setattr__(self, name, value)

    @property
    def stamped(self) -> bool:
        """Whether there is any stamp."""
        return self.date is not None or self.offsets is not None

    def assuming(self, option: str, text: str) -> Timing:
        """Return a copy with one more assumption, which this `FrameSeries` option would settle."""
        return replace(self, assumptions=(*self.assumptions, (option, text)))

    def settled(self, *options: str) -> Timing:
        """Return a copy without the assumptions that these options settle."""
        left = tuple(pair for pair in self.assumptions if pair[0] not in options)
        return self if left == self.assumptions else replace(self, assumptions=left)

    def marking(self, marks: float) -> Timing:
        """Return a copy whose stamps mark this part of the exposure, as the user says.

        If that changes what they mark, a single stamp of a run's middle or end becomes its first
        frame's.
        """
        if marks == self.marks:
            return self.settled("stamp")
        frame = self.frame if self.offsets is None and self.marks == START else 0
        return replace(self.settled("stamp"), marks=marks, frame=frame, run=None)

    def counted_from(self, stated: Timing) -> Timing:
        """Return a copy whose undated offsets count from the date of a header's stamp."""
        doubt = self.doubt or stated.doubt * stated.relative
        return replace(
            self, date=stated.date, tick=stated.tick, relative=stated.relative, doubt=doubt
        )

    def part(self, start: int, stop: int) -> Timing:
        """Return the stamps of some of the frames, where each has its own."""
        offsets, numbers, estimated = (
            a if a is None else a[start:stop] for a in (self.offsets, self.numbers, self.estimated)
        )
        return replace(self, offsets=offsets, numbers=numbers, estimated=estimated)


def unix_timing(seconds: np.ndarray, source: str, marks: float = START) -> Timing | None:
    """Return stamps from a Unix time for each frame. A value such as 0 or NaN is no stamp.

    The result is `None` if there are too few dates to place the other frames by.
    """
    known = dates.is_date(seconds)
    if known.sum() < min(2, max(known.size, 1)):
        return None
    first = float(seconds[known.argmax()])
    return Timing(source, first, np.where(known, seconds - first, np.nan), marks)


def undated(timing: Timing, cause: str) -> Timing:
    """Return stamps whose date serves only to order the sources, with ``cause`` as the doubt."""
    return replace(timing, relative=True, doubt=f"{cause}, so its date is not used")


def at_observatory(timing: Timing, cards: Cards, *more_keys: str) -> Timing:
    """Return the stamps, `undated` if the cards refer them to a place such as the barycentre."""
    for key in (*more_keys, "TREFPOS", "TIMEREF"):
        if place := cards.text(key):
            if timing.date is None or place.upper().startswith(("TOP", "LOCAL")):
                break
            return undated(timing, f"has {key} = '{place}': its times are not the observatory's")
    return timing


def in_utc(timing: Timing, scale: str) -> Timing:
    """Return stamps that were read from a clock of this time scale, converted to UTC."""
    if timing.date is None:
        return timing
    if (ahead := dates.ahead_of_utc(scale, timing.date)) is None:
        return undated(timing, f"has TIMESYS = '{scale}', which cannot be turned into UTC")
    source = f"{timing.source} ({scale})" if ahead else timing.source
    return replace(timing, date=timing.date - ahead, source=source) if ahead else timing
