"""Telling the stars of a field that has jumped from cosmic rays.

A sharp star that lands on new pixels looks like a hit. But then the whole pattern of stars has
moved: the peaks that a frame has gained over its neighbour are those that it has lost, all shifted
by the same amount.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .batch import Batch
from .bright_events import rows_of

# The number of highest peaks that are matched between two frames.
_MOST_PEAKS = 30
# The fewest peaks that must agree on a shift.
_FEWEST_PEAKS = 3
# The tails and tracks of two hits look alike, and would match as a pattern, so each hit must give
# one peak only. A peak is ignored within this many rows, or this many pixels, of a higher one.
_TAIL_ROWS, _TRACK_PIXELS = 2, 8
# A shift counts if unrelated peaks would agree on one as well less often than this.
_CHANCE = 0.01
# A star keeps at least this share of its light from one frame to the next, in any seeing.
_KEPT_SHARE = 1 / 3
_AROUND = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)


def moved_with_field(batch: Batch, frame: int, places: np.ndarray, height: float) -> np.ndarray:
    """Return which of a frame's events are stars that the nearest frames have elsewhere.

    ``places`` holds their y and x as two rows. ``height`` is that of the lowest peak, in adu.
    """
    moved, n_rows = np.zeros(places.shape[1], bool), batch.bias.shape[0]
    own = rows_of(batch, np.array([frame]), 0, n_rows)[0]
    if _peaks(own, height, _FEWEST_PEAKS).shape[1] < _FEWEST_PEAKS:
        return moved
    others = np.flatnonzero(~batch.skipped)
    others = others[others != frame]
    nearest = others[np.argsort(np.abs(others - frame), kind="stable")[:2]]
    for other in rows_of(batch, nearest, 0, n_rows):
        gained = own - other
        shift = _common_shift(_peaks(gained, height), _peaks(-gained, height), gained.size)
        if shift is not None:
            here, there = (_around(gained, at) for at in (places, places + shift))
            moved |= -np.nansum(there, axis=0) > _KEPT_SHARE * np.abs(np.nansum(here, axis=0))
            # A star that the jump has only just brought into the frame has no counterpart.
            moved |= np.isnan(there).all(axis=0)
    return moved


def _around(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the nine pixels around each place, as (9, places), with NaN beyond the edges."""
    y, x = places[:, None] + _AROUND
    inside = (y >= 0) & (y < image.shape[0]) & (x >= 0) & (x < image.shape[1])
    return np.where(inside, image[y * inside, x * inside], np.nan)


def _peaks(image: np.ndarray, height: float, most: int = _MOST_PEAKS) -> np.ndarray:
    """Return the y and x of the highest separate peaks."""
    pixels = np.flatnonzero(image > height)
    places = np.array(np.divmod(pixels[np.argsort(-image.flat[pixels])], image.shape[1]))
    peaks = places[:, :0]
    while places.size and peaks.shape[1] < most:
        peaks, apart = np.hstack([peaks, places[:, :1]]), np.abs(places - places[:, :1])
        places = places[:, (apart[0] > _TAIL_ROWS) & (apart.max(axis=0) > _TRACK_PIXELS)]
    return peaks


def _common_shift(start: np.ndarray, end: np.ndarray, n_pixels: int) -> np.ndarray | None:
    """Return the shift (y, x) that takes most ``start`` peaks to ``end`` ones, if significant."""
    shifts = (end[:, :, None] - start[:, None]).reshape(2, -1).astype(np.int32)
    if (n_pairs := shifts.shape[1]) < 2:
        return None
    agree = (np.abs(shifts[:, :, None] - shifts[:, None]) <= 1).all(axis=0)
    best = agree[np.argmax(agree.sum(axis=1))]
    n_others, expected = int(best.sum()) - 1, _AROUND.shape[1] * n_pairs / n_pixels
    if n_others < _FEWEST_PEAKS - 1 or n_pairs * special.pdtrc(n_others - 1, expected) > _CHANCE:
        return None
    return np.rint(shifts[:, best].mean(axis=1, keepdims=True)).astype(int)
