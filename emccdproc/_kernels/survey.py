"""A first look at every frame, from a few short segments of its rows."""

import numpy as np

from .jit import finite_kernel

N_SEGMENTS = 16
#: The columns of a frame's row: the quartiles of its segments' mean signals, and the variance from
#: pixel to pixel in the darker half of the segments.
LOW, MEDIAN, HIGH, VARIANCE = range(4)


@finite_kernel
def survey(
    raw: np.ndarray,
    starts: np.ndarray,
    bias: np.ndarray,
    work: np.ndarray,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Describe each frame of (frames, pixels) by the segments that begin at ``starts``.

    ``bias`` is (`N_SEGMENTS`, length), and ``work`` float32 room of (2, `N_SEGMENTS`). ``out``
    gets for each frame a row of signals in adu, a hash of the segments' raw sums, and the number
    of segments whose raw sum equals that of the one before.
    """
    signals, hashes, ties = out
    sums, squares, length = work[0], work[1], bias.shape[1]
    for frame in range(len(raw)):
        code, tied, previous = np.int64(0), 0, np.float32(-1)
        for k in range(N_SEGMENTS):
            values, levels = raw[frame, starts[k] :], bias[k]
            total = level = square = np.float32(0)
            for i in range(length // 2):
                a, b = (
                    np.float32(values[np.uint64(i)]),
                    np.float32(values[np.uint64(length - 1 - i)]),
                )
                c, d = levels[np.uint64(i)], levels[np.uint64(length - 1 - i)]
                total, level = total + (a + b), level + (c + d)
                square += (a - c - (b - d)) ** 2
            sums[k], squares[k] = total - level, square
            code = code * 1_000_003 + np.int64(16 * total)
            tied, previous = tied + (total == previous), total
        low = median = high = np.float32(-3e38)
        variance = n_dark = np.float32(0)
        for k in range(N_SEGMENTS):
            rank = np.float32(0)
            for j in range(N_SEGMENTS):
                rank += np.float32(1) if sums[j] < sums[k] else np.float32(0)
            low = max(low, sums[k] if rank <= N_SEGMENTS // 4 else low)
            median = max(median, sums[k] if rank <= N_SEGMENTS // 2 else median)
            high = max(high, sums[k] if rank < N_SEGMENTS * 3 // 4 else high)
            dark = np.float32(rank < N_SEGMENTS // 2)
            variance, n_dark = variance + dark * squares[k], n_dark + dark
        signals[frame, LOW], signals[frame, MEDIAN] = low / length, median / length
        signals[frame, HIGH], signals[frame, VARIANCE] = high / length, variance / (n_dark * length)
        hashes[frame], ties[frame] = code, tied
