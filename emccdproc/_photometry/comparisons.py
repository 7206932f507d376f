"""Combining comparison stars, dividing by them, and finding one that varies.

A star is *sound* in a bin if it has a flux, and is neither saturated nor at the edge.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .flags import LightCurveFlag
from .series import Series

_UNSOUND = LightCurveFlag.SATURATED | LightCurveFlag.EDGE
# These flags pass to the ratio if the comparisons that have them hold this share of a bin's
# combination. Below it, a fault of 10 % in all of them moves the ratio by less than 1 %.
_PASSED_ON = (
    LightCurveFlag.BLENDED,
    LightCurveFlag.COSMIC_RAY,
    LightCurveFlag.MASKED,
    LightCurveFlag.BAD_SKY,
)
_NOTABLE_SHARE = 0.1
#: Below the first S/N, a bin's own comparison flux is too noisy to divide by, and the expected one
#: is used. Below the second the ratio is NaN, and below twice that it is flagged.
_DIVISIBLE, _SEEN = 4.0, 1.0
# A run is cut into this many parts to look for slow changes, in which scintillation averages out.
_PARTS = 24
# The scatter among this many blocks in each part measures the scintillation that is left.
_BLOCKS_PER_PART = 8
# A star that is sound in fewer blocks is not judged.
_FEWEST_BLOCKS = 8
# The ensemble's weights are refined so many times, which takes a varying star's to nearly nothing.
_PASSES = 4
# Half of the comparisons must step at once by this many sigmas for the instrument to be the cause.
_STEP_SIGMAS = 3.0
#: A star counts as variable if its rms exceeds this fraction of its flux, this many times its
#: noise, and this many times the rms of the steadier stars.
_LEAST_CHANGE, _OVER_NOISE, _OVER_OTHERS = 0.005, 1.7, 2.0


@dataclass(frozen=True)
class Relative:
    """The target over the comparisons' combined flux."""

    flux: np.ndarray
    error: np.ndarray
    #: The error without scintillation.
    photon_error: np.ndarray
    #: The relative variance that scintillation adds.
    scintillation: np.ndarray | float
    #: Where no comparison was both sound and seen.
    unreliable: np.ndarray
    #: Each comparison's share in the combination.
    shares: np.ndarray
    #: In each bin, the faults of comparisons that together have a notable share in it.
    flags: np.ndarray


def relative_flux(target: Series, comparisons: list[Series]) -> Relative:
    """Divide by the comparisons' total flux, as estimated with the weights of least noise.

    A bin in which some comparisons are unsound is estimated from the others.
    """
    seen = np.array([np.isfinite(star.flux) for star in comparisons])
    sound = np.array([_sound(star) for star in comparisons])
    used = np.where(sound.any(axis=0), sound, seen)
    levels = _levels(comparisons, np.where(sound.any(axis=1, keepdims=True), sound, seen))
    noises = [
        np.mean(s.error[ok] ** 2) if ok.any() else np.inf
        for s, ok in zip(comparisons, seen, strict=True)
    ]
    weights = (levels / np.array(noises)).astype(np.float32)
    parts = (weights * levels).astype(np.float32)
    total = np.einsum("s,sb->b", parts, used)
    flags = np.zeros(len(target.flux), np.uint8)
    for bit in map(np.uint8, _PASSED_ON):
        stars = zip(parts, used, comparisons, strict=True)
        flagged = sum(part * (ok & (star.flags & bit > 0)) for part, ok, star in stars)
        flags[flagged > _NOTABLE_SHARE * total] |= bit
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.float32(levels.sum()) / total

        def combined(name: str, power: int = 1) -> np.ndarray:
            terms = zip(weights, used, comparisons, strict=True)
            return scale**power * sum(
                np.where(ok, w**power * getattr(s, name), 0) for w, ok, s in terms
            )

        flux, expected, variance = combined("flux"), combined("expected"), combined("variance", 2)
        # The reciprocal of a noisy flux is biased high. Both of these estimates of it avoid that
        # bias.
        inverse = np.where(
            expected**2 > _DIVISIBLE**2 * variance,
            flux / (flux**2 + variance),
            (2 * expected - flux) / expected**2,
        )
        ratio = target.expected / expected
        shared = target.shared_error - ratio * combined("shared_error")
        spread = target.variance * (1 + variance / expected**2) + ratio**2 * variance + shared**2
        error = np.sqrt(spread) / np.abs(expected)
        relative, photon_error, scintillation = target.flux * inverse, error, 0.0
        if np.ndim(target.scintillation):
            added = combined("scintillation", 2) / expected**2
            scintillation = added + np.nan_to_num(target.scintillation / target.expected**2)
            relative /= 1 + added
            error = np.sqrt(error**2 + ratio**2 * scintillation)
        shares = weights * levels / np.sum(weights * levels)
    hidden = ~(expected > _SEEN * np.sqrt(variance))
    unreliable = ~(expected > 2 * _SEEN * np.sqrt(variance)) | ~sound.any(axis=0)
    for values in (relative, error, photon_error):
        values[hidden] = np.nan
    return Relative(relative, error, photon_error, scintillation, unreliable, shares, flags)


