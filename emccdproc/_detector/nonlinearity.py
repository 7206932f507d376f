"""A camera's non-linearity: a table of corrections against signal, and the files that hold one."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table

from .._errors import FileError, InputError, ModelMismatchWarning, warn
from .._output import PathLike, atomic_output
from .._text import TextTable, plain_name, read_table
from .._units import number, values

# A factor outside this range is no correction of a working camera, but a table of something else,
# such as percentages or corrected signals.
_PLAUSIBLE = (0.2, 5.0)
# A new table draws a warning if it changes the response by more than this share. A response is
# hardly ever known better than that.
_MOST_RESCALING = 0.005
_COLUMNS = ("signal", "correction")
#: The headings that are accepted for each of the two columns.
_NAMES = (
    ("signal", "adu", "dn", "counts", "level", "measured"),
    ("correction", "factor", "correctionfactor"),
)
_FITS_SUFFIXES = (".fits", ".fit", ".fts")


class NonLinearity:
    """Factors that turn a measured signal into one that is proportional to the charge.

    A sample that lies ``s`` adu above the bias is multiplied by the factor at ``s``. Factors are
    interpolated linearly, and beyond the ends of the table the nearest one holds.

    Parameters
    ----------
    signal : array or `~astropy.units.Quantity`
        Measured adu above the bias, in rising order.
    correction : array
        The factor at each signal. It is above 1 where the camera reads low.

    Examples
    --------
    >>> import emccdproc as em
    >>> table = em.NonLinearity([0, 20000, 60000], [1, 1, 1.08])
    >>> print(table.correct([10000, 40000]))
    [10000. 41600.]
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500, nonlinearity=table)
    """

    def __init__(self, signal: Any, correction: Any) -> None:
        signal = values(signal, u.adu, "The signal of a non-linearity table")
        correction = values(correction, u.one, "The correction of a non-linearity table")
        _check(signal, correction)
        self._signal, self._correction = tuple(signal.tolist()), tuple(correction.tolist())

    @property
    def signal(self) -> np.ndarray:
        """The table's signals, in measured adu above the bias."""
        return np.array(self._signal)

    @property
    def correction(self) -> np.ndarray:
        """The factor at each signal."""
        return np.array(self._correction)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NonLinearity):
            return NotImplemented
        return (self._signal, self._correction) == (other._signal, other._correction)

    def __hash__(self) -> int:
        return hash((self._signal, self._correction))

    def __repr__(self) -> str:
        return (
            f"<NonLinearity: factors of {min(self._correction):.4g} to {max(self._correction):.4g} "
            f"at {len(self._signal)} signals up to {self._signal[-1]:.6g} adu>"
        )

    def correct(self, measured: Any) -> np.ndarray:
        """Return the signal that a linear camera would have given.

        Parameters
        ----------
        measured : array or `~astropy.units.Quantity`
            Adu above the bias.

        Returns
        -------
        `~numpy.ndarray`
            Corrected adu above the bias.
        """
        measured = values(measured, u.adu, "measured")
        return measured * np.interp(measured, self._signal, self._correction)

    def distort(self, linear: Any) -> np.ndarray:
        """Return the signal that this camera measures: the inverse of `correct`.

        Parameters
        ----------
        linear : array or `~astropy.units.Quantity`
            The adu above the bias that a linear camera would give.

        Returns
        -------
        `~numpy.ndarray`
            Measured adu above the bias.
        """
        linear, signal, factor = values(linear, u.adu, "linear"), self.signal, self.correction
        # Each stretch of the table, and the two beyond it, has linear = (a + b s) s.
        stretch = np.searchsorted(signal * factor, linear)
        b = np.concatenate([[0], np.diff(factor) / np.diff(signal), [0]])
        a = np.concatenate([factor[:1], factor - b[1:] * signal])[stretch]
        return 2 * linear / (a + np.sqrt(a**2 + 4 * b[stretch] * linear))

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the table, atomically.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.fits`` gives FITS, ``.csv`` CSV, and any other ECSV.
        overwrite : bool
            Whether to replace a file that exists.
        """
        suffix = Path(path).suffix.lower()
        format = "fits" if suffix in _FITS_SUFFIXES else "csv" if suffix == ".csv" else "ecsv"
        table = Table([self.signal * u.adu, self.correction], names=_COLUMNS)
        with atomic_output(path, overwrite=overwrite, format=format) as temporary:
            table.write(temporary, format=format if format == "fits" else f"ascii.{format}")

    @classmethod
    def read(cls, path: PathLike, *, em_gain: float | None = None) -> NonLinearity:
        """Load a table from a FITS or text file.

        The file has two columns, signal and correction, or is in corgidrp's layout: EM gains along
        the first row, signals down the first column, and NaN in the corner.

        Parameters
        ----------
        path : str or path
            The file.
        em_gain : float, optional
            The gain to which the curves of a corgidrp file are interpolated.

        Returns
        -------
        `NonLinearity`
        """
        content = _read_file(Path(path).expanduser())
        try:
            return _from_content(content, em_gain)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def as_nonlinearity(value: Any, gain: float | None = None) -> NonLinearity | None:
    """Return the table, from any form that a model takes. ``gain`` picks corgidrp's curve."""
    if value is None or isinstance(value, NonLinearity):
        return value
    if isinstance(value, str | os.PathLike):
        return NonLinearity.read(value, em_gain=gain)
    return _from_content(value, gain)


