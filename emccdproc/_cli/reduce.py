"""``emccdproc calibrate``, ``count`` and ``lucky``"""

from __future__ import annotations

import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from astropy.nddata import CCDData

import emccdproc as em

from .._errors import FileError, InputError
from .._frames import FEWEST_IN_BATCH, FrameStream, open_frames
from .._frames.files import find_files
from . import files

_CALIBRATION_FLAGS = ("region", "mask", "conversion_gain", "nominal_gain", "stages", "readout")


def calibrate(args: Namespace) -> None:
    """Write a model."""
    files.load_instruments(args.instruments)
    paths = [path for given in args.darks for path in find_files(given)]
    bias = args.bias and files.number_or_path(args.bias)
    unlit = find_files(bias) if isinstance(bias, str) else []
    files.check_outputs(args, [*paths, *unlit, args.mask, args.instruments])
    if args.photon_transfer:
        _refuse(args, ("region", "overscan", "readout"), "with --photon-transfer")
        if bias is None:
            raise InputError("--photon-transfer needs --bias: a level in adu, or unlit frames.")
        options = _register_options(args)
        model = em.calibrate_photon_transfer(
            paths, bias=bias, read_noise=args.read_noise, **options
        )
    else:
        _refuse(args, ("bias", "read_noise"), "without --photon-transfer")
        model = _calibrated(args, paths)
    _show(model)
    model.write(args.output, overwrite=args.overwrite)
    print(f"Wrote {args.output}")
    files.write_figure(
        args.plot,
        lambda plots, fig: plots.calibration_figure(model, fig=fig),
        overwrite=args.overwrite,
    )


def count(args: Namespace) -> None:
    """Write the flux."""
    stream, strategy, model, options = _prepare(args, light="auto")
    with _client(args.scheduler) as client, _progress() as progress:
        image = em.count_photons(
            stream,
            model,
            strategy,
            frames_per_bin=args.frames_per_bin,
            client=client,
            progress=progress,
            **options,
        )
    hdus = files.image_hdus(image)
    if args.frames_per_bin:
        hdus.append(files.table_hdu(em.bin_times(image), "BINS"))
    print(_summary(image, options["dark"]))
    files.write_fits(args.output, hdus, overwrite=args.overwrite)
    files.write_figure(
        args.plot, lambda plots, fig: plots.result_figure(image, fig=fig), overwrite=args.overwrite
    )


def lucky(args: Namespace) -> None:
    """Write the lucky images, the long exposure and the frame table."""
    stream, strategy, model, options = _prepare(args, light="varying")
    for name in ("keep", "guide", "oversample", "fwhm", "search_radius"):
        options[name] = getattr(args, name)
    with _progress() as progress:
        result = em.lucky_image(stream, model, strategy, progress=progress, **options)
    meta = result.frames.meta
    print(
        f"Guide star at x = {meta['mean_x']:.1f}, y = {meta['mean_y']:.1f}; "
        f"speckles {meta['fwhm']:.1f} pixels wide"
    )
    print(_summary(result.image))
    write_lucky(result, args.output, args.plot, overwrite=args.overwrite)


def write_lucky(result: em.LuckyResult, output: Any, plot: Any, *, overwrite: bool) -> None:
    """The first image is the primary one."""
    hdus = []
    for number, image in enumerate(result.images.values(), 1):
        hdus += files.image_hdus(image, f"_{number}" if number > 1 else "")
    hdus += [
        *files.image_hdus(result.long_exposure, "_LONG"),
        files.table_hdu(result.frames, "FRAMES"),
    ]
    files.write_fits(output, hdus, overwrite=overwrite)
    files.write_figure(
        plot, lambda plots, fig: plots.lucky_figure(result, fig=fig), overwrite=overwrite
    )


def _prepare(
    args: Namespace, light: str
) -> tuple[FrameStream, Any, em.EMGainModel, dict[str, Any]]:
    """The frames, strategy and model, and the options that counting and lucky imaging share."""
    from .._conditioning.checks import check_countable, check_darks

    files.load_instruments(args.instruments)
    strategy, stream = _strategy(args, light), open_frames(args.frames)
    check_countable(stream)
    darks = args.darks and open_frames(args.darks)
    inputs = [
        *stream.paths,
        *(darks.paths if darks else []),
        args.model,
        args.mask,
        args.instruments,
    ]
    files.check_outputs(args, inputs)
    if args.model:
        _refuse(args, _CALIBRATION_FLAGS, "with --model")
        model = em.EMGainModel.read(args.model)
    else:
        if darks:
            if shared := set(map(os.path.realpath, darks.paths)) & set(
                map(os.path.realpath, stream.paths)
            ):
                raise InputError(
                    f"{shared.pop()} is given as both frames and darks, which would subtract its "
                    "light. With no darks, use --self-calibrate."
                )
            check_darks(darks, stream)
        else:
            _refuse(args, ("subtract_dark",), "with --self-calibrate")
        model = _calibrated(args, darks or stream)
        _show(model)
    if args.saturation is not None:
        model = model.replace(saturation=args.saturation)
    options = {
        "overscan": args.overscan,
        "trim": args.trim,
        "drift": None if args.drift == "none" else args.drift,
        "cosmic_rays": not args.no_cosmic_rays,
        "threads": args.threads,
    }
    dark: Any = model.dark_charge if darks or args.subtract_dark else None
    if darks and model.meta["n_frames"] >= FEWEST_IN_BATCH:
        dark = em.master_dark(darks, model, strategy, **options)
    return stream, strategy, model, options | {"dark": dark}


