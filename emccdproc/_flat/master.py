"""Making a flat field from dome or twilight frames."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from .._counting.reducer import Counter
from .._detector.model import EMGainModel, conditioned_detector
from .._errors import InputError, ModelMismatchWarning, warn
from .._estimator.comparison import BRIGHT
from .._estimator.gain import GainCurve
from .._estimator.result import PixelFlag
from .._io import open_frames
from .._io.attachments import keep_outliers
from .._io.cards import set_cards
from .._io.results import NO_UNIT
from .._observation import Findings, Observation, report
from .._pipeline import Progress
from .._preprocess.dark import Dark
from .._preprocess.memory import MemoryUse, release_freed_memory
from .._preprocess.outliers import GLITCH, HIT
from .._preprocess.statistics import FrameStatistics
from .._scene import find_bad_pixels
from .._strategies.base import recipe_of
from .._strategies.whole_stack import Optimal
from .defects import fixed_stars, hot_in_time, noise_of_flat, unlit_pixels
from .groups import Groups, sum_groups
from .response import Group, ResponseFit

#: A flat is too faint if its typical pixel has a larger relative error.
_WORST_PRECISION = 0.05
#: Counted photons replace the analogue mean if they have under this share of its variance.
_COUNTING_PAYS = 0.9
#: A pixel is masked if more than this share of its samples saturate, and are not left out as stars.
_MOST_SATURATED = 0.25
#: A warning is given if stars cover more than this fraction of the pixels in every frame.
_NOTABLE_COVER = 1e-3
#: A warning is given if the flats scatter by more than this many times their expected noise.
_NOTABLE_SCATTER = 1.3
#: The raw samples, a mask, and the test for saturation.
_MEMORY = MemoryUse(per_sample=4)


def master_flat(
    frames: Any,
    model: EMGainModel,
    *,
    dark: Any = None,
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
) -> CCDData:
    """Make an image for ``flat=`` from raw dome or twilight frames, in one pass and bounded memory.

    The light may fade, and its gradient may change. Stars are left out of the frames in which they
    cover a pixel, so they must move between exposures. No median is taken, so faint frames at a
    high EM gain give an unbiased flat.

    Parameters
    ----------
    frames : frames in any form
        The raw flats. Their exposure times may differ.
    model : `EMGainModel`
        The camera, with or without multiplication.
    dark : `~astropy.nddata.CCDData` or `~astropy.units.Quantity`, optional
        Electrons per pixel per frame to subtract, such as a `master_dark`. A flat must be free of
        dark charge, so the default is the model's.
    mask, overscan, trim, drift, cosmic_rays, protect, exclude, follow_gain
        As in `count_photons`. Whatever stands out in only some frames is left out in any case.
    threads, client, progress
        As in `count_photons`.

    Returns
    -------
    `~astropy.nddata.CCDData`
        The response, without a unit and with a median of 1, and its uncertainty. Dead, hot, unlit
        and saturated pixels are masked and hold NaN. The card ``EMFLPREC`` is the median relative
        error of a pixel.

    Warns
    -----
    EMCCDWarning
        When frames are left out as saturated, when the flats are too faint for a precision of 5 %,
        when stars did not move, and as `count_photons` does.

    Examples
    --------
    >>> import numpy as np
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=20, read_noise=10, bias=500)
    >>> response = np.linspace(0.8, 1.2, 64) * np.ones((64, 1))
    >>> flat = em.master_flat(em.simulate_frames(200 * response, model, 100, seed=1), model)
    >>> print(f"{flat.data[:, 0].mean():.2f} +/- {flat.meta['EMFLPREC']:.2f}")
    0.80 +/- 0.01
    """
    frames = open_frames(frames, same_exposure=False)
    observation = Observation.of(frames, model, locals(), needs_light=True).sized_for(_MEMORY)
    stream, driver = observation.stream, observation.driver
    dark = observation.dark or Dark(np.asarray(model.dark_charge.value), 0.0, "model")
    recipe = recipe_of(Optimal(), model, observation.follow_gain)
    counter = Counter(observation.preprocessor, recipe, driver.threads)
    state = sum_groups(counter, stream, driver)
    (gain, counted), statistics = _count(counter, state), state.counts.statistics
    state.counts.bins.clear()  # the fit needs the memory
    release_freed_memory(observation.unusable.size)
    findings = Findings(_for_changing_light(statistics), state.counts.clip, gain)
    outliers = report(observation, findings, hits_restored=True)

    level = np.broadcast_to(np.nan_to_num(dark.level), observation.unusable.shape)
    groups = _groups_less_dark(state, gain, level, observation.unusable)
    fit = ResponseFit(groups, conditioned_detector(model), level)
    variance, excess = fit.variance(np.nan_to_num(dark.variance))
    _warn_of_scatter(excess)
    response = np.where(np.isnan(variance), np.nan, fit.response).astype(float)
    if counted is not None:
        _use_counts(response, variance, fit, counted, dark, excess)

    offsets, levels = fit.offsets(), [np.median(group.sky()) for group in groups]
    n_all = sum(group.n.astype(np.float32) for group in groups)
    n_clear = sum(group.n_clear() for group in groups)
    del fit, groups, counted  # the search for defects needs the memory
    saturated = state.n_saturated - (n_all - n_clear) > _MOST_SATURATED * n_clear
    masked = _defects(response, variance, saturated | hot_in_time(offsets, dark))
    _warn_of_cover(float(np.mean((n_all > 0) & (n_clear == 0))))
    scale = np.median(response[~masked])
    response, error = (np.where(masked, np.nan, a / scale) for a in (response, np.sqrt(variance)))
    precision = float(np.nanmedian(error / response))
    light = [float(median * scale) for median in levels]
    _warn_if_faint(precision)

    header = observation.dated_header("master_flat", stream.quiet_times(), statistics)
    header["NCOMBINE"] = (statistics.n_frames - statistics.outliers.excluded, "number of frames")
    header["BUNIT"] = NO_UNIT
    set_cards(
        header,
        EMFLPREC=precision,
        EMFLLOW=min(light),
        EMFLHIGH=max(light),
        EMFLREJ=float(1 - np.sum(n_clear, dtype=float) / np.sum(n_all, dtype=float)),
        EMDARKSB=dark.origin,
        EMCOSMIC=statistics.cosmic_rays,
        EMNEXCL=statistics.outliers.excluded,
    )
    flags = (state.n_saturated > 0) * PixelFlag.SATURATED
    flags = flags + (n_clear < header["NCOMBINE"]) * PixelFlag.INCOMPLETE
    flat = CCDData(
        response,
        unit=u.dimensionless_unscaled,
        uncertainty=StdDevUncertainty(error),
        mask=masked,
        flags=flags.astype(np.uint8),
        meta=header,
    )
    keep_outliers(flat, outliers)
    return flat


def _count(counter: Counter, state: Groups) -> tuple[GainCurve, tuple[np.ndarray, ...] | None]:
    """Return the gain, and the counted flux and its variance unless no group is faint enough."""
    medians = (np.median(total[n > 0] / n[n > 0]) for total, n in state.sums.values() if n.any())
    if all(median > BRIGHT[1] for median in medians):  # a count would be the analogue mean
        return counter.gain(state.counts), None
    counted = counter.finish(state.counts)
    return counted.gain, (counted.flux[0], counted.variance[0])


def _for_changing_light(statistics: FrameStatistics) -> FrameStatistics:
    """Return the statistics without the findings that take the light to be steady.

    The fit leaves out flashes and trails as it does stars, and measures the noise itself.
    """
    events = tuple(
        replace(event, doubtful=False, soft=False)
        for event in statistics.outliers.events
        if event.kind in (HIT, GLITCH)
    )
    outliers = replace(statistics.outliers, events=events)
    return replace(statistics, outliers=outliers, sky_noise=np.zeros(2))


def _groups_less_dark(
    state: Groups, gain: GainCurve, dark: np.ndarray, unusable: np.ndarray
) -> list[Group]:
    """Return the groups' means less the dark, at the measured gain. The sums are used up."""
    groups = []
    for index in sorted(state.sums):
        total, n = state.sums.pop(index)
        middle = min(int((index + 0.5) * state.width), state.counts.statistics.n_frames - 1)
        n[unusable] = 0
        total[:] = np.where(n > 0, total / np.maximum(n, 1) / gain.adopted(middle) - dark, 0)
        if n.any():
            groups.append(Group(total, n))
    if not groups:
        raise InputError("The flats have no usable sample: all are masked or NaN.")
    return groups


