"""``emccdproc night``"""

from __future__ import annotations

import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path

from .._errors import InputError
from .._night.log import summary_of
from .._night.night import MAX_GAP, Night
from .._night.runs import Run
from .._night.store import LOG, PAGE
from . import files
from .terminal import dask_client, progress_line


def run(args: Namespace) -> int:
    """Reduce the night, or print the plan. The status is 1 if any run could not be reduced."""
    if args.output is None and not args.dry_run:
        raise InputError("Give a folder for the results with -o, or --dry-run for the plan alone.")
    files.load_instruments(args.instruments)
    max_gap = MAX_GAP if args.max_gap is None else args.max_gap
    folder = files.layout_series(args, args.folder)
    night = Night(folder, args.output, args.targets, max_gap, [args.mask, args.instruments])
    night.require_runs()
    for name, reason in night.skipped.items():
        print(f"Skipped {name}: {reason}")
    if args.dry_run:
        for planned in night.runs:
            _show_plan(planned, night)
        night.warn()
        return 0
    arguments = vars(args) | {
        "mask": None if args.mask is None else files.read_image(args.mask) != 0,
        "drift": None if args.drift == "none" else args.drift,
        "cosmic_rays": not args.no_cosmic_rays,
    }
    with dask_client(args.scheduler) as client, progress_line() as progress:
        night.reduce(arguments | {"client": client, "progress": progress}, _show_outcome)
    night.warn()
    counts = Counter(one.status for one in night.runs)
    print(
        f"Runs: {', '.join(f'{count} {status}' for status, count in counts.items())}. "
        f"Results made in this call: {night.n_made}.\n"
        f"Wrote {Path(args.output, LOG)} and {Path(args.output, PAGE)}"
    )
    if n_lost := counts["failed"] + counts["no darks"]:
        print(
            f"emccdproc: error: {n_lost} of the {len(night.runs)} runs could not be reduced in "
            "full. The warnings above and the page give the causes.",
            file=sys.stderr,
        )
    return 1 if n_lost else 0


def _show_plan(run: Run, night: Night) -> None:
    what = run.first.object if run.kind == "light" else run.kind
    print(f"\n{run.name}: {what}, {run.status}{', aborted' * run.aborted}\n  {summary_of(run)}")
    for reason in run.reasons:
        print(f"  {reason}")
    roles = Counter(s.role for s in night.stars if run.kind == "light" and s.is_in(run.first))
    if roles["target"]:
        print(f"  Stars to measure: {', '.join(f'{n} {role}' for role, n in roles.items())}.")


def _show_outcome(run: Run) -> None:
    if sys.stderr.isatty():  # clear the progress line
        print("\x1b[K", end="", file=sys.stderr, flush=True)
    print(f"{run.status:<9}{run.name}: {summary_of(run)}", flush=True)
