"""Single frames in electrons, for analyses that the package does not do itself."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.time import Time

from .._detector.model import EMGainModel, conditioned_detector, require_model
from .._estimator.result import PixelFlag
from .._io import FrameStream, open_frames
from .._io.cards import set_cards
from .._pipeline import Driver, Progress
from .._preprocess.dark import Dark
from .._preprocess.mismatch import warn_of_mismatch
from .._preprocess.options import Options
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.statistics import FrameStatistics
from .._strategies.per_frame import FrameCounter
from .._strategies.threshold import Analogue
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
    serial CIC. It is linear in the light, so sums and means of it are unbiased.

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
        began) and as DATE-AVG and MJD-AVG (UTC).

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


def _frames(
    stream: FrameStream, template: ResultTemplate, dark: Dark | None, driver: Driver
) -> Iterator[CCDData]:
    preprocessor, model = template.preprocessor, template.preprocessor.model
    counter, detector = (
        FrameCounter(preprocessor, Analogue()._features(model)),
        conditioned_detector(model),
    )
    zero = detector.serial_moments[0] / detector.gain + (0 if dark is None else dark.level)
    statistics = FrameStatistics()
    if stream.n_frames is not None:
        stream.times()  # so that any doubts on them come before the frames
    for state in driver.states(counter, stream):
        statistics += state.statistics
        for start, part in state.parts.items():
            began = stream.start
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
                if part.times is not None:
                    _set_time(header, part.times[i], began)
                yield CCDData(
                    data,
                    unit=u.electron,
                    uncertainty=StdDevUncertainty(np.where(mask, np.float32(np.nan), error)),
                    mask=mask,
                    flags=flags.astype(np.uint8),
                    wcs=template.wcs,
                    meta=header,
                )
    warn_of_mismatch(statistics, preprocessor)
    stream.times()
    preprocessor.cosmic_rays.report(statistics)


def _set_time(header: Any, elapsed: float, start: Time | None) -> None:
    set_cards(header, EMTIME=elapsed)
    if start is not None:
        # The first frame's own dates would be false of the others, and may be on another scale.
        for key in (
            "DATE-OBS",
            "TIME-OBS",
            "MJD-OBS",
            "DATE-BEG",
            "MJD-BEG",
            "DATE-END",
            "MJD-END",
        ):
            header.remove(key, ignore_missing=True)
        time = start + elapsed * u.s
        header["DATE-AVG"], header["MJD-AVG"], header["TIMESYS"] = time.isot, time.mjd, "UTC"
