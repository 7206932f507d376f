"""Telling a close equal pair from one star whose speckles are drawn out into streaks.

Uncorrected atmospheric dispersion does that. A streak of length L darkens the same frequencies as
a pair that is L / 2 apart, but the power does not come back beyond them.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from .fringes import FringeModel
from .search import SearchMap, find_companions

# Only a pair within this many diffraction limits, and this difference in ln(flux), can be a streak.
_WIDEST, _MOST_UNEQUAL = 2.5, 0.7
# The streak's lengths that are tried, over the pair's separation.
_LENGTHS = (1.7, 1.85, 2.0, 2.15)
# The chi-squared by which the streak must fit better, against the pair's separation in diffraction
# limits. A resolved pair has the benefit of the doubt; a closer one must itself win by 5 sigma.
_HANDICAP = (0.75, 0.9), (-25.0, 4.0)


def as_streak(search: SearchMap) -> tuple[SearchMap, np.ndarray] | None:
    """What `find_companions` gives with streaked speckles, if they fit better than a close pair."""
    model, band = search.model, search.model.data.band
    stars = np.vstack([np.zeros(3), model.stars])
    for step in (a - b for a, b in itertools.combinations(stars, 2)):
        separation = np.hypot(*step[:2]) * band.cutoff
        if separation < _WIDEST and abs(step[2]) < _MOST_UNEQUAL:
            streaked = [replace(model.data, streak=length * step[:2]) for length in _LENGTHS]
            other = find_companions(min(map(FringeModel.single_star, streaked), key=model.misfit))
            gain = model.misfit(model) - model.misfit(other[0].model)
            gain /= search.noise_scale[search.grid.index(step[:2])]
            wins = gain > np.interp(separation, *_HANDICAP)
            return other if wins and len(other[1]) < len(model.stars) else None
    return None
