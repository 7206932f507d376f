"""The model file: FITS with a format version. ``docs/reference/model-file.rst`` specifies it."""

import json
import os
import warnings
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._errors import EMCCDError, FileError, InputError
from .._output import atomic_output
from .._version import __version__
from .nonlinearity import NonLinearity
from .parameters import UNITS, FitRecord

FORMAT_VERSION = 2
# Parameters that are tables, with their columns. Each has an HDU of its name unless it is empty.
_TABLES = {
    "smear_tail": ("share",),
    "noise_shape": ("share", "centre", "width"),
    "missing_codes": ("code", "stored_as", "share"),
    "nonlinearity": ("signal", "correction"),
}


def write_model(
    path: str | os.PathLike[str], model: dict[str, Any], fit: FitRecord | None, *, overwrite: bool
) -> None:
    """Save a model's plain arguments. Numbers go in a table, as header cards drop digits."""
    primary = fits.PrimaryHDU()
    primary.header["EMFORMAT"] = (FORMAT_VERSION, "format version of this emccdproc model")
    primary.header["EMCCDVER"] = (__version__, "emccdproc version")
    primary.header["STAGES"] = (model["stages"] or 0, "register length; 0: exponential limit")
    primary.header["READOUT"] = (model["readout"], "direction in which charge trails")
    primary.header["CODESTEP"] = (model["code_step"], "[adu] between the converter's codes")
    if model["transfer"]:
        primary.header["TRANSFER"] = (model["transfer"], "axis and side of the frame transfer")
    low, high = np.transpose([model["intervals"].get(name, (np.nan, np.nan)) for name in UNITS])
    numbers = model | {"bias": model["bias"].mean()}
    parameters = {
        "name": list(UNITS),
        "value": np.array([numbers.get(name) for name in UNITS], dtype=float),
        "error": np.array([model["errors"].get(name) for name in UNITS], dtype=float),
        "unit": [unit.to_string() for unit in UNITS.values()],
        "low": low,
        "high": high,
    }
    hdus = [primary, _table("PARAMETERS", parameters)]
    hdus.append(_table("META", {"json": [json.dumps(model["meta"])]}))
    if model["bias"].ndim:
        hdus.append(fits.ImageHDU(model["bias"].copy(), fits.Header({"BUNIT": "adu"}), "BIAS"))
    for name, labels in _TABLES.items():
        rows = model[name]
        if isinstance(rows, NonLinearity):
            rows = np.column_stack([rows.signal, rows.correction])
        if rows is not None and len(rows):
            columns = np.reshape(rows, (-1, len(labels))).T
            hdus.append(_table(name.upper(), dict(zip(labels, columns, strict=True))))
    if fit is not None:
        hdus.append(_table("CORRELATION", dict(zip(fit.names, fit.correlation, strict=True))))
        if fit.columns:
            hdus.append(_table("FIT", fit.columns))
    primary.header["NEXTEND"] = (len(hdus) - 1, "number of extensions")
    with atomic_output(path, overwrite=overwrite, format="fits") as temporary:
        fits.HDUList(hdus).writeto(temporary, overwrite=True, checksum=True)


def read_model(path: str | os.PathLike[str]) -> tuple[dict[str, Any], FitRecord | None]:
    """Return the arguments and fit record in a model file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # damage is reported below
            with fits.open(path, memmap=False) as hdus:
                _check(path, hdus)
                return _parse(hdus)
    except EMCCDError:
        raise
    except FileNotFoundError:
        raise FileError(f"{path}: no such model file.") from None
    except (OSError, KeyError, TypeError, ValueError, fits.VerifyError) as error:
        raise FileError(f"{path} cannot be read as a model file: {error}") from None


def _check(path: str | os.PathLike[str], hdus: fits.HDUList) -> None:
    version = hdus[0].header.get("EMFORMAT")
    if version is None:
        raise InputError(
            f"{path} is not a model file: it has no EMFORMAT card. If it holds darks, "
            "calibrate them first."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has model format {version}, but emccdproc {__version__} reads formats up to "
            f"{FORMAT_VERSION}. Upgrade emccdproc."
        )
    if len(hdus) <= hdus[0].header["NEXTEND"] or any(h.verify_datasum() == 0 for h in hdus):
        raise FileError(f"{path} is truncated or damaged. Restore it, or calibrate again.")


def _parse(hdus: fits.HDUList) -> tuple[dict[str, Any], FitRecord | None]:
    rows = hdus["PARAMETERS"].data
    model: dict[str, Any] = {
        row["name"]: float(row["value"]) for row in rows if np.isfinite(row["value"])
    }
    model["errors"] = {r["name"]: float(r["error"]) for r in rows if np.isfinite(r["error"])}
    model["stages"] = hdus[0].header["STAGES"] or None
    model["readout"] = hdus[0].header["READOUT"]
    model["meta"] = json.loads(hdus["META"].data["json"][0])
    if "BIAS" in hdus:
        model["bias"] = hdus["BIAS"].data
    if hdus[0].header["EMFORMAT"] >= 2:
        model |= _parse_format_2(hdus)
    if "CORRELATION" not in hdus:
        return model, None
    correlation = _columns(hdus["CORRELATION"])
    columns = _columns(hdus["FIT"]) if "FIT" in hdus else {}
    return model, FitRecord(tuple(correlation), np.array(list(correlation.values())), columns)


def _parse_format_2(hdus: fits.HDUList) -> dict[str, Any]:
    """Return the arguments that were added in format 2."""
    header, rows = hdus[0].header, hdus["PARAMETERS"].data
    model = {
        "code_step": header["CODESTEP"],
        "transfer": header.get("TRANSFER"),
        "intervals": {r["name"]: (r["low"], r["high"]) for r in rows if np.isfinite(r["low"])},
    }
    for name, labels in _TABLES.items():
        if name.upper() in hdus:
            columns = [_columns(hdus[name.upper()])[label] for label in labels]
            if name == "nonlinearity":
                model[name] = NonLinearity(*columns)
            else:
                model[name] = np.column_stack(columns) if len(labels) > 1 else columns[0]
    return model


def _table(name: str, columns: dict[str, Any]) -> fits.BinTableHDU:
    arrays = {label: np.asarray(column) for label, column in columns.items()}
    layout = [(label, array.dtype) for label, array in arrays.items()]
    return fits.BinTableHDU(np.rec.fromarrays(list(arrays.values()), layout), name=name)


def _columns(hdu: fits.BinTableHDU) -> dict[str, np.ndarray]:
    return {name: np.array(hdu.data[name], dtype=float) for name in hdu.columns.names}
