"""The main task: frames to flux in one call."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from astropy.nddata import CCDData
from astropy.table import QTable

from .._detector.model import EMGainModel
from .._errors import AlignmentWarning, InputError, warn
from .._estimator.result import Estimate
from .._io import FrameStream, FrameTimes, open_frames
from .._io.attachments import keep_outliers
from .._io.binning import Binning
from .._io.labels import parse_groups
from .._io.times.period import bin_periods
from .._observation import Findings, Observation, Setup, report
from .._pipeline import Progress
from .._preprocess.memory import release_freed_memory
from .._strategies.base import Strategy, recipe_of
from .._strategies.whole_stack import as_strategy
from .._threads import together
from .._units import whole_number
from .aligned import AlignedRun, count_aligned, parse_align
from .bin_fluxes import BinEstimator
from .bin_times import record_bins, with_bin_axis
from .bins import count_bins
from .cube import Cube
from .motion_check import MotionCheck
from .reducer import Counter, Counts
from .result import counted_image, record_result


def count_photons(
    frames: Any,
    model: EMGainModel,
    strategy: Strategy | str = "optimal",
    *,
    dark: Any = None,
    flat: Any = None,
    mask: Any = None,
    frames_per_bin: int | None = None,
    groups: Any = None,
    align: str | None = None,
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
) -> CCDData:
    """Measure the mean flux in raw EMCCD frames, in one pass and bounded memory.

    Parameters
    ----------
    frames : frames in any form
        A 2-D or 3-D `~astropy.nddata.CCDData`, array, masked array, Quantity or dask array; a path,
        folder or glob; a `ccdproc.ImageFileCollection`; a `FrameSeries`; or an iterable of these.
    model : `EMGainModel`
        The camera, usually from `calibrate_gain`.
    strategy : str or strategy
        ``"optimal"``, ``"analogue"``, ``"pc"``, ``"pp"`` or ``"combined"``, or a strategy object.
    dark : `~astropy.nddata.CCDData` or `~astropy.units.Quantity`, optional
        Electrons per pixel per frame to subtract: ``model.dark_charge``, or counted darks.
        They may be trimmed or not.
    flat : array or `~astropy.nddata.CCDData`, optional
        The response of each pixel, on any scale and without its bias. It may be trimmed or not. It
        is divided by its median before any trim, and the flux is divided by it after the dark.
    mask : array of bool, optional
        True for the pixels to leave out. It may be trimmed or not.
    frames_per_bin : int, optional
        Return a cube of time bins; the last holds the remainder. See `bin_times`. The cube takes
        18 bytes per pixel, and the count needs little more.
    groups : array, str or path, optional
        Return a plane for each label, in sorted order. Give a label for each frame, as from
        `phase_groups`; the name of a header card, or of a column in the frames' FITS tables; or a
        text or FITS file of labels, as ``"states.csv[angle]"``. See :doc:`/guide/groups`.
    align : {None, "stars"}
        With ``"stars"``, follow the field through dithers, drift, jitter, rotation and a flip, and
        count on the first frame's grid. See :doc:`/guide/aligning`.
    overscan : str or pair of slices, optional
        A region without light, such as ``"[513:528, :]"``, from which to take the bias drift.
    trim : str or pair of slices, optional
        The region to keep.
    drift : {"frame", "row", None}
        Follow the bias from frame to frame wherever it can be measured, from row to row, or not.
    cosmic_rays : bool
        Drop cosmic rays and their tails from the frames that they hit, and name the frames that
        hold a trail, a flash or a readout glitch. See `outlier_table`.
    protect : region or list of regions, optional
        Where nothing is dropped or warned of: a circle ``(x, y, radius)`` in the untrimmed frames,
        a section, a boolean image or a photutils aperture.
    exclude : int, range or list of them, optional
        Frames to leave out, counted from 0. The others keep their numbers and time bins.
    follow_gain : bool, optional
        By default the gain is measured on the sky along the run, and replaces the model's as far
        as the frames prove it. `True` says that the sky does not flicker and that the model is
        otherwise right, so that the measured gain is used. `False` keeps the model's gain.
    threads : int, optional
        The default is the variable ``EMCCDPROC_THREADS``, or else the number of cores, up to 8.
    client : ``distributed.Client``, optional
        Spread the frames over a dask cluster, whose workers must be able to read the same paths.
    progress : callable, optional
        Called with the frames begun so far and their total, which is `None` if unknown.

    Returns
    -------
    `~astropy.nddata.CCDData`
        Mean electrons per pixel per frame that entered the register, with uncertainty, mask and
        ``flags`` (see `PixelFlag`). Masked pixels hold NaN.

    Warns
    -----
    VaryingLightWarning, ModelMismatchWarning, SaturationWarning
        When the frames contradict the strategy or the model.
    OutlierWarning
        When frames hold a trail, a flash or a glitch, or what was dropped may have been light.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500, dark_charge=0.02)
    >>> frames = em.simulate_frames(0.3, model, 200, seed=1)
    >>> image = em.count_photons(frames, model, dark=model.dark_charge)
    >>> print(f"{image.data.mean():.2f} +/- {image.uncertainty.array.mean():.3f} {image.unit}")
    0.30 +/- 0.045 electron
    """
    frames = open_frames(frames)
    binning = parse_binning(frames, frames_per_bin, groups)
    observation = Observation.of(frames, model, locals(), read_again=True)
    result = count(observation, strategy, binning, align=align)
    return result.to_ccddata() if isinstance(result, Cube) else result


def parse_binning(stream: FrameStream, frames_per_bin: Any, groups: Any) -> Binning | None:
    """Return the groups that these arguments ask for, or `None` for a single image."""
    if groups is not None and frames_per_bin is not None:
        raise InputError("Give groups or frames_per_bin, not both. Time bins are groups too.")
    if groups is not None:
        return parse_groups(groups, stream)
    if frames_per_bin is not None:
        return Binning(whole_number(frames_per_bin, "frames_per_bin"))
    return None


def count(
    observation: Observation,
    strategy: Strategy | str,
    binning: Binning | None,
    folder: Path | None = None,
    *,
    align: str | None = None,
) -> CCDData | Cube:
    """Count frames into an image, or a cube. With a ``folder``, a cube is kept on disk there."""
    stream, driver, preprocessor = observation.stream, observation.driver, observation.preprocessor
    recipe = recipe_of(as_strategy(strategy), observation.model, observation.follow_gain)
    motion = MotionCheck.within(binning, preprocessor, stream.n_frames)
    counter = Counter(preprocessor, recipe, driver.threads, motion, binning or Binning())
    aligned, store = None, None
    if parse_align(align):
        aligned = count_aligned(observation, recipe, binning, folder)
        counter, counts, store = aligned.counter, aligned.counts, aligned.store
    elif binning is None:
        size = (
            preprocessor.batch_size if driver.client else preprocessor.counting_batch_size(stream)
        )
        counts = counter.count_image(driver, driver.batches(stream, size))
        release_freed_memory(observation.unusable.size)
    else:
        store, counts = count_bins(counter, stream, driver, folder)
    found = aligned.on_detector if aligned else counts
    if again := observation.without_lit_frames(found.statistics):
        del store, aligned
        return count(again, strategy, binning, folder, align=align)

    exclude = counter.preprocessor.left_out(counts.statistics)
    if aligned:
        setup = replace(aligned.maps.of_run(), preprocessor=counter.preprocessor, wcs=aligned.wcs)
    else:
        setup = observation.referred_to(exclude.first_outside()).without_frames()

    def check_motion() -> str:
        return "" if counter.motion is None else counter.motion.warning(found.glimpses)

    if store is None or binning is None:
        result, moved = together(
            partial(counter.finish, counts), check_motion, counter.finishing_threads
        )
        if moved:
            warn(moved, AlignmentWarning)
        image = counted_image(setup, recipe, result, counts.statistics, stream.quiet_times())
        keep_outliers(image, _report(observation, counter, found, result, aligned, image=image))
        if aligned:
            aligned.record(image.meta)
        return image

    times = stream.times()
    estimator = BinEstimator(counter, store, counts)
    header = setup.dated_header(recipe.label, times, counts.statistics)
    result, summary = estimator.run(aligned.maps.of_bins if aligned else lambda _: setup)
    if moved := check_motion():
        warn(moved, AlignmentWarning)
    outliers = _report(observation, counter, found, result, aligned, width=binning.width)
    record_result(header, result, summary, setup, counts.statistics)
    record_bins(header, times, binning, exclude)
    if aligned:
        aligned.record(header)
    return Cube(
        store.halves[0],
        store.halves[1],
        estimator.flags,
        estimator.frame_counts,
        header,
        with_bin_axis(setup.wcs, (len(estimator.flags), *store.shape)),
        outliers,
        setup,
        bin_periods(times, ~exclude.among(0, len(times)), binning),
    )


def _report(
    setup: Setup,
    counter: Counter,
    found: Counts,
    result: Estimate,
    aligned: AlignedRun | None = None,
    *,
    image: CCDData | None = None,
    width: int | None = None,
    finished: bool = True,
) -> QTable:
    """Warn of what was ``found`` on the detector and in the result, and return the outliers."""
    # On the stars' grid, a clip that the model does not name was treated like one that it does.
    pixels = None if aligned and found.clip.is_clip else result.findings
    data = None if aligned or image is None else image.data
    findings = Findings(found.statistics, found.clip, result.gain, counter.recipe, pixels, data)
    return report(
        setup, findings, frames_per_bin=width, hits_restored=not aligned, finished=finished
    )


def reported_image(
    setup: Setup, counter: Counter, counts: Counts, times: FrameTimes, *, finished: bool = True
) -> CCDData:
    """Return the image of some counts, and warn of what was found in them."""
    result = counter.finish(counts)
    image = counted_image(setup, counter.recipe, result, counts.statistics, times)
    keep_outliers(image, _report(setup, counter, counts, result, image=image, finished=finished))
    return image
