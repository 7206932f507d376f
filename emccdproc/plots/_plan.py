"""The figure of an observing plan."""

from __future__ import annotations

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes

from ._canvas import new_axes


def plot_plan(table: QTable, *, ax: Axes | None = None) -> Axes:
    """Plot the signal-to-noise ratios from `emccdproc.theory.plan`, with its recommendation.

    One mode has a curve for each strategy. Several have one each, for the recommended strategy.
    Rates that are not clear of saturation are left out, and shaded for the recommended mode.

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
    # The first release's tables have one mode, which they do not name.
    modes = advice.get("modes", [""])
    mode = np.asarray(table["mode"]) if "mode" in table.colnames else np.zeros(len(table))
    chosen = mode == advice.get("mode", 0)

    def draw(name: str, rows: np.ndarray, label: str, style: str = "-") -> None:
        ratio = np.where(table[name] > 0, table[name], np.nan)[rows]
        label += " (saturates)" * (not np.any(table["limit"][rows] > 0))
        ax.semilogx(rate[rows], ratio, style, label=label)

    title = f"{advice['strategy']} at {advice['frame_rate'].value:.3g} frames per second"
    if len(modes) == 1:
        for name in table.colnames[2 : table.colnames.index("limit")]:
            draw(name, chosen, name)
        draw("limit", chosen, "limit", "k:")
    else:
        for index, label in enumerate(modes):
            draw(advice["strategy"], mode == index, label)
        title = f"{modes[advice['mode']]}, {title}"
    clear = np.asarray(table["limit"] > 0)
    if np.any(chosen & clear) and np.any(chosen & ~clear):
        label = "too near saturation" + f" with {modes[advice['mode']]}" * (len(modes) > 1)
        ax.axvspan(rate.min(), rate[chosen & clear].min(), color="0.9", label=label)
    ax.plot(advice["frame_rate"].value, advice["signal_to_noise"], "ko", mfc="none", ms=10)
    during = f" in {advice['duration'].value:.4g} s" if "duration" in advice else ""
    ax.set(xlabel="frames per second", ylabel=f"signal-to-noise ratio{during}", title=title)
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    ax.legend()
    return ax
