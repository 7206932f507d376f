"""The pixels around a star, and its profile on them.

An *image* is float32, in adu above bias. It holds NaN where a sample is masked, plus infinity where
it is saturated and minus infinity where a cosmic ray hit.

A *shape* is ``(table, a, b, c)``. A pixel's radius is ``sqrt(a dx^2 + 2 b dx dy + c dy^2) / fwhm``.
The table's rows hold the profile of a star of unit flux and FWHM, and its slope over the radius.

A *layout* is ``(x, y, overlaps, annuli, bounds)``: the stars' positions, whether star k's light
reaches star j at ``overlaps[j, k]``, and each star's sky pixels, which are the rows
``bounds[j]:bounds[j + 1]`` of ``annuli``. Each is a *span* (dy, first dx, last dx + 1).

A *stamp* is a work array with a column for each usable pixel, and the rows named below.
"""

import math
from typing import NamedTuple

import numpy as np

from .condition import Stack, condition_span, raise_peak
from .jit import finite_kernel, inlined, kernel


class Camera(NamedTuple):
    """A sample holds ``value * scale - zero`` electrons.

    Their mean is ``flat * light + dark``, and their variance ``excess * mean + floor``.
    """

    flat: np.ndarray
    dark: np.ndarray
    scale: float
    zero: float
    excess: float
    floor: float


Shape = tuple[np.ndarray, float, float, float]
Layout = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]

#: Entries of a shape's table in one FWHM.
STEPS_PER_FWHM = 64
DX, DY, VALUE, FLAT, DARK, RADIUS, PROFILE, SLOPE, OTHERS, WEIGHT = range(10)
MEAN, CORRECTION, BEND = range(10, 13)
STAMP_ROWS = 13
#: What `cut_stamp` met, as bits.
SATURATED, HIT, MASKED = 1, 2, 4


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


@kernel
def cut_stamp(
    image: np.ndarray,
    camera: Camera,
    x: float,
    y: float,
    radius: float,
    core: float,
    stamp: np.ndarray,
) -> tuple[int, int]:
    """Fill a stamp with a disc's pixels. Return their number, and what is wrong within ``core``."""
    flat, dark, scale, zero, _, _ = camera
    ny, nx = image.shape
    size = faults = 0
    for row in range(max(math.ceil(y - radius), 0), min(math.floor(y + radius) + 1, ny)):
        dy = row - y
        half = math.sqrt(max(radius * radius - dy * dy, 0.0))
        for signed in range(max(math.ceil(x - half), 0), min(math.floor(x + half) + 1, nx)):
            # Unsigned indices spare numba its test for negative ones.
            j, i, at = np.uint64(row), np.uint64(signed), np.uint64(size)
            value, dx = image[j, i], signed - x
            if abs(value) < np.inf:
                stamp[DX, at], stamp[DY, at], stamp[VALUE, at] = dx, dy, value * scale - zero
                stamp[FLAT, at], stamp[DARK, at] = flat[j, i], dark[j, i]
                size += 1
            elif dx * dx + dy * dy <= core * core:
                faults |= SATURATED if value > 0 else HIT if value < 0 else MASKED
    return size, faults


@finite_kernel
def profile_at(shape: Shape, dx: float, dy: float, fwhm: float) -> float:
    """The share of a star's light in the pixel at this offset from it."""
    table, a, b, c = shape
    radius = math.sqrt(a * dx * dx + 2 * b * dx * dy + c * dy * dy) / fwhm
    position = min(radius * STEPS_PER_FWHM, table.shape[1] - 2.0)
    k = int(position)
    return (table[0, k] + (position - k) * (table[0, k + 1] - table[0, k])) / (fwhm * fwhm)


