"""Scintillation: measured from the stars against each other, or predicted for the telescope.

Each star's flux has a relative variance of its own, ``s^2 X^3 / n`` at airmass ``X`` in a bin of
``n`` frames. It is measured in second differences of single frames, which slow changes hardly
reach. Half the variance of the difference of two stars, less their photon noise, is ``s^2``
whatever the cloud does. A star that flickers can only add to that, so the lowest estimates count.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from .._io.times.resolution import FrameTimes
from .expected import expected_values
from .series import Series

# Osborn et al. (2015, MNRAS 452, 1707), equation 7, with their median factor of 1.5: the relative
# variance in one second at the zenith, for one metre at sea level; and the air's scale height.
_PREDICTED, _SCALE_HEIGHT, _AIRMASS_POWER = 1e-5 * 1.5**2, 8000.0, 3
# A high wind of 20 m/s renews the pattern in this many seconds for each metre of aperture. Shorter
# exposures scintillate no more than that one.
_CROSSING = 0.03
# Frames this many seconds apart scintillate independently at any usual telescope. A run is
# measured on that scale if it is this many times as long.
_INDEPENDENT, _FEWEST_SCALES = 0.1, 100
#: At least this many second differences are needed. Successive ones share frames, which raises the
#: variance of their mean square by this factor.
_FEWEST, _OVERLAP = 10, 70 / 36
# The photon variance is itself known to this share.
_PHOTON_ERROR = 0.04
# The significance at which scintillation is seen, at which two estimates differ, and from which a
# single difference is a hit or a flare.
_SEEN, _DIFFERENT, _OUTLIER = 2.5, 3.0, 5.0
# The median of a squared normal deviate; and the passes in which the weights settle.
_MEDIAN_SQUARE, _PASSES = 0.455, 3
# The bins over which a star's level is averaged, to tell its scintillation from its changes.
_LEVEL_BINS = 15


class Estimate(NamedTuple):
    """A relative variance at the zenith, and its error."""

    value: float
    error: float

    def exceeds(self, other: Estimate) -> bool:
        """Return whether this is clearly the larger."""
        return self.value - other.value > _DIFFERENT * math.hypot(self.error, other.error)


@dataclass(frozen=True)
class Scintillation:
    """The relative variance of a star's flux, apart from its photon noise."""

    #: "measured", "predicted" or "none".
    source: str = "none"
    #: At the zenith, for one frame among many; and the most that any bin can have.
    per_frame: float = 0.0
    most: float = math.inf
    #: The cube of each bin's airmass.
    slant: np.ndarray | float = 1.0

    def variance(self, n_frames: np.ndarray) -> np.ndarray:
        """Return the relative variance in each bin, given its number of frames used."""
        return self.slant * np.minimum(self.per_frame / np.maximum(n_frames, 1), self.most)

    def added_to(self, star: Series, n_frames: np.ndarray) -> Series:
        """Return a star's series with scintillation in its errors but not its expected flux."""
        if not self.per_frame:
            return star
        good, relative = np.isfinite(star.flux), self.variance(n_frames)
        flux, share = (
            ndimage.uniform_filter1d(np.where(good, values, 0.0), _LEVEL_BINS)
            for values in (star.expected, 1.0)
        )
        # The variance is taken as linear in the flux, and is exact at the level of the bins around.
        slope = relative * np.maximum(flux, 0) / np.maximum(share, 1 / _LEVEL_BINS)
        expected = expected_values(star.flux, star.variance, slope, good)[0]
        expected = np.where(good, expected, np.nan).astype(np.float32)
        added = (relative * expected**2).astype(np.float32)
        return replace(star, expected=expected, scintillation=added)

    def meta(self, n_frames: np.ndarray) -> dict[str, Any]:
        """Return the curve's meta: one star's relative rms in a typical bin, and its source."""
        return {"scint": math.sqrt(np.median(self.variance(n_frames))), "scintsrc": self.source}


