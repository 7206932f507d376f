"""``emccdproc count``"""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from .._counting.count import count
from .._counting.cube import Cube
from .._observation import Observation
from . import files
from .reduction import prepare, summary
from .terminal import dask_client, progress_line


def run(args: Namespace) -> None:
    """Write the flux. Time bins wait in scratch files beside it, so they need not fit in memory."""
    stream, strategy, model, options = prepare(args, light="auto")
    folder = Path(args.output).expanduser().parent
    with dask_client(args.scheduler) as client, progress_line() as progress:
        options |= {"client": client, "progress": progress}
        result = count(
            Observation.of(stream, model, options, read_again=True),
            strategy,
            args.frames_per_bin,
            folder,
            align=args.align,
        )
    print(summary(result))
    if isinstance(result, Cube):
        result.write(args.output, overwrite=args.overwrite)
        print(f"Wrote {args.output}")
    else:
        files.write_result(result, args.output, overwrite=args.overwrite)

    def draw(plots: Any, fig: Any) -> None:
        if isinstance(result, Cube):
            from ..plots._images import bins_figure

            bins_figure(*result.overview(), fig)
        else:
            plots.result_figure(result, fig=fig)

    files.write_figure(args.plot, draw, overwrite=args.overwrite)
