"""Figures of light curves."""

from __future__ import annotations

from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from .._io.times.offline import load_leap_seconds
from ._canvas import new_axes, new_figure

# More points than this are drawn small and without their error bars.
_MOST_ERROR_BARS = 1000
_MOST_LABELS = 40
# The comparisons that are drawn, which is as many as the legend has room for.
_MOST_COMPARISONS = 6
# A label is taken to lie this share of the image's longer side from its star.
_LABEL_REACH = 0.025


def _plain(column: Any) -> np.ndarray:
    return np.asarray(u.Quantity(column).value)


def _time_axis(curve: QTable) -> tuple[np.ndarray, str]:
    if "elapsed" not in curve.colnames:
        return np.asarray(curve["first_frame"] + (curve["n_frames"] - 1) / 2), "frame"
    if "time" not in curve.colnames:
        return _plain(curve["elapsed"]), "time (s)"
    load_leap_seconds()
    start = curve["time"][0] - curve["elapsed"][0]
    return _plain(curve["elapsed"]), f"seconds from {start.utc.isot[:23]} UTC"


def _dots(n: int) -> dict[str, Any]:
    many = n > _MOST_ERROR_BARS
    return {"ls": "", "marker": ".", "ms": 1.5 if many else 4, "rasterized": many}


def plot_photometry(curve: QTable, *, relative: bool = True, ax: Axes | None = None) -> Axes:
    """The target's flux against time, with flagged points in red.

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
    ax, (times, label) = new_axes(ax), _time_axis(curve)
    flux, error, flagged = _plain(curve[name]), _plain(curve[f"{name}_err"]), curve["flags"] != 0
    for rows, colour, text in ((~flagged, "k", None), (flagged, "C3", "flagged")):
        if rows.any():
            bars = error[rows] if len(curve) <= _MOST_ERROR_BARS else None
            style = _dots(len(curve))
            ax.errorbar(
                times[rows], flux[rows], bars, color=colour, ecolor="0.7", label=text, **style
            )
    if flagged.any():
        ax.legend()
    ax.set(xlabel=label, ylabel="electrons / frame" if name == "flux" else "target / comparisons")
    return ax


def photometry_figure(curve: QTable, *, fig: Figure | None = None) -> Figure:
    """`plot_photometry` above the first six comparisons, the seeing, the drift and the sky.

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
    comparisons: dict[str, np.ndarray] = {}
    for name in curve.colnames:
        if name[:5] == "flux_" and name[5:].isdigit() and len(comparisons) < _MOST_COMPARISONS:
            flux = _plain(curve[name])
            level = np.nanmedian(flux) if np.isfinite(flux).any() else 1
            comparisons[name[5:]] = flux / (level or 1)
    panels = {
        "comparisons\n/ their median": comparisons,
        "FWHM (pixels)": {"": _plain(curve["fwhm"])},
        "drift (pixels)": {axis: _plain(curve[axis] - curve[axis][0]) for axis in "xy"},
        "sky (electrons)": {"": np.round(_plain(curve["sky"]), 9)},  # a known sky is then flat
    }
    panels = {label: series for label, series in panels.items() if series}
    fig, (times, label) = new_figure(fig, (9, 4 + 1.4 * len(panels))), _time_axis(curve)
    top, *others = fig.subplots(len(panels) + 1, sharex=True, height_ratios=[3] + [1] * len(panels))
    plot_photometry(curve, ax=top).set_xlabel("")
    for ax, (title, series) in zip(others, panels.items(), strict=True):
        for name, values in series.items():
            ax.plot(times, values, label=name, **_dots(len(curve)))
        ax.set_ylabel(title)
        if "" not in series:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), markerscale=3, fontsize="small")
    others[-1].set_xlabel(label)
    fig.align_ylabels()
    return fig


def plot_finder_chart(stars: QTable, image: CCDData, *, ax: Axes | None = None) -> Axes:
    """The field with its 40 brightest stars numbered: green if they would make good comparisons.

    Parameters
    ----------
    stars, image : `~astropy.table.QTable`, `~astropy.nddata.CCDData`
        From `~emccdproc.find_stars`. To number fainter stars, give only their rows.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax, light = new_axes(ax), image.data - np.nanmedian(image.data)
    noise = float(np.nanmedian(image.uncertainty.array))
    norm = AsinhNorm(5 * noise, vmin=-2 * noise, vmax=max(np.nanmax(light), 10 * noise))
    left, top = stars.meta["left"] - 0.5, stars.meta["top"] - 0.5
    extent = (left, left + light.shape[1], top, top + light.shape[0])
    ax.imshow(light, origin="lower", cmap="gray_r", norm=norm, extent=extent)
    shown, size = stars[:_MOST_LABELS], max(light.shape)
    centres = _plain(shown["x"]) + 1j * _plain(shown["y"])
    turn = np.exp(np.linspace(0, 2j * np.pi, 50))
    radius = max(1.5 * stars.meta["fwhm"], _LABEL_REACH * size / 2)
    sides, taken = np.exp(1j * np.pi * np.array([1, 3, -1, -3]) / 4), list(centres)
    for k, (star, centre) in enumerate(zip(shown, centres, strict=True)):
        # The label goes to the first corner that is clear of the other stars and labels.
        spots = centre + sides * (radius + _LABEL_REACH * size / 2)
        room = np.abs(spots[:, None] - np.delete(taken, k)).min(axis=1, initial=np.inf)
        best = np.argmax(np.minimum(room, 2 * _LABEL_REACH * size))
        taken.append(spots[best])
        circle, corner = centre + radius * turn, centre + radius * sides[best]
        colour = "C2" if star["suitable"] else "C3"
        ax.plot(circle.real, circle.imag, colour, lw=1, scalex=False, scaley=False)
        ax.text(
            corner.real,
            corner.imag,
            str(star["number"]),
            color=colour,
            size="small",
            weight="bold",
            ha="left" if sides[best].real > 0 else "right",
            va="bottom" if sides[best].imag > 0 else "top",
            path_effects=[withStroke(linewidth=2, foreground="w")],
        )
    among = f"{len(shown)} of {len(stars)} stars; " if len(shown) < len(stars) else ""
    ax.set(xlabel="x", ylabel="y")
    ax.set_title(f"{among}green: fit to be a comparison", pad=12)
    return ax
