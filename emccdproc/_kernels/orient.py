"""Mirroring and transposing frames several times faster than NumPy copies such views."""

import numpy as np

from .jit import finite_kernel

#: `transpose` moves four 16-bit values as one word, and this many words, a cache line, at once.
WORDS = 8


@finite_kernel
def mirror(rows: np.ndarray, out: np.ndarray) -> None:
    """Write each of the rows backwards."""
    last = np.uint64(rows.shape[1] - 1)
    for y in range(len(rows)):
        source, target = rows[y], out[y]
        for x in range(source.size):
            target[x] = source[last - np.uint64(x)]


@finite_kernel
def transpose(cube: np.ndarray, backwards: bool, packed: np.ndarray, out: np.ndarray) -> None:
    """Turn the columns of uint16 frames into rows, which run backwards if asked.

    ``out`` is the result seen as little-endian uint64, (frames, nx, ny / 4). ``packed`` is room
    for `WORDS` rows of nx such words.
    """
    n_words, nx = out.shape[2], cube.shape[2]
    y0, dy = (cube.shape[1] - 1, -1) if backwards else (0, 1)
    for frame in range(len(cube)):
        image, turned = cube[frame], out[frame]
        for first in range(0, n_words, WORDS):
            count = min(WORDS, n_words - first)
            for word in range(count):
                y, row = y0 + 4 * (first + word) * dy, packed[word]
                a, b, c, d = image[y], image[y + dy], image[y + 2 * dy], image[y + 3 * dy]
                for x in range(nx):
                    low = np.uint64(a[x]) | np.uint64(b[x]) << np.uint64(16)
                    row[x] = (
                        low | np.uint64(c[x]) << np.uint64(32) | np.uint64(d[x]) << np.uint64(48)
                    )
            if count == WORDS:  # a fixed count lets the compiler unroll the loop
                for x in range(nx):
                    for word in range(WORDS):
                        turned[x, np.uint64(first + word)] = packed[word, x]
            else:
                for x in range(nx):
                    for word in range(count):
                        turned[x, first + word] = packed[word, x]
