"""From an estimate to the `CCDData` that the user gets."""

from __future__ import annotations

import math
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from .._errors import warn
from .._estimator.calibration_error import add_calibration_error
from .._estimator.recipe import Recipe
from .._estimator.result import Estimate, Fluxes, PixelFlag
from .._io import FrameTimes
from .._io.attachments import ANALOGUE_WEIGHT, attach_map
from .._io.cards import set_cards
from .._observation import Setup
from .._preprocess.statistics import FrameStatistics
from .bin_times import BinnedCube
from .pixel_maps import keep_frame_counts, keep_maps

# This many fluxes are sampled, which is enough to find the typical one.
_SAMPLED = 20_000


@dataclass(frozen=True)
class FluxSummary:
    """What the header and the warnings need to know of some time bins. Summaries add."""

    #: The pixels that are flagged as varying in any bin.
    varying: np.ndarray
    #: Some of the fluxes, before the dark was subtracted.
    sample: np.ndarray
    #: The number of unmasked values after it, their sum, and the variance of that.
    totals: np.ndarray

    def __add__(self, other: FluxSummary) -> FluxSummary:
        sample = np.concatenate([self.sample, other.sample])
        return FluxSummary(self.varying | other.varying, sample, self.totals + other.totals)


def apply_maps(result: Fluxes, setup: Setup, size: int) -> FluxSummary:
    """Apply the mask, the dark and the flat in place, to some time bins of ``size`` values in all.

    The flat's own error is the same in every time bin, so it is added only to a single image.
    """
    flux, variance, totals = result.flux, result.variance, np.zeros(3)
    dark, flat = setup.dark, setup.flat
    varying = np.bitwise_or.reduce(result.flags, axis=0) & np.uint8(PixelFlag.VARYING) > 0
    sample = flux.ravel()[:: size // _SAMPLED | 1].astype(float)
    if setup.mask is not None:
        flux[:, setup.mask] = np.nan
    if dark is not None:
        flux -= dark.level
        variance += dark.variance
    if flat is not None:
        flux /= flat.response
        variance /= flat.response**2
        if size == flux[0].size:
            variance += flux**2 * flat.relative_variance
    if (mask := np.isnan(flux)).any():
        variance[mask] = np.nan
    if dark is not None:
        good = ~mask if mask.any() else True
        sums = (np.sum(array, where=good, dtype=float) for array in (flux, variance))
        totals[:] = mask.size - np.count_nonzero(mask), *sums
    return FluxSummary(varying, sample, totals)


def record_result(
    header: fits.Header,
    result: Estimate,
    summary: FluxSummary,
    setup: Setup,
    statistics: FrameStatistics,
) -> None:
    """Record how the flux was made and the errors that its pixels share; warn if it is negative."""
    preprocessor, dark = setup.preprocessor, setup.divided_dark
    n_varying = int(np.count_nonzero(summary.varying))
    drift, drift_error = preprocessor.drift.removed(
        statistics, statistics.n_frames / len(result.flux)
    )
    set_cards(
        header,
        EMCORR="exact",
        EMDRIFT=drift,
        EMCOSMIC=statistics.cosmic_rays,
        EMNVARY=n_varying,
        EMNSAT=result.findings.n_saturated,
        EMDARKSB=dark.origin if dark else "none",
    )
    if statistics.outliers.excluded:
        set_cards(header, EMNEXCL=statistics.outliers.excluded)
    set_cards(header, **result.gain.cards())
    shares = np.array([n_varying > summary.varying.size / 2, n_varying > 0], float)
    add_calibration_error(
        header,
        preprocessor.model,
        lambda name, at: result.sensitivity(name, at, shares),
        summary.sample,
        dark=header["EMDARKSB"],
        drift_error=drift_error,
    )
    header["EMCALREL"] = math.hypot(header["EMCALREL"], result.gain.scale_error)
    if dark is not None:
        set_cards(header, **dark.cards())
        header["EMCALABS"] = math.hypot(header["EMCALABS"], dark.shared_error)
        _warn_if_negative(summary.totals, header["EMCALABS"])


def _warn_if_negative(totals: np.ndarray, shared_error: float) -> None:
    n, total, variance = totals
    if n and (mean := total / n) < min(
        -0.01, -6 * math.hypot(math.sqrt(variance) / n, shared_error)
    ):
        warn(
            f"With the dark subtracted, the image averages {mean:.3g} electrons per pixel. "
            "Check that the darks are unlit, and that a dark image is in electrons per frame."
        )


def counted_image(
    setup: Setup, recipe: Recipe, result: Estimate, statistics: FrameStatistics, times: FrameTimes
) -> CCDData:
    """Return the estimate of all the frames as an image."""
    header = setup.dated_header(recipe.label, times, statistics)
    header["NCOMBINE"] = (statistics.n_frames - statistics.outliers.excluded, "number of frames")
    wcs = None if setup.wcs is None else setup.wcs.deepcopy()
    return to_ccddata(result, setup, statistics, header=header, wcs=wcs)


def to_ccddata(
    result: Estimate,
    setup: Setup,
    statistics: FrameStatistics,
    *,
    header: fits.Header,
    wcs: WCS | None,
) -> CCDData:
    """Apply the maps and wrap an image's estimate, whose arrays and header are taken over."""
    summary = apply_maps(result, setup, result.flux.size)
    record_result(header, result, summary, setup, statistics)
    image = wrap(result.flux[0], np.sqrt(result.variance[0]), result.flags[0], header, wcs)
    keep_maps(image, setup)
    if result.counts is not None:
        keep_frame_counts(image, result.counts)
    if result.analogue_weight is not None and result.analogue_weight.any():
        attach_map(image, ANALOGUE_WEIGHT, result.analogue_weight[0].astype(np.float32))
    return image


def wrap(
    flux: np.ndarray, error: np.ndarray, flags: np.ndarray, header: fits.Header, wcs: WCS | None
) -> CCDData:
    """Return these arrays as a result, without copying them. NaN is masked."""
    kind = BinnedCube if flux.ndim == 3 else CCDData
    image = kind(flux, unit=u.electron, mask=np.isnan(flux), flags=flags, wcs=wcs, meta=header)
    image.uncertainty = StdDevUncertainty(error, copy=False)
    return image
