"""Calibrate a camera model from flats, by the rise of their variance with their mean."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from scipy import special

from .._detector.model import EMGainModel, with_fit
from .._detector.parameters import FitRecord
from .._detector.physics import ROUNDING_VARIANCE
from .._errors import CalibrationError, InputError, SaturationWarning, warn
from .._io import FrameStream, check_alike, open_frames, separate_inputs
from .._preprocess.belonging import warn_of_unlike_readout
from .._preprocess.checks import check_countable, units_per_adu
from .._preprocess.geometry import parse_mask
from .._units import number
from .flat_sums import FlatReader, Level, measure_flat, measure_unlit
from .known import KnownParameters, settings_of

# Measurements of one amplifier's conversion gain differ by about this share.
_GAIN_TOLERANCE = 0.05


def calibrate_photon_transfer(
    flats: Any,
    *,
    bias: Any,
    read_noise: float | u.Quantity | None = None,
    conversion_gain: Any = None,
    nominal_gain: float | None = None,
    stages: int | None = 604,
    mask: Any = None,
    row_time: Any = None,
    transfer: str | None = None,
    nonlinearity: Any = None,
) -> EMGainModel:
    """Measure the response from flats, where single electrons cannot be seen.

    The variance of a sample is its mean times the response times the squared excess noise factor,
    plus the read noise squared. It is taken from differences of successive frames, less any flicker
    of the lamp, so fixed patterns do not matter.

    Parameters
    ----------
    flats : iterable, folder or glob
        One entry for each illumination, each of two or more frames in any form. In a folder or
        glob, each file is one illumination.
    bias : float, `~astropy.units.Quantity` or frames
        The level without light: a number, an image, or unlit frames. Two or more of those give the
        read noise too.
    read_noise : float or `~astropy.units.Quantity`, optional
        As in `EMGainModel`. Without it or unlit frames it is fitted, which bright flats do poorly.
    conversion_gain, nominal_gain, stages, mask
        As in `calibrate_gain`. Below an EM gain of about 50, give one of the first two: the excess
        noise factor depends on the gain there. For a camera without multiplication, give
        ``nominal_gain=1`` unless the header names the conventional port. Its conversion gain is
        then measured.
    row_time, transfer, nonlinearity : optional
        As in `EMGainModel`, which gets them. The flats are corrected for the non-linearity.

    Returns
    -------
    `EMGainModel`
        With ``errors``, and the goodness of fit in ``meta``. Dark charge, serial CIC and smear are
        not measured; the bias includes the mean of the first two.

    Raises
    ------
    EMCCDError
        If the flats cannot give a gain: above all if parts of the field vary separately.

    Examples
    --------
    >>> import emccdproc as em
    >>> camera = em.EMGainModel(response=20, read_noise=10, bias=500)
    >>> flats = [em.simulate_frames(flux, camera, 50, seed=flux) for flux in (5, 20, 100)]
    >>> print(f"{em.calibrate_photon_transfer(flats, bias=500).response:.0f}")
    20 adu / electron
    """
    streams = [open_frames(part) for part in separate_inputs(flats)]
    if not streams:
        raise InputError("flats is empty.")
    first = streams[0]
    known = KnownParameters.parse(
        first,
        conversion_gain=conversion_gain,
        nominal_gain=nominal_gain,
        stages=stages,
        nonlinearity=nonlinearity,
        row_time=row_time,
        transfer=transfer,
    )
    hidden = parse_mask(mask, first.shape)
    reader = FlatReader(hidden, units_per_adu(known.conversion_gain, first.unit), np.zeros(()))
    zero, unlit = _zero_level(bias, first, reader)
    reader = replace(reader, bias=zero, nonlinearity=known.nonlinearity)
    levels = _linear_part([measure_flat(_checked(stream, first), reader) for stream in streams])
    dark = unlit if unlit is not None and math.isfinite(unlit.variance) else None
    if read_noise is not None:
        noise = EMGainModel(
            response=1 / (known.conversion_gain or 1),
            conversion_gain=known.conversion_gain,
            read_noise=read_noise,
        ).read_noise.value
        dark = Level("read_noise", 0.0, noise**2 + ROUNDING_VARIANCE, 1e-6)
    # What to tell a user who gave an unlit frame, and is about to be asked for unlit frames.
    note = ""
    if unlit is not None and dark is None:
        note = (
            f" The bias, {unlit.name}, holds a single unlit frame or too few pixels. One is not "
            "enough: it takes two or more to tell read noise from a fixed pattern."
        )
    return _fit(levels, dark, zero, known, first, note)


def _checked(stream: FrameStream, first: FrameStream) -> FrameStream:
    """Return the stream, after checking that it differs from ``first`` only in exposure."""
    check_countable(stream)
    stream.settings = replace(stream.settings, exposure=None)
    check_alike(stream, first)
    warn_of_unlike_readout(stream, first)
    return stream


def _zero_level(
    bias: Any, first: FrameStream, reader: FlatReader
) -> tuple[np.ndarray, Level | None]:
    """Return the bias in adu, and the point at zero light if ``bias`` is a set of frames."""
    if isinstance(bias, numbers.Real) or getattr(bias, "shape", None) == ():
        return np.array(number(bias, u.adu, "bias")), None
    return measure_unlit(_checked(open_frames(bias), first), reader)


def _linear_part(levels: list[Level]) -> list[Level]:
    """Return the levels in rising order, up to the first that saturates."""
    kept: list[Level] = []
    for level in sorted(levels, key=lambda level: level.mean):
        if level.saturated or (kept and level.variance + 5 * level.error < kept[-1].variance):
            warn(
                f"{level.name} and any brighter flats saturate, and were left out.",
                SaturationWarning,
            )
            break
        kept.append(level)
    return kept


def _shows_no_gain(slope: float, error: float, known: KnownParameters) -> bool:
    """Return whether the camera has no multiplication, so that the slope is its response."""
    if known.conversion_gain is None or known.multiplies:
        return known.multiplies is False
    ratio = slope * known.conversion_gain
    agrees = abs(ratio - 1) < _GAIN_TOLERANCE + 3 * error * known.conversion_gain
    # No register gives a slope below that of the bare amplifier.
    unmultiplied = known.multiplies is False or agrees or ratio < 1
    if unmultiplied and not agrees:
        warn(
            f"Without EM gain, the flats give a conversion gain of {1 / slope:.4g} electrons per "
            f"adu, and not {known.conversion_gain:g} as was given. The model has the flats' value."
        )
    return unmultiplied


def _fit(
    levels: list[Level],
    dark: Level | None,
    bias: np.ndarray,
    known: KnownParameters,
    first: FrameStream,
    note: str,
) -> EMGainModel:
    """Fit a straight line to variance against mean, and return the model that it implies.

    ``note`` is added to the messages that ask for unlit frames.
    """
    points = levels if dark is None else [dark, *levels]
    mean, variance, error = (
        np.array([getattr(p, name) for p in points]) for name in ("mean", "variance", "error")
    )
    if len(points) < 2 or not np.ptp(mean) > 0.2 * mean.max() > 0:
        raise CalibrationError(
            "A photon transfer needs unsaturated flats above the bias, at two or more clearly "
            f"different levels; or one level with read_noise or unlit frames.{note}"
        )
    if not np.all(variance > 0):
        raise CalibrationError("Some flats do not vary from frame to frame. Give raw frames.")
    (slope, floor), covariance = np.polyfit(mean, variance, 1, w=1 / error, cov="unscaled")
    if floor < ROUNDING_VARIANCE:  # no read noise is seen: the line goes through the origin
        floor = ROUNDING_VARIANCE
        slope = np.sum(mean * (variance - floor) / error**2) / np.sum((mean / error) ** 2)
    fitted = floor + slope * mean
    chi2, dof = float(np.sum(((variance - fitted) / error) ** 2)), len(points) - 2
    p_value = float(special.chdtrc(dof, chi2)) if dof else 1.0
    slope_error, floor_error = np.sqrt(np.diag(covariance) * (chi2 / dof if p_value < 0.01 else 1))
    if slope < 4 * slope_error:
        raise CalibrationError(
            "The flats' variance does not rise with their mean, so they give no gain. Check that "
            "each entry holds raw frames of one steady illumination."
        )
    if dof and chi2 > 10 * dof and np.max(np.abs(variance / fitted - 1)) > 0.1:
        warn(
            f"The flats lie on no straight line (chi-squared {chi2:.0f} for {dof} degrees of "
            "freedom), so the response is in doubt. Check the bias and the read noise."
        )
    noise = math.sqrt(floor - ROUNDING_VARIANCE)
    noise_error = math.sqrt(noise**2 + floor_error) - noise
    if noise_error > 0.2 * noise and dark is None:
        warn(
            f"These flats are too bright to give the read noise ({noise:.3g} +/- {noise_error:.2g} "
            "adu). Give read_noise (--read-noise), or several unlit frames as the bias, before "
            f"counting faint light with the model.{note}"
        )
    if _shows_no_gain(slope, slope_error, known):
        known, response = replace(known, conversion_gain=1 / slope, multiplies=False), slope
    else:
        response = slope / 2
        for _ in range(30):  # the excess noise factor depends on the gain
            response = slope / known.model(response, noise).excess_noise_factor ** 2
    errors = {"response": response * slope_error / slope, "read_noise": noise_error}
    if dark is not None and dark.name == "read_noise":  # given, not fitted
        errors["read_noise"] = 0.0
    meta = {k: v for k, v in settings_of(first).items() if k != "exposure"}
    model = known.model(
        response,
        noise,
        bias=bias,
        errors=known.with_em_gain(errors),
        meta=meta | {"chi2": chi2, "dof": dof, "p_value": p_value},
        **known.frame_transfer,
    )
    shared = covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1])
    columns = {"mean": mean, "variance": variance, "error": error, "fit": fitted}
    return with_fit(model, FitRecord(tuple(errors), np.array([[1, shared], [shared, 1]]), columns))
