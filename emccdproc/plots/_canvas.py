"""The figure or axes to draw on."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure

FLUX_LABEL = "electrons / pixel / frame"


def new_figure(fig: Figure | None, size: tuple[float, float]) -> Figure:
    if fig is None:
        import matplotlib.pyplot as plt  # picks a backend, so only when it is needed

        fig = plt.figure()
    fig.set_size_inches(size)
    fig.set_layout_engine("constrained")
    return fig


def new_axes(ax: Axes | None) -> Axes:
    return new_figure(None, (6.4, 4.6)).add_subplot() if ax is None else ax
