"""Following the field through a batch: its shift and the seeing, in every frame.

Each batch finds the field anew, so batches can be measured in any order, and on any machine.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._kernels import stamps, tracking
from .field import BLEND, SKY_STRIDE, Field
from .image import FWHM_PER_SIGMA

# Frames are pooled until the guide stars reach this (S/N)^2. The error of the position is then a
# seventh of the star's sigma, which costs a faint star 1 % in signal.
_WANTED_SIGNAL = 100.0
#: The (S/N)^2 below which the field counts as not found.
LEAST_SIGNAL = 25.0
# Noise reaches that somewhere in one frame of a few hundred, so a search must find more.
_LEAST_FOUND_SIGNAL = 45.0
# The seeing is averaged over time until its relative error is this small.
_SEEING_ERROR = 0.03
# Frames that were pooled next to a step of this many FWHM may lie on either side of it.
_JUMP = 0.7
#: A field that is found again within this many FWHM of where it vanished has not moved in between.
STILL = 0.5
#: A star must lie this many FWHM inside the frame for its own place or flux to tell anything.
LEAST_MARGIN = 0.5
#: The radius in FWHM of the pixels of a linear fit.
FIT_RADIUS = 1.75


@dataclass(frozen=True)
class Track:
    """The field in each frame of a batch."""

    #: (dx, dy) from the field's own positions.
    shifts: np.ndarray
    fwhm: np.ndarray
    #: Whether the field was found. Other frames have the shift of the nearest where it was.
    found: np.ndarray
    #: The FWHM that each star has about its estimated position, (frames, stars).
    widths: np.ndarray
    #: The variance of the log FWHM from one frame, and the frames over which it was averaged.
    seeing_variance: np.ndarray
    seeing_frames: np.ndarray
    #: The variance of the shift along one axis, from one frame.
    shift_variance: np.ndarray

    @classmethod
    def fixed(cls, field: Field, n: int, *, found: bool) -> Track:
        """No shift, and the field's own seeing."""
        fwhm = np.full(n, field.profile.fwhm)
        widths = np.repeat(fwhm[:, None], len(field.x), axis=1)
        return cls(
            np.zeros((n, 2)), fwhm, np.full(n, found), widths, np.zeros(n), np.ones(n), np.zeros(n)
        )

    @property
    def table(self) -> np.ndarray:
        """The kernels' form: dx, dy and FWHM."""
        return np.column_stack([self.shifts, self.fwhm])

    def margins(self, field: Field, shape: tuple[int, ...]) -> np.ndarray:
        """How far each star is inside the edge of frames of this shape, in FWHM."""
        x, y = field.x + self.shifts[:, :1], field.y + self.shifts[:, 1:]
        inside = np.minimum(np.minimum(x, shape[1] - 1 - x), np.minimum(y, shape[0] - 1 - y))
        return (inside + 0.5) / self.fwhm[:, None]


def can_track(field: Field, n_frames: int) -> bool:
    """Whether the guide stars are sure to be found in the mean of this many frames."""
    return field.signal * n_frames >= 3 * LEAST_SIGNAL


def track_field(
    cube: np.ndarray, camera: stamps.Camera, field: Field, guess: complex = 0j
) -> Track:
    """Fit the guide stars in every frame, or in as few frames together as shows them.

    ``guess`` is the shift, dx + i dy, at which they are looked for first.
    """
    n, fwhm = len(cube), field.profile.fwhm
    # A blend's shift can be traded for its stars' ratio, so its fit needs more care.
    blended = bool(np.any(field.nearest[field.guides] < BLEND * fwhm))
    rules = tracking.Rules(
        radius=FIT_RADIUS,
        narrowest=max(0.3 * fwhm, 0.6),
        widest=3.5 * fwhm,
        least_signal=LEAST_SIGNAL,
        least_found_signal=_LEAST_FOUND_SIGNAL,
        least_share=0.0 if blended else 0.03,
        longest_step=0.5,
        converged_step=0.005 if blended else 0.07,
        iterations=40 if blended else 12,
        afresh=blended,
        search_every=64,
        search_margin=1.3,
        upheaval=0.1,  # scintillation of 30 % makes 0.02
        least_fall=0.2,  # a star that takes another's place makes about half
        likeness=0.2,  # an eclipse lets a wrong match halve the change at best
        recent_weight=0.1,
        sky_stride=SKY_STRIDE,
        sky=field.sky,
    )
    fits, pooled = np.zeros((n, tracking.TRACK_COLUMNS + len(field.x))), np.zeros(n)
    size = usual_size = min(max(round(_WANTED_SIGNAL / max(field.signal, 1e-9)), 1), n)
    first_guess = np.array([guess.real, guess.imag, fwhm])
    while not pooled.all():
        for start, stop in runs(pooled == 0):
            count = max(round((stop - start) / size), 1)
            edges = np.linspace(start, stop, count + 1).round().astype(np.int64)
            seen = fits[start - 1] if start else fits[stop] if stop < n else first_guess
            blocks = np.column_stack([edges[:-1], edges[1:]])
            found = tracking.follow(
                cube, blocks, camera, field.profile.shape, field.layout, field.guides,
                field.pattern, field.fluxes, rules, seen[:3].copy(),
            )  # fmt: skip
            lengths = np.diff(edges)
            fits[start:stop] = np.repeat(found, lengths, axis=0)
            good = found[:, tracking.SIGNAL] >= LEAST_SIGNAL
            pooled[start:stop] = np.repeat(good * lengths, lengths)
        if all(stop - start <= size for start, stop in runs(pooled == 0)):
            break
        size *= 4
    _drop_strays(fits, pooled, usual_size, fwhm)
    return _completed(fits, pooled) if pooled.any() else Track.fixed(field, n, found=False)


