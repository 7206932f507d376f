"""Whether the stars that are tracked after a jump are still the same stars.

While the field moves smoothly, each star is known by its place. After a jump the tracking takes
the match that holds the most light. That is wrong if the field has turned over, and may be wrong if
only one star is left in the frame. The stars' fluxes then tell.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from enum import Enum

import numpy as np

from .._kernels import stamps
from .field import Field
from .tracking import LEAST_MARGIN, Track

# After a step of this many FWHM, a star no longer overlaps the place where it was.
_LEAP = 2.0
# The error of a log flux that the flat field, the seeing and scintillation add to its noise.
_FLUX_DOUBT = 0.1
# Two stars have kept their ratio if it is within this many sigmas, which is also where one is seen.
_SIGMAS = 3.0
# A star is taken for another if that one's usual flux fits it better by this many sigmas.
_BETTER_FIT = 2.0
# A star is missing if it has less than this share of the light that the clearest star implies.
_MISSING = 0.25


class Match(Enum):
    """What the guide stars' fluxes say of a stretch."""

    #: Two stars have their usual ratio.
    CONFIRMED = 1
    #: The clearest star could be itself, but no other bears that out.
    POSSIBLE = 2
    #: The same, but one other star is missing, as in an eclipse.
    ONE_MISSING = 3
    CONTRADICTED = 4


@dataclass(frozen=True)
class Stretch:
    """Frames of one batch through which the field moved without a leap. Shifts are dx + i dy."""

    start: int
    stop: int
    first_shift: complex
    last_shift: complex
    match: Match
    #: Whether it is the first of its batch, and so was found with no word of the frames before.
    opens_batch: bool


def find_stretches(
    start: int, field: Field, track: Track, fits: np.ndarray, shape: tuple[int, ...]
) -> list[Stretch]:
    """The stretches of a batch of frames of this ``shape``, from its track and its `quick_fit`."""
    frames = np.flatnonzero(track.found)
    if len(field.pattern) < 2 or not frames.size:
        return []
    shifts, fwhm = track.shifts[frames] @ np.array([1, 1j]), field.profile.fwhm
    inside = track.margins(field, shape)[frames][:, field.guides] > LEAST_MARGIN
    fits = fits[frames][:, field.guides]
    flux, variance = fits[..., stamps.FLUX], fits[..., stamps.SKY_VARIANCE]
    inside &= variance < stamps.NO_FIT
    variance = variance + fits[..., stamps.VARIANCE_SLOPE] * np.maximum(flux, 0)
    firsts = np.flatnonzero(np.abs(np.diff(shifts, prepend=np.inf)) > _LEAP * fwhm)
    counts, fluxes, variances = (
        np.add.reduceat(np.where(inside, values, 0.0), firsts) for values in (1.0, flux, variance)
    )
    counts = np.where(counts > 0, counts, np.nan)
    matches = _matches(field, fluxes / counts, np.sqrt(variances) / counts)
    lasts = np.append(firsts[1:], len(frames)) - 1
    return [
        Stretch(start + frames[a], start + frames[b] + 1, shifts[a], shifts[b], match, a == 0)
        for a, b, match in zip(firsts, lasts, matches, strict=True)
    ]


def _matches(field: Field, flux: np.ndarray, error: np.ndarray) -> list[Match]:
    """From the guides' mean fluxes, (stretches, guides), which are NaN beyond the frame's edge."""
    usual = np.maximum(field.fluxes[field.guides], 1e-9)
    seen = flux > _SIGMAS * error
    logs = np.log(np.where(seen, flux, np.nan))
    sigma = np.hypot(error / np.where(seen, flux, np.nan), _FLUX_DOUBT)
    change, confirmed = logs - np.log(usual), np.zeros(len(flux), bool)
    for a, b in itertools.combinations(range(len(usual)), 2):
        confirmed |= abs(change[:, a] - change[:, b]) < _SIGMAS * np.hypot(sigma[:, a], sigma[:, b])

    clearest = np.arange(len(flux)), np.argmax(np.where(seen, flux, 0), axis=1)
    known = np.log(np.maximum(field.pattern_fluxes, 1e-9))
    best_fit = abs(logs[clearest][:, None] - known).min(axis=1)
    mistaken = abs(change[clearest]) - best_fit > _BETTER_FIT * sigma[clearest]
    implied = np.exp(change[clearest])[:, None] * usual
    missing = np.sum(flux + _SIGMAS * error < _MISSING * implied, axis=1)
    cases = {
        Match.CONFIRMED: confirmed,
        Match.CONTRADICTED: mistaken | (missing > 1),
        Match.ONE_MISSING: missing == 1,
    }
    return [
        next((match for match, holds in cases.items() if holds[n]), Match.POSSIBLE)
        for n in range(len(flux))
    ]


def doubtful_stretches(stretches: list[Stretch], field: Field) -> list[list[Stretch]]:
    """The passages from one leap to the next in which the stars may have been mixed up."""
    fwhm, places = field.profile.fwhm, field.pattern @ np.array([1, 1j])
    between_stars = (places - places[:, None])[~np.eye(len(places), dtype=bool)]
    passages: list[list[Stretch]] = []
    for stretch in sorted(stretches, key=lambda stretch: stretch.start):
        if not passages or abs(stretch.first_shift - passages[-1][-1].last_shift) > _LEAP * fwhm:
            passages.append([])
        passages[-1].append(stretch)
    doubtful, last_sure, in_eclipse = [], 0j, False
    for passage in passages:
        leap, frames = passage[0].first_shift - last_sure, dict.fromkeys(Match, 0)
        for stretch in passage:
            frames[stretch.match] += stretch.stop - stretch.start
        # Such a leap is what it looks like when a star that stays put gets another's name.
        renamed = np.abs(leap - between_stars).min() < fwhm
        against = frames[Match.CONTRADICTED] + (0 if in_eclipse else frames[Match.ONE_MISSING])
        suspect = renamed or 2 * against > sum(frames.values())
        if suspect and abs(leap) > _LEAP * fwhm and not frames[Match.CONFIRMED]:
            doubtful.append(passage)
        else:
            last_sure, in_eclipse = passage[-1].last_shift, passage[-1].match is Match.ONE_MISSING
    return doubtful
