"""Figures of light curves."""

from __future__ import annotations

import math
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._photometry.flags import flag_names
from ._canvas import new_axes, new_figure
from ._time_axis import abscissa, elapsed_label, label_real_times, start_of

# More points than this are drawn small and without their error bars.
_MOST_ERROR_BARS = 300
# More points than this only hide each other, and take long to draw. A sample of them is drawn,
# with the highest and the lowest row of each short stretch, so that no brief event is lost.
_MOST_POINTS, _POINTS_PER_STRETCH = 10_000, 10
# The bins that are drawn over the rows: the range of their number, and the fewest rows in one.
_FEWEST_BINS, _MOST_BINS, _FEWEST_IN_BIN = 20, 100, 5
# A quantity that varies by less than this share of itself was given or assumed, not measured.
_ROUNDING = 1e-6
_FLAGGED_COLOUR, _SERIES_COLOURS = "C1", ("C0", "C2", "C4", "C5", "C9", "C6")
# A legend to the right of a small panel.
_BESIDE: dict[str, Any] = {
    "loc": "center left",
    "bbox_to_anchor": (1, 0.5),
    "fontsize": "small",
    "frameon": False,
    "handlelength": 0.5,
    "columnspacing": 0.8,
}
# The characters of header text that a title has room for.
_LONGEST_NAME = 40
# The comparisons that are drawn, which is as many as the legend has room for.
_MOST_COMPARISONS = 6
_STAR_LABELS = {
    "mag": "magnitude",
    "relative_flux": "target / comparisons",
    "flux": "target\n(electrons / frame)",
    "check_mag": "check star\n(magnitude)",
    "check_relative_flux": "check star\n/ comparisons",
    "check_flux": "check star\n(electrons / frame)",
}
_CONDITIONS = {"fwhm": "FWHM\n(pixels)", "sky": "sky\n(electrons)", "airmass": "airmass"}


def _plain(column: Any) -> np.ndarray:
    return np.asarray(u.Quantity(column).value)


