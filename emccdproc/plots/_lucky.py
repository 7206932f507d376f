"""Figures of lucky imaging."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._lucky.result import LuckyResult
from ._canvas import FLUX_LABEL, new_axes, new_figure
from ._images import plot_image


def plot_profiles(result: LuckyResult, *, ax: Axes | None = None) -> Axes:
    """Plot the mean flux per raw pixel against distance from the guide star.

    Parameters
    ----------
    result : `~emccdproc.LuckyResult`
        From `~emccdproc.lucky_image`.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax, meta = new_axes(ax), result.image.meta
    fine = meta["EMFINE"]
    centre = (np.array([meta["EMGUIDEX"], meta["EMGUIDEY"]]) + 0.5) / fine - 0.5
    images = {
        f"best {image.meta['NCOMBINE']} frames": (image, fine) for image in result.images.values()
    }
    for label, (image, per_pixel) in (
        images | {"long exposure": (result.long_exposure, 1)}
    ).items():
        y, x = ((axis + 0.5) / per_pixel - 0.5 for axis in np.indices(image.shape))
        radius = np.hypot(x - centre[0], y - centre[1])
        near = (radius < _reach(result)) & ~image.mask
        rings = np.rint(radius[near] * per_pixel).astype(int)
        counts = np.bincount(rings)
        means = [
            np.bincount(rings, a[near])[counts > 0] / counts[counts > 0]
            for a in (radius, image.data)
        ]
        ax.plot(means[0], means[1] * per_pixel**2, ".-", ms=4, label=label)
    centre_name = "middle of the target" if _is_extended(result) else "guide star"
    ax.set(xlabel=f"distance from the {centre_name} (raw pixels)", ylabel=FLUX_LABEL)
    ax.legend()
    return ax


def _reach(result: LuckyResult) -> float:
    """Return a radius that holds the seeing disc, or the extended target."""
    shift = float(np.median(np.hypot(*result.frames["shift"].value.T)))
    return max(2.5 * shift, result.frames.meta.get("width", 0), 16)


def _is_extended(result: LuckyResult) -> bool:
    return result.image.meta.get("EMALIGN") == "reference"


def plot_quality(result: LuckyResult, *, ax: Axes | None = None) -> Axes:
    """Plot the histogram of the frames' quality, with the kept ones marked.

    Parameters
    ----------
    result : `~emccdproc.LuckyResult`
        From `~emccdproc.lucky_image`.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax, quality, kept = new_axes(ax), result.frames["quality"], result.frames["kept"]
    parts = [quality[kept], quality[~kept & np.isfinite(quality)]]
    ax.hist(parts, 40, stacked=True, color=["C0", "0.7"], label=["kept", "left out"])
    label = "share of the light in the brightest speckle"
    label = "contrast of fine detail over the reference's" if _is_extended(result) else label
    ax.set(xlabel=label, ylabel="frames")
    ax.locator_params("x", nbins=5)
    ax.legend()
    return ax


def lucky_figure(result: LuckyResult, *, fig: Figure | None = None) -> Figure:
    """Draw the long exposure, the lucky image, `plot_profiles` and `plot_quality`.

    Parameters
    ----------
    result : `~emccdproc.LuckyResult`
        From `~emccdproc.lucky_image`.
    fig : `~matplotlib.figure.Figure`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    fig = new_figure(fig, (10, 8))
    (first, second), (third, fourth) = fig.subplots(2, 2, height_ratios=[4, 3])
    meta = result.image.meta
    plot_image(result.long_exposure, ax=first, title=f"all {len(result.frames)} frames")
    how = " at each frequency" if meta.get("EMSELECT") == "fourier" else ""
    plot_image(result.image, ax=second, title=f"best {meta['NCOMBINE']}{how}, aligned")
    plot_profiles(result, ax=third)
    plot_quality(result, ax=fourth)
    return fig
