"""What faint pixels take from the box around them. None of it needs more than float32."""

import numpy as np

from .jit import finite_kernel

#: Side of the box. `box_sum` has its five terms written out, so that they vectorise.
BOX = 5
#: Each pixel's flux and frames, and the box sums of their product and of the frames.
Box = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_ONE, _ZERO = np.float32(1), np.float32(0)


@finite_kernel
def box_sum(cube: np.ndarray, column: np.ndarray, out: np.ndarray) -> None:
    """Sum over boxes in each image. ``column`` is zeros, `BOX` - 1 longer than a row."""
    n_images, ny, nx = cube.shape
    inner = column[BOX // 2 : BOX // 2 + nx]
    for i in range(n_images):
        for y in range(ny):
            for x in range(nx):
                inner[x] = 0
            for j in range(max(y - BOX // 2, 0), min(y + BOX // 2 + 1, ny)):
                row = cube[i, j]
                for x in range(nx):
                    inner[x] += row[x]
            target = out[i, y]
            for x in range(nx):
                target[x] = (
                    column[x] + column[x + 1] + column[x + 2] + column[x + 3] + column[x + 4]
                )


@finite_kernel
def borrow_level(box: Box, constants: tuple, level: np.ndarray, own: np.ndarray) -> None:
    """Equation (6) of the estimator's page, with the constants of `Boxes.level`."""
    flux, counts, events, samples = box
    dark_variance, per_electron, sigmas, more_events, fewest = constants
    for p in range(flux.size):
        others, per_frame = samples[p] - counts[p], _ONE / max(counts[p], _ONE)
        around = max(events[p] - flux[p] * counts[p], _ONE) / max(others, _ONE)
        variance = dark_variance + per_electron * around
        doubt = sigmas * np.sqrt(variance * per_frame) + more_events * per_frame
        alone = _ZERO if others * per_frame >= fewest else _ONE
        own[p] = min(max(abs(flux[p] - around) / doubt - _ONE, alone), _ONE)
        level[p] = around + own[p] * (max(flux[p], _ZERO) - around)
