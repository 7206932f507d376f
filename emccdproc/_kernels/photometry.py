"""The weighted sums over stars and their sky, in each frame. See `stamps` for terms.

*Tables* are ``(nodes, corrections, node_scale, lowest, steps)``, from `PixelEstimator`. A pixel
that is expected to hold ``mean`` electrons uses the row ``sqrt(mean) * node_scale`` of both arrays.
Its signal plus the correction at column ``(signal - lowest) * steps`` estimates its mean.
"""

import numpy as np

from . import stamps
from .jit import finite_kernel, inlined, kernel
from .stamps import (
    BEND,
    CORRECTION,
    DARK,
    DX,
    DY,
    FLAT,
    MEAN,
    OTHERS,
    PROFILE,
    RADIUS,
    VALUE,
    WEIGHT,
    Camera,
    Layout,
    Shape,
)

Tables = tuple[np.ndarray, np.ndarray, float, float, float]

#: The columns of ``nodes``.
NODE_MEAN, NODE_VARIANCE, NODE_VARIANCE_SLOPE, NODE_CURVATURE = range(4)
#: What `quick_fit` adds to the results of `stamps.linear_fit`.
QUICK_SKY, QUICK_SKY_PIXELS = stamps.FIT_RESULTS, stamps.FIT_RESULTS + 1

#: The results of `measure` for a star's sky: its excess over the expected one, by likelihood and by
#: the plain mean, and the variances of both.
SKY_EXCESS, PLAIN_SKY_EXCESS, SKY_VARIANCE, PLAIN_SKY_VARIANCE = range(4)
#: With w the weight, p the profile and r the residual, the sums of: w p, w r, w times the plain
#: residual, (w r)^2, (w p)^2, w p^2 times the curvature, w^2 times the plain variance, w, and p.
INFORMATION, SCORE, PLAIN_SCORE, SCORE_SQUARES, INFORMATION_SQUARES = range(4, 9)
CURVATURE, PLAIN_VARIANCE, AREA, COVERAGE = range(9, 13)
#: The same for the aperture's weights, with plain residuals: w p, w r, w^2 times the variance, w.
APERTURE_LIGHT, APERTURE_SCORE, APERTURE_VARIANCE, APERTURE_AREA = range(13, 17)
#: The bits of `stamps.cut_stamp`; and the most by which the root of a sample exceeds the root of
#: twice what is expected.
FAULTS, SPIKE = range(17, 19)
MEASURE_RESULTS = 19
#: For each ring around the reference star: its pixels, and the sums of the profile, of the plain
#: residuals, of their variance, of their squares, of their products with the profile, and of the
#: profile's squares.
RING_PIXELS, RING_LIGHT, RING_RESIDUAL, RING_VARIANCE, RING_SQUARES = range(5)
RING_PRODUCTS, RING_LIGHT_SQUARES = range(5, 7)
RING_RESULTS = 7


@kernel
def quick_fit(
    cube: np.ndarray,
    camera: Camera,
    shape: Shape,
    layout: Layout,
    track: np.ndarray,
    usual_fluxes: np.ndarray,
    blended: np.ndarray,
    radius: float,
    sky_stride: int,
    fixed_sky: float,
) -> np.ndarray:
    """A quick linear fit of each star in each frame, at the (dx, dy, FWHM) of ``track``."""
    xs, ys, _, _, _ = layout
    out = np.zeros((len(cube), xs.size, stamps.FIT_RESULTS + 2))
    stamp, fluxes = stamps.new_stamp(radius * track[:, 2].max()), usual_fluxes.copy()
    for frame in range(len(cube)):
        image, fwhm = cube[frame], track[frame, 2]
        for sweep in range(3):  # blended stars need each other's flux
            for star in range(xs.size):
                if sweep and not blended[star]:
                    continue
                x, y = xs[star] + track[frame, 0], ys[star] + track[frame, 1]
                fit = out[frame, star]
                if not sweep:
                    sky, count = stamps.mean_sky(image, camera, layout, star, x, y, sky_stride)
                    fit[QUICK_SKY], fit[QUICK_SKY_PIXELS] = sky if count else fixed_sky, count
                size, _ = stamps.cut_stamp(image, camera, x, y, radius * fwhm, 0.0, stamp)
                stamps.draw_star(shape, fwhm, stamp, size)
                stamps.draw_others(shape, layout, star, fwhm, fluxes, stamp, size)
                usual, sky = usual_fluxes[star], fit[QUICK_SKY]
                stamps.linear_fit(camera, shape, fwhm, usual, sky, stamp, size, fit)
                fluxes[star] = fit[stamps.FLUX]
    return out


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


