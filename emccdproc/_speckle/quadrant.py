"""Resolving the 180° ambiguity that the power spectrum leaves in each companion's position.

The triple correlation, the sum of I(x)^2 I(x + d), has a peak of height r at a companion's offset
and one of r^2 at the opposite offset. Its transform is the bispectrum summed over one frequency, so
its odd part weighs all closure phases at once.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import special

from .fringes import FringeModel
from .reducer import Spectra
from .search import SearchMap

#: A quadrant is reported as sure from this many standard deviations.
SURE = 3.0


def settle_quadrants(search: SearchMap, spectra: Spectra) -> tuple[FringeModel, np.ndarray]:
    """Return the model with each companion on its likelier side, and each side's significance.

    Every combination of sides is tried. With two or more companions the power spectrum contributes
    too, through the fringes that they make with each other.
    """
    model = search.model
    if not len(model.stars):
        return model, np.zeros(0)
    measured, expected = _asymmetries(model, spectra)
    scale = max(search.noise_scale[search.grid.index(star[:2])] for star in model.stars)
    sides = np.array(list(itertools.product((1, -1), repeat=len(model.stars))))
    models = [model.with_stars(model.stars * np.c_[side, side, abs(side)]) for side in sides]
    agreement = np.maximum(sides @ (measured * expected), 0) / np.linalg.norm(expected)
    misfits = np.array([model.misfit(other) for other in models]) / scale - agreement**2
    best = int(np.argmin(misfits))
    margins = [misfits[column != column[best]].min() - misfits[best] for column in sides.T]
    return models[best].fitted(), np.sqrt(np.maximum(margins, 0))


def _asymmetries(model: FringeModel, spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """Return the excess of light at each companion's offset over the opposite one, in sigmas.

    The first array is measured. The second is what the model expects, up to a common factor.
    """
    band, ratios = model.data.band, np.exp(model.stars[:, 2])
    if spectra.asymmetries is None:
        return np.zeros(len(ratios)), np.ones(len(ratios))
    weights = model.envelope / (model.envelope + model.data.bias)
    templates = np.array([weights * band.wave(star).imag for star in model.stars])
    by_subset = spectra.asymmetries[:, band.used] @ templates.T
    mean = spectra.average(by_subset)
    errors = np.linalg.norm(spectra.error_weights[:, None] * (by_subset - mean), axis=0)
    # The errors are themselves measured, from few subsets if there are few frames.
    chance = special.stdtr(len(by_subset) - 1, -np.abs(mean / errors))
    return -np.sign(mean) * special.ndtri(np.maximum(chance, 1e-300)), ratios * np.maximum(
        1 - ratios, 0.01
    ) / errors
