"""Warnings about speckle frames, from what their spectra show."""

from __future__ import annotations

import numpy as np

from .._errors import ModelMismatchWarning, SaturationWarning, warn
from .analysis import Analysis
from .photon_bias import HIGHEST_CUTOFF
from .search import MOST_COMPANIONS

# Departures of the floor that are worth a warning, as shares of it, if they are also this sure.
_LEVEL, _RIPPLE, _SIGMAS = 0.05, 0.03, 4
# From this elongation, speckles are stretched by about half of their width.
_STRETCHED = 1.0


def warn_of_findings(analysis: Analysis, name: str, *, is_reference: bool = False) -> None:
    """Warn of whatever makes the analysis of the frames called ``name`` less than it seems."""
    spectra, search = analysis.spectra, analysis.search
    if spectra.saturated_frames > 0.01 * spectra.n_frames:
        warn(
            f"{spectra.saturated_frames} of the {spectra.n_frames} frames of {name} have saturated "
            "pixels. Clipped speckles distort delta-mag and can mimic a companion. Lower the gain.",
            SaturationWarning,
        )
    else:
        _warn_of_floor(analysis, name)
    if search is None:
        warn(
            f"No speckles stand out of the noise in {name}, so no companion can be looked for. The "
            "star is too faint or absent, or the exposures are too long to freeze the seeing."
        )
        return
    model = search.model
    if (cutoff := model.data.band.cutoff) > HIGHEST_CUTOFF:
        warn(
            f"The diffraction limit of {name} seems to be {1 / cutoff:.1f} pixels or less, where 2 "
            "are needed. The noise floor cannot be checked, and aliasing may bias delta-mag. If "
            "the limit is larger, give diffraction_limit."
        )
    if is_reference:
        return
    if abs(model.elongation) > _STRETCHED + _SIGMAS * model.elongation_error():
        direction = (np.degrees(np.angle(model.elongation)) / 2 + 90) % 180
        warn(
            f"The speckles of {name} are stretched along a line {direction:.0f} degrees from +x "
            "towards +y. That is atmospheric dispersion, wind or vibration, or else a pair too "
            "close to be split. A reference star that shows the same would rule out the pair."
        )
    if len(model.stars) == MOST_COMPANIONS:
        warn(
            f"{MOST_COMPANIONS} companions were fitted in {name}, and no more are looked for. If "
            "the object is extended or a cluster, go by the image and not the table."
        )


def _warn_of_floor(analysis: Analysis, name: str) -> None:
    bias = analysis.bias
    if abs(bias.ratio - 1) > max(_LEVEL, _SIGMAS * bias.ratio_error):
        warn(
            f"The noise floor of {name} is {bias.ratio:.2f} times what the model predicts, so "
            "their gain, bias or read noise is not the model's, or diffraction_limit is too large. "
            "The measured floor was used, so a wrong model does not bias the companions.",
            ModelMismatchWarning,
        )
    if abs(bias.ripple) > max(_RIPPLE, _SIGMAS * bias.ripple_error):
        warn(
            f"The noise floor of {name} is not flat: it varies by {abs(bias.ripple):.0%} along the "
            "readout, so their smear is not the model's. That was allowed for only roughly. "
            "Calibrate on darks of the same readout mode.",
            ModelMismatchWarning,
        )
