"""The power that noise adds at every frequency: what the model predicts, and what is measured.

For frames of n pixels in electrons, with N electrons in each, the photon bias is

    B(u) = F^2 N + n c + n s^2 |R(u)|^2,

where F is the excess noise factor, c the variance that serial CIC adds to a pixel, s the read noise
with rounding, and R the filter that undoes the smear. The smear spreads the first two terms and R
gathers them again, so only the read noise is coloured. Beyond the telescope's cutoff there is no
other power, so B can be measured there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._detector.model import EMGainModel, raw_detector, smear_of
from .frequencies import half_plane, off_axes
from .reducer import Spectra

#: The highest cutoff, in cycles per pixel, at which the floor can be measured. Above it too few
#: frequencies remain in the corners of the spectrum, which end at 0.707.
HIGHEST_CUTOFF = 0.66
#: The floor is measured only if at least this many frequencies lie beyond the cutoff.
_FEWEST_BEYOND = 8
#: A ripple in the floor is corrected only as far as it exceeds this many standard errors.
_RIPPLE_SIGMAS = 3


@dataclass(frozen=True)
class PhotonBias:
    """The noise floor on the half plane, in electrons squared."""

    level: np.ndarray
    #: How far each subset's floor lies above ``level``.
    excess: np.ndarray
    #: The measured floor over the model's, and its error; NaN if it cannot be measured.
    ratio: float = np.nan
    ratio_error: float = np.nan
    #: The amplitude of a cosine along the readout that the model lacks, as a share of the floor.
    ripple: float = 0.0
    ripple_error: float = np.inf


def readout_frequency(model: EMGainModel, shape: tuple[int, int]) -> np.ndarray:
    """Return the frequency along the readout, at each element of the half plane."""
    return half_plane(shape)["xy".index(model.readout[1])]


def electrons_per_frame(spectra: Spectra, model: EMGainModel) -> float:
    """Return the mean number of electrons that enter the register, from the star, sky and dark."""
    detector = raw_detector(model)
    serial = np.prod(spectra.shape) * detector.serial_moments[0] / detector.gain
    return max(float(spectra.mean[0, 0].real + spectra.transferred - serial), 0.0)


def predicted_bias(spectra: Spectra, model: EMGainModel) -> np.ndarray:
    """Return the photon bias B(u) that the model predicts for the frames' mean flux."""
    detector, n_pixels = raw_detector(model), np.prod(spectra.shape)
    delay = np.exp(-2j * np.pi * readout_frequency(model, spectra.shape))
    restoring = 1 / np.abs(np.polyval(smear_of(model).impulse_response[::-1], delay)) ** 2
    per_pixel = (
        detector.serial_moments[1] + (detector.noise**2 + detector.rounding_variance) * restoring
    )
    shot = (1 + detector.excess_variance) * electrons_per_frame(spectra, model)
    return shot + n_pixels * per_pixel / detector.gain**2


def bispectrum_bias(spectra: Spectra, model: EMGainModel, bias: PhotonBias) -> tuple[float, float]:
    """Return a and b of the bispectrum's photon bias, a (P(u) + P(v) + P(u + v)) + b.

    P is the power less its own bias, a is F^2, and b is the summed third moment of all electrons'
    signals. Read noise is symmetric and adds nothing. The floor gives any error of the gain.
    """
    detector, gain = raw_detector(model), np.nan_to_num(bias.ratio, nan=1)
    second = 1 + detector.excess_variance
    third = second * (1 + 2 * detector.excess_variance)  # of a gamma distribution
    # Events born evenly along the register have a third moment of twice their second.
    serial = 2 * np.prod(spectra.shape) * detector.serial_moments[1] / detector.gain**2
    return gain * second, gain**2 * (third * electrons_per_frame(spectra, model) + serial)


def measured_bias(spectra: Spectra, model: EMGainModel, cutoff: float) -> PhotonBias:
    """Return the predicted bias, adjusted to the floor that is measured beyond the cutoff.

    An error in the gain or the bias level adds a constant. An error in the smear adds a cosine
    along the readout, which is harder to measure, so only its significant part is corrected.
    """
    predicted = predicted_bias(spectra, model)
    beyond = off_axes(spectra.shape) & (np.hypot(*half_plane(spectra.shape)) > cutoff)
    if cutoff > HIGHEST_CUTOFF or beyond.sum() < _FEWEST_BEYOND:
        return PhotonBias(predicted, np.zeros(len(spectra.counts)))

    def error(by_subset: np.ndarray) -> float:
        departures = by_subset - spectra.average(by_subset)
        return float(np.linalg.norm(spectra.error_weights * departures))

    typical = predicted[beyond].mean()
    excess = spectra.variances[:, beyond] - predicted[beyond]
    cosine = np.cos(2 * np.pi * readout_frequency(model, spectra.shape))
    cosine -= cosine[beyond].mean()
    levels, ripples = excess.mean(axis=1), excess @ cosine[beyond] / np.sum(cosine[beyond] ** 2)
    level, ripple = float(spectra.average(levels)), float(spectra.average(ripples))
    certain = (
        ripple * max(1 - (_RIPPLE_SIGMAS * error(ripples) / ripple) ** 2, 0) if ripple else 0.0
    )
    return PhotonBias(
        level=np.maximum(predicted + level + certain * cosine, 1e-6 * typical),
        excess=levels - level,
        ratio=1 + level / typical,
        ratio_error=error(levels) / typical,
        ripple=ripple / (typical + level),
        ripple_error=error(ripples) / (typical + level),
    )
