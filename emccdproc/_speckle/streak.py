"""Telling a close equal pair from one star whose speckles are drawn out into streaks.

Uncorrected atmospheric dispersion does that. A streak of length L darkens the same frequencies as
a pair that is L / 2 apart, but the power does not come back beyond them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .fringes import FringeModel
from .search import THRESHOLD, SearchMap, find_companions

# Stars within this many diffraction limits, and this difference in ln(flux), may be one streak.
_WIDEST, _MOST_UNEQUAL = 4.0, 1.5
# From this elongation a streak is fitted. Shorter ones are well described by the smooth terms.
_STRETCHED = 1.0
# The lengths in diffraction limits from which a streak's fit may start.
_LENGTHS = np.geomspace(0.8, 10, 20)
#: The chi-squared by which a model with more stars must beat one with a streak, as points to
#: interpolate: the least separations in diffraction limits, and the margins there. It is 3 sigma
#: for a resolved pair, rising to 5 sigma for an unresolved one.
_MARGIN = (0.75, 0.9), (THRESHOLD**2, 9.0)
# With a free elongation, a pair can pass for a streak and a streak for a pair. So they are compared
# with a prior of this width on it, which makes each explain the stretching by itself.
_NEARLY_ROUND = 0.15
#: A difference in chi-squared of 4 sigma. A pair that beats a streak by less is reported as
#: doubtful, and a streak that replaces no star must improve the fit by as much.
_DOUBT = 16.0


def weigh_streak(search: SearchMap, significance: np.ndarray) -> tuple[SearchMap, np.ndarray, bool]:
    """Repeat the search of `find_companions` with streaked speckles, where those may fit.

    Return the better search, its companions' significances, and whether it holds a pair that a
    streak fits nearly as well.
    """
    outcomes = [(search, significance)]
    streaked = map(find_companions, _streaked_starts(search.model))
    outcomes += [outcome for outcome in streaked if _is_stretched(outcome[0].model)]
    outcomes.sort(key=lambda outcome: len(outcome[1]))
    best, doubt = outcomes[0], False
    for other in outcomes[1:]:
        held, rival = best[0].model, other[0].model
        more = len(rival.stars) - len(held.stars)
        # Only one star can take the place of a streak. Any other must be detected as usual.
        swapped = more > 0 and held.streak.size > rival.streak.size
        lead = _chi_squared_gain(other[0], best[0], nearly_round=swapped)
        if more:
            margin = np.interp(rival.least_separation(), *_MARGIN) if swapped else THRESHOLD**2
            if lead > margin + (more - 1) * THRESHOLD**2:
                best, doubt = other, lead < _DOUBT
        elif lead > _DOUBT * np.sign(rival.streak.size - held.streak.size):
            best = other
    return *best, doubt


def _is_stretched(model: FringeModel) -> bool:
    """Return whether a model's streak is real, and not undone by an elongation across it."""
    of_streak = -((np.pi * complex(*model.streak) * model.data.band.cutoff) ** 2) / 6
    return abs(model.elongation + of_streak) >= _STRETCHED


def _chi_squared_gain(search: SearchMap, other: SearchMap, *, nearly_round: bool) -> float:
    """Return the chi-squared by which one search's model beats another's.

    It is the mean over both models' weights, scaled to the noise that the subsets show.
    """
    one, two = search.model, other.model
    if nearly_round:
        data = replace(one.data, likely_elongation=_NEARLY_ROUND)
        one, two = (replace(model, data=data).fitted() for model in (one, two))
    gain = np.mean([judge.misfit(two) - judge.misfit(one) for judge in (one, two)])
    # Speckle noise is correlated between frequencies, so the subsets give the scale.
    difference = one.power - two.power
    weighted = difference * (one.weights + two.weights) / 2
    scale = np.sum((search.residual_noise @ weighted) ** 2) / max(weighted @ difference, 1e-300)
    # Structure that neither model describes counts as noise.
    unexplained = min(s.excess_scatter.max() for s in (search, other))
    return float(gain / max(scale, 1) / unexplained**2)


def _streaked_starts(model: FringeModel) -> Iterator[FringeModel]:
    """Yield single-star models with a streak, from which to search again.

    In one the streak replaces the closest pair of similar stars, and in the other the elongation.
    """
    data, stars = model.data, np.vstack([np.zeros(3), model.stars])
    steps = [a - b for a, b in itertools.combinations(stars, 2)]
    alike = [complex(*step[:2]) for step in steps if abs(step[2]) < _MOST_UNEQUAL]
    if alike and abs(step := min(alike, key=abs)) * data.band.cutoff < _WIDEST:
        yield _streak_along(model.with_stars(np.zeros((0, 3))), step).fitted()
    if abs(model.elongation) >= _STRETCHED:
        fit = _streak_along(model, 1j * np.sqrt(model.elongation)).fitted()
        yield FringeModel.first_guess(data, np.zeros((0, 3)), fit.streak).fitted()


def _streak_along(model: FringeModel, direction: complex) -> FringeModel:
    """Return the model with a streak in the direction x + iy, of the length that fits best."""
    unit = np.array([direction.real, direction.imag]) / abs(direction) / model.data.band.cutoff
    trials = (FringeModel.first_guess(model.data, model.stars, n * unit) for n in _LENGTHS)
    return min((trial.fitted(2) for trial in trials), key=model.misfit)
