"""From the spectra of one star to its companions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._detector.model import EMGainModel
from .frequencies import Band, half_plane, pupil_transfer
from .fringes import FringeData, FringeModel
from .limits import WIDEST_SEEING_PEAK, fit_cutoff, seeing_frequency
from .photon_bias import PhotonBias, measured_bias, predicted_bias
from .reducer import Spectra
from .reference import Reference
from .search import SearchMap, find_companions

# Below this significance of the speckles' power, not even an equal pair would show.
_LEAST_SIGNAL = 6.0
# A band of fewer frequencies cannot hold a transfer function and a companion.
_FEWEST_FREQUENCIES = 40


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


def analyse(
    spectra: Spectra, model: EMGainModel, cutoff: float | None, reference: Reference | None = None
) -> Analysis:
    """Measure the floor, fit the power spectrum and search it. No ``cutoff`` means to fit one."""
    shape, variance = spectra.shape, spectra.variance
    low = seeing_frequency(variance + np.abs(spectra.mean) ** 2, shape)
    predicted, frames = predicted_bias(spectra, model), spectra.independent_frames

    def search_with(cutoff: float) -> Analysis:
        bias = measured_bias(spectra, model, cutoff)
        if reference is None:
            band = Band.between(shape, min(low, WIDEST_SEEING_PEAK * cutoff), cutoff)
        else:
            band = reference.band_above(min(low, WIDEST_SEEING_PEAK * cutoff))
        if band.used.sum() < _FEWEST_FREQUENCIES:
            return Analysis(spectra, low, bias, None, np.zeros(0))
        data = fringe_data(spectra, bias, band)
        if data.power @ data.known < _LEAST_SIGNAL * _error_of_power(spectra, bias, data):
            return Analysis(spectra, low, bias, None, np.zeros(0))
        data = data if reference is None else reference.calibrate(data)
        return Analysis(spectra, low, bias, *find_companions(FringeModel.single_star(data)))

    if reference is not None:
        return search_with(reference.band.cutoff)
    if cutoff is not None:
        return search_with(cutoff)
    cutoff = fit_cutoff(variance, predicted, 1.0, shape, low, frames)
    first = search_with(cutoff)
    if first.search is None:  # then the cutoff means nothing, and the floor is best seen far out
        return Analysis(spectra, low, measured_bias(spectra, model, 0.5), None, np.zeros(0))
    if not len(first.search.model.stars):
        return first
    # A close pair's fringes change the radial profile that the cutoff came from.
    fringes = np.abs(first.search.model.visibility_at(*half_plane(shape))) ** 2
    better = fit_cutoff(variance, predicted, fringes, shape, low, frames)
    return first if abs(better / cutoff - 1) < 0.025 else search_with(better)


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


def _error_of_power(spectra: Spectra, bias: PhotonBias, data: FringeData) -> float:
    """The error that ``data.power @ data.known`` would have if there were only the floor."""
    within = np.linalg.norm(data.bias * data.known) / np.sqrt(data.independent_frames)
    level = np.linalg.norm(bias.excess * spectra.error_weights) * data.known.sum()
    return float(np.hypot(within, level))
