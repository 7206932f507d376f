"""First values for the fit, from nothing but the frames."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._detector.physics import Detector
from .._preprocess.lattice import PHASES
from .fit import Fit, fit_histogram, without_unmeasured_serial_cic
from .histogram import Histogram

# A low quantile stays in the peak of empty pixels up to about one electron per pixel.
_LOW = 0.2


def quiet_pixels(cube: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The allowed pixels that are about as smooth as any: light is rough, and a bias is not."""
    steps = np.abs(np.diff(cube, axis=0 if len(cube) > 1 else 1 + (cube.shape[1] == 1)))
    if steps.shape[1:] != allowed.shape:
        steps = np.pad(
            steps, [(0, a - b) for a, b in zip(cube.shape, steps.shape, strict=True)], "edge"
        )
    known = np.isfinite(steps) & allowed
    side = max(3, math.ceil(math.sqrt(2000 / len(steps)))) | 1
    # The root keeps rare large events from ruling the mean.
    sums = np.sqrt(np.where(known, steps, 0)).sum(axis=0), known.sum(axis=0, dtype=np.float32)
    total, count = (ndimage.uniform_filter(a, side, mode="constant") for a in sums)
    if not (usable := allowed & (count > 1e-3)).any():
        return allowed
    roughness = total / np.maximum(count, 1e-3)
    return usable & (roughness <= 1.2 * np.quantile(roughness[usable], 0.1))


def rough_bias(cube: np.ndarray, quiet: np.ndarray) -> np.ndarray:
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


def peak_of(samples: np.ndarray) -> tuple[float, float]:
    """The position and width of the lowest peak, from its lower flank."""
    some = samples[:: samples.size // 300000 | 1]
    some = some + np.random.default_rng(0).uniform(-0.5, 0.5, some.size)  # undoes the rounding
    lowest, low = np.quantile(some, [0.005, 0.08])
    noise = max((low - lowest) / 1.17, 0.2)
    centre = low + noise
    for _ in range(30):  # mean shift
        weights = np.exp(-0.5 * ((some - centre) / noise) ** 2, dtype=np.float32)
        centre, before = float(np.average(some, weights=weights)), centre
        if abs(centre - before) < 0.02 * noise:
            break
    return centre, max(float(np.median(centre - some[some < centre])) / 0.6745, 0.2)


def first_fit(samples: np.ndarray, noise: float, register: Detector) -> Fit:
    """A fit to samples whose peak lies near zero."""
    tail = samples[samples > 4.5 * noise + 0.5] - 4.5 * noise - 0.5
    gain = max(float(np.median(tail)) / math.log(2), noise) if tail.size > 5 else noise
    histogram = Histogram.empty(gain, noise, 1.0)
    bins = np.clip(np.rint((samples - histogram.low) * PHASES), 0, histogram.counts.size - 1)
    histogram.counts[:] = np.bincount(bins.astype(np.intp), minlength=histogram.counts.size)
    share = min((tail.size + 1) / samples.size * math.exp(4.5 * noise / gain), 0.9)
    start = replace(register, gain=gain, noise=noise)
    return without_unmeasured_serial_cic(
        fit_histogram(histogram.binned(noise, gain, math.inf), start, -math.log1p(-share))
    )
