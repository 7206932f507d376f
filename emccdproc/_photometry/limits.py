"""The significance of aperture sums and limits on their flux, down to no photons at all.

A limit is the source flux under which the measured sum lies just in the tail of its distribution
(Neyman 1937). A measured sky is estimated anew under each such hypothesis.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from .._estimator.scores import FLUXES, Scores
from .._estimator.shrinkage import ramp
from .sum_distribution import Inversion, SumDistribution

#: The inversion resolves a tail out to this many sigmas. Beyond them Chernoff's bound takes over.
_RESOLVED_SIGMAS = 6.0
#: The inversion's error, as a share of the smallest probability that it is asked for.
_TOLERANCE = 1e-3
#: As a pixel's excess rises between these sigmas, it is increasingly taken as part of the source's
#: true profile.
_SHAPE_SIGMAS = (2.0, 4.0)
#: The first guess at an upper limit is that of a perfect counter, with at least this margin.
_GUESS_MARGIN = 1.5
#: The limit is sought out to this many times the guess, and is infinite if it lies beyond.
_MOST_GUESSES = 2.0
#: The bisections that `_solve` makes before it interpolates.
_BISECTIONS = 6


@dataclass(frozen=True)
class Sums:
    """Some aperture sums, with fluxes in electrons per frame and per detector pixel."""

    #: For each sum: its value, the sky per pixel, the variance of its Gaussian errors, and its
    #: number of pixels.
    flux: np.ndarray
    sky: np.ndarray
    shared_variance: np.ndarray
    n_pixels: np.ndarray
    #: For the pixels of one sum after another: the weight, which is negative where the sky is
    #: measured; the number of samples; the value; the sky plus the dark that was subtracted;
    #: and whether it is an analogue mean.
    weights: np.ndarray
    samples: np.ndarray
    data: np.ndarray
    background: np.ndarray
    analogue: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Sums]) -> Sums:
        """Return the sums of all the parts, in order."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


def limits(sums: Sums, scores: Scores, bias_error: float, confidence: float) -> np.ndarray:
    """Return three rows: the significance, the lower limit and the upper limit of each sum.

    ``bias_error`` is that of each pixel of the model's bias map, in adu.
    """
    hypotheses = _Hypotheses(sums, scores, bias_error)
    measured, chance = sums.flux / hypotheses.unit, 1 - confidence
    # A negative sum gets the limits of a sum of zero, as no source is fainter than none.
    flux = np.maximum(measured, 0)
    blank, best = hypotheses.blank(), hypotheses.source(flux)
    guess = -special.ndtri(chance) * np.sqrt(best.variance)
    guess -= math.log(chance) * max(scores.variance_per_electron, _GUESS_MARGIN)
    lower = _lower_limit(blank, best, flux, chance)
    upper = _upper_limit(best, hypotheses.source(flux + guess), flux, guess, chance)
    unit = hypotheses.unit
    return np.array([_significance(blank, measured), lower * unit, upper * unit])


def _lower_limit(
    blank: SumDistribution, best: SumDistribution, flux: np.ndarray, chance: float
) -> np.ndarray:
    """Return the source that gives ``flux`` or more with this ``chance``.

    Between the distributions for no source and for ``flux``, the logarithm of the spectrum is
    taken as linear in the source's flux. That is exact for Poisson events.
    """
    depth = -math.log(_TOLERANCE * chance)
    below, above = best.extent(depth)
    grid = Inversion(above - below, depth)
    start, end = blank.log_spectrum(grid), best.log_spectrum(grid)

    def chance_of_more(source: np.ndarray) -> np.ndarray:
        share = (source / np.maximum(flux, 1e-30))[:, None]
        return grid.tail(start + share * (end - start), flux - source, 1)

    return _solve(chance_of_more, np.maximum(flux - above, 0), flux, chance)


def _upper_limit(
    best: SumDistribution,
    brighter: SumDistribution,
    flux: np.ndarray,
    guess: np.ndarray,
    chance: float,
) -> np.ndarray:
    """Return the source that gives ``flux`` or less with this ``chance``.

    The spectrum is interpolated as for the lower limit, up to a source that is ``brighter`` by
    ``guess``. Beyond that it is raised to the power that keeps the variance growing linearly.
    """
    depth = -math.log(_TOLERANCE * chance)
    below, above = brighter.extent(depth)
    grid = Inversion(above + np.maximum(-below, _MOST_GUESSES * guess), depth)
    start, end = best.log_spectrum(grid), brighter.log_spectrum(grid)
    growth = np.maximum(1 - best.variance / brighter.variance, 0)

    def chance_of_less(source: np.ndarray) -> np.ndarray:
        share = (source - flux) / guess
        spectrum = np.maximum(1 - share, 0)[:, None] * start
        spectrum += np.minimum(share, 1 + (share - 1) * growth)[:, None] * end
        return grid.tail(spectrum, flux - source, -1)

    farthest = flux + _MOST_GUESSES * guess
    upper = _solve(chance_of_less, farthest, flux, chance)
    return np.where(upper < farthest, upper, np.inf)


