"""Joining consecutive files into runs."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from .._io import FEWEST_IN_BATCH, mode_difference
from .._io.series import FrameSeries, with_choices
from .._io.settings import SAME_EXPOSURE
from .._io.traits import OF_A_RUN, differences
from .names import comparable, file_name_part, printable, stem_of
from .notes import Note
from .survey import File, Survey


@dataclass(eq=False)
class Run:
    """Consecutive files of one target or one kind of calibration, and what became of them."""

    files: list[File]
    #: Unique within the night. The names of its results begin with it.
    name: str = ""
    aborted: bool = False
    status: str = "planned"
    #: The calibration frames that belong to it, and the reasons for that choice.
    darks: Frames | None = None
    flat: Frames | None = None
    reasons: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    #: The names of its results in the output folder.
    model: str = ""
    image: str = ""
    curves: list[str] = field(default_factory=list)
    figures: list[str] = field(default_factory=list)

    @property
    def first(self) -> File:
        """The first file, whose settings stand for the whole run."""
        return self.files[0]

    @property
    def kind(self) -> str:
        """One of "light", "dark", "bias" and "flat"."""
        return self.first.kind

    @property
    def n_frames(self) -> int:
        """The whole frames in its files."""
        return sum(file.n_frames for file in self.files)

    @property
    def start(self) -> datetime | None:
        """When its first frame began, in UTC."""
        seconds = self.first.start
        return None if seconds is None else datetime.fromtimestamp(0, UTC) + timedelta(0, seconds)


@dataclass(eq=False)
class Frames:
    """The runs that go into one result: a target's run, or all the like darks or flats."""

    runs: list[Run]

    @property
    def files(self) -> list[File]:
        """The files of all the runs."""
        return [file for run in self.runs for file in run.files]

    @property
    def series(self) -> FrameSeries:
        """The files as a `FrameSeries`, to be given to a task."""
        return with_choices([file.path for file in self.files], self.first.choices)

    @property
    def first(self) -> File:
        """The first file, whose settings stand for all the runs."""
        return self.runs[0].first

    @property
    def n_frames(self) -> int:
        """The whole frames in all the runs."""
        return sum(run.n_frames for run in self.runs)

    @property
    def exposure(self) -> float | None:
        """The exposure, if it is known and all the files share it."""
        first = self.first
        shared = all(
            same_exposure(first.settings.exposure, f.settings.exposure) for f in self.files
        )
        return first.settings.exposure if shared else None

    def __str__(self) -> str:
        return ", ".join(run.name for run in self.runs)


def same_exposure(one: float | None, other: float | None, share: float = SAME_EXPOSURE) -> bool:
    """Return whether two exposures agree, or both are unknown."""
    return math.isclose(one or 0, other or 0, rel_tol=share)


def difference(theirs: File, ours: File, traits: Collection[str], *, mode: bool = True) -> str:
    """Return words for the first thing, other than the exposure, in which two files differ."""
    a, b = theirs.settings, ours.settings
    if theirs.shape != ours.shape:
        return f"a window of {window_of(theirs)} pixels, not {window_of(ours)}"
    if a.view and b.view and a.view != b.view:
        return printable(f"{a.view}, not {b.view}")
    if a.instrument and b.instrument and a.instrument != b.instrument:
        return f"the instrument {a.instrument}, not {b.instrument}"
    if mode and theirs.unit != ours.unit:
        return f"the unit {theirs.unit}, not {ours.unit}"
    if mode and (found := mode_difference(a.mode, b.mode)):
        return printable("{} {}, not {}".format(*found))
    for one, other in differences(a.traits, b.traits, traits):
        return printable(f"{one.trait} {one}, not '{other.text}'")
    return ""


def window_of(file: File) -> str:
    """Return the columns and rows of a frame, as text."""
    return f"{file.shape[1]} x {file.shape[0]}"


def alike(one: File, other: File, traits: Collection[str]) -> bool:
    """Return whether two files state the same settings, and may go into one result."""

    def stated(file: File) -> set[str]:
        return {*file.settings.mode, *(t.fact for t in file.settings.traits if t.trait in traits)}

    return (
        one.kind == other.kind
        and (one.kind == "flat" or same_exposure(one.settings.exposure, other.settings.exposure))
        and stated(one) == stated(other)
        and not difference(one, other, traits)
    )


def sort_into_runs(found: Survey, max_gap: float) -> list[Run]:
    """Return the runs, each with a name, in the order of their times. Undated ones come last."""
    # Cameras may work side by side, so each one's files are followed separately.
    sequences: dict[object, list[File]] = {}
    for file in sorted(found.files, key=lambda file: file.start or 0):
        camera = file.settings.instrument, file.settings.view, file.settings.trait("camera")
        sequences.setdefault((file.path.parent, camera, file.start is None), []).append(file)
    runs = [run for files in sequences.values() for run in _joined(files, max_gap)]
    runs.sort(key=lambda run: math.inf if run.first.start is None else run.first.start)
    taken: set[str] = set()
    for run in runs:
        last = run.files[-1]
        following = last.path.parent, last.series, None if last.number is None else last.number + 1
        run.aborted = any(file.aborted for file in run.files)
        if last.number is not None and following in found.cut_short:
            run.aborted = True
            run.notes.append(
                Note(
                    f"The file after {printable(last.name)} ends before its first frame does, as "
                    "after a run that was aborted. If the run did finish, copy that file again.",
                    "AbortedRunWarning",
                )
            )
        run.name = _unused_name(run, taken)
    return runs


def _joined(files: list[File], max_gap: float) -> list[Run]:
    """Return the runs in one camera's files, which are in order."""
    runs: list[Run] = []
    # Short files of one target may cycle through filters or exposures. A run is then kept open for
    # each setting.
    still_open: list[Run] = []
    for before, file in zip([None, *files], files, strict=False):
        if before is None or not _follows(file, before, max_gap):
            still_open = []
        run = next((r for r in still_open if alike(file, r.first, OF_A_RUN)), None)
        if run is None:
            runs.append(run := Run([]))
            still_open.append(run)
        run.files.append(file)
        if file.n_frames >= FEWEST_IN_BATCH:
            still_open = [run]
    return runs


def _follows(file: File, before: File, max_gap: float) -> bool:
    """Return whether a file goes on with the same target as the one before, without a pause."""
    if (file.kind, comparable(file.object)) != (before.kind, comparable(before.object)):
        return False
    if file.start is not None and before.end is not None and file.start - before.end > max_gap:
        return False
    # If the target is known only from the file's name, the numbers must be consecutive: HD_1234 and
    # HD_5678 are two targets.
    numbered_on = before.number is not None and file.number == before.number + 1
    return file.named or file.n_frames == 1 or numbered_on


def _unused_name(run: Run, taken: set[str]) -> str:
    """Return a unique name from the target, the filter and the start, and add it to ``taken``."""
    first = run.first
    parts = [
        file_name_part(first.object) or "target" if run.kind == "light" else run.kind,
        file_name_part(first.stated("filter")) if run.kind in ("light", "flat") else "",
        f"{run.start:%Y%m%dT%H%M%S}" if run.start else file_name_part(stem_of(first.name)),
    ]
    name = base = "_".join(dict.fromkeys(filter(None, parts)))
    count = 1
    while name.lower() in taken:  # some file systems ignore case
        count += 1
        name = f"{base}_{count}"
    taken.add(name.lower())
    return name
