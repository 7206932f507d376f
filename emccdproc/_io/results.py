"""Images and tables as the extensions of a result file."""

import bz2
import gzip
import io
import lzma
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

from .._output import PathLike, atomic_output
from .attachments import attachment_hdus, read_attachments
from .header import leniently, remove_times, split_header
from .timed_cube import TimedCube, period_hdus, read_periods

_COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FITS_BLOCK = 2880
#: BUNIT for a pure number. astropy writes no card for one, and then cannot read the file.
NO_UNIT = "1"


def image_hdus(image: CCDData, suffix: str = "") -> list[Any]:
    """Return HDUs for an image and all it carries. With a suffix, all are extensions."""
    hdus = list(image.to_hdu(hdu_mask=f"MASK{suffix}", hdu_uncertainty=f"UNCERT{suffix}"))
    if image.unit == u.one:
        hdus[0].header["BUNIT"] = NO_UNIT
    if suffix:
        hdus[0] = fits.ImageHDU(hdus[0].data, hdus[0].header, f"IMAGE{suffix}")
    if image.flags is not None:
        hdus.append(fits.ImageHDU(image.flags, name=f"FLAGS{suffix}"))
    return hdus + period_hdus(image) + attachment_hdus(image, suffix)


def table_hdu(table: Any, name: str) -> fits.BinTableHDU:
    """Return a table as an extension, with any times as MJD."""
    if "time" in table.colnames:
        table = table.copy()
        table.rename_column("time", "mjd")
        table["mjd"] = table["mjd"].mjd
    if "group" in table.colnames and table["group"].dtype.kind == "U":
        table = table.copy()
        table["group"] = [label.encode("ascii", "backslashreplace") for label in table["group"]]
    with leniently():  # FITS has no unit for electrons, so the column goes without
        hdu = fits.table_to_hdu(table)
    hdu.name = name
    return hdu


class StreamedImage(NamedTuple):
    """An image HDU with the header of ``like`` and this shape, whose data arrive in parts."""

    like: Any
    shape: tuple[int, ...]
    parts: Iterable[np.ndarray]


def write_hdus(path: PathLike, hdus: list[Any], *, overwrite: bool) -> None:
    """Write a FITS file atomically."""
    whole = fits.HDUList([hdu.like if isinstance(hdu, StreamedImage) else hdu for hdu in hdus])
    with atomic_output(path, overwrite=overwrite, format="fits") as temporary:
        if not any(isinstance(hdu, StreamedImage) for hdu in hdus):
            whole.writeto(temporary, output_verify="silentfix")
            return
        # astropy lays out the file with the small images, and the large ones take their place.
        whole.writeto(small := io.BytesIO(), output_verify="silentfix")
        content, opener = small.getvalue(), _COMPRESSED.get(temporary.suffix.lower(), open)
        with fits.open(io.BytesIO(content)) as laid_out, opener(temporary, "wb") as file:
            for hdu, model in zip(hdus, laid_out, strict=True):
                if isinstance(hdu, StreamedImage):
                    _stream(hdu, model.header, model.data.dtype, file)
                else:
                    place = model.fileinfo()
                    file.write(content[place["hdrLoc"] : place["datLoc"] + place["datSpan"]])


def _stream(image: StreamedImage, header: fits.Header, dtype: np.dtype, file: Any) -> None:
    for axis, length in enumerate(reversed(image.shape), 1):
        header[f"NAXIS{axis}"] = length
    file.write(header.tostring().encode())
    for part in image.parts:
        # FITS holds unsigned integers as signed ones, less BZERO.
        stored = part - part.dtype.type(header["BZERO"]) if header.get("BZERO") else part
        file.write(stored.astype(dtype.newbyteorder(">")).tobytes())
    file.write(bytes(-math.prod(image.shape) * dtype.itemsize % _FITS_BLOCK))


def read_image_hdus(hdus: fits.HDUList, suffix: str = "", kind: type[CCDData] = CCDData) -> CCDData:
    """Return the image that `image_hdus` wrote, as an object of this class."""

    def data(name: str | int) -> np.ndarray | None:
        if name != 0 and name not in hdus:
            return None
        stored = hdus[name].data
        return stored.astype(stored.dtype.newbyteorder("="))

    first: Any = f"IMAGE{suffix}" if suffix else 0
    stored, error, mask = hdus[first].header, data(f"UNCERT{suffix}"), data(f"MASK{suffix}")
    header, wcs = split_header(stored, None, str(hdus.filename()))
    if wcs is not None and stored.get("WCSAXES") == 3:  # with the axis of the time bins
        with leniently():
            wcs = remove_times(type(wcs)(stored))
    image = kind(
        data(first),
        unit=u.Unit(stored.get("BUNIT", "electron")),
        uncertainty=None if error is None else StdDevUncertainty(error, copy=False),
        mask=None if mask is None else mask.astype(bool),
        flags=data(f"FLAGS{suffix}"),
        wcs=wcs,
        meta=header,
    )
    read_attachments(image, hdus, suffix)
    if isinstance(image, TimedCube):
        read_periods(image, hdus)
    return image
