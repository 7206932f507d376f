"""The first guide stars, from the fewest frames that show any."""

from __future__ import annotations

import numpy as np

from .._kernels.stamps import Camera
from .._scene import Stars
from .follower import mean_image, stars_in

#: A star of this significance is clear enough to start from.
_CLEAR_SIGMAS = 12.0
#: Each try takes this many times the frames of the last. That doubles a still star's significance,
#: and a deeper try is kept if it gains the second number.
_DEEPER, _STILL_GAIN = 4, 1.5
#: Up to this many frames are averaged even for bright stars, which smooths out their speckles.
_SMOOTHING_FRAMES = 16


def first_stars(
    cube: np.ndarray, camera: Camera, frames: np.ndarray, width: float | None
) -> tuple[Stars, int] | None:
    """Return the stars in the mean of the first frames and the number of those, if any are seen."""
    best, best_sigmas, n = None, 0.0, 1
    while frames.size:
        stars = stars_in(*mean_image(cube, camera, frames[:n]), width)[0]
        sigmas = float(np.mean(stars.significances[:3])) if len(stars) else 0.0
        is_clear = best is not None and best[0].significances[0] > _CLEAR_SIGMAS
        if is_clear and sigmas < _STILL_GAIN * best_sigmas:
            break
        if len(stars) and (
            is_clear or best is None or stars.significances[0] > best[0].significances[0]
        ):
            best, best_sigmas = (stars, min(n, len(frames))), sigmas
        if n >= len(frames):
            break
        if best and best[0].significances[0] > _CLEAR_SIGMAS and n >= _SMOOTHING_FRAMES:
            break
        n *= _DEEPER
    return best
