"""Finding the samples that cosmic rays spoil, and the frames that hold other outliers.

An *event* is a group of connected pixels that stand out in one frame. It is classed as a *hit* (a
cosmic ray, which is dropped), a *flash* (unusual light, which is kept and reported) or the *light*
of a source (which is kept). Trails, readout glitches and large flashes are only reported.

**Finding events** (`_kernels.cosmic`, `bright_events`). Let x be a sample in adu above bias, g the
gain in adu per electron and sigma the read noise. Let l and h be the pixel's lowest and highest
value in the eight nearest frames, and h9 the highest h of the 3 x 3 pixels around it. A local peak
is the *seed* of an event if::

    x > 18 g + 8 sigma + 2.5 m,                                                     (1)
    x >= h + 7 (h - l)    and    x > h9 + 4 (h9 - l),                               (2)

where m is the pixel's median in the first, middle and last frame of the batch. None of m, l and h
is taken below 0. The event grows from its seed over all connected samples with::

    x > 2 h + 5 (g + max(sigma, 1)).                                                (3)

**Events that are a source's** (`moved_field`, `recurrence`). Stars that moved with the whole field
are set aside first. Cosmic rays fall anywhere, whereas a source's events recur in one place. Let a
box around an event cover the share a of the frame, with k other events inside and n outside. With
N events in all and three sizes of box, the event is light if::

    3 N P(Binomial(k + n, a) >= k) < epsilon.                                       (4)

This is tested in each batch with epsilon = 1e-4, and again for the whole run with 0.01.

**Judging the others by their shape** (`event_shape`). All is now in electrons. The *area* of an
event is the 17 x 17 pixels around it, and e is the frame less the mean of the nearby frames there.
Q is the sum of e over the event, and D the sum of -e over the rest of the area, with the error s_D.
U is the usual light in the central 7 x 7 pixels. The event is light that has moved, or that a
speckle has gathered, if::

    D > max(Q / 4, 3 s_D)    or    sqrt(Q) < sqrt(12) + sqrt(U / 2).                (5)

Otherwise its width is measured, as the least correlation between neighbours over the four steps d
along rows, columns and diagonals. With the noise variance v, and sums over the central pixels p::

    rho = min_d [sum e(p) (e(p + d) + e(p - d)) / 2 / sum (e(p)^2 - v(p))]^(1 / |d|^2).   (6)

The event is a hit if it is sharper than an image through the optics, and otherwise a flash::

    rho < 0.69 - 2.2 / sqrt(Q).                                                     (7)

On a source whose own image has the correlation rho_s, it is a flash after all if it is at least
three quarters as wide as that image::

    rho + 1 / sqrt(Q) > rho_s^(1 / 0.75^2).                                         (8)

A hit that shows in an adjacent frame too is also a flash. `event_shape.judge` and
`event_shape.is_usual_light` have further tests for speckles, halos and stars that jump.

**Large outliers** (`odd_frames`). A few pixels of each frame are summed in bands of rows. Let J be
the distance of a sum from the range between the sums four frames before and after. With the photon
and read noise s_p, and the further scatter s_r of the batch, the frame is *suspect* if::

    J > 5 sqrt(s_p^2 + s_r^2) + 15.                                                 (9)

A suspect frame is compared with six nearby ones in blocks of 4 x 4 pixels. A block whose excess E
has the error s belongs to a trail or a flash if::

    E > 6 s + 15.                                                                   (10)

**Warnings** (`outliers`). Let an aperture hold Q of an event, and in one frame the light S of a
source and the variance V. In a mean of n frames, the event is worth a warning if::

    |Q| > max(0.01 n S, sqrt(n V) / 3).                                             (11)
"""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from astropy.table import QTable

from .._detector.model import EMGainModel, raw_detector
from .._errors import InputError, OutlierWarning, warn
from .._io.binning import Binning
from .._kernels import condition, cosmic
from .._kernels.jit import read_only
from .bad_frames import FrameScreen
from .batch import Batch
from .bright_events import BrightEvent, pulses_like
from .bright_sky import with_sky_as_bias
from .event_shape import REACH, Nature
from .geometry import Geometry, orient
from .left_out import warn_of_lit_but_kept
from .moved_field import moved_with_field
from .odd_frames import FrameMonitor
from .options import Options
from .outliers import FLASH, HIT, TRAIL, Event, Outliers, report
from .recurrence import recurring
from .selection import FrameSet, parse_region
from .statistics import FrameStatistics

