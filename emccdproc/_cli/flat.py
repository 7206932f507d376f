"""``emccdproc flat``"""

from __future__ import annotations

from argparse import Namespace

import emccdproc as em

from . import files
from .reduction import prepare
from .terminal import dask_client, progress_line


def run(args: Namespace) -> None:
    """Write the flat, and say how precise it is."""
    stream, _, model, options = prepare(args, light="auto", same_exposure=False)
    del options["flat"]
    with dask_client(args.scheduler) as client, progress_line() as progress:
        flat = em.master_flat(stream, model, **options, client=client, progress=progress)
    meta = flat.meta
    print(
        f"Made a flat from {meta['NCOMBINE']} frames of {meta['EMFLLOW']:.4g} to "
        f"{meta['EMFLHIGH']:.4g} electrons per pixel\n"
        f"  precision: {meta['EMFLPREC']:.2%} per pixel\n"
        f"  dark subtracted: {meta['EMDARKSB']}; samples left out under stars: "
        f"{meta['EMFLREJ']:.1%}; pixels masked: {flat.mask.sum()}"
    )
    files.write_result(flat, args.output, overwrite=args.overwrite)
    files.write_figure(
        args.plot, lambda plots, fig: plots.flat_figure(flat, fig=fig), overwrite=args.overwrite
    )
