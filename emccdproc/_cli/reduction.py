"""From the flags that reducing commands share to the library's arguments."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

from astropy.nddata import CCDData

import emccdproc as em

from .._counting.cube import Cube
from .._counting.master_dark import best_dark
from .._counting.total import field_total
from .._errors import InputError
from .._io import FrameStream
from .._preprocess.checks import check_countable, check_darks
from . import files
from .camera import with_effects
from .flags.effects import given_effects
from .following import first_frames
from .outputs import keep
from .terminal import progress_line

_CALIBRATION_FLAGS = ("region", "mask", "conversion_gain", "nominal_gain", "stages", "readout")


def prepare(
    args: Namespace, light: str, *, same_exposure: bool = True
) -> tuple[FrameStream, Any, em.EMGainModel, dict[str, Any]]:
    """Return the frames, the strategy, the model and the options that all tasks share.

    ``light`` is the command's default for --light.
    """
    files.load_instruments(args.instruments)
    strategy = _chosen_strategy(args, light)
    if getattr(args, "follow", None) is None:
        stream = files.open_science(args, same_exposure=same_exposure)
    else:
        stream = first_frames(args)
    check_countable(stream)
    darks = files.open_darks(args)
    # A file may stand for others, which a cluster's workers would open unseen.
    keep([*stream.paths, *(darks.paths if darks else [])])
    if args.model:
        refuse(args, _CALIBRATION_FLAGS, "with --model")
        model = em.EMGainModel.read(args.model)
    else:
        if darks:
            if shared := set(map(os.path.realpath, darks.paths)) & set(
                map(os.path.realpath, stream.paths)
            ):
                raise InputError(
                    f"{shared.pop()} is given as both frames and darks, which would subtract its "
                    "light. With no darks, use "
                    + ("--model." if args.command == "flat" else "--self-calibrate.")
                )
            check_darks(darks, stream)
        else:
            refuse(args, ("subtract_dark",), "with --self-calibrate")
        model = calibrated(args, darks or stream, None if darks else args.exclude)
        if model.em_gain == 1 and not darks:
            raise InputError(
                "--self-calibrate needs EM gain: without it, the frames' sky cannot be told from "
                "their bias. Give darks or bias frames with --darks."
            )
        show_model(model)
    model = with_effects(model, args, stream.settings.gain_setting)
    if args.saturation is not None:
        model = model.replace(saturation=args.saturation)
    options = {
        "overscan": args.overscan,
        "trim": args.trim,
        "drift": None if args.drift == "none" else args.drift,
        "cosmic_rays": not args.no_cosmic_rays,
        "mask": None if args.pixel_mask is None else files.read_image(args.pixel_mask) != 0,
        "threads": args.threads,
    }
    dark = model.dark_charge if args.subtract_dark else None
    if darks:
        dark = best_dark(darks, model, strategy, **options)
    options |= {"protect": args.protect, "exclude": args.exclude}
    options["follow_gain"] = {"auto": None, "yes": True, "no": False}[args.follow_gain]
    options["flat"] = args.flat and files.read_flat(args.flat)
    return stream, strategy, model, options | {"dark": dark}


def _chosen_strategy(args: Namespace, light: str) -> Any:
    if args.strategy == "optimal":
        refuse(args, ("threshold",), "with the optimal strategy")
        return em.Optimal({"auto": None, "steady": True, "varying": False}[args.light or light])
    refuse(args, ("light",), f"with {args.strategy}")
    if args.strategy.startswith("analog"):
        refuse(args, ("threshold",), f"with {args.strategy}")
        return em.Analogue()
    kinds: Any = {"pc": em.PhotonCounting, "pp": em.PoissonProbability, "combined": em.Combined}
    return kinds[args.strategy](args.threshold)


def refuse(args: Namespace, names: tuple[str, ...], when: str) -> None:
    """Refuse any of these flags that was given, as it would have no effect."""
    for name in names:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            flag = "calibration-mask" if name == "mask" else name.replace("_", "-")
            raise InputError(f"--{flag} has no effect {when}; leave it out.")


def register_options(args: Namespace) -> dict[str, Any]:
    """Return the arguments that both ways of calibrating take."""
    return {
        "conversion_gain": args.conversion_gain,
        "nominal_gain": args.nominal_gain,
        "stages": 604 if args.stages is None else args.stages or None,
        "mask": None if args.mask is None else files.read_image(args.mask) != 0,
        **given_effects(args),
    }


def calibrated(args: Namespace, frames: Any, exclude: Any) -> em.EMGainModel:
    """Calibrate a model on these darks, with the options that the flags give."""
    with progress_line() as progress:
        return em.calibrate_gain(
            frames,
            region=args.region or getattr(args, "trim", None),
            overscan=args.overscan,
            drift=None if args.drift == "none" else args.drift,
            readout=args.readout,
            exclude=exclude,
            threads=args.threads,
            progress=progress,
            **register_options(args),
        )


def show_model(model: em.EMGainModel) -> None:
    """Print a model."""
    print(model)
    if model.errors.get("response", 0) > 0.05 * model.response:
        print("The response is known only roughly. More or longer darks would improve it.")


def summary(image: CCDData | Cube) -> str:
    """Return a few lines on a result."""
    meta = image.meta
    (total, error, shared), n_masked = (
        image.total() if isinstance(image, Cube) else field_total(image)
    )
    amount = (
        f"{total:.5g} +/- {error:.3g} (noise) +/- {shared:.3g} (calibration) electrons per frame"
        if total or error
        else "none, as no pixel was measured"
    )
    return (
        f"Counted {meta.get('EMNFRAME', meta['NCOMBINE'])} frames with {meta['EMSTRAT']}\n"
        f"  total: {amount}\n"
        f"{_gain_line(meta)}"
        f"  dark subtracted: {meta['EMDARKSB']}; cosmic rays: {meta['EMCOSMIC']}; pixels masked: "
        f"{n_masked}, treated as varying: {meta['EMNVARY']}"
    )


def _gain_line(meta: Any) -> str:
    if "EMGNMEAS" not in meta:
        return ""
    drift = f", varying by {meta['EMGNSPAN']:.3f}" if meta["EMGNSPAN"] else ""
    return (
        f"  gain over the model's: {meta['EMGNMEAS']:.3f} +/- {meta['EMGNERR']:.3f} on the sky; "
        f"{meta['EMGNUSED']:.3f} used{drift}\n"
    )
