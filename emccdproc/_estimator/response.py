"""A strategy's response to steady light, tabulated over flux, and its inverse."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from .._detector.distribution import electrons_needed, poisson_weights
from .._detector.model import EMGainModel, raw_detector, smear_of
from .._detector.physics import Detector
from .._kernels import solve
from .._preprocess.lattice import PHASES
from .._threads import run_parallel
from .features import Features
from .moments import Digitiser, Moments, dot, electron_moments, moments_at, nudged

# The number of fluxes in a table.
_NODES = 400
# The number of pixels in one piece of work for a thread.
_SOLVED_AT_ONCE = 1 << 15
#: The flux up to which strategies with no top level are tabulated; their response is then linear.
TOP_FLUX = 30.0
# The highest flux in the table of a strategy with a top level.
_HIGHEST_FLUX = 1500.0
#: Weights stop following a pixel's own flux below this many events, as they would bias it; equation
#: (5).
WEIGHT_EVENTS = 3.0
#: Where the pixels around have more events each than this, a pixel's own flux sets its weights.
PLENTY_OF_EVENTS = 25.0
#: The ratio between the fluxes for which there are fixed weights. Weights for a flux this far off
#: lose under 1 % in precision.
LEVEL_STEP = 2.0
#: Noise can carry a count below zero. The response keeps its curvature down to this flux, and is a
#: straight line below it.
LOWEST_BENT = -0.5
_NEWTON_STEPS = 2
# The grid of the inverse response to fixed weights, in electrons. It must not have a node at 0.
_FIRST_SUM, _SUMS_PER_ELECTRON, _N_SUMS = -2 + 1 / 128, 64, 384


@dataclass(frozen=True)
class Sampling:
    """How the samples of a run were digitised.

    Pixels fall into *classes* by the fractional part of their bias. As the bias drifts, the samples
    of a class lie on several lattices, each described by a `Digitiser`. ``shares`` has a row for
    each class, with the share of its samples from each digitiser.
    """

    digitisers: tuple[Digitiser, ...]
    shares: tuple[tuple[float, ...], ...]
    #: The run as if its samples were continuous, for derivatives and moments.
    smooth: Digitiser

    @classmethod
    def of(
        cls,
        model: EMGainModel,
        frame_phases: np.ndarray,
        pixel_phases: np.ndarray,
        *,
        offset: float = 0.0,
        ceiling: float = math.inf,
        extra_variance: float = 0.0,
    ) -> Sampling:
        """Return the sampling for the frames' lattice phases, with a class for each pixel phase.

        With a smear there are two classes instead: the first pixel of a row has less noise, as
        nothing is subtracted from it.
        """
        offset, extra_variance = round(offset, 5), float(f"{extra_variance:.3g}")
        detector = raw_detector(model).with_extra_variance(extra_variance)
        smooth = Digitiser(detector.smoothed(smear_of(model).noise_factor), None, offset, ceiling)
        if smear_of(model):
            first = detector.smoothed(smear_of(model).first_pixel_factor)
            return cls((smooth, replace(smooth, detector=first)), ((1, 0), (0, 1)), smooth)
        lattice = [np.roll(frame_phases[:PHASES], phase) for phase in pixel_phases]
        shares = np.column_stack([lattice, np.full(len(lattice), frame_phases[PHASES])])
        digitisers = [Digitiser(detector, j, offset, ceiling) for j in range(PHASES)] + [smooth]
        needed = np.flatnonzero(shares.any(axis=0))
        shares = shares[:, needed] / frame_phases.sum()
        return cls(tuple(digitisers[j] for j in needed), tuple(map(tuple, shares)), smooth)

    def with_gain(self, ratio: float) -> Sampling:
        """Return the same, with the gain this many times as high."""
        digitisers = tuple(digitiser.with_gain(ratio) for digitiser in self.digitisers)
        return replace(self, digitisers=digitisers, smooth=self.smooth.with_gain(ratio))

    def mean_shares(self, classes: np.ndarray) -> np.ndarray:
        """Return each digitiser's share of the samples of pixels in these classes."""
        numbers = np.bincount(classes.ravel(), minlength=len(self.shares))
        return numbers @ np.array(self.shares) / max(classes.size, 1)

    @property
    def detector(self) -> Detector:
        """The detector, with rounding and smear counted as noise."""
        return self.smooth.detector


