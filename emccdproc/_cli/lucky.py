"""``emccdproc lucky``"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import emccdproc as em

from . import files
from .reduction import prepare, summary
from .terminal import dask_client, progress_line


def run(args: Namespace) -> None:
    """Write the lucky images, the long exposure and the frame table."""
    stream, strategy, model, options = prepare(args, light="varying")
    for name in ("keep", "selection", "guide", "align", "oversample", "fwhm", "search_radius"):
        options[name] = getattr(args, name)
    with dask_client(args.scheduler) as client, progress_line() as progress:
        result = em.lucky_image(
            stream, model, strategy, client=client, progress=progress, **options
        )
    print(_guide_line(result))
    print(summary(result.image))
    write_lucky(result, args.output, args.plot, overwrite=args.overwrite)


def _guide_line(result: em.LuckyResult) -> str:
    """Return a line that says what the frames were aligned on."""
    meta = result.frames.meta
    place = f"at x = {meta['mean_x']:.1f}, y = {meta['mean_y']:.1f}"
    if meta["align"] == "reference":
        return f"Extended target {place}, {meta['width']:.0f} pixels wide; aligned on its own image"
    group = f", the brightest of {meta['n_stars']} close stars" if meta["n_stars"] > 1 else ""
    return (
        f"Guide star {place}{group}; speckles {meta['fwhm']:.1f} pixels wide; "
        f"core inflated {result.image.meta['EMINFLAT']:.0%} by its own noise"
    )


def write_lucky(result: em.LuckyResult, output: Any, plot: Any, *, overwrite: bool) -> None:
    """Write the result, and its figure if one is named."""
    files.write_result(result, output, overwrite=overwrite)
    files.write_figure(
        plot, lambda plots, fig: plots.lucky_figure(result, fig=fig), overwrite=overwrite
    )
