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
#: The length of the running median of brightness: short enough to follow clouds, and long enough to
#: hold little of any one frame's noise.
_RUNNING_FRAMES = 31
#: Measuring takes some 60 bytes for each sample, so a group of so many takes about 30 MB.
_GROUP_SAMPLES = 1 << 19
#: A frame's brightness counts as at least this fraction of the median; see `fair_brightness`.
_BRIGHTNESS_FLOOR = 0.8


def in_groups(frames: np.ndarray, samples: int) -> list[np.ndarray]:
    """Frames of so many ``samples`` each, in groups that are small enough to measure at once."""
    most = max(_GROUP_SAMPLES // samples, 1)
    return [frames[start : start + most] for start in range(0, len(frames), most)]


def fair_brightness(brightness: np.ndarray) -> np.ndarray:
    """Return the brightness by which each frame's sharpness is divided to give its quality.

    Dividing by a frame's own brightness stops frames from being selected for holding more photons,
    which would bias the guide's flux. The floor stops frames dimmed by cloud from ranking high.
    """
    return np.maximum(brightness, max(_BRIGHTNESS_FLOOR * float(np.nanmedian(brightness)), 1e-30))


def without_sky_noise(brightness: np.ndarray, variance: float) -> np.ndarray:
    """Return each frame's brightness, shrunk towards the running median to suppress noise.

    ``variance`` is what the sky and the read noise add to it. Frames whose noise happens to be
    negative would otherwise seem sharpest, and the guide would lose flux in the image.
    """
    present, result = np.isfinite(brightness), brightness.copy()
    usual = ndimage.median_filter(brightness[present], _RUNNING_FRAMES, mode="mirror")
    change = brightness[present] - usual
    result[present] = usual + change * (1 - variance / max(mad_std(change) ** 2, variance, 1e-30))
    return result


def cleaned(cube: np.ndarray, bad: np.ndarray, sky: float, fwhm: float) -> np.ndarray:
    """Return windows with the sky subtracted, and gaps, bad pixels and spikes interpolated.

    This serves only to measure the frames. The image is made from the samples as they were read.
    """
    cube = cube - np.float32(sky)
    cube[:, bad] = np.nan
    _fill_gaps(cube)
    _level_spikes(cube, sky, fwhm)
    return cube


def _neighbours(cube: np.ndarray, frame: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the eight neighbours of each sample at (frame, y, x), as (8, samples)."""
    mode = "reflect" if min(cube.shape[1:]) > 1 else "edge"
    padded = np.pad(cube, [(0, 0), (1, 1), (1, 1)], mode)  # type: ignore[call-overload]
    return padded[frame, y + 1 + _NEIGHBOURS[0][:, None], x + 1 + _NEIGHBOURS[1][:, None]]


def _fill_gaps(cube: np.ndarray) -> None:
    """Replace each NaN with the mean of its neighbours, so that gaps do not bias the positions."""
    missing = np.isnan(cube)
    if not missing.any():
        return
    around = _neighbours(cube, *np.nonzero(missing))
    seen = np.count_nonzero(~np.isnan(around), axis=0)
    cube[missing] = np.nansum(around, axis=0) / np.maximum(seen, 1)


def _level_spikes(cube: np.ndarray, sky: float, fwhm: float) -> None:
    """Lower, in place, samples that exceed their neighbours by more than a speckle can."""
    # The third highest neighbour is at least the lowest of any three, which rules out most samples.
    possible = cube > _LEAST_SPIKE
    lowest = np.minimum(np.minimum(cube[:, 1:-1, :-2], cube[:, 1:-1, 2:]), cube[:, 2:, 1:-1])
    possible[:, 1:-1, 1:-1] &= cube[:, 1:-1, 1:-1] > 1.5 * lowest + _LEAST_SPIKE
    frame, y, x = np.nonzero(possible)
    # Compare with the third highest neighbour, because a cosmic-ray track has two bright ones.
    third = np.maximum(np.partition(_neighbours(cube, frame, y, x), -3, axis=0)[-3], 0)
    # The peak of a speckle whose neighbouring pixels are this bright, with a margin of a half.
    likely = 1.5 * third * 2 ** (4 / fwhm**2)
    spike = cube[frame, y, x] > likely + 5 * np.sqrt(2 * (likely + max(sky, 0))) + _LEAST_SPIKE
    cube[frame[spike], y[spike], x[spike]] = third[spike]
