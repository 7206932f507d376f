"""The target's place among the stars as time goes on."""

from __future__ import annotations

import numpy as np

from .._errors import InputError
from .._field.pixels import Cube
from .matching import Request

#: A target that has strayed by this many widths from where it was found is taken to be moving.
_STRAYED = 1.0


class Target:
    """A place in the reference, and a velocity if the target moves among the stars."""

    def __init__(self, request: Request) -> None:
        self._request = request
        #: In pixels per unit of the clock, or `None` if the target stands still.
        self.velocity: complex | None = request.motion or None
        #: Its place at the time ``_epoch``, and at the start of the run.
        self.place = self._first_place = complex(request.places[0]) if request.positions else 0j
        self._epoch = 0.0
        #: Whether the clock counts seconds from ``_zero``, or frames. The first cube decides.
        self.uses_times: bool | None = None
        self._zero = 0.0

    @property
    def moves(self) -> bool:
        """Whether the target moves among the stars."""
        return self.velocity is not None

    def clock(self, cube: Cube) -> np.ndarray:
        """Return the frames' times on the scale on which the velocity is counted."""
        request, times = self._request, cube.times
        if self.uses_times is None:
            self.uses_times = False
            if times is not None and (request.motion_per_second or not request.motion):
                self.uses_times, self._zero = True, float(times[0])
        if times is None and self.velocity and (self.uses_times or request.motion_per_second):
            raise InputError(
                "The target moves, but some frames have no time. Give motion per frame."
            )
        if self.uses_times and times is not None:
            return times - self._zero
        return cube.start + np.arange(len(cube), dtype=float)

    def track(self, clock: np.ndarray) -> np.ndarray | None:
        """Return where a target that moves is expected at these times."""
        if self.velocity is None:
            return None
        return self.place + self.velocity * (clock - self._epoch)

    def set_off(self, place: complex, velocity: complex) -> None:
        """Set the target moving with this velocity, from this place at the start of the run."""
        self.place = self._first_place = place
        self.velocity, self._epoch = velocity, 0.0

    def start_at(self, place: complex, time: float) -> None:
        """Note where a target that moves was measured in the first frame."""
        if self.velocity is not None:
            self._first_place = place - self.velocity * time

    def rewind(self) -> None:
        """Go back to the start of the run."""
        self.place, self._epoch = self._first_place, 0.0

    def correct(self, clock: np.ndarray, offsets: np.ndarray) -> None:
        """Update the place and velocity from the target's measured ``offsets`` from its `track`."""
        assert self.velocity is not None
        self.place += self.velocity * (clock[-1] - self._epoch) + offsets[-1]
        self._epoch = float(clock[-1])
        if clock[-1] > clock[0] and not self._request.motion:
            self.velocity += complex(offsets[-1] - offsets[0]) / float(clock[-1] - clock[0])

    def has_strayed(self, first: complex, place: complex, time: float, width: float) -> bool:
        """Return whether the target is far from its ``first`` place, and if so set it moving."""
        if self._request.motion is not None or time <= 0 or abs(place - first) <= _STRAYED * width:
            return False
        self.velocity, self.place, self._epoch = (place - first) / time, place, time
        return True
