"""The two ends of the band in which speckles have power: the seeing peak and the cutoff."""

from __future__ import annotations

import numpy as np

from .frequencies import half_plane, off_axes, pupil_transfer

# The cutoffs that are tried, in cycles per pixel: from 25 to 1.4 pixels per diffraction limit.
_CUTOFFS = np.geomspace(0.04, 0.72, 290)
# Blur within an exposure multiplies the power by exp(-b f^2), at a fraction f of the cutoff.
_BLURS = np.array([0, 0.3, 0.6, 1, 1.5, 2, 3, 4.5, 6, 9])
#: The relative errors allowed for the simple curve that stands for a real telescope's power, and
#: for the model's floor.
_SHAPE_ERROR, _FLOOR_ERROR = 0.05, 0.1
# Aliased power is avoided up to this cutoff, which still leaves the corners (0.707) to fit.
_HIGHEST_AVOIDED = 0.69
# Up to this cutoff the frames count as well sampled, and one fit is enough.
_WELL_SAMPLED = 0.52
#: The seeing peak is never taken to reach beyond this fraction of the cutoff.
WIDEST_SEEING_PEAK = 0.35
#: The seeing peak's flank is steeper than this in log(power) against log(frequency), and lies below
#: this frequency in cycles per pixel.
_STEEP_SLOPE, _HIGHEST_SEEING = -2, 0.15
#: The peak ends where the slope rises above this. A close pair's fringes fall nearly as steeply.
_END_SLOPE = -1.5


def ring_means(
    values: np.ndarray, shape: tuple[int, int], used: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the radius, mean and number of the used elements in each ring of the half plane."""
    radius = np.hypot(*half_plane(shape))[used]
    ring = np.rint(radius * min(shape)).astype(int)
    counts = np.bincount(ring)
    filled = counts > 0
    radii, means = (np.bincount(ring, v)[filled] / counts[filled] for v in (radius, values[used]))
    return radii, means, counts[filled]


def seeing_frequency(power: np.ndarray, shape: tuple[int, int]) -> float:
    """Return the frequency at which the steep fall of the seeing peak ends."""
    radii, means, _ = ring_means(power, shape, off_axes(shape))
    logs = np.log(np.maximum(means, 1e-30))
    ahead = 1.5  # slopes are taken over this ratio of frequencies
    slopes = (np.interp(ahead * radii, radii, logs) - logs) / np.log(ahead)
    steep = np.flatnonzero((slopes < _STEEP_SLOPE) & (radii < _HIGHEST_SEEING))
    start = steep[0] if steep.size else np.argmin(slopes[radii <= max(_HIGHEST_SEEING, radii[0])])
    return float(radii[start + np.argmax(slopes[start:] > _END_SLOPE)] * ahead**0.5)


def fit_cutoff(
    variance: np.ndarray,
    bias: np.ndarray,
    fringes: np.ndarray | float,
    shape: tuple[int, int],
    low: float,
    independent_frames: float,
) -> float:
    """Return the telescope's cutoff frequency, from the radial profile of the power.

    The profile is fitted as the floor plus a blurred pupil's transfer function times the object's
    ``fringes``. On undersampled frames the rings beyond 0.5 lie near the diagonals, which are the
    last to be aliased.
    """
    ux, uy = half_plane(shape)
    cutoff = 0.5
    for _ in range(2):
        alias = np.minimum(np.hypot(1 - ux, uy), np.hypot(ux, 1 - abs(uy)))
        used = off_axes(shape) & (np.hypot(ux, uy) > min(1.3 * low, 0.2))
        used &= alias > min(cutoff, _HIGHEST_AVOIDED)
        radii, total, counts = ring_means(variance, shape, used)
        floor, modulation = (
            ring_means(np.broadcast_to(v, used.shape), shape, used)[1] for v in (bias, fringes)
        )
        scatter = np.maximum(total, 1e-6 * floor) ** 2 / (counts * independent_frames)
        weights = 1 / (scatter + (_SHAPE_ERROR * np.maximum(total - total.min(), 0)) ** 2)
        fraction = radii / _CUTOFFS[:, None]
        curves = (
            modulation * pupil_transfer(fraction) * np.exp(-_BLURS[:, None, None] * fraction**2)
        )
        # Least squares for each curve's height and a constant, which has a prior about zero.
        excess, constant = total - floor, weights.sum() + (_FLOOR_ERROR * floor.mean()) ** -2
        overlap = curves @ weights
        signal = curves @ (weights * excess) - overlap * (weights @ excess) / constant
        norm = curves**2 @ weights - overlap**2 / constant
        improvement = np.maximum(signal, 0) ** 2 / np.maximum(norm, 1e-300)
        # Cutoffs this low would fit the outer part of the seeing peak.
        improvement[:, np.less(_CUTOFFS, min(2 * low, 0.5))] = 0
        # A faint star's power fits a higher cutoff with more blur as well. Prefer little blur.
        cutoff = float(_CUTOFFS[np.argmax(np.max(improvement - 2 * _BLURS[:, None], axis=0))])
        if cutoff < _WELL_SAMPLED:
            break
    return cutoff
