"""The sky around stars, and one linear fit of each star with its neighbours, in each frame.

*Tables* are ``(nodes, corrections, node_scale, lowest, steps)``, from `PixelEstimator`. A pixel
that is expected to hold ``mean`` electrons uses the row ``sqrt(mean) * node_scale`` of both arrays.
Its signal plus the correction at column ``(signal - lowest) * steps`` estimates its mean.

The camera's flat must be zero at the pixels that are not usable.

``docs/guide/photometry.rst`` has the equations. See `stamps` and `stacking` for terms.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import finite_subroutine, inlined_subroutine, kernel, subroutine
from .short_rows import BLOCK, copy_block, prefetch
from .stamps import Camera, PsfTable, draw, offsets_from

Tables = tuple[np.ndarray, np.ndarray, float, float, float]
#: The columns of ``nodes``.
NODE_MEAN, NODE_VARIANCE, NODE_VARIANCE_SLOPE, NODE_CURVATURE, NODE_GAIN_SLOPE = range(5)
#: What may be wrong with a star's samples, as bits.
SATURATED, HIT, MASKED = 1, 2, 4


class Stars(NamedTuple):
    """What is expected of the stars in each frame. The stars that are measured come first."""

    #: (frames, stars)
    places: np.ndarray
    fluxes: np.ndarray
    #: The log of each frame's seeing, and each star's own shape as in `stamps.add_stars`.
    seeing: np.ndarray
    shapes: np.ndarray
    #: How far each star's flux may be from the expected one, when it is fitted as a neighbour.
    leeways: np.ndarray
    #: For each star that is measured: itself, the neighbours that are fitted with it, those that
    #: are only subtracted, and then -1. ``n_fitted`` counts the first two kinds.
    groups: np.ndarray
    n_fitted: np.ndarray
    #: The star that moves among the others, or -1.
    mover: int


# The pixels in hand are copied into the rows of a work array, so that each step is one long loop,
# which vectorises. The stamps of the fitted stars, times the flat, follow these rows.
_SIGNAL, _FLAT, _MEAN, _DX, _DY, _DISTANCE, _USED, _INVERSE, _PLAIN, _COUNTED, _NOISE = range(11)
_WEIGHT, _APERTURE, _BY_X, _BY_Y, _BY_WIDTH, _STARS = range(11, 17)


@inlined_subroutine
def _copy_row(
    cube: np.ndarray,
    camera: Camera,
    frame: int,
    row: int,
    columns: tuple[int, int],
    at: int,
    work: np.ndarray,
) -> None:
    """Copy samples into ``work`` from ``at`` on, with their flat, and their dark as the mean.

    Up to a `BLOCK` of entries after them are overwritten too.
    """
    (start, stop), length, area = columns, work.shape[1], camera.flat.size
    pixel, dark = row * cube.shape[2] + start, frame * area if len(camera.dark) > 1 else 0
    prefetch(cube, (frame + 1) * area + pixel, stop - start)
    end = at + stop - start
    while at < end:
        copy_block(cube, frame * area + pixel, work, _SIGNAL * length + at)
        copy_block(camera.flat, pixel, work, _FLAT * length + at)
        copy_block(camera.dark, dark + pixel, work, _MEAN * length + at)
        at, pixel = at + BLOCK, pixel + BLOCK


@subroutine
def _to_electrons(camera: Camera, plane: np.ndarray, size: int, work: np.ndarray) -> None:
    """Convert copied samples, and add the sky's plane to their mean. Unusable ones become zeros."""
    f = np.float32
    scale, zero = f(camera.scale), f(camera.zero)
    level, by_x, by_y = f(plane[0]), f(plane[1]), f(plane[2])
    for i in range(size):
        value, flat = work[_SIGNAL, i], work[_FLAT, i]
        mean = flat * (level + by_x * work[_DX, i] + by_y * work[_DY, i]) + work[_MEAN, i]
        good = (abs(value) < f(np.inf)) & (flat > f(0))
        work[_SIGNAL, i] = value * scale - zero if good else f(0)
        work[_FLAT, i], work[_MEAN, i] = flat if good else f(0), mean if good else f(0)


