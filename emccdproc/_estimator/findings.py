"""Telling the user what makes an estimate less than it seems."""

from .._errors import ModelMismatchWarning, SaturationWarning, VaryingLightWarning, warn
from .recipe import Recipe
from .result import Estimate
from .saturation import warn_of_saturation


def warn_of_findings(result: Estimate, recipe: Recipe) -> None:
    """Warn of whatever makes the estimate less than it seems."""
    if result.gain_excess and (result.gain_is_wrong or not result.n_misjudged):
        gain = result.detector.gain
        doubt = " (unless the light of the whole field varies)" if result.gain_excess > 0 else ""
        warn(
            f"The model's gain does not fit the frames{doubt}: their pulses suggest about "
            f"{gain * (1 + result.gain_excess):.3g} adu per electron, not {gain:.4g}. Calibrate on "
            "darks taken at the same gain and temperature, or on these frames.",
            ModelMismatchWarning,
        )
    if result.n_misjudged:
        warn(
            f"{recipe.label} assumes steady light, but reads {result.shortfall:.0%} below the "
            f"analogue mean in {result.n_misjudged} pixels. The light varies between frames there "
            "(or the model's gain is too low). Use the 'optimal' strategy, which conserves flux.",
            VaryingLightWarning,
        )
    if result.n_dead:
        warn(
            f"{result.n_dead} pixels lie far below the model's bias, and are masked.",
            ModelMismatchWarning,
        )
    if result.n_beyond:
        warn(
            f"{result.n_beyond} pixels are too bright for {recipe.label} and are masked; others "
            "near that flux read low. With few frames, faint ones can be too. Use the 'optimal' "
            "strategy.",
            SaturationWarning,
        )
    warn_of_saturation(result)
