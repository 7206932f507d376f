"""The analogue share that a pixel needs because its light varies; equations (15) to (18).

The analogue mean is unbiased whatever the light does, and a counted flux falls short where it
varies. The gap between them is the evidence, once the part that the sky shares has been removed.
It is too noisy in one pixel, so it is pooled over windows of several sizes and over all sources.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._kernels.pool import CELL, N_TERMS, pool_evidence
from .shrinkage import belief

#: A pixel's level counts as a source's from this many sigmas of a box above the sky.
DETECTION_SIGMAS = 3.0
#: The least size, in electrons, that bursts of light are expected to have; equation (15). It gives
#: weight to a moving star's wings, which are faint on average and yet bright in a few frames.
BURST = 0.1
#: The third cumulant of one sample's gap over its variance: its tail has a scale of about 2.
GAP_TAIL = 2.5
#: A gap is tolerated up to this share of a source's flux, which is a third of the 1 % that is
#: promised; equation (16).
HARMLESS_SHARE = 0.003
#: This share of a cell's noise is tolerated as well; equation (18). Ten cells together then stay
#: within a third of their error.
HARMLESS_SIGMAS = 0.1
#: The gap in a cell may be this many times what its window suggests, as a star's wings vary more
#: than the core from which most of the evidence comes.
SAFETY = 2.5
#: A gap counts from this many sigmas in a window with clear sources; equation (17). A lone star's
#: missed gap then stays near a third of its error, and steady stars lose 1 % in noise.
LEAST_SIGMAS = 1.3
#: The limit rises to this for a window without sources, so that blank sky keeps its precision in a
#: million cells.
MOST_SIGMAS = 5.0
#: The signal-to-noise ratio from which a source is clear. False alarms then bias it by under 0.3 %.
CLEAR_SOURCE = 50.0
#: Varying light never makes a count too high, so a gap of that sign needs so many sigmas more.
HIGH_COUNT_SIGMAS = 1.0
#: Sigmas from which pixels are flagged, and from which one time bin is treated apart from the rest.
SURE_SIGMAS = 4.0
#: The windows' sides in cells, which suit a star's core, a star, a group and a part of the field.
WINDOWS = (1, 3, 9, 27)


class Tolerance(NamedTuple):
    """The gaps that errors of the model may cause, and that are no sign of varying light.

    They are given as a share of the source's flux, as a share of the level, and in electrons.
    """

    of_source: float
    of_level: float
    on_sky: float


@dataclass(frozen=True)
class Evidence:
    """The five sums (U, I, K, H, E) of equation (16), for each cell of each time bin.

    They are the score, the information, the third cumulant, the tolerated gap and the signal. U / I
    estimates the relative variance of the sources' light.
    """

    terms: np.ndarray

    @classmethod
    def weigh(
        cls,
        pixels: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
        sky: np.ndarray,
        box_noise: np.ndarray,
        tolerance: Tolerance,
    ) -> Evidence:
        """Return the evidence in some pixels, by equations (15) and (16).

        ``pixels`` holds (bins, ny, nx) arrays of the level, the gap, its variance in one frame and
        the number of frames. ``sky`` and ``box_noise`` give each bin's sky and the noise of a box
        on it.
        """
        arrays = [np.ascontiguousarray(array, np.float32) for array in pixels]
        n_bins, ny, nx = arrays[0].shape
        terms = np.empty((n_bins, N_TERMS, -(-ny // CELL), -(-nx // CELL)), np.float32)
        columns = np.empty((N_TERMS, terms.shape[3] * CELL), np.float32)
        # Blank sky is weighed as if it hid a source of one sigma.
        threshold, level = DETECTION_SIGMAS * box_noise, sky + box_noise
        floor = box_noise * (level + sky + BURST) / (2 + 4 * level)
        skies = np.array([sky, threshold, floor], np.float32).T
        constants = np.array([BURST, *tolerance, GAP_TAIL], np.float32)
        for i in range(n_bins):
            images = tuple(array[i] for array in arrays)
            pool_evidence(images, tuple(skies[i]), constants, columns, terms[i])
        return cls(terms.swapaxes(0, 1))

    def over_bins(self) -> Evidence:
        """Return the evidence of all bins together."""
        return Evidence(self.terms.sum(axis=1, keepdims=True, dtype=float))

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(self.terms + other.terms)

    def tolerating(self, other: Evidence) -> Evidence:
        """Return this evidence with the score of ``other`` added to the tolerated gap."""
        terms = self.terms.copy()
        terms[3] += other.terms[0]
        return Evidence(terms)

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's analogue share, and what it would be from `SURE_SIGMAS` upwards."""
        single = Evidence(self.terms.astype(np.float32))
        shares = single._shares(WINDOWS, (LEAST_SIGMAS, SURE_SIGMAS))
        return shares[0], shares[1]

    def sure_shares(self) -> np.ndarray:
        """Return each bin's analogue shares from small windows that exceed `SURE_SIGMAS`."""
        return self._shares(WINDOWS[:2], (SURE_SIGMAS,))[0]

    def analogue_share(self, variance: np.ndarray | float) -> np.ndarray:
        """Return the weight, 0 to 1, of the analogue mean that keeps the count's bias tolerable.

        This is the second factor of equation (18), for light of this relative ``variance``.
        """
        _, information, _, slack, _ = self.terms
        return belief(
            SAFETY * variance * information, slack + HARMLESS_SIGMAS * np.sqrt(information)
        )

    def sources(self) -> np.ndarray:
        """Return the weight, 0 to 1, with which each cell holds a source."""
        return np.minimum(self.terms[4] / np.sqrt(self.terms[1] + 1e-30), 1)

    def near_sources(self) -> np.ndarray:
        """Return the weight, 0 to 1, with which each cell holds a source or lies beside one."""
        return np.minimum(window_sums(self.sources()[None], 3)[0], 1)

    def _pools(
        self, windows: tuple[int, ...]
    ) -> Iterator[tuple[np.ndarray, np.ndarray | float, bool]]:
        """Yield each pool's sums, its weight for each cell, and whether it is a window.

        A pool is a window around each cell, or all sources together. In large windows the sources
        and the sky are pooled separately, as one may vary without the other.
        """
        weight = self.sources()
        near = self.near_sources() if weight.any() else 0.0
        of_sources = self._weighted(weight) if weight.any() else None
        of_sky = (
            self.terms if of_sources is None or max(windows) <= 3 else self._weighted(1 - weight)
        )
        for side in windows:
            if side <= 3:
                yield window_sums(self.terms, side), 1.0, True
            elif side < 3 * max(self.terms.shape[2:]):
                yield window_sums(of_sky, side), 1.0, True
                if of_sources is not None:
                    yield window_sums(of_sources, side), near, True
        if of_sources is not None:
            yield of_sources.sum(axis=(2, 3), keepdims=True), near, False

    def _weighted(self, weight: np.ndarray) -> np.ndarray:
        squared = weight * weight
        return self.terms * np.array([weight, squared, squared * weight, weight, weight])

    def _shares(self, windows: tuple[int, ...], least_sigmas: tuple[float, ...]) -> np.ndarray:
        """Return the analogue shares of (17) and (18), for each of some lowest limits in sigmas."""
        shares = np.zeros((len(least_sigmas), *self.terms.shape[1:]), np.float32)
        for pooled, reach, is_window in self._pools(windows):
            gap, noise = np.abs(pooled[0]) - pooled[3], np.sqrt(pooled[1])
            # Windows are many, so their false alarms add up where sources are faint.
            ratio = np.maximum(pooled[4] / (noise + 1e-15), 1e-6)
            rise = 2 * is_window * np.log(np.maximum(CLEAR_SOURCE / ratio, 1))
            usual = np.minimum(np.sqrt(LEAST_SIGMAS**2 + rise), MOST_SIGMAS)
            usual += np.float32(HIGH_COUNT_SIGMAS) * (pooled[0] < 0)
            for share, least in zip(shares, least_sigmas, strict=True):
                sigmas = np.maximum(usual, least)
                if np.any(gap > sigmas * noise):
                    # Cornish-Fisher: the gap's long tail lies on the positive side.
                    skew = pooled[2] / (pooled[1] + 1e-30) * (sigmas**2 - 1) / 6 * (pooled[0] > 0)
                    needed = self.analogue_share(np.abs(pooled[0]) / (pooled[1] + 1e-30))
                    np.maximum(
                        share, belief(gap, sigmas * noise + skew) * needed * reach, out=share
                    )
        return shares


def window_sums(terms: np.ndarray, side: int) -> np.ndarray:
    """Return sums over windows of (terms, bins, ny, nx) cells. Only term 0 may be negative."""
    if side == 1:
        return terms
    if side == 3:
        return _with_neighbours(_with_neighbours(terms).swapaxes(2, 3)).swapaxes(2, 3)
    sums = ndimage.uniform_filter(terms, (1, 1, side, side), mode="constant") * side**2
    sums[1:] = np.maximum(sums[1:], 0)  # running sums leave rounding errors
    return sums


def _with_neighbours(terms: np.ndarray) -> np.ndarray:
    sums = terms.copy(order="K")
    sums[..., 1:] += terms[..., :-1]
    sums[..., :-1] += terms[..., 1:]
    return sums


def to_pixels(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return values for cells, repeated over the pixels of images of this shape."""
    return cells.repeat(CELL, axis=-2).repeat(CELL, axis=-1)[..., : shape[-2], : shape[-1]]