@finite_subroutine
def _node(tables: Tables, mean: np.float32) -> np.uint32:
    root = np.sqrt(max(mean, np.float32(0))) * np.float32(tables[2])
    return np.uint32(min(root, np.float32(len(tables[0]) - 1)))


@finite_subroutine
def _likelihood(
    tables: Tables, mean: np.float32, signal: np.float32
) -> tuple[np.float32, np.float32]:
    """What a sample's signal needs added to estimate its mean; and that estimate's variance."""
    (nodes, corrections, _, lowest, steps), node, f = tables, _node(tables, mean), np.float32
    position = min(max((signal - f(lowest)) * f(steps), f(0)), f(corrections.shape[1] - 2))
    k = np.uint32(position)
    below, above = corrections[node, k], corrections[node, k + np.uint32(1)]
    off = max(mean, nodes[0, NODE_MEAN]) - nodes[node, NODE_MEAN]
    correction = below + (position - np.trunc(position)) * (above - below)
    variance = nodes[node, NODE_VARIANCE] + nodes[node, NODE_VARIANCE_SLOPE] * off
    return correction + nodes[node, NODE_CURVATURE] * off * off, variance


#: The sums of `sum_sky` over a ring's pixels: of the flat; of the plain residuals and of their
#: variances; the same by likelihood; of the flat times dx, dy, dx^2 and dy^2; and of the plain
#: residuals times dx and dy.
SKY_PIXELS, SKY_PLAIN, SKY_PLAIN_VARIANCE, SKY_COUNTED, SKY_VARIANCE = range(5)
SKY_X, SKY_Y, SKY_XX, SKY_YY, SKY_BY_X, SKY_BY_Y = range(5, 11)


@subroutine
def _copy_ring(
    cube: np.ndarray,
    camera: Camera,
    frame: int,
    place: complex,
    ring: np.ndarray,
    stride: int,
    work: np.ndarray,
) -> int:
    """Copy every ``stride``-th row of a ring, with its offsets. Return the number of pixels."""
    (_, ny, nx), x, y, inner, outer, size = cube.shape, place.real, place.imag, ring[0], ring[1], 0
    first = max(math.ceil(y - outer), 0) + frame % stride
    for row in range(first, min(math.floor(y + outer) + 1, ny), stride):
        dy = row - y
        far = math.sqrt(max(outer * outer - dy * dy, 0.0))
        near = math.sqrt(max(inner * inner - dy * dy, 0.0))
        for side in range(2 if near else 1):
            start = max(math.ceil(x + near if side else x - far), 0)
            stop = min(math.ceil(x - near if near and not side else x + far), nx)
            if stop > start:
                _copy_row(cube, camera, frame, row, (start, stop), size, work)
                left, at = np.float32(start - x), size
                size += stop - start
                while at < size:
                    for k in range(BLOCK):
                        work[_DX, np.uint64(at + k)] = left + np.float32(k)
                    for k in range(BLOCK):
                        work[_DY, np.uint64(at + k)] = dy
                    at, left = at + BLOCK, left + np.float32(BLOCK)
    return size


@finite_subroutine
def _add_starlight(
    starlight: np.ndarray,
    centre: complex,
    step: complex,
    factor: float,
    most: float,
    size: int,
    work: np.ndarray,
) -> None:
    """Add the stars' light to a ring's mean, and drop the pixels that have more than the ``most``.

    The ring's ``centre``, and the ``step`` of one pixel along x, are on the starlight's grid.
    """
    f, (ny, nx) = np.float32, starlight.shape
    x0, y0, cos, sin = f(centre.real + 0.5), f(centre.imag + 0.5), f(step.real), f(step.imag)
    for i in range(size):
        dx, dy = work[_DX, i], work[_DY, i]
        x, y = x0 + cos * dx - sin * dy, y0 + sin * dx + cos * dy
        inside = (min(x, y) >= f(0)) & (x < f(nx)) & (y < f(ny))
        work[_BY_X, i], work[_BY_Y, i] = x if inside else f(0), y if inside else f(0)
        work[_USED, i] = f(inside)
    for i in range(size):
        work[_BY_X, i] = starlight[np.uint32(work[_BY_Y, i]), np.uint32(work[_BY_X, i])]
    for i in range(size):
        light = work[_BY_X, i] * work[_USED, i]
        used = f((light <= f(most)) & (work[_FLAT, i] > f(0)))
        work[_USED, i], work[_FLAT, i] = used, used * work[_FLAT, i]
        work[_MEAN, i] += work[_FLAT, i] * f(factor) * light


