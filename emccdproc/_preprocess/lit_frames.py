"""Telling frames in which a lamp was on from frames in which the light itself varies.

A lamp, such as the dome's, raises the whole field many times over, comes and goes at once, lasts
for some frames, and is rare. Flashes are shorter, pulses and chopped light recur, clouds and
twilight are gradual, and flares and scans light only part of the field. In darks, any light counts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._detector.physics import Detector
from .._kernels.survey import HIGH, LOW, MEDIAN, VARIANCE

#: The least rise of the sky: in electrons per pixel, and in multiples of the usual sky. The second
#: pair is for darks.
_LEAST_RISE, _LEAST_RISE_IN_DARKS = (1.0, 4.0), (0.2, 1.0)
#: The least rise in standard errors. It exceeds the whole range over which a steady sky scatters.
_SIGMAS = 10.0
#: A lamp stays on for at least this many frames.
_SHORTEST = 3
#: It is switched on at most this many times.
_MOST_OFTEN = 2
#: It is on in at most this share of the frames.
_MOST_SHARE = 1 / 3
#: It takes at most so many frames to come on or go off.
_SWITCHING_FRAMES = 2
#: The tolerance of the tests for a lamp. The dark parts of the field must rise by this share of the
#: rise in its bright parts, and the variance by this share of the expected photon noise. Just
#: outside the lit frames, the sky must be back within this share of the rise.
_GOOD_PART = 0.25


@dataclass(frozen=True)
class LampTest:
    """Finds lamp-lit frames, from a sky that is measured in ``n_pixels`` of each frame."""

    detector: Detector
    n_pixels: int
    darks: bool

    def least_rise(self, usual: float) -> float:
        """Return the electrons per pixel by which a lit frame exceeds this usual sky."""
        floor, factor = _LEAST_RISE_IN_DARKS if self.darks else _LEAST_RISE
        usual = max(usual, 0.0)
        variance = self.detector.analogue_variance(np.array(usual)) / self.n_pixels
        return max(floor, factor * usual, _SIGMAS * math.sqrt(variance))

    def is_steady(self, sky: np.ndarray) -> bool:
        """Return whether the sky changes too little in these frames for a lamp to switch."""
        lowest = float(sky[:, MEDIAN].min())
        return bool(sky[:, MEDIAN].max() - lowest < self.least_rise(lowest))

    def lit(self, sky: np.ndarray, whole: tuple[bool, bool] = (True, True)) -> np.ndarray:
        """Return whether each frame is lit. ``sky`` has the rows of `survey`, in electrons.

        ``whole`` says whether the run begins, and whether it ends, with these frames. If not, light
        that reaches that end may last for the rest of the run, and is left alone.
        """
        lit = np.zeros(len(sky), bool)
        darker = sky[sky[:, MEDIAN] <= np.median(sky[:, MEDIAN])]
        usual = np.median(darker, axis=0)
        rise, least = sky - usual, self.least_rise(float(usual[MEDIAN]))
        raised = rise[:, MEDIAN] > least / 2
        edges = np.flatnonzero(np.diff(raised, prepend=False, append=False)).reshape(-1, 2)
        stretches = [(a, b) for a, b in edges.tolist() if rise[a:b, MEDIAN].mean() > least]
        share = sum(b - a for a, b in stretches) / len(sky)
        if not self.darks and (len(stretches) > _MOST_OFTEN or share > _MOST_SHARE):
            return lit
        scatter = float(np.std(darker[:, VARIANCE]))
        for first, stop in stretches:
            height = np.median(rise[first:stop], axis=0)
            # A step of the bias raises the level too, but adds no noise.
            photon_noise = (1 + self.detector.excess_variance) * height[MEDIAN]
            chance = _SIGMAS / 2 * scatter / math.sqrt(stop - first)
            is_light = height[VARIANCE] > max(_GOOD_PART * photon_noise, chance)
            ends_known = (first > 0 or whole[0]) and (stop < len(sky) or whole[1])
            lit[first:stop] = is_light and (
                self.darks or (ends_known and _is_lamp(rise[:, MEDIAN], first, stop, height))
            )
        return lit


def _is_lamp(rise: np.ndarray, first: int, stop: int, height: np.ndarray) -> bool:
    """Return whether frames ``first`` to ``stop`` are lit evenly, and switch on and off at once.

    ``rise`` is each frame's sky above the usual one. ``height`` is the median rise of the columns
    of `survey` in those frames.
    """
    if stop - first < _SHORTEST or height[LOW] < _GOOD_PART * height[HIGH]:
        return False
    reach, level = min(_SWITCHING_FRAMES, (stop - first) // 2), height[MEDIAN]
    edges = (
        (first - _SWITCHING_FRAMES, first + reach),
        (stop - 1 + _SWITCHING_FRAMES, stop - 1 - reach),
    )
    switched = all(
        rise[outside] < _GOOD_PART * level and rise[inside] > 2 * _GOOD_PART * level
        for outside, inside in edges
        if 0 <= outside < len(rise)
    )
    # A flash that fades has no level that most of its frames keep.
    return switched and bool(np.median(abs(rise[first:stop] - level)) < _GOOD_PART * level)
