"""Warnings about speckle frames, from what their spectra show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._errors import ModelMismatchWarning, SaturationWarning, warn
from .._preprocess.outliers import FLASH
from .._preprocess.statistics import FrameStatistics
from .analysis import Analysis
from .halo import Halo
from .photon_bias import HIGHEST_CUTOFF
from .search import MOST_COMPANIONS, SearchMap

#: A warning is given if the floor's level, or its ripple along the readout, departs from the model
#: by these fractions and by this many standard deviations.
_LEVEL, _RIPPLE, _SIGMAS = 0.05, 0.03, 4
# From this elongation, speckles are stretched by about half of their width.
_STRETCHED = 1.0
#: Residuals are reported as real structure if, at some separation, they scatter this many times
#: more than noise explains.
_STRUCTURED = 2.0
#: Masked pixels distort the spectrum noticeably if they hide more than this fraction of the
#: speckles.
_MASKED = 0.02
# With fewer subsets, the errors are themselves uncertain by more than a sixth.
_FEW_SUBSETS = 20
# Speckles have an exponential distribution, so none is this many times the mean light.
_BRIGHTEST_SPECKLE = 50
#: A warning is given if more than this fraction of the frames have saturated pixels.
_SATURATED_FRAMES = 0.01


def without_speckles(statistics: FrameStatistics) -> FrameStatistics:
    """Return the statistics without the flashes that are only bright speckles.

    No speckle is as sharp as a cosmic ray, so the remaining events are not marked as doubtful.
    """
    events = tuple(
        replace(event, doubtful=False)
        for event in statistics.outliers.events
        if event.kind != FLASH or event.aperture[0] > _BRIGHTEST_SPECKLE * event.aperture[1]
    )
    return replace(statistics, outliers=replace(statistics.outliers, events=events))


def warn_of_spectra(analysis: Analysis, name: str, *, is_reference: bool = False) -> None:
    """Warn of anything that makes the analysis of the frames called ``name`` unreliable."""
    spectra, search = analysis.spectra, analysis.search
    masked = _masked_share(analysis)
    saturated = spectra.saturated_frames > _SATURATED_FRAMES * spectra.n_frames
    if saturated:
        warn(
            f"{name}: {spectra.saturated_frames} of {spectra.n_frames} frames have saturated "
            "pixels. Clipped speckles distort delta-mag and can mimic a companion. Lower the gain.",
            SaturationWarning,
        )
    elif masked > _MASKED:
        warn(
            f"{name}: masked pixels hide {masked:.0%} of the speckles. Delta-mag is corrected for "
            "that roughly, but the holes can mimic a faint companion. Keep the star clear of them."
        )
    else:
        _warn_of_floor(analysis, name)
    if search is None:
        warn(
            f"{name}: no speckles stand out of the noise, so no companion can be looked for. The "
            "star is too faint or absent, or the exposures are too long to freeze the seeing."
        )
        return
    if (cutoff := search.grid.band.cutoff) > HIGHEST_CUTOFF:
        warn(
            f"{name}: the diffraction limit seems to be {1 / cutoff:.1f} pixels or less, where 2 "
            "are needed. The noise floor cannot be checked, and aliasing may bias delta-mag. If "
            "the limit is larger, give diffraction_limit."
        )
    if analysis.may_be_streak:
        warn(
            f"{name}: one star, with speckles stretched by dispersion or vibration, fits nearly as "
            "well as the close pair that was found. More frames, or a reference star, would tell."
        )
    if (subsets := len(spectra.counts)) < _FEW_SUBSETS:
        warn(
            f"{name}: the errors come from only {subsets} subsets of the frames, so they are "
            "rough, and misses of several times their size are not rare. Give more frames."
        )
    # A reference star is expected to show structure. Saturation or masked pixels also cause it, and
    # were warned of above.
    if not (is_reference or saturated or masked > _MASKED):
        _warn_of_structure(search, name)


def _masked_share(analysis: Analysis) -> float:
    """Return the share of the speckles' power that masked pixels hide."""
    spectra = analysis.spectra
    if analysis.search is None:
        return 0.0
    stars = analysis.search.model.stars
    halo = Halo.of(spectra.mean, spectra.coverage, analysis.seeing_frequency, stars)
    return 1 - halo.unmasked(np.zeros(2))


def _warn_of_structure(search: SearchMap, name: str) -> None:
    """Warn of elongated speckles, too many companions, or residuals that the fit leaves."""
    model, along = search.model, None
    if model.streak.size:
        along = complex(*model.streak)
    elif abs(model.elongation) > _STRETCHED + _SIGMAS * model.elongation_error():
        along = 1j * np.sqrt(model.elongation)
    if along is not None:
        warn(
            f"{name}: the speckles are stretched along a line {round(np.angle(along, True)) % 180} "
            "degrees from +x towards +y. That is atmospheric dispersion, wind or vibration, or "
            "else a pair too close to be split. A reference star that shows the same would rule "
            "out the pair."
        )
    if len(model.stars) == MOST_COMPANIONS:
        warn(
            f"{name}: {MOST_COMPANIONS} companions were fitted, and no more are looked for. If the "
            "object is extended or a cluster, go by the image and not the table. If they are "
            "faint, check with a reference star that they do not come from the optics."
        )
    elif search.excess_scatter.max() > _STRUCTURED:
        warn(
            f"{name}: the power spectrum has structure that the fitted stars do not explain, which "
            "makes the contrast curve shallower. The object is extended, or the structure comes "
            "from the optics, and then a reference star would remove it."
        )


def _warn_of_floor(analysis: Analysis, name: str) -> None:
    """Warn if the measured photon bias disagrees with the model's in shape or level."""
    bias = analysis.bias
    if 1 > abs(bias.ripple) > max(_RIPPLE, _SIGMAS * bias.ripple_error):
        warn(
            f"{name}: the noise floor is not flat. It varies by {abs(bias.ripple):.0%} along the "
            "readout, so the smear is not the model's, or the brightest speckles saturate. That "
            "was allowed for only roughly. Calibrate on darks of the same readout mode.",
            ModelMismatchWarning,
        )
    elif abs(bias.ratio - 1) > max(_LEVEL, _SIGMAS * bias.ratio_error):
        warn(
            f"{name}: the noise floor is {bias.ratio:.2f} times what the model predicts. The gain, "
            "bias or read noise is not the model's, or a given diffraction_limit is too large. The "
            "measured floor was used, so a wrong model does not bias the companions.",
            ModelMismatchWarning,
        )
