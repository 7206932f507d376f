"""Classing one bright event by its shape, and by the light in its area in the other frames.

The terms and the numbered equations are those of `cosmic_rays`. An event's width is measured as the
least correlation between neighbouring pixels, equation (6). For a Gaussian of variance s^2 that is
exp(-1 / (4 s^2)): 0.57 for an image 1.4 pixels wide at half maximum, 0.73 for 2 pixels and 0.86 for
3. It is 0 for one pixel or a thin track.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace

import numpy as np

#: An event's area reaches this many pixels from its centre.
REACH = 8
#: The limit on a hit's correlation in equation (7), and the term that allows for photon noise.
#: Under 1 % of flashes that are 2 pixels wide are then mistaken for hits.
_SHARP, _SHARP_NOISE = 0.69, 2.2
#: A flare is as wide as its star. An event counts as one from this share of that width; equation
#: (8).
_FLARE_WIDTH = 0.75
#: No image through optics has a much lower correlation than this, so a sharper event is surely a
#: hit.
_SHARPEST_LIGHT = 0.25
#: A source has moved if the rest of the area lacks this share of the event's charge; equation (5).
_MISSING_SHARE = 0.25
#: A speckle may gather this share of the usual light around it; equation (5).
_GATHERED_SHARE = 0.5
#: The least charge of a hit, in electrons. The rarest pulses of one electron reach this many times
#: the mean gain.
_LEAST_HIT = 12.0
#: Where an area's light varies, an event within so many times that scatter may be a speckle.
_SPECKLE_SIGMAS = 6.0
#: A source may brighten by this many times its light in the faintest third of the frames. A frame
#: with more is assumed to hold an event of its own.
_SOURCE_RANGE = 10.0
#: An event may be a speckle if the halo around it always holds this many times its charge.
_HALO = 5.0
#: An event is a flare if an adjacent frame has this share of its charge in the same place. The
#: charge that a hit leaves in traps is far less.
_LASTING_SHARE = 0.15
#: Less charge than this, in electrons, could be photon noise, and is not reported as a flash.
_LEAST_FLASH = 50.0

# The central 7 x 7 pixels of an area, and the steps (dy, dx) of equation (6).
_INNER = slice(REACH - 3, REACH + 4)
_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))
#: A flare in an adjacent frame has over this share of its charge in the central 3 x 3 pixels. The
#: tail of another hit that crosses the place leaves under half there.
_LASTING_CORE = 0.6


class Nature(enum.Enum):
    """The classes of event."""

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
    #: The variance that each electron adds to a sample, and the variance of an empty sample.
    variance_per_electron: float
    dark_variance: float


@dataclass(frozen=True)
class Judgement:
    """An event's class, and the measurements behind it.

    ``source`` is the usual light above the sky in the central 7 x 7 pixels, and ``variance`` is
    that of their sum in one frame. ``correlation`` is the event's, from equation (6).
    """

    nature: Nature
    source: float
    variance: float
    correlation: float = 1.0

    @property
    def could_be_light(self) -> bool:
        """Whether the event is wide enough to be an image through the optics."""
        return self.correlation > _SHARPEST_LIGHT


def judge(area: Area) -> Judgement:
    """Class an event as a hit, a flash or light, by equations (5) to (8)."""
    area = replace(area, others=_without_events(area))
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

    correlation = _correlation(excess, noise(area.frame))
    if area.saturated.any():
        # The core reaches down to twice the highest usual value, and five electrons more.
        rim = 5 + 2 * max(float(np.median(np.nan_to_num(area.others[:8]).max(axis=0))), 0)
        correlation = min(
            correlation, _correlation_of_edge(excess * area.core, area.saturated, rim)
        )
    scatter = float(np.nansum(area.others, axis=(1, 2)).std())
    if correlation > _SHARPEST_LIGHT and charge < _SPECKLE_SIGMAS * scatter:
        return Judgement(Nature.LIGHT, source, variance)
    nature = Nature.HIT if correlation < _SHARP - _SHARP_NOISE / math.sqrt(charge) else Nature.FLASH
    # The hit lies on a source if that exceeds four sigma, plus a few electrons for the long tail of
    # small numbers.
    if nature is Nature.HIT and source > 4 * math.sqrt(variance / n_others) + 8 / n_others:
        # Motion blurs the mean image, so single frames are the better guide if they are bright.
        power = np.nansum(
            ((area.others - sky) ** 2 - noise(area.others))[:, _INNER, _INNER], (1, 2)
        )
        bright = power.mean() > 4 * power.std() / math.sqrt(n_others)
        own = _correlation(usual - sky, noise(usual) / n_others)
        own = min(own, _correlation(area.others - sky, noise(area.others))) if bright else own
        if correlation + 1 / math.sqrt(charge) > own ** (1 / _FLARE_WIDTH**2):
            nature = Nature.FLASH
        elif not bright and correlation > _SHARPEST_LIGHT:
            nature = Nature.DOUBTFUL_HIT
    if nature is Nature.FLASH and charge < max(_LEAST_FLASH, source):
        nature = Nature.LIGHT
    return Judgement(nature, max(source, 0.0), variance, correlation)


def lasts(frame: np.ndarray, adjacent: np.ndarray, dark_variance: float) -> bool:
    """Return whether the frame before or after has a peak in the same place, as a flare's do."""
    peak = slice(REACH - 1, REACH + 2)
    own, centres = np.nansum(frame[peak, peak]), np.nansum(adjacent[:, peak, peak], axis=(1, 2))
    around = np.nansum(adjacent[:, _INNER, _INNER], axis=(1, 2))
    # The last is four sigma of the read noise in the nine pixels.
    least = max(_LASTING_SHARE * own, _LEAST_HIT, 4 * math.sqrt(9 * dark_variance))
    return bool(np.any((centres > least) & (centres > _LASTING_CORE * around)))


