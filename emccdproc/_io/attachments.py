"""The table of outliers and the per-pixel maps that a result carries beside its arrays.

They are attributes of the result object, so arithmetic, slicing and copying leave them behind.
"""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable

from .._errors import InputError
from .cards import set_cards

_OUTLIERS, _MAPS = "_emccdproc_outliers", "_emccdproc_maps"
#: The maps, by the names of their extensions: the variance of the dark that was subtracted, which
#: is the same in every time bin; that dark itself; each pixel's number of frames; and the weight
#: that the analogue mean has in its flux because the light varies.
DARK_VARIANCE, DARK, FRAME_COUNTS, ANALOGUE_WEIGHT = "DARKVAR", "DARK", "NFRAMES", "ANALOGUE"
#: The flat field that the flux was divided by. The dark and its variance are divided by it too.
FLAT = "FLAT"
_COLUMNS = {"frame": int, "x": int, "y": int, "kind": "U10", "charge": float, "dropped": bool}


def make_outlier_table(rows: Any) -> QTable:
    """Return a table like that of `outlier_table`, from rows whose charge is a plain number."""
    array = np.array([tuple(row) for row in rows], list(_COLUMNS.items()))
    columns = {name: array[name] for name in _COLUMNS}
    return QTable(columns | {"charge": array["charge"] * u.electron})


def keep_outliers(result: Any, table: QTable) -> None:
    """Attach the table of outliers to an image or a table."""
    setattr(result, _OUTLIERS, table)
    if isinstance(result, CCDData):
        set_cards(result.meta, EMCOSMIC=int(table["dropped"].sum()), EMNOUT=len(table))


def outlier_table(result: Any) -> QTable:
    """Return the cosmic rays that were dropped from a result, and its frames' other outliers.

    Parameters
    ----------
    result : result of any task
        As it was returned, or as `read_result` reads it. Copies, slices and the results of
        arithmetic do not keep the table.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each outlier, in the order of the frames: its ``frame`` and its ``x`` and ``y`` in
        the untrimmed frames, all from 0; its ``kind``, which is ``"cosmic ray"``, ``"flash"``,
        ``"trail"`` or ``"glitch"``; its ``charge``; and whether it was ``dropped``. Only cosmic
        rays are.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> frames = em.simulate_frames(0.02, model, 100, seed=1).data
    >>> frames[40, 12, 30] += 20_000
    >>> hit = em.outlier_table(em.count_photons(frames, model))[0]
    >>> print(f"{hit['kind']} in frame {hit['frame']} at x={hit['x']}: {hit['charge']:.0f}")
    cosmic ray in frame 40 at x=30: 100 electron
    """
    # A speckle result keeps it in its power spectrum, and a lucky result in its images.
    holder = getattr(result, "power_spectrum", getattr(result, "image", result))
    if hasattr(holder, _OUTLIERS):
        return getattr(holder, _OUTLIERS).copy()
    if isinstance(holder, CCDData) and holder.meta.get("EMNOUT") == 0:
        return make_outlier_table([])
    raise InputError(
        f"This {type(result).__name__} has no table of outliers. Give outlier_table a result as it "
        "was returned or as read_result reads it, before any copying, slicing or arithmetic."
    )


def attach_map(image: CCDData, name: str, values: np.ndarray) -> None:
    """Attach one of the maps, which has the shape of the image or of one of its time bins."""
    setattr(image, _MAPS, getattr(image, _MAPS, {}) | {name: values})


def attached_map(image: CCDData, name: str) -> np.ndarray | None:
    """Return the map of this name, if the image has it."""
    return getattr(image, _MAPS, {}).get(name)


def attachment_hdus(result: Any, suffix: str = "") -> list[Any]:
    """Return the FITS extensions for a result's table of outliers and its maps."""
    hdus = []
    if len(table := getattr(result, _OUTLIERS, ())):
        hdus.append(fits.BinTableHDU(QTable(table).as_array(), name=f"OUTLIERS{suffix}"))
    maps = getattr(result, _MAPS, {}).items()
    return hdus + [fits.ImageHDU(values, name=name + suffix) for name, values in maps]


def read_attachments(result: Any, hdus: fits.HDUList, suffix: str = "") -> None:
    """Attach to a result what `attachment_hdus` wrote."""
    if f"OUTLIERS{suffix}" in hdus:
        setattr(result, _OUTLIERS, make_outlier_table(hdus[f"OUTLIERS{suffix}"].data))
    for name in (DARK, DARK_VARIANCE, FLAT, FRAME_COUNTS, ANALOGUE_WEIGHT):
        if name + suffix in hdus:
            stored = hdus[name + suffix].data
            attach_map(result, name, stored.astype(stored.dtype.newbyteorder("=")))
