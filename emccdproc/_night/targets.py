"""The targets file: which stars to measure in the runs of each object."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from .._errors import InputError
from .._text import read_table
from .._text.table import TextTable, plain_name
from .names import comparable, printable
from .survey import File

_COLUMNS = ("object", "role", "x", "y", "ra", "dec", "mag", "filter")
_ROLES = {"target": "target", "comparison": "comparison", "comp": "comparison", "check": "check"}


@dataclass(frozen=True)
class Star:
    """One row of the targets file."""

    object: str
    role: str
    #: (x, y) in pixels, or right ascension and declination in degrees if it is ``on_sky``.
    place: tuple[float, float]
    on_sky: bool
    mag: float
    #: The only filter for which the row holds, if it names one.
    filter: str

    @property
    def position(self) -> Any:
        """Its place as `light_curve` takes it."""
        return SkyCoord(*self.place, unit=u.deg) if self.on_sky else self.place

    def is_in(self, file: File) -> bool:
        """Return whether the row is meant for these frames."""
        # Sloan's r is not Cousins's R.
        spelling = str if len(self.filter) == 1 else comparable
        in_filter = not self.filter or spelling(self.filter) == spelling(file.stated("filter"))
        return in_filter and comparable(self.object) == comparable(file.object)


def read_targets(path: Any) -> list[Star]:
    """Read a targets file, and refuse one with a row that cannot be used."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"targets must be the path of a table, not {type(path).__name__}.")
    table = read_table(os.path.expanduser(path), lambda name: plain_name(name) in _COLUMNS)
    at = {name: table.find(name) for name in _COLUMNS}
    objects, roles = at["object"], at["role"]
    if objects is None or roles is None:
        table.lacks("object" if objects is None else "role")
    if None in (at["x"], at["y"]) and None in (at["ra"], at["dec"]):
        table.lacks("x and y, or ra and dec")
    x, y, mags = (
        np.full(len(table.rows), np.nan) if k is None else table.numbers(k, optional=True)
        for k in (at["x"], at["y"], at["mag"])
    )
    stars = []
    for row, cells in enumerate(table.rows):
        if not cells[objects]:
            table.refuse(row, objects, "the object's name in the headers")
        if (role := _ROLES.get(cells[roles].lower())) is None:
            table.refuse(row, roles, "target, comparison or check")
        on_sky = not np.isfinite(x[row] + y[row])
        place = _on_sky(table, row, at) if on_sky else (float(x[row]), float(y[row]))
        band = "" if at["filter"] is None else cells[at["filter"]]
        stars.append(Star(cells[objects], role, place, on_sky, float(mags[row]), band))
    with_target = {comparable(star.object) for star in stars if star.role == "target"}
    for star in stars:
        if comparable(star.object) not in with_target:
            raise InputError(f"{table.path} has no row for {star.object!r} with the role target.")
    return stars


def _on_sky(table: TextTable, row: int, at: dict[str, Any]) -> tuple[float, float]:
    """Return a row's place in degrees. A right ascension that is no plain number is in hours."""
    if None in (at["ra"], at["dec"]):
        table.refuse(row, at["y" if table.rows[row][at["x"]] else "x"], "a number")
    ra, dec = (table.rows[row][at[name]].replace(",", ".") for name in ("ra", "dec"))
    unit = table.ecsv.columns[at["ra"]].unit if table.ecsv is not None else None
    in_hours = str(unit or table.unit(at["ra"])).lower().startswith("h")
    in_hours |= not ra.replace(".", "", 1).isdecimal()
    try:
        place = SkyCoord(ra, dec, unit=(u.hourangle if in_hours else u.deg, u.deg))
    except (ValueError, u.UnitsError):
        raise InputError(
            f"{table.path}, line {table.lines[row]}, has no position. Give x and y, or ra and dec "
            "in degrees or as 13:45:01.2 and +21:03:07."
        ) from None
    return float(place.ra.deg), float(place.dec.deg)


def magnitude_warnings(stars: list[Star], files: list[File]) -> list[str]:
    """Return a warning for each object whose one set of magnitudes is used in several filters."""
    warnings = {}
    for star in stars:
        if star.role == "comparison" and not star.filter and not math.isnan(star.mag):
            own = [file for file in files if star.is_in(file) and file.stated("filter")]
            bands = {file.settings.trait("filter"): file.stated("filter") for file in own}
            if len(bands) > 1:
                warnings[comparable(star.object)] = (
                    f"{printable(star.object)} was observed in the filters "
                    f"{' and '.join(bands.values())}, but the same magnitudes of its comparisons "
                    "are used for all. Give the targets file a column filter, and a row for each."
                )
    return list(warnings.values())


def star_arguments(stars: list[Star]) -> dict[str, Any]:
    """Return the comparisons, their magnitudes and the check star, for `light_curve`."""
    comparisons = [star for star in stars if star.role == "comparison"]
    checks = [star.position for star in stars if star.role == "check"]
    if len(checks) > 1:
        raise InputError(f"The targets file gives {len(checks)} check stars. Keep one of them.")
    mags = [star.mag for star in comparisons]
    return {
        "comparisons": [star.position for star in comparisons],
        "check": checks[0] if checks else None,
        "magnitudes": None if all(map(math.isnan, mags)) else mags,
    }
