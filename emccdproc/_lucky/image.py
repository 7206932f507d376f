"""Lucky imaging in one call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.table import QTable

from .._counting.reducer import Counter
from .._counting.result import ResultTemplate, to_ccddata
from .._detector.model import EMGainModel, require_model
from .._errors import InputError
from .._estimator.findings import warn_of_findings
from .._estimator.sums import PixelSums
from .._io import open_frames
from .._io.cards import set_cards
from .._io.header import without_pixel_cards
from .._pipeline import Driver, Progress
from .._preprocess.options import Options
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics
from .._strategies.base import Strategy, recipe_of
from .._strategies.whole_stack import Optimal, as_strategy
from .._units import number, values, whole_number
from .grid import aligned_wcs
from .guide import find_guide
from .passes import MeasuringPass, StackingPass, select_frames
from .quality import quality_of
from .result import LuckyResult
from .stack import Stacker

_MOST_OVERSAMPLE = 8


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
    client: Any = None,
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
    dark, overscan, trim, drift, cosmic_rays, threads, client, progress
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
    model, fractions = require_model(model), _fractions(keep)
    driver = Driver.of(threads, client, progress)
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
    preprocessor = Preprocessor.for_stream(
        stream, model, Options(overscan, trim, drift, cosmic_rays)
    )
    counter = Counter(preprocessor, recipe_of(chosen, model), threads=driver.threads)
    template = ResultTemplate.of(stream, preprocessor, counter.recipe.label)
    level = template.parse_dark(dark)
    star = find_guide(stream, preprocessor, guide, fwhm, radius)

    counts, measures = driver.for_pass(0, 2).run(MeasuringPass(counter, star, fine), stream)
    quality = quality_of(measures, star, preprocessor.geometry.trim)
    table, numbers = select_frames(measures, quality, fractions, fine)
    table.meta["fwhm"] = star.fwhm

    stacker = Stacker(preprocessor, counter.recipe, fine, counts.clip.onset, level)
    stacking = StackingPass(stacker, table, sorted(set(numbers)))
    second = driver.for_pass(1, 2, len(table))
    stacks = second.run(stacking, stacking.needed(second.batches(stream, preprocessor.batch_size)))
    images = {
        f: _image(template, stacker, stacks[n], counts.statistics, table, f)
        for f, n in zip(fractions, numbers, strict=True)
    }
    return LuckyResult(
        image=images[fractions[0]],
        images=images,
        long_exposure=template.image(counter.finish(counts), counts.statistics, level),
        frames=table,
    )


def _fractions(keep: Any) -> list[float]:
    fractions = np.atleast_1d(values(keep, u.one, "keep"))
    if fractions.ndim != 1 or not fractions.size or not np.all((fractions > 0) & (fractions <= 1)):
        raise InputError(f"keep must be one or more fractions above 0 and up to 1, not {keep!r}.")
    return list(dict.fromkeys(fractions.tolist()))


def _image(
    template: ResultTemplate,
    stacker: Stacker,
    stack: list[PixelSums],
    statistics: FrameStatistics,
    table: QTable,
    fraction: float,
) -> CCDData:
    preprocessor, fine = stacker.preprocessor, stacker.oversample
    result, dark = stacker.finish(stack, statistics)
    warn_of_findings(result, stacker.recipe)
    mean = np.array([table.meta["mean_x"], table.meta["mean_y"]])
    x, y = (
        np.rint(mean) - [part.start for part in preprocessor.geometry.trim[::-1]] + 0.5
    ) * fine - 0.5
    header = without_pixel_cards(template.header)
    header["NCOMBINE"] = (stack[0].n_frames, "number of frames kept")
    set_cards(header, EMKEEP=fraction, EMFINE=fine, EMGUIDEX=float(x), EMGUIDEY=float(y))
    wcs = aligned_wcs(template.wcs, np.rint(mean) - mean, fine)
    image = to_ccddata(result, preprocessor, statistics, header=header, wcs=wcs, dark=dark)
    image.data /= fine**2
    image.uncertainty.array /= fine**2
    image.meta["EMCALABS"] /= fine**2
    return image
