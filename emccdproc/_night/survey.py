"""Finding a folder's files, and reading what each one holds."""

from __future__ import annotations

import filecmp
import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import astropy.units as u
import numpy as np

from .._errors import AbortedRunWarning, CutShortError, FileError
from .._io import CameraSettings, open_frames
from .._io.files import unpacked_name
from .._io.formats import FORMATS, Choices, raw
from .._io.order import natural_order
from .._io.series import with_choices
from .._io.traits import select
from .._preprocess.checks import check_countable
from .names import comparable, kind_in, printable, split_counter, stem_of
from .notes import Note, cause_of, collected
from .store import results_in

# Files of one size are compared in full only if so many bytes from their middles agree.
_SAMPLE = 4096
_CAMERA_SUFFIXES = tuple(s for form in FORMATS if not form.general_purpose for s in form.suffixes)


@dataclass
class File:
    """A file of raw frames."""

    path: Path
    #: Its path within the night's folder.
    name: str
    #: This file, and any others that its frames are read from.
    parts: list[str]
    #: What to take from it, if its format leaves a choice.
    choices: Choices
    n_frames: int
    shape: tuple[int, int]
    unit: u.UnitBase
    settings: CameraSettings
    #: The Unix times at which its first frame began and its last one ended.
    start: float | None
    end: float | None
    aborted: bool
    #: "light", "dark", "bias" or "flat"; and what says so.
    kind: str = "light"
    evidence: str = ""
    #: From the header if it is ``named`` there, and else from the file's name.
    object: str = ""
    named: bool = False
    #: The file's name up to its running number, and that number.
    series: str = ""
    number: int | None = None

    def stated(self, trait: str) -> str:
        """Return a trait as the header spells it, or nothing."""
        return ", ".join(printable(one.text) for one in select(self.settings.traits, trait))


@dataclass
class Survey:
    """What a folder holds."""

    files: list[File] = field(default_factory=list)
    #: Why each other file is skipped, by its path within the folder.
    skipped: dict[str, str] = field(default_factory=dict)
    #: Those of them that are named like a camera's files, and may be lost frames.
    unreadable: list[str] = field(default_factory=list)
    #: The folder, series and number of those that end before their first frame does.
    cut_short: set[tuple[Path, str, int | None]] = field(default_factory=set)


def survey(
    folder: Path, choices: Choices, output: Path | None, ignored: Collection[Path]
) -> Survey:
    """Read the header of every file in a folder and below it. Hidden files are passed over."""
    if not folder.is_dir():
        raise FileError(f"{folder} is not a folder. Give the folder that holds the night's files.")
    found, parts = Survey(), set()
    paths = [p for p in _walk(folder, output, found.skipped) if p.resolve() not in ignored]
    listed, originals = set(map(str, paths)), _Originals()
    stems: dict[Path, set[str]] = {}
    for path in paths:
        stems.setdefault(path.parent, set()).add(stem_of(path.name))
    # Of a file and its copy, the one with the shorter name is taken for the original.
    for path in sorted(paths, key=lambda path: len(str(path))):
        name = path.relative_to(folder).as_posix()
        if str(path) in parts:
            continue
        if (unpacked := unpacked_name(str(path))) != str(path) and unpacked in listed:
            found.skipped[name] = f"It is taken to be a packed copy of {Path(unpacked).name}."
            continue
        try:
            file = _describe(path, name, choices, stems[path.parent])
            if original := originals.of(file):
                found.skipped[name] = f"It is a copy of {original.name}."
                continue
        except Exception as error:  # whatever is wrong with one file, the others are still read
            found.skipped[name] = _why_skipped(error, path)
            if isinstance(error, FileError) and name.lower().endswith(_CAMERA_SUFFIXES):
                found.unreadable.append(printable(name))
            if isinstance(error, CutShortError):
                cut = split_counter(stem_of(name), sure=True, beside=stems[path.parent])
                found.cut_short.add((path.parent, cut.series, cut.number))
            continue
        found.files.append(file)
        parts.update(file.parts)
    order = {path: number for number, path in enumerate(paths)}
    found.files.sort(key=lambda file: order[file.path])
    found.skipped = {
        printable(name): printable(found.skipped[name])
        for name in natural_order(found.skipped)
        if str(folder / name) not in parts
    }
    return found


