"""Each frame's sharpness and position, from a filter matched to one speckle."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from .._errors import InputError, warn
from .._preprocess.geometry import Section
from .guide import Guide

# Samples are filtered at this power: the register makes high ones the least certain.
_POWER = 0.7
_NEIGHBOURS = np.array([(j, i) for j in (-1, 0, 1) for i in (-1, 0, 1) if j or i]).T


def measure(cube: np.ndarray, guide: Guide, *, between_pixels: bool) -> np.ndarray:
    """Rows of (peak, total, x, y) for the guide's window, in electrons with NaN for no sample.

    Unless frames can be aligned ``between_pixels``, a peak there counts for what its pixel gets.
    """
    cube = np.nan_to_num(cube - np.float32(guide.sky))
    cube[:, guide.hot] = 0
    _remove_spikes(cube, guide.fwhm)
    matched = _matched(cube, guide)
    y, x = np.ogrid[guide.window]
    searched = np.hypot(x - guide.x, y - guide.y) <= guide.radius
    best = np.where(searched, matched, -np.inf).reshape(len(cube), -1).argmax(axis=1)
    row, column = np.divmod(best, cube.shape[2])
    frame, padded = np.arange(len(cube)), np.pad(matched, [(0, 0), (1, 1), (1, 1)], "edge")
    peak = matched[frame, row, column].astype(float)
    position = [
        guide.window[1].start + column.astype(float),
        guide.window[0].start + row.astype(float),
    ]
    height = peak.copy()
    for axis, (j, i) in enumerate([(0, 1), (1, 0)]):  # a parabola through three pixels
        before, after = (padded[frame, row + 1 + s * j, column + 1 + s * i] for s in (-1, 1))
        offset = np.clip(
            (after - before) / np.maximum(2 * (2 * peak - before - after), 1e-9), -0.5, 0.5
        )
        position[axis] += offset
        height += between_pixels * offset * (after - before) / 4
    # Back to electrons, and from the filter's mean over a speckle to about the speckle's sum.
    height = np.maximum(height, 0) ** (1 / _POWER) * 3 * guide.fwhm**2
    return np.column_stack([height, cube.sum(axis=(1, 2), dtype=float), *position])


def _matched(cube: np.ndarray, guide: Guide) -> np.ndarray:
    """The frames through the telescope's own transfer function, steeper where photons are few."""
    shape = [fft.next_fast_len(n + math.ceil(3 * guide.fwhm), real=True) for n in cube.shape[1:]]
    cycles = np.hypot(*np.ix_(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])))
    share = np.minimum(cycles * guide.fwhm / 1.03, 1)  # of the cut-off
    transfer = np.maximum(np.arccos(share) - share * np.sqrt(1 - share**2), 0) * 2 / np.pi
    transfer **= min(0.5 + 14 / math.sqrt(max(guide.flux, 1)), 2.5)
    spectrum = fft.rfft2(np.maximum(cube, 0) ** np.float32(_POWER), shape)
    spectrum *= transfer.astype(np.float32)
    return fft.irfft2(spectrum, shape)[:, : cube.shape[1], : cube.shape[2]]


def _remove_spikes(cube: np.ndarray, fwhm: float) -> None:
    """Level any sample that stands higher over its neighbours than an image and its noise can."""
    frame, y, x = np.nonzero(cube > 10)
    padded = np.pad(
        cube, [(0, 0), (1, 1), (1, 1)], "reflect" if min(cube.shape[1:]) > 1 else "edge"
    )
    around = padded[frame, y + 1 + _NEIGHBOURS[0][:, None], x + 1 + _NEIGHBOURS[1][:, None]]
    # The third highest, as a track has two bright neighbours.
    third = np.maximum(np.partition(around, -3, axis=0)[-3], 0)
    likely = 1.5 * third * 2 ** (4 / fwhm**2)
    spike = cube[frame, y, x] > likely + 5 * np.sqrt(2 * likely) + 10
    cube[frame[spike], y[spike], x[spike]] = third[spike]


def quality_of(measures: np.ndarray, guide: Guide, trim: Section) -> np.ndarray:
    """The share of the star's light in its brightest speckle; NaN for frames that must not win.

    A share does not favour the frames that happened to get more photons, so the guide star keeps
    its flux. But a frame that has lost light gains nothing by that.
    """
    peak, total, x, y = measures.T
    typical = float(np.median(total))
    if not typical > 0:
        raise InputError(
            "The guide star is missing from most frames. If it moves far, raise the search radius."
        )
    edge = np.min(
        [x - trim[1].start, trim[1].stop - 1 - x, y - trim[0].start, trim[0].stop - 1 - y], axis=0
    )
    strayed = np.hypot(x - guide.x, y - guide.y) > guide.radius - 0.5
    if np.mean(strayed) > 0.1:
        warn(
            f"In {np.mean(strayed):.0%} of the frames the guide star is at or beyond the search "
            f"radius of {guide.radius:.0f} pixels, so they cannot be kept. Raise the search radius."
        )
    return np.where(
        strayed | (edge < guide.margin), np.nan, peak / np.maximum(total, 0.8 * typical)
    )
