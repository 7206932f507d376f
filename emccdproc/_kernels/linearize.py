"""Multiplying each sample's signal by a factor from a table."""

import numpy as np

from .jit import finite_kernel


@finite_kernel
def linearize(
    raw: np.ndarray,
    bias: np.ndarray,
    common: tuple[float, float],
    table: tuple[float, float, np.ndarray],
    out: np.ndarray,
) -> None:
    """Write (frames, pixels) of raw values, each raised by its signal times a tabulated share.

    ``common`` is a raw value, and the one bias from which signals count from there up. ``table``
    is the signal of the first share, the number of shares per adu, and the shares.
    """
    common_from, common_bias = np.float32(common[0]), np.float32(common[1])
    first, per_adu, shares = np.float32(table[0]), np.float32(table[1]), table[2]
    last = np.float32(shares.size - 1)
    for frame in range(len(raw)):
        source, target = raw[frame], out[frame]
        for i in range(source.size):
            value = np.float32(source[i])
            signal = value - (bias[i] if value < common_from else common_bias)
            step = min(max((signal - first) * per_adu + np.float32(0.5), np.float32(0)), last)
            target[i] = value + signal * shares[np.uint32(step)]
