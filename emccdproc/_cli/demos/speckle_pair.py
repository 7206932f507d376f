"""A close pair, measured by speckle interferometry."""

from pathlib import Path

import numpy as np
from scipy import fft, ndimage

import emccdproc as em

from ..._simulation.scenes import speckles
from ..speckle import write_speckle
from .observing import observe


def show(
    camera: em.EMGainModel, model: em.EMGainModel, science: Path, output: Path, plot: Path
) -> None:
    """Observe a pair that the seeing hides, measure it, and compare with the truth."""
    n_frames, electrons, truth = 1000, 2000, {"dx": 4.3, "dy": -2.6, "delta_mag": 1.5}
    primary = electrons * speckles(n_frames, 96, 10, np.random.default_rng(3))
    moved = ndimage.fourier_shift(fft.rfft2(primary), (0, truth["dy"], truth["dx"]), n=96)
    companion = 10 ** (-0.4 * truth["delta_mag"]) * np.maximum(fft.irfft2(moved), 0)
    observe(primary + companion, camera, n_frames, science)
    result = em.speckle_interferometry(science, model, pixel_scale=0.01)
    write_speckle(result, output, plot, overwrite=True)
    print(f"\n{'Companion':<18}{'true':>8}  recovered")
    for row in result.companions:
        for name, true in truth.items():
            found, error = row[name].value, row[f"{name}_err"].value
            print(f"  {name:<16}{true:8g}  {found:.3f} +/- {error:.3f}")
