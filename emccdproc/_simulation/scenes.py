"""The light that the demos observe, in electrons per pixel per frame."""

from collections.abc import Sequence

import numpy as np


def star_field(
    shape: tuple[int, int], stars: Sequence[tuple[float, float, float]], sigma: float
) -> np.ndarray:
    """Return an image of Gaussian stars, each given as (x, y, total flux)."""
    y, x = np.indices(shape)
    profiles = (
        flux * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * sigma**2)) for a, b, flux in stars
    )
    return np.sum(list(profiles), axis=0) / (2 * np.pi * sigma**2)


def speckles(n_frames: int, size: int, d_over_r0: float, rng: np.random.Generator) -> np.ndarray:
    """Return Nyquist-sampled images of a star through Kolmogorov turbulence, each summing to 1."""
    across = size // 2
    y, x = np.indices((across, across)) - (across - 1) / 2
    pupil = np.hypot(x, y) <= across / 2
    # Each phase screen is four pupils wide and gives sixteen of them.
    cycles = np.hypot(*np.ix_(*[np.fft.fftfreq(4 * across, 1 / across)] * 2))
    cycles[0, 0] = np.inf
    amplitude = np.sqrt(0.023 * d_over_r0 ** (5 / 3) * cycles ** (-11 / 3)) / 4
    images = np.empty((n_frames, size, size), np.float32)
    for start in range(0, n_frames, 16):
        white = rng.normal(size=cycles.shape) + 1j * rng.normal(size=cycles.shape)
        screen = np.fft.fft2(amplitude * white).real
        phases = screen.reshape(4, across, 4, across).swapaxes(1, 2).reshape(16, across, across)
        power = np.abs(np.fft.fft2(pupil * np.exp(1j * phases), (size, size))) ** 2
        images[start : start + 16] = np.fft.fftshift(power, axes=(1, 2))[: n_frames - start]
    return images / images.sum(axis=(1, 2), keepdims=True)
