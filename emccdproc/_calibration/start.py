"""First values for a calibration, from nothing but the first frames."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._detector.model import raw_detector
from .._detector.physics import Detector
from .._errors import warn
from .._io import Chunk, FrameStream
from .._io.chunk import WRAPPED
from .._preprocess.checks import check_averaged, check_wrapped, units_per_adu
from .checks import ASSUMED_NOISE, FEWEST_SAMPLES, check_range
from .codes import find_code_step, find_missing_codes, find_odd_step
from .fit import Fit, rough_fit
from .histogram import Histogram, highest_fitted
from .known import KnownParameters

# The first guess is made from about this many samples.
_START_SAMPLES = 1 << 20
# A low quantile stays in the peak of empty pixels up to about one electron per pixel.
_LOW = 0.2
# A pixel is unlit if its surroundings are at most this many times as rough as the smoothest tenth.
_QUIET_ROUGHNESS = 1.2
# The tail of electrons is measured from this many sigmas up, where read noise hardly reaches.
_TAIL_SIGMAS = 4.5


@dataclass(frozen=True)
class FirstGuess:
    """A rough fit and ``bias`` from the ``quiet`` (unlit) pixels, with the converter's traits."""

    fit: Fit
    bias: np.ndarray
    quiet: np.ndarray
    #: The raw value at which the frames are cut off, or infinity.
    clip_level: float
    missing_codes: list[tuple[int, int, float]]
    #: As `find_odd_step` gives it.
    odd_step: float


def first_guess(
    chunk: Chunk, stream: FrameStream, known: KnownParameters, fitted: np.ndarray
) -> FirstGuess:
    """Check some frames of a chunk, and fit the darkest of their ``fitted`` pixels."""
    every = max(1, chunk.data.size // _START_SAMPLES)
    cube = chunk.data[::every] / np.float32(units_per_adu(known.conversion_gain, stream.unit))
    cube = cube.astype(np.float32, copy=False)
    if chunk.mask is not None:
        cube[np.broadcast_to(chunk.mask, chunk.data.shape)[::every]] = np.nan
    values = _present(cube[:, fitted])
    if chunk.wrapped:
        warn(WRAPPED)
    check_wrapped(values, ASSUMED_NOISE, stream.name)
    code_step = find_code_step(values)
    odd_step = find_odd_step(values) if code_step == 1 and values.size >= FEWEST_SAMPLES else 0.0
    clip_level = check_range(values, max(code_step, odd_step), stream.name)
    check_averaged(cube, stream.name)

    quiet = _quiet_pixels(cube, fitted)
    if np.count_nonzero(quiet) * len(cube) < FEWEST_SAMPLES:
        quiet = fitted
    # Spread over the width of their codes, the values have quantiles that do not jump by a code.
    cube += max(code_step, odd_step) * (
        np.random.default_rng(0).random(cube.shape, np.float32) - 0.5
    )
    bias = _rough_bias(cube, quiet)
    samples = _present(cube)
    centre, noise = _peak_of(samples)
    register = replace(raw_detector(known.model(100, 1)), code_step=code_step)
    fit = _first_fit(samples - centre, noise, register)
    missing_codes = [] if odd_step else find_missing_codes(values, code_step)
    return FirstGuess(fit, bias + centre, quiet, clip_level, missing_codes, odd_step)


def _present(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _quiet_pixels(cube: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Return a mask of the allowed pixels that vary least, and so are unlit.

    Light is found by its noise rather than its level, which a bias pattern changes too.
    """
    steps = np.abs(np.diff(cube, axis=0 if len(cube) > 1 else 1 + (cube.shape[1] == 1)))
    if steps.shape[1:] != allowed.shape:
        steps = np.pad(
            steps, [(0, a - b) for a, b in zip(cube.shape, steps.shape, strict=True)], "edge"
        )
    known = np.isfinite(steps) & allowed
    side = max(3, math.ceil(math.sqrt(2000 / len(steps)))) | 1
    # The square root keeps rare large events from dominating the mean.
    sums = np.sqrt(np.where(known, steps, 0)).sum(axis=0), known.sum(axis=0, dtype=np.float32)
    total, count = (ndimage.uniform_filter(a, side, mode="constant") for a in sums)
    if not (usable := allowed & (count > 1e-3)).any():
        return allowed
    roughness = total / np.maximum(count, 1e-3)
    return usable & (roughness <= _QUIET_ROUGHNESS * np.quantile(roughness[usable], 0.1))


def _rough_bias(cube: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """Remove the levels of frames, rows and columns in place; return the map, at a low quantile.

    ``cube`` is NaN where there is no sample, and becomes NaN outside the quiet pixels.
    """
    cube[:, ~quiet] = np.nan
    bias = np.zeros(quiet.shape)
    for axis in (0, 1, 2):
        lines = np.sort(np.moveaxis(cube, axis, 0).reshape(cube.shape[axis], -1), axis=1)
        counts = np.count_nonzero(~np.isnan(lines), axis=1)
        levels = lines[np.arange(len(lines)), (counts * _LOW).astype(int)]
        whole = np.nanquantile(cube.ravel()[:: cube.size // 400000 | 1], _LOW) if axis == 0 else 0.0
        levels = np.where(counts >= (1000 if axis == 0 else 100), levels, whole)
        shape = [-1 if i == axis else 1 for i in range(3)]
        cube -= levels.reshape(shape).astype(np.float32)
        bias += levels.mean() if axis == 0 else levels.reshape(shape[1:])
    return bias


def _peak_of(samples: np.ndarray) -> tuple[float, float]:
    """Return the position and width of the lowest peak, measured on its lower flank."""
    some = samples[:: samples.size // 300000 | 1]
    lowest, low = np.quantile(some, [0.005, 0.08])
    # These quantiles of a Gaussian lie 1.17 sigma apart.
    noise = max((low - lowest) / 1.17, 0.2)
    centre = low + noise
    for _ in range(30):  # mean shift
        weights = np.exp(-0.5 * ((some - centre) / noise) ** 2, dtype=np.float32)
        centre, before = float(np.average(some, weights=weights)), centre
        if abs(centre - before) < 0.02 * noise:
            break
    return centre, max(float(np.median(centre - some[some < centre])) / 0.6745, 0.2)


def _first_fit(samples: np.ndarray, noise: float, register: Detector) -> Fit:
    """Return a fit to samples that peak near zero, started from the slope and size of the tail."""
    threshold = _TAIL_SIGMAS * noise + 0.5
    tail = samples[samples > threshold] - threshold
    gain = max(float(np.median(tail)) / math.log(2), noise) if tail.size > 5 else noise
    flux = -math.log1p(
        -min((tail.size + 1) / samples.size * math.exp(_TAIL_SIGMAS * noise / gain), 0.9)
    )
    histogram = Histogram.empty(gain, noise, flux, register.code_step)
    histogram.add(samples)
    data = histogram.binned(noise, gain, highest_fitted(gain, noise, flux))
    return rough_fit(data, replace(register, gain=gain, noise=noise), flux)
