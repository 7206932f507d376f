"""The night's log: a row for each run."""

from __future__ import annotations

import io
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Column, QTable

from .names import printable
from .runs import Run, window_of


def log_table(runs: list[Run], meta: dict[str, object]) -> QTable:
    """Return the log. The run's name comes first, so no line begins with a header's text."""
    firsts = [run.first for run in runs]

    def text(values: list[str]) -> np.ndarray:
        return np.array(values, str)

    def numbers(values: list[float | None]) -> np.ndarray:
        return np.array(values, float)

    def lists(values: list[list[str]]) -> Column:
        column = np.empty(len(values), object)
        for row, value in enumerate(values):
            column[row] = value
        return Column(column)

    columns = {
        "run": text([run.name for run in runs]),
        "object": text([file.object for file in firsts]),
        "kind": text([run.kind for run in runs]),
        "filter": text([file.stated("filter") for file in firsts]),
        "n_frames": np.array([run.n_frames for run in runs], int),
        "status": text([run.status for run in runs]),
        "start": text([start_of(run) for run in runs]),
        "exposure": numbers([file.settings.exposure for file in firsts]) * u.s,
        "gain_setting": numbers([file.settings.gain_setting for file in firsts]),
        "window": text([window_of(file) for file in firsts]),
        "darks": text([used(run, "darks") for run in runs]),
        "flat": text([used(run, "flat") for run in runs]),
        "model": text([run.model for run in runs]),
        "image": text([run.image for run in runs]),
        "curve": text([run.curves[0] if run.curves else "" for run in runs]),
        "reason": text([" ".join(run.reasons) for run in runs]),
        "error": text([" ".join(run.errors) for run in runs]),
        "warnings": text([" ".join(note.text for note in run.notes) for run in runs]),
        "files": lists([[printable(file.name) for file in run.files] for run in runs]),
    }
    return QTable(columns, meta=meta)


def start_of(run: Run) -> str:
    """Return a run's start in UTC, to the second, or nothing."""
    return f"{run.start:%Y-%m-%dT%H:%M:%S}" if run.start else ""


def used(run: Run, what: str) -> str:
    """Return the names of the other runs that are a run's "darks" or "flat"."""
    frames = getattr(run, what)
    return "" if frames is None or run in frames.runs else str(frames)


def summary_of(run: Run) -> str:
    """Return a few words on a run's frames and files."""
    first, settings = run.first, run.first.settings
    parts = [
        f"{run.n_frames} frame{'s' * (run.n_frames != 1)} of {window_of(first)}",
        f"{settings.exposure:g} s" if settings.exposure else "",
        f"gain {settings.gain_setting:g}" if settings.gain_setting is not None else "",
        "conventional port" if settings.port == "conventional" else "",
        f"filter {first.stated('filter')}" if first.stated("filter") else "",
    ]
    files = printable(first.name)
    if len(run.files) > 1:
        files = f"{len(run.files)} files, {files} to {printable(run.files[-1].name)}"
    return f"{', '.join(filter(None, parts))}, in {files}"


def write_log(log: QTable, path: Path) -> None:
    """Write the log as ECSV in UTF-8, whatever the locale."""
    log.write(text := io.StringIO(), format="ascii.ecsv")
    path.write_bytes(text.getvalue().encode())
