"""The line from the telescope to the target: a light curve's airmass and barycentric times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import TETE, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.wcs import WCS

from .._errors import InputError, warn
from .._io import FrameStream
from .._io.place import cards_of, parse_site, stated_position, stated_site
from .._io.times.barycentre import barycentric_dates
from .._io.times.dates import DAY
from .._io.times.offline import offline
from .._io.times.resolution import FrameTimes

_NO_COORDINATES = "Barycentric times need the target's place on the sky: give its coordinates."
_NO_DATE = (
    "{} has no date, so there are no barycentric times. Give the start of the first frame "
    "(--start, or FrameSeries), or leave out the site."
)
AT_THE_POINTING = (
    "The target is taken to be at the header's position; each arcminute from there changes bjd_tdb "
    "by up to 0.15 s."
)
_RADIANS_PER_DAY = 2 * np.pi * 1.00273790935
#: A warning suggests a corrected site or position if that reproduces the header's airmass to the
#: first fraction, while the stated one misses by the second. The margins allow for headers that
#: round the airmass, or give it for the start.
_AGREES, _DISAGREES = 0.03, 0.1


def on_the_sky(target: Any, position: tuple[float, float], wcs: WCS | None) -> SkyCoord | None:
    """Return the target's place on the sky, if it was given so or the frames have a WCS."""
    if not isinstance(target, SkyCoord) and wcs is not None and wcs.has_celestial:
        target = wcs.celestial.pixel_to_world(*position)
    return target if isinstance(target, SkyCoord) else None  # astropy may not know the WCS's frame


@dataclass(frozen=True)
class Sightline:
    """The site and the target's place on the sky, as far as they are known."""

    site: EarthLocation | None
    position: SkyCoord | None
    #: Whether the user gave the site, and whether the position is only the header's.
    site_given: bool = False
    position_stated: bool = False

    @classmethod
    def of(
        cls, stream: FrameStream, site: Any, coordinates: Any, target: SkyCoord | None
    ) -> Sightline:
        """Return the site and position from the arguments, or else from the header."""
        if coordinates is not None and not (
            isinstance(coordinates, SkyCoord) and coordinates.size == 1
        ):
            raise InputError(_NO_COORDINATES)
        known = [place for place in (coordinates, target) if isinstance(place, SkyCoord)]
        position = known[0].reshape(()) if known else stated_position(stream)
        if site is not None:
            site = parse_site(site)
            if position is None:
                raise InputError(_NO_COORDINATES)
            if stream.n_frames is not None and stream.times().start is None:
                raise InputError(_NO_DATE.format(stream.name))
            return cls(site, position, True, not known)
        stated = stated_site(cards_of(stream))
        if coordinates is not None and not stated:
            warn(
                f"The header of {stream.name} gives no site, so there is no airmass and no "
                "bjd_tdb. Give the site (--site) with the coordinates."
            )
        return cls(parse_site(stated) if stated else None, position, False, not known)

    def columns(self, stream: FrameStream, times: Time | None) -> dict[str, Any]:
        """Return ``bjd_tdb`` and ``airmass`` at these times, if what they need is known."""
        if times is None and self.site_given:
            warn(_NO_DATE.format(stream.name))
        if times is None or self.site is None or self.position is None:
            return {}
        sky = _DailyCircle.of(times[0], (times - times[0]).sec, self.site, self.position)
        airmass = sky.airmass(sky.longitude, sky.right_ascension)
        self._warn_if_wrong(sky, airmass, stream)
        dates = barycentric_dates(times, self.site, self.position)
        return {"bjd_tdb": dates << u.day, "airmass": airmass}

    def likely_airmass(self, times: FrameTimes, frames: np.ndarray) -> np.ndarray:
        """Return the airmass of some frames: computed, or else the headers', or else 1."""
        airmass, start = np.full(len(frames), np.nan), times.start
        if frames.size and all(x is not None for x in (self.site, self.position, start)):
            assert times.elapsed is not None
            sky = _DailyCircle.of(start, times.elapsed[frames], self.site, self.position)
            airmass = sky.airmass(sky.longitude, sky.right_ascension)
        # If the target is ever below the horizon, all the computed airmasses are suspect.
        if np.isnan(airmass).any() and times.airmasses is not None:
            airmass = times.airmasses[frames]
        return np.ones(len(frames)) if np.isnan(airmass).any() else airmass

    def _warn_if_wrong(self, sky: _DailyCircle, airmass: np.ndarray, stream: FrameStream) -> None:
        """Warn of a target below the horizon, or a mistake that the header's airmass shows."""
        longitude, ra = sky.longitude, sky.right_ascension
        slips = {
            f"the longitude of {np.degrees(longitude):.2f} degrees east has the wrong sign": (
                sky.airmass(-longitude, ra)
            )
        }
        if self.position_stated and ra < np.radians(24):
            slips["the header's right ascension is in hours"] = sky.airmass(longitude, 15 * ra)
        way_out = "Give the site, with west negative, and the coordinates (--site, --coordinates)."
        if n_below := np.count_nonzero(np.isnan(airmass)):
            causes = [cause for cause, other in slips.items() if np.isfinite(other).all()]
            cause = (
                ", or ".join(causes) or "the times are not UTC, or the site or position is wrong"
            )
            warn(
                f"The target is below the horizon in {n_below} of the {len(airmass)} bins of "
                f"{stream.name}, so their airmass is NaN, and bjd_tdb is in doubt. Probably "
                f"{cause}. {way_out}"
            )
            return
        stated = stream.times().airmasses
        # An airmass of exactly 1 is what programs write when they do not know it.
        if stated is not None and stated[0] > 1 and abs(airmass[0] / stated[0] - 1) > _DISAGREES:
            for cause, other in slips.items():
                if abs(other[0] / stated[0] - 1) < _AGREES:
                    warn(
                        f"The airmass of {stream.name} comes out as {airmass[0]:.2f}, but its "
                        f"header says {stated[0]:.2f}, as it would if {cause}. {way_out}"
                    )