def flux_shares(comparisons: list[Series]) -> tuple[np.ndarray, np.ndarray]:
    """Return each star's share of the comparisons' total flux, and its relative error."""
    seen = np.array([np.isfinite(star.flux) for star in comparisons])
    sound = np.array([_sound(star) for star in comparisons])
    used = np.where(sound.any(axis=1, keepdims=True), sound, seen)
    with np.errstate(invalid="ignore", divide="ignore"):
        levels = _levels(comparisons, used)
        errors = [
            np.sqrt((star.variance + star.scintillation)[ok].sum()) / np.abs(star.flux[ok].sum())
            for star, ok in zip(comparisons, used, strict=True)
        ]
        return levels / levels.sum(), np.array(errors)


def _sound(star: Series) -> np.ndarray:
    return np.isfinite(star.flux) & (star.flags & np.uint8(_UNSOUND) == 0)


def _levels(stars: list[Series], sound: np.ndarray) -> np.ndarray:
    """Return the stars' mean fluxes at a common transparency, each from its sound bins."""
    first = int(np.argmax([np.sum(s.flux[ok]) for s, ok in zip(stars, sound, strict=True)]))
    base, levels = stars[first].flux, np.zeros(len(stars))
    for number, star in enumerate(stars):
        if (both := sound[number] & sound[first]).any():
            levels[number] = star.flux[both].sum() / base[both].sum() * base[sound[first]].mean()
    return np.maximum(levels, 0)


def varying_comparisons(target: Series, comparisons: list[Series]) -> dict[tuple[int, ...], float]:
    """Return the rms change of each comparison that varies, keyed by its number from 1.

    Each is held against the ensemble of the other stars, in which those that vary have little
    weight. It takes three stars to tell which one varies. If two comparisons disagree and the
    target cannot settle it, they are named together.
    """
    if len(comparisons) < 2 or len(target.flux) < _FEWEST_BLOCKS:
        return {}
    with np.errstate(invalid="ignore", divide="ignore"):
        curves, variances = _block_curves([target, *comparisons])
        if len(comparisons) == 2:
            return _varying_of_two(curves, variances)
        residuals, noises = _against_ensemble(curves, variances)
        if step := _common_step(residuals[1:], noises[1:]):
            sides = np.s_[:, :step], np.s_[:, step:]
            found = [_against_ensemble(curves[side], variances[side]) for side in sides]
            residuals, noises = map(np.hstack, zip(*found, strict=True))
        change, noise, clear = _changes(residuals, noises)
    # The lower quartile of the other stars shows how steady a star can be seen to be in this run.
    scatter: np.ndarray = np.hypot(change, noise)
    quartile = (len(comparisons) - 1) // 4
    lower, upper = map(float, np.sort(scatter)[quartile : quartile + 2])
    clear &= scatter > _OVER_OTHERS * np.where(scatter > lower, lower, upper)
    return {(number,): float(change[number]) for number in range(1, len(curves)) if clear[number]}


def change_of_check(check: Series, comparisons: list[Series]) -> float:
    """Return the check star's slow rms change against the comparisons, or 0 if none is clear."""
    if len(check.flux) < _FEWEST_BLOCKS:
        return 0.0
    with np.errstate(invalid="ignore", divide="ignore"):
        curves, variances = _block_curves([check, *comparisons])
        # The curves are over the comparisons' total, whose noise they therefore have too.
        shares = np.nan_to_num(flux_shares(comparisons)[0])[:, None]
        known = np.isfinite(variances[1:])
        total = np.sum(shares**2 * np.where(known, variances[1:], 0), axis=0)
        total /= np.sum(shares * known, axis=0) ** 2
        change, _, clear = _changes(curves[:1], variances[:1] + np.nan_to_num(total, nan=np.inf))
    return float(change[0]) if clear[0] else 0.0


def _varying_of_two(curves: np.ndarray, variances: np.ndarray) -> dict[tuple[int, ...], float]:
    """Return `varying_comparisons` for two, from their ratio and the target's ratio to each."""
    first, second = [1, 0, 0], [2, 1, 2]
    change, noise, clear = _changes(
        curves[first] - curves[second], variances[first] + variances[second]
    )
    if not clear[0]:
        return {}
    scatter = np.hypot(change, noise)
    suspects = [n for n in (1, 2) if scatter[0] > _OVER_OTHERS * scatter[3 - n]]
    suspects = suspects or [n for n in (1, 2) if clear[n]] or [1, 2]
    return {tuple(suspects): float(change[0])}


