"""Estimates and errors that allow for serial CIC, however well or badly the darks measure it.

At a gain of a few times the read noise, events born inside the register look like a lower gain.
The likelihood is then a long, bent ridge, from no serial CIC to nothing but serial CIC, along which
the gain rises by half. Its curvature at one point says little: from one dark to the next, that
gives errors from a few to fifty per cent. Here the ridge is followed from end to end, and weighted
by a prior on the serial CIC of real cameras.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from .likelihood import EVENTS, GAIN, SERIAL_PER_ELECTRON, SERIAL_SHARE
from .scoring import Solution, maximise

# The prior. A share _SHARE_WITHOUT of cameras has too little serial CIC to matter. In the others it
# is exponentially distributed, with a mean of _TYPICAL_SERIAL_CIC events per pixel. It seldom makes
# up more than _MOST_OF_THE_TAIL of the tail, as every camera has dark current and parallel CIC too.
_SHARE_WITHOUT, _TYPICAL_SERIAL_CIC, _MOST_OF_THE_TAIL = 0.4, 0.25, 0.6
# Serial CIC is held at zero unless the posterior probability of zero falls below _RULED_OUT. The
# values are then stable from dark to dark, and the errors still cover the whole ridge. Where serial
# CIC is poorly measured, a small flaw of the model, such as slightly uneven light, can mimic it. So
# that limit falls by a factor of e for each _WELL_MEASURED events per pixel of error, down to
# _SURELY_RULED_OUT.
_RULED_OUT, _WELL_MEASURED, _SURELY_RULED_OUT = 0.03, 0.006, 1e-10
# A rough fit keeps its serial CIC only if that is this many sigmas above zero.
_CLEAR_SIGMAS = 5.0
# The ridge is fitted at up to this many serial shares in each direction, which start at most this
# far apart, and is then interpolated to this many points.
_MOST_NODES, _WIDEST_SPACING, _FINE_NODES = 12, 0.17, 200
# The ridge is followed until chi-squared has risen by this much, downwards and upwards. It is
# followed further towards zero, where the prior has much of its weight.
_END_DOWN, _END_UP = 55.0, 12.0
_ONE_SIGMA = special.erf(math.sqrt(0.5))


@dataclass(frozen=True)
class Posterior:
    """The chosen fit, and its errors in the order of `HistogramModel.physical`."""

    solution: Solution
    #: The mean squared error of the solution's values, as a matrix.
    covariance: np.ndarray
    #: The distances down and up to the ends of each 68 % interval, (parameters, 2).
    margins: np.ndarray
    #: The relative error that the gain would have if the serial CIC's share were known.
    precision: float


def _prior_density(share: np.ndarray, events: float) -> np.ndarray:
    """Return the prior density of the serial share of ``events``, without the spike at zero."""

    def unscaled(share: np.ndarray) -> np.ndarray:
        serial_cic = share * events * SERIAL_PER_ELECTRON
        return np.exp(-serial_cic / _TYPICAL_SERIAL_CIC) / (1 + (share / _MOST_OF_THE_TAIL) ** 10)

    total = np.mean(unscaled((np.arange(1000) + 0.5) / 1000))
    return (1 - _SHARE_WITHOUT) * unscaled(share) / total


def serial_cic_penalty(fit: Solution) -> float:
    """Return the approximate penalty in chi-squared that the prior gives a fit's serial CIC."""
    share, error = fit.x[SERIAL_SHARE], fit.error(SERIAL_SHARE)
    within_error = _prior_density(share, fit.x[EVENTS]) * math.sqrt(2 * math.pi) * min(error, 0.2)
    return min((share / error) ** 2, max(-2 * math.log(within_error / _SHARE_WITHOUT), 0))


@dataclass(frozen=True)
class _Ridge:
    """Best fits on a fine grid of shares: their weights, parameters, values and covariances."""

    log_weights: np.ndarray
    x: np.ndarray
    values: np.ndarray
    covariances: np.ndarray

    @classmethod
    def through(cls, best: Solution) -> _Ridge:
        profile = _profile(best)
        nodes = np.array([fit.x[SERIAL_SHARE] for fit in profile])
        fine, spacing = np.linspace(nodes[0], nodes[-1], _FINE_NODES, retstep=True)
        prior = _prior_density(fine, best.x[EVENTS]) * spacing
        prior[0] += _SHARE_WITHOUT * (nodes[0] == 0)
        columns = [(f.cost, f.x, best.model.physical(f.x), f.covariance()) for f in profile]
        cost, *others = (
            interpolate.PchipInterpolator(nodes, column)(fine)
            for column in zip(*columns, strict=True)
        )
        return cls(np.log(prior) - cost / 2, *others)