#: The fewest frames in which a hit can be told from a star.
LEAST_FRAMES = cosmic.LEAST_FRAMES
#: The least height of a seed, in electrons plus read noises; equation (1). One electron reaches 18
#: times the mean gain once in 60 million.
_FLOOR = (18, 8)
#: The factors of equation (2), for a seed's own pixel and for the pixels around it. Fully developed
#: speckle passes neither test.
_RANGES = (7.0, 4.0)
#: The chance that the hits of one batch are mistaken for a source; epsilon in equation (4). It is
#: small because a run has many batches.
_FALSE_SOURCES = 1e-4
#: A flash is a pulse of a source if its batch has this many similar ones in the same place.
_OTHER_PULSES = 3
#: If more than this share of a group's frames have flashes, they are that group's normal light. The
#: share is low because not every flash is found.
_USUAL_SHARE = 0.1
_NO_SAMPLES = np.zeros(0, np.int64)


@dataclass
class _Findings:
    """What the search of one batch has found so far. Frames are numbered within the batch."""

    events: list[Event] = field(default_factory=list)
    #: For each pixel, the number of events there that were classed as a source's light.
    light: Counter[int] = field(default_factory=Counter)
    #: For each frame with hits, a flat mask of the pixels that they spoil.
    spoiled: dict[int, np.ndarray] = field(default_factory=dict)
    #: The pixels of the events that recur, or that moved with the field, by frame.
    recurrent: dict[int, list[np.ndarray]] = field(default_factory=dict)
    #: Frames with an event that is too large to judge from its area.
    large: list[int] = field(default_factory=list)


def require_some_kept(n_excluded: int, n_frames: int) -> None:
    """Refuse to leave out every frame."""
    if n_excluded == n_frames:
        raise InputError(f"exclude leaves out all {n_frames} frames.")


def warn_of_frames_beyond(excluded: FrameSet, n_frames: int) -> None:
    """Warn if the user left out frames that the run does not have."""
    if beyond := excluded.beyond(n_frames):
        warn(
            f"exclude names frame {beyond[0]}, but the frames are numbered from 0 to "
            f"{n_frames - 1}.",
            OutlierWarning,
        )


def skip_excluded(batch: Batch, excluded: FrameSet) -> None:
    """Skip the frames that the user left out."""
    if excluded.ranges:
        frames = np.flatnonzero(excluded.among(batch.start, len(batch)))
        batch.skip(frames)
        batch.statistics.outliers += Outliers(excluded=len(frames))


def _stack_to_search(batch: Batch) -> condition.Stack:
    """Return the batch for `cosmic.find_seeds`, with one mask value per frame if that suffices."""
    if batch.given_mask.size or batch.hidden.size or not batch.skipped.any():
        return batch.stack()
    return batch.stack_as_given()._replace(mask=read_only(batch.skipped.reshape(-1, 1, 1)))


def _without_moved_stars(
    events: list[BrightEvent], height: float, found: _Findings
) -> list[BrightEvent]:
    """Return the events that a jump of the whole field does not explain, in order of frame."""
    kept: list[BrightEvent] = []
    for frame, group in itertools.groupby(events, lambda event: event.frame):
        own = list(group)
        places = np.array([(event.y[0], event.x[0]) for event in own]).T
        moved = moved_with_field(own[0].batch, frame, places, height)
        for event in itertools.compress(own, moved):
            found.recurrent.setdefault(frame, []).append(event.pixels)
        kept += itertools.compress(own, ~moved)
    return kept


