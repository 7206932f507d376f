"""``emccdproc demo``: from simulated raw files to numbers that can be checked."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData

import emccdproc as em

from .._output import check_output
from .._scenes import speckles, star_field
from . import files
from .reduce import write_lucky

_CAMERA: dict[str, Any] = {
    "response": 200,
    "read_noise": 10,
    "bias": 500,
    "dark_charge": 0.01,
    "serial_cic": 0.02,
}
_STARS = [(24, 24, 0.2), (72, 24, 0.6), (24, 72, 2.0), (72, 72, 8.0)]
_SKY = 0.01


def demo(args: Namespace) -> None:
    """Simulate, calibrate, reduce and compare."""
    folder = Path(args.output).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    names = ["darks.fits", "model.fits", "science.fits", "image.fits", "comparison.png"]
    paths = [folder / (f"lucky-{name}" if args.lucky else name) for name in names]
    for path in paths:
        check_output(path, overwrite=args.overwrite)
    print(
        "Simulating a camera. The first run also compiles, which takes about half a minute.",
        flush=True,
    )
    camera = em.EMGainModel(**_CAMERA)
    darks = em.simulate_frames(0, camera, 1000, shape=(96, 96), exposure=0.02, seed=1)
    files.write_fits(paths[0], files.image_hdus(darks), overwrite=True)
    model = em.calibrate_gain(paths[0])
    model.write(paths[1], overwrite=True)
    print(f"Wrote {paths[1]}\n\n{'Camera':<18}{'true':>8}  recovered")
    for name, true in _CAMERA.items():
        found, error = (
            u.Quantity(v).value.mean() for v in (getattr(model, name), model.errors[name])
        )
        print(f"  {name:<16}{true:8g}  {found:.5g} +/- {error:.2g}")
    print()
    (_double_star if args.lucky else _faint_field)(camera, model, *paths[2:])


def _observe(light: np.ndarray, camera: em.EMGainModel, n_frames: int, path: Path) -> None:
    frames = em.simulate_frames(light + _SKY, camera, n_frames, exposure=0.02, seed=2)
    files.write_fits(path, files.image_hdus(frames), overwrite=True)


def _aperture(image: CCDData, x: float, y: float, radius: float) -> str:
    rows, columns = np.indices(image.shape)
    inside = np.hypot(columns - x, rows - y) <= radius
    error = np.sqrt(np.sum(image.uncertainty.array[inside] ** 2))
    return f"{np.sum(image.data[inside] - _SKY):.3f} +/- {error:.3f}"


def _faint_field(
    camera: em.EMGainModel, model: em.EMGainModel, science: Path, output: Path, plot: Path
) -> None:
    light, n_frames = star_field((96, 96), _STARS, 1.5), 2000
    _observe(light, camera, n_frames, science)
    names = ("analogue", "optimal")
    images = {
        name: em.count_photons(science, model, name, dark=model.dark_charge) for name in names
    }
    files.write_fits(output, files.image_hdus(images["optimal"]), overwrite=True)

    def draw(plots: Any, fig: Any) -> None:
        fig.set_size_inches(13, 3.7)
        truth = CCDData(light + _SKY, unit=u.electron)
        for ax, (title, image) in zip(
            fig.subplots(1, 3), ({"truth": truth} | images).items(), strict=True
        ):
            plots.plot_image(image, ax=ax, title=title, limits=(0, 0.1))

    files.write_figure(plot, draw, overwrite=True)
    print(f"\n{'Electrons/frame':<18}{'true':>8}  {names[0]:<20}{names[1]}")
    for x, y, flux in _STARS:
        first, second = (_aperture(image, x, y, 5) for image in images.values())
        print(f"  {f'star at {x}, {y}':<16}{flux:8g}  {first:<20}{second}")
    skies = [image.data[light < 1e-5] for image in images.values()]
    print(f"  {'sky per pixel':<16}{_SKY:8g}  {skies[0].mean():<20.4f}{skies[1].mean():.4f}")
    print(f"  {'its scatter':<16}{'':8}  {skies[0].std():<20.4f}{skies[1].std():.4f}")
    print(f"Analogue needs {skies[0].var() / skies[1].var():.1f} times as long for that sky noise.")


def _double_star(
    camera: em.EMGainModel, model: em.EMGainModel, science: Path, output: Path, plot: Path
) -> None:
    n_frames, fluxes, offset = 2000, (600, 240), (5, 3)
    point = np.pad(
        speckles(n_frames, 64, 7, np.random.default_rng(3)), [(0, 0), (16, 16), (16, 16)]
    )
    _observe(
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
    print(f"  {'electrons/frame':<16}{sum(fluxes):8g}  {_aperture(image, x, y, 46)}")
    sharpening = np.nanmax(image.data) / result.long_exposure.data.max()
    print(f"The peak is {sharpening:.1f} times the long exposure's.")
