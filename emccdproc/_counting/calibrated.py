"""Single frames in electrons, for analyses that the package does not do itself."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from .._detector.model import EMGainModel, conditioned_detector
from .._estimator.gain import GainCurve
from .._estimator.result import PixelFlag
from .._io import FrameStream
from .._io.cards import set_cards
from .._io.times import dates
from .._io.times.period import Period
from .._observation import Findings, Observation, Setup, report
from .._pipeline import Progress
from .._strategies.base import recipe_of
from .._strategies.per_frame import CountedBatch, FrameCounter
from .._strategies.threshold import Analogue
from .._strategies.whole_stack import Optimal
from .alongside import WithCounts
from .pixel_maps import keep_maps
from .reducer import Counter, Counts


def calibrated_frames(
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
    follow_gain: bool | None = None,
    threads: int | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Iterator[CCDData]:
    """Return an iterator of the frames in electrons, which needs only bounded memory.

    This is the analogue signal after bias, drift, smear and cosmic rays, less the mean of the
    serial CIC. It is linear in the light, so sums and means of it are unbiased. After the last
    frame, a mean gain that is not the model's is warned of.

    Parameters
    ----------
    frames, model, dark, flat, mask, overscan, trim, drift, cosmic_rays, protect
        As in `count_photons`.
    exclude : int, range or list of them, optional
        Frames to skip, counted from 0.
    follow_gain : bool, optional
        `True` reads all the frames once before the first is given, to measure the gain along the
        run. Otherwise the frames are given as they are read, on the scale of the model's gain.
    threads, client, progress
        As in `count_photons`.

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
    observation = Observation.of(frames, model, locals())
    if observation.follow_gain:
        observation.require_rereadable("With follow_gain=True, calibrated_frames")
    # Not a generator itself, so that bad arguments are refused at the call.
    return _frames(observation)


def _frames(observation: Observation) -> Iterator[CCDData]:
    stream, driver, model = observation.stream, observation.driver, observation.model
    preprocessor, follow = observation.preprocessor, bool(observation.follow_gain)
    counter, gain = Counter(preprocessor, recipe_of(Optimal(), model, follow)), GainCurve()
    if follow:
        counts = driver.for_pass(0, 2).accumulate(counter, stream)
        gain, driver = counter.gain(counts), driver.for_pass(1, 2, counts.statistics.n_frames)
    if stream.n_frames is not None:
        stream.times()  # so that any doubts on them come before the frames
    total = Counts()
    header = observation.dated_header(repr(Analogue()), None, total.statistics)
    set_cards(header, EMCORR="exact", EMDARKSB=getattr(observation.dark, "origin", "none"))
    reducer = WithCounts(FrameCounter(preprocessor, Analogue()._features(model)), counter)
    for state, counts in driver.states(reducer, stream):
        total.absorb(counts)
        for start, part in state.parts.items():
            for i in np.flatnonzero(~part.skipped).tolist():
                ratio = float(gain.adopted(start + i))
                frame = _frame(observation, part, i, ratio)
                frame.meta = header.copy()
                set_cards(frame.meta, EMFRAME=start + i, **({"EMGNUSED": ratio} if follow else {}))
                elapsed = math.nan if part.times is None else part.times[i]
                if math.isfinite(elapsed):
                    set_cards(frame.meta, EMTIME=elapsed)
                _period(stream, start + i, elapsed).write(frame.meta)
                yield frame
    stream.times()
    report(observation, Findings(total.statistics, total.clip, counter.gain(total)))


def _frame(setup: Setup, part: CountedBatch, index: int, gain_ratio: float) -> CCDData:
    """Return one frame of a batch, without a header. Its gain is this many times the model's."""
    detector, dark, flat = conditioned_detector(setup.model), setup.dark, setup.flat
    data = part.counts[index] - np.float32(detector.serial_moments[0] / detector.gain)
    if part.streaks is not None:
        data -= part.streaks[index]
    data /= gain_ratio
    variance = part.errors[index] ** 2 / gain_ratio
    if dark is not None:
        data -= dark.level
        variance += dark.variance
    if flat is not None:
        data /= flat.response
        variance /= flat.response**2
    missing, saturated = part.mask[index], part.saturated[index]
    mask = missing | saturated | setup.unusable
    data[mask] = variance[mask] = np.nan
    flags = saturated * PixelFlag.SATURATED + missing * PixelFlag.INCOMPLETE
    frame = CCDData(
        data,
        unit=u.electron,
        uncertainty=StdDevUncertainty(np.sqrt(variance)),
        mask=mask,
        flags=flags.astype(np.uint8),
        wcs=setup.wcs,
    )
    if flat is not None:
        keep_maps(frame, setup)
    return frame


def _period(stream: FrameStream, frame: int, elapsed: float) -> Period:
    """Return the period of the frame with this number and this time of mid-exposure."""
    half = (stream.settings.exposure or math.nan) / 2
    start = middle = end = math.nan
    if stream.zero is not None:
        offsets = np.array([-np.nan_to_num(half), 0, half])
        start, middle, end = dates.after(stream.zero, elapsed + offsets).tolist()
    airmass = stream.timeline.airmasses(frame, frame + 1)
    return Period(1, start, middle, end, math.nan if airmass is None else float(airmass[0]))
