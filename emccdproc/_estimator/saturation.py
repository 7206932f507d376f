"""Flux that saturation hides from the plain sum.

In the exponential limit the output under steady light is a non-central chi-squared variable with no
degrees of freedom, so its tail has a closed form. Flux and ceiling are in input electrons.
"""

import numpy as np
from scipy import special

#: A pixel saturated in more than this share of its frames has no usable estimate.
MOST_SATURATED = 0.5


def _tail(flux: np.ndarray, ceiling: float) -> tuple[np.ndarray, np.ndarray]:
    """The chance that a sample saturates, and its mean excess if it does."""
    # Far below the ceiling both vanish; a sample that still got there is about one scale above it.
    faintest = max(np.sqrt(ceiling) - 4, 0.03) ** 2
    lifted = np.maximum(flux, faintest)
    chance = special.chndtr(2 * lifted, 2, 2 * ceiling)
    weighted = lifted * (1 - special.chndtr(2 * ceiling, 4, 2 * lifted))
    excess = np.maximum(weighted / np.maximum(chance, 1e-300) - ceiling, 1)
    return np.where(flux < faintest, 0, chance), excess


def saturation_chance(flux: np.ndarray, ceiling: float) -> np.ndarray:
    """The chance that one sample of steady light saturates."""
    chance = np.zeros(flux.shape)
    near = np.sqrt(np.maximum(flux, 0)) > np.sqrt(ceiling) - 4
    if near.any():
        chance[near] = _tail(flux[near], ceiling)[0]
    return chance


def restore_flux(
    clipped: np.ndarray, ceiling: float, share: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The flux behind a mean of clipped samples, and the share that it predicts to saturate.

    ``share`` is the share that did saturate, where that is known.
    """
    flux = clipped
    for _ in range(30):
        chance, excess = _tail(flux, ceiling)
        flux = clipped + np.minimum(chance if share is None else share, 0.6) * excess
    return flux, chance


def untrustworthy(
    saturated: np.ndarray, counts: np.ndarray, flux: np.ndarray, chance: np.ndarray, ceiling: float
) -> np.ndarray:
    """Where too many samples saturate, or more than steady light explains and enough to matter."""
    share = saturated / counts
    unexpected = special.pdtrc(saturated - 1, 1.1 * chance * counts) < 1e-4
    return (share > MOST_SATURATED) | (unexpected & (share * ceiling > 0.03 * flux))