@kernel
def _is_even(camera: Camera) -> bool:
    return camera.flat.min() == camera.flat.max() == 1 and camera.dark.min() == camera.dark.max()


@kernel
def _copy_sky(
    image: np.ndarray, annulus: np.ndarray, column: int, row: int, out: np.ndarray
) -> int:
    """Copy a star's sky pixels. Return their number, or zero if any is unusable."""
    count, unusable = np.uint64(0), np.uint32(0)
    for at in range(len(annulus)):
        j, start, stop = stamps.span_at(image, annulus, at, column, row)
        for i in range(np.uint64(stop - start)):
            out[count + i] = image[np.uint64(j), np.uint64(start) + i]
        count += np.uint64(stop - start)
    for i in range(count):
        unusable |= np.uint32(not abs(out[i]) < np.float32(np.inf))
    return 0 if unusable else int(count)


@finite_kernel
def _sum_even_sky(
    camera: Camera, tables: Tables, values: np.ndarray, sky: float, out: np.ndarray
) -> None:
    """`_measure_sky` for raw pixels that all have the same response and dark."""
    f, n = np.float32, values.size
    scale, zero, mean = f(camera.scale), f(camera.zero), f(sky) + camera.dark[0, 0]
    node = _node(tables, mean)
    offset, variance = _moments(tables, node, mean)
    plain = corrections = f(0)
    for i in range(n):
        signal = values[i] * scale - zero
        plain, corrections = plain + signal - mean, corrections + _correction(tables, node, signal)
    out[SKY_EXCESS], out[PLAIN_SKY_EXCESS] = (plain + corrections) / n + offset, plain / n
    out[SKY_VARIANCE] = variance / n
    out[PLAIN_SKY_VARIANCE] = (camera.excess * max(mean, f(0)) + camera.floor) / n


@kernel
def _measure_sky(
    image: np.ndarray,
    camera: Camera,
    tables: Tables,
    annulus: np.ndarray,
    column: int,
    row: int,
    sky: float,
    signals: np.ndarray,
    out: np.ndarray,
) -> None:
    """The results for a star's sky, which are NaN if it has no usable pixel."""
    flat, dark, scale, zero, _, _ = camera
    values, means, gain, offset, level = (
        signals[0],
        signals[1],
        np.float32(scale),
        np.float32(zero),
        np.float32(sky),
    )
    count, response = np.uint64(0), np.float32(0)
    for at in range(len(annulus)):
        signed, start, stop = stamps.span_at(image, annulus, at, column, row)
        j = np.uint64(signed)
        for i in range(np.uint64(start), np.uint64(stop)):
            if abs(image[j, i]) < np.inf:
                values[count] = image[j, i] * gain - offset
                means[count] = flat[j, i] * level + dark[j, i]
                response += flat[j, i]
                count += np.uint64(1)
    if count:
        _sum_sky(camera, tables, values[:count], means[:count], response, out)
    elif len(annulus):
        out[SKY_EXCESS] = out[PLAIN_SKY_EXCESS] = np.nan


@finite_kernel
def _sum_sky(
    camera: Camera,
    tables: Tables,
    values: np.ndarray,
    means: np.ndarray,
    response: np.float32,
    out: np.ndarray,
) -> None:
    f = np.float32
    plain = light = corrections = variances = f(0)
    for i in range(values.size):
        node = _node(tables, means[i])
        offset, variance = _moments(tables, node, means[i])
        plain, light = plain + values[i] - means[i], light + max(means[i], f(0))
        corrections += _correction(tables, node, values[i]) + offset
        variances += variance
    out[SKY_EXCESS], out[PLAIN_SKY_EXCESS] = (plain + corrections) / response, plain / response
    out[SKY_VARIANCE] = variances / response**2
    out[PLAIN_SKY_VARIANCE] = (camera.excess * light + camera.floor * values.size) / response**2


