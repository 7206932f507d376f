"""How much of the analogue mean goes into a whole-stack estimate."""

import numpy as np

#: With fewer frames than this, whole-stack strategies are the analogue mean.
FEWEST_FRAMES = 4
#: Between these fluxes they fade into it, having nothing left to gain.
_FADE = (14.0, 26.0)
#: The most that the estimate for varying light is off if the light is in fact steady.
_SPECKLE_BIAS = 0.008


def analogue_weight(flux: np.ndarray, counts: np.ndarray | float) -> np.ndarray:
    """The analogue mean's share in a whole-stack estimate under steady light."""
    share = np.clip((flux - _FADE[0]) * (1 / (_FADE[1] - _FADE[0])), 0, 1)
    return np.maximum(share, counts < FEWEST_FRAMES)


def speckle_weight(flux: np.ndarray, shortfall: np.ndarray | float) -> np.ndarray:
    """Its share under varying light: just enough that the light's true contrast hardly matters."""
    risk = (np.maximum(flux, 0) * (np.maximum(shortfall, 0.05) / _SPECKLE_BIAS)) ** 2
    return 1 - np.clip(2 - 2 * flux, 0, 1) / np.sqrt(np.sqrt(1 + risk * risk))