class Response:
    """Tables for solving equation (4), ``weights(flux) . (mean features - expected) = 0``.

    With one feature this inverts its mean. With several, the weights C^-1 d make it the most
    precise estimate that their sums allow. Variances are for one frame.
    """

    def __init__(self, features: Features, sampling: Sampling, n_frames: float) -> None:
        self.features, self.sampling, self._n_frames = features, sampling, n_frames
        gain = sampling.detector.gain
        top, clipped = _top_flux(features, sampling.smooth)
        #: Whether the response goes on linearly beyond the table.
        self.open_ended = not (features.bounded or clipped)
        self.scale = (_NODES - 1) / math.sqrt(top)
        floor = min(WEIGHT_EVENTS / n_frames, 1.0) + 1e-4
        nodes, chances, weight_chances = _grid(top, floor if len(features.used) > 1 else 0.0)
        most = chances.shape[1] + 1
        digitisers = [r if clipped else replace(r, ceiling=math.inf) for r in sampling.digitisers]
        first, second = map(
            np.array, zip(*(electron_moments(features, r, most) for r in digitisers), strict=True)
        )
        shares = np.array(sampling.shares)
        first, second = (np.einsum("cr,r...->c...", shares, m) for m in (first, second))

        classes = [Moments.mix(f, s, chances) for f, s in zip(first, second, strict=True)]
        mix = partial(Moments.mix, first.mean(axis=0), second.mean(axis=0))
        sets = [mix(weight_chances).best_weights(features.used)]
        #: The fluxes for which there are fixed weights. Pixels with few events borrow these.
        self.levels = (
            weight_levels(n_frames, top, sampling.detector)
            if len(features.used) > 1
            else np.empty(0)
        )
        if self.levels.size:
            fixed = mix(poisson_weights(self.levels, most - 2)).best_weights(features.used)
            sets += [np.broadcast_to(row, sets[0].shape) for row in fixed]
        slopes = np.einsum("sfk,cfk->scf", sets, [m.slope for m in classes])
        # Stop where a bounded strategy has no slope left that the distributions can resolve.
        alive = np.abs(slopes[0]).min(axis=0) > (1e-7 if features.bounded else 0)
        size = int(np.flatnonzero(alive)[-1]) + 1 if alive.any() else _NODES
        slope = slopes.mean(axis=1)
        weights = np.array(sets) / np.maximum(slope, 1e-12)[..., None]
        change = np.zeros_like(weights)
        if len(features.used) > 1:
            change[0] = np.gradient(weights[0], nodes, axis=0)
        columns = np.array([_tabulate(weights, change, m, gain) for m in classes])
        # Rows run over the classes within each set of weights.
        tables = columns.transpose(1, 2, 0, 3).reshape(6, -1, _NODES)[:, :, :size]
        expected, bias, variance, gap, bend, shortfall = tables
        self.n_classes = len(classes)
        self.nodes, self.weights = nodes[:size], weights[0, :size].copy()
        only = features.used[0] if len(features.used) == 1 else -1
        bias = np.column_stack([bias, bend[:, 0]])
        self._tables = (
            self.scale,
            weights[:, :size].copy(),
            expected.copy(),
            bias,
            only,
            LOWEST_BENT,
        )
        self.variance = np.maximum(variance, 0)
        #: Variance of the analogue estimate minus this one.
        self.gap_variance = np.maximum(gap, 1e-12)
        #: What the estimate loses per unit of the light's variance in time; b in equation (7).
        self.shortfall = shortfall.copy()

    def solve(
        self,
        sums: np.ndarray,
        counts: np.ndarray,
        rows: np.ndarray,
        guess: np.ndarray,
        threads: int = 1,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the flux from flat sums of the features, and where it lies beyond the table.

        A pixel's row is its class, plus ``n_classes * (1 + i)`` for the weights of ``levels[i]``.
        """
        flux, beyond = np.empty(counts.size, sums.dtype), np.empty(counts.size, bool)

        def work(start: int, _worker: int) -> None:
            span, solved = (start, min(start + _SOLVED_AT_ONCE, counts.size)), np.full(4096, -1)
            solve.solve(sums, counts, rows, guess, self._tables, span, (flux, beyond, solved))

        run_parallel(work, range(0, counts.size, _SOLVED_AT_ONCE), threads)
        return flux, beyond

    def borrows(self, level: np.ndarray) -> np.ndarray:
        """Return where this flux is faint enough for one of the sets of fixed weights."""
        return level < np.float32(self.levels[0] * math.sqrt(LEVEL_STEP))

    def borrowed_set(self, level: np.ndarray) -> np.ndarray:
        """Return the number, from 1, of the set of fixed weights that is nearest to this flux."""
        # In place, as these few lines run on every pixel of every time bin.
        steps = level * np.float32(1 / self.levels[0])
        steps += np.float32(1e-30)
        np.log(steps, out=steps)
        steps *= np.float32(-1 / math.log(LEVEL_STEP))
        np.clip(np.rint(steps, out=steps), 0, len(self.levels) - 1, out=steps)
        numbers = steps.astype(np.int16)
        numbers += 1
        return numbers

    def approach(
        self, sums: np.ndarray, counts: np.ndarray, rows: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        """Return a quick flux, good to a fraction of its noise. Arguments are as in `solve`."""
        flux = guess.astype(np.float32)
        for _ in range(_NEWTON_STEPS):
            solve.newton_step(sums, counts, rows, self._newton_tables, flux)
        return flux

    def invert(self, sums: np.ndarray, counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the flux of `solve`, but faster, for rows of fixed weights; -1e9 if too bright."""
        flux = np.empty(counts.size, sums.dtype)
        solve.invert(sums, counts, rows, self._inverse_tables[sums.dtype == np.float32], flux)
        return flux

    @cached_property
    def _newton_tables(self) -> tuple[float, np.ndarray, np.ndarray]:
        weights = np.zeros((len(self.nodes), 4), np.float32)
        weights[:, : self.features.n_rows] = self.weights
        return self.scale, weights, self._tables[2][: self.n_classes].astype(np.float32)

    @cached_property
    def _inverse_tables(self) -> list[tuple[np.ndarray, np.ndarray, np.float32, np.float32]]:
        """The tables for `invert`, in float64 and float32, from solving a grid of sums per row."""
        _, all_weights, expected, *_ = self._tables
        n_rows, linear = len(expected), _FIRST_SUM + np.arange(_N_SUMS) / _SUMS_PER_ELECTRON
        own = all_weights[np.arange(n_rows) // self.n_classes, 0]
        weights = np.zeros((n_rows, 5))
        weights[:, : own.shape[1]], weights[:, 4] = own, expected[:, 0]
        means = np.einsum("rk,rn->krn", own / dot(own, own)[:, None], expected[:, :1] + linear)
        rows, guess = np.repeat(np.arange(n_rows, dtype=np.int16), _N_SUMS), np.tile(linear, n_rows)
        endless, usual = (
            self.solve(n * means.reshape(len(means), -1), np.full(rows.size, n), rows, guess)[0]
            for n in (1e12, self._n_frames)
        )
        # Beyond the range in which these weights respond, the flux only has to be plainly wrong, so
        # that the caller solves that pixel with its own weights.
        endless, usual = np.clip(endless, -1e3, 1e3), np.clip(usual, -1e3, 1e3)
        inverse = np.stack([endless / guess, (endless - usual) * self._n_frames], axis=-1)
        grid = np.float32(_FIRST_SUM), np.float32(_SUMS_PER_ELECTRON)
        return [
            (weights.astype(kind), inverse.reshape(n_rows, _N_SUMS, 2).astype(kind), *grid)
            for kind in (np.float64, np.float32)
        ]

    def look_up(self, table: np.ndarray, classes: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Return the value of one of the tables at each pixel's flux."""
        out = np.empty(flux.size, np.float32)
        solve.look_up(table, self.scale, classes, np.asarray(flux, np.float32), out)
        return out

    @cached_property
    def bias_slope(self) -> np.ndarray:
        """A table of the estimate's `sensitivity` to the bias."""
        return np.tile(self.sensitivity("bias", self.nodes), (len(self.variance), 1))

    def sensitivity(self, name: str, flux: np.ndarray) -> np.ndarray:
        """Return how the estimate at each flux would move per unit rise of a model parameter."""
        smooth = replace(self.sampling.smooth, offset=0.0, ceiling=math.inf)
        detector = smooth.detector
        step = 0.005 * {"response": detector.gain, "serial_cic": 1.0}.get(name, detector.noise or 1)
        nodes = np.minimum(np.searchsorted(self.nodes, flux), len(self.nodes) - 1)
        before, after = (
            moments_at(self.features, digitiser, self.nodes[nodes]).mean
            for digitiser in (smooth, nudged(smooth, name, step))
        )
        return -dot(self.weights[nodes], after - before) / step


@lru_cache(maxsize=16)
def response_for(features: Features, sampling: Sampling, n_frames: float) -> Response:
    """Return a `Response`, reused between calls."""
    return Response(features, sampling, n_frames)


def _tabulate(weights: np.ndarray, change: np.ndarray, m: Moments, gain: float) -> list[np.ndarray]:
    """Return one class's tables for each set of weights, whose derivative by flux is ``change``.

    They are the expected weighted sum, the bias of equation (7), the variance, the gap's variance,
    the bend of the response and the shortfall.
    """
    spread = np.einsum("fkl,sfl->sfk", m.covariance, weights)
    slope = np.maximum(dot(weights, m.slope), 1e-6)
    variance = dot(weights, spread) / slope**2
    shortfall = -dot(weights, m.curvature) / (2 * slope)
    bend = shortfall - dot(change, m.slope) / slope
    bias = dot(change, spread) / slope**2 + variance * bend
    gap = m.covariance[:, 0, 0] / gain**2 - 2 * spread[..., 0] / (gain * slope) + variance
    return [dot(weights, m.mean), bias, variance, gap, bend, shortfall]


def weight_levels(n_frames: float, top: float, detector: Detector) -> np.ndarray:
    """Return the fluxes that get fixed weights, down to about the least that a box can measure.

    At low gain the weights for faint light favour rare high samples, and a mean of few frames then
    has a bias beyond the order that is removed. So the levels end sooner there.
    """
    highest = min(PLENTY_OF_EVENTS / n_frames, 1.0, top / 4)
    lowest = max(0.05 / n_frames, 40 * detector.dark_variance / n_frames**2)
    count = math.floor(math.log(highest / lowest, LEVEL_STEP)) + 1
    return highest / LEVEL_STEP ** np.arange(max(count, 1))


def _top_flux(features: Features, digitiser: Digitiser) -> tuple[float, bool]:
    """Return the flux at which the table ends, and whether saturation shapes it."""
    gain, noise = digitiser.detector.gain, digitiser.detector.noise
    ceiling = digitiser.ceiling / gain
    if features.bounded:
        level = (features.knots[-1] + 4 * noise) / gain
        top = min(level + 7 * math.sqrt(level) + 14, _HIGHEST_FLUX)
        return (min(top, ceiling), True) if digitiser.ceiling < features.knots[-1] else (top, False)
    return (ceiling, True) if ceiling < 2.4 * TOP_FLUX else (TOP_FLUX, False)


@lru_cache(maxsize=8)
def _grid(top: float, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a table's fluxes, and the Poisson probabilities at them and at those of (5)."""
    nodes = top * np.linspace(0, 1, _NODES) ** 2
    most = electrons_needed(top)
    held = (nodes**4 + floor**4) ** 0.25
    return nodes, poisson_weights(nodes, most), poisson_weights(held, most)
