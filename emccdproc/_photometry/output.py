"""A light curve's files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time

from .._errors import InputError
from .._io.attachments import attachment_hdus, read_attachments
from .._io.header import leniently
from .._io.times.offline import load_leap_seconds
from .._output import PathLike, atomic_output

_BY_SUFFIX = {".ecsv": "ecsv", ".csv": "csv", ".fits": "fits", ".fit": "fits", ".fts": "fits"}
FORMATS = ("ecsv", "csv", "fits", "pyote", "sora")
LIGHT_CURVE = "LIGHTCURVE"
# The columns, less any number, whose unit FITS has no name for.
_IN_ELECTRONS = ("flux", "flux_err", "flux_err_photon", "check_flux", "check_flux_err", "sky")
# The card for ``meta["gain"]``, as in an image. That is the gain over the model's, and other
# programs would read a card named GAIN as electrons per adu.
_GAIN_CARD = "EMGNUSED"


def output_format(path: PathLike, format: str | None) -> str:
    """The format that was asked for, or else the one that the name ends in."""
    if format is None and (format := _BY_SUFFIX.get(Path(path).suffix.lower())) is None:
        raise InputError(f"{path} must end in .ecsv, .csv or .fits, unless a format is given.")
    if format not in FORMATS:
        raise InputError(f"format must be one of {FORMATS}, not {format!r}.")
    return format


def write_light_curve(
    curve: QTable, path: PathLike, *, format: str | None = None, overwrite: bool = False
) -> None:
    """Write a light curve as the command line does.

    ``TimeSeries.read(path, time_column="time")`` reads ECSV, CSV and FITS files that have dates.
    Every format records the curve's ``meta`` but plain CSV, which has no place for it.

    Parameters
    ----------
    curve : `~astropy.table.QTable`
        From `light_curve`.
    path : str or path
        The file. It appears only once it is whole.
    format : {"ecsv", "csv", "fits", "pyote", "sora"}, optional
        The default follows the file's name. The last two are for occultation software, and leave
        out rows with no flux. ``"pyote"`` is a CSV file of frame, time of day and each star's flux.
        ``"sora"`` is three columns: the time, the flux (relative, if there are comparisons) and its
        error. That time is the Julian date in UTC, or the seconds elapsed if there is no date.
    overwrite : bool
        Replace a file that exists.
    """
    load_leap_seconds()
    format = output_format(path, format)
    if not isinstance(curve, Table) or not {"first_frame", "flux", "flux_err"} <= set(
        curve.colnames
    ):
        raise InputError("write_light_curve takes the table that light_curve returns.")
    if format in ("pyote", "sora") and "elapsed" not in curve.colnames:
        raise InputError(
            f"The {format} format needs times. Give the frames' exposure or cycle time."
        )
    with atomic_output(path, overwrite=overwrite, format=format) as temporary:
        if format == "ecsv":
            curve.write(temporary, format="ascii.ecsv")
        elif format == "csv":
            _with_text_times(curve).write(temporary, format="ascii.csv")
        elif format == "fits":
            with open(temporary, "wb") as file:
                fits.HDUList(
                    [fits.PrimaryHDU(), _table_hdu(curve), *attachment_hdus(curve)]
                ).writeto(file)
        else:
            (_write_pyote if format == "pyote" else _write_sora)(curve, temporary)


def _iso(times: Time) -> np.ndarray:
    return np.asarray(Time(times.utc, precision=6).isot)


def _with_text_times(curve: QTable) -> Table:
    table = Table(curve, copy=False)
    if "time" in table.colnames:
        table["time"] = _iso(curve["time"])
    return table


def _table_hdu(curve: QTable) -> fits.BinTableHDU:
    table = _with_text_times(curve)
    if "time" in table.colnames:
        table.add_column(curve["time"].utc.mjd * u.day, table.index_column("time") + 1, "mjd")
    table.meta = {_GAIN_CARD if key == "gain" else key: value for key, value in curve.meta.items()}
    with leniently():  # FITS has no unit for electrons, so those columns go without
        hdu = fits.table_to_hdu(table)
    hdu.name = LIGHT_CURVE
    if "time" in table.colnames:
        hdu.header["TIMESYS"] = ("UTC", "of time and mjd: mid-exposure at the site")
    return hdu


def read_light_curve_hdus(hdus: fits.HDUList) -> QTable:
    """The table that `write_light_curve` wrote as FITS."""
    curve = QTable.read(hdus[LIGHT_CURVE], mask_invalid=False, character_as_bytes=False)
    curve.meta = {
        "gain" if key == _GAIN_CARD else key.lower(): value
        for key, value in curve.meta.items()
        if key not in ("EXTNAME", "TIMESYS")
    }
    if "time" in curve.colnames:
        curve["time"] = Time(np.asarray(curve["time"], str), scale="utc", precision=6)
        del curve["mjd"]
    for name in curve.colnames:
        if name.rstrip("_0123456789") in _IN_ELECTRONS:
            curve[name] = np.asarray(curve[name], float) * u.electron
    read_attachments(curve, hdus)
    return curve


def _plain(column: Any) -> np.ndarray:
    return np.asarray(u.Quantity(column).value)


def _described(curve: QTable) -> list[str]:
    """The meta as ASCII text, for the comments of a file that has no header."""
    entries = (" ".join(f"{name} = {value}".split()) for name, value in curve.meta.items())
    return [entry.encode("ascii", "replace").decode() for entry in entries]


def _write_pyote(curve: QTable, path: Path) -> None:
    numbers = [name[5:] for name in curve.colnames if name[:5] == "flux_" and name[5:].isdigit()]
    names = {"target": "flux"} | {f"comparison{n}": f"flux_{n}" for n in numbers}
    fluxes = np.column_stack([_plain(curve[column]) for column in names.values()])
    dated = "time" in curve.colnames
    times = _iso(curve["time"] if dated else Time("2000-01-01") + curve["elapsed"])
    with open(path, "w", encoding="ascii") as file:
        # PyOTE tells a file's layout by a word in its first line.
        file.write("# In the layout of PyMovie, from emccdproc. Times are of mid-exposure. ")
        file.write("; ".join(_described(curve)) + "\n")
        file.write(f"# date at frame 0: {times[0][:10]}\n" if dated else "# Times count from 0.\n")
        file.write("FrameNum,timeInfo," + ",".join(f"signal-{name}" for name in names) + "\n")
        for frame, time, row in zip(curve["first_frame"], times, fluxes, strict=True):
            if np.isfinite(row[0]):
                file.write(f"{frame},[{time[11:]}]," + ",".join(f"{f:.7g}" for f in row) + "\n")


def _write_sora(curve: QTable, path: Path) -> None:
    name = "relative_flux" if "relative_flux" in curve.colnames else "flux"
    times = curve["time"].utc.jd if "time" in curve.colnames else _plain(curve["elapsed"])
    rows = np.column_stack([times, _plain(curve[name]), _plain(curve[f"{name}_err"])])
    rows = rows[np.isfinite(rows).all(axis=1)]
    np.savetxt(path, rows, fmt=["%.10f", "%.7g", "%.7g"], header="\n".join(_described(curve)))
