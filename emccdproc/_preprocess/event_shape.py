"""Judging one bright event by its shape, and by the light in its area in the other frames.

Sharpness is measured as the correlation between neighbouring pixels in the direction in which it is
least. For a Gaussian of variance s^2 that is exp(-1 / (4 s^2)): 0.57 for an image 1.4 pixels wide
at half maximum, 0.73 for 2 pixels and 0.86 for 3. It is 0 for one pixel or a thin track.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace

import numpy as np

#: An event's area reaches this many pixels from its centre.
REACH = 8
#: A hit's correlation lies below the first number, less the second over the root of its electrons,
#: which allows for photon noise. Under 1 % of flashes 2 pixels wide pass.
_SHARP, _SHARP_NOISE = 0.69, 2.2
#: A flare is as wide as its star. An event may be this share of that width and still count as one.
_FLARE_WIDTH = 0.75
#: No image through optics is much sharper than this, so a hit that is raises no doubt.
_SHARPEST_LIGHT = 0.25
#: A source has moved if the rest of its area lacks this share of the event's charge.
_MISSING_SHARE = 0.25
#: A speckle may gather this share of the usual light around it. A hit exceeds that by the noise of
#: one electron's rarest pulses, which reach this many times the mean gain.
_GATHERED_SHARE, _LEAST_HIT = 0.5, 12.0
#: Where an area's light varies, an event within so many times that scatter may be a speckle.
_SPECKLE_SIGMAS = 6.0
#: Less charge than this, in electrons, could be photon noise, and is not reported as a flash.
_LEAST_FLASH = 50.0

_INNER = slice(REACH - 3, REACH + 4)
_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))


class Nature(enum.Enum):
    """What an event is taken for."""

    HIT = enum.auto()
    #: A hit on a source too faint to show how sharp its own image is in one frame.
    DOUBTFUL_HIT = enum.auto()
    #: Light that the area does not usually hold.
    FLASH = enum.auto()
    #: The area's usual light, or its noise, in another place.
    LIGHT = enum.auto()


@dataclass(frozen=True)
class Area:
    """The pixels around an event, in electrons, with NaN where masked or beyond the frame."""

    frame: np.ndarray
    #: The same pixels in the nearest other frames.
    others: np.ndarray
    #: The event's own pixels, and those of them that are saturated.
    core: np.ndarray
    saturated: np.ndarray
    #: A sample's variance per electron, and without any.
    variance_per_electron: float
    dark_variance: float


@dataclass(frozen=True)
class Judgement:
    """An event's nature; and the light above the sky and the variance that it usually lies on."""

    nature: Nature
    source: float
    variance: float


def judge(area: Area) -> Judgement:
    """Decide what an event is."""
    totals = np.nansum(area.others, axis=(1, 2))
    area, totals = replace(area, others=area.others[ordinary(totals)]), totals[ordinary(totals)]
    seen = ~np.isnan(area.others)
    counts = seen.sum(axis=0)
    valid = ~np.isnan(area.frame) & (counts > 0)
    usual = np.where(seen, area.others, 0).sum(axis=0) / np.maximum(counts, 1)
    usual[~valid] = np.nan
    excess, n_others = area.frame - usual, len(area.others)
    sky, around = _sky(usual), valid & ~area.core

    def noise(light: np.ndarray) -> np.ndarray:
        return area.variance_per_electron * light + area.dark_variance

    charge = max(float(np.nansum(excess[area.core])), 1.0)
    under = usual[_INNER, _INNER][valid[_INNER, _INNER]]
    source, variance = float(np.sum(under - sky)), max(float(noise(under).sum()), 0.0)
    missing = -float(excess[around].sum())
    missing_noise = float(np.sum(noise(area.frame[around]) + noise(usual[around]) / n_others))
    moved = missing > max(_MISSING_SHARE * charge, 3 * math.sqrt(abs(missing_noise)))
    gathered = math.sqrt(_GATHERED_SHARE * max(float(under.sum()), 0.0))
    if moved or math.sqrt(charge) < math.sqrt(_LEAST_HIT) + gathered:
        return Judgement(Nature.LIGHT, source, variance)

    sharpness = _correlation(excess, noise(area.frame))
    if area.saturated.any():
        # The core reaches down to twice the highest usual value, and five electrons more.
        rim = 5 + 2 * max(float(np.median(np.nan_to_num(area.others[:8]).max(axis=0))), 0)
        sharpness = min(sharpness, _correlation_of_edge(excess * area.core, area.saturated, rim))
    if sharpness > _SHARPEST_LIGHT and charge < _SPECKLE_SIGMAS * totals.std():
        return Judgement(Nature.LIGHT, source, variance)
    nature = Nature.HIT if sharpness < _SHARP - _SHARP_NOISE / math.sqrt(charge) else Nature.FLASH
    # Four sigma, and a few events more for the long tail of small numbers.
    if nature is Nature.HIT and source > 4 * math.sqrt(variance / n_others) + 8 / n_others:
        # Motion blurs the mean image, so single frames are the better guide if they are bright.
        power = np.nansum(
            ((area.others - sky) ** 2 - noise(area.others))[:, _INNER, _INNER], (1, 2)
        )
        bright = power.mean() > 4 * power.std() / math.sqrt(n_others)
        own = _correlation(usual - sky, noise(usual) / n_others)
        own = min(own, _correlation(area.others - sky, noise(area.others))) if bright else own
        if sharpness + 1 / math.sqrt(charge) > own ** (1 / _FLARE_WIDTH**2):
            nature = Nature.FLASH
        elif not bright and sharpness > _SHARPEST_LIGHT:
            nature = Nature.DOUBTFUL_HIT
    if nature is Nature.FLASH and charge < max(_LEAST_FLASH, source):
        nature = Nature.LIGHT
    return Judgement(nature, max(source, 0.0), variance)


