"""Fitting the power spectrum of one star, and searching it for companions.

The *floor* is the photon bias: the power that noise adds at every frequency. The *seeing peak* is
the excess of power at low frequencies that the seeing disc makes. Speckles are fitted in the *band*
between that peak and the telescope's cutoff.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from .._detector.model import EMGainModel
from .frequencies import Band, half_plane, pupil_transfer
from .fringes import FringeData, FringeModel
from .holes import seeing_leaks
from .limits import WIDEST_SEEING_PEAK, fit_cutoff, seeing_frequency
from .photon_bias import PhotonBias, measured_bias, predicted_bias
from .reducer import Spectra
from .reference import Reference
from .search import SearchMap, find_companions
from .streak import weigh_streak

#: The speckles' power must exceed this many standard deviations. Below it, not even an equal pair
#: would be detected.
_LEAST_SIGNAL = 6.0
#: A band with fewer frequencies cannot constrain both a transfer function and a companion.
_FEWEST_FREQUENCIES = 40
#: A frequency that lies this many standard deviations above the fit is left out, as interference.
_SPIKE = 6.0
#: If this fraction of the band or more looks like spikes, the cause is not interference but an
#: object that the model does not describe, and none are left out.
_MOST_SPIKES = 0.01
#: The search is repeated if refitting the cutoff changes it by more than this fraction.
_CUTOFF_CHANGE = 0.025


@dataclass(frozen=True)
class Analysis:
    """What the power spectrum of one star shows."""

    spectra: Spectra
    #: Where the seeing peak ends, in cycles per pixel.
    seeing_frequency: float
    bias: PhotonBias
    #: The final fit and the search of its residuals; `None` if there are no speckles to be seen.
    search: SearchMap | None
    #: The significance of each companion, in standard deviations.
    significance: np.ndarray
    #: Whether one star with streaked speckles fits nearly as well as a close pair that was found.
    may_be_streak: bool = False


def analyse(
    spectra: Spectra, model: EMGainModel, cutoff: float | None, reference: Reference | None = None
) -> Analysis:
    """Measure the floor, fit the power spectrum and search it for companions.

    ``cutoff`` is in cycles per pixel. It is fitted if it is `None` and there is no reference.
    """
    shape, variance = spectra.shape, spectra.variance
    low = seeing_frequency(variance + np.abs(spectra.mean) ** 2, shape)

    leaks = seeing_leaks(spectra.coverage, low)

    def fitted_cutoff(fringes: np.ndarray | float) -> float:
        predicted = predicted_bias(spectra, model)
        return fit_cutoff(variance, predicted, fringes, shape, low, spectra.independent_frames)

    def search_with(cutoff: float, spikes: np.ndarray) -> Analysis:
        bias, start = measured_bias(spectra, model, cutoff), min(low, WIDEST_SEEING_PEAK * cutoff)
        band = reference.band_above(start) if reference else Band.between(shape, start, cutoff)
        data = fringe_data(spectra, bias, replace(band, used=band.used & ~spikes & ~leaks))
        if not _has_speckles(spectra, bias, data):
            # Without speckles the fitted cutoff is meaningless, so measure the floor in the corners
            # of the spectrum.
            return Analysis(spectra, low, measured_bias(spectra, model, 0.5), None, np.zeros(0))
        data = reference.calibrate(data) if reference else data
        found = find_companions(FringeModel.single_star(data))
        return Analysis(spectra, low, bias, *weigh_streak(*found))

    given = reference.band.cutoff if reference else cutoff
    first = search_with(cutoff := given or fitted_cutoff(1.0), np.zeros(variance.shape, bool))
    if first.search is None:
        return first
    # A close pair's fringes, or a streak, change the radial profile that the cutoff came from.
    fit, better = first.search.model, cutoff
    if not given and (len(fit.stars) or fit.streak.size):
        plane = half_plane(shape)
        better = fitted_cutoff(np.abs(fit.visibility_at(*plane)) ** 2 * fit.streak_at(*plane))
    spikes = _spikes(fit)
    return (
        search_with(better, spikes)
        if spikes.any() or abs(better / cutoff - 1) > _CUTOFF_CHANGE
        else first
    )


def _spikes(fit: FringeModel) -> np.ndarray:
    """Return a mask of the half plane that marks periodic interference in the electronics."""
    data = fit.data
    excess = np.log(np.maximum(data.power + data.bias, 1e-300) / (fit.power + data.bias))
    scatter = max(mad_std(excess), data.n_frames**-0.5)
    spikes = np.zeros(data.band.used.shape, bool)
    spikes[data.band.used] = excess > _SPIKE * scatter
    return ndimage.binary_dilation(spikes) & (spikes.sum() < _MOST_SPIKES * excess.size)


def fringe_data(spectra: Spectra, bias: PhotonBias, band: Band) -> FringeData:
    """Return the bias-subtracted power on a band, with its noise from the subsets of frames."""
    floor, known = bias.level[band.used], pupil_transfer(band.fraction)
    subsets = spectra.variances[:, band.used] - floor - bias.excess[:, None]
    power = spectra.average(subsets)
    # Clouds and seeing scale a subset's whole spectrum. That does not affect the fringes, so it is
    # not counted as noise.
    heights = subsets @ known / (power @ known or 1)
    noise = (subsets - np.outer(heights, power)) * spectra.error_weights[:, None]
    return FringeData(
        band, power, floor, noise, known, spectra.independent_frames, spectra.n_frames, len(subsets)
    )


def _has_speckles(spectra: Spectra, bias: PhotonBias, data: FringeData) -> bool:
    """Return whether the power on the band is significantly above the floor."""
    within = np.linalg.norm(data.bias * data.known) / np.sqrt(data.independent_frames)
    level = np.linalg.norm(bias.excess * spectra.error_weights) * data.known.sum()
    signal = data.power @ data.known / (np.hypot(within, level) or 1)
    return data.power.size >= _FEWEST_FREQUENCIES and bool(signal > _LEAST_SIGNAL)