def _use_counts(
    response: np.ndarray,
    variance: np.ndarray,
    fit: ResponseFit,
    counted: tuple[np.ndarray, ...],
    dark: Dark,
    excess: float,
) -> None:
    """Replace the analogue response with photon counts, in place, if those are less noisy.

    That happens for faint flats, and only in pixels that no star has crossed. ``excess`` is the
    factor by which ``variance`` has been raised.
    """
    flux = counted[0] - dark.level
    clear = np.isfinite(flux) & np.isfinite(response)
    for group in fit.groups:
        clear &= ~group.masks().any(axis=0)
    if not clear.any() or (light := flux[clear].sum() / response[clear].sum()) <= 0:
        return
    of_counts = (excess * counted[1] + dark.variance) / light**2
    if np.median(of_counts[clear]) < _COUNTING_PAYS * np.median(variance[clear]):
        response[clear], variance[clear] = flux[clear] / light, of_counts[clear]


def _defects(response: np.ndarray, variance: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the mask of the flat, given the pixels ``known`` to be bad. Warn of fixed stars."""
    unlit = unlit_pixels(response)
    response = np.where(unlit, np.nan, response)
    noise = noise_of_flat(response, variance)
    masked = known | unlit | find_bad_pixels(response, noise).mask
    if not masked.all():
        stars, covered = fixed_stars(response, noise, masked)
        if len(stars):
            warn(
                f"The flat holds what looks like a star, at x = {stars[0, 0]:.0f}, y = "
                f"{stars[0, 1]:.0f} ({len(stars)} in all). Those found are masked, but fainter "
                "ones may remain. Move the telescope further between exposures."
            )
        masked |= covered
    if masked.all():
        raise InputError(
            "The flats leave no pixel to use: all are unlit, saturated or under stars."
        )
    return masked


def _warn_of_scatter(excess: float) -> None:
    if excess > _NOTABLE_SCATTER**2:
        warn(
            f"The flats differ from each other {excess**0.5:.1f} times as much as the model's "
            "noise explains, and the errors were raised to match. Check the model's gain and "
            "bias, and that there were no clouds.",
            ModelMismatchWarning,
        )


def _warn_of_cover(share: float) -> None:
    if share > _NOTABLE_COVER:
        warn(
            f"Stars cover {share:.1%} of the pixels in every flat, and these are masked. Take more "
            "exposures, and move the telescope further between them."
        )


def _warn_if_faint(precision: float) -> None:
    if precision > _WORST_PRECISION:
        warn(
            f"The flats are too faint: a pixel's response is known only to {precision:.1%}, and "
            "dividing by the flat adds that noise to an image. A precision of 1 % needs about "
            f"{(precision / 0.01) ** 2:.0f} times as much light, in brighter or more frames."
        )
