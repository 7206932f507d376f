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
from .._estimator.recipe import describe
from .._estimator.result import Estimate, PixelFlag
from .._io import CameraSettings, FrameStream
from .._io.attachments import keep_dark_variance
from .._io.cards import set_cards
from .._preprocess.dark import Dark
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics
from .bin_times import with_bin_axis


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
        header = geometry.trim_header(stream.header)
        header = describe(header, preprocessor.model, label, settings.exposure)
        wcs = geometry.trim_wcs(stream.wcs)
        return cls(preprocessor, stream.name, stream.shape, stream.unit, settings, header, wcs)

    def parse_dark(self, dark: Any) -> Dark | None:
        """Check the ``dark`` argument against the frames."""
        model, shape = self.preprocessor.model, self.preprocessor.geometry.trimmed_shape
        return Dark.parse(dark, model, shape, self.settings.exposure)

    def image(
        self, result: Estimate, statistics: FrameStatistics, dark: Dark | None, cube: bool = False
    ) -> CCDData:
        """The estimate of all the frames as an image, or as a cube of time bins."""
        header, wcs = self.header.copy(), None if self.wcs is None else self.wcs.deepcopy()
        header["NCOMBINE"] = (
            statistics.n_frames - statistics.outliers.excluded,
            "number of frames",
        )
        wcs = with_bin_axis(wcs, result.flux.shape) if cube else wcs
        return to_ccddata(
            result, self.preprocessor, statistics, header=header, wcs=wcs, dark=dark, cube=cube
        )


def _warn_if_negative(flux: np.ndarray, variance: np.ndarray, header: fits.Header) -> None:
    good = ~np.isnan(flux)
    if (n := np.count_nonzero(good)) and (mean := float(np.sum(flux, where=good)) / n) < -0.01:
        error = math.hypot(math.sqrt(np.sum(variance, where=good)) / n, header["EMCALABS"])
        if mean < -6 * error:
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
    cube: bool = False,
) -> CCDData:
    """Subtract the dark and wrap the estimate, whose arrays and header are taken over."""
    flux, variance, flags = result.flux, result.variance, result.flags
    n_varying = int(np.count_nonzero(flags[0] & np.uint8(PixelFlag.VARYING)))
    drift, drift_error = preprocessor.drift.removed(statistics, statistics.n_frames / len(flux))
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
    shares = np.array([n_varying > flags[0].size / 2, n_varying > 0], float)
    add_calibration_error(
        header,
        preprocessor.model,
        lambda name, at: result.sensitivity(name, at, shares),
        flux,
        dark=header["EMDARKSB"],
        drift_error=drift_error,
    )
    header["EMCALREL"] = math.hypot(header["EMCALREL"], result.gain.scale_error)
    if dark is not None:
        header["EMCALABS"] = math.hypot(header["EMCALABS"], dark.shared_error)
        flux -= dark.level
        variance += dark.variance
        _warn_if_negative(flux, variance, header)
    mask = np.isnan(flux)
    if mask.any():
        variance[mask] = np.nan
    part = slice(None) if cube else 0
    image = CCDData(
        flux[part], unit=u.electron, mask=mask[part], flags=flags[part], wcs=wcs, meta=header
    )
    image.uncertainty = StdDevUncertainty(np.sqrt(variance, out=variance)[part], copy=False)
    if cube and dark is not None and np.ndim(dark.variance):
        keep_dark_variance(image, np.array(dark.variance))
    return image
