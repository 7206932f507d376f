"""The record of a run's bad frames, and the warning that names them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._errors import OutlierWarning, warn

#: The faults, in the words of the warning. If a frame is only partly zero, the rest of it is used.
ZERO, CONSTANT, SATURATED = "wholly or partly zero", "blank", "saturated"
REPEATED, LIT, OVEREXPOSED = "repeated", "lit", "overexposed"
_EXPLAINED = {
    CONSTANT: "blank, with one value in all pixels",
    SATURATED: "saturated all over",
    OVEREXPOSED: "saturated in too many pixels for a flat",
    REPEATED: "repeated, value for value, from just before",
    LIT: "lit all over, as by a lamp",
}
# A warning names at most this many ranges of frames.
_MOST_NAMED = 12


@dataclass(frozen=True)
class BadFrames:
    """Frame numbers by fault, and the sky of the other frames. Records merge by addition."""

    faults: tuple[tuple[str, np.ndarray], ...] = ()
    #: The frames among those that were skipped whole.
    skipped: tuple[np.ndarray, ...] = ()
    #: For each batch: its first frame, its length, and the rows of `survey` in electrons, with NaN
    #: for frames that are not used. One row stands for a batch whose sky is steady.
    skies: tuple[tuple[int, int, np.ndarray], ...] = ()
    #: The number of frames that came with every sample masked.
    n_masked: int = 0

    @classmethod
    def of(cls, fault: str, frames: np.ndarray) -> BadFrames:
        """Return the record of frames that were skipped for one fault."""
        return cls(((fault, frames),), (frames,)) if frames.size else cls()

    def __add__(self, other: BadFrames) -> BadFrames:
        return BadFrames(
            self.faults + other.faults,
            self.skipped + other.skipped,
            self.skies + other.skies,
            self.n_masked + other.n_masked,
        )

    def renumbered(self, number_of: Callable[[int], int]) -> BadFrames:
        """Return the same record with other numbers for its frames."""

        def renumber(frames: np.ndarray) -> np.ndarray:
            return np.array([number_of(frame) for frame in frames.tolist()], np.int64)

        return replace(
            self,
            faults=tuple((fault, renumber(frames)) for fault, frames in self.faults),
            skipped=tuple(map(renumber, self.skipped)),
            skies=tuple((number_of(first), n, sky) for first, n, sky in self.skies),
        )

    def describe(self) -> str:
        """Return a sentence that names the frames of each fault; empty if there are none."""
        parts = []
        for fault in (ZERO, *_EXPLAINED):
            if found := [frames for kind, frames in self.faults if kind == fault]:
                frames = np.concatenate(found)
                subject = "1 frame is" if frames.size == 1 else f"{frames.size} frames are"
                parts.append(f"{subject} {_EXPLAINED.get(fault, fault)}: {name_frames(frames)}")
        return f"{'; '.join(parts)} (counted from 0)." if parts else ""

    def warn(self, name: str = "") -> None:
        """Warn of the frames that were left out, of the run with this ``name`` if it is given."""
        if found := self.describe():
            faults = {fault for fault, _ in self.faults}
            what = "Those samples were" if ZERO in faults else "Those frames were"
            advice = (
                " If the light is your source's, keep it with cosmic_rays=False (--no-cosmic-rays)."
            )
            warn(
                f"{f'In {name}, ' if name else ''}{found} {what} left out."
                f"{advice if LIT in faults and not name else ''}",
                OutlierWarning,
            )


def warn_of_lit_but_kept(frames: np.ndarray) -> None:
    """Warn of lit frames that were found too late to leave them out."""
    if frames.size:
        warn(
            f"Frames {name_frames(frames)} (counted from 0) are lit all over, as by a lamp. That "
            "showed only at the end of the run, so they were kept. Leave them out with exclude= "
            "(--exclude).",
            OutlierWarning,
        )


def spans_of(frames: np.ndarray) -> list[range]:
    """Return frame numbers as ranges of consecutive ones."""
    frames = np.unique(frames)
    parts = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    return [range(part[0], part[-1] + 1) for part in parts if part.size]


def name_frames(frames: np.ndarray) -> str:
    """Return frame numbers as ``--exclude`` takes them, such as ``77, 100-119``."""
    spans = spans_of(frames)
    named = [f"{s[0]}-{s[-1]}" if len(s) > 1 else str(s[0]) for s in spans[:_MOST_NAMED]]
    more = sum(map(len, spans[_MOST_NAMED:]))
    return ", ".join(named) + (f" and {more} more" if more else "")