@finite_subroutine
def _sum_ring(
    camera: Camera, tables: Tables, counting: bool, size: int, work: np.ndarray, out: np.ndarray
) -> None:
    f = np.float32
    pixels = plain = noise = counted = variances = x = y = xx = yy = by_x = by_y = f(0)
    for i in range(size):
        used, flat, mean = work[_USED, i], work[_FLAT, i], work[_MEAN, i]
        residual, dx, dy = used * (work[_SIGNAL, i] - mean), work[_DX, i], work[_DY, i]
        pixels, plain = pixels + flat, plain + residual
        noise += used * (max(mean, f(0)) * f(camera.excess) + f(camera.floor))
        x, xx, by_x = x + flat * dx, xx + flat * dx * dx, by_x + residual * dx
        y, yy, by_y = y + flat * dy, yy + flat * dy * dy, by_y + residual * dy
    for i in range(size if counting else 0):
        correction, variance = _likelihood(tables, work[_MEAN, i], work[_SIGNAL, i])
        counted += work[_USED, i] * correction
        variances += work[_USED, i] * variance
    out[SKY_PIXELS], out[SKY_PLAIN], out[SKY_PLAIN_VARIANCE] = pixels, plain, noise
    out[SKY_COUNTED], out[SKY_VARIANCE] = plain + counted, variances
    out[SKY_X], out[SKY_XX], out[SKY_BY_X] = x, xx, by_x
    out[SKY_Y], out[SKY_YY], out[SKY_BY_Y] = y, yy, by_y


@kernel
def sum_sky(
    cube: np.ndarray,
    camera: Camera,
    tables: Tables,
    places: np.ndarray,
    rings: np.ndarray,
    starlight: np.ndarray,
    views: np.ndarray,
    wings: np.ndarray,
    planes: np.ndarray,
    stride: int,
) -> np.ndarray:
    """Sum the residuals from the expected sky around each star, in every ``stride``-th row.

    A row of ``rings`` is the inner and outer radius, and the most ``starlight`` that a pixel may
    have. That light, times each frame's factor in ``wings``, is subtracted. ``planes`` holds the
    expected level and its slopes. The sums by likelihood are made only if all rows are used.
    """
    out, side = np.zeros((len(cube), len(rings), SKY_BY_Y + 1)), 0
    for star in range(len(rings)):
        side = max(side, int(2 * rings[star, 1]) + 3)
    work = np.empty((_STARS, side * side + BLOCK), np.float32)
    for frame in range(len(cube)):
        origin, step = views[frame, 0], views[frame, 1]
        for star in range(len(rings)):
            place, ring = places[frame, star], rings[star]
            size = _copy_ring(cube, camera, frame, place, ring, stride, work)
            _to_electrons(camera, planes[frame, star], size, work)
            centre = origin + step * place
            _add_starlight(starlight, centre, step, wings[frame], ring[2], size, work)
            _sum_ring(camera, tables, stride == 1, size, work, out[frame, star])
    return out


@finite_subroutine
def _dot(work: np.ndarray, first: int, second: int, size: int) -> np.float32:
    total, a, b = np.float32(0), work[first], work[second]
    for i in range(size):
        total += a[i] * b[i]
    return total


@finite_subroutine
def _dot3(work: np.ndarray, first: int, second: int, third: int, size: int) -> np.float32:
    total, a, b, c = np.float32(0), work[first], work[second], work[third]
    for i in range(size):
        total += a[i] * b[i] * c[i]
    return total


