"""Noticing that the field has moved during a count that does not align it.

A few short stretches of the run, called glimpses, are each summed in four parts, in bins of 2 x 2
pixels. The field has moved if, from one stretch to another and in every part, light has left one
place and as much has arrived at another. Hot pixels cancel in that difference, a cosmic ray or a
flash is in only one part, and a variable star changes in only one place.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._detector.model import raw_detector
from .._io.binning import Binning
from .._kernels.glimpse import add_binned
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .._scene import Noise

#: For each stretch by its first frame: the sums of its parts, and their numbers of frames.
Glimpses = dict[int, tuple[np.ndarray, np.ndarray]]

_STRETCHES, _PARTS = 6, 4
#: Together the stretches hold this share of the run, or this many samples if that is more. Each has
#: at most this many frames, as a drifting field would be smeared in a longer one.
_SHARE, _FREE_SAMPLES, _MOST_FRAMES = 1 / 32, 1 << 22, 128
#: Each change must have this significance between any two parts, and be this share of the light
#: there. With four parts, noise does that to fewer than one pixel in a million.
_SIGMAS, _CHANGED_SHARE = 1.8, 0.5
#: The light that arrived must equal the light that left to within this factor, which allows for
#: cloud and for the pixel grid.
_ALIKE = 3.0
#: A source is a line, and not a star, if it still has this share of its light at this distance, in
#: units of two pixels.
_LINE_SHARE, _LINE_REACH = 0.4, 3.5


class _Light(NamedTuple):
    """Electrons per frame above the sky in 4 x 4 pixels: the least and the most of four parts."""

    least: np.ndarray
    most: np.ndarray
    noise: Noise


@dataclass(frozen=True)
class MotionCheck:
    """The check for a moving field in a run of ``n_frames``, which is `None` if unknown."""

    preprocessor: Preprocessor
    n_frames: int | None
    #: The numbers of the frames to compare, if not all are expected to be alike.
    chosen: np.ndarray | None = None

    @classmethod
    def within(
        cls, binning: Binning | None, preprocessor: Preprocessor, n_frames: int | None
    ) -> MotionCheck | None:
        """Return the check for an image, or for the largest of groups that alternate.

        Groups that follow each other are not checked, as each shows the field where it then was.
        """
        if binning is None:
            return cls(preprocessor, n_frames)
        if binning.index is None or binning.in_time_order:
            return None
        largest = np.bincount(binning.index).argmax()
        return cls(preprocessor, n_frames, np.flatnonzero(binning.index == largest))

    def add(self, glimpses: Glimpses, batch: Batch) -> None:
        """Add those of a batch's frames that lie in a stretch."""
        n, shape = self.n_frames or 1024, (batch.bias.shape[0] // 2, batch.bias.shape[1] // 2)
        # The batch's frames, and their places among those that are compared.
        frames = np.flatnonzero(~batch.skipped)
        places = batch.start + frames
        if self.chosen is not None:
            frames, n = frames[np.isin(places, self.chosen)], len(self.chosen)
            places = np.searchsorted(self.chosen, batch.start + frames)
        length = max(_SHARE * n, _FREE_SAMPLES / batch.bias.size) / _STRETCHES
        length = max(int(min(length, n / _STRETCHES, _MOST_FRAMES)), _PARTS)
        starts = np.linspace(0, max(n - length, 0), _STRETCHES).astype(int)
        if self.n_frames is None and self.chosen is None:
            starts = np.append(0, length << np.arange(0, 24, 2))
        for start in np.unique(starts).tolist():
            parts = (places - start) * _PARTS // length
            if (within := frames[(parts >= 0) & (parts < _PARTS)]).size and min(shape) > 3:
                sums, counts = np.zeros((_PARTS, *shape), np.float32), np.zeros(_PARTS)
                for part in range(_PARTS):
                    own = frames[parts == part]
                    add_binned(batch.stack_as_given().raw, own, sums[part])
                    counts[part] = len(own)
                if batch.given_mask.size:
                    mask = batch.given_mask[within, : 2 * shape[0], : 2 * shape[1]].any(axis=0)
                    sums[:, mask.reshape(shape[0], 2, shape[1], 2).any(axis=(1, 3))] = np.nan
                first = start if self.chosen is None else int(self.chosen[start])
                merge_glimpses(glimpses, {first: (sums, counts)})

    def warning(self, glimpses: Glimpses) -> str:
        """Compare each stretch with the first, and return a warning if the field has moved."""
        starts = sorted(start for start, (_, counts) in glimpses.items() if counts.all())
        if len(starts) < 2:
            return ""
        before = self._light(*glimpses[starts[0]])
        for start in starts[:0:-1]:
            if distance := _distance_moved(before, self._light(*glimpses[start])):
                return (
                    f"The field seems to move: between frames {starts[0]} and {start}, light left "
                    f"one place and appeared {distance:.0f} pixels from it. The stars are smeared, "
                    "and the WCS holds for the first frame alone. Give align='stars' (--align "
                    "stars) to count on the stars' grid, unless only one source or line moves."
                )
        return ""

    def _light(self, sums: np.ndarray, counts: np.ndarray) -> _Light:
        detector, n = raw_detector(self.preprocessor.model), counts.astype(np.float32)
        light = sums[:, 1:] + sums[:, :-1]
        light = light[..., 1:] + light[..., :-1]
        light /= n[:, None, None] * np.float32(detector.gain)
        step = max(math.isqrt(light[0].size) // 16, 1)
        some = light[:, ::step, ::step]
        level = float(np.median(some[some == some])) if np.any(some == some) else 0.0
        light -= np.float32(level)
        sky = max(level - 16 * self.preprocessor.bias.mean / detector.gain, 0)
        excess = 1 + detector.excess_variance
        floor = (16 * detector.dark_variance + excess * sky) / n.min()
        # Speckle, or a wrong model, leaves more noise than the model predicts.
        scatter = some.var(axis=0, ddof=1)
        wider = max(np.median(scatter[scatter == scatter]) / floor, 1) if level else 1.0
        noise = Noise(wider * floor, wider * excess / n.min())
        return _Light(light.min(axis=0), np.maximum(light.max(axis=0), 0), noise)


def merge_glimpses(glimpses: Glimpses, others: Glimpses) -> None:
    """Add other sums to these."""
    for start, (sums, counts) in others.items():
        mine = glimpses.get(start)
        glimpses[start] = (sums, counts) if mine is None else (mine[0] + sums, mine[1] + counts)


def _distance_moved(before: _Light, after: _Light) -> float:
    """Return the distance between a loss and a like gain of light, or 0 if there are none."""
    places, changes = [], []
    for bright, dim in ((before, after), (after, before)):
        change = np.fmax(bright.least - dim.most, 0)
        at = np.unravel_index(np.argmax(change), change.shape)
        high, low = ((one.least[at] + one.most[at]) / 2 for one in (bright, dim))
        noise = math.sqrt(bright.noise.variance(high) + dim.noise.variance(low))
        if not (change[at] > _SIGMAS * noise and high - low > _CHANGED_SHARE * high):
            return 0.0
        if _is_on_a_line(bright.least, at):
            return 0.0
        places.append(at)
        changes.append(high - low)
    return 2 * math.dist(*places) * (max(changes) < _ALIKE * min(changes))


def _is_on_a_line(light: np.ndarray, at: tuple[np.intp, ...]) -> bool:
    """Return whether the light at a place extends both ways along a line, but not all round.

    It is then part of a spectrum, a fringe or a scan's ring, and no star.
    """
    around = complex(at[1], at[0]) + _LINE_REACH * np.exp(1j * np.pi * np.arange(24) / 12)
    ring = ndimage.map_coordinates(light, [around.imag, around.real], order=1, mode="nearest")
    lit = ring > _LINE_SHARE * light[at]
    lit_nearby = lit | np.roll(lit, 2) | np.roll(lit, -2)  # a ring bends
    return bool(np.any(lit & np.roll(lit_nearby, 12)) and not lit.all())
