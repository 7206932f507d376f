"""FITS's 16-bit words to native ones."""

import numpy as np

from .jit import finite_kernel


@finite_kernel
def swap_words(words: np.ndarray, flip: int) -> None:
    """Swap the bytes of each word in place, then invert the bits in ``flip``."""
    bits = np.uint16(flip)
    for i in range(words.size):
        words[i] = np.uint16(words[i] << np.uint16(8)) ^ np.uint16(words[i] >> np.uint16(8)) ^ bits