def runs(marked: np.ndarray) -> np.ndarray:
    """The (start, stop) of each run of True."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def _drop_strays(fits: np.ndarray, pooled: np.ndarray, usual_size: int, fwhm: float) -> None:
    """Unmark the fits that stray light led away while the guide stars were nearly gone.

    If the stars come back where they went, they have not moved.
    """
    places = fits[:, tracking.SHIFT_X] + 1j * fits[:, tracking.SHIFT_Y]
    marginal = (pooled > 1) & (fits[:, tracking.SIGNAL] < _LEAST_FOUND_SIGNAL)
    for start, stop in runs((pooled == 0) | (pooled > 2 * usual_size) | marginal):
        if start and stop < len(fits) and abs(places[stop] - places[start - 1]) < STILL * fwhm:
            middle = (places[stop] + places[start - 1]) / 2
            pooled[start:stop] *= abs(places[start:stop] - middle) < STILL * fwhm / 2


def _completed(fits: np.ndarray, pooled: np.ndarray) -> Track:
    """The track, with its gaps filled and its seeing averaged."""
    found, frames = pooled > 0, np.arange(len(fits))
    nearest = np.flatnonzero(found)
    nearest = nearest[np.rint(np.interp(frames, nearest, np.arange(len(nearest)))).astype(int)]
    fits, pooled = fits[nearest], pooled[nearest]
    shifts = np.ascontiguousarray(fits[:, : tracking.FWHM])

    variance = fits[:, tracking.WIDTH_VARIANCE] * pooled
    usual = np.exp(_running_mean(np.log(variance), np.maximum(2 * pooled, 8).astype(int)))
    halves = np.minimum(usual / _SEEING_ERROR**2 / 2, len(fits)).astype(int)
    # Frames that are far dimmer than those around them count less; a lucky one counts no more.
    weights = found / np.maximum(variance, 2 * usual) + 1e-6 / usual
    logs = np.log(fits[:, tracking.FWHM])
    fwhm = np.exp(_running_mean(weights * logs, halves) / _running_mean(weights, halves))

    for at in np.flatnonzero(np.hypot(*np.diff(shifts, axis=0).T) > _JUMP * fwhm[1:]) + 1:
        if pooled[at - 1] > 1:
            found[max(at - int(pooled[at - 1]), 0) : at] = False
        if pooled[at] > 1:
            found[at : at + int(pooled[at])] = False

    # About a position with the variance V, a star that had no part in it is wider by V, and one
    # that fixed it alone is narrower by V. The seeing is that of the guide stars.
    shares = fits[:, tracking.TRACK_COLUMNS :]
    blur = (
        2 * fits[:, [tracking.POSITION_VARIANCE]] * (np.sum(shares**2, 1, keepdims=True) - shares)
    )
    widths = np.sqrt(
        np.maximum(fwhm[:, None] ** 2 + FWHM_PER_SIGMA**2 * blur, fwhm[:, None] ** 2 / 2)
    )
    shift_variance = _running_mean(
        fits[:, tracking.POSITION_VARIANCE] * pooled, np.full(len(fits), 8)
    )
    return Track(
        shifts, fwhm, found, widths, usual, np.maximum(2 * halves + 1, pooled), shift_variance
    )


def _running_mean(values: np.ndarray, halves: np.ndarray) -> np.ndarray:
    frames, totals = np.arange(len(values)), np.append(0, np.cumsum(values))
    start, stop = np.maximum(frames - halves, 0), np.minimum(frames + halves + 1, len(values))
    return (totals[stop] - totals[start]) / (stop - start)


def drift_between_stars(field: Field, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The part of the stars' measured offsets (dx + i dy) that is real, as in field rotation.

    ``weights`` are one over their variances. A star too faint to tell turns with the others.
    """
    places = field.x + 1j * field.y
    if not weights.any():
        return np.zeros(len(places), complex)
    arms = places - np.average(places, weights=weights)
    common = np.average(offsets, weights=weights)
    leverage = np.sum(weights * abs(arms) ** 2) + 1e-30
    turn = np.sum(weights * arms.conj() * (offsets - common)) / leverage
    # The turn is of use only if it is known better than one star's position is needed.
    known = leverage * (0.1 * field.profile.fwhm) ** 2 > np.max(abs(arms)) ** 2
    rigid = common + known * arms * _significant(turn, math.sqrt(leverage))
    return rigid + _significant(offsets - rigid, np.sqrt(weights))


def _significant(value: np.ndarray, precision: np.ndarray | float) -> np.ndarray:
    """A value that is shrunk to nothing within four sigmas of zero."""
    return value * np.maximum(1 - 16 / np.maximum(abs(value * precision) ** 2, 1), 0)