@finite_kernel
def _weigh(
    camera: Camera,
    tables: Tables,
    flux: float,
    sky: float,
    radius: float,
    aperture: float,
    stamp: np.ndarray,
    size: int,
    out: np.ndarray,
) -> None:
    """The sums over a drawn stamp's pixels within ``radius``. It keeps the weights."""
    f = np.float32
    excess, floor, bright, level = f(camera.excess), f(camera.floor), f(flux), f(sky)
    sky_excess, plain_excess = f(out[SKY_EXCESS]), f(out[PLAIN_SKY_EXCESS])
    edge, limit = f(aperture + 0.5), f(radius * radius)
    spike = f(0)
    for i in range(size):  # the look-ups come first, so that the sums below vectorise
        if stamp[DX, i] * stamp[DX, i] + stamp[DY, i] * stamp[DY, i] > limit:
            stamp[MEAN, i] = stamp[CORRECTION, i] = stamp[WEIGHT, i] = stamp[BEND, i] = f(0)
            continue
        flat, signal, share = stamp[FLAT, i], stamp[VALUE, i], stamp[PROFILE, i]
        mean = flat * (level + stamp[OTHERS, i] + bright * share) + stamp[DARK, i]
        node = _node(tables, mean)
        offset, variance = _moments(tables, node, mean)
        stamp[MEAN, i], stamp[CORRECTION, i] = mean, _correction(tables, node, signal) + offset
        stamp[WEIGHT, i], stamp[BEND, i] = flat * share / variance, tables[0][node, NODE_CURVATURE]
        if signal > mean + mean + f(9):
            spike = max(spike, np.sqrt(signal) - np.sqrt(f(2) * max(mean, f(0)) + floor))
    information = score = plain_score = squares = shares = curvature = plain_variance = f(0)
    area = coverage = light = total = aperture_variance = aperture_area = f(0)
    for i in range(size):
        flat, mean, w = stamp[FLAT, i], stamp[MEAN, i], stamp[WEIGHT, i]
        p, above = flat * stamp[PROFILE, i], stamp[VALUE, i] - mean
        residual, plain = (
            above + stamp[CORRECTION, i] - flat * sky_excess,
            above - flat * plain_excess,
        )
        noise = excess * max(mean, f(0)) + floor
        information, shares = information + w * p, shares + w * p * w * p
        score, squares = score + w * residual, squares + w * residual * w * residual
        plain_score, plain_variance = plain_score + w * plain, plain_variance + w * w * noise
        curvature += w * p * p * stamp[BEND, i]
        area, coverage = area + w * flat, coverage + stamp[PROFILE, i]
        distance = np.sqrt(stamp[DX, i] * stamp[DX, i] + stamp[DY, i] * stamp[DY, i])
        a = min(max(edge - distance, f(0)), f(1)) / flat
        light, total, aperture_area = light + a * p, total + a * plain, aperture_area + a * flat
        aperture_variance += a * a * noise
    out[INFORMATION], out[SCORE], out[PLAIN_SCORE] = information, score, plain_score
    out[SCORE_SQUARES], out[INFORMATION_SQUARES], out[CURVATURE] = squares, shares, curvature
    out[PLAIN_VARIANCE], out[AREA], out[COVERAGE] = plain_variance, area, coverage
    out[APERTURE_LIGHT], out[APERTURE_SCORE], out[SPIKE] = light, total, spike
    out[APERTURE_VARIANCE], out[APERTURE_AREA] = aperture_variance, aperture_area


@finite_kernel
def _sum_rings(
    camera: Camera,
    flux: float,
    sky: float,
    per_fwhm: float,
    stamp: np.ndarray,
    size: int,
    rings: np.ndarray,
) -> None:
    f = np.float32
    excess, floor, bright, level = f(camera.excess), f(camera.floor), f(flux), f(sky)
    scale, last = f(per_fwhm), f(len(rings) - 1)
    pixels = light = residuals = variances = f(0)  # of the last ring, which holds the most
    for i in range(size):
        flat, p, position = stamp[FLAT, i], stamp[PROFILE, i], stamp[RADIUS, i] * scale
        mean, inverse = flat * (level + stamp[OTHERS, i] + bright * p) + stamp[DARK, i], f(1) / flat
        residual = (stamp[VALUE, i] - mean) * inverse
        variance = (excess * max(mean, f(0)) + floor) * inverse * inverse
        if position >= last:
            pixels, light = pixels + f(1), light + p
            residuals, variances = residuals + residual, variances + variance
            continue
        k = np.uint32(position)
        rings[k, RING_PIXELS] += f(1)
        rings[k, RING_LIGHT] += p
        rings[k, RING_RESIDUAL] += residual
        rings[k, RING_VARIANCE] += variance
        if position < scale:
            rings[k, RING_SQUARES] += residual * residual
            rings[k, RING_PRODUCTS] += residual * p
            rings[k, RING_LIGHT_SQUARES] += p * p
    rings[-1, RING_PIXELS], rings[-1, RING_LIGHT] = pixels, light
    rings[-1, RING_RESIDUAL], rings[-1, RING_VARIANCE] = residuals, variances


