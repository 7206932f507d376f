"""Figures of images and of cubes of time bins."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.nddata import CCDData
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from .._counting.bin_times import bin_times
from ._canvas import FLUX_LABEL, image_aspect, new_axes, two_panels
from ._groups import groups_figure


def plot_image(
    image: CCDData,
    *,
    ax: Axes | None = None,
    title: str = "",
    limits: tuple[float, float] | None = None,
) -> Axes:
    """Plot a result on an arcsinh scale, with masked pixels red. Time bins are averaged.

    Pixels are square, unless one side is over three times the other. Then the image fills the axes.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData`
        An image, or a cube of time bins.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.
    title : str
        Shown above it.
    limits : (float, float), optional
        The ends of the colour scale.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    data, ax = np.ma.masked_invalid(np.ma.array(image.data, mask=image.mask)), new_axes(ax)
    data = data.mean(axis=0) if data.ndim == 3 else data
    low, high = limits or (np.quantile(data.compressed(), [0.01, 1]) if data.count() else (0, 1))
    high = max(high, low + 1e-9)
    norm = AsinhNorm(max((high - low) / 12, abs(low)), vmin=min(low, 0), vmax=high)
    shown = ax.imshow(data, origin="lower", cmap="gray", norm=norm, aspect=image_aspect(data.shape))
    shown.set_cmap(shown.get_cmap().with_extremes(bad="C3"))
    label = (
        FLUX_LABEL.replace("pixel", "fine pixel") if image.meta.get("EMFINE", 1) > 1 else FLUX_LABEL
    )
    bar = ax.figure.colorbar(shown, ax=ax, label=label, shrink=0.8, format="%.3g")
    bar.set_ticks([float(f"{high * share:.1g}") for share in (0, 0.03, 0.1, 0.3, 0.85)])
    bar.minorticks_off()
    ax.set(title=title + " (red: masked)" * bool(np.ma.is_masked(data)), xlabel="x", ylabel="y")
    return ax


def plot_light_curve(cube: CCDData, aperture: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot the sum over an ``aperture``, by default the whole field, in each time bin.

    Parameters
    ----------
    cube : `~astropy.nddata.CCDData`
        A cube of time bins.
    aperture : array of bool, optional
        True for the pixels to sum.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    bins, ax = bin_times(cube), new_axes(ax)
    inside = np.ones(cube.shape[1:], bool) if aperture is None else np.asarray(aperture, bool)
    if aperture is None:
        inside &= ~np.isnan(cube.data).any(axis=0)
    flux, errors = cube.data[:, inside].sum(axis=1), cube.uncertainty.array[:, inside]
    timed = "elapsed" in bins.colnames
    x = bins["elapsed"].value if timed else bins["first_frame"] + (bins["n_frames"] - 1) / 2
    if len(x) > 500:  # their error bars would merge into a block
        ax.plot(x, flux, "k.", ms=1.5, alpha=0.5)
    else:
        ax.errorbar(x, flux, np.sqrt(np.sum(errors**2, axis=1)), fmt="k.", lw=0.8)
    ax.set(xlabel="time (s)" if timed else "frame", ylabel="electrons / frame")
    return ax


def result_figure(image: CCDData, *, fig: Figure | None = None) -> Figure:
    """Draw an image beside its uncertainty, or a cube's mean beside the field's light curve.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData`
        An image, or a cube of time bins.
    fig : `~matplotlib.figure.Figure`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    if image.ndim == 3 and "EMNGROUP" in image.meta:
        return groups_figure(image, fig=fig)
    if image.ndim == 3:
        return bins_figure(image, image, fig)
    fig, right = _beside(image, fig)
    errors = CCDData(image.uncertainty.array, unit=image.unit, mask=image.mask)
    # An even field has even errors, which would be white if the scale ended at the highest.
    known = np.ma.masked_invalid(errors.data).compressed()
    limits = (0, max(known.max(), 2 * np.median(known))) if known.size else None
    plot_image(errors, ax=right, title="uncertainty", limits=limits)
    return fig


def bins_figure(image: CCDData, cube: CCDData, fig: Figure | None) -> Figure:
    """Draw an image beside the light curve of a cube's whole field."""
    fig, right = _beside(image, fig)
    plot_light_curve(cube, ax=right).set_title("whole field")
    return fig


def _beside(image: CCDData, fig: Figure | None) -> tuple[Figure, Axes]:
    fig, left, right = two_panels(fig, image.shape)
    plot_image(image, ax=left, title="flux")
    return fig, right