def _strategy(args: Namespace, light: str) -> Any:
    if args.strategy == "optimal":
        _refuse(args, ("threshold",), "with the optimal strategy")
        return em.Optimal({"auto": None, "steady": True, "varying": False}[args.light or light])
    _refuse(args, ("light",), f"with {args.strategy}")
    if args.strategy.startswith("analog"):
        _refuse(args, ("threshold",), f"with {args.strategy}")
        return em.Analogue()
    kinds: Any = {"pc": em.PhotonCounting, "pp": em.PoissonProbability, "combined": em.Combined}
    return kinds[args.strategy](args.threshold)


def _refuse(args: Namespace, names: tuple[str, ...], when: str) -> None:
    for name in names:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            flag = "calibration-mask" if name == "mask" else name.replace("_", "-")
            raise InputError(f"--{flag} has no effect {when}; leave it out.")


def _register_options(args: Namespace) -> dict[str, Any]:
    return {
        "conversion_gain": args.conversion_gain,
        "nominal_gain": args.nominal_gain,
        "stages": 604 if args.stages is None else args.stages or None,
        "mask": None if args.mask is None else files.read_image(args.mask) != 0,
    }


def _calibrated(args: Namespace, frames: Any) -> em.EMGainModel:
    with _progress() as progress:
        return em.calibrate_gain(
            frames,
            region=args.region or getattr(args, "trim", None),
            overscan=args.overscan,
            drift=None if args.drift == "none" else args.drift,
            readout=args.readout,
            progress=progress,
            **_register_options(args),
        )


def _show(model: em.EMGainModel) -> None:
    print(model)
    if model.errors["response"] > 0.05 * model.response:
        print("The response is known only roughly. More or longer darks would improve it.")


def _summary(image: CCDData, dark: Any = None) -> str:
    meta, good = image.meta, ~image.mask
    frames = np.asarray(em.bin_times(image)["n_frames"]) if image.ndim == 3 else np.ones(1)
    weights = (frames / frames.sum())[:, None, None] * good
    total = np.nansum(weights * image.data)
    variance = np.nansum((weights * image.uncertainty.array) ** 2)
    if isinstance(dark, CCDData):  # its error is the same in every time bin
        between_bins = weights.sum(axis=0) ** 2 - np.sum(weights**2, axis=0)
        variance += np.nansum(between_bins * dark.uncertainty.array**2)
    shared = np.hypot(meta["EMCALREL"] * total, meta["EMCALABS"] * weights.sum())
    error = np.sqrt(variance) * meta.get("EMFINE", 1)
    return (
        f"Counted {meta.get('EMNFRAME', meta['NCOMBINE'])} frames with {meta['EMSTRAT']}\n"
        f"  total: {total:.5g} +/- {error:.3g} (noise) +/- {shared:.3g} (calibration) "
        "electrons per frame\n"
        f"  dark subtracted: {meta['EMDARKSB']}; cosmic rays: {meta['EMCOSMIC']}; pixels masked: "
        f"{np.count_nonzero(image.mask)}, treated as varying: {meta['EMNVARY']}"
    )


@contextmanager
def _progress() -> Iterator[Any]:
    """A progress line on a terminal, from the first half second on."""
    due = time.monotonic() + 0.5

    def show(done: int, total: int | None) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + 0.2
            text = f"{done / total:4.0%} of the frames" if total else f"{done} frames"
            print(f"\x1b[K{text}", end="\r", file=sys.stderr, flush=True)

    try:
        yield show if sys.stderr.isatty() else None
    finally:
        if sys.stderr.isatty():
            print("\x1b[K", end="", file=sys.stderr, flush=True)


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise FileError(
            "--scheduler needs dask. Install it with 'pip install dask[distributed]', or install "
            "emccdproc with its 'dask' extra."
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FileError(f"No dask scheduler answers at {address}: {error}") from None
    with client:
        yield client