class _Hypotheses:
    """The distributions that the sums would have with sources of given fluxes.

    Each sum is divided by its ``unit``: what one electron in the middle of the aperture adds to it.
    """

    def __init__(self, sums: Sums, scores: Scores, bias_error: float) -> None:
        self._sums, self._scores = sums, scores
        self._rows = rows = np.repeat(np.arange(len(sums.flux)), sums.n_pixels)
        starts = np.cumsum(sums.n_pixels) - sums.n_pixels
        weights, inside = sums.weights, sums.weights > 0

        def total(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values, starts)

        heaviest = np.maximum.reduceat(weights, starts)
        middle = weights > 0.9 * heaviest[rows]
        self.unit = heaviest / np.maximum.reduceat(sums.samples * middle, starts)
        self._weights = weights / (sums.samples * self.unit[rows])

        # Without a source, the aperture measures the background too, and the two are averaged.
        rise = sums.flux / total(weights * inside)
        noise = scores.variance_at(sums.background + np.maximum(rise, 0)[rows])
        noise = np.maximum(noise, 1e-30) * weights**2 / sums.samples
        self._pooled = rise * total(noise * ~inside) / total(noise)

        # The source's profile is taken from the significant pixels. The rest of its flux is put in
        # the middle of the aperture, where it gives the sum the largest variance.
        node = np.minimum(np.searchsorted(FLUXES, sums.background), len(FLUXES) - 1)
        node += len(FLUXES) * sums.analogue
        error = np.sqrt(scores.variance[node] / sums.samples + sums.samples**-2.0)
        excess = (sums.data - sums.sky[rows]) * inside
        excess *= ramp(excess / error, *_SHAPE_SIGMAS)
        rest = np.maximum(sums.flux - total(weights * excess), self.unit)
        shape = excess + middle * (rest / total(weights * middle))[rows]
        self._shape = shape * (self.unit / total(weights * shape))[rows]

        from_bias = bias_error**2 * total((weights * scores.bias_slope[node]) ** 2)
        self._gaussian = (sums.shared_variance + from_bias) / self.unit**2

    def blank(self) -> SumDistribution:
        """Return the distribution without a source."""
        return self._distribution(self._pooled[self._rows] + self._sums.background)

    def source(self, flux: np.ndarray) -> SumDistribution:
        """Return the distribution with sources of these fluxes, on the sky as it was measured."""
        background = np.maximum(self._sums.background, 0)
        return self._distribution(background + flux[self._rows] * self._shape)

    def _distribution(self, flux: np.ndarray) -> SumDistribution:
        samples, analogue = self._sums.samples, self._sums.analogue
        return SumDistribution.of(
            self._scores, self._rows, self._weights, samples, flux, analogue, self._gaussian
        )


def _significance(blank: SumDistribution, measured: np.ndarray) -> np.ndarray:
    """Return the Gaussian sigmas that have the same tail probability as each measured sum."""
    least = special.ndtr(-_RESOLVED_SIGMAS)
    depth = -math.log(_TOLERANCE * least)
    below, above = blank.extent(depth)
    grid = Inversion(above - below + 1, depth)
    spectrum, value = blank.log_spectrum(grid), np.clip(measured, below - 0.5, above + 0.5)
    more, less = (np.clip(grid.tail(spectrum, value, side), least, 0.5) for side in (1, -1))
    sigmas = special.ndtri(less) - special.ndtri(more)
    far = np.maximum(np.abs(blank.chernoff_sigmas(measured)), _RESOLVED_SIGMAS) * np.sign(measured)
    return np.where(np.minimum(more, less) > least, sigmas, far)


def _solve(
    tail: Callable[[np.ndarray], np.ndarray], far: np.ndarray, near: np.ndarray, chance: float
) -> np.ndarray:
    """Return where ``tail``, which rises from ``far`` to ``near``, reaches ``chance``.

    A few bisections are followed by an interpolation in Gaussian sigmas.
    """

    def sigmas(source: np.ndarray) -> np.ndarray:
        probability = np.clip(tail(source), _TOLERANCE * chance, 1 - _TOLERANCE)
        return special.ndtri(probability) - special.ndtri(chance)

    at_far, at_near = sigmas(far), sigmas(near)
    for _ in range(_BISECTIONS):
        at_middle = sigmas(middle := (far + near) / 2)
        beyond = (at_middle < 0) & (at_far < 0)
        far, at_far = np.where(beyond, middle, far), np.where(beyond, at_middle, at_far)
        near, at_near = np.where(beyond, near, middle), np.where(beyond, at_near, at_middle)
    return far + (near - far) * np.clip(-at_far / np.maximum(at_near - at_far, 1e-12), 0, 1)
