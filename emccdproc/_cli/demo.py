"""``emccdproc demo``: from simulated raw files to numbers that can be checked."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import astropy.units as u

import emccdproc as em

from .._output import check_output
from . import files
from .demos import double_star, eclipse, faint_field, night, speckle_pair

# The scene of each flag, whose name its files begin with.
_SCENES = {"lucky": double_star, "photometry": eclipse, "speckle": speckle_pair}
_PATIENCE = "Simulating a camera. The first run also compiles, which takes about half a minute."
_CAMERA: dict[str, Any] = {
    "response": 200,
    "read_noise": 10,
    "bias": 500,
    "dark_charge": 0.01,
    "serial_cic": 0.02,
}


def run(args: Namespace) -> None:
    """Simulate, calibrate, reduce and compare."""
    folder = Path(args.output).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    if args.night:
        print(_PATIENCE, flush=True)
        night.show(em.EMGainModel(**_CAMERA), args)
        return
    names = ["darks.fits", "model.fits", "science.fits", "image.fits", "comparison.png"]
    scene = next((name for name in _SCENES if getattr(args, name)), None)
    names[3] = "curve.fits" if args.photometry else names[3]
    paths = [folder / (f"{scene}-{name}" if scene else name) for name in names]
    for path in paths:
        check_output(path, overwrite=args.overwrite)
    print(_PATIENCE, flush=True)
    camera = em.EMGainModel(**_CAMERA)
    darks = em.simulate_frames(0, camera, 1000, shape=(96, 96), exposure=0.02, seed=1)
    files.write_result(darks, paths[0], overwrite=True)
    model = em.calibrate_gain(paths[0])
    model.write(paths[1], overwrite=True)
    print(f"Wrote {paths[1]}\n\n{'Camera':<18}{'true':>8}  recovered")
    for name, true in _CAMERA.items():
        found, error = (
            u.Quantity(v).value.mean() for v in (getattr(model, name), model.errors[name])
        )
        print(f"  {name:<16}{true:8g}  {found:.5g} +/- {error:.2g}")
    print()
    (_SCENES[scene] if scene else faint_field).show(camera, model, *paths[2:])
