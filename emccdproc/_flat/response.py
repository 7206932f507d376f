"""The response that groups of flats share, under a sky that changes and stars that move.

Group k has n_k samples in a pixel. Their mean, less the dark, is modelled as

    d_k = s_k F + stars,                                                               (1)

where F is the response and s_k is a smooth map of the light. Over the groups in which the pixel is
clear of stars,

    F = sum(w_k n_k d_k) / sum(w_k n_k s_k),    w_k = mean(s_k) / V(mean(s_k)),        (2)

where V is the variance of one sample. This is linear in the samples, so their skewness does not
bias it. F, the maps and the stars are found in turn. A shape that all the maps share cannot be told
from the response, so their weighted sum is constrained to be uniform.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from .._detector.physics import Detector
from .._errors import InputError
from .._scene import Noise, measure_sky

#: The fit ends after this many rounds, or when a round masks or unmasks less than this fraction of
#: the pixels.
_MOST_ROUNDS, _SETTLED = 8, 2e-3
#: The smoothing scale of the maps of the light, as a fraction of the frame. They follow a gradient,
#: but not a star.
_SKY_SCALE = 1 / 3
#: Pixels with less than this share of the usual response are too noisy to measure the light on.
_LEAST_FOR_SKY = 0.2
#: The response is normalised to 1 at this quantile, which is lit even if a field stop covers most
#: of the frame.
_LIT_QUANTILE = 0.9
#: The sigmas, in pixels, of the filters for the stars' cores and for their wings.
_FILTERS = (1.5, 4.0)
#: The thresholds in sigmas for a star in the filtered image, and for a single pixel (a spike, such
#: as a cosmic ray) in the unfiltered one.
_STAR_SIGMAS, _SPIKE_SIGMAS = 4.0, 5.0
#: A star's mask is grown by this many pixels beyond where it is significant.
_MARGIN = 2
#: The frames hold light if their mean is so many sigmas above the dark.
_LIGHT_SIGMAS = 10.0
#: A robust scatter is measured on about this many pixels, which is enough and saves time.
_SAMPLED = 20_000


@dataclass
class Group:
    """One group of frames: d_k, n_k and s_k of the module's equations, and its masks.

    ``mean`` is 0 where there are no samples.
    """

    mean: np.ndarray
    n: np.ndarray
    sky: np.ndarray
    #: The pixels under a star, and the others that stand out alone.
    stars: np.ndarray
    spikes: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, n: np.ndarray) -> Group:
        """Return a group with uniform light and no stars, from which the fit starts."""
        level = np.sum(mean * n, dtype=float) / n.sum(dtype=float)
        stars, spikes = np.zeros((2, *mean.shape), bool)
        return cls(mean, n, np.full(mean.shape, level, np.float32), stars, spikes)

    @property
    def n_clear(self) -> np.ndarray:
        """The number of samples that the response uses."""
        return self.n * ~(self.stars | self.spikes)


class ResponseFit:
    """Equations (1) and (2), solved for some groups. ``dark`` was subtracted from their means."""

    def __init__(self, groups: list[Group], detector: Detector, dark: np.ndarray) -> None:
        self.groups, self._noise = groups, Noise.of_mean(detector, 1, dark)
        self._typical = Noise.of_mean(detector, 1, np.median(dark))
        self._require_light()
        #: Where no group is clear it keeps an earlier round's value, and its variance is NaN.
        self.response = np.zeros(groups[0].mean.shape, np.float32)
        self._solve()
        for _ in range(_MOST_ROUNDS if len(groups) > 1 else 0):
            changed = np.mean([self._examine(group) for group in groups])
            self._solve()
            if changed < _SETTLED:
                break

    def _require_light(self) -> None:
        n = sum(group.n.sum(dtype=float) for group in self.groups)
        level = sum(group.sky.flat[0] * group.n.sum(dtype=float) for group in self.groups) / n
        if level <= _LIGHT_SIGMAS * math.sqrt(self._typical.variance(level) / n):
            raise InputError(
                f"The flats are too faint: they average {level:.2g} electrons per pixel above the "
                "dark. Check that these are the flats, and that the shutter was open."
            )

    def _weight(self, group: Group) -> float:
        """Return w of equation (2)."""
        level = max(float(group.sky.mean()), 0.0)
        return level / max(float(self._typical.variance(level)), 1e-30)

    def _solve(self) -> None:
        """Apply equation (2), and scale the usual response to 1."""
        shared, total, light = np.zeros((3, *self.response.shape))
        for group in self.groups:
            shared += self._weight(group) * group.n.max() * group.sky
        shared = np.maximum(shared / shared.mean(), _LEAST_FOR_SKY)
        for group in self.groups:
            group.sky /= shared
            weights = self._weight(group) * group.n_clear
            total += weights * group.mean
            light += weights * group.sky
        np.divide(total, light, out=self.response, where=light > 0)
        smooth = ndimage.uniform_filter(self.response, 5)
        usual = float(np.quantile(smooth[smooth > 0], _LIT_QUANTILE))
        self.response /= usual
        for group in self.groups:
            group.sky *= usual

    def _noise_of(self, group: Group) -> Noise:
        n = np.maximum(group.n, 1)
        terms = self._noise.floor, self._noise.per_electron
        return Noise(*((term / n).astype(np.float32) for term in terms))

    def _examine(self, group: Group) -> float:
        """Measure a group's light and find its stars. Return the share of pixels that changed."""
        noise, seen, before = self._noise_of(group), group.n > 0, group.stars | group.spikes
        response = np.where(seen & (self.response > _LEAST_FOR_SKY), self.response, np.nan)
        if np.isnan(response).all():
            return 0.0
        divisor = np.maximum(self.response, _LEAST_FOR_SKY)
        divided = Noise(noise.floor / divisor**2, noise.per_electron / divisor)
        ratio = np.where(group.stars & (group.stars.mean() < 0.5), np.nan, group.mean / response)
        group.sky[:] = measure_sky(ratio, divided, scale=_SKY_SCALE * max(ratio.shape))
        expected = group.sky * self.response
        excess = np.where(seen, group.mean - expected, 0)
        sigmas = noise.sigmas(excess, expected)
        spikes = sigmas > _SPIKE_SIGMAS * _scatter(sigmas[seen])
        # With the spikes cut down, one pixel alone does not pass for a star.
        excess *= _SPIKE_SIGMAS / np.maximum(abs(sigmas), _SPIKE_SIGMAS)
        variance, stars = noise.variance(expected), np.zeros(seen.shape, bool)
        for width in _FILTERS:
            if not (rest := seen & ~stars).any():
                break
            # The noise after a Gaussian filter is as in `find_stars`.
            area = 4 * math.pi * width**2
            filtered = Noise(
                ndimage.gaussian_filter(variance, width / math.sqrt(2)) / area,
                noise.per_electron * 4 / (3 * area),
            )
            heights = filtered.sigmas(
                ndimage.gaussian_filter(excess * rest, width, mode="constant"), 0
            )
            if (cores := heights > _STAR_SIGMAS * _scatter(heights[rest])).any():
                stars |= ndimage.binary_dilation(cores, iterations=_MARGIN)
        group.stars, group.spikes = stars, spikes & ~stars
        return float(np.mean(before != (stars | spikes)))

    def variance(self, dark_variance: np.ndarray | float) -> tuple[np.ndarray, float]:
        """Return the response's variance, and the factor by which the groups' scatter raised it."""
        own, weight, light, n_groups = np.zeros((4, *self.response.shape))
        squares = 0.0
        for group in self.groups:
            expected, weights = group.sky * self.response, self._weight(group) * group.n_clear
            variance = np.maximum(self._noise_of(group).variance(expected), 1e-30)
            own += weights**2 * variance
            weight += weights
            light += weights * group.sky
            n_groups += weights > 0
            squares += np.sum((group.mean - expected) ** 2 / variance, where=weights > 0)
        excess = max(squares / max(np.maximum(n_groups - 1, 0).sum(), 1), 1)
        known = np.where(light > 0, light, np.nan)
        return (excess * own + weight**2 * dark_variance) / known**2, float(excess)

    def offsets(self) -> tuple[np.ndarray, Noise]:
        """Return the charge that does not follow the light, as a hot pixel's, and its noise.

        It is the intercept of a line through each pixel's means against the light. That is NaN or
        very uncertain where the light has hardly changed.
        """
        w, ws, wss, wr, wsr = np.zeros((5, *self.response.shape))
        # One spike is a cosmic ray, but several in a pixel are its own charge.
        recurring = sum(group.spikes.astype(np.uint8) for group in self.groups) > 1
        for group in self.groups:
            sky = group.sky.astype(float)
            expected, used = sky * self.response, ~group.stars & (recurring | ~group.spikes)
            variance = np.maximum(self._noise_of(group).variance(expected), 1e-30)
            weights, residual = (used & (group.n > 0)) / variance, group.mean - expected
            w += weights
            ws += weights * sky
            wss += weights * sky**2
            wr += weights * residual
            wsr += weights * sky * residual
        determinant = np.where(ws**2 < (1 - 1e-6) * w * wss, w * wss - ws**2, np.nan)
        return (wss * wr - ws * wsr) / determinant, Noise(wss / determinant)


def _scatter(sigmas: np.ndarray) -> float:
    """Return the robust scatter of some significances, or 1 if that is larger."""
    return max(float(mad_std(sigmas[:: sigmas.size // _SAMPLED | 1])), 1.0)
