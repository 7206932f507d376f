"""Kolmogorov speckle from hcipy, and planets, for the tests and benchmarks of lucky imaging."""

import hcipy
import numpy as np
from scipy import ndimage


def speckle_images(n_frames, *, size=64, d_over_r0=7, seed=1):
    """Nyquist-sampled short exposures of a point, each summing to 1."""
    grid = hcipy.make_pupil_grid(size // 2, 1.0)
    pupil = np.asarray(hcipy.make_circular_aperture(1.0)(grid).shaped)
    layer = hcipy.FiniteAtmosphericLayer(
        grid,
        hcipy.Cn_squared_from_fried_parameter(1 / d_over_r0, 1.0),
        L0=100,
        oversampling=4,
        seed=seed,
    )
    images = np.empty((n_frames, size, size), np.float32)
    for image in images:
        layer.reset(make_independent_realization=True)
        field = pupil * np.exp(1j * np.asarray(layer.phase_for(1.0).shaped))
        power = np.abs(np.fft.fftshift(np.fft.fft2(field, (size, size)))) ** 2
        image[:] = power / power.sum()
    return images


def double_star(images, guide, companion, sky=0.02):
    """Two stars one image apart in x, with room around them."""
    field = np.concatenate([guide * images, companion * images], axis=2)
    return np.pad(field, [(0, 0), (16, 48), (16, 16)]) + np.float32(sky)


def ideal_stack(images, keep):
    """The frames with the highest peaks, aligned on them."""
    flat = images.reshape(len(images), -1)
    best = np.argsort(-flat.max(axis=1))[: round(keep * len(images))]
    peaks = np.transpose(np.unravel_index(flat[best].argmax(axis=1), images.shape[1:]))
    centre = np.array(images.shape[1:]) // 2
    return np.mean(
        [np.roll(images[i], centre - p, (0, 1)) for i, p in zip(best, peaks, strict=True)], axis=0
    )


def stack_as_chosen(images, table):
    """The noiseless images, selected and shifted as a frame table says."""
    kept = table[table["kept"]]
    moves = zip(kept["frame"], kept["shift"].value.astype(int), strict=True)
    return np.mean([np.roll(images[frame], shift, (1, 0)) for frame, shift in moves], axis=0)


def close_stars(images, *stars):
    """The images added up for stars of (flux, dx, dy), on a faint sky."""
    return 0.02 + sum(flux * np.roll(images, (dy, dx), (1, 2)) for flux, dx, dy in stars)


def core_height(image, dx=0, dy=0):
    """The mean of 3 x 3 pixels at an offset from the guide star, above the halo around them."""
    y, x = np.indices(image.shape)
    radius = np.hypot(x - image.meta["EMGUIDEX"] - dx, y - image.meta["EMGUIDEY"] - dy)
    return image.data[radius < 1.5].mean() - np.median(image.data[(radius > 2) & (radius < 3.3)])


def banded_planet(size=96, radius=20, level=5.0):
    y, x = np.indices((size, size))
    return level * (np.hypot(x - size // 2, y - size // 2) < radius) * (1 + 0.3 * np.sin(y / 1.5))


def through_seeing(scene, n_frames, *, motion=2.5, blur=(0.7, 3), seed=1):
    """A scene blurred and moved at random, with each frame's (x, y) shift and blur."""
    rng = np.random.default_rng(seed)
    blurs, shifts = rng.uniform(*blur, n_frames), rng.normal(0, motion, (n_frames, 2))
    spectrum = np.fft.fft2(scene)
    light = [
        np.fft.ifft2(ndimage.fourier_shift(ndimage.fourier_gaussian(spectrum, b), s[::-1])).real
        for b, s in zip(blurs, shifts, strict=True)
    ]
    return np.maximum(light, 0), shifts, blurs


def alignment_error(table, shifts):
    """The rms error of the kept frames' positions, each way, in pixels."""
    found = np.column_stack([table["x"].value, table["y"].value])
    return np.sqrt(np.var((found - shifts)[table["kept"]], axis=0).mean())