@kernel
def measure(
    cube: np.ndarray,
    streaks: np.ndarray,
    steady_camera: Camera,
    shape: Shape,
    layout: Layout,
    tables: Tables,
    wings: np.ndarray,
    shifts: np.ndarray,
    widths: np.ndarray,
    fluxes: np.ndarray,
    skies: np.ndarray,
    radii: np.ndarray,
    reference: tuple[int, float, int],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's sums about the expected ``widths``, ``fluxes`` and ``skies`` (frames, stars).

    ``streaks`` is empty, or a dark for each frame that takes the place of the camera's.
    ``wings`` is the stars' light in each star's sky. ``radii`` holds each frame's radius of the
    weights, of the aperture, and of the rings or else zero. ``reference`` is the star that has the
    rings, the rings in a FWHM, and their number. Returns the stars' results, the sums of each
    star's weights times each other star's profile, and the rings.
    """
    xs, ys, overlaps, annuli, bounds = layout
    n_frames, n_stars = fluxes.shape
    out = np.zeros((n_frames, n_stars, MEASURE_RESULTS))
    cross = np.zeros((n_frames, n_stars, n_stars))
    rings = np.zeros((n_frames, reference[2], RING_RESULTS))
    stamp, even = stamps.new_stamp(radii.max()), not streaks.size and _is_even(steady_camera)
    signals = np.empty((2, np.sum(annuli[:, 2] - annuli[:, 1])), np.float32)
    for frame in range(n_frames):
        image, expected, camera = cube[frame], fluxes[frame], steady_camera
        radius, aperture = radii[frame, 0], radii[frame, 1]
        if streaks.size:
            camera = Camera(
                camera.flat,
                streaks[frame],
                camera.scale,
                camera.zero,
                camera.excess,
                camera.floor,
            )
        for star in range(n_stars):
            x, y = xs[star] + shifts[frame, 0], ys[star] + shifts[frame, 1]
            fwhm, sky, result = widths[frame, star], skies[frame, star], out[frame, star]
            annulus = annuli[bounds[star] : bounds[star + 1]]
            column, row = round(x), round(y)
            count = _copy_sky(image, annulus, column, row, signals[0]) if even else 0
            if count:
                _sum_even_sky(camera, tables, signals[0, :count], sky, result)
            else:
                _measure_sky(image, camera, tables, annulus, column, row, sky, signals, result)
            if np.isnan(result[SKY_EXCESS]):
                result[SKY_EXCESS] = result[PLAIN_SKY_EXCESS] = 0.0
                result[FAULTS] = stamps.MASKED
                continue
            result[SKY_EXCESS] -= wings[frame, star]
            result[PLAIN_SKY_EXCESS] -= wings[frame, star]
            reach = max(radius, radii[frame, 2]) if star == reference[0] else radius
            size, result[FAULTS] = stamps.cut_stamp(image, camera, x, y, reach, aperture, stamp)
            stamps.draw_star(shape, fwhm, stamp, size)
            stamps.draw_others(shape, layout, star, fwhm, expected, stamp, size)
            if star == reference[0] and radii[frame, 2]:
                level = sky + result[PLAIN_SKY_EXCESS]
                _sum_rings(camera, expected[star], level, reference[1], stamp, size, rings[frame])
            _weigh(camera, tables, expected[star], sky, radius, aperture, stamp, size, result)
            for other in range(n_stars):
                if overlaps[star, other]:
                    dx, dy = xs[other] - xs[star], ys[other] - ys[star]
                    for i in range(size):
                        p = stamps.profile_at(shape, stamp[DX, i] - dx, stamp[DY, i] - dy, fwhm)
                        cross[frame, star, other] += stamp[WEIGHT, i] * stamp[FLAT, i] * p
    return out, cross, rings