@dataclass
class _Points:
    """One quantity against time. ``flags`` are 0 for the rows that can be trusted."""

    times: np.ndarray
    values: np.ndarray
    flags: np.ndarray
    errors: np.ndarray | None = None

    @classmethod
    def of(cls, curve: QTable, name: str, flags: str = "flags") -> _Points:
        """Return the points of a column, with its errors if it has any."""
        errors = _plain(curve[f"{name}_err"]) if f"{name}_err" in curve.colnames else None
        return cls(abscissa(curve), _plain(curve[name]), np.asarray(curve[flags]), errors)

    @property
    def trusted(self) -> np.ndarray:
        """The rows that set the limits and are binned: the unflagged ones, if there are any."""
        finite = np.isfinite(self.values)
        good = finite & (self.flags == 0)
        return good if good.any() else finite

    @property
    def varies(self) -> bool:
        values = self.values[np.isfinite(self.values)]
        return bool(values.size and np.ptp(values) > _ROUNDING * np.abs(values).max())

    def over_median(self) -> _Points:
        values = self.values[np.isfinite(self.values)]
        level = abs(float(np.median(values))) if values.size else 1
        return _Points(self.times, self.values / (level or 1), self.flags)

    def sample(self, chosen: np.ndarray, most: int = _MOST_POINTS) -> np.ndarray:
        """Return the indices of the ``chosen`` rows, or of a sample that keeps the extremes."""
        rows = np.flatnonzero(chosen)
        if len(rows) <= most:
            return rows
        length = math.ceil(len(rows) / (most // _POINTS_PER_STRETCH))
        stretches = np.pad(rows, (0, -len(rows) % length), mode="edge").reshape(-1, length)
        values, each = self.values[stretches], np.arange(len(stretches))
        extremes = [stretches[each, pick(values, axis=1)] for pick in (np.argmin, np.argmax)]
        # A regular sample could beat with a periodic signal.
        some = np.random.default_rng(0).choice(rows, most - 2 * len(stretches), replace=False)
        return np.unique(np.concatenate([some, *extremes]))

    def binned(self, n_frames: np.ndarray) -> tuple[_Points, float] | None:
        """Return the trusted rows' means in equal spans of time, and that span; or `None`."""
        rows = self.trusted
        times = self.times[rows]
        if self.errors is None or len(times) < _FEWEST_BINS * _FEWEST_IN_BIN:
            return None
        if np.median(n_frames) > 1 and len(times) <= _MOST_ERROR_BARS:
            return None  # the rows are bins already, and few enough to be read
        if (cadence := float(np.median(np.diff(self.times)))) <= 0:
            return None
        span = cadence * max(_FEWEST_IN_BIN, math.ceil(len(times) / _MOST_BINS))
        index = ((times - times.min() + cadence / 2) / span).astype(np.int64)
        starts = np.flatnonzero(np.diff(index, prepend=-1))
        weights = np.maximum(n_frames[rows], 1).astype(float)
        total = np.add.reduceat(weights, starts)
        times, values = (
            np.add.reduceat(weights * column, starts) / total
            for column in (times, self.values[rows])
        )
        errors = np.sqrt(np.add.reduceat((weights * self.errors[rows]) ** 2, starts)) / total
        return _Points(times, values, np.zeros(len(starts), int), errors), span


def _dots(n: int) -> dict[str, Any]:
    many = n > _MOST_ERROR_BARS
    return {"ls": "", "marker": ".", "ms": 2 if many else 4, "mew": 0.5, "rasterized": many}


def _draw(ax: Axes, points: _Points, colour: str, label: str | None = None) -> None:
    """Draw the trusted rows. They alone set the vertical limits."""
    rows = points.sample(points.trusted)
    few = points.errors is not None and len(rows) <= _MOST_ERROR_BARS
    bars = points.errors[rows] if points.errors is not None and few else None
    if label is None and points.flags[rows].any():
        colour = _FLAGGED_COLOUR
    style: dict[str, Any] = _dots(len(rows))
    style |= {"color": colour, "elinewidth": 0.8}
    style["ecolor"] = "0.6" if colour == "k" else "0.8"
    ax.errorbar(points.times[rows], points.values[rows], bars, label=label, **style)


def _draw_flagged(ax: Axes, points: _Points) -> None:
    """Draw the other rows faintly, behind; those beyond the limits as arrowheads at the edge."""
    flagged = np.isfinite(points.values) & ~points.trusted
    # They are thinned as much as the other rows, or a few per cent would look like half.
    share = np.count_nonzero(flagged) / max(len(flagged), 1)
    rows = points.sample(flagged, max(math.ceil(share * _MOST_POINTS), _MOST_ERROR_BARS))
    if not len(rows):
        return
    low, high = sorted(ax.get_ylim())
    times, values = points.times[rows], points.values[rows]
    below, above = "^v" if ax.yaxis_inverted() else "v^"
    style: dict[str, Any] = _dots(len(points.times))
    style |= {"color": _FLAGGED_COLOUR, "alpha": 0.6, "zorder": 1}
    inside = (low <= values) & (values <= high)
    ax.set_ylim(ax.get_ylim())
    for marker, part in (("x", inside), (below, values < low), (above, values > high)):
        if part.any():
            style.update(marker=marker, clip_on=marker == "x")
            ax.plot(times[part], values[part].clip(low, high), **style)


def _draw_star(ax: Axes, curve: QTable, name: str, flags: str = "flags") -> float | None:
    """Draw a star's flux or magnitude, under its bins. Return the bins' span, if there are any."""
    points, in_magnitudes = _Points.of(curve, name, flags), name.endswith("mag")
    # Fluxes are averaged, as a mean of noisy magnitudes is biased.
    linear = _Points.of(curve, name.replace("mag", "relative_flux"), flags)
    bins, span = linear.binned(np.asarray(curve["n_frames"])) or (None, None)
    _draw(ax, points, "k" if bins is None else "0.6")
    if bins is not None and in_magnitudes:
        bins = _as_magnitudes(bins, linear, points)
    if bins is not None:
        style: dict[str, Any] = {"fmt": "o", "ms": 3, "elinewidth": 1, "zorder": 3}
        ax.errorbar(bins.times, bins.values, bins.errors, color="k", **style)
    if in_magnitudes and not ax.yaxis_inverted():
        ax.invert_yaxis()
    ax.ticklabel_format(axis="y", useOffset=False)
    _draw_flagged(ax, points)
    return span


def _as_magnitudes(bins: _Points, fluxes: _Points, magnitudes: _Points) -> _Points | None:
    """Return bins of relative flux as magnitudes, on the zero point of the rows' magnitudes."""
    rows = magnitudes.sample(magnitudes.trusted & (fluxes.values > 0))
    if not len(rows) or bins.errors is None:
        return None
    zero = np.median(magnitudes.values[rows] + 2.5 * np.log10(fluxes.values[rows]))
    flux = np.where(bins.values > 0, bins.values, np.nan)
    errors = 2.5 / math.log(10) * bins.errors / flux
    return _Points(bins.times, zero - 2.5 * np.log10(flux), bins.flags, errors)


def _legend_entries(curve: QTable, span: float | None) -> list[Any]:
    """Return the legend's entries for the bins and for the flagged rows."""
    entries, flags = [], np.asarray(curve["flags"])
    if span is not None:
        text = f"bins of {span:.{3 if span < 1000 else 6}g} "
        text += "s" if "elapsed" in curve.colnames else "frames"
        entries.append(Line2D([], [], ls="", marker="o", ms=3, color="k", label=text))
    if count := np.count_nonzero(flags):
        text = f"{'all' if count == len(flags) else count} flagged: {flag_names(flags)}"
        marker = "." if count == len(flags) else "x"
        entries.append(
            Line2D([], [], ls="", marker=marker, color=_FLAGGED_COLOUR, label=fill(text, 60))
        )
    return entries


def _title(curve: QTable) -> str:
    """Return the object, the filter and the date, as far as they are known."""
    parts, meta = [], {"object": "Light curve"} | dict(curve.meta)
    for name, form in (("object", "{}"), ("filter", "filter {}")):
        text = "".join(c if c.isprintable() else " " for c in str(meta.get(name, "")))
        if text := " ".join(text.split()):
            parts.append(form.format(text[:_LONGEST_NAME] + "..." * (len(text) > _LONGEST_NAME)))
    if start_of(curve) is not None:
        parts.append(curve["time"][0].utc.isot[:10])
    return ", ".join(parts)


def _star_panels(curve: QTable) -> list[str]:
    """Return the target's and check star's columns that get a panel each, from the top down."""
    names = []
    for star in ("", "check_"):
        has = {
            name: np.isfinite(_plain(curve[star + name])).any()
            for name in ("mag", "relative_flux", "flux")
            if star + name in curve.colnames
        }
        if has.get("mag"):
            names.append(star + "mag")
        if has.get("relative_flux"):
            # A flux at or below zero has no magnitude, and would go unseen.
            flux = _Points.of(curve, star + "relative_flux")
            if not has.get("mag") or (flux.values[flux.trusted] <= 0).any():
                names.append(star + "relative_flux")
        if not star or (has and not has.get("relative_flux")):
            names.append(star + "flux")
    return names


def _condition_panels(curve: QTable) -> dict[str, dict[str, _Points]]:
    """Return the series of each small panel, by its label. What was not measured is left out."""
    numbers = [name[5:] for name in curve.colnames if name[:5] == "flux_" and name[5:].isdigit()]
    comparisons = {}
    for number in numbers[:_MOST_COMPARISONS]:
        points = _Points.of(curve, f"flux_{number}")
        points.flags = points.flags | np.asarray(curve[f"flags_{number}"])
        comparisons[number] = points.over_median()
    drift = {}
    if "position and the seeing are taken to be constant" not in str(curve.meta.get("assumed")):
        drift = {axis: _Points.of(curve, axis) for axis in "xy" if _Points.of(curve, axis).varies}
    for points in drift.values():
        points.values = points.values - points.values[points.trusted.argmax()]
    panels = {"comparisons\n/ median": comparisons, "drift\n(pixels)": drift}
    for name, label in _CONDITIONS.items():
        if name in curve.colnames and (points := _Points.of(curve, name)).varies:
            panels[label] = {"": points}
    return {label: series for label, series in panels.items() if series}


def plot_photometry(curve: QTable, *, relative: bool = True, ax: Axes | None = None) -> Axes:
    """Plot the target's flux against the seconds elapsed, with bins if there are many rows.

    Flagged rows are orange. They are left out of the bins and do not set the limits, unless every
    row is flagged.

    Parameters
    ----------
    curve : `~astropy.table.QTable`
        From `~emccdproc.light_curve`.
    relative : bool
        Show the flux over the comparisons', if there are any.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    name = "relative_flux" if relative and "relative_flux" in curve.colnames else "flux"
    ax = new_axes(ax)
    if entries := _legend_entries(curve, _draw_star(ax, curve, name)):
        ax.legend(handles=entries, loc="lower left", fontsize="small")
    ax.set_xlabel(elapsed_label(curve))
    ax.set_ylabel("electrons / frame" if name == "flux" else _STAR_LABELS[name])
    return ax


def photometry_figure(curve: QTable, *, fig: Figure | None = None) -> Figure:
    """Draw a light curve against UTC and BJD, titled with the object, the filter and the date.

    The panels are the target's magnitude or relative flux, its own flux, the check star, the first
    six comparisons, the drift, the seeing, the sky and the airmass. A quantity that was not
    measured has none. Bins and flagged rows are drawn as by `plot_photometry`. Whatever the ticks
    show, the horizontal coordinate of every panel is the curve's ``elapsed`` in seconds.

    Parameters
    ----------
    curve : `~astropy.table.QTable`
        From `~emccdproc.light_curve`.
    fig : `~matplotlib.figure.Figure`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    stars, conditions = _star_panels(curve), _condition_panels(curve)
    heights = [3.0] + [1.5] * (len(stars) - 1) + [0.9] * len(conditions)
    fig = new_figure(fig, (8, 1.5 + 0.9 * sum(heights)))
    axes = fig.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    spans = []
    for ax, name in zip(axes, stars, strict=False):
        flags = "check_flags" if name.startswith("check") else "flags"
        spans.append(_draw_star(ax, curve, name, flags))
        ax.set_ylabel(_STAR_LABELS[name], size="medium" if ax is axes[0] else "small")
    for ax, (label, series) in zip(axes[len(stars) :], conditions.items(), strict=True):
        for (name, points), colour in zip(series.items(), _SERIES_COLOURS, strict=False):
            _draw(ax, points, colour, name)
        for points in series.values():
            _draw_flagged(ax, points)
        ax.set_ylabel(label, size="small")
        ax.ticklabel_format(axis="y", useOffset=False)
        if "" not in series:
            marks = [Line2D([], [], ls="", marker="o", ms=3, color=c) for c in _SERIES_COLOURS]
            ax.legend(marks[: len(series)], series, ncols=1 + (len(series) > 3), **_BESIDE)
    if entries := _legend_entries(curve, spans[0]):
        fig.legend(handles=entries, loc="outside lower center", ncols=2, frameon=False)
    label_real_times(curve, axes[0], axes[-1])
    fig.suptitle(_title(curve), parse_math=False, usetex=False)
    fig.align_ylabels()
    return fig
