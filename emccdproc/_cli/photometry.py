"""``emccdproc photometry``"""

from __future__ import annotations

import itertools
import os
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import QTable

import emccdproc as em

from .._errors import InputError
from .._io.header import leniently
from .._output import atomic_output
from .._photometry.live_table import LiveTable
from .._photometry.output import output_format
from . import aavso, files
from .following import INTERVAL, Updates, keeping_on_interrupt
from .place import on_the_sky
from .reduction import prepare, refuse
from .terminal import dask_client, progress_line

_OPTIONS = (
    *("frames_per_bin", "method", "aperture_radius", "search_radius", "fwhm", "sky", "site"),
    *("check", "magnitudes", "time_bin_size", "diameter"),
)
_MOST_LISTED = 20
# The longer side of the finder chart's image.
_CHART_INCHES = 9


def run(args: Namespace) -> None:
    """Write the light curve, or the list of stars."""
    layout = output_format(args.output, args.format)
    if layout == "aavso":
        refuse(args, ("follow",), "for a report to the AAVSO, which needs the finished run")
    given = [*(args.comparison or []), *map(on_the_sky, args.comparison_sky or [])]
    if args.list_stars:
        others = ("comparison", "comparison_sky", "auto_comparisons", "no_tracking", "coordinates")
        refuse(args, (*_OPTIONS, *others, "motion", "format", "scheduler"), "with --list-stars")
        refuse(args, ("check_sky", "follow"), "with --list-stars")
        if args.follow_gain == "yes":
            refuse(args, ("follow_gain",), "with --list-stars")
    elif args.auto_comparisons:
        refuse(args, ("comparison", "comparison_sky", "magnitudes"), "with --auto-comparisons")
    args.check = args.check or on_the_sky(args.check_sky)
    submission = aavso.submission_of(args, layout)
    target = args.target or on_the_sky(args.target_sky)
    coordinates, motion = on_the_sky(args.coordinates), _motion(args.motion)
    stream, _, model, options = prepare(args, light="varying")
    if layout == "aavso":
        aavso.check_header(submission, stream)
    if args.list_stars:
        del options["follow_gain"]
        _list_stars(args, layout, *em.find_stars(stream, model, **options))
        return
    options |= {name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None}
    with dask_client(args.scheduler) as client, progress_line() as progress:
        options |= {
            "comparisons": "auto" if args.auto_comparisons else given,
            "track": not args.no_tracking,
            "motion": motion,
            "coordinates": coordinates,
            "client": client,
            "progress": progress,
        }
        if args.follow is None:
            curve = em.light_curve(stream, model, target, **options)
        else:
            write = partial(em.write_light_curve, format=layout, overwrite=True)
            curve, args.overwrite = _followed(args, model, target, options, layout, write), True
    print(summary(curve))
    write_curve(curve, args.output, args.plot, layout, overwrite=args.overwrite, **vars(submission))


def _followed(
    args: Namespace, model: Any, target: Any, options: dict[str, Any], layout: str, write: Any
) -> QTable:
    """Replace the outputs while the run grows, and return its final curve."""
    frames = files.science_series(args, args.frames)
    curves = em.follow_light_curve(
        frames, model, target, timeout=args.follow, interval=INTERVAL, **options
    )
    table, updates, latest = LiveTable(args.output, layout, write), Updates(args), list[QTable]()

    def draw(plots: Any, fig: Any) -> None:
        plots.photometry_figure(latest[0], fig=fig)

    def save() -> str:
        if not latest:
            return ""
        table.replace(latest[0])
        print(f"Wrote {args.output}, with the first {latest[0]['n_frames'].sum()} frames")
        files.write_figure(args.plot, draw, overwrite=True)
        return str(latest[0].meta.get("warnings", ""))

    with keeping_on_interrupt(save):
        for curve in curves:
            latest[:] = [curve]
            if curve.meta.get("provisional"):
                updates.show(curve["n_frames"].sum(), partial(table.replace, curve), draw)
    return latest[0]


