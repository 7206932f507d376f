"""The files that commands read beside frames, and the ones that they write."""

from __future__ import annotations

import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import emccdproc as em

from .._errors import InputError
from .._io import open_frames
from .._io.extensions import split_extension
from .._io.instruments import Instrument, register_instrument
from .._output import PathLike, atomic_output, check_output

_FIGURE_TYPES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_outputs(args: Any, inputs: Iterable[str | None]) -> None:
    """Refuse the output and the figure before any work is done."""
    output, plot = getattr(args, "output", None), getattr(args, "plot", None)
    for path in (output, plot):
        if path is not None:
            check_output(
                path, overwrite=args.overwrite, inputs=[split_extension(p)[0] for p in inputs if p]
            )
    if output and Path(output).suffix.lower() in _FIGURE_TYPES:
        raise InputError(f"The output is a FITS file, not {output}. For a figure, give --plot.")
    if plot and Path(plot).suffix.lower() not in _FIGURE_TYPES:
        raise InputError(f"{plot} must end in one of {', '.join(_FIGURE_TYPES)}.")
    if plot and output and Path(plot).resolve() == Path(output).resolve():
        raise InputError(f"{plot} is named for both the output and the figure.")


def load_instruments(path: str | None) -> None:
    """Register each table of a TOML file, whose keys are the arguments of `Instrument`."""
    if path is not None:
        try:
            for name, entry in tomllib.loads(Path(path).read_text("utf-8-sig")).items():
                register_instrument(Instrument(name, **entry))
        except (TypeError, UnicodeError, tomllib.TOMLDecodeError) as error:
            raise InputError(f"{path} is not a TOML file of instruments: {error}") from None


def read_image(path: str) -> np.ndarray:
    """The values in a file: an image if it holds one, and else a cube."""
    cube = np.concatenate([batch.load().data for batch in open_frames(path).batches(64)])
    return cube[0] if len(cube) == 1 else cube


def number_or_path(text: str) -> float | str:
    """A flag's value as a number, if it is one."""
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
