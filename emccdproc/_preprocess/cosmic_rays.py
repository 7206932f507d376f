"""Finding the samples that cosmic rays spoil, and the frames that hold other outliers.

Peaks that stand far above the nearby frames are grown into events. An event is light if others
recur around it (`recurrence`), or if its shape or the light in its area say so (`event_shape`).
The rest are hits. Whatever is too large to judge that way goes to `odd_frames`, and is only
reported.
"""

from __future__ import annotations

from collections import Counter

import numpy as np
from astropy.table import QTable

from .._detector.model import EMGainModel, raw_detector
from .._errors import InputError, OutlierWarning, warn
from .._kernels import condition, cosmic
from . import odd_frames
from .batch import Batch
from .event_shape import REACH, Area, Nature, has_moved, judge
from .geometry import Geometry, orient
from .options import Options
from .outliers import FLASH, HIT, Event, Outliers, report
from .recurrence import recurring
from .selection import FrameSet, parse_region
from .statistics import FrameStatistics

#: The fewest frames in which a hit can be told from a star.
LEAST_FRAMES = cosmic.LEAST_FRAMES
#: The least height of a peak, in electrons and read noises. One electron reaches 18 times the mean
#: gain once in 60 million.
_FLOOR = (18, 8)
#: A peak exceeds its pixel's values in the nearby frames, and its neighbours', by so many times
#: their range. Fully developed speckle does neither.
_RANGES = (7.0, 4.0)
#: The height, in electrons and read noises, down to which an event is followed.
_RIM = 5
#: The chance that the hits of one batch are taken for a source. A run has many batches.
_FALSE_SOURCES = 1e-4
#: Frames that show the usual light around an event, and around a whole suspect frame.
_AREA_FRAMES, _NEARBY_FRAMES = 32, 6
#: How far, in pixels, a source may jump; and the frames that show the usual light so far around.
_JUMP, _JUMP_FRAMES = 24, 12
#: A track as long as this, in pixels, or from one side of the frame to the other, is a trail.
_LONGEST_TRACK = 40
#: The most frames of a batch that are examined whole.
_MOST_SUSPECTS = 64
_NO_SAMPLES = np.zeros(0, np.int64)


def hide_excluded(batch: Batch, excluded: FrameSet) -> None:
    """Mask the frames that the user left out."""
    if not excluded.ranges:
        return
    frames = np.flatnonzero(excluded.among(batch.start, len(batch)))
    for frame in frames:
        batch.hide(np.arange(frame * batch.bias.size, (frame + 1) * batch.bias.size))
    batch.statistics.outliers += Outliers(excluded=len(frames))


