"""Measuring serial smear: its direction, its sign and its tail.

Real read noise is correlated along the rows too, so the neighbours' correlation is no measure of
smear. But Gaussian noise looks the same backwards, and smeared electrons do not. Each sample y is
split into two functions,

    quiet = min(y, t)        and        event = y P(y < t) - quiet,

both less their means. The second has no mean slope, so it is uncorrelated with any Gaussian noise
in its neighbours, and with any small error of the bias. The mean product of ``event`` with
``quiet`` k pixels later is then proportional to the share that trails by k pixels, and that with
``quiet`` k pixels earlier is zero. Uneven light raises both alike, so their difference gives the
shares. Which of the two differs from the diagonal neighbours' gives the direction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._detector.smear import LONGEST_SMEAR, MAX_SMEAR, Smear
from .._kernels.histogram import add_lagged_products

#: The number of pixels over which a tail is measured. Beyond them it is extrapolated.
LAGS = 32
_SAMPLES_AT_ONCE = 1 << 18
# Chi-squared must fall by this much to justify any smear, each further fitted share of the charge,
# and the length of an exponential tail.
_SMEAR_PENALTY, _SHARE_PENALTY, _LENGTH_PENALTY = 4.5**2, 9.0, 5.0
# A smaller smear, or tail, is not worth the time that undoing it takes.
_LEAST_SMEAR, _LEAST_TAIL = 0.004, 0.002
# The shares that trail by up to this many pixels may be fitted one by one.
_MOST_FREE_SHARES = 8
_TAIL_LENGTHS = np.geomspace(0.4, 32, 48)  # in pixels, to fall by e
# The diagonal neighbours, as (dy, dx).
_DIAGONALS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


def _box_around(used: np.ndarray) -> tuple[slice, slice]:
    rows, columns = (np.flatnonzero(used.any(axis=axis)) for axis in (1, 0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def frames_at_once(used: np.ndarray) -> int:
    """Return the number of frames that `TrailSums` takes together, if these pixels are used."""
    return max(_SAMPLES_AT_ONCE // used[_box_around(used)].size, 1)


@dataclass
class TrailSums:
    """Sums of products of neighbours, which merge by addition. Axis 0 is x, and 1 is y."""

    #: By axis, for the neighbours after and before, and by lag.
    products: np.ndarray = field(default_factory=lambda: np.zeros((2, 2, LAGS)))
    #: By axis and lag: what a share of 1 adds to the products after; and the variance of their
    #: difference from those before.
    slopes: np.ndarray = field(default_factory=lambda: np.zeros((2, LAGS)))
    variances: np.ndarray = field(default_factory=lambda: np.zeros((2, LAGS)))
    #: The products and the slope for all diagonal neighbours together.
    diagonal: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def arrays(self) -> tuple[np.ndarray, ...]:
        """Return all the arrays of sums."""
        return self.products, self.slopes, self.variances, self.diagonal

    def add(
        self, samples: np.ndarray, used: np.ndarray, levels: tuple[float, float], axes: str
    ) -> None:
        """Add the ``used`` pixels of a cube, along these axes.

        ``levels`` are the threshold t, and the value at which rare huge samples are cut.
        """
        box = _box_around(used)
        used, size = used[box], frames_at_once(used)
        for start in range(0, len(samples), size):
            some = samples[start : start + size, *box]
            self._add(np.minimum(some, np.float32(levels[1])), used, levels[0], axes)

    def _add(self, y: np.ndarray, used: np.ndarray, threshold: float, axes: str) -> None:
        present = used & ~np.isnan(y)
        if (n := np.count_nonzero(present)) < 2:
            return
        y[~present] = 0
        below = 1 - np.count_nonzero(y >= threshold) / n
        quiet = np.minimum(y, np.float32(threshold))
        for values in (y, quiet):
            values -= np.float32(values.sum(dtype=float) / n)
            values *= present
        event = y * np.float32(below)
        event -= quiet
        ee, qq, eq, ey = (
            float(np.einsum("fyx,fyx->fy", a, b).sum(dtype=float)) / n
            for a, b in ((event, event), (quiet, quiet), (event, quiet), (event, y))
        )

        # Zeros between the rows and between the frames keep products from reaching across them.
        ny, nx = used.shape
        reach = [min(LAGS, size - 1) * (name in axes) for name, size in (("x", nx), ("y", ny))]
        padding = [(0, 0), (0, max(reach[1], 1)), (0, max(reach[0], 1))]
        first = np.pad(event, padding).ravel()
        del event
        second = np.pad(quiet, padding).ravel()
        row = nx + padding[2][1]
        for axis, (size, stride) in enumerate(((nx, 1), (ny, row))):
            lags, sums = np.arange(1, reach[axis] + 1), np.zeros((2, reach[axis]))
            add_lagged_products(first, second, np.append(lags, -lags) * stride, sums.ravel())
            pairs = n * (1 - lags / size)
            self.products[axis, :, : lags.size] += sums
            self.slopes[axis, : lags.size] += pairs * ey * below
            self.variances[axis, : lags.size] += 2 * pairs * (ee * qq - eq**2)
        lags, sums = np.array([dy * row + dx for dy, dx in _DIAGONALS]), np.zeros(len(_DIAGONALS))
        add_lagged_products(first, second, lags, sums)
        self.diagonal += sums.sum(), sums.size * n * (1 - 1 / nx) * (1 - 1 / ny) * ey * below

    def trail(self, readout: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the remaining smear along ``readout``, and its weights, for each lag.

        The smear is the ratio of the signal that trails by that lag to the pixel's own.
        """
        axis = "xy".index(readout[1])
        after, before = self.products[axis] if readout[0] == "+" else self.products[axis, ::-1]
        known = (self.slopes[axis] > 0) & (self.variances[axis] > 0)
        slopes = np.where(known, self.slopes[axis], np.inf)
        weights = np.where(
            known, self.slopes[axis] ** 2 / np.where(known, self.variances[axis], 1), 0
        )
        return (after - before) / slopes, weights

    def direction(self, axis: str, ratios: np.ndarray) -> str:
        """Return the readout direction along ``axis``, such as ``"-x"``.

        ``ratios`` is the trail that was fitted on the assumption that the direction is positive.
        """
        index = "xy".index(axis)
        baseline = self.diagonal[0] / self.diagonal[1] if self.diagonal[1] > 0 else 0.0
        both = self.products[index].sum(axis=0) - 2 * baseline * self.slopes[index]
        return ("+" if np.sum(both * ratios[:LAGS]) >= 0 else "-") + axis


