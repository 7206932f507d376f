"""A light curve in the layouts of occultation software."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.time import Time


def _plain(column: Any) -> np.ndarray:
    return np.asarray(u.Quantity(column).value)


def _described(curve: QTable) -> list[str]:
    """Return the meta as ASCII text, for the comments of a file that has no header."""
    entries = (" ".join(f"{name} = {value}".split()) for name, value in curve.meta.items())
    return [entry.encode("ascii", "replace").decode() for entry in entries]


def _seconds_to_middle(curve: QTable) -> np.ndarray:
    """Return the time from the start of each row's first frame to the row's ``elapsed``."""
    if "elapsed_start" in curve.colnames:
        return _plain(curve["elapsed"]) - _plain(curve["elapsed_start"])
    # The rows are single frames of one exposure time, or are from an earlier release's file.
    exposure = curve.meta.get("exptime", 0)
    n_frames = np.asarray(curve["n_frames"]) if "n_frames" in curve.colnames else 1
    return (np.maximum(n_frames - 1, 0) * curve.meta.get("cycle", exposure) + exposure) / 2


def write_pyote(curve: QTable, path: Path) -> None:
    """Write PyMovie's layout. PyOTE takes a row's stamp for the row's start."""
    numbers = [name[5:] for name in curve.colnames if name[:5] == "flux_" and name[5:].isdigit()]
    names = {"target": "flux"} | {f"comparison{n}": f"flux_{n}" for n in numbers}
    if "check_flux" in curve.colnames:
        names["check"] = "check_flux"
    fluxes = np.column_stack([_plain(curve[column]) for column in names.values()])
    dated, to_middle = "time" in curve.colnames, _seconds_to_middle(curve) * u.s
    if dated:
        starts = curve["time"] - to_middle
    else:
        starts = Time("2000-01-01") + np.maximum(curve["elapsed"] - to_middle, 0 * u.s)
    times = np.asarray(Time(starts.utc, precision=6).isot)
    # The stamps have no date, so the one in the header is that of the first row to be written.
    date = times[np.isfinite(fluxes[:, 0]).argmax()][:10] if len(curve) else ""
    with open(path, "w", encoding="ascii") as file:
        # PyOTE tells a file's layout by a word in its first line.
        file.write("# In the layout of PyMovie, from emccdproc. Times are the rows' starts. ")
        file.write("; ".join(_described(curve)) + "\n")
        file.write(f"# date at frame 0: {date}\n" if dated else "# Times count from 0.\n")
        file.write("FrameNum,timeInfo," + ",".join(f"signal-{name}" for name in names) + "\n")
        for frame, time, row in zip(curve["first_frame"], times, fluxes, strict=True):
            if np.isfinite(row[0]):
                file.write(f"{frame},[{time[11:]}]," + ",".join(f"{f:.7g}" for f in row) + "\n")


def write_sora(curve: QTable, path: Path) -> None:
    """Write the time of mid-exposure, the flux and its error."""
    name = "relative_flux" if "relative_flux" in curve.colnames else "flux"
    times = curve["time"].utc.jd if "time" in curve.colnames else _plain(curve["elapsed"])
    rows = np.column_stack([times, _plain(curve[name]), _plain(curve[f"{name}_err"])])
    rows = rows[np.isfinite(rows).all(axis=1)]
    np.savetxt(path, rows, fmt=["%.10f", "%.7g", "%.7g"], header="\n".join(_described(curve)))
