"""The figure of a count in groups of frames."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from astropy.nddata import CCDData
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from scipy import ndimage, stats

from .._counting.bin_times import bin_times
from .._errors import InputError
from ._canvas import FLUX_LABEL, new_figure

_MOST_SHOWN = 36
#: More separate sources than this would crowd the lower panel, and are summed.
_MOST_SOURCES = 6
#: The lower panel sums the pixels that change. They are found in boxes of this side, whose scatter
#: between the planes noise would give with at most this probability.
_BOX, _CHANCE = 3, 1e-7


def groups_figure(cube: CCDData, *, fig: Figure | None = None) -> Figure:
    """Draw the planes of a count with ``groups``, above the flux of the pixels that change.

    Parameters
    ----------
    cube : `~astropy.nddata.CCDData`
        Of more than 36 planes, an even selection is drawn.
    fig : `~matplotlib.figure.Figure`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    if "EMNGROUP" not in cube.meta:
        raise InputError("groups_figure takes the result of a count with groups.")
    labels, (n, ny, nx) = np.asarray(bin_times(cube)["group"]), cube.shape
    shown = np.arange(0, n, -(-n // _MOST_SHOWN))
    # Long frames are stretched, and the panels fill a space that is twice as wide as high.
    aspect = float(np.clip(ny / nx, 1 / 4, 2))
    rows = int(np.clip(round(math.sqrt(len(shown) / (2 * aspect))), 1, len(shown)))
    columns = -(-len(shown) // rows)
    rows = -(-len(shown) // columns)
    height = min(rows * (9.5 / columns * aspect + 0.25), 7.0)
    fig = new_figure(fig, (11, height + 3.2))
    grid = fig.add_gridspec(2, 1, height_ratios=[height, 3.2])
    above, below = fig.add_subfigure(grid[0]), fig.add_subfigure(grid[1])
    panels = above.subplots(rows, columns, squeeze=False)
    data = np.ma.masked_invalid(cube.data[shown])
    high = max(float(data.max()), 1e-9) if data.count() else 1.0
    norm = AsinhNorm(high / 12, vmin=0, vmax=high)
    for ax in panels.flat:
        ax.set_axis_off()
    for ax, plane, label in zip(panels.flat, data, labels[shown], strict=False):
        image = ax.imshow(plane, origin="lower", cmap="gray", norm=norm)
        image.set_cmap(image.get_cmap().with_extremes(bad="C3"))
        ax.set_aspect(aspect * nx / ny)
        ax.set_title(_name(label), fontsize="small", parse_math=False)
    bar = above.colorbar(image, ax=panels, label=FLUX_LABEL, format="%.3g", shrink=0.9)
    bar.set_ticks([float(f"{high * share:.1g}") for share in (0, 0.1, 0.3, 0.85)])
    bar.minorticks_off()
    _plot_profile(cube, labels, below.add_subplot())
    return fig


def _name(label: np.generic) -> str:
    return f"{label:g}" if label.dtype.kind == "f" else str(label)


def _plot_profile(cube: CCDData, labels: np.ndarray, ax: Axes) -> None:
    filled = ~np.isnan(cube.data).all(axis=(1, 2))
    flux, variance, labels = cube.data[filled], cube.uncertainty.array[filled] ** 2, labels[filled]
    usable = ~np.isnan(flux).any(axis=0)
    pixels = _changing(np.where(usable, flux, 0), np.where(usable, variance, 0)) & usable
    ax.set_title(f"the {pixels.sum()} pixels that change" if pixels.any() else "whole field")
    pixels = pixels if pixels.any() else usable
    # Sources are drawn apart, since the changes of a polarimeter's two beams cancel in their sum.
    numbers, n_sources = ndimage.label(pixels)
    few = 1 < n_sources <= _MOST_SOURCES and not np.array_equal(pixels, usable)
    sources = [numbers == k + 1 for k in range(n_sources)] if few else [pixels]
    n_bins = cube.meta.get("EMNPHASE")
    places = labels if labels.dtype.kind in "iuf" else np.arange(len(labels))
    for k, one in enumerate(sources):
        total, error = flux[:, one].sum(axis=1), np.sqrt(variance[:, one].sum(axis=1))
        style: dict[str, Any] = {"color": "k"}
        if len(sources) > 1:
            y, x = np.argwhere(one).mean(axis=0)
            style = {"color": f"C{k}", "label": f"x {x:.0f}, y {y:.0f}"}
        if n_bins:
            phases = (np.append(labels, labels + n_bins) + 0.5) / n_bins
            ax.errorbar(phases, *np.tile([total, error], 2), drawstyle="steps-mid", **style)
        else:
            ax.errorbar(places, total, error, fmt="o", ms=4, **style)
    if len(sources) > 1:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    if n_bins:
        ax.set(xlabel=f"phase (period {cube.meta['EMPERIOD']:.10g} s)", xlim=(0, 2))
    else:
        if len(labels) <= 12 or labels.dtype.kind not in "iuf":
            ax.set_xticks(places, [_name(label) for label in labels], parse_math=False)
        ax.set_xlabel("group")
    ax.set_ylabel("electrons / frame")


def _changing(flux: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the pixels around which the planes differ by more than their noise."""
    boxes = ndimage.uniform_filter(flux, (1, _BOX, _BOX))
    noise = ndimage.uniform_filter(variance.mean(axis=0), _BOX) / _BOX**2
    chi2 = len(flux) * boxes.var(axis=0) / np.maximum(noise, 1e-30)
    # The doubling allows for the long tail of faint pixels.
    return ndimage.binary_dilation(chi2 > 2 * stats.chi2.isf(_CHANCE, max(len(flux) - 1, 1)))
