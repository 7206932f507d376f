"""The pixels of a flat that cannot be trusted."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._preprocess.dark import Dark
from .._preprocess.flat import LEAST_RESPONSE
from .._scene import Noise, filled, find_bad_pixels, find_stars

#: A pixel that stands out in the dark is masked as hot if it is this many electrons per frame above
#: the median. Less than that is subtracted well enough.
_LEAST_HOT = 0.5
#: The filter's FWHM in pixels, and the threshold in sigmas, for finding stars that did not move.
_STAR_FWHM, _STAR_SIGMAS = 4.0, 8.0
#: Such a star has a FWHM in this range, and a peak of at least this many times its surroundings.
#: Anything wider or lower may be part of the response itself.
_STAR_WIDTHS, _LEAST_PEAK = (1.2, 10.0), 1.05
#: A star is masked out to this many times its FWHM.
_STAR_REACH = 2.0


def unlit_pixels(response: np.ndarray) -> np.ndarray:
    """Return a mask of the pixels that get almost no light, for a response normalised to 1."""
    # The median filter stops single noisy pixels in an unlit area from counting as lit.
    return ~(np.minimum(response, ndimage.median_filter(filled(response), 3)) > LEAST_RESPONSE)


def noise_of_flat(response: np.ndarray, variance: np.ndarray) -> Noise:
    """Return the noise for finding bad pixels, including the pixel-to-pixel response scatter."""
    per_electron = variance / np.maximum(response, LEAST_RESPONSE)
    return Noise(0.0, np.nan_to_num(per_electron, nan=np.nanmedian(per_electron))).widened_to(
        response
    )


def hot_in_time(offsets: tuple[np.ndarray, Noise], dark: Dark) -> np.ndarray:
    """Return the pixels that are hot in the dark, or whose charge does not fade with the light.

    ``offsets`` is the result of `ResponseFit.offsets`.
    """
    hot = find_bad_pixels(*offsets, fwhm=None).hot
    if dark.level.ndim:
        noise = Noise(np.nan_to_num(dark.variance)).widened_to(dark.level)
        in_dark = find_bad_pixels(dark.level, noise, fwhm=None).hot
        hot |= in_dark & (dark.level > np.nanmedian(dark.level) + _LEAST_HOT)
    return hot


def fixed_stars(
    response: np.ndarray, noise: Noise, bad: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the stars that the flat still holds, and the pixels under them."""
    stars = find_stars(response, noise, fwhm=_STAR_FWHM, threshold=_STAR_SIGMAS, bad=bad)
    image = filled(np.where(bad, np.nan, response))
    found, covered = [], np.zeros(response.shape, bool)
    for (x, y), width in zip(stars.positions, stars.widths, strict=True):
        if not _STAR_WIDTHS[0] < width < _STAR_WIDTHS[1]:
            continue
        radius = _STAR_REACH * max(width, 2)
        box = tuple(slice(max(int(c - 2 * radius), 0), int(c + 2 * radius) + 1) for c in (y, x))
        rows, columns = (np.arange(n)[part] for n, part in zip(bad.shape, box, strict=True))
        distance = np.hypot(columns - x, rows[:, None] - y)
        core, around = image[box][distance < 1.5], image[box][distance > radius]
        # The middle of a ring of dust is a peak too, but no higher than the field outside it.
        if core.size and around.size and core.mean() > _LEAST_PEAK * np.quantile(around, 0.75):
            found.append((x, y))
            covered[box] |= distance < radius
    return np.array(found), covered
