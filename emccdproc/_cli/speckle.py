"""``emccdproc speckle``"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import emccdproc as em

from .._io import open_frames
from .._preprocess.checks import check_countable
from . import files
from .outputs import keep
from .reduction import prepare
from .terminal import dask_client, progress_line


def run(args: Namespace) -> None:
    """Write the companions, the contrast curve, the spectra and the image."""
    reference = None
    if args.reference:
        files.load_instruments(args.instruments)
        check_countable(reference := open_frames(files.borrowed_layout(args, args.reference)))
        keep(reference.paths)
    stream, _, model, options = prepare(args, light="varying")
    for name in ("pixel_scale", "orientation", "mirrored", "diffraction_limit", "whole_frame"):
        options[name] = getattr(args, name)
    options |= {"reference": reference, "bispectrum": not args.no_bispectrum}
    with dask_client(args.scheduler) as client, progress_line() as progress:
        result = em.speckle_interferometry(
            stream, model, client=client, progress=progress, **options
        )
    print(result)
    write_speckle(result, args.output, args.plot, overwrite=args.overwrite)


def write_speckle(result: em.SpeckleResult, output: Any, plot: Any, *, overwrite: bool) -> None:
    """Write the result, and its figure if one is named."""
    files.write_result(result, output, overwrite=overwrite)
    files.write_figure(
        plot, lambda plots, fig: plots.speckle_figure(result, fig=fig), overwrite=overwrite
    )