@subroutine
def _cut(
    cube: np.ndarray,
    camera: Camera,
    frame: int,
    place: complex,
    half: int,
    core: float,
    plane: np.ndarray,
    work: np.ndarray,
) -> int:
    """Fill the signal, flat, offsets and the mean without stars. Return the faults in ``core``.

    A pixel that cannot be used has zeros for all but its offsets and distance.
    """
    f, (_, ny, nx), side, faults = np.float32, cube.shape, 2 * half + 1, np.int32(0)
    left, bottom, size = round(place.real) - half, round(place.imag) - half, side * side
    offsets_from(place - complex(left, bottom), side, work[_DX], work[_DY])
    for i in range(size):
        work[_DISTANCE, i] = np.sqrt(work[_DX, i] * work[_DX, i] + work[_DY, i] * work[_DY, i])
    start, stop = max(left, 0), min(left + side, nx)
    for y in range(max(bottom, 0), min(bottom + side, ny) if stop > start else 0):
        _copy_row(cube, camera, frame, y, (start, stop), (y - bottom) * side + start - left, work)
    x_low, x_high = f(-0.5 - place.real), f(nx - 0.5 - place.real)
    y_low, y_high = f(-0.5 - place.imag), f(ny - 0.5 - place.imag)
    for i in range(size):
        value, flat, dx, dy = work[_SIGNAL, i], work[_FLAT, i], work[_DX, i], work[_DY, i]
        in_frame = (x_low < dx) & (dx < x_high) & (y_low < dy) & (dy < y_high)
        fault = SATURATED * (value == f(np.inf)) + HIT * (value == f(-np.inf))
        fault += MASKED * ((value != value) | ((flat == f(0)) & (fault == 0)))
        faults = np.int32(faults | fault * (in_frame & (work[_DISTANCE, i] <= f(core))))
        work[_FLAT, i] = flat if in_frame else f(0)
    _to_electrons(camera, plane, size, work)
    return int(faults)


@finite_subroutine
def _draw_group(
    psf: PsfTable,
    stars: Stars,
    frame: int,
    star: int,
    half: int,
    radius: float,
    width: float,
    with_slopes: bool,
    stamp: np.ndarray,
    work: np.ndarray,
) -> np.float32:
    """Add a group's stars to the mean, and choose the pixels to use.

    Those lie within ``radius`` of the star, or ``width`` of a fitted neighbour. The slopes are
    those of the fitted stars with their shift and log width. Return the light within the radius.
    """
    f, side, centre = np.float32, 2 * half + 1, stars.places[frame, star]
    size, corner, whole = side * side, complex(round(centre.real), round(centre.imag)), f(0)
    for i in range(size):
        work[_USED, i] = f(work[_DISTANCE, i] <= f(radius))
        work[_BY_X, i] = work[_BY_Y, i] = work[_BY_WIDTH, i] = f(0)
    for k in range(stars.groups.shape[1]):
        other = stars.groups[star, k]
        if other < 0:
            break
        place = stars.places[frame, other] - corner + complex(half, half)
        shape = stars.shapes[other]
        stretch, flux = stars.seeing[frame] + shape[0], f(stars.fluxes[frame, other])
        slopes = with_slopes and k < stars.n_fitted[star]
        slopes &= (other == stars.mover) == (star == stars.mover)
        draw(psf, place, stretch, complex(shape[1], shape[2]), side, slopes, stamp)
        for i in range(size):
            work[_MEAN, i] += flux * stamp[0, i] * work[_FLAT, i]
        if k < stars.n_fitted[star]:
            for i in range(size):
                work[_STARS + k, i] = stamp[0, i] * work[_FLAT, i]
        if k == 0:
            for i in range(size):
                whole += stamp[0, i] * min(max(f(radius + 0.5) - work[_DISTANCE, i], f(0)), f(1))
        offset = stars.places[frame, other] - centre
        x, y = f(offset.real), f(offset.imag)
        for i in range(size if 0 < k < stars.n_fitted[star] else 0):
            dx, dy = work[_DX, i] - x, work[_DY, i] - y
            work[_USED, i] = max(work[_USED, i], f(dx * dx + dy * dy < f(width * width)))
        for i in range(size if slopes else 0):
            dx, dy = work[_DX, i] - x, work[_DY, i] - y
            light, by_x, by_y = flux * work[_FLAT, i], stamp[1, i], stamp[2, i]
            stamp[0, i] = light * (f(2) * stamp[0, i] + dx * by_x + dy * by_y)
            stamp[1, i], stamp[2, i] = light * by_x, light * by_y
        for row, slope in ((_BY_WIDTH, 0), (_BY_X, 1), (_BY_Y, 2)):
            for i in range(size if slopes else 0):
                work[row, i] -= stamp[slope, i]
    return whole


