"""Single frames in electrons, for analyses that the package does not do itself."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from .._detector.model import EMGainModel, conditioned_detector, require_model
from .._estimator.conditions import measure_conditions
from .._estimator.images import sum_images
from .._estimator.result import PixelFlag
from .._io import FrameStream, open_frames
from .._io.cards import set_cards
from .._io.times import dates
from .._io.times.period import Period
from .._pipeline import Driver, Progress
from .._preprocess.batch import Batch
from .._preprocess.dark import Dark
from .._preprocess.mismatch import warn_of_mismatch
from .._preprocess.options import Options
from .._preprocess.preprocessor import Preprocessor
from .._strategies.base import recipe_of
from .._strategies.per_frame import FrameCounter, FrameCounts
from .._strategies.threshold import Analogue
from .._strategies.whole_stack import Optimal
from .reducer import Counter, Counts
from .result import ResultTemplate


def calibrated_frames(
    frames: Any,
    model: EMGainModel,
    *,
    dark: Any = None,
    overscan: Any = None,
    trim: Any = None,
    drift: str | None = "frame",
    cosmic_rays: bool = True,
    protect: Any = None,
    exclude: Any = None,
    threads: int | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Iterator[CCDData]:
    """Each frame in electrons, one at a time and in bounded memory.

    This is the analogue signal after bias, drift, smear and cosmic rays, less the mean of the
    serial CIC. It is linear in the light, so sums and means of it are unbiased, but it is always
    on the scale of the model's gain. After the last frame, a mean gain that is not the model's is
    warned of.

    Parameters
    ----------
    frames, model, dark, overscan, trim, drift, cosmic_rays, protect, threads, client, progress
        As in `count_photons`.
    exclude : int, range or list of them, optional
        Frames to skip, counted from 0.

    Returns
    -------
    iterator of `~astropy.nddata.CCDData`
        Two-dimensional, in the order of the frames. Samples that were masked, hit by a cosmic ray
        or saturated are masked and hold NaN; ``flags`` tells which saturated. The uncertainty is
        the scatter at the light around each pixel. The header has the frame's number as EMFRAME,
        and its time of mid-exposure, where that is known, as EMTIME (seconds since the first frame
        began) and as DATE-AVG and MJD-AVG (UTC). DATE-OBS and DATE-END are the frame's own too.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> raw = em.simulate_frames(2, model, 20, exposure=0.1, seed=1)
    >>> for frame in em.calibrated_frames(raw, model):
    ...     pass
    >>> print(f"{frame.data.mean():.0f} {frame.unit} at {frame.meta['EMTIME']:.2f} s")
    2 electron at 1.95 s
    """
    model, driver = require_model(model), Driver.of(threads, client, progress)
    stream = open_frames(frames)
    preprocessor = Preprocessor.for_stream(
        stream, model, Options(overscan, trim, drift, cosmic_rays, protect, exclude)
    )
    template = ResultTemplate.of(stream, preprocessor, repr(Analogue()))
    # Not a generator itself, so that bad arguments are refused at the call.
    return _frames(stream, template, template.parse_dark(dark), driver)


@dataclass(frozen=True)
class _FramesAndSums:
    """A reducer that keeps the frames, and also the sums from which their gain is checked."""

    frames: FrameCounter
    sums: Counter

    @property
    def preprocessor(self) -> Preprocessor:
        return self.frames.preprocessor

    def empty(self) -> tuple[FrameCounts, Counts]:
        return self.frames.empty(), self.sums.empty()

    def add(self, state: tuple[FrameCounts, Counts], batch: Batch) -> None:
        batch.hide(self.sums.add_and_screen(state[1], batch))
        self.frames.add(state[0], batch)

    def merge(
        self, state: tuple[FrameCounts, Counts], other: tuple[FrameCounts, Counts]
    ) -> tuple[FrameCounts, Counts]:
        return self.frames.merge(state[0], other[0]), self.sums.merge(state[1], other[1])

    def finish(self, state: tuple[FrameCounts, Counts]) -> None:
        """Warn if the frames do not match the model."""
        counts, preprocessor = state[1], self.preprocessor
        warn_of_mismatch(counts.statistics, preprocessor)
        sums = sum_images(counts.bins[0], preprocessor, counts.statistics, counts.clip)
        found = measure_conditions(
            sums, [sums], sums.n_frames, self.sums.recipe, preprocessor.model
        )
        found.gain.warn_of_mismatch(remedy="give the model that response")


def _frames(
    stream: FrameStream, template: ResultTemplate, dark: Dark | None, driver: Driver
) -> Iterator[CCDData]:
    preprocessor, model = template.preprocessor, template.preprocessor.model
    reducer = _FramesAndSums(
        FrameCounter(preprocessor, Analogue()._features(model)),
        Counter(preprocessor, recipe_of(Optimal(), model, follow_gain=False)),
    )
    detector = conditioned_detector(model)
    zero = detector.serial_moments[0] / detector.gain + (0 if dark is None else dark.level)
    total = Counts()
    if stream.n_frames is not None:
        stream.times()  # so that any doubts on them come before the frames
    for state, counts in driver.states(reducer, stream):
        total.absorb(counts)
        for start, part in state.parts.items():
            excluded = preprocessor.options.exclude.among(start, len(part.counts))
            for i in np.flatnonzero(~excluded).tolist():
                data = (part.counts[i] - zero).astype(np.float32)
                if part.streaks is not None:
                    data -= part.streaks[i]
                error = (
                    part.errors[i]
                    if dark is None
                    else np.hypot(part.errors[i], np.sqrt(dark.variance))
                )
                mask = part.mask[i] | part.saturated[i] | np.isnan(data)
                data[mask] = np.nan
                flags = (
                    part.saturated[i] * PixelFlag.SATURATED + part.mask[i] * PixelFlag.INCOMPLETE
                )
                header = template.header.copy()
                set_cards(
                    header,
                    EMCORR="exact",
                    EMFRAME=start + i,
                    EMDARKSB=dark.origin if dark else "none",
                )
                elapsed = math.nan if part.times is None else part.times[i]
                if math.isfinite(elapsed):
                    set_cards(header, EMTIME=elapsed)
                _period(stream, start + i, elapsed).write(header)
                yield CCDData(
                    data,
                    unit=u.electron,
                    uncertainty=StdDevUncertainty(np.where(mask, np.float32(np.nan), error)),
                    mask=mask,
                    flags=flags.astype(np.uint8),
                    wcs=template.wcs,
                    meta=header,
                )
    reducer.finish((FrameCounts(), total))
    stream.times()
    preprocessor.cosmic_rays.report(total.statistics)


def _period(stream: FrameStream, frame: int, elapsed: float) -> Period:
    """The period of the frame with this number and this time of mid-exposure."""
    half = (stream.settings.exposure or math.nan) / 2
    start = middle = end = math.nan
    if stream.zero is not None:
        offsets = np.array([-np.nan_to_num(half), 0, half])
        start, middle, end = dates.after(stream.zero, elapsed + offsets).tolist()
    airmass = stream.timeline.airmasses(frame, frame + 1)
    return Period(1, start, middle, end, math.nan if airmass is None else float(airmass[0]))
