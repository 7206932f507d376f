"""Refusing frames that would give a wrong flux with this model."""

from __future__ import annotations

import math
import re

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._detector.model import EMGainModel, raw_detector
from .._errors import InputError, warn
from .._io import FrameStream, mode_difference
from .._io.chunk import WRAPPED
from .._io.units import is_before_register
from .belonging import warn_of_unlike_model

# The number of samples that the checks of levels and fractions look at.
_SAMPLES = 256
# The number of samples in which `check_combined` compares variances.
_SCATTER_SAMPLES = 1 << 14
# A combined frame's stated variance is at least this share of the variance between its pixels. The
# share is (n - 1) / n for a mean of n frames, and about half for a median. The variance from a
# master bias of three frames reaches only a sixth.
_LEAST_SHARE = 0.3
# That stated variance is itself noisy by at least this share; for n frames the share is sqrt(2 / n)
# or more. A variance from a noise model plus such a master bias reaches only a quarter.
_LEAST_NOISE = 0.3
# Matches ccdproc's log of a transform_image that mixes pixels. Flips and shifts by whole pixels do
# not mix them.
_INTERPOLATES = re.compile(r"function (zoom|\w+_filter|shift .*shift=.*\.\d*[1-9])")


def check_countable(stream: FrameStream) -> None:
    """Refuse frames whose headers show that they are not single reads of a camera."""
    name, settings = stream.name, stream.settings
    if "EMSTRAT" in stream.header:
        raise InputError(f"{name} has been counted already. Give the raw frames.")
    if settings.averaged:
        raise InputError(
            f"{name} is an average or sum of several frames{settings.named('averaging')}, in "
            "which single electrons are lost. Save each frame separately (a kinetic series)."
        )
    if settings.processed:
        raise InputError(
            f"{name} was {settings.processed}, so its samples are no longer single reads. Take "
            "the frames with that option off."
        )


def check_match(stream: FrameStream, model: EMGainModel) -> None:
    """Refuse or warn of frames whose headers contradict the model."""
    check_countable(stream)
    _check_port(stream, model)
    name, header = stream.name, stream.header
    if difference := mode_difference(stream.settings.mode, model.meta):
        what, theirs, ours = difference
        raise InputError(
            f"{name} was taken at {what} {theirs}, but the model's darks at {ours}"
            f"{stream.settings.named(what)}. Calibrate on darks that match the frames."
        )
    if is_before_register(stream.unit_label) and raw_detector(model).multiplies:
        raise InputError(
            f"{name} is in {stream.unit_label} (BUNIT), so it has been divided by the EM gain "
            "already. Give the frames from before that step. If they were only multiplied by the "
            "conversion gain, say so: --unit electron, or FrameSeries(frames, unit='electron')."
        )
    _check_conversion(stream, model)
    subtracted = any(key in header for key in ("SUBBIAS", "SUBOSCAN"))
    if subtracted and np.mean(model.bias.value) > 3 * model.read_noise.value:
        raise InputError(_bias_subtracted(name, float(np.mean(model.bias.value))))
    warn_of_unlike_model(stream.settings, model)
    if stream.settings.corrected:
        warn(
            f"{name} was {stream.settings.corrected}, which moves the thresholds. Take the frames "
            "with that option off, and give the flat when they are counted."
        )
    if steps := logged_steps(header):
        warn(
            f"{name} was dark-subtracted, flat-fielded or resampled before counting, by {steps}, "
            "which moves the thresholds. Count the raw frames, then apply that to the result."
        )


def _check_port(stream: FrameStream, model: EMGainModel) -> None:
    """Refuse frames without multiplication for a model with it, and the reverse."""
    settings, multiplies = stream.settings, raw_detector(model).multiplies
    if multiplies and settings.port == "conventional":
        raise InputError(
            f"{stream.name} was read through the conventional port, which has no EM gain, whatever "
            "the gain setting says. Use a model with em_gain=1, such as calibrate_gain gives from "
            "darks of that port and their conversion_gain."
        )
    # Other cameras have gain settings too, so only the port shows that there is a register.
    setting = settings.gain_setting or 0
    if not multiplies and settings.port == "em" and setting > 1:
        raise InputError(
            f"{stream.name} was taken at an EM gain setting of {setting:g}, but the model has no "
            "multiplication (em_gain=1). Calibrate on darks or flats that match the frames."
        )


def logged_steps(header: fits.Header) -> str:
    """Return the steps in ccdproc's log that belong after counting, as text; empty if none."""
    cards = {"SUBDARK": "subtract_dark", "FLATCOR": "flat_correct", "WCSPROJ": "wcs_project"}
    steps = [step for key, step in cards.items() if key in header]
    transform = str(header.get("TRANIM", ""))
    if _INTERPOLATES.search(transform) and "order=0" not in transform:
        steps.append("transform_image")
    return " and ".join(steps)


def _check_conversion(stream: FrameStream, model: EMGainModel) -> None:
    """Refuse frames that ccdproc's gain_correct multiplied by another gain than the model's."""
    logged = re.search(r"gain=(\d+\.?\d*)( |$|,)", str(stream.header.get("GAINCOR", "")))
    if logged and stream.unit == u.electron and model.conversion_gain is not None:
        theirs, ours = float(logged[1]), float(model.conversion_gain.value)
        if not math.isclose(theirs, ours, rel_tol=1e-3):
            raise InputError(
                f"{stream.name} was turned into electrons with a gain of {theirs:g}, but the "
                f"model's conversion_gain is {ours:g}. Use the frames from before gain_correct."
            )