@finite_subroutine
def _residuals(
    camera: Camera, tables: Tables, counting: bool, sky: np.ndarray, size: int, work: np.ndarray
) -> np.float32:
    """Fill the residuals and their variances. ``sky`` is its excess, by likelihood and plain.

    Return the share of the star's light that falls on the pixels that are used.
    """
    f, covered = np.float32, np.float32(0)
    counted_sky, plain_sky = f(sky[0]), f(sky[1])
    for i in range(size):
        work[_NOISE, i] = f(camera.excess) * max(work[_MEAN, i], f(0)) + f(camera.floor)
        work[_PLAIN, i] = work[_SIGNAL, i] - work[_MEAN, i] - work[_FLAT, i] * plain_sky
    for i in range(size):
        work[_INVERSE, i], work[_COUNTED, i] = work[_USED, i] / work[_NOISE, i], f(0)
    for i in range(size):
        covered += work[_STARS, i] * work[_USED, i] / max(work[_FLAT, i], f(1e-9))
    for i in range(size if counting else 0):
        if work[_USED, i] and work[_FLAT, i]:
            mean, signal = work[_MEAN, i], work[_SIGNAL, i]
            correction, variance = _likelihood(tables, mean, signal)
            work[_COUNTED, i] = signal - mean - work[_FLAT, i] * counted_sky + correction
            work[_INVERSE, i] = f(1) / variance
    return covered


@finite_subroutine
def _solve(stars: Stars, star: int, size: int, work: np.ndarray, inverse: np.ndarray) -> None:
    """Fill the covariance of the group's fluxes, and the weights that give the star's own."""
    n = stars.n_fitted[star]
    for j in range(n):
        for k in range(j + 1):
            inverse[j, k] = inverse[k, j] = _dot3(work, _STARS + j, _STARS + k, _INVERSE, size)
        inverse[j, j] += stars.leeways[stars.groups[star, j]] ** -2 if j else 1e-30
    for p in range(n):  # Gauss-Jordan in place, which a positive definite matrix allows
        pivot = 1 / max(inverse[p, p], 1e-30)
        inverse[p, p] = 1
        for k in range(n):
            inverse[p, k] *= pivot
        for j in range(n):
            if j != p:
                factor, inverse[j, p] = inverse[j, p], 0.0
                for k in range(n):
                    inverse[j, k] -= factor * inverse[p, k]
    for i in range(size):
        work[_WEIGHT, i] = 0
    for k in range(n):
        share = np.float32(inverse[0, k])
        for i in range(size):
            work[_WEIGHT, i] += share * work[_STARS + k, i] * work[_INVERSE, i]


#: The results of `fit_groups`. The step from the expected flux by the analogue signal, its variance
#: and that variance's slope with the flux; the share of the light on usable pixels; and the faults.
PLAIN_STEP, PLAIN_VARIANCE, VARIANCE_SLOPE, COVERAGE, FAULTS = range(5)
#: Without counting: for x, y and the log of the width, the score and then the information.
SCORES, INFORMATION = 5, 8
#: With counting, for the weights w, the star's image p and the residuals r: the step by likelihood;
#: its variance; and the sums of w, (w r)^2, (w p)^2, w p^2 times the curvature, and w p times the
#: slope with the gain. Then the light within the weights' radius, and the most by which the root of
#: a sample exceeds the root of twice its mean.
STEP, VARIANCE, AREA, SCORE_SQUARES, SHARE_SQUARES, CURVATURE, TO_GAIN, WHOLE, SPIKE = range(5, 14)
#: The aperture's step, variance and area, the variance of its difference from the plain step, and
#: the light of the neighbours in it.
APERTURE_STEP, APERTURE_VARIANCE, APERTURE_AREA, DIFFERENCE_VARIANCE, CROWDING = range(14, 19)
#: What the weights make of the reference star's residuals, in the place of the star and of its
#: neighbours; and in the reference's own row, its wide aperture less the usual one. Each is
#: followed by its variance.
OWN_MISFIT, NEIGHBOUR_MISFIT, WIDE_EXCESS, N_RESULTS = 19, 21, 23, 25


