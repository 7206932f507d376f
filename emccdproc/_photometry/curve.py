"""Raw frames to a light curve in one call."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData
from astropy.table import QTable
from astropy.wcs import WCS
from scipy import spatial

from .._detector.model import EMGainModel, error_of
from .._errors import InputError, warn
from .._estimator.monitor import GainMonitor
from .._field.pixels import Cube, CubeReader, Pixels
from .._io import FrameStream
from .._io.attachments import keep_outliers
from .._io.binning import Binning
from .._io.place import parse_site
from .._io.times.barycentre import barycentric_dates
from .._observation import Findings, Observation, report
from .._pipeline import Progress
from .._preprocess.cosmic_rays import require_some_kept
from .._preprocess.geometry import Section
from .._preprocess.selection import FrameSet
from .._units import number, whole_number
from .._version import __version__
from .field import Field
from .finder import finder_chart
from .matching import Request, parse_motion, parse_positions
from .provenance import provenance
from .series import Gains
from .sums import BinSums
from .table import measured_columns

_METHODS = ("auto", "weighted", "aperture")
# Small windows would otherwise come in batches of many minutes.
_LONGEST_BATCH = 4096
# The field is learnt from up to this many batches, which are kept in memory, or from this share
# of a run that can be read again.
_KEPT_BATCHES, _LEARNING_SHARE = 4, 0.25
_NO_COORDINATES = "Barycentric times need the target's place on the sky: give its coordinates."
_NO_DATE = (
    "{} has no date, so there are no barycentric times. Give the start of the first frame "
    "(--start, or FrameSeries), or leave out the site."
)


def light_curve(
    frames: Any,
    model: EMGainModel,
    target: Any,
    *,
    comparisons: Any = (),
    frames_per_bin: int = 1,
    method: str = "auto",
    aperture_radius: float | None = None,
    search_radius: float | None = None,
    fwhm: float | None = None,
    sky: Any = None,
    track: bool = True,
    motion: Any = None,
    site: Any = None,
    coordinates: SkyCoord | None = None,
    dark: Any = None,
    flat: Any = None,
    mask: Any = None,
    overscan: Any = None,
    trim: Any = None,
    drift: str | None = "frame",
    cosmic_rays: bool = True,
    protect: Any = None,
    exclude: Any = None,
    follow_gain: bool | None = None,
    threads: int | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> QTable:
    """Measure a star in every frame or time bin of raw EMCCD frames, in bounded memory.

    The field is followed through drift, jitter, jumps, rotation, a meridian flip and cloud. Each
    star is fitted together with its neighbours. Pixels are weighted by the stars' measured image,
    whatever its shape, and by the camera's true noise. See :doc:`/guide/photometry`.

    Parameters
    ----------
    frames : frames in any form
        As for `count_photons`, in the order in which they were taken.
    model : `EMGainModel`
        The camera.
    target : (float, float) or `~astropy.coordinates.SkyCoord`
        Roughly where the star is at the start of the run: (x, y) from 0, in the untrimmed frames.
    comparisons : sequence of positions, `~astropy.coordinates.SkyCoord` or "auto"
        The stars to divide by. ``"auto"`` takes up to five bright and isolated ones.
    frames_per_bin : int
        The frames that are averaged into each row; the last row holds the remainder.
    method : {"auto", "weighted", "aperture"}
        ``"auto"`` is the same as ``"weighted"``, which has the least noise. ``"aperture"`` sums
        the light in a circle, less that of the neighbours, and suits a target that is extended.
    aperture_radius : float, optional
        In pixels. The default follows the seeing, and is 1.6 times the stars' width. In ordinary
        seeing, that width is a little more than the FWHM. The weighted method uses the aperture to
        check and correct its fluxes.
    search_radius : float, optional
        How far from its given position a star may be. The default is 4.5 pixels or 1.5 FWHM.
    fwhm : float, optional
        A first guess in pixels. It is needed only if no star can be seen at all.
    sky : float or `~astropy.units.Quantity`, optional
        A known sky in electrons per pixel per frame. The default is to measure it in each frame.
    track : bool
        Follow the field's position and the seeing.
    motion : 0, (float, float) or `~astropy.units.Quantity`, optional
        The target's motion among the stars. By default it is measured, and 0 holds the target
        fixed. For one that is too faint to see, give its rate (dx, dy) in pixels per frame, or as a
        Quantity in pixels per second.
    site : `~astropy.coordinates.EarthLocation` or (float, float, float), optional
        The observatory, or its longitude, latitude and height in degrees and metres. With it, the
        table has the column ``bjd_tdb``.
    coordinates : `~astropy.coordinates.SkyCoord`, optional
        The target on the sky, for ``bjd_tdb``. The default is ``target``, or the frames' WCS.
    dark, flat, mask
        As for `count_photons`. Without a dark, the dark charge counts as sky.
    overscan, trim, drift, cosmic_rays, protect, exclude, follow_gain, threads, client, progress
        As for `count_photons`.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each bin: ``first_frame`` and ``n_frames``; ``elapsed`` and ``time`` of
        mid-exposure, where known; ``flux`` and ``flux_err`` of the whole star in electrons per
        frame; ``sky`` per pixel; the target's ``x`` and ``y``; ``fwhm``; and ``flags`` (see
        `LightCurveFlag`). With comparisons also ``relative_flux`` and ``relative_flux_err``, over
        their combined flux, and ``flux_1``, ``flux_err_1``, ``flags_1`` and so on.
        ``meta["assumed"]`` says what had to be assumed, if anything. ``meta`` also has the object,
        filter, exposure, site, position, files and model: see :doc:`/guide/photometry`.

    Warns
    -----
    EMCCDWarning
        When a star is not seen, is saturated or is much wider than the others; when a comparison
        varies; when the field is often lost; or when the frames have no room for the sky.

    Examples
    --------
    >>> import numpy as np
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> y, x = np.indices((40, 60))
    >>> star = lambda x0: np.exp(-((x - x0) ** 2 + (y - 20) ** 2) / 4) / (4 * np.pi)
    >>> frames = em.simulate_frames(0.1 + 20 * star(15) + 400 * star(45), model, 600, seed=1)
    >>> curve = em.light_curve(frames, model, (14, 21), comparisons=[(45, 20)], frames_per_bin=200)
    >>> print(np.round(curve["relative_flux"].data, 2))
    [0.05 0.05 0.05]
    """
    arguments = dict(locals())
    observation = Observation.of(frames, model, arguments, read_again=True, needs_light=True)
    if method not in _METHODS:
        raise InputError(f"method must be one of {_METHODS}, not {method!r}.")
    width = whole_number(frames_per_bin, "frames_per_bin")
    radius = _optional(aperture_radius, u.pix, "aperture_radius", least=1)
    stream, wcs = observation.stream, observation.wcs
    pixels = Pixels.of(observation)
    fwhm = _optional(fwhm, u.pix, "fwhm", least=0.7)
    for name, size in (("aperture_radius", radius), ("fwhm", fwhm)):
        if size is not None and size > max(pixels.mask.shape):
            raise InputError(f"The {name} of {size:g} pixels is larger than the frames.")
    geometry = pixels.preprocessor.geometry
    automatic = isinstance(comparisons, str) and comparisons == "auto"
    rate, per_second = parse_motion(motion)
    request = Request(
        positions=_positions(target, () if automatic else comparisons, stream.wcs, geometry.trim),
        choose_comparisons=automatic,
        search_radius=_optional(search_radius, u.pix, "search_radius", least=0),
        fwhm=fwhm,
        sky=_optional(sky, u.electron, "sky", least=0),
        unlit=0.0 if dark is not None else float(model.dark_charge.value),
        track=track,
        motion=rate,
        motion_per_second=per_second,
        aperture_radius=radius,
        in_aperture=method == "aperture",
    )
    if site is not None:
        site = parse_site(site)
        if _coordinates(coordinates, target, request.positions[0], wcs) is None:
            raise InputError(_NO_COORDINATES)
        if stream.n_frames is not None and stream.times().start is None:
            raise InputError(_NO_DATE.format(stream.name))
    elif coordinates is not None:
        raise InputError("coordinates are for barycentric times, which also need the site.")
    coordinates = _coordinates(coordinates, target, request.positions[0], wcs)

    field, monitor = Field(pixels, request), GainMonitor(pixels.preprocessor, follow_gain)
    cubes = _learn(field, observation)
    sums = BinSums(field, width, monitor, stream.n_frames)
    for cube in cubes:
        sums.add(cube)
        del cube
    if again := observation.without_lit_frames(sums.statistics):
        del sums, field
        arguments["frames"] = again
        return light_curve(**arguments)
    gain = monitor.finish(sums.gain, sums.statistics)
    findings = Findings(sums.statistics, sums.clip, gain)
    outliers = report(observation, findings, frames_per_bin=width)

    first = np.arange(0, sums.statistics.n_frames, width)
    n_frames = np.diff(first, append=sums.statistics.n_frames)
    middles = (first + (n_frames - 1) / 2) / sums.gain_stride
    gains = Gains(*(ratio(middles).astype(np.float32) for ratio in (gain.apparent, gain.adopted)))
    del first, middles
    # The sums are freed before the times take up their room.
    measured, meta = measured_columns(sums, n_frames, field, gains)
    del n_frames, gains
    left_out = pixels.preprocessor.left_out(sums.statistics)
    table = _time_columns(stream, width, left_out)
    if site is not None and "time" in table:
        table["bjd_tdb"] = barycentric_dates(table["time"], site, coordinates) << u.day
    elif site is not None:
        warn(_NO_DATE.format(stream.name))
    model_error = gain.error_kept * error_of(model, "response") / float(model.response.value)
    meta["scaleerr"] = math.hypot(model_error, gain.scale_error, field.catalogue.psf.scale_error)
    meta |= {"gain": gain.cards()["EMGNUSED"], "version": __version__}
    meta |= {key: value for key, value in stream.times().meta.items() if key != "assumed"}
    meta |= provenance(stream, pixels.preprocessor, left_out, site, coordinates)
    curve = QTable(table | measured, meta=meta, copy=False)
    keep_outliers(curve, outliers)
    return curve


def _time_columns(stream: FrameStream, width: int, left_out: FrameSet) -> dict[str, Any]:
    """The frames and times of each bin, without the frames that are left out."""
    times = stream.times()
    table = times.columns(width)
    if left_out.ranges:
        table["n_frames"] = left_out.kept(table["n_frames"])
        if "elapsed" in table:
            table["elapsed"] = (
                times.bin_middles(Binning(width), left_out.among(0, len(times))) * u.s
            )
        if "time" in table:
            table["time"] = times.start + table["elapsed"]
    return table


def find_stars(
    frames: Any,
    model: EMGainModel,
    *,
    dark: Any = None,
    flat: Any = None,
    mask: Any = None,
    overscan: Any = None,
    trim: Any = None,
    drift: str | None = "frame",
    cosmic_rays: bool = True,
    protect: Any = None,
    exclude: Any = None,
    threads: int | None = None,
) -> tuple[QTable, CCDData]:
    """Find the stars at the start of a run, to choose a target and comparisons for `light_curve`.

    Parameters
    ----------
    frames : frames in any form
        Only the first are read: as many as it takes to measure the stars' image well.
    model : `EMGainModel`
        The camera.
    dark, flat, mask, overscan, trim, drift, cosmic_rays, protect, exclude, threads
        As for `light_curve`.

    Returns
    -------
    stars : `~astropy.table.QTable`
        Every star in the first frame, from the brightest down: ``number``, ``x``, ``y``, a rough
        ``flux`` and ``flux_err`` in electrons per frame, ``saturated``, and ``suitable``. A star is
        suitable as a comparison if it is unsaturated, isolated, clear of the edge and as wide as
        the others. The rows can be given to `light_curve` as positions. ``meta["fwhm"]`` is the
        seeing in pixels, and ``left`` and ``top`` are the first pixel of a trimmed image.
    image : `~astropy.nddata.CCDData`
        The mean of the aligned frames, for `~emccdproc.plots.plot_finder_chart`.

    Examples
    --------
    >>> import numpy as np
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> y, x = np.indices((40, 60))
    >>> star = lambda x0: np.exp(-((x - x0) ** 2 + (y - 20) ** 2) / 4) / (4 * np.pi)
    >>> frames = em.simulate_frames(0.1 + 20 * star(15) + 400 * star(45), model, 200, seed=1)
    >>> stars, image = em.find_stars(frames, model)
    >>> print(np.round(stars["x"]))
    [45. 15.] pix
    """
    observation = Observation.of(frames, model, locals())
    pixels = Pixels.of(observation)
    request = Request(unlit=0.0 if dark is not None else float(model.dark_charge.value))
    field = Field(pixels, request, fit_all=True)
    _learn(field, observation)
    return finder_chart(field, observation.wcs)


def _optional(value: Any, unit: u.UnitBase, name: str, least: float) -> float | None:
    return None if value is None else number(value, unit, name, least=least)


def _positions(
    target: Any, comparisons: Any, wcs: WCS | None, trim: Section
) -> tuple[tuple[float, float], ...]:
    positions = parse_positions(target, "The target", wcs, trim)
    if len(positions) != 1:
        raise InputError(f"The target must be one position, not {len(positions)}.")
    positions += parse_positions(
        () if comparisons is None else comparisons, "A comparison", wcs, trim
    )
    for first, second in sorted(spatial.KDTree(positions).query_pairs(1)):
        if math.dist(positions[first], positions[second]) < 1:
            x, y = positions[first][0] + trim[1].start, positions[first][1] + trim[0].start
            raise InputError(f"The star at x = {x:g}, y = {y:g} is given twice.")
    return tuple(positions)


def _coordinates(
    given: Any, target: Any, position: tuple[float, float], wcs: WCS | None
) -> SkyCoord | None:
    """The target on the sky, if that is known."""
    if given is None and isinstance(target, SkyCoord):
        given = target
    elif given is None and wcs is not None and wcs.has_celestial:
        place = wcs.celestial.pixel_to_world(*position)
        given = place if isinstance(place, SkyCoord) else None  # astropy may not know its frame
    if given is None:
        return None
    if not isinstance(given, SkyCoord) or given.size != 1:
        raise InputError(_NO_COORDINATES)
    return given.reshape(())


def _learn(field: Field, observation: Observation) -> Iterator[Cube]:
    """Learn the field from the start of the run, and return all the cubes from the first."""
    stream, driver, preprocessor = observation.stream, observation.driver, observation.preprocessor
    size, n_frames = min(preprocessor.batch_size, _LONGEST_BATCH), stream.n_frames
    if n_frames:
        require_some_kept(int(preprocessor.options.exclude.among(0, n_frames).sum()), n_frames)

    def read() -> Iterator[Cube]:
        batches = driver.batches(stream, size)
        for cubes in driver.states(CubeReader(field.pixels), batches, most_ahead=1):
            yield cubes.pop()

    unread, kept, n_read, n_used = read(), deque[Cube](), 0, 0
    patience = max(_KEPT_BATCHES * size, _LEARNING_SHARE * (n_frames or 0) * stream.rereadable)
    for cube in unread:
        field.learn(cube)
        n_read, n_used = n_read + 1, n_used + int(cube.kept.sum())
        kept.append(cube)
        if n_read > _KEPT_BATCHES and stream.rereadable:
            kept.clear()
        if field.is_known or field.is_spent or n_used >= patience:
            break
    field.start(stream.name)
    if len(kept) < n_read:
        return read()
    return itertools.chain((kept.popleft() for _ in range(len(kept))), unread)
