"""Speckle interferometry in one call."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from .._counting.alongside import WithCounts
from .._counting.reducer import Counter
from .._detector.model import EMGainModel
from .._errors import InputError, warn
from .._io import Readable, open_frames
from .._io.attachments import keep_outliers
from .._io.cards import set_cards
from .._observation import Findings, Observation, report
from .._pipeline import Driver, Progress
from .._strategies.base import recipe_of
from .._strategies.whole_stack import Optimal
from .._units import number
from .analysis import analyse
from .astrometry import Plate
from .findings import warn_of_spectra, without_speckles
from .products import make_result
from .reducer import Spectra, SpectrumReducer
from .reference import Reference
from .result import SpeckleResult
from .window import LEAST_SIDE, Discs, Window

#: The smallest width and height of a frame, in pixels, that can hold a seeing disc.
_LEAST_SIZE = 16
# Frames with fewer pixels to the diffraction limit are aliased at every frequency.
_LEAST_LIMIT = 1.2


def speckle_interferometry(
    frames: Any,
    model: EMGainModel,
    *,
    reference: Any = None,
    pixel_scale: float | u.Quantity | None = None,
    orientation: float | u.Quantity | None = None,
    mirrored: bool = False,
    diffraction_limit: float | u.Quantity | None = None,
    bispectrum: bool = True,
    whole_frame: bool = False,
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
) -> SpeckleResult:
    """Find and measure a star's close companions in short exposures.

    The frames' mean power spectrum, less the camera's photon bias, is fitted with the fringes of
    as many stars as it shows, and the bispectrum tells on which side each lies.
    Errors come from the scatter of 32 subsets of the frames.

    Parameters
    ----------
    frames, model
        As in `count_photons`. The seeing discs should lie well inside the frames.
    reference : frames, optional
        A single star, through the same optics and in frames of the same size. Its seeing and
        brightness may differ. Without it, the speckles' transfer function is taken to be smooth.
    pixel_scale : float or `~astropy.units.Quantity`, optional
        Arcseconds per pixel. The default is to take scale and orientation from the frames' WCS.
    orientation : float or `~astropy.units.Quantity`, optional
        With ``pixel_scale``: the position angle of the +y axis, in degrees east of north. The
        default is 0.
    mirrored : bool
        With ``pixel_scale``: whether east is clockwise from north, with +x right and +y up.
    diffraction_limit : float or `~astropy.units.Quantity`, optional
        The shortest wavelength over the telescope's diameter, in pixels or as an angle. The default
        is measured from the power spectrum.
    bispectrum : bool
        `False` is faster, but leaves the quadrants open and gives no image.
    whole_frame : bool
        Whether to search all of each frame. The default is a window about the stars that the long
        exposure shows, which has less noise and needs less memory. The contrast curve ends there.
    dark, flat, mask, overscan, trim, drift, cosmic_rays, protect, exclude, follow_gain
        As in `count_photons`. All but ``exclude`` hold for the reference too. Whatever is the same
        in every frame is left out of the fit, so ``dark`` does not change the companions.
    threads, client, progress
        As in `count_photons`.

    Returns
    -------
    `SpeckleResult`

    References
    ----------
    Labeyrie (1970), A&A 6, 85. Lohmann, Weigelt & Wirnitzer (1983), Appl. Opt. 22, 4028.

    Examples
    --------
    Each frame here is a pair of stars, seen through random phases over a round pupil.

    >>> import numpy as np
    >>> from scipy.ndimage import gaussian_filter
    >>> import emccdproc as em
    >>> pupil = np.hypot(*np.indices((24, 24)) - 11.5) < 12
    >>> white = np.random.default_rng(1).normal(0, 20, (300, 24, 24))
    >>> phases = gaussian_filter(white, (0, 3, 3), mode="wrap")
    >>> waves = np.fft.fft2(pupil * np.exp(1j * phases), (48, 48))
    >>> point = np.fft.fftshift(abs(waves) ** 2, axes=(1, 2))
    >>> light = (point + 0.25 * np.roll(point, (3, -5), axis=(1, 2))) / 1000
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> result = em.speckle_interferometry(em.simulate_frames(light, model, 300, seed=1), model)
    >>> print("{dx:.1f}, {dy:.1f}, {delta_mag:.1f}".format(**result.companions[0]))
    -5.0 pix, 3.0 pix, 1.5 mag
    """
    arguments = dict(locals())
    target = Observation.of(frames, model, arguments, read_again=True, needs_light=True)
    if min(shape := target.geometry.trimmed_shape) < _LEAST_SIZE:
        raise InputError(
            f"{target.name}: the frames are {shape[1]} by {shape[0]} pixels. Speckle "
            f"interferometry needs at least {_LEAST_SIZE} each way, to hold the seeing disc."
        )
    plate = Plate.given(pixel_scale, orientation, mirrored)
    plate = plate or Plate.of_wcs(target.wcs, np.array(shape[::-1]) / 2)
    cutoff, single = _cutoff(diffraction_limit, plate), None
    if reference is not None:
        single = _reference_frames(reference, target, arguments)
        target = replace(target, driver=_with_other_runs(target.driver, 0, single.stream.n_frames))
    spectra, model, findings = _reduce(target, bool(bispectrum), shape if whole_frame else None)
    calibration = None if single is None else _calibrate(single, cutoff, spectra.shape)
    analysis = analyse(spectra, model, cutoff, calibration)
    outliers = report(target, findings)
    warn_of_spectra(analysis, target.name)
    times = target.stream.quiet_times()
    header = target.dated_header("speckle interferometry", times, findings.statistics)
    set_cards(header, EMSPKREF=calibration is not None, **findings.gain.cards())
    result = make_result(analysis, replace(target, header=header), model, plate)
    keep_outliers(result.power_spectrum, outliers)
    return result


def _reduce(
    observation: Observation, phases: bool, shape: tuple[int, int] | None
) -> tuple[Spectra, EMGainModel, Findings]:
    """Return `_reduce_in` for a window around the stars, of ``shape`` or large enough for all.

    The window is placed from the first frames. If the whole run shows it to be misplaced, the
    frames are read again.
    """
    stream, preprocessor = observation.stream, observation.preprocessor
    frame = preprocessor.geometry.trimmed_shape
    if shape == frame or max(frame) <= LEAST_SIDE:
        return _reduce_in(Window(frame, frame), observation, phases)
    batches = observation.driver.batches(stream, preprocessor.batch_size)
    head = [next(batches)]
    discs = Discs.in_batch(head[0], preprocessor)
    window = Window.around(discs, frame, shape)
    if discs is None and shape is None and stream.rereadable:
        # This pass only has to find the star, so a small window will do.
        window = Window(frame, (min(frame[0], LEAST_SIDE), min(frame[1], LEAST_SIDE)))
    rejoined = itertools.chain((head.pop() for _ in range(1)), batches)  # frees the first batch
    reduced = _reduce_in(window, observation, phases, rejoined)
    if window.is_whole:
        return reduced
    first, discs = discs, Discs.of(reduced[0].exposure)
    better = Window.around(discs, frame, shape)
    if first is not None and window.holds(discs):
        return reduced
    if stream.rereadable and better != window:
        del reduced
        reduced, window = _reduce_in(better, observation, phases), better
    if shape is None and not window.holds(discs):
        warn(
            f"{stream.name}: the window {window.label} was chosen from the first frames, but the "
            "whole run shows light outside it: the star moves, or there is another. An iterator "
            "cannot be read again. Give files or an array, or whole_frame=True."
        )
    return reduced


def _reduce_in(
    window: Window, observation: Observation, phases: bool, begun: Iterator[Readable] | None = None
) -> tuple[Spectra, EMGainModel, Findings]:
    """Return the frames' spectra, the model at the gain that they show, and what else was found."""
    stream, preprocessor, model = observation.stream, observation.preprocessor, observation.model
    response = None
    if observation.flat is not None or observation.unusable.any():
        flat = 1.0 if observation.flat is None else observation.flat.response
        response = np.where(observation.unusable, np.nan, flat).astype(np.float32)
    reducer = SpectrumReducer(preprocessor, stream.n_frames, phases, stream.name, window, response)
    counter = Counter(preprocessor, recipe_of(Optimal(False), model, observation.follow_gain))
    sums, counts = observation.driver.run(WithCounts(reducer, counter), begun or stream)
    if again := observation.without_lit_frames(counts.statistics):
        return _reduce_in(window, again, phases)
    gain = counter.gain(counts)
    if (ratio := gain.cards()["EMGNUSED"]) != 1:
        model = model.replace(response=model.response * ratio)
    statistics = without_speckles(counts.statistics)
    findings = Findings(statistics, counts.clip, gain, counter.recipe, speckles=True)
    return reducer.spectra(sums, model, counts.clip), model, findings


