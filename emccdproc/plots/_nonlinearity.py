"""The figure of a camera's non-linearity."""

from __future__ import annotations

from matplotlib.axes import Axes

from .._detector.nonlinearity import NonLinearity
from ._canvas import new_axes


def plot_nonlinearity(table: NonLinearity, *, ax: Axes | None = None) -> Axes:
    """Plot the correction, in per cent, against the measured signal.

    Parameters
    ----------
    table : `~emccdproc.NonLinearity`
        From `~emccdproc.calibrate_nonlinearity`, a file or a model.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax = new_axes(ax)
    ax.axhline(0, color="0.7", lw=1)
    ax.plot(table.signal, 100 * (table.correction - 1), ".-")
    ax.set(xlabel="measured signal (adu above bias)", ylabel="correction (%)")
    return ax
