"""The file of a light curve that keeps growing."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from astropy.table import QTable

from .._output import PathLike, atomic_output
from .follow import REVISED_ROWS


class LiveTable:
    """Replaces a file with each curve of `follow_light_curve`.

    Turning numbers into text is slow, so the text of the rows that no longer change is kept.
    """

    def __init__(self, path: PathLike, format: str, write: Callable[[QTable, Any], None]) -> None:
        """``write`` puts a curve into a file in that format, replacing any that exists."""
        self._path, self._format, self._write = path, format, write
        #: The text of the settled rows, with their fluxes and the names of their columns.
        self._text, self._fluxes, self._names = bytearray(), b"", list[str]()
        self._n_rows = 0

    def replace(self, curve: QTable) -> None:
        """Write the curve so far, atomically."""
        if self._format not in ("ecsv", "csv"):
            self._write(curve, self._path)
            return
        fluxes = curve["flux"].value
        if (
            curve.colnames != self._names
            or len(curve) <= self._n_rows
            or fluxes[: self._n_rows].tobytes() != self._fluxes
        ):  # the run was measured anew
            self._text, self._n_rows, self._names = bytearray(), 0, curve.colnames
        latest = curve[self._n_rows :]
        with TemporaryDirectory() as folder:
            self._write(latest, part := Path(folder, f"part.{self._format}"))
            lines = part.read_bytes().splitlines(keepends=True)
        heading, rows = lines[: -len(latest)], lines[-len(latest) :]
        with atomic_output(self._path, overwrite=True) as temporary, open(temporary, "wb") as file:
            file.writelines([*heading, self._text, *rows])
        settled = rows[:-REVISED_ROWS]
        self._text += b"".join(settled)
        self._n_rows += len(settled)
        self._fluxes = fluxes[: self._n_rows].tobytes()
