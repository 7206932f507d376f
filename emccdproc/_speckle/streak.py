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
# limits. A resolved pair is kept unless it loses by 4 sigma; a closer one must itself win by 5.
_HANDICAP = (0.75, 0.9), (-25.0, 16.0)
# From this chi-squared in the streak's favour, a pair that is kept is in doubt.
_DOUBT = 2.0


def weigh_streak(search: SearchMap, significance: np.ndarray) -> tuple[SearchMap, np.ndarray, bool]:
    """Take what `find_companions` gave, and search again with streaked speckles if they may fit.

    Returns the better outcome, and whether it holds a pair that a streak would fit as well.
    """
    model, band = search.model, search.model.data.band
    stars = np.vstack([np.zeros(3), model.stars])
    for step in (a - b for a, b in itertools.combinations(stars, 2)):
        separation = np.hypot(*step[:2]) * band.cutoff
        if separation < _WIDEST and abs(step[2]) < _MOST_UNEQUAL:
            streaked = [replace(model.data, streak=length * step[:2]) for length in _LENGTHS]
            other = find_companions(min(map(FringeModel.single_star, streaked), key=model.misfit))
            if len(other[1]) >= len(model.stars):
                continue
            lead = model.misfit(model) - model.misfit(other[0].model)
            lead /= search.noise_scale[search.grid.index(step[:2])]
            if lead > np.interp(separation, *_HANDICAP):
                return *other, False
            return search, significance, bool(lead > _DOUBT)
    return search, significance, False
