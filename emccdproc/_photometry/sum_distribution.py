"""The distribution of weighted sums of pixels, by inversion of their characteristic function."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._estimator.scores import FLUXES, TILTS, Scores

# Weights are rounded to powers of this ratio, keeping the variance, and so are the periods of the
# inversion. All sums then share a few tabulated functions.
_RATIO = math.sqrt(2)
# The range of those powers for weights. Smaller weights add noise that is Gaussian in any case.
_LOWEST, _N_POWERS = -10, 32
_N_NODES = 2 * len(FLUXES)


@dataclass(frozen=True)
class SumDistribution:
    """The distributions of some sums about their means. Arrays have a row for each sum."""

    scores: Scores
    #: The kinds of sample, as arrays of their node, and of the sign and the power of their weight.
    kinds: tuple[np.ndarray, np.ndarray, np.ndarray]
    #: The number of samples of each kind in each sum.
    numbers: sparse.csr_array
    #: The variance of a further, Gaussian error.
    gaussian: np.ndarray

    @classmethod
    def of(
        cls,
        scores: Scores,
        rows: np.ndarray,
        weights: np.ndarray,
        samples: np.ndarray,
        flux: np.ndarray,
        analogue: np.ndarray,
        gaussian: np.ndarray,
    ) -> SumDistribution:
        """Describe the sums by their pixels.

        Each pixel belongs to one of the ``rows``. It has a number of ``samples`` of true ``flux``,
        each of which enters the sum with the pixel's weight, as an ``analogue`` value or not.
        """
        power = np.rint(np.log(np.abs(weights)) / math.log(_RATIO)).astype(int) - _LOWEST
        power = np.clip(power, 0, _N_POWERS - 1)
        number = samples * weights**2 * (_RATIO ** (-2.0 * (np.arange(_N_POWERS) + _LOWEST)))[power]
        # A sample beyond the table is distributed as the sum of several at its end.
        number *= np.maximum(flux / FLUXES[-1], 1)
        place = np.interp(flux, FLUXES, np.arange(len(FLUXES)))
        node = np.minimum(place.astype(int), len(FLUXES) - 2)
        kind = ((weights < 0) * _N_POWERS + power) * _N_NODES + analogue * len(FLUXES) + node
        above, shape = number * (place - node), (len(gaussian), 2 * _N_POWERS * _N_NODES)
        numbers = sparse.csr_array((number - above, (rows, kind)), shape)
        numbers += sparse.csr_array((above, (rows, kind + 1)), shape)
        used = np.unique(numbers.indices)
        negative, power, node = np.unravel_index(used, (2, _N_POWERS, _N_NODES))
        return cls(scores, (node, 1 - 2 * negative, power + _LOWEST), numbers[:, used], gaussian)

    @property
    def variance(self) -> np.ndarray:
        """The variance of each sum."""
        node, _, power = self.kinds
        return self.numbers @ (self.scores.variance[node] * _RATIO ** (2.0 * power)) + self.gaussian

    def _log_moment_function(self) -> np.ndarray:
        table = [
            self.scores.log_moment_function(node, sign * _RATIO**power)
            for node, sign, power in zip(*self.kinds, strict=True)
        ]
        return self.numbers @ np.array(table) + np.outer(self.gaussian, TILTS**2 / 2)

    def extent(self, depth: float) -> tuple[np.ndarray, np.ndarray]:
        """Return values below and above which the probability is under exp(-depth)."""
        above, below = np.split((self._log_moment_function() + depth) / TILTS, 2, axis=1)
        return below.max(axis=1), above.min(axis=1)

    def chernoff_sigmas(self, value: np.ndarray) -> np.ndarray:
        """Return the signed root of -2 ln of Chernoff's bound on the tail beyond each value."""
        exponent = np.max(np.outer(value, TILTS) - self._log_moment_function(), axis=1)
        return np.sign(value) * np.sqrt(2 * np.maximum(exponent, 0))

    def log_spectrum(self, grid: Inversion) -> np.ndarray:
        """Return the logarithm of the characteristic function at the grid's frequencies."""
        result = (-self.gaussian[:, None] / 2 * grid.frequencies**2).astype(complex)
        for period in np.unique(grid.power):
            numbers = self.numbers[rows := np.flatnonzero(grid.power == period)]
            table = np.zeros((numbers.shape[1], grid.size), complex)
            for i in np.unique(numbers.indices):
                node, sign, power = (values[i] for values in self.kinds)
                step = 2 * math.pi * _RATIO ** (power - period)
                spectrum = self.scores.log_spectrum(node, step, grid.size)
                table[i] = spectrum if sign > 0 else spectrum.conj()
            result[rows] += numbers @ table
        return result


class Inversion:
    """The frequency grid that turns characteristic functions into tail probabilities.

    Each sum must lie within its ``span``, except with a probability of exp(-``depth``). The sums'
    unit must be about one electron's contribution.
    """

    def __init__(self, span: np.ndarray, depth: float) -> None:
        self.power = np.ceil(np.log(np.maximum(span, depth)) / math.log(_RATIO)).astype(int)
        # The window then blurs a sum by about a tenth of an electron or of its own sigma, at most.
        self.size = 16 * math.ceil(0.8 * depth)
        order = np.arange(self.size) + 0.5
        self.frequencies = np.outer(2 * np.pi * _RATIO ** -self.power.astype(float), order)
        self._window = np.exp(-depth * (order / self.size) ** 2) / (np.pi * order)

    def tail(self, log_spectrum: np.ndarray, value: np.ndarray, side: int) -> np.ndarray:
        """Return the chance of this value or more (``side`` = 1), or of this value or less (-1).

        This is the formula of Gil-Pelaez (1951). Counts come in steps, and the step that the value
        lies on belongs to both tails. So the value is moved by up to half an electron, in
        proportion to what the spectrum retains at the frequencies of such steps.
        """
        modulus = np.exp(log_spectrum.real)
        steps = np.max(modulus, axis=1, where=self.frequencies > np.pi, initial=0)
        phase = log_spectrum.imag - self.frequencies * (value - side * steps / 2)[:, None]
        return 0.5 + side * np.einsum("rf,rf,f->r", modulus, np.sin(phase), self._window)
