"""The list of stars and the image that `find_stars` returns."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import QTable
from astropy.wcs import WCS
from scipy import ndimage

from .field import Field


def finder_chart(field: Field, wcs: WCS | None) -> tuple[QTable, CCDData]:
    """Return the stars that the first frame holds, and the stacked image on that frame's pixels."""
    catalogue, survey, (ny, nx) = field.catalogue, field.survey, field.pixels.mask.shape
    places, (left, top) = field.first_places(of_all=True), field.pixels.corner
    inside = (np.abs(places.real - (nx - 1) / 2) < nx / 2) & (
        np.abs(places.imag - (ny - 1) / 2) < ny / 2
    )
    order = [k for k in np.argsort(-catalogue.fluxes, kind="stable") if inside[k]]
    stars = [catalogue.stars[k] for k in order]
    table = {
        "number": np.arange(1, len(stars) + 1),
        "x": (places.real[order] + left) * u.pix,
        "y": (places.imag[order] + top) * u.pix,
        "flux": [star.flux for star in stars] * u.electron,
        "flux_err": [star.errors[0] for star in stars] * u.electron,
        "saturated": [star.saturated for star in stars],
        "suitable": survey.suitable()[order],
    }
    origin, step = field.empty_sky()[1].views(field.start_path)[0]
    y, x = np.indices((ny, nx))
    at = origin + step * (x + 1j * y)
    light, variance = (
        ndimage.map_coordinates(
            image, [at.imag, at.real], order=0, mode="grid-constant", cval=np.nan
        )
        for image in (survey.image, survey.noise.variance(survey.image))
    )
    uncertainty = StdDevUncertainty(np.sqrt(variance))
    image = CCDData(light, unit=u.electron, uncertainty=uncertainty, mask=np.isnan(light), wcs=wcs)
    return QTable(table, meta={"fwhm": catalogue.psf.fwhm, "left": left, "top": top}), image
