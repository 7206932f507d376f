"""Whether the target moves among the stars, and how fast.

The frames are aligned on the other stars and summed in a few slices of time. Whatever stands still
is the same in every slice, or only changes in brightness. A target that moves leaves one place for
another, and lies on the straight line between them in the slices between.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._field.follower import Path
from .._field.stack import AlignedStack, Grid
from .._kernels.stamps import Camera
from .._scene.stars import FWHM_PER_SIGMA

#: The frames are summed in up to this many slices of time, and at least this many frames are
#: needed.
_SLICES, _FEWEST_FRAMES = 8, 4
#: The target is looked for within this many widths of its first place. A faster one is found in a
#: shorter part of the run, each a quarter of the last.
_REACH = 8.0
#: Shorter parts are not tried if the median slice shows the target at its first place with this
#: significance.
_IN_PLACE_SIGMAS = 2.0
#: A moving target must have left one place and arrived at another, each with this significance.
_SIGMAS = 5.0
#: It must have gone this many widths, and its flux may change by this factor on the way.
_LEAST_TRAVEL, _MOST_CHANGE = 0.5, 3.0
#: With a single guide star the field's rotation is unknown. Up to this many radians of it are
#: allowed for before the target counts as moving.
_UNSEEN_TURN = 0.1


class _Slice(NamedTuple):
    """The results of `_filtered` for consecutive frames, their mean time and that of the first."""

    fluxes: np.ndarray
    error: float
    time: float
    start: float


class MotionSearch:
    """Looks for a motion of the target in one part of the run after another.

    The target is within ``radius`` of ``place`` in the first frame. ``guides`` are the places of
    the other stars, and ``width`` is their FWHM.
    """

    def __init__(self, place: complex, radius: float, width: float, guides: np.ndarray) -> None:
        self._place, self._radius, self._width, self._guides = place, radius, width, guides
        self._slices: list[_Slice] = []

    def add(
        self, cube: np.ndarray, camera: Camera, path: Path, clock: np.ndarray
    ) -> tuple[complex, complex] | None:
        """Add frames. Return the target's place at ``clock`` 0 and its velocity, if it moves."""
        half = min(math.ceil(_REACH * self._width + self._radius), max(cube.shape[1:]))
        grid = Grid(half * (1 + 1j) - self._place, 1 + 0j, (2 * half + 1,) * 2)

        def sliced(frames: np.ndarray) -> list[_Slice]:
            return [
                _Slice(
                    *_filtered(cube, camera, path, p, grid, self._width),
                    clock[p].mean(),
                    clock[p[0]],
                )
                for p in np.array_split(frames, min(_SLICES, len(frames)))
            ]

        frames, is_first = np.flatnonzero(path.pooled), not self._slices
        if len(frames) < _FEWEST_FRAMES:
            return None
        self._slices += sliced(frames)
        slices = _merged(self._slices)
        while True:
            maps, errors, times, starts = (np.array(part) for part in zip(*slices, strict=True))
            line = _best_line(maps, errors, times, starts[0], self._radius, self._width)
            if line is not None:
                moves = self._is_motion(line[1] * (times[-1] - times[0]))
                return (complex(grid.to_reference(np.array(line[0]))), line[1]) if moves else None
            frames = frames[: len(frames) // 4]
            is_in_place = np.median((maps[:, half, half] / errors)[1:]) > _IN_PLACE_SIGMAS
            if is_in_place or not is_first or len(frames) < _FEWEST_FRAMES:
                return None
            slices = sliced(frames)

    def _is_motion(self, travel: complex) -> bool:
        """Return whether the target has gone further than a turn of the field can explain."""
        middle = self._guides.mean()
        arm = self._place - middle
        if np.abs(self._guides - middle).max() < abs(arm) / 4:
            travel -= 1j * arm * np.clip((travel / arm).imag, -_UNSEEN_TURN, _UNSEEN_TURN)
            travel /= 2  # what is left of a long travel is known less well
        return abs(travel) > _LEAST_TRAVEL * self._width


def _merged(slices: list[_Slice]) -> list[_Slice]:
    """Return the weighted means of consecutive slices, so that `_SLICES` remain at most."""
    merged = []
    for group in np.array_split(np.arange(len(slices)), min(_SLICES, len(slices))):
        maps, errors, times, starts = zip(*(slices[k] for k in group), strict=True)
        weights = np.array(errors) ** -2.0 + 1e-30
        shares, error = weights / weights.sum(), weights.sum() ** -0.5
        merged.append(_Slice(np.tensordot(shares, maps, 1), error, shares @ times, starts[0]))
    return merged


def _filtered(
    cube: np.ndarray, camera: Camera, path: Path, frames: np.ndarray, grid: Grid, width: float
) -> tuple[np.ndarray, float]:
    """Return a map of point-source flux, corrected for transparency, and its error."""
    stack = AlignedStack(grid)
    used = stack.add(cube, camera, path, frames)
    image, noise, _ = stack.mean(camera)
    known, sigma = np.isfinite(image), width / FWHM_PER_SIGMA
    if not known.any():
        return np.zeros(grid.shape), math.inf
    light = ndimage.gaussian_filter(np.where(known, image - np.mean(image[known]), 0), sigma)
    light -= ndimage.gaussian_filter(light, 4 * sigma)
    area, clear = 4 * math.pi * sigma**2, max(float(path.transparency[used].mean()), 1e-3)
    variance = float(np.median(np.broadcast_to(noise.variance(stack.sky), grid.shape)[known]))
    return light * area / clear, math.sqrt(variance * area) / clear


def _best_line(
    maps: np.ndarray,
    errors: np.ndarray,
    times: np.ndarray,
    first: float,
    radius: float,
    width: float,
) -> tuple[complex, complex] | None:
    """Return a moving source's place on the grid at time 0 and its velocity, if there is one."""
    if times[-1] <= times[0]:
        return None
    half, weights = maps.shape[1] // 2, 1 / (errors**2 + np.median(errors) ** 2)
    changes = (maps - np.tensordot(weights / weights.sum(), maps, 1)) * weights[:, None, None]
    shares = (times - first) / (times[-1] - first)

    def lattice(middle: complex, reach: float, step: float) -> np.ndarray:
        axis = np.arange(-round(reach / step), round(reach / step) + 1) * step
        return middle + (axis + 1j * axis[:, None]).ravel()

    def along(images: np.ndarray, places: np.ndarray) -> np.ndarray:
        slices = np.broadcast_to(np.arange(len(images)), places.shape)
        return ndimage.map_coordinates(images, [slices, places.imag, places.real], order=1)

    start = end = half * (1 + 1j)
    for near, far, step in ((radius, half, width / 2), (width / 2, width / 2, width / 8)):
        starts, ends = lattice(start, near, max(step, near / 2)), lattice(end, far, step)
        lines = starts[:, None, None] + (ends - starts[:, None])[..., None] * shares
        # The square root keeps one bright slice, as on a star that flares, from dominating the
        # score.
        values = along(changes, lines)
        scores = (np.sign(values) * np.sqrt(np.abs(values))).sum(axis=-1)
        j, k = np.unravel_index(np.argmax(scores), scores.shape)
        start, end = starts[j], ends[k]
    line, n = start + (end - start) * shares, max(len(times) // 4, 1)
    here, there = along(maps, line), along(maps, line[::-1])
    left, arrived = (np.mean((here - there)[part]) for part in (slice(n), slice(-n, None)))
    error = math.sqrt((np.mean(errors[:n] ** 2) + np.mean(errors[-n:] ** 2)) / n)
    least = min(left, arrived)
    if least < max(_SIGMAS * error, max(left, arrived, np.median(here) / 2) / _MOST_CHANGE):
        return None
    if (
        np.median(here) < least / _MOST_CHANGE
        or np.median(here[n:-n] if len(here) > 2 else here) < least / 2
    ):
        return None
    velocity = (end - start) / (times[-1] - first)
    return complex(start - velocity * first), complex(velocity)