def _why_skipped(error: Exception, path: Path) -> str:
    """Return a reader's message, but advise a shape only for a file that is named as raw."""
    cause = cause_of(error).replace(printable(path), "It")
    is_raw = path.name.lower().endswith(raw.FORMAT.suffixes)
    return cause if is_raw else cause.removesuffix(f" {raw.HOW}")


def _walk(folder: Path, output: Path | None, skipped: dict[str, str]) -> Iterator[Path]:
    """Yield the files, a folder's own before those of its subfolders, without a night's results."""
    waiting, seen = [folder], set()
    while waiting:
        here = waiting.pop(0)
        if here.resolve() in seen:
            continue
        seen.add(here.resolve())
        place = here.relative_to(folder)
        try:
            names = natural_order(name for name in os.listdir(here) if name[0] != ".")
        except OSError as error:
            skipped[f"{place.as_posix()}/"] = f"It cannot be read: {error.strerror}."
            continue
        results = results_in(here)
        if results and here.resolve() != output:
            skipped[f"{place.as_posix()}/"] = "The results of an earlier reduction are in it."
        for name in names:
            if os.path.isdir(here / name):
                waiting.append(here / name)
            elif not os.path.isfile(here / name):
                skipped[(place / name).as_posix()] = "It is a broken link, or no ordinary file."
            elif name not in results:
                yield here / name


class _Originals:
    """Recognises copies, whose frames would otherwise be used twice."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, int], list[File]] = {}

    def of(self, file: File) -> File | None:
        """Return the earlier file with the same bytes, if there is one."""
        if len(file.parts) > 1:
            return None
        size = file.path.stat().st_size
        with open(file.path, "rb") as opened:
            opened.seek(size // 2)
            alike = self._seen.setdefault((size, hash(opened.read(_SAMPLE))), [])
        original = next((f for f in alike if filecmp.cmp(f.path, file.path, shallow=False)), None)
        alike += [file] * (original is None)
        return original


def _describe(path: Path, name: str, choices: Choices, beside: Collection[str]) -> File:
    if not name.lower().endswith(raw.FORMAT.suffixes):  # with a shape, any text would give frames
        choices = replace(choices, shape=None, dtype=None, offset=None)
    notes: list[Note] = []
    with collected(notes):
        stream = open_frames(with_choices(path, choices), same_exposure=False)
        check_countable(stream)
        times = stream.quiet_times()
    start = end = times.zero
    if start is not None and times.elapsed is not None:
        end = start + float(times.elapsed[-1] + np.nan_to_num(times.exposures[-1]) / 2)
    file = File(
        path,
        name,
        list(stream.paths),
        choices,
        len(times),
        stream.shape,
        stream.unit,
        stream.settings,
        start,
        end,
        aborted=any(note.category == AbortedRunWarning.__name__ for note in notes),
    )
    file.series, file.number, suffix = split_counter(
        stem_of(name), sure=file.n_frames == 1, beside=beside
    )
    file.object = file.stated("object")
    if file.n_frames == 1 and (numbered := file.object.rpartition("_"))[2].isdecimal():
        # Some programs add the file's running number to the object's name.
        file.object = numbered[0] if int(numbered[2]) == file.number else file.object
    file.named = bool(file.object)
    file.kind, file.evidence = _kind_of(file)
    if comparable(suffix) == comparable(file.stated("filter")):
        suffix = ""
    file.object = file.object or printable(f"{file.series or path.parent.name} {suffix}")
    return file


def _kind_of(file: File) -> tuple[str, str]:
    """Return the kind of frames, and the first thing that says so: a card, or a name."""
    for stated in select(file.settings.traits, "frame type"):
        return stated.meaning, printable(stated)
    band = file.stated("filter")
    if kind := kind_in(file.object, known=band):
        return kind, f"the object's name, '{file.object}'"
    # The header may still name the last target while the darks are taken.
    if kind := kind_in(stem_of(file.name), known=f"{file.object} {band}", strict=file.named):
        return kind, "the file's name"
    for folder in Path(file.name).parts[-2::-1]:
        if kind := kind_in(folder, known=f"{file.object} {band}"):
            return kind, "the folder's name"
    return "light", ""
