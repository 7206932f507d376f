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
