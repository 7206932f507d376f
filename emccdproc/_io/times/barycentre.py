"""Barycentric times, from the ephemeris that astropy has built in."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time

from .dates import DAY
from .offline import offline

# The delay is computed at this interval. Linear interpolation then follows the Earth's rotation to
# 0.1 microsecond.
_STEP_DAYS = 60 / 86400


def barycentric_delays(times: Time, site: EarthLocation, star: SkyCoord) -> np.ndarray:
    """Return the seconds from each time in TAI at the site to that in TDB at the barycentre."""
    with offline():
        atomic = times.tai
        days = (atomic.jd1 - atomic.jd1[0]) + atomic.jd2
        steps = np.unique(np.floor(days / _STEP_DAYS))
        knots = np.union1d(steps, steps + 1) * _STEP_DAYS
        at = Time(atomic.jd1[0], knots, format="jd", scale="tai", location=site)
        at.delta_ut1_utc = 0.0
        direction = SkyCoord(star.icrs.ra, star.icrs.dec)
        arrival = at.tdb + at.light_travel_time(direction, ephemeris="builtin").to(u.day)
        delays = (arrival.jd1 - at.jd1) + (arrival.jd2 - at.jd2)
    return DAY * np.interp(days, knots, delays)


def barycentric_dates(times: Time, site: EarthLocation, star: SkyCoord) -> np.ndarray:
    """Return BJD_TDB in days, for light from ``star`` that reached the site at these times."""
    with offline():
        atomic = times.tai
    return atomic.jd1 + (atomic.jd2 + barycentric_delays(times, site, star) / DAY)