def write_curve(
    curve: QTable, output: Any, plot: Any, layout: str, *, overwrite: bool, **report: Any
) -> None:
    """Write the table, and its figure if one is named.

    If the curve does not suit the layout, it is kept as ECSV and drawn before the error is raised.
    """

    def draw(plots: Any, fig: Any) -> None:
        plots.photometry_figure(curve, fig=fig)

    try:
        em.write_light_curve(curve, output, format=layout, overwrite=overwrite, **report)
    except InputError:
        names = (f"{output}{f'.{n}' if n > 1 else ''}.ecsv" for n in itertools.count(1))
        spare = next(name for name in names if not os.path.lexists(os.path.expanduser(name)))
        em.write_light_curve(curve, spare)
        print(f"Wrote {spare}, as {output} cannot be made")
        files.write_figure(plot, draw, overwrite=overwrite)
        raise
    print(f"Wrote {output}")
    files.write_figure(plot, draw, overwrite=overwrite)


def summary(curve: QTable) -> str:
    """Return a few lines on a light curve."""
    meta = curve.meta
    lines = [
        f"Measured {curve['n_frames'].sum()} frames in {len(curve)} bins ({meta['method']}); "
        f"FWHM {np.median(curve['fwhm'].value):.2f} pixels"
    ]
    for number in range(sum(key.startswith("x") for key in meta)):
        suffix = f"_{number}" if number else ""
        flux, error = (curve[name + suffix].value for name in ("flux", "flux_err"))
        good = np.isfinite(flux)
        level = f"{flux[good].mean():.5g} +/- {np.median(error[good]):.3g}" if good.any() else "no"
        lines.append(
            f"  {f'comparison {number}' if number else 'target'} at x = {meta['x' + suffix]:.1f}, "
            f"y = {meta['y' + suffix]:.1f}: {level} electrons per frame in a bin"
            + (f"; weight {meta['share' + suffix]:.0%}" if number else "")
        )
    if "check_x" in meta:
        lines.append(f"  check star at x = {meta['check_x']:.1f}, y = {meta['check_y']:.1f}")
    for column, name in (("mag", "target"), ("check_mag", "check star")):
        if column in curve.colnames and np.isfinite(curve[column]).any():
            median = np.nanmedian(curve[column].value)
            lines.append(f"  {name}: median {median:.3f} mag, zero point +/- {meta['zperr']:.3f}")
    counts = {flag.name: np.count_nonzero(curve["flags"] & flag) for flag in em.LightCurveFlag}
    flagged = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
    lines.append(f"  flagged bins: {flagged or 'none'}")
    lines.append(f"  all fluxes share a calibration error of {meta['scaleerr']:.1%}")
    if meta.get("scint"):
        lines.append(f"  errors include {meta['scint']:.2%} of scintillation ({meta['scintsrc']})")
    if "assumed" in meta:
        lines.append(f"  assumed: {meta['assumed']}")
    return "\n".join(lines)


def _list_stars(args: Namespace, layout: str, stars: QTable, image: Any) -> None:
    print(f"Found {len(stars)} stars; FWHM {stars.meta['fwhm']:.2f} pixels")
    print(f"{'number':>8}{'x':>8}{'y':>8}{'electrons':>12}")
    for star in stars[:_MOST_LISTED]:
        note = "saturated" if star["saturated"] else "" if star["suitable"] else "no comparison"
        x, y, flux = (star[name].value for name in ("x", "y", "flux"))
        print(f"{star['number']:8d}{x:8.1f}{y:8.1f}{flux:12.4g}  {note}".rstrip())
    if len(stars) > _MOST_LISTED:
        print(f"The {len(stars) - _MOST_LISTED} fainter stars are only in the file.")
    with (
        atomic_output(args.output, overwrite=args.overwrite, format=layout) as temporary,
        leniently(),
    ):
        stars.write(temporary, format=layout if layout == "fits" else f"ascii.{layout}")
    print(f"Wrote {args.output}")

    def draw(plots: Any, fig: Any) -> None:
        ny, nx = image.shape
        fig.set_size_inches(np.maximum(_CHART_INCHES * np.array([nx, ny]) / max(nx, ny), 4) + 1)
        plots.plot_finder_chart(stars, image, ax=fig.add_subplot())

    files.write_figure(args.plot, draw, overwrite=args.overwrite)


def _motion(numbers: list[float] | None) -> list[float] | None:
    if numbers == [0]:
        return [0, 0]
    if numbers is not None and (len(numbers) != 2 or not np.isfinite(numbers).all()):
        raise InputError("--motion takes 0, or two numbers: DX DY in pixels per frame.")
    return numbers
