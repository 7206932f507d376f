"""From the analysis of a star to the images and tables that the user gets."""

from __future__ import annotations

from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from scipy import fft

from .._detector.model import EMGainModel, raw_detector
from .._io.cards import set_cards
from .._io.raw_cards import without_pixel_cards
from .._observation import Setup
from .analysis import Analysis
from .astrometry import Plate
from .companions import companion_table, contrast_table
from .frequencies import whole_plane
from .halo import Halo, above_sky
from .images import centred, object_power, reconstruct
from .photon_bias import bispectrum_bias
from .quadrant import settle_quadrants
from .result import SpeckleResult


def make_result(
    analysis: Analysis, setup: Setup, model: EMGainModel, plate: Plate | None
) -> SpeckleResult:
    """Choose each companion's quadrant, and return the tables and images.

    ``setup.header`` is modified in place.
    """
    spectra, bias, search = analysis.spectra, analysis.bias, analysis.search
    shape, window, detector = spectra.shape, spectra.window, raw_detector(model)
    fit, quadrant_sigma = settle_quadrants(search, spectra) if search else (None, np.zeros(0))
    dark, unlit = setup.dark, np.zeros(window.frame) + detector.serial_moments[0] / detector.gain
    unlit += 0 if dark is None else np.nan_to_num(dark.level)
    unlit /= 1 if setup.flat is None else np.nan_to_num(setup.flat.response, nan=1)
    exposure, mean = spectra.exposure - unlit, spectra.mean - fft.rfft2(unlit[window.section])
    varying = spectra.variance * (1 - 1 / spectra.n_frames) - bias.level
    power = on_frame = varying + np.abs(mean) ** 2
    if not window.is_whole:
        on_frame = window.resampled(varying) + np.abs(fft.rfft2(window.on_even_sky(exposure))) ** 2
    halo = Halo.of(
        mean, spectra.coverage, analysis.seeing_frequency, fit.stars if fit else np.zeros((0, 3))
    )
    # The faint wings of the seeing disc reach beyond the window.
    flux = float(above_sky(fft.rfft2(exposure), window.frame, analysis.seeing_frequency).sum())

    header = setup.header
    header["NCOMBINE"] = (spectra.n_frames, "number of frames")
    set_cards(
        header,
        EMDARKSB=dark.origin if dark else "none",
        EMFLUX=flux,
        EMWINDOW=window.label,
        EMPHBIAS=float(bias.level.mean()),
    )
    if np.isfinite(bias.ratio):
        set_cards(header, EMFLOOR=bias.ratio, EMFLOORE=bias.ratio_error, EMRIPPLE=bias.ripple)
    if fit is not None:
        set_cards(header, EMDIFLIM=1 / fit.data.band.cutoff)
    if plate is not None:
        set_cards(header, EMSCALE=plate.scale, EMPAPOLE=plate.pole)
        plate = plate.dated(header.get("MJD-AVG"))
        if plate.year is not None:
            set_cards(header, EMPADATE=round(plate.year, 3))

    def centred_image(data: np.ndarray, unit: u.UnitBase, wcs: Any = None) -> CCDData:
        # The pixels of the power spectrum are frequencies.
        meta = without_pixel_cards(header, resampled=unit == u.electron**2)
        return CCDData(data.astype(np.float32), unit=unit, meta=meta, wcs=wcs)

    image, lags = None, centred(on_frame, window.frame)
    if fit is not None:
        lags = window.padded(centred(np.multiply(*object_power(fit)), shape))
    if fit is not None and spectra.bispectrum is not None:
        shot = bispectrum_bias(spectra, model, bias)
        light, agreement = reconstruct(fit, spectra, power, shot)
        wcs = halo.centred_wcs(setup.wcs, window)
        image = centred_image(flux * window.padded(light), u.electron, wcs)
        set_cards(image.meta, EMPHASES=agreement)
    return SpeckleResult(
        companions=companion_table(fit, analysis.significance, quadrant_sigma, halo, plate),
        contrast=contrast_table(search, halo, plate),
        power_spectrum=centred_image(whole_plane(on_frame, window.frame), u.electron**2),
        autocorrelation=centred_image(lags / (np.abs(lags).max() or 1), u.one),
        image=image,
        long_exposure=CCDData(exposure, unit=u.electron, meta=header.copy(), wcs=setup.wcs),
    )
