"""From an estimate to the `CCDData` that the user gets."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from .._errors import warn
from .._estimator.calibration_error import add_calibration_error
from .._estimator.recipe import result_header
from .._estimator.result import Estimate, Fluxes, PixelFlag
from .._io import CameraSettings, FrameStream, FrameTimes
from .._io.attachments import ANALOGUE_WEIGHT, attach_map
from .._io.cards import set_cards
from .._io.times.period import record_times
from .._preprocess.dark import Dark
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics
from .bin_times import BinnedCube
from .pixel_maps import keep_dark, keep_frame_counts

# Enough fluxes to find the typical one.
_SAMPLED = 20_000


@dataclass(frozen=True)
class ResultTemplate:
    """What a result takes over from its frames. It outlives their stream, and can be pickled."""

    preprocessor: Preprocessor
    name: str
    shape: tuple[int, int]
    unit: u.UnitBase
    settings: CameraSettings
    #: Both are for the trimmed image.
    header: fits.Header
    wcs: WCS | None

    @classmethod
    def of(cls, stream: FrameStream, preprocessor: Preprocessor, label: str) -> ResultTemplate:
        """For a stream that is reduced with the strategy of this label."""
        geometry, settings = preprocessor.geometry, stream.settings
        header = result_header(stream, preprocessor, label)
        wcs = geometry.trim_wcs(stream.wcs)
        return cls(preprocessor, stream.name, stream.shape, stream.unit, settings, header, wcs)

    def parse_dark(self, dark: Any) -> Dark | None:
        """Check the ``dark`` argument against the frames."""
        model, shape = self.preprocessor.model, self.preprocessor.geometry.trimmed_shape
        return Dark.parse(dark, model, shape, self.settings.exposure)

    def dated_header(self, times: FrameTimes, used: np.ndarray | None = None) -> fits.Header:
        """A header with the times of the frames ``used``: by default, all but the excluded."""
        header = self.header.copy()
        if used is None:
            used = ~self.preprocessor.options.exclude.among(0, len(times))
        record_times(header, times, used)
        return header

    def image(
        self, result: Estimate, statistics: FrameStatistics, dark: Dark | None, times: FrameTimes
    ) -> CCDData:
        """The estimate of all the frames as an image."""
        header, wcs = self.dated_header(times), None if self.wcs is None else self.wcs.deepcopy()
        header["NCOMBINE"] = (
            statistics.n_frames - statistics.outliers.excluded,
            "number of frames",
        )
        return to_ccddata(result, self.preprocessor, statistics, header=header, wcs=wcs, dark=dark)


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


def subtract_dark(result: Fluxes, dark: Dark | None, size: int) -> FluxSummary:
    """Subtract any dark in place, from some time bins of a result that has ``size`` values."""
    flux, variance, totals = result.flux, result.variance, np.zeros(3)
    varying = np.bitwise_or.reduce(result.flags, axis=0) & np.uint8(PixelFlag.VARYING) > 0
    sample = flux.ravel()[:: size // _SAMPLED | 1].astype(float)
    if dark is not None:
        flux -= dark.level
        variance += dark.variance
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
    preprocessor: Preprocessor,
    statistics: FrameStatistics,
    dark: Dark | None,
) -> None:
    """Record how the flux was made and the errors that its pixels share; warn if it is negative."""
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


def to_ccddata(
    result: Estimate,
    preprocessor: Preprocessor,
    statistics: FrameStatistics,
    *,
    header: fits.Header,
    wcs: WCS | None,
    dark: Dark | None,
) -> CCDData:
    """Subtract the dark and wrap an image's estimate, whose arrays and header are taken over."""
    summary = subtract_dark(result, dark, result.flux.size)
    record_result(header, result, summary, preprocessor, statistics, dark)
    image = wrap(result.flux[0], np.sqrt(result.variance[0]), result.flags[0], header, wcs)
    keep_dark(image, dark)
    if result.counts is not None:
        keep_frame_counts(image, result.counts)
    if result.analogue_weight is not None and result.analogue_weight.any():
        attach_map(image, ANALOGUE_WEIGHT, result.analogue_weight[0].astype(np.float32))
    return image


def wrap(
    flux: np.ndarray, error: np.ndarray, flags: np.ndarray, header: fits.Header, wcs: WCS | None
) -> CCDData:
    """Arrays as a result, without copying them. NaN is masked."""
    kind = BinnedCube if flux.ndim == 3 else CCDData
    image = kind(flux, unit=u.electron, mask=np.isnan(flux), flags=flags, wcs=wcs, meta=header)
    image.uncertainty = StdDevUncertainty(error, copy=False)
    return image
