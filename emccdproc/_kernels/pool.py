"""Weighted sums over square cells of pixels."""

import numpy as np

from .jit import finite_kernel

#: The side of a cell, and the number of sums that each has.
CELL, N_TERMS = 4, 5


@finite_kernel
def pool_evidence(
    pixels: tuple, sky: tuple, constants: np.ndarray, columns: np.ndarray, terms: np.ndarray
) -> None:
    """Equations (15) and (16) of the estimator's page, for one float32 image.

    ``columns`` is room for `N_TERMS` rows as long as the image's, rounded up to whole cells.
    """
    levels, gaps, gap_variances, counts = pixels
    sky_level, threshold, floor = sky
    burst, of_source, of_level, of_floor, tail = (
        constants[0],
        constants[1],
        constants[2],
        constants[3],
        constants[4],
    )
    zero, half, one, tiny = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1e-12)
    score, information, cumulant = columns[0], columns[1], columns[2]
    slack, signal = columns[3], columns[4]
    ny, nx = levels.shape
    for j in range(terms.shape[1]):
        for k in range(N_TERMS):
            for x in range(columns.shape[1]):
                columns[k, x] = 0
        for y in range(j * CELL, min((j + 1) * CELL, ny)):
            level, gap, variance, n = levels[y], gaps[y], gap_variances[y], counts[y]
            for x in range(nx):
                above = max(level[x] - sky_level, threshold)
                source = max(above - threshold * threshold / above, zero)
                expected = floor + half * source * (level[x] + sky_level + burst) / (
                    one + level[x] + level[x]
                )
                precision = n[x] / max(variance[x], tiny)
                weight = expected * precision
                score[x] += weight * gap[x]
                information[x] += weight * expected
                cumulant[x] += tail * weight * expected * expected / max(variance[x], tiny)
                slack[x] += weight * (of_source * source + of_level * level[x])
                slack[x] += precision * floor * of_floor
                signal[x] += weight * source
        for k in range(N_TERMS):
            row, out = columns[k], terms[k, j]
            for i in range(out.size):
                out[i] = row[4 * i] + row[4 * i + 1] + row[4 * i + 2] + row[4 * i + 3]


@finite_kernel
def pool_scatter(
    pixels: tuple[np.ndarray, ...],
    constants: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Equation (24) of the estimator's page, for float32 images.

    ``pixels`` is the scatter, the analogue flux, the flux for errors, the weight and the sky's
    mask. ``out`` receives the excess variance v and its error s. With the weight w, ``cells``
    receives the sums of w v / s, w / s and w squared; and those of w v and w on the sky.
    ``columns`` is five rows of zeros, as long as the image's, rounded up to whole cells.
    """
    scatters, fluxes, levels, weights, skies = pixels
    scale, slope, dark = constants[0], constants[1], constants[2]
    per_frame, tail, per_frame_squared = constants[3], constants[4], constants[5]
    zero, tiny = np.float32(0), np.float32(1e-30)
    ny, nx = levels.shape
    c0, c1, c2, c3, c4 = columns[0], columns[1], columns[2], columns[3], columns[4]
    for y in range(ny):
        scatter, flux, level, w, sky = scatters[y], fluxes[y], levels[y], weights[y], skies[y]
        excess, error = out[0, y], out[1, y]
        for x in range(nx):
            excess[x] = scatter[x] * scale - (slope * flux[x] + dark) * per_frame
        for x in range(nx):
            noise = slope * max(level[x], zero) + dark
            error[x] = np.sqrt(max(noise * (noise + noise + tail) * per_frame_squared, tiny))
        for x in range(nx):
            weight = w[x] / error[x]
            c0[x] += weight * excess[x]
            c1[x] += weight
            c2[x] += w[x] * w[x]
        for x in range(nx):
            weight = w[x] * np.float32(sky[x])
            c3[x] += weight * excess[x]
            c4[x] += weight
        if y % CELL == CELL - 1 or y == ny - 1:
            for k in range(5):
                row, sums = columns[k], cells[k, y // CELL]
                for i in range(sums.size):
                    sums[i] = row[4 * i] + row[4 * i + 1] + row[4 * i + 2] + row[4 * i + 3]
                for x in range(row.size):
                    row[x] = 0
