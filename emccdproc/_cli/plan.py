"""``emccdproc plan``"""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from astropy.table import QTable

import emccdproc as em

from .._errors import InputError
from . import files
from .camera import camera

_PASSED_ON = (
    *("duration", "snr", "background", "fwhm", "pixels", "em_gains", "dead_time"),
    *("register_capacity", "full_well"),
)


def run(args: Namespace) -> None:
    """Print the signal-to-noise ratio against frame rate, and a recommendation."""
    models, fastest = [camera(args)], [args.max_frame_rate]
    if args.conventional:
        models.append(em.EMGainModel.read(args.conventional))
        own = args.conventional_frame_rate
        fastest.append(args.max_frame_rate if own is None else own)
    elif args.conventional_frame_rate is not None:
        raise InputError("--conventional-frame-rate needs that port's model in --conventional.")
    options = {name: getattr(args, name) for name in _PASSED_ON}
    table = em.theory.plan(models, args.rate, max_frame_rate=fastest, **options)
    print(*map(repr, models), sep="\n")
    _print_plan(table)
    files.write_figure(
        args.plot,
        lambda plots, fig: plots.plot_plan(table, ax=fig.add_subplot()),
        overwrite=args.overwrite,
    )


def _print_plan(table: QTable) -> None:
    advice, ratios = table.meta, table.colnames[2 : table.colnames.index("limit") + 1]
    seconds, label = advice["duration"].value, advice["modes"][advice["mode"]]
    rows = table[table["mode"] == advice["mode"]]
    ratios = [name for name in ratios if not np.isnan(rows[name]).all()]
    print(f"Signal-to-noise ratio in {seconds:.4g} s with {label}:")
    print("".join(f"{name:>11}" for name in ["frames/s", "e-/pixel", *ratios]))
    for row in rows[::9]:
        cells = "".join(f"{row[name]:11.3g}" for name in ratios)
        start = f"{row['frame_rate'].value:11.3g}{row['flux'].value:11.3g}"
        print(start + (cells if row["limit"] > 0 else "    too near saturation"))
    if len(advice["modes"]) > 1:
        print("The best of each mode:")
        for index, name in enumerate(advice["modes"]):
            own = table[table["mode"] == index]
            best = own[np.argmax(own["optimal"])]
            text = f"{best['optimal']:.3g} at {best['frame_rate'].value:.3g} frames per second"
            print(f"  {name:<16}{text if best['optimal'] > 0 else 'too near saturation'}")
    print(
        f"Recommended: {advice['strategy']} at {advice['frame_rate'].value:.3g} frames per second "
        f"with {label}, for a signal-to-noise ratio of {advice['signal_to_noise']:.3g} in "
        f"{seconds:.4g} s."
    )
    gain = advice["signal_to_noise"] / table["analogue"].max() - 1
    print(f"That is the slowest rate within 1 % of the best, and {gain:+.0%} over analogue's best.")
    print(
        f"The brightest pixel gets {advice['peak'].value:.4g} electrons per frame, and saturates "
        f"at {advice['saturation'].value:.4g}."
    )
