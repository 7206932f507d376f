"""``emccdproc simulate`` and ``plan``"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import emccdproc as em

from . import files

_DEFAULTS: dict[str, Any] = {
    "response": 200,
    "read_noise": 10,
    "bias": 500,
    "dark_charge": 0.005,
    "serial_cic": 0,
}


def _camera(args: Namespace) -> em.EMGainModel:
    given: dict[str, Any] = {k: getattr(args, k) for k in _DEFAULTS if getattr(args, k) is not None}
    if args.model:
        return em.EMGainModel.read(args.model).replace(**given)
    return em.EMGainModel(**(_DEFAULTS | given))


def simulate(args: Namespace) -> None:
    """Write a cube of raw frames."""
    flux = files.number_or_path(args.flux)
    files.check_outputs(args, [args.model, flux if isinstance(flux, str) else None])
    frames = em.simulate_frames(
        files.read_image(flux) if isinstance(flux, str) else flux,
        _camera(args),
        args.n_frames,
        seed=args.seed,
        shape=args.shape,
        exposure=args.exposure,
        speckle=args.speckle,
        cosmic_ray_rate=args.cosmic_ray_rate,
    )
    files.write_fits(args.output, files.image_hdus(frames), overwrite=args.overwrite)


def plan(args: Namespace) -> None:
    """Print the signal-to-noise ratio against frame rate, and a recommendation."""
    files.check_outputs(args, [args.model])
    model = _camera(args)
    names = ("duration", "background", "pixels", "dead_time", "max_frame_rate")
    table = em.theory.plan(model, args.rate, **{name: getattr(args, name) for name in names})
    print(f"{model!r}\nSignal-to-noise ratio in {args.duration:g} s:")
    print("".join(f"{name:>11}" for name in ["frames/s", "e-/pixel", *table.colnames[2:]]))
    for row in table[::9]:
        print("".join(f"{getattr(value, 'value', value):11.3g}" for value in row))
    advice = table.meta
    print(
        f"Recommended: {advice['strategy']} at {advice['frame_rate'].value:.3g} frames per second, "
        f"for a signal-to-noise ratio of {advice['signal_to_noise']:.3g}."
    )
    gain = advice["signal_to_noise"] / table["analogue"].max() - 1
    print(f"That is the slowest rate within 1 % of the best, and {gain:+.0%} over analogue's best.")
    files.write_figure(
        args.plot,
        lambda plots, fig: plots.plot_plan(table, ax=fig.add_subplot()),
        overwrite=args.overwrite,
    )
