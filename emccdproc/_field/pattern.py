"""Finding the field in a whole frame, by the pattern and the fluxes of its stars.

`follower` defines place, pose, amplitude and jitter. The frame has the area G and peaks at the
places y_m, with amplitudes a_m. The known stars have the places p_k and amplitudes A_k. A peak
matches a star if it lies within the tolerance e. N(x; s) is a normal density of sigma s.

Each pairing of a bright peak m with a bright star k gives a candidate shift and transparency,

    t = y_m - R p_k,    T = a_m / A_k.                                                        (1)

The rotation R is the last one or its flip, with the chance P_R = 1. Or it turns a pair of stars
onto a pair of peaks of the same separation; P_R is then the angle's precision over its prior range,
and at most 0.1. A candidate's log odds are the sum of a prior and of its *fit* to the image:

    ln(pi e^2 P_t P_R) + fit,    fit = ln(P_T / N(0; f)) + sum_k ln L_k,                      (2)

where f is `_FLUX_SCATTER`. Let w be e plus the jitter, and H(d) = 1 / (_JUMP_NORM (d^2 + w^2)) the
density of jumps. The prior density of the shift depends on the change of rotation:

    P_t = _STAY sqrt(2) N(d; w)^2 + _JUMP H(d)    for a change below _SMALL_TURN,             (3)
    P_t = _FLIP (1 / G + H(d')) / 2               for a flip,
    P_t = _TURN / G                               for any other angle.

Here d is how far star k has moved, and d' how far the point that was at the frame's centre has.

The transparency is near its last value T0, or near 1, unless cloud has come or gone:

    P_T = (1 - _CLOUDED) max(N(ln(T / T0); f), N(ln T; f)) + _CLOUDED h / _CLOUD_RANGE,       (4)

where h is 1, or `_VANISHES` if T exceeds `_CLEAREST` times max(T0, 1).

L_k is the likelihood of what is seen at star k's place if the star is there, over that if it is
not. Let Z be the significance expected of the amplitude T A_k. If the star matches the r-th peak,

    L_k = ((1 - _VARIES) N(x; f_k) + _VARIES exp(-|x|) / 2) _FLUX_RANGE U,                    (5)
    x = ln(a_r / (T A_k)),    U = max(G / (r pi e^2), 1),

where f_k is f with the peak's noise added. U is one over the chance that one of r
unrelated peaks lies there. If the star matches no peak, and z is the significance at its place,

    L_k = exp(Z z - Z^2 / 2),                                                                 (6)

with z capped at the limit of detection. This is kept above `_VANISHES`, and below what a faint peak
could give. A star outside the frame has L_k = 1. For a star that was hidden when last followed,
(5) is multiplied by `_VANISHES`, and (6) is 1.

The best candidate is accepted if, against `_ELSEWHERE` and every candidate with another pose,

    its log odds - the other's >= _LEAD,                                                      (7)

or `_LEAD_AGAINST_FIT` if the other's fit is better by more than `_BETTER_FIT`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import spatial

#: The numbers of the brightest peaks and of the brightest known stars that give candidates by (1).
_PEAKS, _ANCHORS = 30, 5
#: The prior chances that the field has stayed, jumped, turned over, or turned by any other angle.
_STAY, _JUMP, _FLIP, _TURN = 0.5, 0.5, 0.003, 0.0003
#: The normalisation of H in (3). Jumps are uniform in the log of their length over two decades.
_JUMP_NORM = 2 * math.pi * math.log(100)
#: A rotation within this many radians of none, or of a flip, gets the prior of that case in (3).
_SMALL_TURN = 0.1
#: For (5): the scatter that the seeing gives a steady star's log flux; the chance that a star has
#: changed by more, typically by a factor of e; and the chance that it has just vanished or
#: returned.
_FLUX_SCATTER, _VARIES, _VANISHES = 0.22, 0.2, 0.03
#: The range of log flux of peaks of a similar rank, and of the transparency under cloud.
_FLUX_RANGE, _CLOUD_RANGE = 3.0, 4.5
#: The chance that the transparency has changed by more than the scatter of a flux.
_CLOUDED = 0.3
#: The log odds that the field is hidden or gone, and that all the peaks are other things.
_ELSEWHERE = -4.0
#: For (7): the margin in log odds by which the best pose must win, which is 12 to 1.
_LEAD = 2.5
#: For (7): a pose whose fit is better by the first number is only ruled out at 1000 to 1, since the
#: priors are rough. Until then more frames are pooled, and fainter stars decide.
_BETTER_FIT, _LEAD_AGAINST_FIT = 0.5, 7.0
#: For (4): cloud can lift, but the sky is hardly ever this many times clearer than it has been.
_CLEAREST = 1.6


@dataclass(frozen=True)
class Peaks:
    """The stars that an image shows, from the brightest down."""

    places: np.ndarray
    amplitudes: np.ndarray
    #: The amplitude at the limit of detection, and its number of sigmas.
    limit: float
    limit_sigmas: float
    #: The significance that a star would have at each pixel, z of equation (6).
    sigmas: np.ndarray


@dataclass(frozen=True)
class Pattern:
    """The known stars, with the guide stars first, and their places in the reference."""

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
    """Return the field's shift, rotation and transparency, or `None` unless (7) holds.

    ``last`` is the pose at which the field was last seen, and ``clear`` the transparency then.
    """
    if not len(peaks.places):
        return None
    peak, star, rotation, turn_chance = _suggestions(peaks, pattern, last[1])
    shift = peaks.places[peak] - rotation * pattern.places[star]
    transparency = peaks.amplitudes[peak] / pattern.amplitudes[star]
    ny, nx = peaks.sigmas.shape
    area, disc = nx * ny, math.pi * pattern.tolerance**2

    # Equation (3): the prior density of the shift.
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

    # Equation (4): the prior density of the transparency.
    change = np.log(transparency / clear)
    possible = np.where(transparency < _CLEAREST * max(clear, 1), 1, _VANISHES)
    usual = np.maximum(*(_normal(c, _FLUX_SCATTER) for c in (change, np.log(transparency))))
    cloud = (1 - _CLOUDED) * usual + _CLOUDED * possible / _CLOUD_RANGE

    # Equations (5) and (6): the likelihood ratio of each star, with a peak and without one.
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
    # A star without a peak may still show faintly. The upper limit allows for unknown faint stars.
    faint = np.exp(sigmas * np.minimum(peaks.sigmas[y, x], peaks.limit_sigmas) - sigmas**2 / 2)
    unseen = np.clip(faint, _VANISHES, max(area / (disc * (len(peaks.places) + _PEAKS)), 1))
    unseen[:, pattern.hidden] = 1

    # Equation (2), in which the fit is called support here; and then equation (7).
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
    """Return the candidates for equation (1), as arrays of peak, star, rotation R and P_R."""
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
