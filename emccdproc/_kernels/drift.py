"""Windowed moments of samples, from which the position of the peak of empty pixels follows.

There are two windows, each with weight (1 - u^2)^2 for u from -1 to 1, and each gives the sums of
its weight times u^0 to u^3. The near window is centred on a trial level. The far one starts there.
"""

import numpy as np

from .condition import Stack, condition_span
from .jit import finite_kernel

N_MOMENTS = 8
#: After the moments come the number of samples, and the number below a limit.
VALID, FAR_BELOW, N_SUMS = N_MOMENTS, N_MOMENTS + 1, N_MOMENTS + 2
#: The value that masked samples are given, which lies beyond both windows.
MASKED = 1e9


@finite_kernel
def window_moments(
    stack: Stack,
    spans: np.ndarray,
    cells: np.ndarray,
    centres: np.ndarray,
    windows: tuple[float, float, float],
    samples: np.ndarray,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Write the sums of each cell's samples about its centre into a column of ``sums``.

    ``cells`` has the rows frame, pattern and band. ``spans[pattern, band]`` lists the runs of flat
    pixels that make up a cell, each as (start, stop). ``windows`` is the half-width of the near and
    of the far window, and how far below the centre the limit lies. ``samples`` has one row as room
    for a cell, or a row for each, which then keeps its samples.
    """
    zero, one = np.float32(0), np.float32(1)
    near, far, limit = (
        np.float32(1 / windows[0]),
        np.float32(1 / windows[1]),
        np.float32(-windows[2]),
    )
    for cell in range(cells.shape[1]):
        runs, x = spans[cells[1, cell], cells[2, cell]], samples[min(cell, len(samples) - 1)]
        size = 0
        for run in range(len(runs)):
            start, stop = runs[run, 0], runs[run, 1]
            condition_span(stack, cells[0, cell], start, stop, MASKED, x[size:], scratch)
            size += stop - start
        centre = np.float32(centres[cell])
        m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = valid = below = zero
        for i in range(size):
            offset = x[i] - centre
            u, v = min(max(offset * near, -one), one), min(max(offset * far - one, -one), one)
            uu, vv = u * u, v * v
            a, b = (one - uu) * (one - uu), (one - vv) * (one - vv)
            au, bv = a * u, b * v
            m0 += a
            m1 += au
            m2 += a * uu
            m3 += au * uu
            m4 += b
            m5 += bv
            m6 += b * vv
            m7 += bv * vv
            valid += one if offset < np.float32(MASKED / 2) else zero
            below += one if offset < limit else zero
        sums[0, cell], sums[1, cell], sums[2, cell], sums[3, cell] = m0, m1, m2, m3
        sums[4, cell], sums[5, cell], sums[6, cell], sums[7, cell] = m4, m5, m6, m7
        sums[VALID, cell], sums[FAR_BELOW, cell] = valid, below