class CosmicRayFinder:
    """Searches batches of one camera mode. It holds no state, so threads can share it."""

    def __init__(
        self, model: EMGainModel, geometry: Geometry, options: Options, bias: np.ndarray
    ) -> None:
        self._detector, self._enabled = raw_detector(model), options.cosmic_rays
        self._geometry, self._excluded = geometry, options.exclude
        self._monitor, self._lowest_bias = odd_frames.FrameMonitor(self._detector, bias), bias.min()
        protected = parse_region([] if options.protect is None else options.protect, geometry)
        self._protected = orient(protected, geometry.readout).ravel()
        kept = np.zeros(geometry.shape, bool)
        kept[geometry.trim] = True
        #: Where an outlier that is not dropped is worth reporting.
        self._watched = orient(kept & ~protected, geometry.readout).ravel()

    def screen(self, batch: Batch) -> bool:
        """Mask the hits in a batch, unless it has been searched. Return whether there were any."""
        if batch.screened or not self._enabled:
            return False
        spoiled = self.find(batch, condition.peaks(batch.stack()))
        batch.hide(spoiled)
        return bool(spoiled.size)

    def find(self, batch: Batch, highest: np.ndarray) -> np.ndarray:
        """Sorted flat indices of the unmasked samples that hits spoil. A batch is searched once.

        ``highest`` is each pixel's highest raw value in the batch. What is found is added to the
        batch's statistics.
        """
        searched, batch.screened = batch.screened, True
        if searched or not self._enabled or len(batch) < LEAST_FRAMES:
            return _NO_SAMPLES
        floor = _FLOOR[0] * self._detector.gain + _FLOOR[1] * self._detector.noise
        seeds = _NO_SAMPLES
        if highest.max() - self._lowest_bias - batch.drift.min() > floor:
            seeds = cosmic.find_seeds(batch.stack(), highest, floor, _RANGES)
        cores, light = self._single_events(batch, self._grow(batch, seeds))
        events, spoiled = [], {-1: _NO_SAMPLES}
        large: list[int] = []
        # The highest come first, since a tail that wraps into the next row is an event too.
        for core in sorted(cores, key=lambda core: -float(batch.raw.flat[core[0]])):
            earlier = spoiled.get(frame := int(core[0]) // batch.bias.size, _NO_SAMPLES)
            if core[0] in earlier:
                spoiled[frame] = np.union1d(earlier, self._spoil(batch, core))
                continue
            event, samples = self._examine(batch, core, light, large)
            events += [event] if event else []
            spoiled[frame] = np.union1d(earlier, samples)
        samples = np.concatenate([spoiled[frame] for frame in sorted(spoiled)])
        events = self._with_odd_frames(batch, events, large, samples)
        batch.statistics.cosmic_rays += len([event for event in events if event.kind == HIT])
        batch.statistics.outliers += Outliers(tuple(events), light)
        return samples

    def spoiled_by(self, batch: Batch, seeds: np.ndarray) -> np.ndarray:
        """The unmasked samples that the hits at these flat indices spoil, with rims and tails."""
        cores = self._grow(batch, seeds)
        batch.statistics.cosmic_rays += len(cores)
        return np.unique(np.concatenate([_NO_SAMPLES, *(self._spoil(batch, c) for c in cores)]))

    @staticmethod
    def require_frames(statistics: FrameStatistics) -> None:
        """Refuse a run of which the user left out every frame."""
        if statistics.outliers.excluded == statistics.n_frames:
            raise InputError(f"exclude leaves out all {statistics.n_frames} frames.")

    def report(
        self,
        statistics: FrameStatistics,
        per_bin: int | None = None,
        *,
        restored: bool = False,
        finished: bool = True,
    ) -> QTable:
        """Warn of a run's outliers, and return their table.

        ``per_bin`` is the number of frames in one result, if that is not all of them. ``restored``
        says that the hits which recur in the run as a whole have been put back. More frames may
        follow unless the run is ``finished``.
        """
        n_frames = statistics.n_frames
        self.require_frames(statistics)
        if finished and (beyond := self._excluded.beyond(n_frames)):
            warn(
                f"exclude names frame {beyond[0]}, but the frames are numbered from 0 to "
                f"{n_frames - 1}.",
                OutlierWarning,
            )
        per_bin = min(per_bin or n_frames, n_frames)
        return report(statistics.outliers, self._geometry, n_frames, per_bin, restored=restored)

    def _grow(self, batch: Batch, seeds: np.ndarray) -> list[np.ndarray]:
        """The flat samples of each event."""
        if not seeds.size:
            return []
        height = _RIM * (self._detector.gain + max(self._detector.noise, 1.0))
        members, starts = cosmic.grow_cores(batch.stack(), np.sort(seeds), height)
        return np.split(members, starts[1:])

    def _single_events(
        self, batch: Batch, cores: list[np.ndarray]
    ) -> tuple[list[np.ndarray], Counter[int]]:
        """The unprotected events that do not recur in this batch; and where the others lie."""
        size, shape = batch.bias.size, batch.bias.shape
        cores = [core for core in cores if not self._protected[core % size].any()]
        if len(cores) < 2:
            return cores, Counter()
        pixels = np.array([core[0] for core in cores]) % size
        y, x = np.divmod(pixels, shape[1])
        recurs = recurring(y, x, np.ones(len(cores), int), shape, _FALSE_SOURCES)
        single = [core for core, again in zip(cores, recurs, strict=True) if not again]
        return single, Counter(pixels[recurs].tolist())

    def _examine(
        self, batch: Batch, core: np.ndarray, light: Counter[int], large: list[int]
    ) -> tuple[Event | None, np.ndarray]:
        """An event's record, and the samples that it spoils.

        If it has none, its pixel is added to ``light``, or its frame to ``large``.
        """
        (ny, nx), gain = batch.bias.shape, self._detector.gain
        frame, pixels = int(core[0]) // (ny * nx), core % (ny * nx)
        y, x = np.divmod(pixels, nx)
        raw = batch.raw[frame, y, x].astype(float)
        charge = (raw - batch.bias[y, x]) / gain
        # A flat top is saturation too, at a level that the model does not name.
        top = raw >= min(batch.saturation, raw.max() - 5 * self._detector.noise)
        flat = bool(top.sum() > 2 or raw.max() >= batch.saturation)
        bright = charge > charge.max() / 4
        tall, wide = int(np.ptp(y[bright])) + 1, int(np.ptp(x[bright])) + 1
        across = (ny > 2 * REACH and tall >= ny - 1) or (nx > 2 * REACH and wide >= nx - 1)
        if across or max(tall, 0 if flat else wide) >= _LONGEST_TRACK:
            large.append(frame)
            return None, _NO_SAMPLES

        # The centre of a flat top is in its tallest column, as the tail lengthens it.
        column = np.argmax(np.bincount(x[top]))
        rows = np.sort(y[top & (x == column)])
        cy, cx = int(rows[len(rows) // 2]), int(column)
        cube = self._cut_out(batch, _nearest(frame, len(batch), _AREA_FRAMES), cy, cx)
        near = (np.abs(y - cy) <= REACH) & (np.abs(x - cx) <= REACH)
        marks = np.zeros((2, *cube.shape[1:]), bool)
        marks[:, y[near] - cy + REACH, x[near] - cx + REACH] = near[near], top[near] & flat
        detector = self._detector
        found = judge(
            Area(
                cube[0],
                cube[1:],
                marks[0],
                marks[1],
                1 + detector.excess_variance,
                detector.dark_variance,
            )
        )
        pixel, total = cy * nx + cx, float(charge.sum())
        if found.nature is Nature.LIGHT or self._came_from_afar(batch, frame, cy, cx, total):
            light[pixel] += 1
            return None, _NO_SAMPLES
        aperture = (float(charge[near].sum()), found.source, found.variance)
        if found.nature is Nature.FLASH:
            large += [] if near.all() else [frame]
            flash = Event(batch.start + frame, FLASH, pixel, total, aperture)
            return flash if self._watched[pixel] else None, _NO_SAMPLES
        spoiled = self._spoil(batch, core)
        y, x = np.divmod(spoiled - frame * ny * nx, nx)
        near = (np.abs(y - cy) <= REACH) & (np.abs(x - cx) <= REACH)
        values = cube[0, y[near] - cy + REACH, x[near] - cx + REACH] * gain
        samples = (y * nx + x)[near].astype(np.int32), values.astype(np.float32)
        doubtful = found.nature is Nature.DOUBTFUL_HIT and bool(self._watched[pixel])
        return Event(
            batch.start + frame, HIT, pixel, total, aperture, False, doubtful, samples
        ), spoiled

    def _came_from_afar(self, batch: Batch, frame: int, y: int, x: int, charge: float) -> bool:
        """Whether the event is a source that jumped further than its own area reaches."""
        rows = slice(max(y - _JUMP, 0), min(y + _JUMP + 1, batch.bias.shape[0]))
        frames = _nearest(frame, len(batch), _JUMP_FRAMES)
        cube = _samples(batch, frames, rows, slice(max(x - _JUMP, 0), x + _JUMP + 1))
        totals = np.nansum(cube, axis=(1, 2), where=~np.isnan(cube[0])) / self._detector.gain
        return has_moved(charge, totals[0], totals[1:])

    def _cut_out(self, batch: Batch, frames: np.ndarray, cy: int, cx: int) -> np.ndarray:
        """The area around a pixel in some frames, in electrons, with NaN beyond the edges."""
        ny, nx = batch.bias.shape
        y0, y1 = max(cy - REACH, 0), min(cy + REACH + 1, ny)
        x0, x1 = max(cx - REACH, 0), min(cx + REACH + 1, nx)
        cube = np.full((len(frames), 2 * REACH + 1, 2 * REACH + 1), np.nan)
        inside = cube[:, y0 - cy + REACH : y1 - cy + REACH, x0 - cx + REACH : x1 - cx + REACH]
        inside[:] = _samples(batch, frames, slice(y0, y1), slice(x0, x1))
        return cube / self._detector.gain

    def _spoil(self, batch: Batch, core: np.ndarray) -> np.ndarray:
        """The unmasked, unprotected samples of a hit, of the pixels around it, and of its tails."""
        (ny, nx), size = batch.bias.shape, batch.bias.size
        frame, pixels = int(core[0]) // size, np.sort(core % size)
        y, x = np.divmod(pixels, nx)
        steps = np.arange(-1, 2)[:, None]
        rim = np.clip(y + steps, 0, ny - 1)[:, None] * nx + np.clip(x + steps, 0, nx - 1)
        parts, stack = [rim.ravel()], batch.stack()
        levels = self._detector.gain, max(self._detector.noise, 1.0)
        for last in pixels[np.diff(pixels, append=-1) != 1].tolist():
            parts.append(np.arange(last, cosmic.tail_end(stack, frame, last + 1, *levels)))
        pixels = np.unique(np.concatenate(parts))
        pixels = pixels[~self._protected[pixels]]
        if batch.mask.size:
            pixels = pixels[~batch.mask[frame][np.divmod(pixels, nx)]]
        return pixels + frame * size

    def _with_odd_frames(
        self, batch: Batch, events: list[Event], large: list[int], spoiled: np.ndarray
    ) -> list[Event]:
        """The events, with those that show when suspect frames are examined whole."""
        suspects = (
            self._monitor.suspects(batch).tolist() if len(batch) >= odd_frames.LEAST_FRAMES else []
        )
        if not (suspects or large):
            return events
        # A frame that a known event may have made suspect comes last.
        explained = {event.frame - batch.start for event in events}
        suspects = list(dict.fromkeys(large + sorted(suspects, key=explained.__contains__)))
        quiet = np.setdiff1d(np.arange(len(batch)), [*suspects, *explained])
        quiet = quiet if quiet.size >= LEAST_FRAMES - 1 else np.arange(len(batch))
        size, found = batch.bias.size, []
        for frame in suspects[:_MOST_SUSPECTS]:
            others = quiet[np.argsort(np.abs(quiet - frame), kind="stable")]
            frames = np.append(frame, others[others != frame][:_NEARBY_FRAMES])
            cube = _samples(batch, frames, slice(0, batch.bias.shape[0]), slice(None))
            cube /= self._detector.gain
            cube[0].flat[spoiled[spoiled // size == frame] % size] = np.nan
            cube[0].flat[~self._watched] = np.nan
            if event := self._monitor.describe(batch.start + frame, cube[0], cube[1:]):
                found.append(event)
        # An extended event stands for the flashes in its frame; a compact one repeats one of them.
        whole = {event.frame for event in found if event.extended}
        events = [event for event in events if event.kind == HIT or event.frame not in whole]
        flashed = {event.frame for event in events if event.kind == FLASH}
        return events + [event for event in found if event.frame not in flashed]


def _nearest(frame: int, n_frames: int, n_others: int) -> np.ndarray:
    """A frame, and then the others of its batch that are nearest to it."""
    first = max(0, min(frame - n_others // 2, n_frames - n_others - 1))
    others = np.arange(first, min(first + n_others + 1, n_frames))
    return np.append(frame, others[others != frame])


def _samples(batch: Batch, frames: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """Part of some frames in adu above bias, with NaN where masked."""
    ny, nx = batch.bias.shape
    numbers = np.add.outer(frames * ny, np.arange(rows.start, rows.stop)).ravel()
    cube = condition.condition_rows(batch.stack(), numbers, 0.0).reshape(len(frames), -1, nx)
    cube = cube[..., columns]
    if batch.mask.size:
        cube[batch.mask[frames, rows, columns]] = np.nan
    return cube
