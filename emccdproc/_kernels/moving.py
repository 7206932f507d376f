"""Moving images by whole pixels onto the grid of the stars. See `stamps` and `tracking` for terms.

Each pixel of the grid takes the one sample that is nearest to it, so no noise is smoothed. Unless
the field has turned far, long spans of a row move together.
"""

import math

import numpy as np

from .jit import kernel


@kernel
def _span(shift: complex, rotation: complex, x: int, y: int, shape: tuple) -> tuple:
    """Return the source of a grid pixel, and the length and direction of the span that it starts.

    The direction is 0 if the span lies outside the frame.
    """
    ny, nx = shape
    at = shift + rotation * complex(x, y) + 0.5 + 0.5j
    column, row, direction = math.floor(at.real), math.floor(at.imag), 1 - 2 * (rotation.real < 0)
    length = float(nx - x)
    for rest, slope in (
        (at.real - column, rotation.real - direction),
        (at.imag - row, rotation.imag),
    ):
        if slope:
            length = min(length, ((slope > 0) - rest) / slope + 1)
    ahead = nx - column if direction > 0 else column + 1  # to the end of the source's row
    if not 0 <= row < ny or ahead <= 0:
        return 0, 0, max(int(length), 1), 0
    if ahead > nx:
        return 0, 0, max(min(int(length), ahead - nx), 1), 0
    return column, row, max(min(int(length), ahead), 1), direction


@kernel
def move_image(
    image: np.ndarray, shift: complex, rotation: complex, outside: float, out: np.ndarray
) -> None:
    """Fill ``out`` with the float32 image of a frame that has this pose."""
    ny, nx = image.shape
    for y in range(ny):
        x = 0
        while x < nx:
            column, row, length, direction = _span(shift, rotation, x, y, (ny, nx))
            target, source = out[y, x : x + length], image[row, column:]
            if direction > 0:
                for i in range(length):
                    target[i] = source[i]
            elif direction:
                for i in range(length):
                    target[i] = image[row, column - i]
            else:
                for i in range(length):
                    target[i] = outside
            x += length


@kernel
def move_frames(
    cube: np.ndarray,
    frames: np.ndarray,
    poses: np.ndarray,
    unusable: np.ndarray,
    top: float,
    lost: np.ndarray,
    saturated: np.ndarray,
) -> None:
    """Move these frames in place, with 0 for the missing samples and ``top`` for saturated ones.

    Both kinds are counted in int32 images. ``unusable`` lists the flat indices of bad pixels.
    """
    f, moved = np.float32, np.empty(cube.shape[1:], np.float32)
    values, n_lost, n_saturated = moved.reshape(-1), lost.reshape(-1), saturated.reshape(-1)
    for frame in frames:
        out = cube[frame].reshape(-1)
        for pixel in unusable:
            out[pixel] = np.nan
        move_image(cube[frame], poses[frame, 0], poses[frame, 1], np.nan, moved)
        any_saturated = False
        for i in range(len(out)):
            is_known = values[i] > f(-np.inf)
            out[i] = min(values[i], f(top)) if is_known else f(0)
            n_lost[i] += np.int32(not is_known)
            any_saturated |= values[i] == f(np.inf)
        for i in range(len(out) if any_saturated else 0):
            n_saturated[i] += np.int32(values[i] == f(np.inf))