@finite_subroutine
def _scores(n: int, size: int, work: np.ndarray, inverse: np.ndarray, out: np.ndarray) -> None:
    """The scores and information for the shift and the width, with the fluxes fitted too."""
    sums, along = inverse[-1], inverse[-2]
    for k in range(n):
        sums[k] = _dot3(work, _STARS + k, _PLAIN, _INVERSE, size)
    for p in range(3):
        score = _dot3(work, _BY_X + p, _PLAIN, _INVERSE, size)
        information = _dot3(work, _BY_X + p, _BY_X + p, _INVERSE, size)
        for k in range(n):
            along[k] = _dot3(work, _STARS + k, _BY_X + p, _INVERSE, size)
        for j in range(n):
            for k in range(n):
                score -= along[j] * inverse[j, k] * sums[k]
                information -= along[j] * inverse[j, k] * along[k]
        out[SCORES + p], out[INFORMATION + p] = score, max(information, 0.0)


@finite_subroutine
def _count(tables: Tables, flux: float, size: int, work: np.ndarray, out: np.ndarray) -> None:
    """The results by likelihood."""
    f, nodes = np.float32, tables[0]
    variance = slope = squares = shares = curvature = to_gain = spike = f(0)
    for i in range(size):
        w = work[_WEIGHT, i]
        if w:
            p, mean, signal = work[_STARS, i], work[_MEAN, i], work[_SIGNAL, i]
            node = _node(tables, mean)
            variance += w * w / work[_INVERSE, i]
            slope += w * w * p * nodes[node, NODE_VARIANCE_SLOPE]
            squares, shares = squares + (w * work[_COUNTED, i]) ** 2, shares + (w * p) ** 2
            curvature += w * p * p * nodes[node, NODE_CURVATURE]
            to_gain += w * p * nodes[_node(tables, mean - f(flux / 2) * p), NODE_GAIN_SLOPE]
            if signal > mean + mean + f(9):
                spike = max(spike, np.sqrt(signal) - np.sqrt(max(mean + mean, work[_NOISE, i])))
    out[STEP], out[AREA] = _dot(work, _WEIGHT, _COUNTED, size), _dot(work, _WEIGHT, _FLAT, size)
    out[VARIANCE], out[VARIANCE_SLOPE], out[SPIKE] = variance, slope, spike
    out[SCORE_SQUARES], out[SHARE_SQUARES] = squares, shares
    out[CURVATURE], out[TO_GAIN] = curvature, to_gain


@finite_subroutine
def _aperture(
    stars: Stars,
    frame: int,
    star: int,
    radius: float,
    size: int,
    row: int,
    work: np.ndarray,
    inverse: np.ndarray,
) -> float:
    """Fill a row with the weights of an aperture less the fitted neighbours, for the whole star.

    Return the neighbours' light in it.
    """
    f, n, crowding = np.float32, stars.n_fitted[star], 0.0
    for i in range(size):
        inside = min(max(f(radius + 0.5) - work[_DISTANCE, i], f(0)), f(1))
        work[row, i] = inside / work[_FLAT, i] if work[_FLAT, i] else f(0)
    along = inverse[-1]
    for k in range(n):
        along[k] = _dot(work, row, _STARS + k, size)
        crowding += along[k] * stars.fluxes[frame, stars.groups[star, k]] if k else 0.0
    for j in range(n if n > 1 else 0):
        factor = 0.0
        for k in range(1, n):
            factor += along[k] * inverse[k, j]
        for i in range(size):
            work[row, i] -= f(factor) * work[_STARS + j, i] * work[_INVERSE, i]
    normal = f(1 / max(_dot(work, row, _STARS, size), f(1e-3)))
    for i in range(size):
        work[row, i] *= normal
    return crowding


