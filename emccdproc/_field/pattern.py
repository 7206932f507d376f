"""Finding the field in a whole frame, by the pattern and the fluxes of its stars.

Each pairing of a peak with a guide star suggests a shift, with or without a flip, and each pairing
of two with two suggests a shift and a rotation. A suggestion's log odds are

    ln p(pose) + ln p(transparency) + the sum over the guide stars of ln L,

where L compares the chance of a peak of that flux at the star's place with the chance of one that
has nothing to do with the star. A star with no peak counts by the light that is at its place.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import spatial

#: The peaks and the guide stars that suggest poses, from the brightest down.
_PEAKS, _ANCHORS = 30, 5
#: The prior chances that the field has stayed, jumped, turned over, or turned by any other angle.
_STAY, _JUMP, _FLIP, _TURN = 0.5, 0.5, 0.003, 0.0003
#: Jumps are even in the log of their length over two decades, which gives this normalisation.
_JUMP_NORM = 2 * math.pi * math.log(100)
#: A rotation within this many radians of none, or of a flip, is an instance of that.
_SMALL_TURN = 0.1
#: The scatter of a steady star's log flux, with the seeing; the chance that a star has changed by
#: more, typically by a factor of e; and the chance that it has just gone, or just come back.
_FLUX_SCATTER, _VARIES, _VANISHES = 0.22, 0.2, 0.03
#: The range of log flux of peaks of a similar rank, and of the transparency under cloud.
_FLUX_RANGE, _CLOUD_RANGE = 3.0, 4.5
#: The chance that the transparency has changed by more than the scatter of a flux.
_CLOUDED = 0.3
#: The log odds that the field is hidden or gone, and that all the peaks are other things.
_ELSEWHERE = -4.0
#: A pose is accepted if its log odds lead those of every other by this, which is 12 to 1.
_LEAD = 2.5
#: Another that fits the peaks better, by the first number, is only ruled out at 1000 to 1, since
#: the priors are rough. Until then more frames are pooled, and fainter stars decide.
_BETTER_FIT, _LEAD_AGAINST_FIT = 0.5, 7.0


@dataclass(frozen=True)
class Peaks:
    """The stars that an image shows, from the brightest down."""

    places: np.ndarray
    amplitudes: np.ndarray
    #: The amplitude at the limit of detection, and its number of sigmas.
    limit: float
    limit_sigmas: float
    #: The significance of a star at each pixel, which tells of those that are below the limit.
    sigmas: np.ndarray


@dataclass(frozen=True)
class Pattern:
    """The known stars in the reference, with the guide stars first; and the stars that matter."""

    places: np.ndarray
    amplitudes: np.ndarray
    #: The stars that had vanished while the others were still followed.
    hidden: np.ndarray
    #: Two poses are the same if they agree on these places.
    wanted: np.ndarray
    #: How far a peak may lie from a star's place, in pixels.
    tolerance: float


def find_pose(
    peaks: Peaks, pattern: Pattern, last: tuple[complex, complex], jitter: float, clear: float
) -> tuple[complex, complex, float] | None:
    """Return the field's shift, rotation and transparency, or `None` if they are in doubt.

    ``last`` is the pose at which the field was last seen, and ``clear`` the transparency then.
    """
    if not len(peaks.places):
        return None
    peak, star, rotation, turn_chance = _suggestions(peaks, pattern, last[1])
    shift = peaks.places[peak] - rotation * pattern.places[star]
    transparency = peaks.amplitudes[peak] / pattern.amplitudes[star]
    ny, nx = peaks.sigmas.shape
    area, disc = nx * ny, math.pi * pattern.tolerance**2

    step = np.abs(peaks.places[peak] - last[0] - last[1] * pattern.places[star])
    spread = pattern.tolerance + jitter
    density = _STAY * _normal(step, spread) ** 2 * math.sqrt(2)
    density += _JUMP / (_JUMP_NORM * (step**2 + spread**2))
    # After a flip the telescope is as likely to point at the same place as anywhere in the frame.
    middle = complex(nx - 1, ny - 1) / 2
    turned = rotation / last[1]
    miss = np.abs(shift + turned * (middle - last[0]) - middle)
    recentred = (1 / area + 1 / (_JUMP_NORM * (miss**2 + spread**2))) / 2
    density = np.where(np.abs(turned - 1) < _SMALL_TURN, density, _TURN / area)
    density = np.where(np.abs(turned + 1) < _SMALL_TURN, _FLIP * recentred, density)
    change = np.log(transparency / clear)
    # Cloud can lift, but the sky is never much clearer than it was for the catalogue.
    possible = np.where(transparency < 1.6 * max(clear, 1), 1, _VANISHES)
    usual = np.maximum(*(_normal(c, _FLUX_SCATTER) for c in (change, np.log(transparency))))
    cloud = (1 - _CLOUDED) * usual + _CLOUDED * possible / _CLOUD_RANGE

    places = shift[:, None] + rotation[:, None] * pattern.places
    tree = spatial.KDTree(np.column_stack([peaks.places.real, peaks.places.imag]))
    pairs = np.stack([places.real, places.imag], -1)
    distances, match = tree.query(pairs, distance_upper_bound=pattern.tolerance)
    matched, match = np.isfinite(distances), np.minimum(match, len(peaks.places) - 1)
    expected = transparency[:, None] * pattern.amplitudes
    sigmas = expected / peaks.limit * peaks.limit_sigmas
    scatter = np.hypot(_FLUX_SCATTER, 1.5 / np.maximum(sigmas, peaks.limit_sigmas))
    excess = np.log(peaks.amplitudes[match] / expected)
    like = (1 - _VARIES) * _normal(excess, scatter) + _VARIES * np.exp(-np.abs(excess)) / 2
    seen = like * _FLUX_RANGE * np.maximum(area / (disc * (match + 1)), 1)
    seen *= np.where(pattern.hidden, _VANISHES, 1)
    inside = np.all((pairs > 0) & (pairs < (nx - 1, ny - 1)), axis=-1)
    x, y = np.moveaxis(np.rint(pairs).astype(int) * inside[..., None], -1, 0)
    # A star that gave no peak may still show faintly, but so may one that is not known.
    faint = np.exp(sigmas * np.minimum(peaks.sigmas[y, x], peaks.limit_sigmas) - sigmas**2 / 2)
    unseen = np.clip(faint, _VANISHES, max(area / (disc * (len(peaks.places) + _PEAKS)), 1))
    unseen[:, pattern.hidden] = 1
    support = np.log(np.where(matched, seen, np.where(inside, unseen, 1))).sum(axis=1)
    support += np.log(cloud / _normal(0, _FLUX_SCATTER))
    odds = support + np.log(density * disc * turn_chance)

    best = int(np.argmax(odds))
    wanted = shift[:, None] + rotation[:, None] * pattern.wanted
    differs = np.abs(wanted - wanted[best]).max(axis=1) > 3 * pattern.tolerance
    needed = np.where(support > support[best] + _BETTER_FIT, _LEAD_AGAINST_FIT, _LEAD)
    if odds[best] < np.max(odds + needed, where=differs, initial=_ELSEWHERE + _LEAD):
        return None
    return complex(shift[best]), complex(rotation[best]), float(transparency[best])


def _suggestions(peaks: Peaks, pattern: Pattern, last: complex) -> tuple[np.ndarray, ...]:
    """Return for each suggestion its peak, its star, its rotation and that rotation's chance."""
    found, known = peaks.places[:_PEAKS], pattern.places[:_ANCHORS]
    peak, star, sign = np.indices((len(found), len(known), 2)).reshape(3, -1)
    single = peak, star, last * (1 - 2 * sign), np.ones(len(peak))
    arms, seen = known - known[:, None], found - found[:, None]
    alike = np.abs(np.abs(seen)[:, :, None, None] - np.abs(arms)) < pattern.tolerance
    first, second, one, other = np.nonzero(alike & np.triu(np.abs(arms) > 3 * pattern.tolerance))
    rotation = seen[first, second] / arms[one, other]
    rotation /= np.abs(rotation)
    is_small = np.abs((rotation / last).imag) < _SMALL_TURN
    precision = pattern.tolerance / np.abs(arms[one, other])
    chance = np.minimum(precision / np.where(is_small, 10 * _SMALL_TURN, math.pi), 0.1)
    return tuple(map(np.concatenate, zip(single, (first, one, rotation, chance), strict=True)))


def _normal(value: np.ndarray | float, sigma: np.ndarray | float) -> np.ndarray:
    return np.exp(-0.5 * (value / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma)