def check_darks(darks: FrameStream, frames: FrameStream) -> None:
    """Refuse darks that were not taken as the frames were."""
    difference: tuple[str, object, object] | None
    difference = mode_difference(darks.settings.mode, frames.settings.mode)
    theirs, ours = darks.settings.exposure, frames.settings.exposure
    if darks.shape != frames.shape:
        difference = "shape", darks.shape, frames.shape
    elif not difference and theirs and ours and not math.isclose(theirs, ours, rel_tol=0.01):
        difference = "exposure in seconds", theirs, ours
    if difference:
        raise InputError(
            f"The darks do not match the frames: the {difference[0]} is {difference[1]} in "
            f"{darks.name}, and {difference[2]} in {frames.name}"
            f"{frames.settings.named(difference[0])}. Take darks with the frames' settings."
        )


def check_levels(
    raw: np.ndarray, mask: np.ndarray, bias: float, noise: float, name: str, signed_wrap: bool
) -> None:
    """Refuse frames whose integers have wrapped around, or whose bias was already subtracted."""
    step = raw.size // _SAMPLES | 1
    values = raw.reshape(-1)[::step]
    if mask.size:
        values = values[~mask.flat[::step]]
    check_wrapped(values, noise, name)
    if bias > 8 * noise + 2 and np.count_nonzero(values < bias / 2) > 0.25 * values.size:
        raise InputError(f"{name}: {WRAPPED}" if signed_wrap else _bias_subtracted(name, bias))


def check_wrapped(values: np.ndarray, noise: float, name: str) -> None:
    """Refuse unsigned values that crowd just below 65536 as well as just above 0."""
    reach = 4 * noise + 2
    high = np.count_nonzero((values >= 65535 - reach) & (values < 65535))
    if high >= 2 and 3 * np.count_nonzero(values <= reach) >= high:
        raise InputError(
            f"{name} has wrapped around: a subtraction on unsigned integers turned small negative "
            "values into ones near 65535, as ccdproc's subtract_bias does on uint16. Give the raw "
            "frames, or convert them to float before subtracting."
        )


def check_averaged(
    cube: np.ndarray, name: str, *, has_bias: bool = False, code_step: int = 1
) -> None:
    """Refuse frames that are averages of n raw frames, as shown by values in steps of 1 / n.

    Only frames that still have their bias are tested, since subtracting an averaged master bias
    gives such values too. An average of n frames reaches every multiple of ``code_step`` / n,
    whereas frames scaled by 5 / 2, for example, reach only every fifth multiple of 1 / 2.
    """
    values = cube[0].ravel()[:_SAMPLES].astype(float)
    values = values[np.isfinite(values)]
    if values.size < 32:
        return
    level = np.median(values)
    if not has_bias and level < 20 * np.median(np.abs(values - level)):
        return
    if np.mean(np.diff(values) % 1 > 0.002) > 0.35 and values.max() < 2**14:
        multiples = np.outer(np.arange(2, 101), values)
        whole = np.abs(multiples - np.rint(multiples)).max(axis=1) < 0.06
        spacing = np.gcd.reduce(np.diff(np.rint(multiples[np.argmax(whole)]).astype(np.int64)))
        if whole.any() and spacing and code_step % spacing == 0:
            raise InputError(
                f"{name} seems to be an average of {np.argmax(whole) + 2} frames, in which single "
                "electrons are lost. Give the frames themselves."
            )


def check_combined(frame: np.ndarray, variance: np.ndarray, name: str) -> None:
    """Refuse a frame whose uncertainty is a scatter between frames, as ccdproc.combine leaves it.

    That function marks its result in no other way. Such a variance is about as large as the one
    from pixel to pixel, and is itself noisy. A variance from a noise model is a function of the
    value, and the noisy one of a master bias is much smaller.
    """
    step = max(frame.size // _SCATTER_SAMPLES, 1)
    values, variances = (a[::step].ravel().astype(float) for a in (frame, variance))
    scatter = np.mean(np.diff(frame[::step].astype(float)) ** 2) / 2 if frame.shape[1] > 1 else 0
    if values.size < _SAMPLES or not 0 < _LEAST_SHARE * scatter < variances.mean():
        return
    order = np.argsort(values)
    values, variances = values[order], variances[order]
    inner = (values[1::2] > values[0]) & (values[1::2] < values[::2][-1])
    expected = np.interp(values[1::2], values[::2], variances[::2])
    residuals = (variances[1::2] - expected)[inner]
    if residuals.size and np.sqrt(np.mean(residuals**2)) > _LEAST_NOISE * variances.mean():
        raise InputError(
            f"{name} seems to be made of several frames, as by ccdproc.combine: its uncertainty is "
            "their scatter. Single electrons are lost in it, so give the frames themselves. If it "
            "is a single read, give it without its uncertainty."
        )


def units_per_adu(conversion_gain: float | None, unit: u.UnitBase) -> float:
    """Return the size of one adu in the frames' unit."""
    if unit != u.electron:
        return 1.0
    if conversion_gain is None:
        raise InputError(
            "The frames are in electrons, so the conversion_gain that turned them from adu is "
            "needed. Give it, or use the frames from before gain_correct."
        )
    return conversion_gain


def _bias_subtracted(name: str, bias: float) -> str:
    return (
        f"{name} seems to have had its bias subtracted already, but the model has a bias of "
        f"{bias:.4g} adu. Give the raw frames, or use model.replace(bias=0), with any "
        "saturation lowered to match."
    )
