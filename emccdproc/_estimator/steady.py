"""Each pixel's counted flux if its light is steady; equations (4) to (7)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._threads import together
from .expected_flux import Noise, expected_flux
from .features import Features
from .neighbours import Boxes
from .response import Response, response_for
from .result import SumImages


@dataclass
class Steady:
    """The counted flux of (bins, ny, nx) pixels, and what was worked out on the way."""

    response: Response
    flux: np.ndarray
    #: Each pixel's row of the response's tables, flat.
    rows: np.ndarray
    #: Where the flux lies beyond the response's table.
    beyond: np.ndarray
    usable: np.ndarray
    boxes: Boxes
    #: The level of equation (6), from `Boxes.level`.
    level: np.ndarray
    #: The flux at which to take each pixel's variance, from `expected_flux`.
    error_flux: np.ndarray

    def look_up(
        self, table: np.ndarray, flux: np.ndarray, *, extrapolate: bool = True
    ) -> np.ndarray:
        """Return the value of one of the response's tables at each pixel's ``flux``."""
        if not extrapolate:
            flux = np.minimum(flux, np.float32(self.response.nodes[-1]))
        return self.response.look_up(table, self.rows, flux.ravel()).reshape(flux.shape)


def solve_steady(
    sums: SumImages, features: Features, analogue: np.ndarray, spoiled: np.ndarray, n_frames: float
) -> Steady:
    """Solve equation (4), with weights for each pixel's flux or, if faint, its neighbours'."""
    shape, several, detector = analogue.shape, len(features.used) > 1, sums.sampling.detector
    rows, counts = np.full(shape, sums.classes, np.int16).ravel(), sums.counts.ravel()
    response = response_for(features, sums.sampling, n_frames if several else 1.0)
    flat, usable = sums.features.reshape(features.n_rows, -1), ~spoiled
    if several:
        rough = response.approach(flat, counts, rows, analogue.ravel()).reshape(shape)
        np.copyto(rough, analogue, where=rough > response.nodes[-1])
        boxes = Boxes(rough, sums.counts * usable if spoiled.any() else sums.counts, detector)
        level, own = boxes.level()
        solved = _solve_borrowing(
            response, flat, counts, rows, (rough.ravel(), level.ravel(), own.ravel()), sums.threads
        )
    else:
        solved = response.solve(flat, counts, rows, analogue.ravel(), sums.threads)
    flux, beyond = (array.reshape(shape) for array in solved)
    if features.bounded:
        clipped = sums.sampling.smooth.ceiling < features.knots[-1]
        usable = ~beyond & usable if clipped else ~beyond
    elif (several or not response.open_ended) and beyond.any():
        np.copyto(flux, analogue, where=beyond)
    boxes = Boxes(
        flux,
        sums.counts if usable.all() else sums.counts * usable,
        detector,
        boxes if several else None,
    )
    noise = Noise.of_count(response, boxes.flux)
    error_flux, (level, _) = together(
        lambda: expected_flux(boxes.flux, boxes.counts, noise, sums.run_flux),
        boxes.level,
        sums.threads,
    )
    return Steady(response, flux, rows, beyond, usable, boxes, level, error_flux)


def _solve_borrowing(
    response: Response,
    sums: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    surroundings: tuple[np.ndarray, np.ndarray, np.ndarray],
    threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flux, and where it lies beyond the table, with the weights of equation (5).

    ``surroundings`` is a rough flux, followed by the two results of `Boxes.level` for it. ``rows``
    is changed in place to the table rows of the weights that were used.
    """
    rough, level, own = surroundings
    few = response.borrows(level)
    if not few.any():
        return response.solve(sums, counts, rows, rough.astype(sums.dtype), threads)
    borrowed = response.borrowed_set(level)
    borrowed *= response.n_classes
    borrowed += rows
    flux, beyond = response.invert(sums, counts, borrowed), np.zeros(counts.size, bool)
    # Weights for faint light count events, and fail on a pixel that fired in every frame.
    change = flux - rough
    few &= np.abs(change, out=change) < 1
    rest = np.flatnonzero(~few | (own > 0))
    guess, own_rows = rough[rest].astype(sums.dtype), rows[rest]
    part = (1 - own[rest]) * few[rest]
    alone, beyond[rest] = response.solve(
        sums.take(rest, axis=1), counts[rest], own_rows, guess, threads
    )
    flux[rest] = np.where(part > 0, alone + part * (flux[rest] - alone), alone)
    rows[:] = borrowed
    rows[rest] = np.where(part > 0.5, borrowed[rest], own_rows)
    return flux, beyond
