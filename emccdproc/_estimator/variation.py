"""Finding where the light varies between frames.

The analogue mean is unbiased whatever the light does, and every other estimate falls short when it
varies. Their gap is therefore the evidence. It is too noisy in one pixel, so it is pooled: over
each source, and over ever larger tiles of the sky.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .._kernels.pool import exceeds, gather_evidence, pool_labels, pool_tiles
from .neighbours import box_sum

# Thresholds in Gaussian sigmas. Each allows for how many such tests a frame holds.
_PIXEL, _TILE, _FIELD, _SOURCE = 5.5, 4.5, 4.0, 2.75
_FIRST_TILE, _TILE_GROWTH = 8, 4


@dataclass(frozen=True)
class Evidence:
    """Per pixel: the score, information and third cumulant for the light's relative variance.

    Score over information estimates that variance, which is 1 for fully developed speckle.
    """

    terms: np.ndarray

    @classmethod
    def weigh(
        cls,
        level: np.ndarray,
        fluxes: tuple[np.ndarray, np.ndarray],
        gap_variance: np.ndarray,
        counts: np.ndarray,
        tolerance: tuple[float, float],
    ) -> Evidence:
        """From (bins, ny, nx) arrays, with the variance for one frame and 0 counts where unusable.

        ``fluxes`` are the analogue and the steady estimate. A gap within ``tolerance`` (relative,
        absolute) may be the model's fault and is discounted.
        """
        terms = np.zeros((3, *level.shape[1:]))
        arrays: Any = (a.reshape(len(level), -1) for a in (level, *fluxes, gap_variance, counts))
        gather_evidence(tuple(arrays), tolerance, terms.reshape(3, -1))
        return cls(terms)

    def beyond_speckle(self) -> Evidence:
        """The evidence for a relative variance well above that of fully developed speckle."""
        score, information, cumulant = self.terms
        return Evidence(np.array([score - 1.5 * information, information, cumulant]))

    def in_tiles(self, excluded: np.ndarray) -> np.ndarray:
        """Pixels that vary beyond doubt, alone or in a tile, leaving out the excluded ones."""
        varying = exceeds(self.terms.reshape(3, -1), _PIXEL).reshape(excluded.shape) & ~excluded
        tiles = pool_tiles(self.terms, excluded | varying, _FIRST_TILE)
        found, side = np.zeros(tiles.shape[1:], bool), 1
        while True:
            pooled = pool_tiles(tiles, found, side)
            hits = exceeds(pooled.reshape(3, -1), _TILE).reshape(pooled.shape[1:])
            found |= _spread(hits, side, found.shape)
            if hits.size == 1:
                break
            side *= _TILE_GROWTH
        if found.any():
            varying |= _spread(found, _FIRST_TILE, excluded.shape) & ~excluded
        return varying

    def in_sources(self, sources: np.ndarray) -> np.ndarray:
        """The parts of the sources that vary.

        Seeing acts on all stars alike. So once the sources as a whole are seen to vary, each one
        is taken to, unless its own frames show otherwise.
        """
        if not sources.any():
            return sources
        labels, count = ndimage.label(sources)
        pooled = pool_labels(self.terms.reshape(3, -1), labels.ravel(), count)
        varying = exceeds(pooled, _SOURCE)
        field = pooled.sum(axis=1, keepdims=True)
        contrast = np.clip(pooled[0] / np.maximum(pooled[1], 1e-300), 0, 1)
        if varying.any() and exceeds(field, _FIELD)[0] | exceeds(pooled, _PIXEL).any():
            # A third of the typical contrast: the weights are only roughly right.
            typical = float(np.median(contrast[varying]))
            contrast[~varying] = typical
            varying |= _log_odds(pooled, typical / 3) > -2
        varying[0] = False
        marked = varying[labels]
        if marked.any():
            marked &= _log_odds(box_sum(self.terms[:2]), contrast[labels] / 3) > -5
        return marked | (sources & self.in_tiles(marked | ~sources))


def _log_odds(pooled: np.ndarray, contrast: np.ndarray | float) -> np.ndarray:
    """The log likelihood of this contrast over that of steady light."""
    return contrast * (pooled[0] - contrast * pooled[1] / 2)


def _spread(tiles: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    return tiles[np.arange(shape[0]) // side][:, np.arange(shape[1]) // side]
