"""Restoring starlight that was mistaken for cosmic rays.

The search for hits knows nothing of the stars. So it also rejects the core of a sharp star that has
moved to another pixel, and a flare that lasts for one frame.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._field.pixels import Cube
from .._preprocess.geometry import Geometry
from .._preprocess.outliers import HIT, Event
from .layout import WEIGHT_RADIUS
from .stretch import Stretch

# A sample is a star's usual light if it is below this multiple of what is expected. That is rough,
# as the star was first fitted without the sample.
_USUAL_LIGHT = 2.0
# A brighter hit is a flare if the star's image leaves less than this share of it unexplained. Shot
# noise leaves 0.35 of 100 electrons, and a hit on one pixel of the sharpest star leaves 1.4.
_STARLIKE = 0.7


def restore_hits(stretch: Stretch, cube: Cube, first: int) -> bool:
    """Put back the hits that are the light of a measured star, and return whether there were any.

    The stretch starts at the frame ``first`` of the cube. Flares are noted in the stretch.
    """
    psf, camera, places = stretch.psf, stretch.camera, stretch.places
    within = (cube.hits[0] >= first) & (cube.hits[0] < first + len(places))
    frames, rows, columns = cube.hits[0][within] - first, cube.hits[1][within], cube.hits[2][within]
    values, n = cube.hit_values[within], stretch.scene.layout.n_measured
    offsets = (columns + 1j * rows)[:, None] - places[frames, :n]
    reach = (WEIGHT_RADIUS + 0.5) * psf.width * np.exp(stretch.seeing)
    is_near, any_restored = np.abs(offsets) < reach[frames, None], False
    for frame, star in {(frames[hit], star) for hit, star in np.argwhere(np.abs(offsets) < 1.5)}:
        near = (frames == frame) & is_near[:, star]
        signal = values[near] * camera.scale - camera.zero - stretch.planes[frame, star, 0]
        share = psf.at(offsets[near, star], stretch.seeing[frame])
        is_usual = signal.max() < _USUAL_LIGHT * share.max() * stretch.fluxes[frame, star]
        misfit = np.abs(signal - signal.sum() * share / share.sum()).sum()
        is_flare = not is_usual and star < stretch.flares.shape[1]
        is_flare &= misfit < _STARLIKE * signal.sum() and np.abs(offsets[near, star]).min() < 1
        if is_usual or is_flare:
            stretch.samples[frame, rows[near], columns[near]] = values[near]
            any_restored = True
        if is_flare:
            stretch.flares[frame, star] = True
    return any_restored


def claim_outliers(stretch: Stretch, cube: Cube, first: int, geometry: Geometry) -> None:
    """Remove from the cube's list of outliers the events that are the light of known stars."""
    catalogue, path, wanted = stretch.scene.catalogue, stretch.path, stretch.flares.shape[1]

    def is_starlight(event: Event) -> bool:
        if not 0 <= (frame := event.frame - cube.start - first) < len(path):
            return False
        y, x = geometry.positions(np.array(event.pixel))
        y, x = int(y) - geometry.trim[0].start, int(x) - geometry.trim[1].start
        is_kept = 0 <= y < cube.samples.shape[1] and 0 <= x < cube.samples.shape[2]
        if not is_kept or (event.kind == HIT and stretch.samples[frame, y, x] == -np.inf):
            return False
        distances = np.abs(stretch.places[frame, :wanted] - complex(x, y))
        if distances.min() < stretch.psf.width and not event.extended:
            return True
        # A star that has just moved lights up pixels that were dark.
        now, *around = path[np.clip([frame, frame - 1, frame + 1], 0, len(path) - 1)].to_frames(
            catalogue.places
        )
        star = int(np.argmax(catalogue.fluxes * stretch.psf.at(complex(x, y) - now)))
        has_moved = max(abs(other[star] - now[star]) for other in around) > stretch.psf.width / 2
        return bool(has_moved and abs(now[star] - complex(x, y)) < 2 * stretch.psf.width)

    outliers = cube.statistics.outliers
    events = tuple(event for event in outliers.events if not is_starlight(event))
    cube.statistics.outliers = replace(outliers, events=events)