def _without_events(area: Area) -> np.ndarray:
    """Return the other frames, without those in which the area holds a hit or a flash too.

    The faintest third of the frames show the light that is always there. Much more light than that
    is accepted only if they show a source, which may vary.
    """
    totals = np.nansum(area.others, axis=(1, 2))
    faint = area.others[np.argsort(totals)[: (len(totals) + 2) // 3]]
    counts = np.sum(~np.isnan(faint), axis=0)
    mean = np.nansum(faint, axis=0) / np.where(counts, counts, np.nan)
    light, n = float(np.nansum(mean)), np.count_nonzero(counts)
    noise = math.sqrt(area.variance_per_electron * max(light, 0) + n * area.dark_variance)
    source = max(light - n * _sky(mean) - noise, 0) if n else 0
    return area.others[totals <= light + _SOURCE_RANGE * source + 5 * noise + _LEAST_FLASH]


def _level_and_scatter(totals: np.ndarray) -> tuple[float, float]:
    """Return the median and sigma of an area's light, from quartiles, which resist a few hits."""
    low, middle, high = np.sort(totals)[(np.arange(1, 4) * (len(totals) - 1) + 1) // 4]
    return float(middle), max(float(high - low) / 1.35, 1.0)


def is_usual_light(
    found: Judgement, charge: float, local: np.ndarray, wide: np.ndarray, read_noise: float
) -> bool:
    """Return whether an event that its own area cannot explain is light from further around.

    ``local`` and ``wide`` are the electrons in its area and in a wider one: in its own frame, and
    then in others. ``read_noise`` is that of the wider area's sum, which a few frames may
    understate.
    """
    level, scatter = _level_and_scatter(wide[1:])
    if level - (wide[0] - charge) > max(charge / 2, 3 * scatter, 3 * read_noise):
        return True  # a source that jumped
    if found.nature is Nature.FLASH:  # it must add light, where a speckle only moves it
        usual, usual_scatter = _level_and_scatter(local[1:])
        return bool(wide[0] < level + 4 * scatter and local[0] < usual + 8 * usual_scatter)
    in_halo = found.could_be_light and wide[1:].min() > _HALO * charge
    return bool(in_halo and wide[0] < level + 4 * scatter)


def _sky(usual: np.ndarray) -> float:
    """Return the level of the area's sides, leaving out the brighter ones, where a source may lie.

    This is not `measure_sky`: an event is judged against whatever smooth light lies under it, such
    as a star's halo, and its area is too small to show the sky beyond that.
    """
    sides = np.array([usual[:3], usual[-3:], usual[:, :3].T, usual[:, -3:].T]).reshape(4, -1)
    counts = np.sum(~np.isnan(sides), axis=1)
    if not counts.any():  # a window smaller than the area
        return max(float(np.nanmin(usual, initial=np.inf)), 0.0)
    means = np.sort(np.nansum(sides, axis=1)[counts > 0] / counts[counts > 0])
    return float(means[: (len(means) + 1) // 2].mean())


def _correlation(light: np.ndarray, variance: np.ndarray) -> float:
    """Return the correlation of equation (6), for one image of an area or for several together."""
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
    """Return the correlation that a saturated event would have without its flat top.

    The width is measured on the flanks, from ``low`` electrons up. The area within a contour of a
    Gaussian grows by 2 pi s^2 for each factor of e in level, however the top is cut off. The side
    that is read out first sets an upper limit, since the other side may hold a tail.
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
