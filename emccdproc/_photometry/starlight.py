"""Images of the catalogue's stars, which tell the empty sky from the rest of a stack."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._field.pixels import noise_of
from .._field.stack import AlignedStack, BadPixelMap, Grid
from .._kernels.stamps import Camera
from .catalogue import Catalogue
from .stretch import Stretch

#: Two levels of starlight, as fractions of a sample's noise. Below the first a pixel is empty sky.
#: At the second it has half weight in the search for hot pixels.
_EMPTY, _CLEAR = 0.05, 0.3
#: The stars are taken to be no wider than this when hot pixels are looked for.
SHARPEST_STAR = 1.8


@dataclass(frozen=True)
class Starlight:
    """The catalogue's stars and the empty sky, as images on the grid of a stack."""

    grid: Grid
    #: The light of the stars that stand still.
    light: np.ndarray
    #: The pixels that most frames cover, and 1 on those that are known to be empty.
    covered: np.ndarray
    empty: np.ndarray

    @classmethod
    def of(
        cls, catalogue: Catalogue, stack: AlignedStack, camera: Camera, *, target_moves: bool
    ) -> Starlight:
        """Draw the catalogue that was made from a stack."""
        light = _draw(catalogue, stack.grid, target_moves=target_moves).astype(np.float32)
        empty = light < _EMPTY * _sky_noise(catalogue, camera)
        empty = ndimage.minimum_filter(empty & ~stack.unknown(2 * catalogue.psf.width), 3)
        covered = stack.sums[..., 1] > stack.n_frames / 2
        return cls(stack.grid, light, covered, empty.astype(np.float32))


def add_stretch(
    stack: AlignedStack, bad: BadPixelMap, stretch: Stretch, frames: np.ndarray
) -> None:
    """Add frames to a stack, subtracting a moving target, and update the bad pixels."""
    catalogue, camera, moves = (
        stretch.scene.catalogue,
        stretch.camera,
        stretch.scene.track is not None,
    )
    light = _draw(catalogue, stack.grid, target_moves=moves)
    clearness = 1 / (1 + (light / (_CLEAR * _sky_noise(catalogue, camera))) ** 2)
    clearness = clearness.astype(np.float32)
    frames = stack.add(stretch.samples, camera, stretch.path, frames, bad, clearness)
    del light, clearness
    if moves:
        light, shapes = np.zeros(stack.grid.shape), np.outer(stretch.seeing[frames], [1, 0, 0])
        places = stack.grid.to_grid(stretch.in_reference[frames, 0])
        catalogue.psf.add_stars(light, places, stretch.fluxes[frames, 0], shapes)
        stack.sums[..., 0] -= light * stack.sums[..., 1] / stack.n_frames
    bad.update(camera, stack.sky, min(SHARPEST_STAR, 0.7 * catalogue.psf.fwhm))


def _sky_noise(catalogue: Catalogue, camera: Camera) -> float:
    return math.sqrt(noise_of(camera, 1).variance(catalogue.sky))


def _draw(catalogue: Catalogue, grid: Grid, *, target_moves: bool) -> np.ndarray:
    light, standing = np.zeros(grid.shape), slice(target_moves, None)
    shapes = np.array([star.shape for star in catalogue.stars[standing]])
    places = grid.to_grid(catalogue.places[standing])
    catalogue.psf.add_stars(light, places, catalogue.fluxes[standing], shapes)
    return light
