"""Fitting the bias to measured cells: each frame's level and slow vertical shape, or each row.

This is equation (4) in `drift`. `fit_frames` finds the coefficients c of the polynomials P, and
`fit_rows` finds the row offsets r.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from .drift_cells import Cells, Levels
from .drift_filter import filter_independent, filter_series
from .zero_peak import ZeroPeak

# Newton steps converge in two or three, once a search has brought them near.
_MOST_STEPS = 6
# With this many terms, a polynomial follows to 2 % a bias that settles over a sixth of the frame.
_MOST_TERMS = 6
# In a cell of fewer samples, bright light now and then looks like a clear peak.
_CLEAR_SAMPLES = 256
# A row's offset is of no use if its error exceeds this many sigmas of read noise.
_WORST_ROW_ERROR = 0.3


@dataclass(frozen=True)
class VerticalBasis:
    """Polynomials in the row number that are orthonormal over the bands that show a peak."""

    #: Nothing was measured beyond these rows, so the polynomials are held constant there.
    first_row: float
    last_row: float
    #: Turns Legendre polynomials over these rows into the basis. The first of them is 1.
    mixing: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray) -> VerticalBasis:
        """Return the basis for bands centred on these rows, with weights that sum to 1."""
        measured, half = rows[weights > 0], (rows[-1] - rows[0]) / max(2 * len(rows) - 2, 1)
        n_terms = min(len(measured), max(len(measured) // 2, 2), _MOST_TERMS)
        plain = cls(measured[0] - half - 0.5, measured[-1] + half + 0.5, np.eye(n_terms))
        terms = plain.at(rows)
        mixing = np.linalg.inv(np.linalg.cholesky((terms * weights) @ terms.T))
        return replace(plain, mixing=mixing)

    def at(self, rows: np.ndarray) -> np.ndarray:
        """Return the polynomials' values, as (terms, rows)."""
        x = np.interp(rows, [self.first_row, self.last_row], [-1, 1])
        return self.mixing @ legvander(x, len(self.mixing) - 1).T


@dataclass(frozen=True)
class FrameFit:
    """The drift of some frames in adu, as the coefficients c of equation (4) in `drift`."""

    basis: VerticalBasis
    #: (frames, terms). The first term is the level.
    terms: np.ndarray
    #: The variance of each frame's level, and of the level that they share.
    level_variance: np.ndarray
    common_variance: float
    #: Frames that hold samples but show no peak. They take the level of their neighbours.
    unseen: np.ndarray
    #: The level that the frames share, and the variance of their drift about it.
    common: float
    scatter: float

    @classmethod
    def steady(cls, n_frames: int) -> FrameFit:
        """Return the fit of frames whose bias is the model's."""
        flat, zeros = VerticalBasis(0.0, 1.0, np.ones((1, 1))), np.zeros(n_frames)
        return cls(flat, zeros[:, None], zeros, 0.0, zeros > 0, 0.0, 0.0)

    @property
    def is_shaped(self) -> bool:
        """Whether any frame's bias changes from row to row."""
        return bool(self.terms[:, 1:].any())

    @property
    def is_constant(self) -> bool:
        """Whether one number describes all frames."""
        return not (self.is_shaped or np.ptp(self.terms[:, 0]))

    def at(self, rows: np.ndarray) -> np.ndarray:
        """Return the drift of these rows in each frame, or one column if all rows are alike."""
        if not self.is_shaped:
            return self.terms[:, :1]
        return np.einsum("ft,tr->fr", self.terms, self.basis.at(rows))


def fit_frames(
    cells: Cells, rows: np.ndarray, model_error: float, *, static_shape: bool
) -> FrameFit | None:
    """Fit the drift to cells whose bands are centred on ``rows``; return `None` if none has a peak.

    ``model_error`` is that of the model's bias, and ``static_shape`` says whether to follow the
    part of the vertical shape that all frames share.
    """
    levels = cells.levels()
    if levels.is_steady and not cells.centres.any() and np.isfinite(levels.variance).any():
        return FrameFit.steady(cells.shape[0])
    for attempt in range(_MOST_STEPS):
        if attempt < 2 and cells.relocate(levels.lost):
            levels = cells.levels()
        seen = np.isfinite(levels.variance)
        if not seen.any():
            return None
        fit, static = _filter_frames(cells, levels, rows, model_error)
        if not cells.move(np.broadcast_to(fit.at(rows), cells.shape), levels.tolerance):
            break
        levels = cells.levels()

    # The differences between frames take the read noise to be the model's. What the frames share
    # is measured well enough to do without that. It comes from all cells if it can, as those that
    # show a peak only by chance would be biased.
    clear = seen & ~levels.lost & (cells.n_samples >= _CLEAR_SAMPLES)
    for chosen in (np.ones(cells.shape, bool), clear):
        if peak := ZeroPeak.of(cells.total(chosen), cells.detector, levels.flux, model_error):
            break
    else:
        return None
    weights = (chosen & seen) / levels.variance
    apart = np.sum(weights * (cells.centres - fit.at(rows))) / (weights.sum() or 1)
    common = fit.common + apart + peak.offset
    # If the frames drift, their mean level need not be the model's bias either. So it is filtered
    # by equation (6), or subtracted in full if it passes (7).
    share = fit.scatter / (fit.scatter + peak.error**2 + peak.floor**2)
    share = 1.0 if abs(common) > peak.least_offset else share
    terms = fit.terms - np.concatenate([[fit.common], static * (not static_shape)])
    terms[:, 0] += share * common
    return replace(fit, terms=terms, common=share * common, common_variance=share * peak.error**2)


