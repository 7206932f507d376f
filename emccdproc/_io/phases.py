"""Labels for the frames of a periodic source, by the phase at the middle of each exposure."""

from __future__ import annotations

import datetime
import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time

from .._errors import InputError, warn
from .._units import whole_number
from .place import cards_of, parse_site, stated_position, stated_site
from .settings import SAME_EXPOSURE
from .stream import FrameStream, open_frames
from .times.barycentre import barycentric_delays
from .times.dates import DAY
from .times.offline import offline
from .times.resolution import FrameTimes

#: An epoch that is a plain number is a modified Julian date from the first of these values on, and
#: a Julian date from the second.
_LEAST_MJD, _LEAST_JD = 15_000, 2_400_000
#: Frames that are locked to the period can all lie on the edges of bins, where rounding would
#: scatter them to either side. So a frame counts as on an edge from these seconds before it, which
#: is a few roundings of a Unix time; but from no more than this share of a bin.
_ROUNDING_SECONDS, _MOST_MARGIN = 1e-6, 1e-3
#: The Earth's orbital speed over that of light, and the seconds in which light crosses its orbit.
_EARTH_SPEED, _ORBIT_SECONDS = 1e-4, 998.0


def phase_groups(
    frames: Any,
    period: Any,
    epoch: Any,
    n_bins: int,
    *,
    period_derivative: float = 0.0,
    site: Any = None,
    coordinates: SkyCoord | None = None,
) -> np.ndarray:
    """Label each frame with its bin of phase, for the ``groups`` of `count_photons`.

    The phase is ``t / P - Pdot t**2 / (2 P**2)``, where ``t`` runs from the epoch to the middle of
    the exposure. Only headers and time stamps are read, but an iterator is used up.

    Parameters
    ----------
    frames : frames in any form
        As in `count_photons`. They need times: see `frame_times`.
    period : float or `~astropy.units.Quantity`
        In seconds, at the epoch. A Quantity may also be a frequency.
    epoch : `~astropy.time.Time`, str, float or `~astropy.units.Quantity`
        The moment of phase 0. Text is a date in UTC. A number is a Julian date or a modified one:
        in TDB if the times are barycentric, and otherwise in UTC. A number under 15,000, or a
        Quantity in a unit other than days, counts seconds from the start of the first frame.
    n_bins : int
        The number of bins in a period. Bin ``k`` runs from phase ``k / n_bins``.
    period_derivative : float
        In seconds per second.
    site : `~astropy.coordinates.EarthLocation` or (float, float, float), optional
        The observatory: degrees east and north, and metres.
    coordinates : `~astropy.coordinates.SkyCoord`, optional
        The source. With this or the site, the times are barycentric, and the header supplies the
        other. If the header has both, that also holds for an epoch that is a Julian date or in TDB.

    Returns
    -------
    `~numpy.ndarray`
        An integer from 0 to ``n_bins - 1`` for each frame.

    Warns
    -----
    EMCCDWarning
        If an exposure or the step of the stamps' clock is longer than a bin, or a bin is empty.

    Examples
    --------
    >>> import numpy as np
    >>> import emccdproc as em
    >>> run = em.FrameSeries(np.full((8, 8, 8), 500), exposure=0.01, cycle=0.01)
    >>> em.phase_groups(run, period=0.04, epoch=0, n_bins=4)
    array([0, 1, 2, 3, 0, 1, 2, 3])
    """
    n_bins, period = whole_number(n_bins, "n_bins"), _seconds(period)
    stream = open_frames(frames, same_exposure=False)
    times = stream.times()
    if times.elapsed is None or not np.isfinite(times.elapsed).all():
        raise InputError(
            f"{stream.name} has no time for its frames, so they cannot be folded. Give their start "
            "and cycle, or their times, with FrameSeries (--start, --cycle, --times)."
        )
    since = _since_epoch(stream, times, epoch, site, coordinates, period / n_bins) / period
    phases = (since - float(period_derivative) * since**2 / 2) % 1
    if not np.isfinite(phases).all():
        raise InputError("The epoch and the period's derivative must be finite.")
    margin = min(_ROUNDING_SECONDS * n_bins / period, _MOST_MARGIN)
    labels = (phases * n_bins + margin).astype(int) % n_bins
    _warn_if_coarse(times, labels, period, n_bins)
    return labels


def _seconds(period: Any) -> float:
    try:
        if isinstance(period, u.Quantity) and period.unit.is_equivalent(u.Hz):
            period = 1 / period
        seconds = float(u.Quantity(period, u.s).value)
    except (TypeError, ValueError):
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"period must be a positive time, such as 0.033 seconds, not {period!r}.")
    return seconds


