"""``emccdproc calibrate``"""

from __future__ import annotations

from argparse import Namespace

import emccdproc as em

from .._errors import InputError
from .._io.files import find_files
from . import files
from .camera import with_effects
from .reduction import calibrated, refuse, register_options, show_model


def run(args: Namespace) -> None:
    """Write a model."""
    files.load_instruments(args.instruments)
    raw = bool(args.raw_shape)
    paths = [path for given in args.darks for path in find_files(given, raw=raw)]
    bias = args.bias and files.number_or_path(args.bias)
    unlit = find_files(bias, raw=raw) if isinstance(bias, str) else []
    if args.photon_transfer:
        refuse(
            args, ("region", "overscan", "readout", "exclude", "threads"), "with --photon-transfer"
        )
        if args.drift == "row":
            refuse(args, ("drift",), "with --photon-transfer")
        if bias is None:
            raise InputError("--photon-transfer needs --bias: a level in adu, or unlit frames.")
        options = register_options(args)
        model = em.calibrate_photon_transfer(
            files.layout_series(args, paths),
            bias=files.borrowed_layout(args, unlit) if unlit else bias,
            read_noise=args.read_noise,
            **options,
        )
    else:
        refuse(args, ("bias", "read_noise"), "without --photon-transfer")
        model = calibrated(args, files.layout_series(args, paths), args.exclude)
    model = with_effects(model, args)
    show_model(model)
    model.write(args.output, overwrite=args.overwrite)
    print(f"Wrote {args.output}")
    files.write_figure(
        args.plot,
        lambda plots, fig: plots.calibration_figure(model, fig=fig),
        overwrite=args.overwrite,
    )
