"""``emccdproc count``"""

from __future__ import annotations

from argparse import Namespace

import emccdproc as em

from . import files
from .reduction import prepare, summary
from .terminal import dask_client, progress_line


def run(args: Namespace) -> None:
    """Write the flux."""
    stream, strategy, model, options = prepare(args, light="auto")
    with dask_client(args.scheduler) as client, progress_line() as progress:
        image = em.count_photons(
            stream,
            model,
            strategy,
            frames_per_bin=args.frames_per_bin,
            client=client,
            progress=progress,
            **options,
        )
    print(summary(image))
    files.write_result(image, args.output, overwrite=args.overwrite)
    files.write_figure(
        args.plot, lambda plots, fig: plots.result_figure(image, fig=fig), overwrite=args.overwrite
    )
