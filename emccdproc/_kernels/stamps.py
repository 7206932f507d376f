"""Frames as images, and a star's image drawn on a square of pixels.

An *image* is float32, in adu above bias. It holds NaN where a sample is masked, plus infinity where
it is saturated and minus infinity where a cosmic ray hit. A *place* is a position as x + iy.
A *stamp* is a square of pixels, stored row by row in a flat array.
"""

import math
from typing import NamedTuple

import numpy as np

from .condition import Stack, condition_span, raise_peak
from .jit import finite_kernel, finite_subroutine, kernel


class Camera(NamedTuple):
    """A sample holds ``value * scale - zero`` electrons.

    Their mean is ``flat * light + dark``, and their variance ``excess * mean + floor``.
    """

    flat: np.ndarray
    #: One image as (1, rows, columns), or one for each frame if frame transfer smears them.
    dark: np.ndarray
    #: False for the pixels that the frames have shown to be bad.
    usable: np.ndarray
    scale: float
    zero: float
    excess: float
    floor: float
    #: The value that stands in for a saturated sample when stars are looked for.
    top: float


class PsfTable(NamedTuple):
    """The share of a star's light per pixel, and its two slopes, on a fine square grid."""

    values: np.ndarray
    steps_per_pixel: float
    #: Beyond the grid the share is this over the fourth power of the distance.
    tail: float


@kernel
def fill_images(stack: Stack, top: int, left: int, images: np.ndarray) -> np.ndarray:
    """Fill images with the samples from a corner of each frame on. Return `condition.peaks`."""
    n_frames, rows, columns = images.shape
    nx, highest = stack.bias.shape[1], np.zeros(stack.bias.size, np.float32)
    scratch = np.empty(rows * nx + stack.smear.size, np.float32)
    spans, length = (1, rows * nx) if columns == nx else (rows, columns)
    for frame in range(n_frames):
        raise_peak(stack, frame, 0, highest)
        image = images[frame].reshape(spans, length)
        for span in range(spans):
            start = (top + span) * nx + left
            condition_span(stack, frame, start, start + length, 0.0, image[span], scratch)
            if stack.mask.size:
                out = image[span]
                hidden = stack.mask[min(frame, len(stack.mask) - 1)].reshape(-1)[start:]
                for i in range(length):
                    out[i] = np.float32(np.nan) if hidden[i] else out[i]
    return highest


@finite_subroutine
def offsets_from(place: complex, side: int, dx: np.ndarray, dy: np.ndarray) -> None:
    """Fill two stamps with each pixel's x and y from a place, which counts from the first pixel.

    With these, one long loop serves a whole stamp. Its rows are too short to vectorise.
    """
    x, y, per_side = place.real, place.imag, 1 / side
    for i in range(side * side):
        at = np.float64(np.int32(i))
        row = np.floor((at + 0.5) * per_side)
        dx[i], dy[i] = at - row * side - x, row - y


@finite_kernel
def draw(
    psf: PsfTable,
    place: complex,
    stretch: float,
    elongation: complex,
    side: int,
    with_slopes: bool,
    out: np.ndarray,
) -> None:
    """Draw a star of unit flux into ``out[0]``, and its slopes along x and y into the next rows.

    ``place`` counts from the stamp's first pixel. The star is wider than the table's by the factor
    exp(``stretch``). ``elongation`` lengthens it along x, or with an imaginary part along x = y.
    """
    f, table = np.float32, psf.values
    inverse = math.exp(-stretch)
    xx, yy = f(inverse * (1 - elongation.real)), f(inverse * (1 + elongation.real))
    xy, steps, middle = f(-inverse * elongation.imag), f(psf.steps_per_pixel), f(len(table) // 2)
    area, last = xx * yy - xy * xy, middle * middle - f(1)
    tail, light, us, vs = f(psf.tail) * steps**4 * area, out[0], out[1], out[2]
    offsets_from(place, side, us, vs)
    # First each pixel's position in the table, which is negative beyond it. This loop vectorises.
    for at in range(side * side):
        u, v = (xx * us[at] + xy * vs[at]) * steps, (xy * us[at] + yy * vs[at]) * steps
        square = u * u + v * v
        light[at] = tail / max(square * square, f(1e-9))
        us[at], vs[at] = u + middle if square < last else f(-1), v + middle
    for at in range(side * side):
        u, v = us[at], vs[at]
        if u < 0:
            us[at] = vs[at] = f(0)
            continue
        i, j = np.uint32(u), np.uint32(v)
        right, up = u - np.trunc(u), v - np.trunc(v)
        k, m = i + np.uint32(1), j + np.uint32(1)
        d = right * up * area
        b, c = right * area - d, up * area - d
        a = area - b - c - d
        light[at] = (
            a * table[j, i, 0] + b * table[j, k, 0] + c * table[m, i, 0] + d * table[m, k, 0]
        )
        if with_slopes:
            by_u = a * table[j, i, 1] + b * table[j, k, 1] + c * table[m, i, 1]
            by_v = a * table[j, i, 2] + b * table[j, k, 2] + c * table[m, i, 2]
            by_u, by_v = by_u + d * table[m, k, 1], by_v + d * table[m, k, 2]
            us[at], vs[at] = xx * by_u + xy * by_v, xy * by_u + yy * by_v


@kernel
def add_stars(
    image: np.ndarray,
    psf: PsfTable,
    places: np.ndarray,
    fluxes: np.ndarray,
    shapes: np.ndarray,
    reaches: np.ndarray,
) -> None:
    """Add stars to an image, each out to its reach. A row of ``shapes`` is as for `draw`."""
    ny, nx = image.shape
    for star in range(len(places)):
        half = reaches[star]
        stamp = np.empty((3, (2 * half + 1) ** 2), np.float32)
        left, bottom = round(places[star].real) - half, round(places[star].imag) - half
        side, elongation = 2 * half + 1, complex(shapes[star, 1], shapes[star, 2])
        place = places[star] - complex(left, bottom)
        draw(psf, place, shapes[star, 0], elongation, side, False, stamp)
        for y in range(max(bottom, 0), min(bottom + side, ny)):
            for x in range(max(left, 0), min(left + side, nx)):
                image[y, x] += fluxes[star] * stamp[0, (y - bottom) * side + x - left]