@finite_kernel
def draw_star(shape: Shape, fwhm: float, stamp: np.ndarray, size: int) -> None:
    """Fill a stamp's radius, profile and slope, for the star at its centre."""
    table, a, b, c = shape
    inverse, last = np.float32(1 / fwhm), np.float32(table.shape[1] - 2)
    xx, xy, yy = np.float32(a), np.float32(2 * b), np.float32(c)
    across, down, radius = stamp[DX], stamp[DY], stamp[RADIUS]
    for i in range(size):
        dx, dy = across[i], down[i]
        radius[i] = np.sqrt(xx * dx * dx + xy * dx * dy + yy * dy * dy) * inverse
    area, values, slopes = inverse * inverse, table[0], table[1]
    for i in range(size):
        position = min(radius[i] * np.float32(STEPS_PER_FWHM), last)
        k = np.uint32(position)
        part, after = position - np.float32(k), k + np.uint32(1)
        stamp[PROFILE, i] = (values[k] + part * (values[after] - values[k])) * area
        stamp[SLOPE, i] = (slopes[k] + part * (slopes[after] - slopes[k])) * area


@finite_kernel
def draw_others(
    shape: Shape,
    layout: Layout,
    star: int,
    fwhm: float,
    fluxes: np.ndarray,
    stamp: np.ndarray,
    size: int,
) -> None:
    """Fill a stamp with the light of the other stars that reach it."""
    xs, ys, overlaps, _, _ = layout
    for i in range(size):
        stamp[OTHERS, i] = 0
    for other in range(xs.size):
        if overlaps[star, other]:
            x, y, flux = xs[other] - xs[star], ys[other] - ys[star], fluxes[other]
            for i in range(size):
                light = flux * profile_at(shape, stamp[DX, i] - x, stamp[DY, i] - y, fwhm)
                stamp[OTHERS, i] += light


@inlined
def span_at(
    image: np.ndarray, annulus: np.ndarray, at: int, column: int, row: int
) -> tuple[int, int, int]:
    """The row, start and stop of the part of a span that is inside an image."""
    j = row + annulus[at, 0]
    start, stop = max(column + annulus[at, 1], 0), min(column + annulus[at, 2], image.shape[1])
    return (j, start, stop) if 0 <= j < image.shape[0] and start < stop else (0, 0, 0)


@kernel
def mean_sky(
    image: np.ndarray, camera: Camera, layout: Layout, star: int, x: float, y: float, stride: int
) -> tuple[float, int]:
    """The mean light in every ``stride``-th span of the sky of a star at (x, y), and its pixels."""
    flat, dark, scale, zero, _, _ = camera
    _, _, _, annuli, bounds = layout
    column, row = round(x), round(y)
    total = darks = response = np.float32(0)
    count = 0
    for at in range(bounds[star], bounds[star + 1], stride):
        signed, start, stop = span_at(image, annuli, at, column, row)
        j = np.uint64(signed)
        for i in range(np.uint64(start), np.uint64(stop)):
            if abs(image[j, i]) < np.inf:
                total, darks, response = (
                    total + image[j, i],
                    darks + dark[j, i],
                    response + flat[j, i],
                )
                count += 1
    light = np.float64(total * scale - zero * count - darks)
    return (light / np.float64(response) if count else 0.0), count


#: The results of `linear_fit`. A *score* is the weighted sum of the residuals times the profile's
#: derivative by a parameter, and an *information* that of the derivative squared. Both are for a
#: star of unit flux, with the flux fitted too. The width's parameter is the log of the FWHM.
FLUX, SKY_VARIANCE, VARIANCE_SLOPE = range(3)
X_SCORE, Y_SCORE, WIDTH_SCORE, X_INFORMATION, Y_INFORMATION, WIDTH_INFORMATION = range(3, 9)
FIT_RESULTS = 9
#: The variance of a star that has no usable pixels.
NO_FIT = 1e30


