"""The finder chart."""

from __future__ import annotations

import numpy as np
from astropy.nddata import CCDData
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.patheffects import withStroke

from ._canvas import new_axes

_MOST_LABELS = 40
# A label is taken to lie this share of the image's longer side from its star.
_LABEL_REACH = 0.025


def plot_finder_chart(stars: QTable, image: CCDData, *, ax: Axes | None = None) -> Axes:
    """Plot the field with its 40 brightest stars numbered, in green if they are good comparisons.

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
    centres = np.asarray(shown["x"]) + 1j * np.asarray(shown["y"])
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