def find_scintillation(
    sample: tuple[np.ndarray, np.ndarray],
    times: FrameTimes,
    airmass: Callable[[np.ndarray], np.ndarray],
    middles: np.ndarray,
    *,
    frames_per_bin: int,
    diameter: float | None,
    height: float,
) -> Scintillation:
    """Return the measured scintillation, or else the predicted one unless the stars rule it out.

    ``sample`` is from `FrameSample`, ``airmass`` gives that of frames by their numbers, and
    ``middles`` are the bins' middle frames. The diameter and the site's height are in metres.
    """
    (frames, values), cycle = sample, times.cycle or math.inf
    scale = int(np.clip(_INDEPENDENT / cycle, 1, max(len(frames) // _FEWEST_SCALES, 1)))
    block = min(frames_per_bin, scale)
    lag = -(-(scale + block - 1) // block)  # the blocks' nearest frames are that scale apart
    found = _measure(*_differences(frames, values, airmass, block, lag))
    if found is not None and found.value > _SEEN * found.error:
        source, per_frame, most = "measured", found.value * block, math.inf
    elif diameter is not None and (exposure := times.exposure or cycle) < math.inf:
        in_a_second = _PREDICTED * diameter ** (-4 / 3) * math.exp(-2 * height / _SCALE_HEIGHT)
        crossing = _CROSSING * diameter
        per_frame = in_a_second / max(exposure, min(cycle, crossing))
        source, most = "predicted", in_a_second / crossing
        if found is not None and min(per_frame / block, most) > found.value + _SEEN * found.error:
            return Scintillation()
    else:
        return Scintillation()
    slant = (airmass(middles) ** _AIRMASS_POWER).astype(np.float32)
    return Scintillation(source, per_frame, most, slant)


def _differences(
    frames: np.ndarray,
    values: np.ndarray,
    airmass: Callable[[np.ndarray], np.ndarray],
    block: int,
    lag: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return relative second differences of blocks of frames, their photon variances, and X^3.

    The first two have a row for each star. They are scaled to the variance of one block.
    """
    n = len(frames) // block
    frames = frames[: n * block].reshape(n, block)
    blocks = values[:, :, : n * block].reshape(*values.shape[:2], n, block)
    flux, expected, variance = blocks.mean(axis=-1, dtype=float)
    first = np.arange(max(n - 2 * lag, 0))
    first = first[frames[first + 2 * lag, -1] - frames[first, 0] < (2 * lag + 1) * block]
    a, b, c = first, first + lag, first + 2 * lag
    level = (expected[:, a] + expected[:, b] + expected[:, c]) / 3
    level = np.where(level > 0, level, np.nan) * math.sqrt(6)
    noise = (variance[:, a] + 4 * variance[:, b] + variance[:, c]) / block / level**2
    slant = airmass(frames[b, 0]) ** _AIRMASS_POWER
    return (flux[:, a] - 2 * flux[:, b] + flux[:, c]) / level, noise, slant


def _measure(changes: np.ndarray, noises: np.ndarray, slant: np.ndarray) -> Estimate | None:
    """Return the relative variance that each star has independently. Star 0 is the target."""

    def of_pairs(pairs: Any) -> list[Estimate | None]:
        return [
            _excess((changes[j] - changes[k]) ** 2 / 2, (noises[j] + noises[k]) / 2, slant)
            for j, k in pairs
        ]

    others = range(1, len(changes))
    found = _lowest(of_pairs(itertools.combinations(others, 2)))
    with_target = _lowest(of_pairs((0, k) for k in others))
    if found is None and with_target is None:
        return None
    # One star's own scatter includes cloud, and the target's includes its flickering. So these are
    # upper limits, which are used only if they are clearly lower.
    limits = [_excess(d**2, noise, slant) for d, noise in zip(changes, noises, strict=True)]
    if found is None:
        # The part of a lone comparison's scatter that the target does not share is free of both.
        for d, noise in zip(changes[1:], noises[1:], strict=True):
            spread = np.sqrt((np.nanmean(d**2) if np.isfinite(d).any() else np.nan) / 2)
            limits.append(_excess(d * (d - changes[0]), noise, slant, spread * (d - changes[0])))
    found = found or with_target
    assert found is not None
    return _lowest([e for e in (with_target, *limits) if e and found.exceeds(e)]) or found


def _excess(
    products: np.ndarray, noise: np.ndarray, slant: np.ndarray, scatter: np.ndarray | None = None
) -> Estimate | None:
    """Fit ``products = noise + s^2 slant``. They are squares, unless their ``scatter`` is given."""
    known = np.isfinite(products) & (noise > 0)
    if known.sum() < _FEWEST:
        return None
    products, noise = products[known] / slant[known], noise[known] / slant[known]
    value = float(np.median(products / _MEDIAN_SQUARE - noise))
    for _ in range(_PASSES):
        variance = noise + max(value, 0)
        used = products < _OUTLIER**2 * variance if scatter is None else np.isfinite(products)
        weights = used / variance**2
        if not weights.any():
            return None
        weights /= weights.sum()
        value = float(weights @ (products - noise))
    spread = variance if scatter is None else np.maximum(variance, np.abs(scatter[known]))
    error = math.sqrt(2 * _OVERLAP * weights**2 @ spread**2)
    return Estimate(value, math.hypot(error, _PHOTON_ERROR * weights @ noise))


def _lowest(estimates: list[Any]) -> Estimate | None:
    """Return the mean of the estimates that agree with the one whose upper limit is lowest."""
    if not (known := [estimate for estimate in estimates if estimate is not None]):
        return None
    best = min(known, key=lambda e: e.value + _DIFFERENT * e.error)
    values, errors = np.array([e for e in known if not e.exceeds(best)]).T
    # They share stars, so their mean is taken to be no surer than the best of them.
    return Estimate(float(np.average(values, weights=errors**-2)), float(errors.min()))
