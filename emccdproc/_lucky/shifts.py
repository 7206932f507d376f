"""Moving frames: by whole pixels, or as spectra by any amount."""

from __future__ import annotations

import numpy as np
from scipy import ndimage


def cutouts(cube: np.ndarray, x: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    """Return a square of each frame, centred on (x, y) at index ``size // 2``, and 0 outside."""
    moves = size // 2 - np.rint(np.column_stack([y, x])).astype(int)
    return shifted(cube, moves, 0, (size, size))


def shifted(
    cube: np.ndarray, moves: np.ndarray, fill: float, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Return each frame shifted by whole (y, x) pixels into ``shape``, padded with ``fill``."""
    shape = shape or cube.shape[1:]
    out = np.full((len(cube), *shape), fill, np.float32)
    for source, target, move in zip(cube, out, moves, strict=True):
        start = np.maximum(move, 0)
        stop = np.maximum(np.minimum(move + source.shape, shape), start)
        if np.all(stop > start):
            to, at = (tuple(map(slice, start - by, stop - by)) for by in (0, move))
            target[to] = source[at]
    return out


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the y and x frequencies of ``rfft2``, in cycles per pixel, as a column and a row."""
    return np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])[None, :]


def phase_ramps(shape: tuple[int, ...], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return, for each (x, y), the factor that shifts an image by it when applied to its rfft2."""
    rows, columns = (
        np.exp(-2j * np.pi * cycles * np.reshape(move, (-1, 1, 1))).astype(np.complex64)
        for cycles, move in zip(frequencies(shape), (y, x), strict=True)
    )
    return rows * columns


def smoothed_spectrum(values: np.ndarray, sigma: float) -> np.ndarray:
    """Return a real quantity on the grid of ``rfft2``, averaged over neighbouring frequencies."""
    return ndimage.gaussian_filter(values, sigma, mode=("wrap", "mirror"))
