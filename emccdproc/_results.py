"""Result files: what the commands write, for every kind of result."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable

from ._counting.bin_times import BinnedCube, bin_times
from ._errors import FileError, InputError
from ._io.header import leniently
from ._io.results import image_hdus, read_image_hdus, table_hdu, write_hdus
from ._io.timed_cube import TimedCube
from ._lucky.result import LuckyResult
from ._output import PathLike
from ._photometry.output import LIGHT_CURVE, read_light_curve_hdus, write_light_curve
from ._speckle.result import SpeckleResult, read_speckle_hdus, speckle_hdus


def write_result(image: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as the command line does: with its mask, uncertainty, flags and tables.

    `CCDData.write <astropy.nddata.CCDData.write>` would leave out the flags and the tables.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData`, `LuckyResult` or `SpeckleResult`
        An image, a cube of time bins, or all that `lucky_image` or `speckle_interferometry`
        returned.
    path : str or path
        The FITS file. It appears only once it is whole.
    overwrite : bool
        Replace a file that exists.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> image = em.count_photons(em.simulate_frames(0.3, model, 100, seed=1), model)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     em.write_result(image, pathlib.Path(folder, "image.fits"))
    ...     em.read_result(pathlib.Path(folder, "image.fits")).flags.shape
    (64, 64)
    """
    if isinstance(image, QTable):
        write_light_curve(image, path, format="fits", overwrite=overwrite)
        return
    if isinstance(image, LuckyResult):
        hdus = _lucky_hdus(image)
    elif isinstance(image, SpeckleResult):
        hdus = speckle_hdus(image)
    elif isinstance(image, CCDData):
        hdus = image_hdus(image)
        if image.ndim == 3 and "EMNFRAME" in image.meta:
            hdus.append(table_hdu(bin_times(image), "BINS"))
    else:
        raise InputError(f"write_result takes a result of emccdproc, not {type(image).__name__}.")
    write_hdus(path, hdus, overwrite=overwrite)


def read_result(path: PathLike) -> Any:
    """Read a file that `write_result` or a command wrote.

    Parameters
    ----------
    path : str or path
        The FITS file, or the ECSV file of a light curve.

    Returns
    -------
    `~astropy.nddata.CCDData`, `~astropy.table.QTable`, `LuckyResult` or `SpeckleResult`
        What was written. `bin_times` gives the table of a cube of time bins.
    """
    try:
        if Path(path).suffix.lower() == ".ecsv":
            return QTable.read(Path(path).expanduser(), format="ascii.ecsv")
        with leniently(), fits.open(Path(path).expanduser(), memmap=False) as hdus:
            if LIGHT_CURVE in hdus:
                return read_light_curve_hdus(hdus)
            if "EMCCDVER" not in hdus[0].header or hdus[0].data is None:
                raise InputError(f"{path} is not a result of emccdproc.")
            if "COMPANIONS" in hdus:
                return read_speckle_hdus(hdus)
            if "IMAGE_LONG" in hdus:
                return _read_lucky(hdus)
            cube = BinnedCube if "EMNFRAME" in hdus[0].header else TimedCube
            return read_image_hdus(hdus, kind=cube if hdus[0].data.ndim == 3 else CCDData)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"{path} cannot be read as a result: {reason}") from None


def _suffix(number: int) -> str:
    """Return the ending of the extension names of a lucky result's image with this number."""
    return f"_{number}" if number > 1 else ""


def _lucky_hdus(result: LuckyResult) -> list[Any]:
    hdus = []
    for number, image in enumerate(result.images.values(), 1):
        hdus += image_hdus(image, _suffix(number))
    return [*hdus, *image_hdus(result.long_exposure, "_LONG"), table_hdu(result.frames, "FRAMES")]


def _read_lucky(hdus: fits.HDUList) -> LuckyResult:
    images = [read_image_hdus(hdus)]
    while f"IMAGE{_suffix(len(images) + 1)}" in hdus:
        images.append(read_image_hdus(hdus, _suffix(len(images) + 1)))
    frames = QTable.read(hdus["FRAMES"], mask_invalid=False)
    frames["flux"] = np.asarray(frames["flux"]) * u.electron
    frames.meta = {key.lower(): value for key, value in frames.meta.items() if key != "EXTNAME"}
    return LuckyResult(
        image=images[0],
        images={image.meta["EMKEEP"]: image for image in images},
        long_exposure=read_image_hdus(hdus, "_LONG"),
        frames=frames,
    )
