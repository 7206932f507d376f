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

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from .._detector.physics import Detector
from .._errors import InputError
from .._scene import Noise
from .._scene.sky import SkyRows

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
#: Sums over the groups are taken in bands of rows with about this many pixels, to save memory.
_BAND_PIXELS = 1 << 17
_ALL = slice(None)


class Group:
    """One group of frames: d_k, n_k and s_k of the module's equations, and its masks.

    ``mean`` is 0 where there are no samples. A group starts with uniform light and no stars. The
    groups take most of a flat's memory, so the maps and masks are expanded only when they are used.
    """

    def __init__(self, mean: np.ndarray, n: np.ndarray) -> None:
        self.mean, self.n = mean, n
        level = np.sum(mean * n, dtype=float) / n.sum(dtype=float)
        self.set_sky(SkyRows(np.full((1, mean.shape[1]), level, np.float32), np.zeros(1)))
        self.set_masks(*np.zeros((2, *mean.shape), bool))

    def set_sky(self, sky: SkyRows) -> None:
        """Replace the map of the light."""
        self._sky = sky
        self._factor: np.ndarray | None = None
        #: The mean of the map.
        self.level = float(self.sky().mean())

    def scale_sky(self, factor: np.ndarray) -> None:
        """Multiply the map of the light by an image, which is kept and not copied."""
        self._factor = factor if self._factor is None else self._factor * factor
        self.level = float(self.sky().mean())

    def sky(self, rows: slice = _ALL) -> np.ndarray:
        """Return the map of the light."""
        sky = self._sky.at(np.arange(len(self.mean))[rows])
        return sky if self._factor is None else sky * self._factor[rows]

    def set_masks(self, stars: np.ndarray, spikes: np.ndarray) -> None:
        """Replace the masks."""
        self._masks = np.packbits([stars, spikes], axis=-1)

    def masks(self, rows: slice = _ALL) -> np.ndarray:
        """Return two masks: the pixels under a star, and the others that stand out alone."""
        return np.unpackbits(self._masks[:, rows], axis=-1, count=self.mean.shape[1]).view(bool)

    def n_clear(self, rows: slice = _ALL) -> np.ndarray:
        """Return the number of samples that the response uses."""
        return self.n[rows].astype(np.float32) * ~self.masks(rows).any(axis=0)


