"""The first guide stars, from the fewest frames that show any."""

from __future__ import annotations

import numpy as np

from .._kernels.stamps import Camera
from .._scene import Stars
from .follower import WANTED_SIGMAS, mean_image, places_of, stars_in

#: A star of this significance is clear enough to start from.
_CLEAR_SIGMAS = 12.0
#: Each attempt averages this many times as many frames as the one before.
_DEEPER = 4
#: The significance of a star that does not move grows as the square root of the number of frames. A
#: deeper mean is kept if that of this many stars grows at least with this power of the number.
_JUDGES, _STILL_POWER = 3, 0.29
#: Up to this many frames are averaged even for bright stars, which smooths out their speckles.
_SMOOTHING_FRAMES = 16


def first_stars(
    cube: np.ndarray, camera: Camera, frames: np.ndarray, width: float | None
) -> tuple[Stars, int] | None:
    """Return the stars in a mean of the first frames and its number of frames, or `None`."""
    best: tuple[Stars, int] | None = None
    n = 1
    while frames.size:
        n = min(n, len(frames))
        stars = stars_in(*mean_image(cube, camera, frames[:n]), width)[0]
        if len(stars) and (best is None or _is_better(stars, n, *best)):
            best = stars, n
        elif best is not None and best[0].significances[0] > WANTED_SIGMAS:
            break
        is_clear = best is not None and best[0].significances[0] > _CLEAR_SIGMAS
        if n == len(frames) or (is_clear and n >= _SMOOTHING_FRAMES):
            break
        n *= _DEEPER
    return best


def _is_better(stars: Stars, n: int, before: Stars, n_before: int) -> bool:
    """Return whether a mean of more frames shows the stars better, and not smeared by motion."""
    if before.significances[0] <= WANTED_SIGMAS:
        return bool(stars.significances[0] > before.significances[0])
    k = min(len(stars), len(before), _JUDGES)
    steps = np.abs(places_of(stars)[:k, None] - places_of(before)[: 2 * _JUDGES]).min(axis=1)
    # The brightest speckle lies within the star's mean image, but a star that has moved does not.
    is_clear = before.significances[k - 1] > _CLEAR_SIGMAS
    if is_clear and np.median(steps) > max(before.fwhm, stars.fwhm / 2):
        return False
    gain = stars.significances[:k].mean() / before.significances[:k].mean()
    return bool(gain >= (n / n_before) ** _STILL_POWER)
