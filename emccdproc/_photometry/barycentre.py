"""Barycentric times, from the ephemeris that astropy has built in."""

from __future__ import annotations

import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from .._errors import InputError

# Between times this far apart, a straight line follows the Earth's turning to 0.1 microsecond.
_STEP_DAYS = 60 / 86400


def parse_site(site: Any) -> EarthLocation:
    """An `EarthLocation`, or longitude and latitude in degrees and height in metres."""
    if isinstance(site, EarthLocation) and site.isscalar:
        return site
    try:
        if isinstance(site, str) or len(site) not in (2, 3):
            raise ValueError
        return EarthLocation.from_geodetic(*site)
    except (TypeError, ValueError):
        raise InputError(
            "site must be an EarthLocation, or (longitude east, latitude, height) in degrees and "
            f"metres, not {site!r}."
        ) from None


def barycentric_dates(times: Time, site: EarthLocation, star: SkyCoord) -> np.ndarray:
    """BJD_TDB in days: when light that reached the site then would have reached the barycentre."""
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        iers.conf.set_temp("auto_max_age", None),
        warnings.catch_warnings(),
    ):
        # The pole's wander and the Earth's uneven turning are worth two microseconds at most.
        warnings.filterwarnings("ignore", message=".*(polar motion|IERS).*")
        atomic = times.tai
        days = (atomic.jd1 - atomic.jd1[0]) + atomic.jd2
        steps = np.unique(np.floor(days / _STEP_DAYS))
        knots = np.union1d(steps, steps + 1) * _STEP_DAYS
        at = Time(atomic.jd1[0], knots, format="jd", scale="tai", location=site)
        at.delta_ut1_utc = 0.0
        direction = SkyCoord(star.icrs.ra, star.icrs.dec)
        arrival = at.tdb + at.light_travel_time(direction, ephemeris="builtin").to(u.day)
        delays = (arrival.jd1 - at.jd1) + (arrival.jd2 - at.jd2)
    return atomic.jd1[0] + (days + np.interp(days, knots, delays))
