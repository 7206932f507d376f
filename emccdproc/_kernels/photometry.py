"""The sky around stars, and one linear fit of each star with its neighbours, in each frame.

*Tables* are ``(nodes, corrections, node_scale, lowest, steps)``, from `PixelEstimator`. A pixel
that is expected to hold ``mean`` electrons uses the row ``sqrt(mean) * node_scale`` of both arrays.
Its signal plus the correction at column ``(signal - lowest) * steps`` estimates its mean.

``docs/guide/photometry.rst`` has the equations. See `stamps` and `stacking` for terms.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import finite_kernel, inlined, kernel
from .stacking import look_up
from .stamps import Camera, PsfTable, draw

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


@inlined
def _node(tables: Tables, mean: np.float32) -> np.uint32:
    root = np.sqrt(max(mean, np.float32(0))) * np.float32(tables[2])
    return np.uint32(min(root, np.float32(len(tables[0]) - 1)))


@inlined
def _correction(tables: Tables, node: np.uint32, signal: np.float32) -> np.float32:
    _, corrections, _, lowest, steps = tables
    position = (signal - np.float32(lowest)) * np.float32(steps)
    position = min(max(position, np.float32(0)), np.float32(corrections.shape[1] - 2))
    k = np.uint32(position)
    below = corrections[node, k]
    return below + (position - np.float32(k)) * (corrections[node, k + np.uint32(1)] - below)


@inlined
def _moments(tables: Tables, node: np.uint32, mean: np.float32) -> tuple[np.float32, np.float32]:
    """What a mean that is off the node adds to the correction; and the estimate's variance."""
    nodes = tables[0]
    off = max(mean, nodes[0, NODE_MEAN]) - nodes[node, NODE_MEAN]
    variance = nodes[node, NODE_VARIANCE] + nodes[node, NODE_VARIANCE_SLOPE] * off
    return nodes[node, NODE_CURVATURE] * off * off, variance


#: The sums of `sum_sky` over a ring's pixels: of the flat; of the plain residuals and of their
#: variances; the same by likelihood; of the flat times dx, dy, dx^2 and dy^2; and of the plain
#: residuals times dx and dy.
SKY_PIXELS, SKY_PLAIN, SKY_PLAIN_VARIANCE, SKY_COUNTED, SKY_VARIANCE = range(5)
SKY_X, SKY_Y, SKY_XX, SKY_YY, SKY_BY_X, SKY_BY_Y = range(5, 11)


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
    f = np.float32
    n_frames, ny, nx = cube.shape
    out = np.zeros((n_frames, len(rings), SKY_BY_Y + 1))
    scale, zero, excess, floor = f(camera.scale), f(camera.zero), f(camera.excess), f(camera.floor)
    for frame in range(n_frames):
        image, dark = cube[frame], camera.dark[frame % len(camera.dark)]
        origin, step, wing = views[frame, 0], views[frame, 1], f(wings[frame])
        for star in range(len(rings)):
            x, y = places[frame, star].real, places[frame, star].imag
            inner, outer, most = rings[star, 0], rings[star, 1], f(rings[star, 2])
            level, by_x, by_y = (
                planes[frame, star, 0],
                planes[frame, star, 1],
                planes[frame, star, 2],
            )
            sums, first = out[frame, star], max(math.ceil(y - outer), 0)
            for row in range(first + frame % stride, min(math.floor(y + outer) + 1, ny), stride):
                dy, j = row - y, np.uint64(row)
                far = math.sqrt(max(outer * outer - dy * dy, 0.0))
                near = math.sqrt(max(inner * inner - dy * dy, 0.0))
                pixels = plain = light = counted = variances = xs = squares = moment = f(0)
                for low, high in ((x - far, x - near), (x + near, x + far)):
                    for column in range(max(math.ceil(low), 0), min(math.ceil(high), nx)):
                        i, dx = np.uint64(column), f(column - x)
                        stars = look_up(starlight, origin + step * complex(column, row), f(0))
                        if not (
                            abs(image[j, i]) < np.inf and stars <= most and camera.usable[j, i]
                        ):
                            continue
                        flat, signal = camera.flat[j, i], image[j, i] * scale - zero
                        mean = (
                            flat * (f(level + by_y * dy) + f(by_x) * dx + wing * stars) + dark[j, i]
                        )
                        pixels, plain = pixels + flat, plain + (signal - mean)
                        light += max(mean, f(0)) * excess + floor
                        if stride == 1:
                            node = _node(tables, mean)
                            offset, variance = _moments(tables, node, mean)
                            counted += _correction(tables, node, signal) + offset
                            variances += variance
                        else:
                            xs, squares = xs + flat * dx, squares + flat * dx * dx
                            moment += (signal - mean) * dx
                sums[SKY_PIXELS] += pixels
                sums[SKY_PLAIN] += plain
                sums[SKY_PLAIN_VARIANCE] += light
                sums[SKY_COUNTED] += plain + counted
                sums[SKY_VARIANCE] += variances
                sums[SKY_X] += xs
                sums[SKY_Y] += pixels * dy
                sums[SKY_XX] += squares
                sums[SKY_YY] += pixels * dy * dy
                sums[SKY_BY_X] += moment
                sums[SKY_BY_Y] += plain * dy
    return out


