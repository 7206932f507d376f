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
from .halo import Halo
from .images import centred, object_power, reconstruct
from .photon_bias import bispectrum_bias
from .quadrant import settle_quadrants
from .result import SpeckleResult


def make_result(
    analysis: Analysis, setup: Setup, model: EMGainModel, plate: Plate | None
) -> SpeckleResult:
    """Settle the quadrants, and make the tables and images. The header is taken over."""
    spectra, bias, search = analysis.spectra, analysis.bias, analysis.search
    shape, detector = spectra.shape, raw_detector(model)
    fit, quadrant_sigma = settle_quadrants(search, spectra) if search else (None, np.zeros(0))
    dark, unlit = setup.dark, np.zeros(shape) + detector.serial_moments[0] / detector.gain
    unlit += 0 if dark is None else np.nan_to_num(dark.level)
    unlit /= 1 if setup.flat is None else np.nan_to_num(setup.flat.response, nan=1)
    mean = spectra.mean - fft.rfft2(unlit)
    power = spectra.variance * (1 - 1 / spectra.n_frames) + np.abs(mean) ** 2 - bias.level
    halo = Halo.of(
        mean, spectra.coverage, analysis.seeing_frequency, fit.stars if fit else np.zeros((0, 3))
    )

    header = setup.header
    header["NCOMBINE"] = (spectra.n_frames, "number of frames")
    set_cards(
        header,
        EMDARKSB=dark.origin if dark else "none",
        EMFLUX=halo.flux,
        EMPHBIAS=float(bias.level.mean()),
    )
    if np.isfinite(bias.ratio):
        set_cards(header, EMFLOOR=bias.ratio, EMFLOORE=bias.ratio_error, EMRIPPLE=bias.ripple)
    if fit is not None:
        set_cards(header, EMDIFLIM=1 / fit.data.band.cutoff)
    if plate is not None:
        set_cards(header, EMSCALE=plate.scale)

    def centred_image(data: np.ndarray, unit: u.UnitBase, wcs: Any = None) -> CCDData:
        # The pixels of the power spectrum are frequencies.
        meta = without_pixel_cards(header, resampled=unit == u.electron**2)
        return CCDData(data.astype(np.float32), unit=unit, meta=meta, wcs=wcs)

    image, lags = None, centred(power, shape)
    if fit is not None:
        lags = centred(np.multiply(*object_power(fit)), shape)
    if fit is not None and spectra.bispectrum is not None:
        shot = bispectrum_bias(spectra, model, bias)
        light, agreement = reconstruct(fit, spectra, power, shot)
        image = centred_image(halo.flux * light, u.electron, halo.centred_wcs(setup.wcs))
        set_cards(image.meta, EMPHASES=agreement)
    return SpeckleResult(
        companions=companion_table(fit, analysis.significance, quadrant_sigma, halo, plate),
        contrast=contrast_table(search, halo, plate),
        power_spectrum=centred_image(whole_plane(power, shape), u.electron**2),
        autocorrelation=centred_image(lags / (np.abs(lags).max() or 1), u.one),
        image=image,
        long_exposure=CCDData(
            fft.irfft2(mean, shape), unit=u.electron, meta=header.copy(), wcs=setup.wcs
        ),
    )
