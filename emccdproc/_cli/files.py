"""The files that commands read, and the ones that they write."""

from __future__ import annotations

import sys
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import CCDData

import emccdproc as em

from .._errors import InputError
from .._io import FrameStream, open_frames
from .._io.instruments import instrument_from_table, register_instrument
from .._io.order import unscrambled
from .._io.series import FrameSeries, borrowed
from .._output import PathLike, atomic_output
from .._text import read_text


def layout_series(args: Any, frames: Any, **facts: Any) -> FrameSeries:
    """Return a `FrameSeries` that reads frames as the flags of the group "files" say."""
    if args.raw_shape is None and (args.raw_dtype or args.raw_offset is not None):
        raise InputError("--raw-dtype and --raw-offset need --raw-shape too.")
    return FrameSeries(
        frames,
        unit=args.unit,
        dataset=args.dataset,
        position=args.position,
        channel=args.channel,
        shape=args.raw_shape,
        dtype=args.raw_dtype,
        offset=args.raw_offset,
        **facts,
    )


def borrowed_layout(args: Any, frames: Any) -> FrameSeries:
    """Return a `FrameSeries` of darks or the like, using those flags only where they apply."""
    return borrowed(layout_series(args, frames))


def science_series(args: Any, frames: Any) -> FrameSeries:
    """Return a `FrameSeries` with the layout, times and bad pixels that the flags give."""
    times = {name: getattr(args, name) for name in ("start", "exposure", "cycle", "times", "stamp")}
    return layout_series(args, frames, mask=args.bad_pixels, **times)


def open_science(
    args: Any, paths: list[str] | None = None, *, same_exposure: bool = True
) -> FrameStream:
    """Open the command's frames, in numerical order if the shell sorted them as text."""
    paths = args.frames if paths is None else paths
    stream = open_frames(science_series(args, paths), same_exposure=same_exposure)
    order_matters = args.command != "count" or any(
        (args.frames_per_bin, args.group_by, args.fold, args.bad_pixels)
    )
    if order_matters and (pair := stream.scrambled):
        print(
            f"emccdproc: the files were listed with {pair[0]} before {pair[1]}. They are taken in "
            "the order of their numbers.",
            file=sys.stderr,
        )
        return open_frames(science_series(args, unscrambled(paths)), same_exposure=same_exposure)
    return stream


def open_darks(args: Any) -> FrameStream | None:
    """Return the command's darks, if it has any."""
    return open_frames(borrowed_layout(args, args.darks)) if args.darks else None


def load_instruments(path: str | None) -> None:
    """Register each table of a TOML file, whose keys are the arguments of `Instrument`."""
    if path is not None:
        try:
            for name, entry in tomllib.loads(read_text(path)).items():
                register_instrument(instrument_from_table(name, entry))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path} is not a TOML file of instruments: {error}") from None
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None


def read_image(path: str) -> np.ndarray:
    """Return the values in a file: an image if it holds one, and else a cube."""
    cube = np.concatenate([batch.load().data for batch in open_frames(path).batches(64)])
    return cube[0] if len(cube) == 1 else cube


def read_flat(path: str) -> Any:
    """Read a flat field with its header, and also its mask and error if it has a unit."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return CCDData.read(Path(path).expanduser(), format="fits")
    except (OSError, ValueError):
        return CCDData(read_image(path), unit="adu", meta=open_frames(path).header)


def number_or_path(text: str) -> float | str:
    """Return a flag's value as a number, if it is one."""
    try:
        return float(text)
    except ValueError:
        return text


def write_result(result: Any, path: PathLike, *, overwrite: bool) -> None:
    """Write a result, and say so."""
    em.write_result(result, path, overwrite=overwrite)
    print(f"Wrote {path}")


def write_figure(
    path: PathLike | None, draw: Callable[[Any, Any], object], *, overwrite: bool
) -> None:
    """If a figure was asked for, call ``draw(plots, figure)`` and save it."""
    if path is None:
        return
    from matplotlib.figure import Figure

    from .. import plots

    figure = Figure(layout="constrained")
    draw(plots, figure)
    with atomic_output(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, dpi=110)
    print(f"Wrote {path}")
