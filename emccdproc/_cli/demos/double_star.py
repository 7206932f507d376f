"""A close double, split by lucky imaging."""

from pathlib import Path

import numpy as np

import emccdproc as em

from ..._simulation.scenes import speckles
from ..lucky import write_lucky
from .observing import aperture_text, observe


def show(
    camera: em.EMGainModel, model: em.EMGainModel, science: Path, output: Path, plot: Path
) -> None:
    """Observe a close double, make its lucky image, and compare with the truth."""
    n_frames, fluxes, offset = 2000, (600, 240), (5, 3)
    point = np.pad(
        speckles(n_frames, 64, 7, np.random.default_rng(3)), [(0, 0), (16, 16), (16, 16)]
    )
    observe(
        fluxes[0] * point + fluxes[1] * np.roll(point, offset, (2, 1)), camera, n_frames, science
    )
    result = em.lucky_image(science, model, keep=0.05, dark=model.dark_charge)
    write_lucky(result, output, plot, overwrite=True)
    image = result.image
    x, y = round(image.meta["EMGUIDEX"]), round(image.meta["EMGUIDEY"])
    rows, columns = np.indices(image.shape)
    # Whatever is not mirrored through the guide star is the companion.
    excess = np.nan_to_num(image.data - image.data[(2 * y - rows) % 96, (2 * x - columns) % 96])
    row, column = np.unravel_index(np.argmax(excess), excess.shape)
    print(f"\n{'Double star':<18}{'true':>8}  recovered")
    print(f"  {'offset in x, y':<16}{f'{offset[0]}, {offset[1]}':>8}  {column - x}, {row - y}")
    print(f"  {'electrons/frame':<16}{sum(fluxes):8g}  {aperture_text(image, x, y, 46)}")
    sharpening = np.nanmax(image.data) / result.long_exposure.data.max()
    print(f"The peak is {sharpening:.1f} times the long exposure's.")