class ResponseFit:
    """Equations (1) and (2), solved for some groups. ``dark`` was subtracted from their means."""

    def __init__(self, groups: list[Group], detector: Detector, dark: np.ndarray) -> None:
        self.groups, noise = groups, Noise.of_mean(detector, 1, dark)
        self._noise = Noise(noise.floor.astype(np.float32), noise.per_electron.astype(np.float32))
        del noise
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
        level = sum(group.level * group.n.sum(dtype=float) for group in self.groups) / n
        if level <= _LIGHT_SIGMAS * math.sqrt(self._typical.variance(level) / n):
            raise InputError(
                f"The flats are too faint: they average {level:.2g} electrons per pixel above the "
                "dark. Check that these are the flats, and that the shutter was open."
            )

    def _weight(self, group: Group) -> float:
        """Return w of equation (2)."""
        level = max(group.level, 0.0)
        return level / max(float(self._typical.variance(level)), 1e-30)

    def _bands(self) -> list[slice]:
        ny, nx = self.groups[0].mean.shape
        step = max(_BAND_PIXELS // nx, 1)
        return [slice(start, start + step) for start in range(0, ny, step)]

    def _solve(self) -> None:
        """Apply equation (2), and scale the usual response to 1."""
        shared = np.zeros(self.response.shape)
        for group in self.groups:
            shared += self._weight(group) * float(group.n.max()) * group.sky()
        factor = (1 / np.maximum(shared / shared.mean(), _LEAST_FOR_SKY)).astype(np.float32)
        del shared
        total, light = np.zeros(factor.shape), np.zeros(factor.shape)
        for group in self.groups:
            sky = group.sky() * factor
            group.level = float(sky.mean())
            weights = self._weight(group) * group.n_clear()
            total += weights * group.mean
            light += weights * sky
        np.divide(total, light, out=self.response, where=light > 0)
        smooth = ndimage.uniform_filter(self.response, 5)
        usual = float(np.quantile(smooth[smooth > 0], _LIT_QUANTILE))
        self.response /= usual
        factor *= usual
        for group in self.groups:
            group.scale_sky(factor)

    def _noise_of(self, group: Group, rows: slice = _ALL) -> Noise:
        n = np.maximum(group.n[rows], 1).astype(np.float32)
        return Noise(self._noise.floor[rows] / n, self._noise.per_electron[rows] / n)

    def _measure_light(self, group: Group, noise: Noise) -> bool:
        """Measure a group's map of the light. Return whether it has any pixel to do that on."""
        lit = (group.n > 0) & (self.response > _LEAST_FOR_SKY)
        if not lit.any():
            return False
        divisor, stars = np.maximum(self.response, _LEAST_FOR_SKY), group.masks()[0]
        divided = Noise(noise.floor / divisor**2, noise.per_electron / divisor)
        ratio = np.where(lit & ~(stars & (stars.mean() < 0.5)), group.mean / divisor, np.nan)
        group.set_sky(SkyRows.measure(ratio, divided, _SKY_SCALE * max(ratio.shape)))
        return True

    def _examine(self, group: Group) -> float:
        """Measure a group's light and find its stars. Return the share of pixels that changed."""
        noise, seen, before = self._noise_of(group), group.n > 0, group.masks().any(axis=0)
        if not self._measure_light(group, noise):
            return 0.0
        expected = group.sky() * self.response
        excess = np.where(seen, group.mean - expected, 0)
        sigmas = noise.sigmas(excess, expected)
        spikes = sigmas > _SPIKE_SIGMAS * _scatter(sigmas[seen])
        # With the spikes cut down, one pixel alone does not pass for a star.
        excess *= _SPIKE_SIGMAS / np.maximum(abs(sigmas), _SPIKE_SIGMAS)
        variance, stars = noise.variance(expected), np.zeros(seen.shape, bool)
        del expected, sigmas
        for width in _FILTERS:
            if not (rest := seen & ~stars).any():
                break
            # The noise after a Gaussian filter is as in `find_stars`.
            area = 4 * math.pi * width**2
            filtered = Noise(
                ndimage.gaussian_filter(variance, width / math.sqrt(2)) / area,
                noise.per_electron * 4 / (3 * area),
            )
            heights = ndimage.gaussian_filter(excess * rest, width, mode="constant")
            heights = filtered.sigmas(heights, np.float32(0))
            if (cores := heights > _STAR_SIGMAS * _scatter(heights[rest])).any():
                stars |= ndimage.binary_dilation(cores, iterations=_MARGIN)
        group.set_masks(stars, spikes & ~stars)
        return float(np.mean(before != (stars | spikes)))

    def variance(self, dark_variance: np.ndarray | float) -> tuple[np.ndarray, float]:
        """Return the response's variance, and the factor by which the groups' scatter raised it."""
        own, of_dark = np.zeros(self.response.shape), np.zeros(self.response.shape)
        squares, dof = 0.0, 0.0
        for rows in self._bands():
            weight, light, n_groups = np.zeros((3, *own[rows].shape))
            for group in self.groups:
                sky, weights = group.sky(rows), self._weight(group) * group.n_clear(rows)
                expected = sky * self.response[rows]
                variance = np.maximum(self._noise_of(group, rows).variance(expected), 1e-30)
                own[rows] += weights**2 * variance
                weight += weights
                light += weights * sky
                n_groups += weights > 0
                scatter = (group.mean[rows] - expected) ** 2 / variance
                squares += np.sum(scatter, where=weights > 0, dtype=float)
            dof += np.maximum(n_groups - 1, 0).sum()
            known = np.where(light > 0, light, np.nan)
            own[rows] /= known**2
            of_dark[rows] = (weight / known) ** 2
        excess = max(squares / max(dof, 1), 1)
        return excess * own + of_dark * dark_variance, float(excess)

    def offsets(self) -> tuple[np.ndarray, Noise]:
        """Return the charge that does not follow the light, as a hot pixel's, and its noise.

        It is the intercept of a line through each pixel's means against the light. That is NaN or
        very uncertain where the light has hardly changed.
        """
        offsets, variance = np.empty(self.response.shape), np.empty(self.response.shape)
        for rows in self._bands():
            offsets[rows], variance[rows] = self._offsets_in(rows)
        return offsets, Noise(variance)

    def _offsets_in(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the `offsets` in a band of rows, and their variance."""
        w, ws, wss, wr, wsr = np.zeros((5, *self.response[rows].shape))
        # One spike is a cosmic ray, but several in a pixel are its own charge.
        recurring = sum(group.masks(rows)[1].astype(np.uint8) for group in self.groups) > 1
        for group in self.groups:
            sky, (stars, spikes) = group.sky(rows).astype(float), group.masks(rows)
            expected, used = sky * self.response[rows], ~stars & (recurring | ~spikes)
            variance = np.maximum(self._noise_of(group, rows).variance(expected), 1e-30)
            weights, residual = (used & (group.n[rows] > 0)) / variance, group.mean[rows] - expected
            w += weights
            ws += weights * sky
            wss += weights * sky**2
            wr += weights * residual
            wsr += weights * sky * residual
        determinant = np.where(ws**2 < (1 - 1e-6) * w * wss, w * wss - ws**2, np.nan)
        return (wss * wr - ws * wsr) / determinant, wss / determinant


def _scatter(sigmas: np.ndarray) -> float:
    """Return the robust scatter of some significances, or 1 if that is larger."""
    return max(float(mad_std(sigmas[:: sigmas.size // _SAMPLED | 1])), 1.0)
