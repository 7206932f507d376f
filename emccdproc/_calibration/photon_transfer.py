"""A model from flats, by the rise of their variance with their mean."""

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
from .._preprocess.checks import check_countable, units_per_adu
from .._preprocess.geometry import parse_mask
from .._units import number
from .levels import Level, measure_level
from .register import Register


def calibrate_photon_transfer(
    flats: Any,
    *,
    bias: Any,
    read_noise: float | u.Quantity | None = None,
    conversion_gain: Any = None,
    nominal_gain: float | None = None,
    stages: int | None = 604,
    mask: Any = None,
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
        The level without light: a number, an image, or unlit frames, which give the read noise.
    read_noise : float or `~astropy.units.Quantity`, optional
        As in `EMGainModel`. Without it or unlit frames it is fitted, which bright flats do poorly.
    conversion_gain, nominal_gain, stages, mask
        As in `calibrate_gain`. Below an EM gain of about 50, give one of the first two: the excess
        noise factor depends on the gain there.

    Returns
    -------
    `EMGainModel`
        With ``errors``, and the goodness of fit in ``meta``. Dark charge, serial CIC and smear are
        not measured; the bias includes the mean of the first two.

    Examples
    --------
    >>> import emccdproc as em
    >>> camera = em.EMGainModel(response=20, read_noise=10, bias=500)
    >>> flats = [em.simulate_frames(flux, camera, 50, seed=flux) for flux in (5, 20, 100)]
    >>> print(f"{em.calibrate_photon_transfer(flats, bias=500).response:.0f}")
    20 adu / electron
    """
    register = Register.parse(conversion_gain, nominal_gain, stages)
    streams = [open_frames(part) for part in separate_inputs(flats)]
    if not streams:
        raise InputError("flats is empty.")
    first = streams[0]
    hidden = parse_mask(mask, first.shape)
    per_adu = units_per_adu(register.conversion_gain, first.unit)
    zero, dark = _zero_level(bias, first, hidden, per_adu)
    levels = [measure_level(_checked(s, first), zero, hidden, per_adu) for s in streams]
    levels = _linear_part(levels)
    if read_noise is not None:
        noise = register.model(1, read_noise).read_noise.value
        dark = Level("read_noise", 0.0, noise**2 + ROUNDING_VARIANCE, 1e-6)
    return _fit(levels, dark, zero, register, first)


def _checked(stream: FrameStream, first: FrameStream) -> FrameStream:
    """Illuminations may differ in their exposure, and in nothing else."""
    check_countable(stream)
    stream.settings = replace(stream.settings, exposure=None)
    check_alike(stream, first)
    return stream


def _zero_level(
    bias: Any, first: FrameStream, hidden: np.ndarray, per_adu: float
) -> tuple[np.ndarray, Level | None]:
    """The bias in adu, and the point at zero light if there are frames to measure it on."""
    if isinstance(bias, numbers.Real) or getattr(bias, "shape", None) == ():
        return np.array(number(bias, u.adu, "bias")), None
    level = measure_level(
        _checked(open_frames(bias), first), np.zeros(()), hidden, per_adu, least=1
    )
    assert level.image is not None
    return level.image, replace(level, mean=0.0) if math.isfinite(level.variance) else None


def _linear_part(levels: list[Level]) -> list[Level]:
    """The levels in rising order, up to the first that saturates."""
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


def _fit(
    levels: list[Level],
    dark: Level | None,
    bias: np.ndarray,
    register: Register,
    first: FrameStream,
) -> EMGainModel:
    points = levels if dark is None else [dark, *levels]
    mean, variance, error = (
        np.array([getattr(p, name) for p in points]) for name in ("mean", "variance", "error")
    )
    if len(points) < 2 or not np.ptp(mean) > 0.2 * mean.max() > 0:
        raise CalibrationError(
            "A photon transfer needs unsaturated flats above the bias, at two or more clearly "
            "different levels; or one level with read_noise or unlit frames."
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
            "counting faint light with the model."
        )
    response = slope / 2
    for _ in range(30):  # the excess noise factor depends on the gain
        response = slope / register.model(response, noise).excess_noise_factor ** 2
    errors = {"response": response * slope_error / slope, "read_noise": noise_error}
    if dark is not None and dark.name == "read_noise":  # given, not fitted
        errors["read_noise"] = 0.0
    meta = {k: v for k, v in register.meta(first).items() if k != "exposure"}
    model = register.model(
        response,
        noise,
        bias=bias,
        errors=register.with_gain_error(errors),
        meta=meta | {"chi2": chi2, "dof": dof, "p_value": p_value},
    )
    shared = covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1])
    columns = {"mean": mean, "variance": variance, "error": error, "fit": fitted}
    return with_fit(model, FitRecord(tuple(errors), np.array([[1, shared], [shared, 1]]), columns))
