"""``emccdproc simulate``"""

from __future__ import annotations

from argparse import Namespace

import emccdproc as em

from . import files
from .camera import camera


def run(args: Namespace) -> None:
    """Write a cube of raw frames."""
    flux = files.number_or_path(args.flux)
    files.check_outputs(args, [args.model, flux if isinstance(flux, str) else None])
    frames = em.simulate_frames(
        files.read_image(flux) if isinstance(flux, str) else flux,
        camera(args),
        args.n_frames,
        seed=args.seed,
        shape=args.shape,
        exposure=args.exposure,
        speckle=args.speckle,
        cosmic_ray_rate=args.cosmic_ray_rate,
    )
    files.write_result(frames, args.output, overwrite=args.overwrite)
