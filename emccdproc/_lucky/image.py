"""Lucky imaging in one call."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.table import QTable

from .._conditioning.conditioner import Options
from .._counting.job import Job
from .._counting.result import to_ccddata, warn_of_findings
from .._counting.run import Run
from .._detector.model import EMGainModel, require_model
from .._errors import InputError
from .._frames import Batch, Progress, open_frames
from .._frames.header import without_pixel_cards
from .._strategies.base import Strategy
from .._strategies.tally import Tally
from .._strategies.whole_stack import Optimal, as_strategy
from .._threads import thread_count
from .._units import number, values, whole_number
from .grid import aligned_wcs
from .guide import find_guide
from .passes import judge_frames, select_frames, stack_frames
from .quality import quality_of
from .stack import Stacker

_MOST_OVERSAMPLE = 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LuckyResult:
    """What `lucky_image` returns."""

    #: The image for the first fraction in ``keep``.
    image: CCDData
    #: The image for each fraction.
    images: Mapping[float, CCDData]
    #: All frames, counted without alignment.
    long_exposure: CCDData
    #: One row per frame: ``quality`` (NaN if it cannot be kept) and its ``rank`` from 0; the guide
    #: star's ``flux``, ``x`` and ``y``; the ``shift`` (x, y) that aligns it; and ``kept``.
    frames: QTable

    def __repr__(self) -> str:
        kept = np.count_nonzero(self.frames["kept"])
        return f"<LuckyResult: {kept} of {len(self.frames)} frames, keep={list(self.images)}>"


def lucky_image(
    frames: Any,
    model: EMGainModel,
    strategy: Strategy | str = "optimal",
    *,
    keep: float | Sequence[float] = 0.1,
    guide: tuple[float, float] | None = None,
    oversample: int = 1,
    fwhm: float | None = None,
    search_radius: float | None = None,
    dark: Any = None,
    overscan: Any = None,
    trim: Any = None,
    drift: str | None = "frame",
    cosmic_rays: bool = True,
    threads: int | None = None,
    progress: Progress | None = None,
) -> LuckyResult:
    """Keep the sharpest frames, align them on a guide star, and count their photons.

    The frames are read twice, so they cannot come from a generator.

    Parameters
    ----------
    frames, model
        As in `count_photons`.
    strategy : str or strategy
        The name ``"optimal"`` means ``Optimal(steady=False)`` here, which conserves the flux of
        speckle. ``"combined"`` is the paper's recipe, which reads low under it.
    keep : float or sequence of float
        The fraction of the frames to keep, or several.
    guide : (float, float), optional
        The guide star's ``(x, y)`` in the untrimmed frames, from 0. The default is the brightest
        star that is clear of the edges.
    oversample : int
        Align to this fraction of a pixel, on a grid as much finer. Flux is per fine pixel, and the
        errors of pixels within one raw pixel of each other are correlated.
    fwhm : float, optional
        The width of one speckle in pixels. The default is measured from the frames.
    search_radius : float, optional
        How far, in pixels, the guide star may wander. The default is 1.5 times the seeing.
    dark, overscan, trim, drift, cosmic_rays, threads, progress
        As in `count_photons`. ``progress`` counts each frame twice.

    Returns
    -------
    `LuckyResult`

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
    model, fractions, n_threads = require_model(model), _fractions(keep), thread_count(threads)
    chosen = as_strategy(strategy)
    if isinstance(strategy, str) and isinstance(chosen, Optimal):
        chosen = Optimal(steady=False)
    if (fine := whole_number(oversample, "oversample")) > _MOST_OVERSAMPLE:
        raise InputError(f"oversample can be at most {_MOST_OVERSAMPLE}, not {fine}.")
    sizes = {"fwhm": fwhm, "search_radius": search_radius}
    fwhm, radius = (v if v is None else number(v, u.pix, k, least=1) for k, v in sizes.items())
    stream = open_frames(frames)
    if not stream.rereadable:
        raise InputError(
            "lucky_image reads the frames twice, but an iterator or generator can be read only "
            "once. Give files, an array or a list."
        )
    job = Job.for_stream(stream, model, chosen, Options(overscan, trim, drift, cosmic_rays))
    conditioner, level = job.counter.conditioner, job.parse_dark(dark)
    star = find_guide(stream, conditioner, guide, fwhm, radius)

    def batches(done: int, total: int | None) -> Iterator[Batch]:
        def report(begun: int, _total: int | None) -> None:
            if progress is not None:
                progress(done + begun, total and 2 * total)

        return stream.batches(conditioner.batch_size, report)

    run, measures = judge_frames(job, star, fine, batches(0, stream.n_frames), n_threads)
    table, numbers = select_frames(
        measures, quality_of(measures, star, conditioner.trim), fractions, fine
    )
    top = run.top
    saturation = top.value - top.spread if top.is_clip else top.saturation
    stacker = Stacker(conditioner, job.counter.features, fine, saturation, level)
    stacks = stack_frames(
        stacker, table, sorted(set(numbers)), batches(len(table), len(table)), n_threads
    )
    table.meta["fwhm"] = star.fwhm
    images = {
        f: _image(job, stacker, stacks[n], run, table, f)
        for f, n in zip(fractions, numbers, strict=True)
    }
    return LuckyResult(
        image=images[fractions[0]],
        images=images,
        long_exposure=job.finish(run, level, threads=n_threads, judge=False),
        frames=table,
    )


def _fractions(keep: Any) -> list[float]:
    fractions = np.atleast_1d(values(keep, u.one, "keep"))
    if fractions.ndim != 1 or not fractions.size or not np.all((fractions > 0) & (fractions <= 1)):
        raise InputError(f"keep must be one or more fractions above 0 and up to 1, not {keep!r}.")
    return list(dict.fromkeys(fractions.tolist()))


def _image(
    job: Job, stacker: Stacker, stack: list[Tally], run: Run, table: QTable, fraction: float
) -> CCDData:
    conditioner, fine = stacker.conditioner, stacker.oversample
    result, dark = stacker.finish(stack, job.strategy, run.record)
    warn_of_findings(result, job.strategy)
    mean = np.array([table.meta["mean_x"], table.meta["mean_y"]])
    x, y = (np.rint(mean) - [part.start for part in conditioner.trim[::-1]] + 0.5) * fine - 0.5
    header = without_pixel_cards(job.header)
    header["NCOMBINE"] = (stack[0].n_frames, "number of frames kept")
    header["EMKEEP"] = (fraction, "fraction of the frames kept")
    header["EMFINE"] = (fine, "pixels of this image per raw pixel, each way")
    header["EMGUIDEX"] = (float(x), "guide star in this image, from 0")
    header["EMGUIDEY"] = (float(y), "guide star in this image, from 0")
    wcs = aligned_wcs(job.wcs, np.rint(mean) - mean, fine)
    image = to_ccddata(result, conditioner, run.record, header=header, wcs=wcs, dark=dark)
    image.data /= fine**2
    image.uncertainty.array /= fine**2
    image.meta["EMCALABS"] /= fine**2
    return image
