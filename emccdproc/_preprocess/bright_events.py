"""One bright event in a batch: finding its pixels, classing it, and listing the samples it spoils.

The terms and the numbered equations are those of `cosmic_rays`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._detector.physics import Detector
from .._kernels import condition, cosmic
from .batch import Batch
from .event_shape import REACH, Area, Judgement, Nature, is_usual_light, judge, lasts

#: An event includes the pixels that stand out by this many times the gain plus the read noise;
#: equation (3).
_RIM = 5
#: The number of nearby frames from which the usual light in an event's area is measured.
_AREA_FRAMES = 32
#: The distance in pixels that a source may jump between frames.
_JUMP = 24
#: The number of nearby frames from which the usual light within that distance is measured.
_JUMP_FRAMES = 12
#: A track as long as this, in pixels, or from one side of the frame to the other, is no cosmic ray.
_LONGEST_TRACK = 40
#: A flash's light is summed within this many pixels of its centre, to look for other pulses there.
_PULSE_REACH = 3
#: The usual light at that place is a running median over this many frames.
_PULSE_FRAMES = 9
#: Another frame holds a similar pulse if it has this share of the flash's light.
_PULSE_SHARE = 0.5
#: Such a pulse must also exceed the noise by this many sigmas.
_PULSE_SIGMAS = 5.0
#: It must exceed that limit by this many electrons, to allow for the long tail of the register's
#: output for one electron.
_PULSE_ELECTRONS = 15.0
#: An event is a tail if the pixel read just before it holds more than this share of its peak.
_TAIL_SHARE = 0.7


@dataclass(frozen=True)
class BrightEvent:
    """Connected pixels that stand out in one frame of a batch. The first is the peak."""

    batch: Batch
    detector: Detector
    frame: int
    y: np.ndarray
    x: np.ndarray

    @classmethod
    def around(cls, seeds: np.ndarray, batch: Batch, detector: Detector) -> list[BrightEvent]:
        """Return the events that grow by equation (3) from seeds, given as flat indices."""
        if not seeds.size:
            return []
        # Within a frame the highest seed goes first, so that it leads its event.
        seeds = seeds[np.lexsort((-batch.raw.flat[seeds].astype(float), seeds // batch.bias.size))]
        height = _RIM * (detector.gain + max(detector.noise, 1.0))
        members, starts = cosmic.grow_cores(batch.stack(), seeds, height)
        frames, y, x = np.unravel_index(members, batch.raw.shape)
        spans = zip(starts.tolist(), [*starts[1:].tolist(), len(members)], strict=True)
        return [cls(batch, detector, int(frames[a]), y[a:b], x[a:b]) for a, b in spans]

    @property
    def pixels(self) -> np.ndarray:
        """The event's pixels, as flat indices into a frame."""
        return self.y * self.batch.raw.shape[2] + self.x

    @property
    def charges(self) -> np.ndarray:
        """The electrons in each pixel."""
        return self._charges_at(self.y, self.x)

    def _charges_at(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        batch = self.batch
        drift = batch.drift[self.frame, np.minimum(y, batch.drift.shape[1] - 1)]
        zero = batch.bias[y, x].astype(float) + drift
        return (batch.raw[self.frame, y, x] - zero) / self.detector.gain

    def _top(self) -> tuple[np.ndarray, bool]:
        """Return which pixels are as high as the peak, and whether they are saturated."""
        raw = self.batch.raw[self.frame, self.y, self.x].astype(float)
        top = raw >= min(self.batch.saturation, raw.max() - 5 * self.detector.noise)
        # A flat top is saturation too, at a level that the model does not name.
        return top, bool(top.sum() > 2 or raw.max() >= self.batch.saturation)

    def is_tail(self) -> bool:
        """Return whether the event is the tail of a similar charge in the pixel read before it."""
        first = int(self.pixels[self.y == self.y[0]].min())
        before = np.divmod(first - 1, self.batch.raw.shape[2])
        return first > 0 and bool(self._charges_at(*before) > _TAIL_SHARE * self.charges[0])

    def is_long(self) -> bool:
        """Return whether the event is too long for the track of a cosmic ray.

        A saturated hit may have a long tail along its row, so its width does not count.
        """
        charges, (ny, nx) = self.charges, self.batch.bias.shape
        top, saturated = self._top()
        bright = top if saturated else charges > charges.max() / 4
        tall, wide = int(np.ptp(self.y[bright])) + 1, int(np.ptp(self.x[bright])) + 1
        across = (ny > 2 * REACH and tall >= ny - 1) or (nx > 2 * REACH and wide >= nx - 1)
        return across or tall >= _LONGEST_TRACK or (wide >= _LONGEST_TRACK and not saturated)

    def examine(self) -> tuple[int, int, Judgement]:
        """Return the y and x of the event's centre, and the `Judgement` of what it is."""
        batch, detector, (top, saturated) = self.batch, self.detector, self._top()
        # The centre of a flat top is in its tallest column, as the tail lengthens it.
        x = int(np.argmax(np.bincount(self.x[top])))
        rows = np.sort(self.y[top & (self.x == x)])
        y = int(rows[len(rows) // 2])
        cube = self._cut_out(y, x, REACH, _AREA_FRAMES)
        near = np.maximum(np.abs(self.y - y), np.abs(self.x - x)) <= REACH
        at = self.y[near] - y + REACH, self.x[near] - x + REACH
        core, flat = np.zeros((2, *cube.shape[1:]), bool)
        core[at], flat[at] = True, top[near] & saturated
        per_electron = 1 + detector.excess_variance
        found = judge(Area(cube[0], cube[1:], core, flat, per_electron, detector.dark_variance))
        if found.nature in (Nature.HIT, Nature.DOUBTFUL_HIT):
            first = max(min(self.frame - _AREA_FRAMES // 2, len(batch) - len(cube)), 0)
            # The others are in order, so these are the frames just before and just after.
            adjacent = cube[max(self.frame - first, 1) : self.frame - first + 2]
            if lasts(cube[0], adjacent, detector.dark_variance):
                found = replace(found, nature=Nature.FLASH)
        if found.nature is not Nature.LIGHT and max(batch.bias.shape) > REACH:
            area = self._cut_out(y, x, _JUMP, _JUMP_FRAMES)
            local, wide = (np.nansum(c, axis=(1, 2), where=~np.isnan(c[0])) for c in (cube, area))
            noise = math.sqrt(np.count_nonzero(~np.isnan(area[0])) * detector.dark_variance)
            within = np.maximum(np.abs(self.y - y), np.abs(self.x - x)) <= _JUMP
            if is_usual_light(found, float(self.charges[within].sum()), local, wide, noise):
                found = replace(found, nature=Nature.LIGHT)
        return y, x, found

    def _cut_out(self, y: int, x: int, reach: int, n_others: int) -> np.ndarray:
        """Return the electrons around a pixel, in this frame and then in the nearest other frames.

        Samples that are masked or lie beyond the edges are NaN.
        """
        n_frames, ny, nx = self.batch.raw.shape
        first = max(0, min(self.frame - n_others // 2, n_frames - n_others - 1))
        others = np.arange(first, min(first + n_others + 1, n_frames))
        frames = np.append(self.frame, others[others != self.frame])
        y0, y1 = max(y - reach, 0), min(y + reach + 1, ny)
        x0, x1 = max(x - reach, 0), min(x + reach + 1, nx)
        cube = np.full((len(frames), 2 * reach + 1, 2 * reach + 1), np.nan, np.float32)
        inside = cube[:, y0 - y + reach : y1 - y + reach, x0 - x + reach : x1 - x + reach]
        inside[:] = rows_of(self.batch, frames, y0, y1, slice(x0, x1))
        return cube / np.float32(self.detector.gain)

    def spoiled(self) -> np.ndarray:
        """Return the sorted, unmasked pixels of the event, of its rim, and of its tails."""
        batch, pixels, (ny, nx) = self.batch, np.sort(self.pixels), self.batch.bias.shape
        steps = np.arange(-1, 2)[:, None]
        rim = np.clip(self.y + steps, 0, ny - 1)[:, None] * nx + np.clip(self.x + steps, 0, nx - 1)
        parts, stack = [rim.ravel()], batch.stack()
        levels = self.detector.gain, max(self.detector.noise, 1.0)
        for last in pixels[np.diff(pixels, append=-1) != 1].tolist():
            parts.append(np.arange(last, cosmic.tail_end(stack, self.frame, last + 1, *levels)))
        pixels = np.sort(np.concatenate(parts))
        pixels = pixels[np.diff(pixels, prepend=-1) > 0]
        return pixels[~batch.mask[self.frame][np.divmod(pixels, nx)]] if batch.mask.size else pixels

    def samples(self, pixels: np.ndarray, y: int, x: int) -> tuple[np.ndarray, np.ndarray]:
        """Return those of these pixels that lie in the area around (y, x), and their adu."""
        rows, columns = np.divmod(pixels, self.batch.raw.shape[2])
        near = np.maximum(np.abs(rows - y), np.abs(columns - x)) <= REACH
        area = self._cut_out(y, x, REACH, 0)[0] * np.float32(self.detector.gain)
        return pixels[near].astype(np.int32), area[
            rows[near] - y + REACH, columns[near] - x + REACH
        ]


def pulses_like(
    batch: Batch, detector: Detector, frame: int, pixel: int, skipped: list[int]
) -> int:
    """Return the number of other pulses, similar to a flash, at its place in the same batch.

    The flash lies in ``frame`` at the flat index ``pixel``. The ``skipped`` frames are ignored.
    """
    (ny, nx), reach = batch.bias.shape, _PULSE_REACH
    y, x = divmod(pixel, nx)
    rows, columns = (max(y - reach, 0), min(y + reach + 1, ny)), (max(x - reach, 0), x + reach + 1)
    cube = rows_of(batch, np.arange(len(batch)), *rows, slice(*columns))
    light, n = np.nansum(cube, axis=(1, 2)) / detector.gain, cube[0].size
    usual = ndimage.median_filter(light, _PULSE_FRAMES, mode="mirror")
    noise = np.sqrt(n * detector.analogue_variance(np.maximum(usual, 0) / n))
    excess = light - usual
    lit = excess > np.maximum(
        _PULSE_SHARE * excess[frame], _PULSE_SIGMAS * noise + _PULSE_ELECTRONS
    )
    lit[skipped], lit[frame] = False, True
    return int(ndimage.label(lit)[1]) - 1


def rows_of(
    batch: Batch, frames: np.ndarray, y0: int, y1: int, columns: slice = slice(None)
) -> np.ndarray:
    """Return rows ``y0`` to ``y1`` of some frames in adu above bias, with NaN where masked."""
    ny, nx = batch.bias.shape
    numbers = np.add.outer(frames * ny, np.arange(y0, y1)).ravel()
    cube = condition.condition_rows(batch.stack(), numbers, 0.0).reshape(len(frames), -1, nx)
    cube = cube[..., columns]
    if batch.mask.size:
        cube[batch.mask[frames, y0:y1, columns]] = np.nan
    return cube
