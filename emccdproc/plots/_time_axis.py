"""The time axis of a light curve. Its data are in seconds elapsed, whatever its ticks show."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from astropy.table import QTable
from astropy.time import Time
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator

from .._io.times.offline import load_leap_seconds

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
# The seconds between ticks that fall on round times of day.
_STEPS = (
    *(digit * 10.0**power for power in range(-6, 0) for digit in (1, 2, 5)),
    *(count * unit for unit in (1, _MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(count * _HOUR for count in (1, 2, 3, 6, 12, 24)),
)
# Labels that show fractions of a second are longer, so fewer fit.
_MOST_TICKS, _MOST_FINE_TICKS = 8, 5


def abscissa(curve: QTable) -> np.ndarray:
    """Return the middle of each row in seconds elapsed, or as a frame number without times."""
    if "elapsed" in curve.colnames:
        return np.asarray(curve["elapsed"])
    return np.asarray(curve["first_frame"] + (curve["n_frames"] - 1) / 2)


def start_of(curve: QTable) -> Time | None:
    """Return the moment from which ``elapsed`` counts, if the curve has dates."""
    if not ({"time", "elapsed"} <= set(curve.colnames) and len(curve)):
        return None
    load_leap_seconds()
    return Time((curve["time"][0] - curve["elapsed"][0]).utc, precision=3)


def elapsed_label(curve: QTable) -> str:
    """Return the label of an axis whose ticks show `abscissa` itself."""
    if (start := start_of(curve)) is not None:
        return f"seconds from {start.isot} UTC"
    return "time (s)" if "elapsed" in curve.colnames else "frame"


class _Clock(Locator):
    """Ticks at round times of day, on an axis of seconds since the Unix time ``zero``."""

    def __init__(self, zero: float) -> None:
        self.zero, self.step = zero, 1.0

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        least = (high - low) / (_MOST_TICKS if high - low > _MOST_FINE_TICKS else _MOST_FINE_TICKS)
        self.step = next((s for s in _STEPS if s >= least), _DAY * math.ceil(least / _DAY))
        phase = self.zero % _DAY
        first, last = math.ceil((low + phase) / self.step), math.floor((high + phase) / self.step)
        return np.arange(first, last + 1) * self.step - phase

    def text(self, seconds: float, _: Any = None) -> str:
        """Return a tick's label, with as many digits as the step between ticks needs."""
        iso = str(np.datetime64(round(self.zero * 1e6 + seconds * 1e6), "us"))
        if self.step >= _HOUR * 6:
            return f"{iso[11:16]}\n{iso[:10]}"
        if self.step >= 1:
            return iso[11 : 16 if self.step >= _MINUTE else 19]
        return iso[11 : 20 - math.floor(math.log10(self.step))]


def label_real_times(curve: QTable, top: Axes, bottom: Axes) -> None:
    """Show UTC below the panels and BJD above them, as far as the curve has them."""
    if (start := start_of(curve)) is None:
        bottom.set_xlabel(elapsed_label(curve))
        return
    clock = _Clock(round(float(start.unix), 6))
    bottom.xaxis.set_major_locator(clock)
    bottom.xaxis.set_major_formatter(FuncFormatter(clock.text))
    bottom.set_xlabel(f"UTC, from {curve['time'][0].utc.isot[:10]}")
    if "bjd_tdb" not in curve.colnames:
        return
    seconds, dates = abscissa(curve)[[0, -1]], np.asarray(curve["bjd_tdb"])[[0, -1]]
    if not np.isfinite(dates).all():
        return
    # The barycentric correction is close to linear in time over one run.
    day = math.floor(dates[0])
    rate = np.ptp(dates) / np.ptp(seconds) if np.ptp(dates) else 1 / _DAY
    zero = dates[0] - day - rate * seconds[0]
    above = top.secondary_xaxis(
        "top",
        functions=(lambda x: zero + rate * np.asarray(x), lambda d: (np.asarray(d) - zero) / rate),
    )
    above.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    above.ticklabel_format(axis="x", useOffset=False, style="plain")
    above.set_xlabel(f"BJD (TDB) \N{MINUS SIGN} {day}")
