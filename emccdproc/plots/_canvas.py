"""The figure or axes to draw on."""

from __future__ import annotations

from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure

FLUX_LABEL = "electrons / pixel / frame"
# With square pixels, an image whose sides differ by more than this would be a sliver in its panel.
_MOST_ELONGATED = 3


def new_figure(fig: Figure | None, size: tuple[float, float]) -> Figure:
    if fig is None:
        import matplotlib.pyplot as plt  # picks a backend, so only when it is needed

        fig = plt.figure()
    fig.set_size_inches(size)
    fig.set_layout_engine("constrained")
    return fig


def new_axes(ax: Axes | None) -> Axes:
    return new_figure(None, (6.4, 4.6)).add_subplot() if ax is None else ax


def image_aspect(shape: tuple[int, ...]) -> Literal["auto", "equal"]:
    """Return "equal" for square pixels, or "auto" for an image so narrow that it is stretched."""
    return "auto" if max(shape[-2:]) > _MOST_ELONGATED * min(shape[-2:]) else "equal"


def two_panels(fig: Figure | None, shape: tuple[int, ...]) -> tuple[Figure, Axes, Axes]:
    """Return a figure and two axes for such images: side by side, or stacked if they are wide."""
    wide = image_aspect(shape) == "auto" and shape[-1] > shape[-2]
    fig = new_figure(fig, (11, 6) if wide else (11, 4.6))
    first, second = fig.subplots(2, 1) if wide else fig.subplots(1, 2)
    return fig, first, second
