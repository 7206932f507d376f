"""What the scenes share."""

from pathlib import Path

import numpy as np
from astropy.nddata import CCDData

import emccdproc as em

from .. import files

SKY = 0.01


def observe(light: np.ndarray, camera: em.EMGainModel, n_frames: int, path: Path) -> None:
    """Simulate frames of this light plus the sky, and write them."""
    frames = em.simulate_frames(light + SKY, camera, n_frames, exposure=0.02, seed=2)
    files.write_result(frames, path, overwrite=True)


def aperture_text(image: CCDData, x: float, y: float, radius: float) -> str:
    """Return the sky-subtracted flux in a circle, with its error, as text."""
    rows, columns = np.indices(image.shape)
    inside = np.hypot(columns - x, rows - y) <= radius
    error = np.sqrt(np.sum(image.uncertainty.array[inside] ** 2))
    return f"{np.sum(image.data[inside] - SKY):.3f} +/- {error:.3f}"