# The rows of the work array. The stamps of the fitted stars, times the flat, follow them.
_SIGNAL, _FLAT, _MEAN, _DISTANCE, _USED, _INVERSE, _PLAIN, _COUNTED, _NOISE = range(9)
_WEIGHT, _APERTURE, _BY_X, _BY_Y, _BY_WIDTH, _STARS = range(9, 15)


@finite_kernel
def _dot(work: np.ndarray, first: int, second: int, size: int) -> np.float32:
    total, a, b = np.float32(0), work[first], work[second]
    for i in range(size):
        total += a[i] * b[i]
    return total


@finite_kernel
def _dot3(work: np.ndarray, first: int, second: int, third: int, size: int) -> np.float32:
    total, a, b, c = np.float32(0), work[first], work[second], work[third]
    for i in range(size):
        total += a[i] * b[i] * c[i]
    return total


@kernel
def _cut(
    image: np.ndarray,
    dark: np.ndarray,
    camera: Camera,
    place: complex,
    half: int,
    core: float,
    plane: np.ndarray,
    work: np.ndarray,
) -> int:
    """Fill the signal, flat, distance and the mean without stars. Return the faults in ``core``.

    A pixel that cannot be used has zeros for all but its distance.
    """
    f, (ny, nx), side, faults = np.float32, image.shape, 2 * half + 1, 0
    left, bottom = round(place.real) - half, round(place.imag) - half
    for y in range(bottom, bottom + side):
        dy = f(y - place.imag)
        for x in range(left, left + side):
            dx, at = f(x - place.real), np.uint64((y - bottom) * side + x - left)
            work[_DISTANCE, at] = np.sqrt(dx * dx + dy * dy)
            work[_SIGNAL, at] = work[_FLAT, at] = work[_MEAN, at] = f(0)
            if 0 <= x < nx and 0 <= y < ny:
                j, i = np.uint64(y), np.uint64(x)
                value, flat = image[j, i], camera.flat[j, i]
                if abs(value) < np.inf and camera.usable[j, i]:
                    work[_SIGNAL, at], work[_FLAT, at] = value * camera.scale - camera.zero, flat
                    work[_MEAN, at] = flat * (plane[0] + plane[1] * dx + plane[2] * dy) + dark[j, i]
                elif work[_DISTANCE, at] <= core:
                    faults |= SATURATED if value == np.inf else HIT if value == -np.inf else MASKED
    return faults


@finite_kernel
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
        work[_USED, i] = f(work[_DISTANCE, i] <= radius)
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
        for row in range(side if slopes or 0 < k < stars.n_fitted[star] else 0):
            dy = f(row - place.imag)
            for column in range(side):
                dx, at = f(column - place.real), np.uint64(row * side + column)
                if k < stars.n_fitted[star] and dx * dx + dy * dy < f(width * width):
                    work[_USED, at] = f(1)
                if slopes:
                    light, by_x, by_y = flux * work[_FLAT, at], stamp[1, at], stamp[2, at]
                    work[_BY_X, at] -= light * by_x
                    work[_BY_Y, at] -= light * by_y
                    work[_BY_WIDTH, at] -= light * (f(2) * stamp[0, at] + dx * by_x + dy * by_y)
    return whole


