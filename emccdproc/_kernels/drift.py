"""Windowed moments of samples, from which the position of the peak of empty pixels follows.

There are two windows, each with weight (1 - u^2)^2 for u from -1 to 1, and each gives the sums of
its weight times u^0 to u^3. The near window is centred on a trial level. The far one starts there.
"""

import numpy as np

from .condition import Stack, condition_span
from .jit import finite_kernel, inlined

N_MOMENTS = 8
#: After the moments come the number of samples, and the number below a limit.
VALID, FAR_BELOW, N_SUMS = N_MOMENTS, N_MOMENTS + 1, N_MOMENTS + 2
#: The value that masked samples are given, which lies beyond both windows.
MASKED = 1e9


@inlined
def _window(x: np.ndarray, middle: np.float32, scale: np.float32) -> tuple:
    zero, one = np.float32(0), np.float32(1)
    m0 = m1 = m2 = m3 = zero
    for i in range(x.size):
        u = (x[i] - middle) * scale
        square = u * u
        root = one - square if square < one else zero
        weight = root * root
        odd = weight * u
        m0 += weight
        m1 += odd
        m2 += weight * square
        m3 += odd * square
    return m0, m1, m2, m3


@inlined
def _count_below(x: np.ndarray, limit: np.float32) -> np.float32:
    count = np.float32(0)
    for i in range(x.size):
        count += np.float32(1) if x[i] < limit else np.float32(0)
    return count


@finite_kernel
def window_moments(
    plain: tuple[np.ndarray, np.ndarray, np.ndarray],
    stack: Stack | None,
    spans: np.ndarray,
    cells: np.ndarray,
    centres: np.ndarray,
    windows: tuple[float, float, float],
    samples: np.ndarray,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Write the sums of each cell's samples about its centre into a row of ``sums``.

    ``plain`` is the raw values as (frames, pixels), the flat bias and the drift. ``stack`` is
    `None` if that is all, which spares compiling the rest, and a call for each short run.

    ``cells`` has the rows frame, pattern and band. ``spans[pattern, band]`` lists the runs of flat
    pixels that make up a cell, each as (start, stop). ``windows`` is the half-width of the near and
    of the far window, and how far below the centre the limit lies; with a far window of 0,
    neither is used. ``samples`` has one row as room for a cell, or a row for each, which then keeps
    its samples.
    """
    near, far, depth = np.float32(windows[0]), np.float32(windows[1]), np.float32(windows[2])
    raw, bias, drifts = plain
    for cell in range(cells.shape[1]):
        frame, runs = cells[0, cell], spans[cells[1, cell], cells[2, cell]]
        x, size = samples[cell if len(samples) > 1 else 0], 0
        for run in range(len(runs)):
            start, stop, target = runs[run, 0], runs[run, 1], x[size:]
            if stack is None:
                source, level, drift = raw[frame][start:stop], bias[start:], drifts[frame, 0]
                for i in range(source.size):
                    target[i] = np.float32(source[i]) - level[i] - drift
            else:
                condition_span(stack, frame, start, stop, MASKED, target, scratch)
            size += stop - start
        centre, out = np.float32(centres[cell]), sums[cell]
        out[0], out[1], out[2], out[3] = _window(x, centre, np.float32(1) / near)
        if far:
            out[4], out[5], out[6], out[7] = _window(x, centre + far, np.float32(1) / far)
            out[FAR_BELOW] = _count_below(x, centre - depth)
        out[VALID] = size if stack is None else _count_below(x, np.float32(MASKED / 2))