def marginalise(rivals: list[tuple[Solution, float]]) -> Posterior:
    """Integrate over serial CIC and over rival fits, each given with its penalty in chi-squared."""
    ridges = [_Ridge.through(fit) for fit, _ in rivals]
    logs = np.array([r.log_weights - p / 2 for r, (_, p) in zip(ridges, rivals, strict=True)])
    weights = np.exp(logs - special.logsumexp(logs))
    winner = int(np.argmax(weights.sum(axis=1)))
    best, x = rivals[winner][0], ridges[winner].x
    below = np.cumsum(weights[winner]) / weights[winner].sum()
    error = best.error(SERIAL_SHARE) * best.x[EVENTS] * SERIAL_PER_ELECTRON
    least = max(_RULED_OUT * math.exp(-error / _WELL_MEASURED), _SURELY_RULED_OUT)
    node = 0 if x[0, SERIAL_SHARE] == 0 and below[0] > least else np.searchsorted(below, 0.5)
    chosen = maximise(best.model, x[node], best.trust, hold_serial_share=True)

    values, weights = best.model.physical(chosen.x), weights.ravel()
    shifts = np.concatenate([ridge.values for ridge in ridges]) - values
    local = np.concatenate([ridge.covariances for ridge in ridges])
    covariance = np.einsum("n,nij->ij", weights, local + shifts[:, :, None] * shifts[:, None])
    sigmas = np.sqrt(np.maximum(np.einsum("nii->ni", local), 0))
    margins = [_margins(weights, *pair) for pair in zip(shifts.T, sigmas.T, strict=True)]
    return Posterior(chosen, covariance, np.array(margins), chosen.error(GAIN) / values[GAIN])


def unmarginalised(best: Solution) -> Posterior:
    """Return a fit with its local errors, and with no serial CIC unless that is significant."""
    if best.x[SERIAL_SHARE] < _CLEAR_SIGMAS * best.error(SERIAL_SHARE):
        x = best.x * (np.arange(best.x.size) != SERIAL_SHARE)
        best = maximise(best.model, x, best.trust, hold_serial_share=True)
    sigmas = np.sqrt(np.abs(np.diag(covariance := best.covariance())))
    return Posterior(best, covariance, np.column_stack([sigmas] * 2), sigmas[GAIN] / best.x[GAIN])


def _profile(best: Solution) -> list[Solution]:
    """Return the profile likelihood: fits with the serial share held at a series of values."""
    spacing = float(np.clip(1.7 * best.error(SERIAL_SHARE), 1e-5, _WIDEST_SPACING))
    centre = maximise(best.model, best.x, best.trust, hold_serial_share=True)
    down, up = (_walk(centre, *way) for way in ((-spacing, _END_DOWN), (spacing, _END_UP)))
    return [*down[::-1], centre, *up]


def _walk(start: Solution, step: float, end: float) -> list[Solution]:
    """Follow the ridge one way, until chi-squared has risen by ``end`` or the shares run out."""
    path = [start]
    while len(path) <= _MOST_NODES and path[-1].cost < min(fit.cost for fit in path) + end:
        last = path[-1].x
        share = last[SERIAL_SHARE] + step
        # A last step that would stop just short of either end goes all the way.
        share = float(step > 0) if abs(share - 0.5) > 0.5 - 0.3 * abs(step) else share
        if share == last[SERIAL_SHARE]:
            break
        x = last.copy()
        if len(path) > 1:  # go on in the direction that the ridge has had so far
            trend = last - path[-2].x
            x += trend * (share - last[SERIAL_SHARE]) / trend[SERIAL_SHARE]
        x[SERIAL_SHARE] = share
        path.append(maximise(start.model, x, start.trust, hold_serial_share=True))
        if path[-1].cost - path[-2].cost < 0.5 and len(path) > 3:
            step *= 1.5  # it is flatter here than where the spacing was chosen
    return path[1:]


def _margins(weights: np.ndarray, centres: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Return how far below and above zero a 68 % interval of a mixture of Gaussians reaches.

    It is the central interval, shifted just enough to contain zero if necessary.
    """
    rms = np.sqrt(np.sum(weights * (centres**2 + sigmas**2))) + 1e-150
    grid = rms * np.linspace(-4, 4, 321)
    below = special.ndtr((grid[:, None] - centres) / np.maximum(sigmas, rms / 200))
    below = np.sum(below * weights, axis=1)
    at_zero = float(np.interp(0, grid, below))
    first = np.clip((1 - _ONE_SIGMA) / 2, at_zero - _ONE_SIGMA, at_zero)
    low, high = np.interp([first, first + _ONE_SIGMA], below, grid)
    return np.maximum([-low, high], 0)
