"""From an estimate to the `CCDData` that the user gets, with its header and warnings."""

import math

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from .._conditioning.conditioner import Conditioner
from .._conditioning.record import Record
from .._errors import ModelMismatchWarning, SaturationWarning, VaryingLightWarning, warn
from .._kernels.drift import FAR_BELOW, VALID
from .._strategies.base import Strategy
from .._strategies.cards import add_calibration_error
from .._strategies.sums import Estimate, PixelFlag
from .dark import Dark


def warn_of_mismatch(record: Record, conditioner: Conditioner) -> None:
    """Warn if the peak of empty pixels is not where, or as wide as, the model has it."""
    model, peak = conditioner.model, conditioner.peak(record)
    noise, drift = model._conditioned.noise, record.drift / record.n_frames
    if record.blank_frames:
        warn(
            f"{record.blank_frames} frames are wholly or partly zero. Those samples were left out."
        )
    advice = "Check that the darks match these frames in readout mode, window and temperature."
    from_image = conditioner.options.overscan is None
    if abs(drift) > 5 * noise and from_image:
        problem = f"lies {drift:+.4g} adu from the model's; that was corrected"
    elif record.moments[FAR_BELOW] > 0.02 * record.moments[VALID] + 3:
        problem = "lies well below the model's in some pixels"
    elif (
        peak is None and from_image and record.drift_squared > record.n_frames * (0.1 * noise) ** 2
    ):
        problem = "could be followed in only some of them, so faint flux may be wrong"
    elif peak and abs(peak.significant_offset) > 0.7 * noise:
        problem = f"lies {peak.offset:+.3g} adu from the model's, which was corrected only roughly"
    else:
        expected = record.sample_drift_variance / record.n_frames / (2 * noise or 1)
        if peak and abs(peak.significant_width) > 0.08 * noise + expected:
            warn(
                f"The frames' read noise is about {1 + peak.width / noise:.2f} times the "
                "model's, or their bias has structure that it lacks. That was allowed for only "
                f"roughly. {advice}",
                ModelMismatchWarning,
            )
        return
    warn(f"The frames' bias {problem}. {advice}", ModelMismatchWarning)


def warn_of_findings(result: Estimate, strategy: Strategy) -> None:
    """Warn of whatever makes the estimate less than it seems."""
    if result.gain_excess and (result.gain_is_wrong or not result.n_misjudged):
        gain = result.detector.gain
        doubt = " (unless the light of the whole field varies)" if result.gain_excess > 0 else ""
        warn(
            f"The model's gain does not fit the frames{doubt}: their pulses suggest about "
            f"{gain * (1 + result.gain_excess):.3g} adu per electron, not {gain:.4g}. Calibrate on "
            "darks taken at the same gain and temperature, or on these frames.",
            ModelMismatchWarning,
        )
    if result.n_misjudged:
        warn(
            f"{strategy!r} assumes steady light, but reads {result.shortfall:.0%} below the "
            f"analogue mean in {result.n_misjudged} pixels. The light varies between frames there "
            "(or the model's gain is too low). Use the 'optimal' strategy, which conserves flux.",
            VaryingLightWarning,
        )
    if result.n_dead:
        warn(
            f"{result.n_dead} pixels lie far below the model's bias, and are masked.",
            ModelMismatchWarning,
        )
    if result.n_beyond:
        warn(
            f"{result.n_beyond} pixels are too bright for {strategy!r} and are masked; others near "
            "that flux read low. With few frames, faint ones can be too. Use the 'optimal' "
            "strategy.",
            SaturationWarning,
        )
    if result.n_saturated:
        warn(
            f"{result.n_saturated} pixels saturate in some frames. {result.n_spoiled} of them are "
            "masked; the flux of the others was restored, taking their light to be steady.",
            SaturationWarning,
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
    conditioner: Conditioner,
    record: Record,
    *,
    header: fits.Header,
    wcs: WCS | None,
    dark: Dark | None,
    cube: bool = False,
) -> CCDData:
    """Subtract the dark and wrap the estimate, whose arrays and header are taken over."""
    flux, variance, flags = result.flux, result.variance, result.flags
    n_varying = int(np.count_nonzero(flags[0] & np.uint8(PixelFlag.VARYING)))
    peak = conditioner.peak(record)
    left = peak.significant_offset if peak else 0.0
    header["EMCORR"] = ("exact", "photometric correction")
    header["EMDRIFT"] = (record.drift / record.n_frames + left, "[adu] mean bias drift removed")
    header["EMCOSMIC"] = (record.cosmic_rays, "cosmic rays dropped")
    header["EMNVARY"] = (n_varying, "pixels treated as varying light")
    header["EMNSAT"] = (result.n_saturated, "pixels that saturate in some frames")
    header["EMDARKSB"] = (dark.origin if dark else "none", "dark subtracted")
    drift_error = math.sqrt(record.frame_drift_variance) / record.n_frames
    if peak and (left or record.drift_squared):
        drift_error = math.hypot(peak.error if left else drift_error, peak.floor)
    if peak and not left and abs(peak.offset) > 2 * peak.error:  # too unsure to remove
        drift_error = math.hypot(drift_error, peak.offset)
    shares = np.array([n_varying > flags[0].size / 2, n_varying > 0], float)
    add_calibration_error(
        header,
        conditioner.model,
        lambda name, at: result.sensitivity(name, at, shares),
        flux,
        dark=header["EMDARKSB"],
        drift_error=drift_error,
    )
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
    return image