def ordinary(totals: np.ndarray) -> np.ndarray:
    """Which frames have no event of their own, by the electrons in an area of each."""
    low, middle, high = np.sort(totals)[np.arange(1, 4) * (len(totals) - 1) // 4]
    return totals <= middle + 5 * (high - low) + _LEAST_FLASH


def rise(totals: np.ndarray) -> float:
    """How far an area's light in the first frame lies above the other frames', in their scatter."""
    usual = totals[1:][ordinary(totals[1:])]
    return float((totals[0] - usual.mean()) / max(usual.std(), 1.0))


def has_moved(charge: float, totals: np.ndarray) -> bool:
    """Whether an event in the first frame took its charge from the usual light of a wide area."""
    usual = totals[1:][ordinary(totals[1:])]
    missing = usual.mean() - (totals[0] - charge)
    return bool(missing > max(charge / 2, 3 * usual.std()) and usual.size > 2)


def _sky(usual: np.ndarray) -> float:
    """The level of the area's sides, leaving out the brighter ones, where a source may lie."""
    sides = np.array([usual[:3], usual[-3:], usual[:, :3].T, usual[:, -3:].T]).reshape(4, -1)
    counts = np.sum(~np.isnan(sides), axis=1)
    if not counts.any():  # a window smaller than the area
        return max(float(np.nanmin(usual, initial=np.inf)), 0.0)
    means = np.sort(np.nansum(sides, axis=1)[counts > 0] / counts[counts > 0])
    return float(means[: (len(means) + 1) // 2].mean())


def _correlation(light: np.ndarray, variance: np.ndarray) -> float:
    """The least correlation of neighbours near the centre of one image or several, less noise."""
    centre = light[..., _INNER, _INNER]
    power = centre**2 - variance[..., _INNER, _INNER]
    least = 1.0
    for dy, dx in _STEPS:
        before, after = (
            light[..., REACH - 3 + j : REACH + 4 + j, REACH - 3 + i : REACH + 4 + i]
            for j, i in ((-dy, -dx), (dy, dx))
        )
        # Where one side is missing, the other stands for both.
        products = centre * (np.fmin(before, after) + np.fmax(before, after)) / 2
        known = ~np.isnan(products)
        if (total := float(power[known].sum())) > 0:
            correlation = max(float(products[known].sum()) / total, 0.0)
            least = min(least, correlation ** (1 / (dy**2 + dx**2)))
    return least


def _correlation_of_edge(excess: np.ndarray, saturated: np.ndarray, low: float) -> float:
    """The correlation that a saturated event would have without its flat top, from ``low`` up.

    The area of a Gaussian grows by 2 pi s^2 for each factor of e in level, however it is cut off.
    The side that is read first sets a limit, since the other may hold a tail.
    """
    high = float(np.nanmin(excess[saturated], initial=np.inf)) / 1.3
    if not 4 * low < high < np.inf:
        return 1.0
    span = math.log(high / low)
    height = np.clip(np.log(np.fmax(excess, low) / low) / span, 0, 1)
    by_column = np.sum(6 * height * (1 - height), axis=0)
    middle = int(np.argmax(saturated.sum(axis=0)))
    growth = min(by_column.sum(), 3 * by_column[: middle + 1].sum())
    return math.exp(-math.pi * span / (2 * max(float(growth), 1e-3)))
