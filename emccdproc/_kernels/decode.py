"""Stored samples to the native ones that the other kernels take."""

import numpy as np

from .jit import finite_kernel, kernel

# Values are tested in blocks, so that the loop over each has no exit and vectorises.
_BLOCK = 4096


@finite_kernel
def swap_words(words: np.ndarray, flip: int) -> None:
    """Swap the bytes of each word in place, then invert the bits in ``flip``."""
    bits = np.uint16(flip)
    for i in range(words.size):
        words[i] = np.uint16(words[i] << np.uint16(8)) ^ np.uint16(words[i] >> np.uint16(8)) ^ bits


@kernel
def narrow_to_words(values: np.ndarray, words: np.ndarray) -> bool:
    """Copy floats to uint16. Give up, and return False, at any that uint16 cannot hold exactly."""
    zero, largest = np.float32(0), np.float32(65535)
    for start in range(0, values.size, _BLOCK):
        given, out, changed = values[start : start + _BLOCK], words[start : start + _BLOCK], False
        for i in range(given.size):
            value = given[i]
            whole = np.int32(value if (value >= zero) & (value <= largest) else zero)
            out[i] = whole
            changed |= np.float32(whole) != value
        if changed:
            return False
    return True


@kernel
def classify_floats(values: np.ndarray) -> tuple[bool, bool]:
    """Whether all the values are finite, and whether all are whole numbers."""
    finite, whole = True, True
    for i in range(values.size):
        finite &= np.abs(values[i]) < np.float32(np.inf)
        whole &= np.floor(values[i]) == values[i]
    return finite, whole
