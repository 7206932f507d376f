"""``emccdproc plan``"""

from __future__ import annotations

from argparse import Namespace

import emccdproc as em

from . import files
from .camera import camera


def run(args: Namespace) -> None:
    """Print the signal-to-noise ratio against frame rate, and a recommendation."""
    files.check_outputs(args, [args.model])
    model = camera(args)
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
