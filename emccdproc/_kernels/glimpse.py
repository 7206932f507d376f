"""A quick sum of a few frames, in bins of two by two pixels."""

import numpy as np

from .jit import kernel


@kernel
def add_binned(raw: np.ndarray, frames: np.ndarray, out: np.ndarray) -> None:
    """Add these frames to a float32 image of half their size."""
    columns = np.empty(2 * out.shape[1], np.float32)
    for y in range(len(out)):
        columns[:] = 0
        for frame in frames:
            upper, lower = raw[frame, 2 * y], raw[frame, 2 * y + 1]
            for i in range(len(columns)):
                columns[i] += np.float32(upper[i]) + np.float32(lower[i])
        for i in range(out.shape[1]):
            out[y, i] += columns[2 * i] + columns[2 * i + 1]