def warn_if_rescaled(old: NonLinearity | None, new: NonLinearity | None, response: float) -> None:
    """Warn if a new table changes the size of single electrons, as measured under the old one."""
    if new is not None:
        measured = response if old is None else old.distort(response)
        if abs(change := float(new.correct(measured)) / response - 1) > _MOST_RESCALING:
            warn(
                f"This non-linearity table changes single electrons' signals by {change:+.1%}, but "
                "the model's response was measured without it, so fluxes may be off by as much. "
                "Give the table to the calibration instead (nonlinearity=, or --nonlinearity).",
                ModelMismatchWarning,
            )


def _from_content(content: Any, gain: float | None) -> NonLinearity:
    """Return the table for a `Table`, a pair of columns, a two-column array or corgidrp's grid."""
    if isinstance(content, Table):
        if columns := _columns(content.colnames):
            return NonLinearity(*(content.columns[k] for k in columns))
    elif isinstance(content, tuple | list) and any(hasattr(part, "unit") for part in content):
        if len(content) == 2:
            return NonLinearity(*content)
    elif (grid := values(content, u.one, "nonlinearity")).ndim == 2 and min(grid.shape) >= 2:
        if np.isnan(grid[0, 0]):
            return _at_gain(grid, gain)
        # A 2 x 2 array is ambiguous. It is read by rows if its second row is plausible as factors.
        if len(grid) == 2 and (grid.shape[1] > 2 or grid[1].max() <= _PLAUSIBLE[1]):
            return NonLinearity(*grid)
        if grid.shape[1] == 2:
            return NonLinearity(*grid.T)
    raise InputError(
        "A non-linearity table needs the two columns signal and correction, or corgidrp's layout: "
        "EM gains along the first row, signals down the first column, and NaN in the corner."
    )


def _at_gain(grid: np.ndarray, gain: float | None) -> NonLinearity:
    """Return one curve of corgidrp's grid, interpolated linearly in the gain as corgidrp does."""
    gains, signal, curves = grid[0, 1:], grid[1:, 0], grid[1:, 1:]
    if not np.all(np.diff(gains) > 0):
        raise InputError("The EM gains along the first row of a non-linearity table must rise.")
    if len(gains) == 1:
        return NonLinearity(signal, curves[:, 0])
    span = f"EM gains from {gains[0]:g} to {gains[-1]:g}"
    if gain is None:
        raise InputError(
            f"The non-linearity table has curves for {span}, and the gain of the frames is not "
            "known. Give the model an em_gain or a nominal_gain, or NonLinearity.read an em_gain."
        )
    gain = number(gain, u.one, "em_gain", least=1)
    if not gains[0] <= gain <= gains[-1]:
        warn(f"The non-linearity table covers {span}, not {gain:g}. Its nearest curve is used.")
    return NonLinearity(signal, [np.interp(gain, gains, row) for row in curves])


def _read_file(path: Path) -> Table | np.ndarray:
    """Return the first table or image of a FITS file, or the content of a text file."""
    try:
        with open(path, "rb") as file:
            start = file.read(6)
        if start == b"SIMPLE" or path.suffix == ".gz":
            with fits.open(path, memmap=False) as hdus:
                hdu = next(hdu for hdu in hdus if hdu.data is not None)
                return np.array(hdu.data, float) if hdu.is_image else Table.read(hdu)
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror or error}.") from None
    except (StopIteration, ValueError):
        raise InputError(f"{path} holds no table. Give a FITS, ECSV or CSV file.") from None
    return _from_text(read_table(path, lambda name: plain_name(name) in _NAMES[0] + _NAMES[1]))


def _columns(headings: list[str]) -> tuple[int, int] | None:
    """Return the columns of the signal and the correction. Without names, they are in order."""
    plain = [plain_name(heading) for heading in headings]
    signal, factor = (next((plain.index(n) for n in names if n in plain), None) for names in _NAMES)
    if len(plain) == 2 and None in (signal, factor):
        return (1, 0) if signal == 1 or factor == 0 else (0, 1)
    return None if signal is None or factor is None else (signal, factor)


def _from_text(table: TextTable) -> Table | np.ndarray:
    if table.ecsv is not None:
        return Table(table.ecsv)
    if not any(table.names) and table.rows[0][0].lower() in ("nan", ""):  # corgidrp's corner
        return np.transpose([table.numbers(k, optional=not k) for k in range(len(table.names))])
    if (columns := _columns(table.names)) is None:
        table.lacks("signal and correction")
    signal, correction = map(table.numbers, columns)
    if (falling := np.flatnonzero(np.diff(signal) <= 0)).size:
        table.refuse(
            falling[0] + 1, columns[0], "above the one before: signals are in rising order"
        )
    return Table([signal, correction], names=_COLUMNS)


def _check(signal: np.ndarray, correction: np.ndarray) -> None:
    if signal.ndim != 1 or signal.shape != correction.shape or len(signal) < 2:
        problem = "needs two or more signals, and one correction for each"
    elif not (np.isfinite(signal).all() and np.isfinite(correction).all()):
        problem = "must hold finite numbers only"
    elif not np.all(np.diff(signal) > 0):
        problem = "must have its signals in rising order, each once"
    elif correction.min() < _PLAUSIBLE[0] or correction.max() > _PLAUSIBLE[1]:
        problem = (
            "holds factors near 1 that multiply the signal, but these run from "
            f"{correction.min():g} to {correction.max():g}"
        )
    elif np.any(correction[1:] + signal[1:] * np.diff(correction) / np.diff(signal) <= 0):
        problem = "must give a corrected signal that rises with the measured one"
    else:
        return
    raise InputError(f"A non-linearity table {problem}.")