@finite_kernel
def _residuals(
    camera: Camera, tables: Tables, counting: bool, sky: np.ndarray, size: int, work: np.ndarray
) -> None:
    """Fill the residuals and their variances. ``sky`` is its excess, by likelihood and plain."""
    f = np.float32
    for i in range(size):
        work[_NOISE, i] = f(camera.excess) * max(work[_MEAN, i], f(0)) + f(camera.floor)
        work[_PLAIN, i] = work[_SIGNAL, i] - work[_MEAN, i] - work[_FLAT, i] * f(sky[1])
        work[_INVERSE, i], work[_COUNTED, i] = work[_USED, i] / work[_NOISE, i], f(0)
    for i in range(size if counting else 0):
        if work[_USED, i] and work[_FLAT, i]:
            mean, signal = work[_MEAN, i], work[_SIGNAL, i]
            node = _node(tables, mean)
            offset, variance = _moments(tables, node, mean)
            above = signal - mean - work[_FLAT, i] * f(sky[0])
            work[_COUNTED, i] = above + _correction(tables, node, signal) + offset
            work[_INVERSE, i] = f(1) / variance


@finite_kernel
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
        for i in range(size):
            work[_WEIGHT, i] += np.float32(inverse[0, k]) * work[_STARS + k, i] * work[_INVERSE, i]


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


@finite_kernel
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


@finite_kernel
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


@finite_kernel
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


@finite_kernel
def _add_moved(
    source: np.ndarray, side: int, move: complex, factor: float, out: np.ndarray, spare: np.ndarray
) -> None:
    """Add a flat stamp, moved by cubic interpolation, to the square image ``out``."""
    x, y = math.floor(move.real), math.floor(move.imag)
    taps, row = spare[:8], spare[8:]
    for k, t in ((0, move.real - x), (4, move.imag - y)):
        taps[k], taps[k + 3] = -0.5 * t * (1 - t) ** 2, -0.5 * t * t * (1 - t)
        taps[k + 1], taps[k + 2] = 1 + t * t * (1.5 * t - 2.5), t * (0.5 + t * (2 - 1.5 * t))
    first, stop = max(1 - x, 0), min(side + 3, len(out) + 1 - x)
    for j in range(side if stop > first else 0):
        row[: side + 3] = 0
        for k in range(4):
            for i in range(side):
                row[i + k] += taps[k] * source[j * side + i]
        for k in range(4):
            if 0 <= y + j + k - 1 < len(out):
                target, weight = (
                    out[y + j + k - 1, x - 1 + first :],
                    taps[4 + k] * np.float32(factor),
                )
                for i in range(stop - first):
                    target[i] += weight * row[first + i]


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
    n_frames, most = len(cube), stars.n_fitted.max()
    out = np.zeros((n_frames, len(stars.groups), N_RESULTS))
    inverse, spare = np.zeros((most + 2, most)), np.zeros(1, np.float32)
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
            if size > work.shape[1]:
                work = np.zeros((_STARS + most, size), np.float32)
                stamp, spare = np.zeros((3, size), np.float32), np.zeros(side + 11, np.float32)
            dark = camera.dark[frame % len(camera.dark)]
            result[FAULTS] = _cut(
                cube[frame], dark, camera, place, half, aperture, planes[frame, star], work
            )
            whole = _draw_group(
                psf, stars, frame, star, half, radius, width, not counting, stamp, work
            )
            _residuals(camera, tables, counting, skies[frame, star], size, work)
            covered = 0.0
            for i in range(size):
                covered += work[_STARS, i] * work[_USED, i] / max(work[_FLAT, i], np.float32(1e-9))
            result[COVERAGE] = covered
            if covered < 1e-3:
                if is_reference:
                    reference[:] = 0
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
            moved = reference[3, :square].reshape(reference_side, reference_side)
            for column, first, stop in ((OWN_MISFIT, 0, 1), (NEIGHBOUR_MISFIT, 1, n)):
                if stop > first:
                    for i in range(square):
                        reference[3, i] = -reference[2, i] if column == OWN_MISFIT else 0
                    for k in range(first, stop):
                        other = stars.groups[star, k]
                        move = reference_place - (inside + stars.places[frame, other] - place)
                        factor = stars.fluxes[frame, other] if k else 1.0
                        _add_moved(work[_WEIGHT], side, move, factor, moved, spare)
                    result[column] = _dot(reference, 3, 0, square)
                    result[column + 1] = _dot3(reference, 3, 3, 1, square)
    return out


@finite_kernel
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
        out[2, i] = work[_APERTURE, i] * flat