@finite_kernel
def linear_fit(
    camera: Camera,
    shape: Shape,
    fwhm: float,
    flux: float,
    sky: float,
    stamp: np.ndarray,
    size: int,
    out: np.ndarray,
) -> None:
    """One step of weighted least squares on a drawn stamp, with the weights of a star of ``flux``.

    The new flux has the variance ``out[SKY_VARIANCE] + out[VARIANCE_SLOPE] * flux``.
    """
    f = np.float32
    excess, floor, level, bright = f(camera.excess), f(camera.floor), f(sky), f(max(flux, 0.0))
    a, b, c = f(shape[1] / fwhm**2), f(shape[2] / fwhm**2), f(shape[3] / fwhm**2)
    pp = pr = xp = xr = xx = yp = yr = yy = wp = wr = ww = unlit = lit = f(0)
    for i in range(size):
        flat, slope, radius = stamp[FLAT, i], stamp[SLOPE, i] * stamp[FLAT, i], stamp[RADIUS, i]
        p = stamp[PROFILE, i] * flat
        under = flat * (level + stamp[OTHERS, i]) + stamp[DARK, i]
        variance = excess * max(under, f(0)) + floor
        weight, r = f(1) / (variance + excess * bright * p), stamp[VALUE, i] - under
        by_x = -slope * (a * stamp[DX, i] + b * stamp[DY, i])
        by_y = -slope * (b * stamp[DX, i] + c * stamp[DY, i])
        by_width = -(p + p + radius * radius * slope)
        u, v, w, t = weight * by_x, weight * by_y, weight * by_width, weight * p
        pp, pr, unlit, lit = pp + t * p, pr + t * r, unlit + t * t * variance, lit + t * t * p
        xp, xr, xx = xp + u * p, xr + u * r, xx + u * by_x
        yp, yr, yy = yp + v * p, yr + v * r, yy + v * by_y
        wp, wr, ww = wp + w * p, wr + w * r, ww + w * by_width
    for k in range(FIT_RESULTS):
        out[k] = 0
    out[SKY_VARIANCE] = NO_FIT
    if pp > 1e-12:
        fitted = pr / pp
        out[FLUX], out[SKY_VARIANCE] = fitted, unlit / pp / pp
        out[VARIANCE_SLOPE] = excess * lit / pp / pp
        out[X_SCORE], out[X_INFORMATION] = xr - fitted * xp, xx - xp * xp / pp
        out[Y_SCORE], out[Y_INFORMATION] = yr - fitted * yp, yy - yp * yp / pp
        out[WIDTH_SCORE], out[WIDTH_INFORMATION] = wr - fitted * wp, ww - wp * wp / pp


@kernel
def new_stamp(radius: float) -> np.ndarray:
    """A stamp that holds any disc of this radius."""
    return np.empty((STAMP_ROWS, (2 * int(radius) + 3) ** 2), np.float32)


@kernel
def add_shifted(
    cube: np.ndarray,
    camera: Camera,
    frames: np.ndarray,
    shifts: np.ndarray,
    skies: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add frames less their sky to ``sums[0]``, moved back by whole ``shifts`` (dx, dy).

    ``sums[1]`` counts the samples that were added, and ``sums[2]`` the saturated ones.
    """
    flat, dark, scale, zero, _, _ = camera
    _, ny, nx = cube.shape
    for frame in frames:
        dx, dy, sky = shifts[frame, 0], shifts[frame, 1], skies[frame]
        low, high = max(dx, 0), min(nx + dx, nx)
        for row in range(max(dy, 0), min(ny + dy, ny) if high > low else 0):
            values, flats, darks = cube[frame, row, low:], flat[row, low:], dark[row, low:]
            light, count = sums[0, row - dy, low - dx :], sums[1, row - dy, low - dx :]
            saturated = sums[2, row - dy, low - dx :]
            for i in range(high - low):
                usable = abs(values[i]) < np.inf
                value = (values[i] * scale - zero - darks[i]) / flats[i] - sky
                light[i] += value if usable else 0.0
                count[i] += 1.0 if usable else 0.0
                saturated[i] += 1.0 if values[i] == np.inf else 0.0
