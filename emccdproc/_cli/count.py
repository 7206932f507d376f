"""``emccdproc count``"""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from astropy.nddata import CCDData

from .._counting.count import count, parse_binning
from .._counting.cube import Cube
from .._counting.follow import LiveImage
from .._errors import InputError, NoStarsError
from .._io import FrameStream
from .._io.cards import set_cards
from .._io.growing import GrowingRun
from .._io.phases import phase_groups
from .._observation import Observation
from .._observation.provisional import Provisional
from .._preprocess.memory import release_freed_memory
from . import files
from .following import INTERVAL, Updates, keeping_on_interrupt
from .place import on_the_sky
from .reduction import prepare, summary
from .terminal import dask_client, progress_line

#: An aligned count or a cube is made afresh when the run has grown by this factor, so that all the
#: updates together cost a few counts.
_GROWTH = 1.25


def run(args: Namespace) -> None:
    """Write the flux. Time bins wait in scratch files beside it, so they need not fit in memory."""
    stream, strategy, model, options = prepare(args, light="auto")
    folder = Path(args.output).expanduser().parent
    with dask_client(args.scheduler) as client, progress_line() as progress:
        options |= {"client": client, "progress": progress}

        def count_all(stream: FrameStream) -> CCDData | Cube:
            binning = parse_binning(stream, args.frames_per_bin, _groups(args, stream))
            given = options | {"binning": binning}
            observation = Observation.of(stream, model, given, read_again=True)
            result = count(observation, strategy, binning, folder, align=args.align)
            if args.fold:
                fold = {"EMPERIOD": args.fold[0], "EMNPHASE": int(args.fold[1])}
                fold |= {"EMEPOCH": args.epoch or "0", "EMPDOT": args.period_derivative or 0.0}
                set_cards(result.meta, **fold)
            return result

        if args.follow is not None:
            live = None
            if not (args.align or args.frames_per_bin or args.group_by or args.fold):
                live = LiveImage(Observation.of(stream, model, options, read_again=True), strategy)
            _follow(args, count_all if live is None else live.update, afresh=live is None)
            del live  # the final count needs the memory of its sums
            release_freed_memory(math.prod(stream.shape))
            stream, args.overwrite = files.open_science(args), True
        result = count_all(stream)
    print(summary(result))
    _write(result, args.output, overwrite=args.overwrite)
    files.write_figure(args.plot, partial(_draw, result), overwrite=args.overwrite)


def _follow(args: Namespace, update: Callable[[Any], CCDData | Cube], *, afresh: bool) -> None:
    """Replace the outputs while the run grows. An update may count all frames ``afresh``."""
    if args.group_by:
        raise InputError("--group-by needs the labels of the whole run, so it cannot --follow.")
    growing = GrowingRun(files.science_series(args, args.frames), args.follow)
    provisional, updates, due = Provisional(), Updates(args), 0.0
    with keeping_on_interrupt(lambda: " ".join(provisional.messages)):
        for stream in growing.updates(INTERVAL):
            if len(stream) < due:
                continue
            due = _GROWTH * len(stream) * afresh
            with provisional.update(), suppress(NoStarsError):
                result = update(stream)
                write = partial(_write, result, args.output, overwrite=True)
                updates.show(len(stream), write, partial(_draw, result))
                del result, write  # or they would be held during the next update


def _write(result: CCDData | Cube, path: str, *, overwrite: bool) -> None:
    if isinstance(result, Cube):
        result.write(path, overwrite=overwrite)
        print(f"Wrote {path}")
    else:
        files.write_result(result, path, overwrite=overwrite)


def _draw(result: CCDData | Cube, plots: Any, fig: Any) -> None:
    if isinstance(result, Cube) and "EMNGROUP" in result.meta:
        plots.groups_figure(result.to_ccddata(), fig=fig)
    elif isinstance(result, Cube):
        from ..plots._images import bins_figure

        bins_figure(*result.overview(), fig)
    else:
        plots.result_figure(result, fig=fig)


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
