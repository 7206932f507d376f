"""Figures of a calibration."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._calibration.scoring import deviance_residuals
from .._detector.model import EMGainModel, fit_of, require_model
from .._errors import InputError
from ._canvas import image_aspect, new_axes, new_figure


def _fit_columns(model: EMGainModel) -> dict[str, np.ndarray]:
    if (fit := fit_of(require_model(model))) is None or not fit.columns:
        raise InputError("This model was not fitted to frames, so it has no fit to show.")
    return fit.columns


def plot_fit(model: EMGainModel, *, ax: Axes | None = None) -> Axes:
    """Plot a calibration's histogram with the fit and its parts, or its photon transfer curve.

    Parameters
    ----------
    model : `~emccdproc.EMGainModel`
        From a calibration.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    data, ax = _fit_columns(model), new_axes(ax)
    if "variance" in data:
        ax.errorbar(data["mean"], data["variance"], data["error"], fmt="ko", label="flats")
        ax.plot(data["mean"], data["fit"], "C3", label="fit")
        ax.set(xlabel="mean above bias (adu)", ylabel="variance (adu$^2$)")
        ax.set_xscale("symlog", linthresh=data["mean"][data["mean"] > 0].min())
        ax.set_yscale("log")
    else:
        width, centre = data["high"] - data["low"], (data["high"] + data["low"]) / 2
        ax.plot(centre, data["counts"] / width, "k.", ms=5, label="samples", zorder=3)
        ax.plot(centre, data["fit"] / width, "C3", label="fit")
        parts = {
            "empty": "empty pixels",
            "electrons": "electrons",
            "serial": "serial CIC alone",
            "hot": "hot pixels",
        }
        for name, label in parts.items():
            if name in data and data[name].sum() > 1:
                ax.plot(centre, np.maximum(data[name], 1e-9) / width, "--", lw=1, label=label)
        density = (data["counts"] / width)[data["counts"] > 0]
        ax.set(yscale="log", ylim=(density.min() / 3, density.max() * 3))
        ax.set(xlabel="signal above bias (adu)", ylabel="samples per adu")
    error = f" $\\pm$ {model.errors['response'].value:.2g}" if "response" in model.errors else ""
    title = f"response {model.response.value:.4g}{error} adu / electron"
    if model.em_gain == 1 and not error:  # the darks gave only the read noise
        title = f"read noise {model.read_noise.value:.4g} adu, no multiplication"
    ax.set_title(title)
    ax.legend()
    return ax


def plot_residuals(model: EMGainModel, *, ax: Axes | None = None) -> Axes:
    """Plot the residuals of `plot_fit`, in sigmas.

    Parameters
    ----------
    model : `~emccdproc.EMGainModel`
        From a calibration.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    data, ax = _fit_columns(model), new_axes(ax)
    if "variance" in data:
        x, y = data["mean"], (data["variance"] - data["fit"]) / data["error"]
    else:
        x, y = (data["high"] + data["low"]) / 2, deviance_residuals(data["counts"], data["fit"])
    ax.axhspan(-2, 2, color="0.92")
    ax.plot(x, y, "k.", ms=5)
    ax.set(xlabel="signal above bias (adu)", ylabel="residual ($\\sigma$)")
    if "chi2" in model.meta:
        ax.set_title(
            f"$\\chi^2$ = {model.meta['chi2']:.0f} for {model.meta['dof']} degrees of freedom",
            size=10,
        )
    return ax


def plot_bias(model: EMGainModel, *, ax: Axes | None = None) -> Axes:
    """Plot the bias map.

    Parameters
    ----------
    model : `~emccdproc.EMGainModel`
        From a calibration.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    bias, ax = require_model(model).bias.value, new_axes(ax)
    if np.ndim(bias):
        shown = ax.imshow(bias, origin="lower", cmap="cividis", aspect=image_aspect(bias.shape))
        ax.figure.colorbar(shown, ax=ax, label="adu", shrink=0.8)
        ax.set(xlabel="x", ylabel="y")
        ax.locator_params(integer=True)
    else:
        ax.text(0.5, 0.5, f"flat, at {bias:.2f} adu", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
    ax.set_title("bias")
    return ax


def calibration_figure(model: EMGainModel, *, fig: Figure | None = None) -> Figure:
    """Draw `plot_fit`, `plot_residuals` and `plot_bias` in one figure.

    Parameters
    ----------
    model : `~emccdproc.EMGainModel`
        From a calibration.
    fig : `~matplotlib.figure.Figure`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    _fit_columns(model)
    fig = new_figure(fig, (11, 5.5))
    layout: Any = [["fit", "bias"], ["residuals", "bias"]]
    axes = fig.subplot_mosaic(layout, height_ratios=[3, 1], width_ratios=[4, 3])
    axes["residuals"].sharex(axes["fit"])  # first, or it would not take on the fit's scale
    plot_fit(model, ax=axes["fit"]).set_xlabel("")
    plot_residuals(model, ax=axes["residuals"])
    plot_bias(model, ax=axes["bias"])
    return fig
