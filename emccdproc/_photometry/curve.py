"""Raw frames to a light curve in one call."""

from __future__ import annotations

from typing import Any

from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData
from astropy.table import QTable

from .._detector.model import EMGainModel
from .._field.pixels import CUBE_MEMORY, Pixels
from .._observation import Observation
from .._pipeline import Progress
from .field import Field
from .finder import finder_chart
from .matching import Request
from .run import CurveRun, learn_field


def light_curve(
    frames: Any,
    model: EMGainModel,
    target: Any,
    *,
    comparisons: Any = (),
    check: Any = None,
    magnitudes: Any = None,
    frames_per_bin: int = 1,
    time_bin_size: Any = None,
    method: str = "auto",
    aperture_radius: float | None = None,
    search_radius: float | None = None,
    fwhm: float | None = None,
    sky: Any = None,
    track: bool = True,
    motion: Any = None,
    site: Any = None,
    coordinates: SkyCoord | None = None,
    diameter: Any = None,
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
    check : (float, float) or `~astropy.coordinates.SkyCoord`, optional
        A steady star that is treated like the target, to show how far the curve can be trusted.
    magnitudes : sequence of float, optional
        One for each comparison, with NaN or `None` where it is unknown. They set the scale of
        the column ``mag``.
    frames_per_bin : int
        The frames that are averaged into each row; the last row holds the remainder.
    time_bin_size : float or `~astropy.units.Quantity`, optional
        The seconds in each row, in place of ``frames_per_bin``. The bins begin anew after a pause.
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
        The observatory, or its longitude east, latitude and height in degrees and metres, for
        ``airmass`` and ``bjd_tdb``. The default is the header's.
    coordinates : `~astropy.coordinates.SkyCoord`, optional
        The target on the sky. The default is ``target``, the frames' WCS, or the header's position.
    diameter : float or `~astropy.units.Quantity`, optional
        The telescope's aperture in metres, to predict scintillation if the stars cannot show it.
        The default is the header's.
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
        their combined flux, and ``flux_1``, ``flux_err_1``, ``flags_1`` and so on. Where what
        they need is known, also ``bjd_tdb``, ``airmass``, ``mag`` and ``mag_err``, and the check
        star's columns, which begin with ``check_``. The errors include scintillation;
        ``flux_err_photon`` and ``relative_flux_err_photon`` do not.
        ``meta["assumed"]`` says what had to be assumed, if anything. ``meta`` also has the object,
        filter, exposure, site, position, files and model: see :doc:`/guide/photometry`.

    Warns
    -----
    EMCCDWarning
        When a star is not seen, is saturated or is much wider than the others; when a comparison
        or the check star varies; when the magnitudes contradict the fluxes; when the target is
        below the horizon; when the field is often lost; or when there is no room for the sky.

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
    run = CurveRun(observation, arguments)
    run.measure()
    if again := observation.without_lit_frames(run.sums.statistics):
        del run
        arguments["frames"] = again
        return light_curve(**arguments)
    return run.curve()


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
    pixels = Pixels.of(observation, CUBE_MEMORY)
    request = Request(unlit=0.0 if dark is not None else float(model.dark_charge.value))
    field = Field(pixels, request, fit_all=True)
    learn_field(field, observation)
    first = observation.preprocessor.options.exclude.first_outside()
    return finder_chart(field, observation.referred_to(first).wcs)
