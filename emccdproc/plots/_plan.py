"""The figure of an observing plan."""

from __future__ import annotations

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes

from ._canvas import new_axes


def plot_plan(table: QTable, *, ax: Axes | None = None) -> Axes:
    """The signal-to-noise ratios from `emccdproc.theory.plan`, with its recommendation.

    Parameters
    ----------
    table : `~astropy.table.QTable`
        The plan.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax, rate, advice = new_axes(ax), table["frame_rate"].value, table.meta
    for name in table.colnames[2:-1]:
        ax.semilogx(rate, np.where(table[name] > 0, table[name], np.nan), label=name)
    ax.semilogx(rate, np.where(table["limit"] > 0, table["limit"], np.nan), "k:", label="limit")
    ax.plot(advice["frame_rate"].value, advice["signal_to_noise"], "ko", mfc="none", ms=10)
    ax.set(xlabel="frames per second", ylabel="signal-to-noise ratio", ylim=(0, None))
    ax.set_title(f"{advice['strategy']} at {advice['frame_rate'].value:.3g} frames per second")
    ax.legend()
    return ax
