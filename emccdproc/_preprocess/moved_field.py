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

# So many of the highest peaks are matched.
_MOST_PEAKS = 30
# A shift counts if unrelated peaks would agree on one as well less often than this.
_CHANCE = 0.01
# A star keeps at least this share of its light from one frame to the next, in any seeing.
_KEPT_SHARE = 1 / 3
_AROUND = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)


def moved_with_field(batch: Batch, frame: int, places: np.ndarray, height: float) -> np.ndarray:
    """Return which of a frame's events are stars that the nearest frames have elsewhere.

    ``places`` holds their y and x as two rows. ``height`` is that of the lowest peak, in adu.
    """
    others = np.flatnonzero(~batch.skipped)
    others = others[others != frame]
    nearest = others[np.argsort(np.abs(others - frame), kind="stable")[:2]]
    cube = rows_of(batch, np.append(frame, nearest), 0, batch.bias.shape[0])
    moved = np.zeros(places.shape[1], bool)
    for other in cube[1:]:
        gained = cube[0] - other
        shift = _common_shift(_peaks(gained, height), _peaks(-gained, height), gained.size)
        if shift is not None:
            here, there = (_around(gained, at) for at in (places, places + shift))
            moved |= -np.nansum(there, axis=0) > _KEPT_SHARE * np.abs(np.nansum(here, axis=0))
            # A star that the jump has only just brought into the frame has no counterpart.
            moved |= np.isnan(there).all(axis=0)
    return moved


def _around(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The nine pixels around each place, as (9, places), with NaN beyond the edges."""
    y, x = places[:, None] + _AROUND
    inside = (y >= 0) & (y < image.shape[0]) & (x >= 0) & (x < image.shape[1])
    return np.where(inside, image[y * inside, x * inside], np.nan)


def _peaks(image: np.ndarray, height: float) -> np.ndarray:
    """The y and x of the highest local maxima."""
    places = np.array(np.divmod(np.flatnonzero(image > height), image.shape[1]))
    values = image[*places]
    highest = np.flatnonzero(~(_around(image, places) > values).any(axis=0))
    return places[:, highest[np.argsort(-values[highest])[:_MOST_PEAKS]]]


def _common_shift(start: np.ndarray, end: np.ndarray, n_pixels: int) -> np.ndarray | None:
    """The (y, x) that leads from most of the first peaks to one of the second, if that is sure."""
    shifts = (end[:, :, None] - start[:, None]).reshape(2, -1).astype(np.int32)
    if (n_pairs := shifts.shape[1]) < 2:
        return None
    agree = (np.abs(shifts[:, :, None] - shifts[:, None]) <= 1).all(axis=0)
    best = agree[np.argmax(agree.sum(axis=1))]
    n_others, expected = int(best.sum()) - 1, _AROUND.shape[1] * n_pairs / n_pixels
    if n_others < 1 or n_pairs * special.pdtrc(n_others - 1, expected) > _CHANCE:
        return None
    return np.rint(shifts[:, best].mean(axis=1, keepdims=True)).astype(int)