def _filter_frames(
    cells: Cells, levels: Levels, rows: np.ndarray, model_error: float
) -> tuple[FrameFit, np.ndarray]:
    """Project each frame's bands on the polynomials of (4), and filter the coefficients by (5).

    Return the fit, and the coefficients of the vertical shape that all frames share.
    """
    weights = 1 / levels.variance
    seen = weights.any(axis=1)
    weights, values, centres = weights[seen], levels.value[seen], cells.centres[seen]
    variance, usual = levels.variance[seen], weights.sum(axis=0) / weights.sum()
    if not weights.all():  # a band without a peak moves as the rest of its frame does
        total = weights.sum(axis=1, keepdims=True)
        step = np.sum(weights * (values - centres), axis=1, keepdims=True) / total
        values = np.where(weights > 0, values, centres + step)
        variance = np.where(weights > 0, variance, len(rows) / total)
    basis = VerticalBasis.of(rows, usual)
    projector = basis.at(rows) * usual
    terms, leaks = (np.einsum("fb,tb->ft", a, projector) for a in (values, levels.leak[seen]))
    variance = np.einsum("fb,tb->ft", variance, projector**2)

    level = filter_series(terms[:, :1], variance[:, :1], leaks[:, 0])
    fitted, static = level.common + level.change, np.zeros(0)
    if len(projector) > 1:
        shape = filter_series(terms[:, 1:], variance[:, 1:], leaks[:, 0])
        doubt = shape.common_variance + leaks[:, 1:].mean(axis=0) ** 2 + model_error**2
        static = filter_independent(shape.common, doubt)[0]
        fitted = np.hstack([fitted, static + shape.change])
    level_variance = np.full(len(seen), level.scatter[0])
    level_variance[seen] = level.residual_variance[:, 0]
    drifts = bool(level.scatter[0])
    if not seen.all():
        frames = np.arange(len(seen))
        # Only a drift carries over to other frames. What stands out in one frame does not.
        known = fitted if drifts else np.broadcast_to([level.common[0], *static], fitted.shape)
        filled = np.transpose([np.interp(frames, frames[seen], term) for term in known.T])
        filled[seen] = fitted
        fitted = filled
    unseen = ~seen & cells.n_samples.any(axis=1)
    return FrameFit(
        basis, fitted, level_variance, 0.0, unseen, level.common[0], level.scatter[0]
    ), static


@dataclass(frozen=True)
class RowFit:
    """The offset of each row of each frame, in adu."""

    offsets: np.ndarray
    #: Whether the rows scatter as a rule, and not just a few of them.
    noisy: bool
    #: The mean variance of what is left in a row.
    variance: float
    #: The variance of each frame's level, and of the level that they share, from the offsets that
    #: were measured for whole frames and for all frames at once.
    level_variance: np.ndarray
    common_variance: float
    #: The shares of the rows that show no peak, and that show it too poorly to be of use.
    unseen: float
    imprecise: float


def fit_rows(cells: Cells, *, static_shape: bool, from_overscan: bool) -> RowFit:
    """Fit the offsets r of equation (4) to cells that are single rows, and filter them by (6)."""
    levels = cells.levels()
    # At high gain, Newton steps reach most rows for less than a search costs.
    search_at = 2 if cells.near_only else 0
    for attempt in range(_MOST_STEPS):
        movable = np.isfinite(levels.variance) | (levels.lost & (attempt < search_at))
        moved = attempt == search_at and cells.relocate(levels.lost)
        if moved or cells.move(np.where(movable, levels.value, cells.centres), levels.tolerance):
            levels = cells.levels()
        elif attempt >= search_at or not levels.lost.any():
            break

    weights, present = 1 / levels.variance, cells.n_samples > 0
    offsets, rest = np.zeros((1, 1), np.float32), levels.value
    errors = []
    # What all frames share in a row, and all rows in a frame, is measured better than one row.
    for axis in (0, 1):
        total = weights.sum(axis=axis, keepdims=True) + 1e-30
        mean = (weights * rest).sum(axis=axis, keepdims=True) / total
        leak = (weights * levels.leak).sum(axis=axis, keepdims=True) / total
        scatter = np.square(weights * (rest - mean) / total).sum(axis=axis, keepdims=True)
        shared, left = filter_independent(mean, np.maximum(1 / total, scatter) + leak**2)
        # Each row's own offset is subtracted below, so no more than the noise of this measurement
        # is left.
        errors.append(np.minimum(left, 1 / total + leak**2).ravel())
        if shared.any():
            offsets, rest = offsets + shared * (static_shape or axis == 1), rest - shared
    own, left = filter_independent(rest, levels.variance + levels.leak**2)
    worst = _WORST_ROW_ERROR * cells.detector.noise * (1 + from_overscan)
    n_seen, n_good = np.count_nonzero(weights), np.count_nonzero(weights > worst**-2)
    return RowFit(
        offsets=offsets + own,
        noisy=bool(np.count_nonzero(left) > left.size / 2),
        variance=float(left[present].mean()) if present.any() else 0.0,
        level_variance=errors[1].astype(float),
        common_variance=static_shape * float(errors[0].mean()) / len(errors[0]),
        unseen=(np.count_nonzero(present) - n_seen) / weights.size,
        imprecise=(n_seen - n_good) / weights.size,
    )
