"""A first look at every frame, from a few short segments of its rows."""

import numpy as np

from .jit import finite_kernel

N_SEGMENTS = 16
#: The columns of a frame's row: the quartiles of its segments' mean signals, and the variance from
#: pixel to pixel in the darker half of the segments.
LOW, MEDIAN, HIGH, VARIANCE = range(4)


@finite_kernel
def glance(
    raw: np.ndarray, starts: np.ndarray, length: int, totals: np.ndarray, codes: np.ndarray
) -> None:
    """Sum each frame of (frames, pixels) over the segments that begin at ``starts``.

    The two rows of ``codes`` get a hash of the segments' sums, and the number of segments whose
    sum equals that of the one before.
    """
    for frame in range(len(raw)):
        code, ties, total, previous = np.int64(0), 0, np.float32(0), np.float32(-1)
        for k in range(len(starts)):
            values, part = raw[frame, starts[k] :], np.float32(0)
            for i in range(length):
                part += np.float32(values[i])
            code = (code * 1_000_003 + np.int64(16 * part)) & (2**42 - 1)  # so it never overflows
            ties, total, previous = ties + (part == previous), total + part, part
        totals[frame], codes[0, frame], codes[1, frame] = total, code, ties


@finite_kernel
def survey(
    raw: np.ndarray,
    frames: np.ndarray,
    starts: np.ndarray,
    bias: np.ndarray,
    work: np.ndarray,
    signals: np.ndarray,
) -> None:
    """Write a row of ``signals``, in adu, for each of the listed ``frames`` of (frames, pixels).

    ``bias`` is (`N_SEGMENTS`, length), for the segments that begin at ``starts``. ``work`` is
    float32 room of (2, `N_SEGMENTS`).
    """
    sums, squares, length = work[0], work[1], bias.shape[1]
    for row in range(len(frames)):
        for k in range(N_SEGMENTS):
            values, levels = raw[frames[row], starts[k] :], bias[k]
            total = square = np.float32(0)
            for i in range(0, length, 2):
                a, b = np.float32(values[i]) - levels[i], np.float32(values[i + 1]) - levels[i + 1]
                total, square = total + (a + b), square + (a - b) ** 2
            sums[k], squares[k] = total, square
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
        signals[row, LOW], signals[row, MEDIAN] = low / length, median / length
        signals[row, HIGH], signals[row, VARIANCE] = high / length, variance / (n_dark * length)
