"""Working with astropy's times without its downloading anything."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from astropy.time import Time
from astropy.utils import iers


def load_leap_seconds() -> None:
    """Have astropy take its leap seconds from the installed table. Call it before any use of UTC.

    Older versions look for a newer table on the network, once in a process, when a time is first
    converted to or from UTC. This makes that conversion, and leaves the settings as they were.
    """
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        _ = Time(51544.0, format="mjd", scale="utc").tai


@contextmanager
def offline() -> Iterator[None]:
    """Keep astropy from downloading the Earth's orientation, or warning that its table is old."""
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        iers.conf.set_temp("auto_max_age", None),
        warnings.catch_warnings(),
    ):
        # The pole's wander and the Earth's uneven turning are worth two microseconds at most.
        warnings.filterwarnings("ignore", message=".*(polar motion|IERS).*")
        yield
