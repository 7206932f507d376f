"""``emccdproc linearity``"""

from __future__ import annotations

from argparse import Namespace

import emccdproc as em

from .._io.files import find_files
from . import files


def run(args: Namespace) -> None:
    """Write a table of non-linearity."""
    files.load_instruments(args.instruments)
    paths = [path for given in args.flats for path in find_files(given)]
    table = em.calibrate_nonlinearity(
        paths,
        em.EMGainModel.read(args.model),
        exposures=args.exposures,
        overscan=args.overscan,
        trim=args.trim,
        threads=args.threads,
    )
    print("     adu  correction")
    for signal, correction in zip(table.signal, table.correction, strict=True):
        print(f"{signal:8.0f}  {correction:.4f}")
    table.write(args.output, overwrite=args.overwrite)
    print(f"Wrote {args.output}; give it to other commands as --nonlinearity.")
    files.write_figure(
        args.plot,
        lambda plots, fig: plots.plot_nonlinearity(table, ax=fig.subplots()),
        overwrite=args.overwrite,
    )
