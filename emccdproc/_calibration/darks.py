"""Calibrate a camera model from darks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from .._detector.model import EMGainModel
from .._errors import InputError, NoTailError
from .._io import FEWEST_IN_BATCH, Readable, open_frames
from .._kernels.histogram import BIAS_ONLY, FITTED, UNUSED
from .._pipeline import Driver, Progress
from .._preprocess.belonging import watch_for_mixtures
from .._preprocess.checks import check_countable
from .._preprocess.cosmic_rays import warn_of_frames_beyond
from .._preprocess.geometry import parse_mask, parse_section
from .._preprocess.options import Options
from .known import KnownParameters
from .pilot import PILOT_SAMPLES, darkest_frames, read_pilot
from .refinement import Refinement
from .unmultiplied import calibrate_unmultiplied, warn_of_assumption

# The model is refined on the first frames at most this many times, if it does not settle sooner.
_MOST_ROUNDS = 7


def calibrate_gain(
    frames: Any,
    *,
    conversion_gain: Any = None,
    nominal_gain: float | None = None,
    stages: int | None = 604,
    mask: Any = None,
    region: Any = None,
    overscan: Any = None,
    drift: str | None = "frame",
    readout: str | None = None,
    progress: Progress | None = None,
    row_time: Any = None,
    transfer: str | None = None,
    nonlinearity: Any = None,
    exclude: Any = None,
    threads: int | None = None,
) -> EMGainModel:
    """Measure a camera mode from darks, or from the dark parts of faint frames.

    Bias, read noise, response, dark charge and serial CIC come from a likelihood fit to the
    histogram, which needs no starting values. The bias map, smear or undershoot, the shape of the
    read noise and the converter's codes are measured with them. Sources, glow, hot pixels and
    cosmic rays are found and left out. So are frames that are blank, saturated, repeated or lit,
    which a warning names.

    Darks of a camera without multiplication give its bias and read noise, and need a
    ``conversion_gain``. The model then has an ``em_gain`` of 1. Such darks are known by a header
    that names the conventional port, or by ``nominal_gain=1``. Darks that show no single electrons
    and name no EM gain are taken for such darks too, with a warning.

    Parameters
    ----------
    frames : frames in any form
        As in `count_photons`. A million samples give the response to a few per cent.
    conversion_gain : float or `~astropy.units.Quantity`, optional
        Output electrons per adu, which turns the response into an EM gain.
    nominal_gain : float, optional
        The EM gain that was set. It only fixes the register's shape, which hardly depends on it.
        1 says that the camera has no multiplication.
    stages : int or None
        Length of the register; `None` is the exponential limit.
    mask : array of bool, optional
        True for pixels to leave out.
    region : str or pair of slices, optional
        Fit only these pixels, such as a prescan ``"[1:16, :]"`` or a dark corner. The model still
        describes the whole frame.
    overscan, drift
        As in `count_photons`. An overscan is left out of the fit, unless ``region`` is given.
    readout : {"+x", "-x", "+y", "-y"}, optional
        The direction in which charge trails. The default is that of any smear, and else ``"+x"``.
    progress : callable, optional
        As in `count_photons`. It starts again if the frames are read a second time.
    row_time, transfer, nonlinearity : optional
        As in `EMGainModel`, which gets them. The darks are corrected for the non-linearity.
    exclude, threads : optional
        As in `count_photons`.

    Returns
    -------
    `EMGainModel`
        With ``errors`` and ``intervals``, and ``chi2``, ``dof`` and ``p_value`` in ``meta``. From
        frames that are lit, ``dark_charge`` includes the sky.

    Raises
    ------
    EMCCDError
        If the frames cannot give a gain. The message names the cause.

    Examples
    --------
    >>> import emccdproc as em
    >>> camera = em.EMGainModel(response=200, read_noise=10, bias=500, dark_charge=0.05)
    >>> model = em.calibrate_gain(em.simulate_frames(0, camera, 500, seed=1))
    >>> print(f"{model.response.round(-1):.0f}, to {model.errors['response'].value:.0f}")
    200 adu / electron, to 1
    """
    stream = open_frames(frames, same_exposure=False)
    check_countable(stream)
    known = KnownParameters.parse(
        stream,
        conversion_gain=conversion_gain,
        nominal_gain=nominal_gain,
        stages=stages,
        readout=readout,
        nonlinearity=nonlinearity,
        row_time=row_time,
        transfer=transfer,
    )
    options = Options(
        overscan,
        region if overscan is None else None,
        drift,
        cosmic_rays=False,
        exclude=exclude,
        static_shape=False,
        darks=True,
    )
    watch_for_mixtures(stream, options)
    roles = _roles(stream.shape, mask, region, overscan)

    size = max(FEWEST_IN_BATCH, PILOT_SAMPLES // 4 // math.prod(stream.shape))
    driver = Driver.of(threads, progress=progress)
    batches = driver.batches(stream, size)
    if not (pilot := read_pilot(batches, options.exclude)):
        raise InputError(f"exclude leaves out all the frames of {stream.name}.")
    if stream.n_frames is not None:
        warn_of_frames_beyond(options.exclude, stream.n_frames)
    first = darkest_frames(pilot, options.exclude)
    again = partial(driver.batches, stream, size) if stream.rereadable else None
    if known.multiplies is not False:
        try:
            state = Refinement(stream, known, options, roles, first.chunk, driver.threads)
            for _ in range(_MOST_ROUNDS):
                if not state.refine(pilot, lambda: pilot):
                    break
            following = next(batches, None)
            if following is not None:
                changed = state.refine(itertools.chain(pilot, [following], batches), again)
                if changed and again is not None:
                    pilot.clear()  # these frames are read again, and the round needs the memory
                    state.refine(again(), again)
            return state.result()
        except NoTailError:
            if known.multiplies or known.conversion_gain is None:
                raise
            warn_of_assumption(stream)
    every: Iterable[Readable] = itertools.chain(pilot, batches) if again is None else again()
    return calibrate_unmultiplied(stream, first, every, known, options, roles, Driver.of(threads))


def _roles(shape: tuple[int, int], mask: Any, region: Any, overscan: Any) -> np.ndarray:
    """Return each pixel's role: `FITTED` in the histogram, used for `BIAS_ONLY`, or `UNUSED`."""
    roles = np.full(shape, BIAS_ONLY, np.uint8)
    roles[parse_section(region, shape, "region")] = FITTED
    if overscan is not None and region is None:
        roles[parse_section(overscan, shape, "overscan")] = BIAS_ONLY
    roles[parse_mask(mask, shape)] = UNUSED
    return roles
