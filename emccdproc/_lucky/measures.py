"""What is measured of the guide in each frame, and how its samples are prepared for that."""

from __future__ import annotations

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

#: One row for each frame. Positions are pixels of the guide's window, and light is in electrons.
#:
#: - ``x``, ``y``: where the guide is.
#: - ``flux``: the light in the window, less the sky.
#: - ``sharpness`` and ``brightness``: the quality is their ratio. Both grow with the light.
#: - ``core``: the light around the brightest speckle.
#: - ``real_core``: the part of ``core`` whose photons did not decide where the core is.
#: - ``sharpness_drop``: what ``sharpness`` loses without one of those photons.
#:
#: The last three are zero for frames that are aligned on a reference image.
MEASURES = np.dtype(
    [
        (name, float)
        for name in (
            *("x", "y", "flux", "sharpness", "brightness"),
            *("core", "real_core", "sharpness_drop"),
        )
    ]
)

_NEIGHBOURS = np.array([(j, i) for j in (-1, 0, 1) for i in (-1, 0, 1) if j or i]).T
#: In electrons. The register lifts one photon this high once in 20000 times.
_LEAST_SPIKE = 10
#: A median of so many frames follows clouds, and holds little of any one frame's noise.
_RUNNING_FRAMES = 31
#: Measuring takes some 60 bytes for each sample, so a group of so many takes about 30 MB.
_GROUP_SAMPLES = 1 << 19


def in_groups(frames: np.ndarray, samples: int) -> list[np.ndarray]:
    """Frames of so many ``samples`` each, in groups that are small enough to measure at once."""
    most = max(_GROUP_SAMPLES // samples, 1)
    return [frames[start : start + most] for start in range(0, len(frames), most)]


def fair_brightness(brightness: np.ndarray) -> np.ndarray:
    """What to divide the frames' sharpness by.

    With their own brightness, frames do not win by holding more photons, so the guide keeps its
    flux. It has a floor, so that a frame which has lost its light to cloud gains nothing by that.
    """
    return np.maximum(brightness, max(0.8 * float(np.nanmedian(brightness)), 1e-30))


def without_sky_noise(brightness: np.ndarray, variance: float) -> np.ndarray:
    """Shrink the frames' brightness towards its running median, by the share that is noise.

    ``variance`` is what the sky and the read noise add to it. Frames whose noise happens to be
    negative would otherwise seem sharpest, and the guide would lose flux in the image.
    """
    present, result = np.isfinite(brightness), brightness.copy()
    usual = ndimage.median_filter(brightness[present], _RUNNING_FRAMES, mode="mirror")
    change = brightness[present] - usual
    result[present] = usual + change * (1 - variance / max(mad_std(change) ** 2, variance, 1e-30))
    return result


def cleaned(cube: np.ndarray, bad: np.ndarray, sky: float, fwhm: float) -> np.ndarray:
    """Windows in electrons less their sky, with missing samples, bad pixels and spikes mended.

    This serves only to measure the frames. The image is made from the samples as they were read.
    """
    cube = cube - np.float32(sky)
    cube[:, bad] = np.nan
    _fill_gaps(cube)
    _level_spikes(cube, sky, fwhm)
    return cube


def _neighbours(cube: np.ndarray, frame: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The eight samples around each of these, as (8, samples)."""
    mode = "reflect" if min(cube.shape[1:]) > 1 else "edge"
    padded = np.pad(cube, [(0, 0), (1, 1), (1, 1)], mode)  # type: ignore[call-overload]
    return padded[frame, y + 1 + _NEIGHBOURS[0][:, None], x + 1 + _NEIGHBOURS[1][:, None]]


def _fill_gaps(cube: np.ndarray) -> None:
    """Give each NaN the mean of its neighbours. A hole would pull every frame towards its place."""
    missing = np.isnan(cube)
    if not missing.any():
        return
    around = _neighbours(cube, *np.nonzero(missing))
    seen = np.count_nonzero(~np.isnan(around), axis=0)
    cube[missing] = np.nansum(around, axis=0) / np.maximum(seen, 1)


def _level_spikes(cube: np.ndarray, sky: float, fwhm: float) -> None:
    """Level any sample that stands higher over its neighbours than an image and its noise can."""
    # The third highest neighbour is at least the lowest of any three, which rules out most samples.
    possible = cube > _LEAST_SPIKE
    lowest = np.minimum(np.minimum(cube[:, 1:-1, :-2], cube[:, 1:-1, 2:]), cube[:, 2:, 1:-1])
    possible[:, 1:-1, 1:-1] &= cube[:, 1:-1, 1:-1] > 1.5 * lowest + _LEAST_SPIKE
    frame, y, x = np.nonzero(possible)
    # The third highest, as a track has two bright neighbours.
    third = np.maximum(np.partition(_neighbours(cube, frame, y, x), -3, axis=0)[-3], 0)
    likely = 1.5 * third * 2 ** (4 / fwhm**2)  # the peak of a speckle with such flanks, and more
    spike = cube[frame, y, x] > likely + 5 * np.sqrt(2 * (likely + max(sky, 0))) + _LEAST_SPIKE
    cube[frame[spike], y[spike], x[spike]] = third[spike]
