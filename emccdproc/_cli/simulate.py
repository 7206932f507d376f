"""``emccdproc simulate``"""

from __future__ import annotations

from argparse import Namespace

import emccdproc as em

from . import files
from .camera import camera, with_effects


def run(args: Namespace) -> None:
    """Write a cube of raw frames."""
    flux = files.number_or_path(args.flux)
    serial = {name: getattr(args, name) for name in ("smear", "smear_tail", "readout")}
    model = camera(args).replace(**{k: v for k, v in serial.items() if v is not None})
    frames = em.simulate_frames(
        files.read_image(flux) if isinstance(flux, str) else flux,
        with_effects(model, args),
        args.n_frames,
        seed=args.seed,
        shape=args.shape,
        exposure=args.exposure,
        speckle=args.speckle,
        cosmic_ray_rate=args.cosmic_ray_rate,
    )
    files.write_result(frames, args.output, overwrite=args.overwrite)
