"""The outliers that a run's batches show, and what the user is told of them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from astropy.table import QTable

from .._errors import OutlierWarning, warn
from .._io.attachments import make_outlier_table
from .geometry import Geometry
from .left_out import BadFrames
from .recurrence import recurring

HIT, FLASH, TRAIL, GLITCH = "cosmic ray", "flash", "trail", "glitch"
#: The chance that cosmic rays anywhere in a run are mistaken for a source, and so stay in; epsilon
#: in equation (4) of `cosmic_rays`.
_FALSE_SOURCES = 0.01
#: Field-wide flashes are not reported if they occur in at least this many frames and this share of
#: all frames. The light is then assumed to be pulsed.
_PULSES, _PULSED_SHARE = 8, 0.01
#: An outlier is worth a warning if it moves a flux by this share of it, and of its error.
_FLUX_SHARE, _ERROR_SHARE = 0.01, 1 / 3
# A warning names at most this many frames.
_MOST_NAMED = 12


@dataclass(frozen=True)
class Event:
    """Something that one frame shows and its neighbours do not. Charge is in electrons."""

    kind: str
    frame: int
    #: Its centre, as a flat index into an oriented frame.
    pixel: int
    charge: float
    #: For the aperture in which it is strongest: the event's charge, the usual light of the source
    #: in one frame, and the variance in one frame.
    aperture: tuple[float, float, float]
    #: Whether it covers more than a star could.
    extended: bool = False
    #: Whether it was dropped although it may be a flare.
    doubtful: bool = False
    #: Whether it was dropped although optics can give an image as sharp.
    soft: bool = False
    #: The dropped pixels near a hit and their samples. They are put back if the whole run shows
    #: that the event was a source's light.
    samples: tuple[np.ndarray, np.ndarray] | None = field(default=None, compare=False)

    def matters(self, n_frames: int) -> bool:
        """Return whether it spoils a mean of ``n_frames``; equation (11) in `cosmic_rays`."""
        charge, source, variance = self.aperture
        error = math.sqrt(n_frames * variance)
        return abs(charge) > max(_FLUX_SHARE * n_frames * source, _ERROR_SHARE * error)


@dataclass(frozen=True)
class Outliers:
    """The events of some batches. They merge by addition, in any order."""

    events: tuple[Event, ...] = ()
    #: By pixel, the number of events that were taken for a source's light.
    light: Counter[int] = field(default_factory=Counter)
    #: The number of frames that were left out whole, by the user or as bad.
    excluded: int = 0
    bad_frames: BadFrames = field(default_factory=BadFrames, compare=False)

    def __add__(self, other: Outliers) -> Outliers:
        light = self.light + other.light if other.light else self.light
        excluded, bad_frames = self.excluded + other.excluded, self.bad_frames + other.bad_frames
        return Outliers(self.events + other.events, light, excluded, bad_frames)

    def renumbered(self, number_of: Callable[[int], int]) -> Outliers:
        """Return the same outliers, with other numbers for their frames."""
        events = tuple(replace(event, frame=number_of(event.frame)) for event in self.events)
        return replace(self, events=events, bad_frames=self.bad_frames.renumbered(number_of))

    def split(self, shape: tuple[int, ...]) -> tuple[list[Event], list[Event]]:
        """Return the events that are isolated in the whole run, and those that recur."""
        events = sorted(self.events, key=lambda event: (event.frame, event.pixel))
        compact = [event for event in events if not event.extended]
        if not compact:
            return events, []
        places = self.light + Counter(event.pixel for event in compact)
        pixels, weights = np.array(sorted(places.items())).T
        y, x = np.divmod(pixels, shape[1])
        sources = set(pixels[recurring(y, x, weights, shape, _FALSE_SOURCES)].tolist())
        return (
            [event for event in events if event.extended or event.pixel not in sources],
            [event for event in compact if event.pixel in sources],
        )


def report(
    outliers: Outliers,
    geometry: Geometry,
    n_frames: int,
    per_bin: int,
    *,
    restored: bool,
    flux: np.ndarray | None,
) -> QTable:
    """Warn of what may spoil means of ``per_bin`` frames, and return the table of outliers.

    ``restored`` says that the hits which recur in the run as a whole have been put back.
    ``flux`` is the trimmed result, if there is one, in which fainter sources show than in a batch.
    """
    alone, recurrent = outliers.split(geometry.oriented_shape)
    lost = [] if restored else [event for event in recurrent if event.kind == HIT]
    pulses = sum(event.extended and event.kind == FLASH for event in alone)
    if pulses >= max(_PULSES, _PULSED_SHARE * n_frames):
        alone = [event for event in alone if not (event.extended and event.kind == FLASH)]
    listed = sorted(alone + lost, key=lambda event: (event.frame, event.pixel))

    def place(event: Event) -> tuple[int, int]:
        y, x = geometry.positions(np.array(event.pixel))
        return int(x), int(y)

    def worst(events: list[Event]) -> tuple[int, int]:
        return place(max(events, key=lambda event: event.charge))

    if kept := [event for event in alone if event.kind != HIT and event.matters(per_bin)]:
        warn(
            f"{_frames_by_kind(kept)} Nothing of this was dropped. If it is not your source's "
            "light, leave the frames out with exclude= (--exclude); outlier_table has the details.",
            OutlierWarning,
        )
    unsure = (
        e for e in alone if e.doubtful or (e.soft and _on_a_source(e, flux, geometry, n_frames))
    )
    if doubtful := [event for event in unsure if event.matters(per_bin)]:
        warn(
            f"Cosmic rays were dropped from faint sources in {_frames(doubtful)}, the strongest at "
            f"{worst(doubtful)}. If the source flares and its image is under two pixels wide, "
            "keep them with protect= (--protect).",
            OutlierWarning,
        )
    if lost:
        warn(
            f"Events that were dropped as cosmic rays recur at {worst(lost)}, in {_frames(lost)}, "
            "so they are probably a sharp, flashing source. Keep them with protect= (--protect).",
            OutlierWarning,
        )
    return make_outlier_table(
        (event.frame, *place(event), event.kind, event.charge, event.kind == HIT)
        for event in listed
    )


def _on_a_source(event: Event, flux: np.ndarray | None, geometry: Geometry, n_frames: int) -> bool:
    """Return whether the result, an image or a cube, has a four-sigma peak where an event fell."""
    (_, y, x), inside = geometry.locate(np.array([event.pixel]))
    if flux is None or not inside.all():
        return False

    def box(reach: int) -> tuple[float, int]:
        part = flux[
            ..., max(y[0] - reach, 0) : y[0] + reach + 1, max(x[0] - reach, 0) : x[0] + reach + 1
        ]
        return float(np.nansum(part)), max(int(np.sum(~np.isnan(part))), 1)

    (centre, n), (whole, n_whole) = box(1), box(4)
    height = centre / n - (whole - centre) / max(n_whole - n, 1)
    variance = event.aperture[2] / 49  # of one sample, from the 7 by 7 pixels under the event
    # A source that was bright enough to show in the batch has been allowed for already.
    return (
        event.aperture[1] < event.charge / 20
        and height > 4 * math.sqrt(variance / (8 * n_frames)) + 1 / n_frames
    )


def _frames(events: list[Event]) -> str:
    """Return the events' frame numbers as text, such as "frames 3, 17"."""
    numbers = sorted({event.frame for event in events})
    more = f" and {len(numbers) - _MOST_NAMED} more" if len(numbers) > _MOST_NAMED else ""
    return f"frame{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_NAMED]))}{more}"


def _frames_by_kind(events: list[Event]) -> str:
    """Return a sentence that names the frames with trails, flashes and glitches."""
    names = {TRAIL: "a trail", FLASH: "a flash (or a wide hit)", GLITCH: "a readout glitch"}
    groups = {name: [e for e in events if e.kind == kind] for kind, name in names.items()}
    parts = [f"{name} in {_frames(group)}" for name, group in groups.items() if group]
    return f"There is {'; '.join(parts)} (counted from 0)."
