"""One bright event in a batch: growing it from its peak, judging it, and what it spoils."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._detector.physics import Detector
from .._kernels import condition, cosmic
from .batch import Batch
from .event_shape import REACH, Area, Judgement, Nature, is_usual_light, judge, lasts

#: The height, in electrons and read noises, down to which an event is followed.
_RIM = 5
#: The frames that show the usual light in an event's area.
_AREA_FRAMES = 32
#: How far, in pixels, a source may jump; and the frames that show the usual light so far around.
_JUMP, _JUMP_FRAMES = 24, 12
#: A track as long as this, in pixels, or from one side of the frame to the other, is no cosmic ray.
_LONGEST_TRACK = 40
#: A pulse is summed within so many pixels, and stands above the median of so many frames.
_PULSE_REACH, _PULSE_FRAMES = 3, 9
#: It is like a flash from this share of its light, if that exceeds the noise by so many sigma and
#: so many electrons more, for the tail of a single one.
_PULSE_SHARE, _PULSE_SIGMAS, _PULSE_ELECTRONS = 0.5, 5.0, 15.0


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
        """The events that hold these flat indices into the batch."""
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
        """Flat indices into a frame."""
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
        """Which pixels are as high as the peak, and whether that is because they saturate."""
        raw = self.batch.raw[self.frame, self.y, self.x].astype(float)
        top = raw >= min(self.batch.saturation, raw.max() - 5 * self.detector.noise)
        # A flat top is saturation too, at a level that the model does not name.
        return top, bool(top.sum() > 2 or raw.max() >= self.batch.saturation)

    def is_tail(self) -> bool:
        """Whether it goes on from as much charge in the pixel that was read before it."""
        first = int(self.pixels[self.y == self.y[0]].min())
        before = np.divmod(first - 1, self.batch.raw.shape[2])
        return first > 0 and bool(self._charges_at(*before) > 0.7 * self.charges[0])

    def is_long(self) -> bool:
        """Whether it is longer than a cosmic ray's track. A saturated one may have a long tail."""
        charges, (ny, nx) = self.charges, self.batch.bias.shape
        top, saturated = self._top()
        bright = top if saturated else charges > charges.max() / 4
        tall, wide = int(np.ptp(self.y[bright])) + 1, int(np.ptp(self.x[bright])) + 1
        across = (ny > 2 * REACH and tall >= ny - 1) or (nx > 2 * REACH and wide >= nx - 1)
        return across or tall >= _LONGEST_TRACK or (wide >= _LONGEST_TRACK and not saturated)

    def examine(self) -> tuple[int, int, Judgement]:
        """Its centre (y, x), and what it is."""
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
        """Electrons around a pixel, in this frame and then the nearest others; NaN beyond edges."""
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
        """The sorted, unmasked pixels of the event, of its rim, and of its tails."""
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
        """Those of these pixels that lie in the area around (y, x), and their samples in adu."""
        rows, columns = np.divmod(pixels, self.batch.raw.shape[2])
        near = np.maximum(np.abs(rows - y), np.abs(columns - x)) <= REACH
        area = self._cut_out(y, x, REACH, 0)[0] * np.float32(self.detector.gain)
        return pixels[near].astype(np.int32), area[
            rows[near] - y + REACH, columns[near] - x + REACH
        ]


def pulses_like(
    batch: Batch, detector: Detector, frame: int, pixel: int, skipped: list[int]
) -> int:
    """How often a flash's place lights up about as much in the other frames of its batch."""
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
    """Part of some frames in adu above bias, with NaN where masked."""
    ny, nx = batch.bias.shape
    numbers = np.add.outer(frames * ny, np.arange(y0, y1)).ravel()
    cube = condition.condition_rows(batch.stack(), numbers, 0.0).reshape(len(frames), -1, nx)
    cube = cube[..., columns]
    if batch.mask.size:
        cube[batch.mask[frames, y0:y1, columns]] = np.nan
    return cube
