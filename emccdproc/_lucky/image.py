"""Lucky imaging in one call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.table import QTable

from .._counting.pixel_maps import keep_dark
from .._counting.reducer import Counter
from .._counting.result import counted_image, to_ccddata
from .._detector.model import EMGainModel, conditioned_detector
from .._errors import InputError
from .._estimator.result import Estimate, PixelFindings
from .._io import FrameStream
from .._io.attachments import keep_outliers
from .._io.cards import set_cards
from .._io.raw_cards import without_pixel_cards
from .._observation import Findings, Observation, Setup, report
from .._pipeline import Driver, Progress
from .._preprocess.memory import MemoryUse, release_freed_memory
from .._preprocess.statistics import FrameStatistics
from .._strategies.base import Strategy, recipe_of
from .._strategies.threshold import Analogue
from .._strategies.whole_stack import Optimal, as_strategy
from .._units import number, values, whole_number
from .alignment import METHODS, choose_alignment
from .checks import check_alignment, core_inflation
from .fourier import FourierPass
from .frequency_scores import FrequencyScores, ThresholdPass
from .grid import aligned_wcs
from .measures import without_sky_noise
from .passes import StackingPass
from .pointings import Pointings
from .result import LuckyResult
from .selection import frame_quality, mark_flips, select_frames
from .stack import Stacker
from .survey import survey

_MOST_OVERSAMPLE = 8
#: How often each kind of selection reads the frames.
_PASSES = {"frame": 2, "fourier": 4}
#: The raw samples and two masks. All else is made for a few frames at a time.
_MEMORY = MemoryUse(per_sample=4)


def lucky_image(
    frames: Any,
    model: EMGainModel,
    strategy: Strategy | str = "optimal",
    *,
    keep: float | Sequence[float] = 0.1,
    selection: str = "frame",
    guide: tuple[float, float] | None = None,
    align: str = "auto",
    oversample: int = 1,
    fwhm: float | None = None,
    search_radius: float | None = None,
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
) -> LuckyResult:
    """Keep the sharpest frames, align them on a star or a planet, and count their photons.

    The frames are read more than once, so they cannot come from a generator.

    Parameters
    ----------
    frames, model
        As in `count_photons`.
    strategy : str or strategy
        The name ``"optimal"`` means ``Optimal(steady=False)`` here, which conserves the flux of
        speckle. ``"combined"`` is the paper's recipe, which reads low under it.
    keep : float or sequence of float
        The fraction of the frames to keep, or several.
    selection : {"frame", "fourier"}
        Keep whole frames, or at each spatial frequency the frames that are best there. That is
        sharper if the guide is bright. It averages analogue values, so faint sky is noisier, and
        ``strategy`` holds only for the long exposure.
    guide : (float, float), optional
        The guide star's ``(x, y)`` in the first untrimmed frames, from 0. The default is the
        brightest source that is clear of the edges.
    align : {"auto", "star", "reference"}
        Rank and align by the guide star's brightest speckle, or against a reference image of an
        extended target, which is made from the first frames. The default tries both on those.
    oversample : int
        Align to this fraction of a pixel, on a grid as much finer. Flux is per fine pixel, and the
        errors of pixels within one raw pixel of each other are correlated.
    fwhm : float, optional
        The width of one speckle in pixels. The default is measured from the frames.
    search_radius : float, optional
        How far, in pixels, the seeing may move the guide star; drift and jumps are followed. The
        default is 1.5 times the seeing, or half the size of an extended target.
    dark, flat, mask, overscan, trim, drift, cosmic_rays, protect, exclude, follow_gain
        As in `count_photons`.
    threads, client, progress
        As in `count_photons`. ``progress`` counts each frame twice, or four times with Fourier
        selection.

    Returns
    -------
    `LuckyResult`

    Warns
    -----
    AlignmentWarning
        If the alignment is no better than noise, if noise inflates a faint guide star's core, if
        the guide is a pair whose flux ratio the image may not show truly, or if the field turns.

    References
    ----------
    Basden, Haniff & Mackay (2003), MNRAS 345, 985, section 3.6.

    Examples
    --------
    >>> import numpy as np
    >>> import emccdproc as em
    >>> y, x = np.mgrid[-24:24, -24:24]
    >>> widths = np.linspace(1, 4, 200)[:, None, None]
    >>> light = 500 * np.exp(-(x**2 + y**2) / (2 * widths**2)) / (2 * np.pi * widths**2)
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> result = em.lucky_image(em.simulate_frames(light, model, 200, seed=1), model)
    >>> result
    <LuckyResult: 20 of 200 frames, keep=[0.1]>
    >>> bool(result.image.data.max() > 2 * result.long_exposure.data.max())
    True
    """
    arguments = dict(locals())
    observation = Observation.of(frames, model, arguments, read_again=True, needs_light=True)
    observation = observation.sized_for(_MEMORY)
    fractions = _fractions(keep)
    stream, driver, preprocessor = observation.stream, observation.driver, observation.preprocessor
    chosen = as_strategy(strategy)
    if isinstance(strategy, str) and isinstance(chosen, Optimal):
        chosen = Optimal(steady=False)
    if (fine := whole_number(oversample, "oversample")) > _MOST_OVERSAMPLE:
        raise InputError(f"oversample can be at most {_MOST_OVERSAMPLE}, not {fine}.")
    for name, value, known in (("selection", selection, _PASSES), ("align", align, METHODS)):
        if not isinstance(value, str) or value not in known:
            raise InputError(f"{name} must be {' or '.join(map(repr, known))}, not {value!r}.")
    sizes = {"fwhm": fwhm, "search_radius": search_radius}
    fwhm, radius = (v if v is None else number(v, u.pix, k, least=1) for k, v in sizes.items())
    observation.require_rereadable("lucky_image")
    counter = Counter(preprocessor, recipe_of(chosen, model, follow_gain), threads=driver.threads)
    choose = partial(
        choose_alignment,
        stream,
        preprocessor,
        method=align,
        guide=guide,
        fwhm=fwhm,
        radius=radius,
        between_pixels=fine > 1,
    )

    n_passes = _PASSES[selection]
    pointings = Pointings.of(stream)
    run = survey(observation, counter, driver.for_pass(0, n_passes), pointings, choose)
    alignment, first, counts, measures = run.alignment, run.first, run.counts, run.measures
    if again := observation.without_lit_frames(counts.statistics):
        arguments["frames"] = again
        return lucky_image(**arguments)
    run.warn()
    drivers = [driver.for_pass(index, n_passes, len(measures)) for index in range(1, n_passes)]
    detector, guide_star = conditioned_detector(model), alignment.guide
    if alignment.method == "star" and not detector.multiplies:  # its read noise is many electrons
        noise = guide_star.bad.size * detector.analogue_variance(np.maximum(guide_star.sky, 0))
        measures["brightness"] = without_sky_noise(measures["brightness"], float(noise))
    quality = frame_quality(measures, alignment, preprocessor.geometry.trim)
    table, numbers = select_frames(measures, quality, alignment, fractions, fine)
    inflation = {n: core_inflation(measures, quality, n) for n in numbers}
    check_alignment(alignment, first, max(inflation.values()), stream.name)
    unaligned = counter.finish(counts)
    dead = np.isnan(unaligned.flux[0]) & (first.image.mean < 0)
    times, recipe = stream.quiet_times(), counter.recipe
    long_exposure = counted_image(observation, recipe, unaligned, counts.statistics, times)
    # The sums and maps of the long exposure take as much memory as a stack's.
    gain, unaligned_findings = unaligned.gain, unaligned.findings
    counts.bins.clear()
    del unaligned

    if selection == "fourier":
        recipe = recipe_of(Analogue(), model)
    recipe = replace(recipe, run_gain=gain)
    unusable = dead | observation.unusable
    path = alignment.guide.path
    stacker = Stacker(observation.without_frames(), recipe, fine, counts.clip.onset, unusable, path)
    stacking = StackingPass(stacker, table, sorted(set(numbers)))
    needed = stacking.needed(drivers[0].batches(stream, preprocessor.batch_size))
    stacks = {
        n: stacker.finish(sums, counts.statistics)
        for n, sums in drivers[0].run(stacking, needed).items()
    }
    if selection == "fourier":
        scores = FrequencyScores(alignment, first, measures, table, detector, list(stacks))
        del run, first  # the last pass needs the memory
        stacks = _select_frequencies(stacks, stacker, scores, table, stream, drivers[1:])
    if path.flipped is not None:
        mark_flips(table, path.flipped, preprocessor.geometry.trim)
    positions = np.column_stack([table["x"].value, table["y"].value])
    place = pointings.guide_place(positions, np.isfinite(quality))

    clipped = {k: getattr(unaligned_findings, k) for k in ("n_clipped", "n_clipped_lost")}
    found = [
        PixelFindings(n_dead=int(dead.sum()), **clipped),
        *(s[0].findings for s in stacks.values()),
    ]
    pixels = PixelFindings(*map(max, *map(astuple, found)))  # the worst of all the images
    findings = Findings(
        counts.statistics,
        counts.clip,
        gain,
        recipe,
        pixels,
        long_exposure.data,
        # An extended target may fill the window, and the seeing then moves its texture about.
        speckles=counter.recipe.steady is False and alignment.method == "star",
    )
    outliers, images = report(observation, findings), {}
    for fraction, n in zip(fractions, numbers, strict=True):
        result, aligned = stacks[n]
        result = deepcopy(result) if numbers.count(n) > 1 else result
        # Fourier selection takes some frequencies from every usable frame.
        used = np.isfinite(quality) if selection == "fourier" else np.asarray(table["rank"]) < n
        dated = replace(aligned, header=aligned.dated_header(recipe.label, times, used))
        image = _image(dated, result, counts.statistics, table, fine, place)
        image.meta["NCOMBINE"] = (n, "number of frames kept")
        set_cards(image.meta, EMKEEP=fraction, EMSELECT=selection, EMALIGN=alignment.method)
        if alignment.method == "star":
            set_cards(image.meta, EMINFLAT=round(inflation[n], 3))
        images[fraction] = image
    for image in (*images.values(), long_exposure):
        keep_outliers(image, outliers)
    return LuckyResult(
        image=images[fractions[0]], images=images, long_exposure=long_exposure, frames=table
    )


def _fractions(keep: Any) -> list[float]:
    """Return the ``keep`` argument as a list of distinct fractions, or raise `InputError`."""
    fractions = np.atleast_1d(values(keep, u.one, "keep"))
    if fractions.ndim != 1 or not fractions.size or not np.all((fractions > 0) & (fractions <= 1)):
        raise InputError(f"keep must be one or more fractions above 0 and up to 1, not {keep!r}.")
    return list(dict.fromkeys(fractions.tolist()))


def _select_frequencies(
    stacks: dict[int, tuple[Estimate, Setup]],
    stacker: Stacker,
    scores: FrequencyScores,
    table: QTable,
    stream: FrameStream,
    drivers: list[Driver],
) -> dict[int, tuple[Estimate, Setup]]:
    """Return the stacks of whole frames, sharpened by Fourier selection in two more passes."""
    thresholds = drivers[0].run(ThresholdPass(stacker.preprocessor, scores), stream)
    fourier = FourierPass(stacker, scores, thresholds, table, base=stacks[max(stacks)])
    release_freed_memory(math.prod(stream.shape))
    sums = drivers[1].run(fourier, stream)
    release_freed_memory(math.prod(stream.shape))
    return {n: (fourier.sharpen(stack, sums[n], n), maps) for n, (stack, maps) in stacks.items()}


def _image(
    setup: Setup,
    result: Estimate,
    statistics: FrameStatistics,
    table: QTable,
    fine: int,
    place: np.ndarray | None,
) -> CCDData:
    """Return an aligned estimate as an image, in electrons per pixel of the fine grid.

    ``place`` is the guide's (x, y) under the first file's WCS, if other files have their own.
    """
    mean = np.array([table.meta["mean_x"], table.meta["mean_y"]])
    corner = [part.start for part in setup.geometry.trim[::-1]]
    x, y = (np.rint(mean) - corner + 0.5) * fine - 0.5
    header = without_pixel_cards(setup.header, resampled=fine > 1)
    set_cards(header, EMFINE=fine, EMGUIDEX=float(x), EMGUIDEY=float(y))
    wcs = aligned_wcs(setup.wcs, np.rint(mean) - (mean if place is None else place), fine)
    image = to_ccddata(result, setup, statistics, header=header, wcs=wcs)
    image.data /= fine**2
    image.uncertainty.array /= fine**2
    for card in {"EMCALABS", "EMDARKLV", "EMDARKER"}.intersection(image.meta):
        image.meta[card] /= fine**2
    if (dark := setup.divided_dark) is not None:
        keep_dark(
            image, replace(dark, level=dark.level / fine**2, variance=dark.variance / fine**4)
        )
    return image
