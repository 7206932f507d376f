"""Raw frames of multiple stars, for the tests and benchmarks of speckle interferometry."""

import numpy as np
from scipy import fft

import emccdproc as em

SMEARED = em.EMGainModel(
    response=200, read_noise=10, bias=500, smear=0.1, serial_cic=0.01, dark_charge=0.005
)


def light_of(points, electrons, companions=(), *, blur=None):
    """Images of a point with companions (dx, dy, delta-mag) added; ``electrons`` is their total.

    ``blur`` is a function of the frequencies (ux, uy) that multiplies each frame's transform.
    """
    ux, uy = np.meshgrid(fft.rfftfreq(points.shape[2]), fft.fftfreq(points.shape[1]))
    stars = np.ones(ux.shape, complex)
    for dx, dy, delta_mag in companions:
        stars += 10 ** (-0.4 * delta_mag) * np.exp(-2j * np.pi * (ux * dx + uy * dy))
    stars *= electrons / stars[0, 0] * (blur(ux, uy) if blur else 1)
    return np.maximum(fft.irfft2(fft.rfft2(points) * stars.astype("c8"), points.shape[1:]), 0)


def observe(points, electrons, companions=(), *, blur=None, camera=SMEARED, seed=1, **options):
    """A uint16 cube of `light_of`."""
    light = light_of(points, electrons, companions, blur=blur)
    return em.simulate_frames(light, camera, len(light), seed=seed, **options).data


def measured(result):
    """Rows (dx, dy, delta-mag) of the companions, and rows of their errors."""
    table, names = result.companions, ("dx", "dy", "delta_mag")
    return [np.transpose([table[name + end].value for name in names]) for end in ("", "_err")]
