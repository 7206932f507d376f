"""Faint stars, counted and averaged."""

from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.nddata import CCDData

import emccdproc as em

from ..._simulation.scenes import star_field
from .. import files
from .observing import SKY, aperture_text, observe

_STARS = [(24, 24, 0.2), (72, 24, 0.6), (24, 72, 2.0), (72, 72, 8.0)]


def show(
    camera: em.EMGainModel, model: em.EMGainModel, science: Path, output: Path, plot: Path
) -> None:
    """Observe faint stars, count them with two strategies, and compare with the truth."""
    light, n_frames = star_field((96, 96), _STARS, 1.5), 2000
    observe(light, camera, n_frames, science)
    names = ("analogue", "optimal")
    images = {
        name: em.count_photons(science, model, name, dark=model.dark_charge) for name in names
    }
    files.write_result(images["optimal"], output, overwrite=True)

    def draw(plots: Any, fig: Any) -> None:
        fig.set_size_inches(13, 3.7)
        truth = CCDData(light + SKY, unit=u.electron)
        for ax, (title, image) in zip(
            fig.subplots(1, 3), ({"truth": truth} | images).items(), strict=True
        ):
            plots.plot_image(image, ax=ax, title=title, limits=(0, 0.1))

    files.write_figure(plot, draw, overwrite=True)
    print(f"\n{'Electrons/frame':<18}{'true':>8}  {names[0]:<20}{names[1]}")
    for x, y, flux in _STARS:
        first, second = (aperture_text(image, x, y, 5) for image in images.values())
        print(f"  {f'star at {x}, {y}':<16}{flux:8g}  {first:<20}{second}")
    skies = [image.data[light < 1e-5] for image in images.values()]
    print(f"  {'sky per pixel':<16}{SKY:8g}  {skies[0].mean():<20.4f}{skies[1].mean():.4f}")
    print(f"  {'its scatter':<16}{'':8}  {skies[0].std():<20.4f}{skies[1].std():.4f}")
    print(f"Analogue needs {skies[0].var() / skies[1].var():.1f} times as long for that sky noise.")