def _block_curves(stars: list[Series]) -> tuple[np.ndarray, np.ndarray]:
    """Return each star's fractional change in blocks of bins, and its variance (maybe infinite).

    The stars are divided by the comparisons' total, which takes out cloud. What else changes that
    total is common to all the curves, and cancels between them.
    """
    n = len(stars[0].flux)
    starts = np.linspace(0, n, min(_PARTS * _BLOCKS_PER_PART, n), endpoint=False).astype(int)
    flooded = np.uint8(LightCurveFlag.BAD_SKY)
    sound = np.array([_sound(star) & (star.flags & flooded == 0) for star in stars])
    levels = _levels(stars[1:], sound[1:])
    seen, whole = np.zeros(n), np.zeros(n)
    for star, level, ok in zip(stars[1:], levels, sound[1:] & (levels[:, None] > 0), strict=True):
        seen += np.where(ok, star.flux, 0)
        whole += level * ok
    transparency = seen / whole
    curves, variances = np.zeros((2, len(stars), len(starts)))
    for number, (star, ok) in enumerate(zip(stars, sound & (whole > 0), strict=True)):
        flux, variance, steady = (
            np.add.reduceat(np.where(ok, values, 0), starts, dtype=float)
            for values in (star.flux, star.error**2, transparency)
        )
        steady *= flux.sum() / steady.sum()
        good = (steady > 0) & (variance > 0) & (flux.sum() > 0)
        curves[number] = np.where(good, flux / steady - 1, 0)
        variances[number] = np.where(good, variance / steady**2, np.inf)
    return curves, variances


def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean of each row as a column, or zero for a row without weight."""
    return np.nan_to_num(np.sum(weights * values, axis=1) / weights.sum(axis=1))[:, None]


def _against_ensemble(curves: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each curve less the robust mean of the others, and the variance of that difference."""
    known = np.isfinite(variances)
    curves = curves - _weighted_mean(curves, 1 / variances)
    residuals = curves - np.ma.median(np.ma.array(curves, mask=~known), axis=0).filled(0)
    noises = variances
    for _ in range(_PASSES):
        excess = np.maximum(
            _weighted_mean(residuals**2 - np.where(known, variances, 0), 1 / variances), 0
        )
        weights = 1 / (variances + excess)

        # Sums over all stars but one are the whole sums less that star's term.
        terms = np.array([weights, weights * curves, np.where(known, weights**2 * variances, 0)])
        weight, total, variance = terms.sum(axis=1, keepdims=True) - terms
        judged = known & (weight > 0)
        noises = np.where(judged, variances + np.maximum(variance, 0) / weight**2, np.inf)
        residuals = np.where(judged, curves - total / weight, 0)
        offsets = _weighted_mean(residuals, 1 / noises)
        curves, residuals = curves - offsets / 2, residuals - offsets
    return residuals, noises


def _with_scintillation(residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the variances plus the block-to-block scatter that they do not account for."""
    # Second differences hardly respond to slow changes.
    squares = np.diff(residuals, 2) ** 2 / 6
    noise = (variances[:, :-2] + 4 * variances[:, 1:-1] + variances[:, 2:]) / 6
    known = np.isfinite(noise)
    excess = np.maximum(_weighted_mean(np.where(known, squares - noise, 0), noise**-2), 0)
    # The mean of n such squares has a relative error of 2 / sqrt(n). Two such errors are allowed.
    return variances + excess * (1 + 4 / np.sqrt(np.maximum(known.sum(axis=1, keepdims=True), 1)))


def _common_step(residuals: np.ndarray, variances: np.ndarray) -> int:
    """Return the block at which most stars step against each other, as at a flip, or 0."""
    weights = 1 / _with_scintillation(residuals, variances)
    residuals = residuals - _weighted_mean(residuals, weights)
    before = np.cumsum(weights, axis=1)
    spread = before * (1 - before / before[:, -1:])
    squares = np.where(spread > 0, np.cumsum(weights * residuals, axis=1) ** 2 / spread, 0)[:, :-1]
    # Only the better-measured half of the stars is used, as the rest could not show a step.
    best = np.argsort(-before[:, -1])[: max(len(weights) // 2, 3)]
    typical = np.quantile(squares[best], 0.5, axis=0, method="lower")
    return int(typical.argmax()) + 1 if typical.max() > _STEP_SIGMAS**2 else 0


def _changes(
    residuals: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's slow rms beyond its noise, that noise, and whether it is significant."""
    weights = 1 / _with_scintillation(residuals, variances)
    judged = np.count_nonzero(weights, axis=1) >= _FEWEST_BLOCKS
    n = residuals.shape[1]
    starts = np.linspace(0, n, min(_PARTS, n), endpoint=False).astype(int)
    totals = np.add.reduceat(weights * (residuals - _weighted_mean(residuals, weights)), starts, 1)
    weights = np.add.reduceat(weights, starts, 1)
    n_parts = np.count_nonzero(weights, axis=1)
    judged &= n_parts > 1
    chi_squared = np.nansum(totals**2 / weights, axis=1) / (n_parts - 1)
    noise = np.where(judged, np.sqrt(n_parts / weights.sum(axis=1)), np.inf)
    change = np.where(judged, noise * np.sqrt(np.maximum(chi_squared - 1, 0)), 0)
    limit = 1 + (_OVER_NOISE**2 - 1) * np.sqrt(_PARTS / n_parts) * 1.2
    return change, noise, (chi_squared > limit) & (change > _LEAST_CHANGE)
