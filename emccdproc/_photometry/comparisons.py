"""Combining comparison stars, dividing by them, and finding one that varies."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from .flags import LightCurveFlag
from .series import Series

_UNSOUND = LightCurveFlag.SATURATED | LightCurveFlag.EDGE
# Below this S/N a bin's own comparison flux is too noisy to divide by; below the second, even the
# expected one is of no use, and below twice that it is flagged.
_DIVISIBLE, _SEEN = 4.0, 1.0
# A run is cut into this many parts to look for slow changes, in which scintillation averages out.
_PARTS = 24
# A star varies if its rms exceeds this share, this many times its noise, and the others' rms.
_LEAST_CHANGE, _OVER_NOISE, _OVER_OTHERS = 0.005, 1.7, 2.0


@dataclass(frozen=True)
class Relative:
    """The target over the comparisons' combined flux."""

    flux: np.ndarray
    error: np.ndarray
    #: Where no comparison was both sound and seen.
    unreliable: np.ndarray
    #: Each comparison's share in the combination.
    shares: np.ndarray


def relative_flux(target: Series, comparisons: list[Series]) -> Relative:
    """Divide by the comparisons' total flux, as estimated with the weights of least noise.

    A bin in which some comparisons are unsound is estimated from the others.
    """
    seen = np.array([np.isfinite(star.flux) for star in comparisons])
    sound = seen & np.array([star.flags & np.uint8(_UNSOUND) == 0 for star in comparisons])
    used = np.where(sound.any(axis=0), sound, seen)
    levels = _levels(comparisons, np.where(sound.any(axis=1, keepdims=True), sound, seen))
    noises = [
        np.mean(s.error[ok] ** 2) if ok.any() else np.inf
        for s, ok in zip(comparisons, seen, strict=True)
    ]
    weights = (levels / np.array(noises)).astype(np.float32)
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.float32(levels.sum()) / ((weights * levels).astype(np.float32) @ used)

        def combined(name: str, power: int = 1) -> np.ndarray:
            terms = zip(weights, used, comparisons, strict=True)
            return scale**power * sum(
                np.where(ok, w**power * getattr(s, name), 0) for w, ok, s in terms
            )

        flux, expected, variance = combined("flux"), combined("expected"), combined("variance", 2)
        # One over a noisy flux is too high on average. Both of these forms are not.
        inverse = np.where(
            expected**2 > _DIVISIBLE**2 * variance,
            flux / (flux**2 + variance),
            (2 * expected - flux) / expected**2,
        )
        ratio = target.expected / expected
        shared = target.seeing_error - ratio * combined("seeing_error")
        spread = target.variance * (1 + variance / expected**2) + ratio**2 * variance + shared**2
        error = np.sqrt(spread) / np.abs(expected)
        shares = weights * levels / np.sum(weights * levels)
    hidden = ~(expected > _SEEN * np.sqrt(variance))
    unreliable = ~(expected > 2 * _SEEN * np.sqrt(variance)) | ~sound.any(axis=0)
    relative = np.where(hidden, np.nan, target.flux * inverse)
    return Relative(relative, np.where(hidden, np.nan, error), unreliable, shares)


def _levels(stars: list[Series], sound: np.ndarray) -> np.ndarray:
    """The stars' mean fluxes under one sky, though they may be sound at different times."""
    first = int(np.argmax([np.sum(s.flux[ok]) for s, ok in zip(stars, sound, strict=True)]))
    base, levels = stars[first].flux, np.zeros(len(stars))
    for number, star in enumerate(stars):
        if (both := sound[number] & sound[first]).any():
            levels[number] = star.flux[both].sum() / base[both].sum() * base[sound[first]].mean()
    return np.maximum(levels, 0)


def varying_comparisons(target: Series, comparisons: list[Series]) -> dict[tuple[int, ...], float]:
    """The rms change of each comparison that varies, by its number from 1.

    It takes three stars to tell which one varies. If two comparisons disagree and the target
    cannot settle it, they are named together.
    """
    stars = [target, *comparisons]
    if len(comparisons) < 2:
        return {}
    pairs = {
        frozenset(pair): _change(stars[pair[0]], stars[pair[1]])
        for pair in itertools.combinations(range(len(stars)), 2)
    }
    found: dict[tuple[int, ...], float] = {}
    numbers = range(1, len(stars))
    for number in numbers:
        rivals = [pairs[frozenset((number, other))] for other in numbers if other != number]
        if not any(clear for _, _, clear in rivals):
            continue
        change, noise, _ = min((rival for rival in rivals if rival[2]), key=lambda rival: rival[1])
        others = [
            pairs[frozenset(p)]
            for p in itertools.combinations(range(len(stars)), 2)
            if number not in p
        ]
        steadiest = min(np.hypot(rms, error) for rms, error, _ in others)
        agrees = any(np.hypot(rms, error) < change / _OVER_OTHERS for rms, error, _ in rivals)
        if not agrees and np.hypot(change, noise) > _OVER_OTHERS * steadiest:
            found[(number,)] = change
    if not found and len(comparisons) == 2 and pairs[frozenset((1, 2))][2]:
        suspects = tuple(number for number in numbers if pairs[frozenset((0, number))][2])
        found[suspects or (1, 2)] = pairs[frozenset((1, 2))][0]
    return found


def _change(first: Series, second: Series) -> tuple[float, float, bool]:
    """The rms of two stars' ratio beyond its noise, that noise, and whether the change is clear."""
    good = np.isfinite(first.flux + second.flux)
    good &= (first.flags | second.flags) & np.uint8(_UNSOUND) == 0
    if (n := int(good.sum())) < 8:
        return 0.0, np.inf, False
    starts = np.linspace(0, n, min(_PARTS, n), endpoint=False).astype(int)
    a, b, a_noise, b_noise = (
        np.add.reduceat(values[good], starts, dtype=float)
        for values in (first.flux, second.flux, first.error**2, second.error**2)
    )
    if min(a.sum(), b.sum()) <= 0:
        return 0.0, np.inf, False
    ratio = a.sum() / b.sum()
    variance = a_noise + ratio**2 * b_noise
    chi_squared = np.sum((a - ratio * b) ** 2 / variance) / (len(starts) - 1)
    noise = float(np.mean(((a + ratio * b) / 2) ** 2 / variance) ** -0.5)
    change = noise * float(np.sqrt(max(chi_squared - 1, 0)))
    limit = 1 + (_OVER_NOISE**2 - 1) * np.sqrt(_PARTS / len(starts)) * 1.2
    return change, noise, bool(chi_squared > limit and change > _LEAST_CHANGE)