def _since_epoch(
    stream: FrameStream, times: FrameTimes, epoch: Any, site: Any, coordinates: Any, width: float
) -> np.ndarray:
    """Return the seconds from the epoch to each mid-exposure, for bins of ``width`` seconds."""
    assert times.elapsed is not None
    moment = _parse_epoch(epoch)
    is_dynamical = isinstance(moment, Time) and moment.scale in ("tdb", "tcb")
    is_number = isinstance(moment, tuple)
    place = _place(stream, site, coordinates, from_header=is_dynamical or is_number)
    if isinstance(moment, float) and place is None:
        return times.elapsed - moment
    if (start := times.start) is None:
        raise InputError(
            f"The frames of {stream.name} have no date. Give it with FrameSeries (--start); or "
            "give the epoch in seconds from the first frame, and no site."
        )
    with offline():
        if isinstance(moment, tuple):
            moment = Time(*moment, format="jd", scale="utc" if place is None else "tdb")
        if place is None:
            if is_dynamical:
                warn(
                    "The epoch is barycentric, but the frames' times are not, so the phases are "
                    "off by up to 8 minutes and drift. Give the site and the source's coordinates."
                )
            since = times.elapsed + float((start - moment).sec)
            drift = min(_EARTH_SPEED * float(np.abs(since).min()), _ORBIT_SECONDS)
            if is_number and drift > width:
                warn(
                    "The epoch is taken in UTC at the observatory, as the site or the source's "
                    "coordinates are not known. Between it and the run, the Earth's orbit may "
                    f"have moved the phases by {drift:.2g} s, which is more than a bin. For a "
                    "source in the sky, give both. Otherwise give the epoch as a date."
                )
            return since
        moments = start + np.append(0, times.elapsed) * u.s
        delays = barycentric_delays(moments, *place)
        if isinstance(moment, float):
            return times.elapsed + delays[1:] - delays[0] - moment
        atomic, zero = start.tai, moment.tdb
        return (
            times.elapsed + delays[1:] + DAY * ((atomic.jd1 - zero.jd1) + (atomic.jd2 - zero.jd2))
        )


def _parse_epoch(epoch: Any) -> Time | tuple[float, float] | float:
    """Return a moment, the two parts of a Julian date, or seconds from the first frame's start."""
    try:
        if isinstance(epoch, Time | str | datetime.datetime | np.datetime64):
            return Time(epoch).reshape(())
        if isinstance(epoch, u.Quantity) and (epoch.unit != u.day or epoch.value < _LEAST_MJD):
            return float(epoch.to_value(u.s))
        number = float(u.Quantity(epoch, u.day).value)
    except (TypeError, ValueError):
        number = math.nan
    if not abs(number) < 1.1 * _LEAST_JD:
        raise InputError(
            "epoch must be a Time, a date such as '2024-03-01T04:00:00', a Julian date, or seconds "
            f"from the start of the first frame; not {epoch!r}."
        )
    if number < _LEAST_MJD:
        return number
    return (2_400_000.5 if number < _LEAST_JD else 0.0), number


def _place(
    stream: FrameStream, site: Any, coordinates: Any, *, from_header: bool
) -> tuple[EarthLocation, SkyCoord] | None:
    """Return the site and the source if the times are to be barycentric."""
    asked = site is not None or coordinates is not None
    if not (asked or from_header):
        return None
    site = stated_site(cards_of(stream)) or None if site is None else site
    coordinates = stated_position(stream) if coordinates is None else coordinates
    if coordinates is not None and not (
        isinstance(coordinates, SkyCoord) and coordinates.size == 1
    ):
        raise InputError(
            "coordinates must be one SkyCoord, such as SkyCoord(83.633, 22.014, unit='deg'), not "
            f"{coordinates!r}."
        )
    if site is not None and coordinates is not None:
        return parse_site(site), coordinates.reshape(())
    if asked:
        lacking = "the site" if site is None else "the source's coordinates"
        raise InputError(f"Barycentric phases also need {lacking}. The header does not say.")
    return None


def _warn_if_coarse(times: FrameTimes, labels: np.ndarray, period: float, n_bins: int) -> None:
    width, exposure = period / n_bins, float(np.nanmax(np.append(times.exposures, 0)))
    if exposure > (1 + SAME_EXPOSURE) * width:
        warn(
            f"The exposure of {exposure:.4g} s is longer than a phase bin of {width:.4g} s, so the "
            "profile is smoothed over several bins. Take shorter exposures, or fewer bins."
        )
    if times.tick > width:
        warn(
            f"The frames' time stamps have a precision of only {times.tick:.4g} s, which is "
            f"coarser than a phase bin of {width:.4g} s, and the phases may be off by that much. "
            "Give a better start or better times with FrameSeries (--start, --times)."
        )
    if n_empty := n_bins - len(np.unique(labels)):
        warn(
            f"{n_empty} of the {n_bins} phase bins get no frame, and will have no plane. The run "
            "is too short, or the period is close to a multiple of the frames' cycle."
        )
