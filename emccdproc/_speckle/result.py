"""What speckle interferometry gives, and the file that holds it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import astropy.units as u
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable

from .._io.results import image_hdus, read_image_hdus, table_hdu
from .astrometry import AS_GIVEN

# The extension of each image besides the power spectrum, which is the primary one.
_SUFFIXES = {"autocorrelation": "_AUTOCORR", "image": "_OBJECT", "long_exposure": "_LONG"}
#: Below this agreement of its phases with the fitted stars, an image is called doubtful.
GOOD_PHASES = 0.6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpeckleResult:
    """What `speckle_interferometry` returns. Printing it gives a summary.

    Zero frequency, zero lag and the primary star lie at the pixel ``(nx // 2, ny // 2)``.
    """

    #: A row for each companion, the brightest first: ``dx`` and ``dy`` from the primary and
    #: ``delta_mag``; ``separation`` and ``position_angle`` if the scale is known; each with its
    #: ``_err``. ``significance`` is that of the detection. ``quadrant_sigma`` says by how much this
    #: side of the primary beats the opposite one, and ``quadrant_sure`` whether that is 3 or more.
    #: ``meta["EMPAPOLE"]`` names the pole from which ``position_angle`` counts. With a WCS and a
    #: date, ``position_angle_of_date`` counts from the mean pole of the year ``meta["EMPADATE"]``.
    companions: QTable
    #: The ``delta_mag`` of a companion that would be found half of the time, against ``radius`` in
    #: pixels, and ``separation`` if the scale is known. It is NaN where none would be found.
    #: ``threshold`` is the significance that is asked for there.
    contrast: QTable
    #: The mean power spectrum of a frame less its photon bias, in electrons squared. Its header
    #: holds the checks of the floor.
    power_spectrum: CCDData
    #: The object's autocorrelation with the seeing divided out, and 1 at zero lag. With no
    #: speckles to be seen, it is that of the frames.
    autocorrelation: CCDData
    #: The reconstructed image, or `None` with no speckles or no bispectrum.
    image: CCDData | None
    #: The plain mean of the frames.
    long_exposure: CCDData

    def __repr__(self) -> str:
        count, frames = len(self.companions), self.power_spectrum.meta["NCOMBINE"]
        return f"<SpeckleResult: {count} companion{'s' * (count != 1)} in {frames} frames>"

    def __str__(self) -> str:
        meta = self.power_spectrum.meta
        lines = [f"{meta['NCOMBINE']} frames of {meta['EMFLUX']:.0f} electrons above the sky"]
        if "EMFLOOR" in meta:
            floor = f"{meta['EMFLOOR']:.3f} +/- {meta['EMFLOORE']:.3f}"
            lines.append(f"Noise floor: {floor} times the model's")
        if "EMDIFLIM" not in meta:
            return "\n".join([*lines, "No speckles are seen"])
        lines.append(f"Diffraction limit: {meta['EMDIFLIM']:.2f} pixels")
        for row in self.companions:
            lines += _describe(row)
        if not len(self.companions):
            lines.append("No companion is found")
        if self.image is not None and self.image.meta["EMPHASES"] < GOOD_PHASES:
            lines.append(
                "The image does not match these stars: it is noise, or shows other objects"
            )
        rows = self.contrast[[row for row in (0, 4, 18) if row < len(self.contrast)]]
        where = "separation" if "separation" in rows.colnames else "radius"
        limits = [
            f"{row['delta_mag']:.1f} at {row[where]:.3g}".replace("nan mag", "none") for row in rows
        ]
        return "\n".join([*lines, f"Contrast: {', '.join(limits)}"])


def pole_name(meta: Any) -> str:
    """Return a phrase for the pole of a table's position angles, or "" if it names none."""
    pole = meta.get("EMPAPOLE", "")
    return "north as given by the orientation" if pole == AS_GIVEN else pole and f"the {pole} pole"


def _describe(row: Any) -> list[str]:
    """Return the lines of the printed summary for one companion."""

    def measured(name: str, digits: int) -> str:
        value, error = row[name].value, row[f"{name}_err"].value
        return f"{value:.{digits}f} +/- {error:.{digits}f}"

    lines = [
        f"Companion, at {row['significance']:.0f} sigma: delta-mag {measured('delta_mag', 3)}",
        f"  dx {measured('dx', 3)}, dy {measured('dy', 3)} pixels",
    ]
    if "separation" in row.colnames:
        lines.append(
            f"  separation {measured('separation', 5)} arcsec, "
            f"position angle {measured('position_angle', 2)} deg"
        )
    if pole := pole_name(row.meta):
        lines.append(f"  the angle counts from {pole}")
    if "position_angle_of_date" in row.colnames:
        angle, year = row["position_angle_of_date"], row.meta["EMPADATE"]
        lines.append(f"  from the pole of the date, J{year:.2f}, it is {angle:.2f}")
    verdict = "sure" if row["quadrant_sure"] else "unsure, so it may lie 180 degrees away"
    return [*lines, f"  the quadrant is {verdict} ({row['quadrant_sigma']:.1f} sigma)"]


def speckle_hdus(result: SpeckleResult) -> list[Any]:
    """Return the extensions of a result's file."""
    hdus = image_hdus(result.power_spectrum)
    for name, suffix in _SUFFIXES.items():
        if (image := getattr(result, name)) is not None:
            hdus += image_hdus(image, suffix)
    tables = {"COMPANIONS": result.companions, "CONTRAST": result.contrast}
    return hdus + [table_hdu(table, name) for name, table in tables.items()]


def read_speckle_hdus(hdus: fits.HDUList) -> SpeckleResult:
    """Return the result that `speckle_hdus` wrote."""
    parts: dict[str, Any] = {
        name: read_image_hdus(hdus, suffix) if f"IMAGE{suffix}" in hdus else None
        for name, suffix in _SUFFIXES.items()
    }
    parts["autocorrelation"].unit = u.one  # a file has no card for that
    for name in ("companions", "contrast"):
        parts[name] = QTable.read(hdus[name.upper()], mask_invalid=False)
        parts[name].meta.pop("EXTNAME", None)
    return SpeckleResult(power_spectrum=read_image_hdus(hdus), **parts)