class CosmicRayFinder:
    """Finds the outliers in batches of one camera mode. It holds no state, so threads share it."""

    def __init__(
        self, model: EMGainModel, geometry: Geometry, options: Options, bias: np.ndarray
    ) -> None:
        self._detector, self._enabled = raw_detector(model), options.cosmic_rays
        self._geometry, self._excluded = geometry, options.exclude
        self._lowest_bias, self._binning = bias.min(), options.binning or Binning()
        protected = parse_region([] if options.protect is None else options.protect, geometry)
        self._protected = orient(protected, geometry.readout).ravel()
        kept = np.zeros(geometry.shape, bool)
        kept[geometry.trim] = True
        #: Where an outlier that is not dropped is worth reporting.
        self._watched = orient(kept & ~protected, geometry.readout).ravel()
        self._monitor = FrameMonitor(self._detector, bias, self._watched, self._binning)
        #: Finds the frames to leave out whole.
        self.frames = FrameScreen(self._detector, geometry, options, bias)

    def screen(self, batch: Batch) -> bool:
        """Mask the hits in a batch, unless it has been searched. Return whether there were any."""
        if batch.screened or not self._enabled:
            return False
        spoiled = self.find(batch, condition.peaks(batch.stack()))
        batch.hide(spoiled)
        return bool(spoiled.size)

    def find(self, batch: Batch, highest: np.ndarray) -> np.ndarray:
        """Return the sorted flat indices of the unmasked samples that hits spoil.

        ``highest`` is each pixel's highest raw value in the batch. The seeds are those of equations
        (1) and (2). All events are added to the batch's statistics. A batch is searched only once,
        and a second call returns no samples.
        """
        searched, batch.screened = batch.screened, True
        if searched or not self._enabled or len(batch) < LEAST_FRAMES:
            return _NO_SAMPLES
        view, detector = with_sky_as_bias(batch, self._detector)
        floor = _FLOOR[0] * detector.gain + _FLOOR[1] * detector.noise
        seeds = _NO_SAMPLES
        if highest.max() - self._lowest_bias - batch.drift.min() > floor:
            seeds = cosmic.find_seeds(_stack_to_search(view), highest, floor, _RANGES)
        found = _Findings()
        events = _without_moved_stars(BrightEvent.around(seeds, view, detector), floor, found)
        for event in self._non_recurring(events, found):
            self._examine(event, batch, found)
        self._add_odd_frames(batch, found)
        self._accept_repeated_pulses(batch, found)
        batch.statistics.cosmic_rays += len([one for one in found.events if one.kind == HIT])
        batch.statistics.outliers += Outliers(tuple(found.events), found.light)
        samples = (
            f * batch.bias.size + np.flatnonzero(found.spoiled[f]) for f in sorted(found.spoiled)
        )
        return np.concatenate([_NO_SAMPLES, *samples])

    def spoiled_by(self, batch: Batch, seeds: np.ndarray) -> np.ndarray:
        """Return the unmasked samples spoiled by hits at these flat indices, with their tails."""
        hits = BrightEvent.around(seeds, batch, self._detector)
        batch.statistics.cosmic_rays += len(hits)
        samples = (hit.frame * batch.bias.size + hit.spoiled() for hit in hits)
        return np.unique(np.concatenate([_NO_SAMPLES, *samples]))

    @staticmethod
    def require_frames(statistics: FrameStatistics) -> None:
        """Refuse a run of which every frame was left out."""
        outliers, n_frames = statistics.outliers, statistics.n_frames
        if outliers.excluded == n_frames and (faults := outliers.bad_frames.describe()):
            raise InputError(f"None of the {n_frames} frames can be used. {faults}")
        require_some_kept(outliers.excluded, n_frames)

    def report(
        self,
        statistics: FrameStatistics,
        per_bin: int | None = None,
        *,
        restored: bool = False,
        finished: bool = True,
        flux: np.ndarray | None = None,
    ) -> QTable:
        """Warn of a run's outliers, and return their table.

        ``per_bin`` is the number of frames in one result, if that is not all of them. ``restored``
        says that the hits which recur in the run as a whole have been put back. More frames may
        follow unless the run is ``finished``. ``flux`` is the trimmed image, if the task makes one.
        """
        n_frames = statistics.n_frames
        self.require_frames(statistics)
        if finished:
            warn_of_frames_beyond(self._excluded, n_frames)
        bad_frames = statistics.outliers.bad_frames
        if bad_frames.n_masked + statistics.outliers.excluded == n_frames:
            warn("The frames have no usable sample: all are masked or NaN, and so is the result.")
        warn_of_lit_but_kept(self.frames.lit_but_kept(bad_frames))
        per_bin = min(per_bin or n_frames, n_frames)
        outliers = self._without_usual_in_groups(statistics.outliers)
        return report(outliers, self._geometry, n_frames, per_bin, restored=restored, flux=flux)

    def _without_usual_in_groups(self, outliers: Outliers) -> Outliers:
        """Return the outliers without the flashes and trails that are usual in their group."""
        frames = np.unique([event.frame for event in outliers.events if event.kind != HIT])
        usual = set(frames[self._binning.usual_in_their_groups(frames, _USUAL_SHARE)].tolist())
        events = (e for e in outliers.events if e.kind == HIT or e.frame not in usual)
        return replace(outliers, events=tuple(events))

    def _non_recurring(self, events: list[BrightEvent], found: _Findings) -> list[BrightEvent]:
        """Return the unprotected events that do not recur, and record the others as light."""
        events = [event for event in events if not self._protected[event.pixels].any()]
        if len(events) < 2:
            return events
        y, x = np.array([(event.y[0], event.x[0]) for event in events]).T
        shape = self._geometry.oriented_shape
        own = np.array([not event.is_tail() for event in events])
        recurs = np.zeros(len(events), bool)
        recurs[own] = recurring(y[own], x[own], np.ones(own.sum(), int), shape, _FALSE_SOURCES)
        found.light.update((y * shape[1] + x)[recurs].tolist())
        for event in itertools.compress(events, recurs):
            found.recurrent.setdefault(event.frame, []).append(event.pixels)
        return list(itertools.compress(events, ~recurs))

    def _examine(self, event: BrightEvent, batch: Batch, found: _Findings) -> None:
        """Class an event and add it to the findings. Higher events in its frame must come first."""
        frame = event.frame

        def spoil() -> np.ndarray:
            pixels = event.spoiled()
            spoiled = found.spoiled.setdefault(frame, np.zeros(self._protected.size, bool))
            pixels = pixels[~(self._protected[pixels] | spoiled[pixels])]
            spoiled[pixels] = True
            return pixels

        if frame in found.spoiled and found.spoiled[frame][event.pixels[0]]:  # a wrapped tail
            spoil()
            return
        if event.is_long():
            found.large.append(frame)
            return
        y, x, judged = event.examine()
        pixel, charges = y * self._geometry.oriented_shape[1] + x, event.charges
        near = np.maximum(np.abs(event.y - y), np.abs(event.x - x)) <= REACH
        aperture = float(charges[near].sum()), judged.source, judged.variance
        record = event.batch.start + frame, pixel, float(charges.sum()), aperture
        if judged.nature is Nature.LIGHT:
            found.light[pixel] += 1
        elif judged.nature is Nature.FLASH:
            found.large += [] if near.all() else [frame]
            found.events += [Event(FLASH, *record)] if self._watched[pixel] else []
        else:
            doubtful = judged.nature is Nature.DOUBTFUL_HIT and bool(self._watched[pixel])
            soft = judged.could_be_light and bool(self._watched[pixel])
            samples = replace(event, batch=batch).samples(spoil(), y, x)
            found.events.append(Event(HIT, *record, doubtful=doubtful, soft=soft, samples=samples))

    def _add_odd_frames(self, batch: Batch, found: _Findings) -> None:
        """Add the trails, large flashes and glitches of the suspect frames to the findings."""
        known = {event.frame - batch.start for event in found.events}
        ignored = {frame: list(parts) for frame, parts in found.recurrent.items()}
        for frame, spoiled in found.spoiled.items():
            ignored.setdefault(frame, []).append(spoiled)
        for odd in self._monitor.search(batch, found.large, known | set(ignored), ignored):
            others = [event for event in found.events if event.frame != odd.frame]
            hits = [e for e in found.events if e.frame == odd.frame and e.kind == HIT]
            if not odd.extended:  # it adds nothing to a flash that is known already
                found.events += [odd] if len(others) + len(hits) == len(found.events) else []
                continue
            if odd.kind == TRAIL and 2 * odd.charge > sum(hit.charge for hit in hits):
                hits = []  # the bright parts of a thin trail
                found.spoiled.pop(odd.frame - batch.start, None)
            found.events = [*others, *hits, odd]

    def _accept_repeated_pulses(self, batch: Batch, found: _Findings) -> None:
        """Class a flash as a source's light if its place has pulses in other frames too.

        Pulses that are faint, or that come so often that they hide each other, give too few events
        to show that they recur.
        """
        hit = [event.frame - batch.start for event in found.events if event.kind == HIT]
        kept = []
        for event in found.events:
            frame = event.frame - batch.start
            if (
                event.kind == FLASH
                and not event.extended
                and pulses_like(batch, self._detector, frame, event.pixel, hit) >= _OTHER_PULSES
            ):
                found.light[event.pixel] += 1
            else:
                kept.append(event)
        found.events = kept