@finite_subroutine
def _interpolate(source: np.ndarray, t: float, step: int, size: int, out: np.ndarray) -> None:
    """Fill ``out`` with ``source`` moved on by the fraction ``t`` of a ``step``, by a cubic.

    It is also moved back by two steps, so that no index is negative.
    """
    f = np.float32
    a, b = f(-0.5 * t * t * (1 - t)), f(t * (0.5 + t * (2 - 1.5 * t)))
    c, d = f(1 + t * t * (1.5 * t - 2.5)), f(-0.5 * t * (1 - t) * (1 - t))
    second, third, fourth = source[step:], source[2 * step :], source[3 * step :]
    for i in range(size):
        out[i] = a * source[i] + b * second[i] + c * third[i] + d * fourth[i]


@finite_subroutine
def _add_moved(
    source: np.ndarray,
    side: int,
    move: complex,
    factor: float,
    out: np.ndarray,
    out_side: int,
    spare: np.ndarray,
) -> None:
    """Add a stamp, moved by cubic interpolation, to the stamp ``out``.

    ``spare`` is two rows, each with room for a stamp that is seven pixels wider than the source.
    """
    u, x, y, wide = np.uint64, math.floor(move.real), math.floor(move.imag), side + 3
    padded, along_x = spare[0], spare[1]
    for i in range(wide * (wide + 3) + 3):
        padded[i] = 0
    for j in range(side):
        for i in range(side):
            padded[u((j + 3) * wide + 3 + i)] = source[u(j * side + i)]
    _interpolate(padded, move.real - x, 1, wide * (wide + 3), along_x)
    _interpolate(along_x, move.imag - y, wide, wide * wide, padded)
    first, stop = max(1 - x, 0), min(wide, out_side + 1 - x)
    for j in range(max(1 - y, 0), min(wide, out_side + 1 - y)):
        to, at = (y + j - 1) * out_side + x - 1 + first, j * wide + first
        for i in range(stop - first):
            out[u(to + i)] += np.float32(factor) * padded[u(at + i)]


