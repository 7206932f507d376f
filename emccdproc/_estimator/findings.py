"""Telling the user what makes an estimate less than it seems."""

from .._errors import ModelMismatchWarning, SaturationWarning, VaryingLightWarning, warn
from .recipe import Recipe
from .result import Estimate
from .saturation import warn_of_saturation


def warn_of_findings(result: Estimate, recipe: Recipe) -> None:
    """Warn of whatever makes the estimate less than it seems."""
    found, gain = result.findings, result.gain
    # With two features, a high gain and light that varies cannot be told apart at all.
    doubts = recipe.steady is not False and (recipe.features.n_rows > 2 or not found.n_misjudged)
    gain.warn_of_mismatch(doubts=doubts or gain.doubt < 0)
    if found.n_misjudged and not (doubts and gain.doubt):
        warn(
            f"{recipe.label} assumes steady light, but reads {found.shortfall:.0%} below the "
            f"analogue mean in {found.n_misjudged} pixels. The light varies between frames there "
            "(or the model's gain is too low). Use the 'optimal' strategy, which conserves flux.",
            VaryingLightWarning,
        )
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