@dataclass(frozen=True)
class SmearFit:
    """A smear, its direction, and the errors of its first share and of the sum of its shares."""

    smear: Smear = field(default_factory=Smear)
    readout: str = "+x"
    first_error: float = 0.0
    total_error: float = 0.0

    def updated(self, sums: TrailSums, given_readout: str | None) -> SmearFit:
        """Return this smear combined with the remainder that ``sums`` show after it was undone."""
        readout = self.readout if self.smear else given_readout or _likeliest_readout(sums)
        left, weights = sums.trail(readout)
        response = np.convolve(self.smear.impulse_response / self.smear.kept, np.append(1, left))
        shape = _fit_trail(response[1 : LAGS + 1], weights)
        if shape.fall <= 0:
            return SmearFit(readout=given_readout or "+x")
        kept = 1 / (1 + max(shape.ratios.sum(), 0))
        shares = shape.ratios * kept
        # The tail ends where what is left of it is a small part of its own error.
        rest = np.cumsum(np.abs(shares[::-1]))
        shares = shares[: max(np.count_nonzero(rest > min(shape.total_error / 5, 2e-4)), 1)]
        shares[0] = np.clip(shares[0], -MAX_SMEAR, MAX_SMEAR)
        while not (smear := Smear(tuple(shares.tolist()))).reversible:
            shares *= 0.95
        return SmearFit(smear, readout, shape.first_error * kept**2, shape.total_error * kept**2)

    def differs_from(self, other: SmearFit) -> bool:
        """Return whether this fit differs from another by more than a small part of its errors."""
        ours, theirs = (np.append(fit.smear.shares, 0.0) for fit in (self, other))
        first = abs(ours[0] - theirs[0]) > max(0.3 * self.first_error, 0.001)
        total = abs(ours.sum() - theirs.sum()) > max(0.5 * self.total_error, 0.001)
        return bool(first or total or self.readout != other.readout)


@dataclass(frozen=True)
class _Trail:
    """A trail fitted to the measured ratios. ``fall`` is its gain in chi-squared less penalties."""

    ratios: np.ndarray
    fall: float = 0.0
    first_error: float = 0.0
    total_error: float = 0.0


def _likeliest_readout(sums: TrailSums) -> str:
    trails = {axis: _fit_trail(*sums.trail("+" + axis)) for axis in "xy"}
    axis = max(trails, key=lambda name: trails[name].fall)
    return sums.direction(axis, trails[axis].ratios)


def _fit_trail(ratios: np.ndarray, weights: np.ndarray) -> _Trail:
    """Return the simplest trail that fits: a few free shares, perhaps with an exponential tail."""
    measured, best = int(np.count_nonzero(weights)), _Trail(np.zeros(LONGEST_SMEAR))
    variances = 1 / weights[:measured]
    for free in range(min(_MOST_FREE_SHARES, measured) + 1):
        head = np.pad(ratios[:free], (0, LONGEST_SMEAR - free))
        fall = np.sum(ratios[:free] ** 2 * weights[:free]) - _SHARE_PENALTY * (free - 1)
        fall, variance = fall - _SMEAR_PENALTY, np.sum(variances[:free])
        # A share that is too small to matter does not lengthen the trail.
        matters = abs(head).sum() >= _LEAST_SMEAR and abs(ratios[free - 1]) > _LEAST_TAIL / 2
        if matters and fall > best.fall:
            best = _Trail(head, fall, math.sqrt(variances[0]), math.sqrt(variance))
        if measured - free < 3:
            continue
        lags = np.arange(LONGEST_SMEAR) - free
        tails = np.exp(-np.abs(lags) / _TAIL_LENGTHS[:, None]) * (lags >= 0)
        information = np.sum(tails[:, :LAGS] ** 2 * weights, axis=1)
        heights = np.sum(tails[:, :LAGS] * ratios * weights, axis=1) / information
        falls, totals = heights**2 * information, heights * tails.sum(axis=1)
        i = int(np.argmax(falls))
        fall += falls[i] - _SHARE_PENALTY - _LENGTH_PENALTY
        whole = head + heights[i] * tails[i]
        if (
            fall > best.fall
            and abs(whole[1:]).sum() > _LEAST_TAIL
            and abs(whole).sum() >= _LEAST_SMEAR
        ):
            # The error of the tail's sum, over all the lengths that the data allow.
            squares = (totals - totals[i]) ** 2 + tails.sum(axis=1) ** 2 / information
            variance += np.average(squares, weights=np.exp((falls - falls[i]) / 2))
            best = _Trail(whole, fall, math.sqrt(variances[0]), math.sqrt(variance))
    return best
