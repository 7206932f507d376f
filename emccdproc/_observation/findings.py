"""What a pass over the frames found, and the one function that reports it for every task."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from astropy.table import QTable

from .._errors import ModelMismatchWarning, SaturationWarning, VaryingLightWarning, warn
from .._estimator.gain import GainCurve
from .._estimator.recipe import Recipe
from .._estimator.result import PixelFindings
from .._estimator.saturation import UnnamedSaturation, warn_of_saturation
from .._preprocess.mismatch import warn_of_blank_frames, warn_of_earlier_steps, warn_of_mismatch
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .observation import Setup


@dataclass(frozen=True)
class Findings:
    """What a task has measured of a run, for `report` to warn of.

    A task leaves out what it has not measured.
    """

    statistics: FrameStatistics
    clip: ClipLevel = field(default_factory=ClipLevel)
    gain: GainCurve = field(default_factory=GainCurve)
    #: The recipe by which the frames were summed. ``pixels`` is given only by the tasks whose
    #: result is that estimate, in which saturated charge is restored.
    recipe: Recipe | None = None
    pixels: PixelFindings | None = None
    #: The mean flux in the trimmed frames, after the dark and the flat.
    image: np.ndarray | None = None
    #: Whether the light was treated as varying only because the stars have speckles. The sky is
    #: then expected to be steady, apart from their halos.
    speckles: bool = False


def report(
    setup: Setup,
    findings: Findings,
    *,
    frames_per_bin: int | None = None,
    hits_restored: bool = False,
    finished: bool = True,
    check_noise: bool = True,
) -> QTable:
    """Warn of all that may make a result wrong, and return the table of outliers.

    Parameters
    ----------
    setup, findings
        The observation, and what was found in it.
    frames_per_bin
        The number of frames in one result, if that is not all of them.
    hits_restored
        Whether the cosmic rays that proved to be a flashing source have been put back.
    finished
        False if more frames may follow.
    check_noise
        False for a task that compares the bias and the read noise with the model's itself.
    """
    preprocessor, statistics = setup.preprocessor, findings.statistics
    preprocessor.cosmic_rays.require_frames(statistics)
    warn_of_blank_frames(statistics)
    warn_of_earlier_steps(statistics)
    if check_noise and not statistics.earlier_steps:  # those change the noise, and are the cause
        warn_of_mismatch(statistics, preprocessor)
    _warn_of_clipping(setup, findings)
    _warn_of_gain_and_light(findings, follow=bool(setup.follow_gain) and setup.model.em_gain != 1)
    if findings.pixels is not None and findings.recipe is not None:
        _warn_of_pixels(findings.pixels, findings.recipe)
    if setup.flat is not None:
        setup.flat.warn_of_bias(findings.image)
    flux = findings.image if hits_restored and frames_per_bin is None else None
    return preprocessor.cosmic_rays.report(
        statistics, frames_per_bin, restored=hits_restored, finished=finished, flux=flux
    )


def _warn_of_clipping(setup: Setup, findings: Findings) -> None:
    """Warn of a saturation that the frames show, but that the model lacks."""
    clip, preprocessor = findings.clip, setup.preprocessor
    if findings.pixels is not None and findings.recipe is not None:
        UnnamedSaturation(clip, preprocessor, findings.recipe.features).warn(findings.pixels)
    elif clip.is_clip or np.isfinite(clip.surely_full):
        level = clip.onset if clip.is_clip else clip.surely_full + preprocessor.bias.mean
        warn(
            f"The camera seems to saturate at {preprocessor.value_in_frames(level):.0f} adu. Give "
            "the model this saturation (--saturation), so that every sample that reaches it is "
            "known to be saturated.",
            SaturationWarning,
        )


def _warn_of_gain_and_light(findings: Findings, *, follow: bool) -> None:
    """Warn of a gain that is not the model's, or of varying light, which can look the same."""
    gain, recipe, found = findings.gain, findings.recipe, findings.pixels or PixelFindings()
    # With two features, a high gain and light that varies cannot be told apart at all.
    doubts = recipe is None or (
        recipe.steady is not False and (recipe.features.n_rows > 2 or not found.n_misjudged)
    )
    if findings.speckles:
        doubts = gain.beyond_speckle
    gain.warn_of_mismatch(doubts=not follow and (doubts or gain.doubt < 0))
    if follow:
        gain.warn_if_not_followed()
    if recipe is not None and found.n_misjudged and not (doubts and gain.doubt):
        warn(
            f"{recipe.label} assumes steady light, but reads {found.shortfall:.0%} below the "
            f"analogue mean in {found.n_misjudged} pixels. The light varies between frames there "
            "(or the model's gain is too low). Use the 'optimal' strategy, which conserves flux.",
            VaryingLightWarning,
        )


def _warn_of_pixels(found: PixelFindings, recipe: Recipe) -> None:
    if found.n_dead:
        warn(
            f"{found.n_dead} pixels lie far below the model's bias, and are masked.",
            ModelMismatchWarning,
        )
    if found.n_beyond:
        warn(
            f"{found.n_beyond} pixels are too bright for {recipe.label} and are masked; others "
            "near that flux read low. With few frames, faint ones can be too. Use the 'optimal' "
            "strategy.",
            SaturationWarning,
        )
    warn_of_saturation(found)
