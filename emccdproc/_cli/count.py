"""``emccdproc count``"""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from .._counting.count import count, parse_binning
from .._counting.cube import Cube
from .._errors import InputError
from .._io import FrameStream
from .._io.cards import set_cards
from .._io.phases import phase_groups
from .._observation import Observation
from . import files
from .place import on_the_sky
from .reduction import prepare, summary
from .terminal import dask_client, progress_line


def run(args: Namespace) -> None:
    """Write the flux. Time bins wait in scratch files beside it, so they need not fit in memory."""
    stream, strategy, model, options = prepare(args, light="auto")
    binning = parse_binning(stream, args.frames_per_bin, _groups(args, stream))
    folder = Path(args.output).expanduser().parent
    with dask_client(args.scheduler) as client, progress_line() as progress:
        options |= {"client": client, "progress": progress, "binning": binning}
        result = count(
            Observation.of(stream, model, options, read_again=True),
            strategy,
            binning,
            folder,
            align=args.align,
        )
    if args.fold:
        set_cards(result.meta, EMPERIOD=args.fold[0], EMNPHASE=int(args.fold[1]))
        set_cards(result.meta, EMEPOCH=args.epoch or "0", EMPDOT=args.period_derivative or 0.0)
    print(summary(result))
    if isinstance(result, Cube):
        result.write(args.output, overwrite=args.overwrite)
        print(f"Wrote {args.output}")
    else:
        files.write_result(result, args.output, overwrite=args.overwrite)

    def draw(plots: Any, fig: Any) -> None:
        if isinstance(result, Cube) and "EMNGROUP" in result.meta:
            plots.groups_figure(result.to_ccddata(), fig=fig)
        elif isinstance(result, Cube):
            from ..plots._images import bins_figure

            bins_figure(*result.overview(), fig)
        else:
            plots.result_figure(result, fig=fig)

    files.write_figure(args.plot, draw, overwrite=args.overwrite)


def _groups(args: Namespace, stream: FrameStream) -> Any:
    """Return the ``groups`` argument that the flags ask for."""
    if args.fold is None:
        for name in ("epoch", "period_derivative", "site", "coordinates"):
            if getattr(args, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} is of use only with --fold.")
        return args.group_by
    period, n_bins = args.fold
    return phase_groups(
        stream,
        period,
        files.number_or_path(args.epoch or "0"),
        int(n_bins) if n_bins.is_integer() else n_bins,
        period_derivative=args.period_derivative or 0.0,
        site=args.site,
        coordinates=on_the_sky(args.coordinates),
    )
