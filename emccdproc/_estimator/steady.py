"""Each pixel's flux if its light is steady."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .features import Features
from .neighbours import Boxes
from .response import LEVEL_STEP, Response, response_for
from .result import SumImages


@dataclass
class Steady:
    """The solution for (bins, ny, nx) pixels."""

    response: Response
    flux: np.ndarray
    #: Each pixel's row of the response's tables, flat.
    rows: np.ndarray
    beyond: np.ndarray
    usable: np.ndarray
    boxes: Boxes
    #: As `Boxes` gives them.
    level: np.ndarray
    error_flux: np.ndarray

    def look_up(self, table: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """One of the response's tables at a flux for each pixel."""
        return self.response.look_up(table, self.rows, flux.ravel()).reshape(flux.shape)


def solve_steady(
    sums: SumImages, features: Features, analogue: np.ndarray, spoiled: np.ndarray, n_frames: float
) -> Steady:
    """Solve with weights for each pixel's own flux; then, where events are few, its neighbours'."""
    counts, shape = sums.counts, analogue.shape
    rows = np.broadcast_to(sums.classes, shape).astype(np.int16).ravel()
    response = response_for(features, sums.sampling, n_frames if len(features.used) > 1 else 1.0)
    flat = sums.features.reshape(features.n_rows, -1)
    flux, beyond = (
        a.reshape(shape)
        for a in response.solve(flat, counts.ravel(), rows, analogue.ravel(), sums.threads)
    )
    usable = ~spoiled
    if features.bounded:
        clipped = sums.sampling.smooth.ceiling < features.knots[-1]
        usable = ~beyond & usable if clipped else ~beyond
    elif len(features.used) > 1 or not response.open_ended:
        np.copyto(flux, analogue, where=beyond)

    boxes = Boxes(flux, counts if usable.all() else counts * usable, sums.sampling.detector)
    level, own = boxes.level()
    if response.levels.size:
        few = np.flatnonzero((level < response.levels[0] * math.sqrt(LEVEL_STEP)) & (own < 1))
        _borrow_weights(
            response, flat, counts.ravel(), few, level.ravel(), own.ravel(), flux.ravel(), rows
        )
        boxes.flux.ravel()[few] = flux.ravel()[few]
    return Steady(
        response, flux, rows, beyond, usable, boxes, level, boxes.error_flux(counted=True)
    )


def _borrow_weights(
    response: Response,
    sums: np.ndarray,
    counts: np.ndarray,
    pixels: np.ndarray,
    level: np.ndarray,
    own: np.ndarray,
    flux: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Solve these pixels again with the fixed weights nearest their level, in place."""
    if pixels.size == 0:
        return
    steps = np.rint(np.log(response.levels[0] / level[pixels]) / math.log(LEVEL_STEP))
    chosen = np.clip(steps, 0, len(response.levels) - 1).astype(np.int16)
    borrowed, first = rows[pixels] + response.n_classes * (1 + chosen), flux[pixels]
    second, _ = response.solve(sums.take(pixels, axis=1), counts[pixels], borrowed, first)
    # Weights for faint light count events, and fail on a pixel that fired in every frame.
    share = np.where(np.abs(second - first) < 1, 1 - own[pixels], 0)
    flux[pixels] = first + share * (second - first)
    rows[pixels] = np.where(share > 0.5, borrowed, rows[pixels])