def _with_other_runs(driver: Driver, before: int | None, after: int | None) -> Driver:
    """Return a driver whose progress includes the frames of runs ``before`` and ``after`` it."""
    if (progress := driver.progress) is None:
        return driver

    def report(begun: int, total: int | None) -> None:
        whole = None if total is None or before is None or after is None else before + total + after
        progress((before or 0) + begun, whole)

    return Driver(driver.threads, driver.client, report)


def _cutoff(limit: Any, plate: Plate | None) -> float | None:
    """Return the cutoff in cycles per pixel, from the user's ``diffraction_limit``."""
    if limit is None:
        return None
    if getattr(limit, "unit", u.pix).is_equivalent(u.arcsec):
        if plate is None:
            raise InputError("A diffraction_limit as an angle needs a pixel_scale or a WCS.")
        limit = limit.to_value(u.arcsec) / plate.scale
    return 1 / number(limit, u.pix, "diffraction_limit, in pixels,", least=_LEAST_LIMIT)


def _reference_frames(frames: Any, target: Observation, arguments: dict[str, Any]) -> Observation:
    """Return the reference star's frames with the target's options."""
    stream = open_frames(frames)
    if stream.shape != target.shape:
        raise InputError(
            f"reference {stream.name}: the frames have shape {stream.shape}, but the target's have "
            f"{target.shape}. Cut them to one size, or leave the reference out."
        )
    # These two belong to the target's frames, which may have another exposure.
    single = Observation.of(
        stream, target.model, arguments | {"exclude": None, "dark": None}, read_again=True
    )
    return replace(single, driver=_with_other_runs(target.driver, target.stream.n_frames, 0))


def _calibrate(single: Observation, cutoff: float | None, shape: tuple[int, int]) -> Reference:
    """Reduce the reference star like the target, and check that it can serve."""
    stream, (spectra, model, findings) = single.stream, _reduce(single, False, shape)
    findings.statistics.outliers.bad_frames.warn(f"reference {stream.name}")
    analysis = analyse(spectra, model, cutoff)
    if analysis.search is None:
        raise InputError(
            f"No speckles stand out of the noise in the reference {stream.name}. Give a brighter "
            "star, or leave the reference out."
        )
    warn_of_spectra(analysis, f"reference {stream.name}", is_reference=True)
    for dx, dy, log_ratio in analysis.search.model.stars[:1]:
        warn(
            f"reference {stream.name}: there is a companion at +/-({dx:.1f}, {dy:.1f}) with "
            f"{np.exp(log_ratio):.2g} of its flux. It is divided out of the target, which is right "
            "for a ghost of the optics. If it is a star, choose another reference or none."
        )
    return Reference.of(analysis.search.model)
