"""A light curve's files."""

from __future__ import annotations

import io
import re
from pathlib import Path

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
from .aavso import Submission, aavso_report
from .occultation import write_pyote, write_sora

_BY_SUFFIX = {".ecsv": "ecsv", ".csv": "csv", ".fits": "fits", ".fit": "fits", ".fts": "fits"}
FORMATS = ("ecsv", "csv", "fits", "pyote", "sora", "aavso")
LIGHT_CURVE = "LIGHTCURVE"
# The columns whose unit FITS has no name for.
_IN_ELECTRONS = re.compile(r"sky|(check_)?flux(_err(_photon)?)?(_\d+)?")
# The card for ``meta["gain"]``, as in an image. That is the gain over the model's, and other
# programs would read a card named GAIN as electrons per adu.
_GAIN_CARD = "EMGNUSED"
# Rows are turned into text this many at a time, since astropy needs some 2 kB for each meanwhile.
_ROWS_AT_ONCE = 10_000


def output_format(path: PathLike, format: str | None) -> str:
    """Return the format that was asked for, or else the one that the name ends in."""
    if format is None and (format := _BY_SUFFIX.get(Path(path).suffix.lower())) is None:
        raise InputError(f"{path} must end in .ecsv, .csv or .fits, unless a format is given.")
    if format not in FORMATS:
        raise InputError(f"format must be one of {FORMATS}, not {format!r}.")
    return format


def write_light_curve(
    curve: QTable,
    path: PathLike,
    *,
    format: str | None = None,
    overwrite: bool = False,
    observer: str | None = None,
    star_id: str | None = None,
    filter: str | None = None,
    chart: str | None = None,
    comparison_name: str | None = None,
    check_name: str | None = None,
    notes: str | None = None,
) -> None:
    """Write a light curve as the command line does.

    ``TimeSeries.read(path, time_column="time")`` reads ECSV, CSV and FITS files that have dates.
    Every format records the curve's ``meta`` but plain CSV and the AAVSO's.

    Parameters
    ----------
    curve : `~astropy.table.QTable`
        From `light_curve`.
    path : str or path
        The file. It appears only once it is whole.
    format : {"ecsv", "csv", "fits", "pyote", "sora", "aavso"}, optional
        The default follows the file's name. ``"pyote"`` and ``"sora"`` are for occultation
        software, and leave out rows with no flux. ``"pyote"`` is a CSV file of frame, the time of
        day at the row's start, and each star's flux. ``"sora"`` is three columns: the time of
        mid-exposure, the flux (relative, if there are comparisons) and its error. That time is the
        Julian date in UTC, or the seconds elapsed if there is no date. ``"aavso"`` is the AAVSO's
        extended format, for a curve with dates and magnitudes. The arguments from ``observer`` on
        are for it alone.
    overwrite : bool
        Replace a file that exists.
    observer : str
        Your AAVSO observer code.
    star_id : str, optional
        The target's name or AUID. The default is the header's object.
    filter : str, optional
        The AAVSO's code for the filter, such as ``"V"``, ``"SR"`` or ``"CV"``. It is needed if the
        header's filter does not tell it.
    chart : str, optional
        The AAVSO sequence or the catalogue that gave the comparisons' magnitudes.
    comparison_name, check_name : str, optional
        The AUID or chart label of a single comparison, and of the check star. The default is the
        star's position in pixels.
    notes : str, optional
        A remark for every row.

    Warns
    -----
    EMCCDWarning
        When rows are left out of an AAVSO report because they are flagged or have no magnitude.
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
    submission = Submission(observer, star_id, filter, chart, comparison_name, check_name, notes)
    submission.check_format(format)
    report = aavso_report(curve, submission) if format == "aavso" else ""
    with atomic_output(path, overwrite=overwrite, format=format) as temporary:
        if format in ("ecsv", "csv"):
            _write_text(curve, temporary, format)
        elif format == "fits":
            with open(temporary, "wb") as file:
                fits.HDUList(
                    [fits.PrimaryHDU(), _table_hdu(curve), *attachment_hdus(curve)]
                ).writeto(file)
        elif format == "aavso":
            temporary.write_text(report, encoding="ascii")
        else:
            (write_pyote if format == "pyote" else write_sora)(curve, temporary)


def _write_text(curve: QTable, path: Path, format: str) -> None:
    """Write the file that astropy makes of the whole curve, from pieces of its rows."""

    def text_of(rows: QTable) -> str:
        text = io.StringIO(newline="")
        (_with_text_times(rows) if format == "csv" else rows).write(text, format=f"ascii.{format}")
        return text.getvalue()

    with open(path, "w", newline="") as file:
        if len(curve) > _ROWS_AT_ONCE and _has_plain_columns(curve):
            heading = text_of(curve[:1]).splitlines(keepends=True)[:-1]
            file.writelines(heading)
            for start in range(0, len(curve), _ROWS_AT_ONCE):
                lines = text_of(curve[start : start + _ROWS_AT_ONCE]).splitlines(keepends=True)
                file.writelines(lines[len(heading) :])
        else:
            file.write(text_of(curve))


def _has_plain_columns(curve: QTable) -> bool:
    """Return whether all columns are unmasked numbers or times, as `light_curve` makes them.

    The heading of a column that a user has added may otherwise depend on the values in its rows.
    """
    return not curve.has_masked_values and all(
        not column.masked
        if isinstance(column, Time)
        else isinstance(column, np.ndarray) and column.dtype.kind in "biuf"
        for column in curve.itercols()
    )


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
    """Return the table that `write_light_curve` wrote as FITS."""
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
        if _IN_ELECTRONS.fullmatch(name):
            curve[name] = np.asarray(curve[name], float) * u.electron
    read_attachments(curve, hdus)
    return curve
