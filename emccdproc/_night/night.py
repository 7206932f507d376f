"""The public functions that log and reduce a night's folder."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.table import QTable

from .. import _errors
from .._errors import EMCCDWarning, FileError, InputError, warn
from .._io.formats import Choices
from .._io.series import FrameSeries, unpack
from .._output import PathLike
from .._pipeline import Progress
from .._units import number
from .log import log_table, write_log
from .matching import match
from .names import printable
from .page import write_page
from .runs import Run, sort_into_runs
from .steps import Options, Steps
from .store import LOG, PAGE, opened_store
from .survey import survey
from .targets import magnitude_warnings, read_targets

#: A pause of more than this many seconds ends a run. It is longer than a camera takes to start its
#: next file, or an observer to refocus.
MAX_GAP = 300.0
_CALIBRATION = ("conversion_gain", "nominal_gain")
_SHARED = ("mask", "overscan", "trim", "drift", "cosmic_rays")
_CURVE = ("frames_per_bin", "time_bin_size", "diameter", "site")


def night_log(folder: PathLike | FrameSeries, *, max_gap: Any = MAX_GAP) -> QTable:
    """Sort a night's files into runs, and find the darks and the flat of each. Nothing is written.

    Parameters
    ----------
    folder : str, path or `FrameSeries`
        The night's files, in any formats. Subfolders are searched too. A `FrameSeries` of the
        folder gives the dataset, position, channel or raw layout, for the files that need it.
    max_gap : float or `~astropy.units.Quantity`
        A pause between files of more than so many seconds begins a new run.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each run: its name (``run``), ``object``, ``kind`` (light, dark, bias or flat),
        ``filter``, ``n_frames``, ``status``, settings and ``files``; the runs that are its
        ``darks`` and ``flat``, and the ``reason``. ``meta["skipped"]`` says why each other file is
        left out. See :doc:`/guide/night`.
    """
    return Night(folder, max_gap=max_gap).log()


def reduce_night(
    folder: PathLike | FrameSeries,
    output: PathLike,
    *,
    targets: PathLike | None = None,
    max_gap: Any = MAX_GAP,
    conversion_gain: Any = None,
    nominal_gain: float | None = None,
    mask: Any = None,
    overscan: Any = None,
    trim: Any = None,
    drift: str | None = "frame",
    cosmic_rays: bool = True,
    frames_per_bin: int = 1,
    time_bin_size: Any = None,
    diameter: Any = None,
    site: Any = None,
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> QTable:
    """Reduce every run in a night's folder, with the darks and the flat that belong to it.

    Each run gives an aligned image, and a light curve if its object is among the ``targets``. A run
    that fails does not stop the others. A second call makes only the results that are missing, or
    whose frames, darks, flat, stars or options have changed. See :doc:`/guide/night`.

    Parameters
    ----------
    folder, max_gap
        As in `night_log`.
    output : str or path
        The folder for the results, the log ``log.ecsv`` and the page ``index.html``.
    targets : str or path, optional
        A table in text, with the columns ``object``, ``role`` (target, comparison or check), ``x``
        and ``y`` or ``ra`` and ``dec``, and optionally ``mag`` and ``filter``.
    conversion_gain, nominal_gain
        As in `calibrate_gain`, for all darks.
    mask, overscan, trim, drift, cosmic_rays, threads, client
        As in `count_photons`, for all runs.
    frames_per_bin, time_bin_size, diameter, site
        As in `light_curve`.
    overwrite : bool
        Replace files that have the names of results, but that no earlier call wrote or that were
        changed since. By default they are kept, and the results get other names.
    progress : callable, optional
        Called with the frames done so far and their total, over all steps of the night.

    Returns
    -------
    `~astropy.table.QTable`
        The log, as from `night_log`, with each run's ``status``, ``error`` and ``warnings``, and
        the paths of its ``model``, ``image`` and ``curve`` relative to ``output``.

    Warns
    -----
    EMCCDWarning
        At the end, of every run that was not reduced, and with the warnings of every run.
    """
    arguments = dict(locals())
    night = Night(folder, output, targets, max_gap)
    log = night.reduce(arguments)
    night.warn()
    return log


def _folder_and_choices(given: Any) -> tuple[Path, Choices]:
    folder, choices, facts = unpack(given if isinstance(given, FrameSeries) else FrameSeries(given))
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder must be the path of a folder, not {type(folder).__name__}.")
    if facts:
        raise InputError(
            "Times, a mask or a unit cannot be given for a whole night's FrameSeries. Reduce the "
            "runs that need them with count_photons and light_curve."
        )
    return Path(os.path.abspath(os.path.expanduser(folder))), replace(choices, borrowed=True)


class Night:
    """A folder's runs, with the darks, flat and stars of each."""

    def __init__(
        self,
        folder: PathLike | FrameSeries,
        output: PathLike | None = None,
        targets: PathLike | None = None,
        max_gap: Any = MAX_GAP,
        other_inputs: Iterable[PathLike | None] = (),
    ) -> None:
        max_gap = number(max_gap, u.s, "max_gap", least=0)
        self._folder, choices = _folder_and_choices(folder)
        self._output = None if output is None else Path(output).expanduser().resolve()
        self.stars = [] if targets is None else read_targets(targets)
        self._inputs = {Path(p).expanduser().resolve() for p in (targets, *other_inputs) if p}
        found = survey(self._folder, choices, self._output, self._inputs)
        self.skipped, self.runs = found.skipped, sort_into_runs(found, max_gap)
        match(self.runs)
        #: How many results `reduce` had to make.
        self.n_made = 0
        lit = [run.first for run in self.runs if run.kind == "light"]
        absent = (s for s in self.stars if s.role == "target" and not any(map(s.is_in, lit)))
        objects = ", ".join(dict.fromkeys(file.object for file in lit)) or "none"
        self._warnings = [
            printable(
                f"The targets file lists {star.object}{star.filter and ' in ' + star.filter}, but "
                f"no run shows it, so it gets no light curve. The night's objects are: {objects}."
            )
            for star in absent
        ]
        self._warnings += magnitude_warnings(self.stars, lit)
        self._warnings += [
            f"{name} is left out, so frames may be missing. {self.skipped[name]}"
            for name in found.unreadable
            if name in self.skipped
        ]

    def log(self, outdated: list[str] | None = None) -> QTable:
        """Return the log as it stands."""
        meta = {"folder": printable(self._folder), "skipped": self.skipped}
        return log_table(self.runs, meta | {"warnings": self._warnings, "outdated": outdated or []})

    def require_runs(self) -> None:
        """Refuse a folder that holds no frames."""
        if not self.runs:
            first = next((f" {name}: {why}" for name, why in self.skipped.items()), "")
            raise FileError(f"{self._folder} holds no raw frames that can be read.{first}")

    def reduce(
        self, arguments: dict[str, Any], on_run: Callable[[Run], object] = lambda run: None
    ) -> QTable:
        """Reduce the runs with the arguments of `reduce_night`, and write the log and the page."""
        assert self._output is not None
        self.require_runs()
        calibration, shared, curve = (
            {name: arguments[name] for name in names} for names in (_CALIBRATION, _SHARED, _CURVE)
        )
        options = Options(calibration, shared, curve, arguments["threads"], arguments["client"])
        parts = (part for run in self.runs for file in run.files for part in file.parts)
        inputs = self._inputs | {Path(part).resolve() for part in parts}
        with opened_store(self._output, inputs, overwrite=arguments["overwrite"]) as store:
            steps = Steps(self.runs, self.stars, store, options, arguments["progress"])
            outdated = None
            try:
                for run in sorted(self.runs, key=lambda r: (r.kind == "light", r.kind == "flat")):
                    if run.status == "planned":
                        steps.reduce(run)
                    on_run(run)
                outdated = store.others_than(
                    [n for r in self.runs for n in (r.model, r.image, *r.curves, *r.figures)]
                )
            finally:  # after Ctrl-C too, they show what was done
                log, self.n_made = self.log(outdated), steps.n_made
                store.write(LOG, partial(write_log, log))
                store.write(PAGE, partial(write_page, self.runs, log.meta, self._output))
        return log

    def warn(self) -> None:
        """Give the warnings of the night and of each run, and warn of each error."""
        for text in self._warnings:
            warn(text)
        for run in self.runs:
            for error in run.errors:
                warn(f"{run.name}: {error}")
            for note in run.notes:
                warn(f"{run.name}: {note.text}", getattr(_errors, note.category, EMCCDWarning))