@kernel
def fit_groups(
    cube: np.ndarray,
    camera: Camera,
    tables: Tables,
    psf: PsfTable,
    stars: Stars,
    planes: np.ndarray,
    skies: np.ndarray,
    radii: np.ndarray,
    order: np.ndarray,
    counting: bool,
) -> np.ndarray:
    """Fit the stars that ``order`` lists, each with its neighbours, in every frame.

    ``planes`` is the expected sky as in `sum_sky`, and ``skies`` its excess by likelihood and by
    the plain mean. A row of ``radii`` is a frame's width of the stars, and the radii of its weights
    and of its two apertures. With ``counting``, the first star is the reference.
    """
    n_frames, most = len(cube), 1
    for star in order:
        most = max(most, stars.n_fitted[star])
    out = np.zeros((n_frames, len(stars.groups), N_RESULTS))
    inverse = np.zeros((most + 2, most))
    work = stamp = np.zeros((1, 1), np.float32)
    reference = np.zeros((4, 1), np.float32)  # its residuals, their variance, its aperture; weights
    reference_side, reference_place = 1, 0j
    for frame in range(n_frames):
        width, radius, aperture = radii[frame, 0], radii[frame, 1], radii[frame, 2]
        for star in order:
            place, result, n = stars.places[frame, star], out[frame, star], stars.n_fitted[star]
            is_reference, reach = counting and star == order[0], radius
            if counting:
                reach = max(reach, aperture + 0.5, (radii[frame, 3] + 0.5) * is_reference)
            for k in range(1, n):
                distance = abs(stars.places[frame, stars.groups[star, k]] - place)
                reach = max(reach, min(distance, radius + width) + width)
            half = int(reach + 0.5)
            side, size = 2 * half + 1, (2 * half + 1) ** 2
            if size + BLOCK > work.shape[1]:
                work = np.zeros((_STARS + most, size + BLOCK), np.float32)
                stamp = np.zeros((3, (side + 7) ** 2), np.float32)
            plane = planes[frame, star]
            result[FAULTS] = _cut(cube, camera, frame, place, half, aperture, plane, work)
            whole = _draw_group(
                psf, stars, frame, star, half, radius, width, not counting, stamp, work
            )
            result[COVERAGE] = _residuals(camera, tables, counting, skies[frame, star], size, work)
            if result[COVERAGE] < 1e-3:
                if is_reference:
                    reference = np.zeros(reference.shape, np.float32)
                continue
            _solve(stars, star, size, work, inverse)
            result[PLAIN_STEP] = _dot(work, _WEIGHT, _PLAIN, size)
            result[PLAIN_VARIANCE] = _dot3(work, _WEIGHT, _WEIGHT, _NOISE, size)
            if not counting:
                result[VARIANCE_SLOPE] = camera.excess * _dot3(work, _WEIGHT, _WEIGHT, _STARS, size)
                _scores(n, size, work, inverse, result)
                continue

            result[WHOLE] = whole
            _count(tables, stars.fluxes[frame, star], size, work, result)
            result[CROWDING] = _aperture(
                stars, frame, star, aperture, size, _APERTURE, work, inverse
            )
            result[APERTURE_STEP] = _dot(work, _APERTURE, _PLAIN, size)
            result[APERTURE_VARIANCE] = _dot3(work, _APERTURE, _APERTURE, _NOISE, size)
            result[APERTURE_AREA] = _dot(work, _APERTURE, _FLAT, size)
            for i in range(size):
                work[_BY_X, i] = work[_APERTURE, i] - work[_WEIGHT, i]
            result[DIFFERENCE_VARIANCE] = _dot3(work, _BY_X, _BY_X, _NOISE, size)
            inside = place - complex(round(place.real) - half, round(place.imag) - half)
            if is_reference:
                _aperture(stars, frame, star, radii[frame, 3], size, _BY_X, work, inverse)
                for i in range(size):
                    work[_BY_X, i] -= work[_APERTURE, i]
                result[WIDE_EXCESS] = _dot(work, _BY_X, _PLAIN, size)
                result[WIDE_EXCESS + 1] = _dot3(work, _BY_X, _BY_X, _NOISE, size)
                if size > reference.shape[1]:
                    reference = np.zeros((4, size), np.float32)
                _keep_reference(n, size, work, inverse, result[APERTURE_STEP], reference)
                reference_side, reference_place = side, inside
            for i in range(size):
                work[_WEIGHT, i] *= work[_FLAT, i]
            square = reference_side**2
            for column, first, stop in ((OWN_MISFIT, 0, 1), (NEIGHBOUR_MISFIT, 1, n)):
                if stop > first:
                    own = np.float32(column == OWN_MISFIT)
                    for i in range(square):
                        reference[3, i] = -own * reference[2, i]
                    for k in range(first, stop):
                        if is_reference and not k:  # its weights are in place already
                            for i in range(square):
                                reference[3, i] += work[_WEIGHT, i]
                            continue
                        other = stars.groups[star, k]
                        move = reference_place - (inside + stars.places[frame, other] - place)
                        factor = stars.fluxes[frame, other] if k else 1.0
                        _add_moved(
                            work[_WEIGHT], side, move, factor, reference[3], reference_side, stamp
                        )
                    result[column] = _dot(reference, 3, 0, square)
                    result[column + 1] = _dot3(reference, 3, 3, 1, square)
    return out


@finite_subroutine
def _keep_reference(
    n: int, size: int, work: np.ndarray, inverse: np.ndarray, step: float, out: np.ndarray
) -> None:
    """Keep the residuals from the star at its aperture's flux and from its fitted neighbours."""
    sums = inverse[-1]
    for k in range(n):
        sums[k] = _dot3(work, _STARS + k, _PLAIN, _INVERSE, size)
    for i in range(size):
        out[0, i] = work[_PLAIN, i] - np.float32(step) * work[_STARS, i]
    for j in range(1, n):
        change = 0.0
        for k in range(n):
            change += inverse[j, k] * sums[k]
        for i in range(size):
            out[0, i] -= np.float32(change) * work[_STARS + j, i]
    for i in range(size):
        flat = work[_FLAT, i]
        scale = np.float32(1) / flat if flat else np.float32(0)
        out[0, i], out[1, i] = out[0, i] * scale, work[_NOISE, i] * scale * scale
    for i in range(size):
        out[2, i] = work[_APERTURE, i] * work[_FLAT, i]
