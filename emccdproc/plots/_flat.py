"""The figure of a flat field."""

from __future__ import annotations

import numpy as np
from astropy.nddata import CCDData
from matplotlib.figure import Figure

from ._canvas import image_aspect, two_panels


def flat_figure(flat: CCDData, *, fig: Figure | None = None) -> Figure:
    """Draw a flat field beside its relative error, on linear scales with masked pixels red.

    Parameters
    ----------
    flat : `~astropy.nddata.CCDData`
        From `~emccdproc.master_flat`.
    fig : `~matplotlib.figure.Figure`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    fig, first, second = two_panels(fig, flat.shape)
    response = np.ma.masked_invalid(np.ma.array(flat.data, mask=flat.mask))
    panels = (
        ("flat field" + " (red: masked)" * bool(response.mask.any()), "response", response),
        ("uncertainty", "% of the response", 100 * flat.uncertainty.array / response),
    )
    for ax, (title, label, image) in zip((first, second), panels, strict=True):
        low, high = np.quantile(image.compressed(), [0.002, 0.998])
        shown = ax.imshow(image, origin="lower", cmap="gray", vmin=low, vmax=high)
        ax.set_aspect(image_aspect(image.shape))
        shown.set_cmap(shown.get_cmap().with_extremes(bad="C3"))
        fig.colorbar(shown, ax=ax, label=label, shrink=0.8)
        ax.set(title=title, xlabel="x", ylabel="y")
    return fig