@dataclass(frozen=True)
class _DailyCircle:
    """The target's path across the sky, in radians. Its apparent place is that of mid-run."""

    #: Greenwich sidereal time in each bin.
    sidereal: np.ndarray
    longitude: float
    latitude: float
    right_ascension: float
    declination: float

    @classmethod
    def of(
        cls, start: Time, seconds: np.ndarray, site: EarthLocation, position: SkyCoord
    ) -> _DailyCircle:
        with offline():
            halfway = float(seconds[len(seconds) // 2])
            middle = (start + halfway * u.s).utc
            middle.delta_ut1_utc = 0.0  # under 0.9 s, or 14 arcseconds
            place = SkyCoord(position.icrs.ra, position.icrs.dec).transform_to(TETE(obstime=middle))
            days = (seconds - halfway) / DAY
            sidereal = middle.sidereal_time("apparent", "greenwich").rad + _RADIANS_PER_DAY * days
        return cls(sidereal, site.lon.rad, site.lat.rad, place.ra.rad, place.dec.rad)

    def airmass(self, longitude: float, right_ascension: float) -> np.ndarray:
        """Return the airmass by Young (1994, Appl. Opt. 33, 1108), or NaN below the horizon."""
        hour_angle = self.sidereal + longitude - right_ascension
        cos_z = np.cos(self.latitude) * np.cos(self.declination) * np.cos(hour_angle)
        cos_z += np.sin(self.latitude) * np.sin(self.declination)
        cos_z[cos_z < 0] = np.nan
        return np.polyval([1.002432, 0.148386, 0.0096467], cos_z) / np.polyval(
            [1, 0.149864, 0.0102963, 0.000303978], cos_z
        )
