"""From the spectra of one star to its companions."""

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

# Below this significance of the speckles' power, not even an equal pair would show.
_LEAST_SIGNAL = 6.0
# A band of fewer frequencies cannot hold a transfer function and a companion.
_FEWEST_FREQUENCIES = 40
# One frequency that stands this many standard deviations above the fit is left out of it.
_SPIKE = 6.0


@dataclass(frozen=True)
class Analysis:
    """What the power spectrum of one star shows."""

    spectra: Spectra
    #: Where the seeing peak ends, in cycles per pixel.
    seeing_frequency: float
    bias: PhotonBias
    #: The final fit and the search of its residuals; `None` if there are no speckles to be seen.
    search: SearchMap | None
    #: Of each companion, in standard deviations.
    significance: np.ndarray
    #: Whether one star with streaked speckles fits nearly as well as a close pair that was found.
    may_be_streak: bool = False


def analyse(
    spectra: Spectra, model: EMGainModel, cutoff: float | None, reference: Reference | None = None
) -> Analysis:
    """Measure the floor, fit the power spectrum and search it. No ``cutoff`` means to fit one."""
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
            # Then the cutoff means nothing, and the floor is best seen far out.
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
        search_with(better, spikes) if spikes.any() or abs(better / cutoff - 1) > 0.025 else first
    )


def _spikes(fit: FringeModel) -> np.ndarray:
    """The frequencies at which the camera's electronics pick up a hum, on the half plane."""
    data = fit.data
    excess = np.log(np.maximum(data.power + data.bias, 1e-300) / (fit.power + data.bias))
    scatter = max(mad_std(excess), data.n_frames**-0.5)
    spikes = np.zeros(data.band.used.shape, bool)
    spikes[data.band.used] = excess > _SPIKE * scatter
    # Many of them are no hum, but an object that the model does not describe.
    return ndimage.binary_dilation(spikes) & (spikes.sum() < 0.01 * excess.size)


def fringe_data(spectra: Spectra, bias: PhotonBias, band: Band) -> FringeData:
    """The power on a band, with the noise that the subsets show."""
    floor, known = bias.level[band.used], pupil_transfer(band.fraction)
    subsets = spectra.variances[:, band.used] - floor - bias.excess[:, None]
    power = spectra.average(subsets)
    # Clouds and seeing change the height of a subset's whole spectrum, which is no error.
    heights = subsets @ known / (power @ known or 1)
    noise = (subsets - np.outer(heights, power)) * spectra.error_weights[:, None]
    return FringeData(
        band, power, floor, noise, known, spectra.independent_frames, spectra.n_frames, len(subsets)
    )


def _has_speckles(spectra: Spectra, bias: PhotonBias, data: FringeData) -> bool:
    """Whether the power on the band stands out of what the floor alone would give."""
    within = np.linalg.norm(data.bias * data.known) / np.sqrt(data.independent_frames)
    level = np.linalg.norm(bias.excess * spectra.error_weights) * data.known.sum()
    signal = data.power @ data.known / (np.hypot(within, level) or 1)
    return data.power.size >= _FEWEST_FREQUENCIES and bool(signal > _LEAST_SIGNAL)
