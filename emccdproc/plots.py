"""Figures of calibrations, results and plans.

The ``plot_*`` functions draw on one matplotlib axes, ``ax`` or else a new one, and return it. The
``*_figure`` functions arrange several of them in ``fig`` or a new figure, and return that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import CCDData
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from ._calibration.fit import deviance_residuals
from ._counting.bins import bin_times
from ._detector.model import EMGainModel, require_model
from ._errors import InputError

if TYPE_CHECKING:
    from ._lucky.image import LuckyResult

__all__ = [
    "calibration_figure",
    "lucky_figure",
    "plot_bias",
    "plot_fit",
    "plot_image",
    "plot_light_curve",
    "plot_plan",
    "plot_profiles",
    "plot_quality",
    "plot_residuals",
    "result_figure",
]

_FLUX = "electrons / pixel / frame"


def _figure(fig: Figure | None, size: tuple[float, float]) -> Figure:
    if fig is None:
        import matplotlib.pyplot as plt  # picks a backend, so only when it is needed

        fig = plt.figure()
    fig.set_size_inches(size)
    fig.set_layout_engine("constrained")
    return fig


def _axes(ax: Axes | None) -> Axes:
    return _figure(None, (6.4, 4.6)).add_subplot() if ax is None else ax


def _fit_columns(model: EMGainModel) -> dict[str, np.ndarray]:
    if (fit := require_model(model)._fit) is None or not fit.columns:
        raise InputError("This model was not fitted to frames, so it has no fit to show.")
    return fit.columns


def plot_fit(model: EMGainModel, *, ax: Axes | None = None) -> Axes:
    """A calibration's histogram with the fit and its parts, or its photon transfer curve."""
    data, ax = _fit_columns(model), _axes(ax)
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
        parts = {"empty": "empty pixels", "electrons": "electrons", "serial": "serial CIC alone"}
        for name, label in parts.items():
            if data[name].sum() > 1:
                ax.plot(centre, np.maximum(data[name], 1e-9) / width, "--", lw=1, label=label)
        density = (data["counts"] / width)[data["counts"] > 0]
        ax.set(yscale="log", ylim=(density.min() / 3, density.max() * 3))
        ax.set(xlabel="signal above bias (adu)", ylabel="samples per adu")
    error = f" $\\pm$ {model.errors['response'].value:.2g}" if "response" in model.errors else ""
    ax.set_title(f"response {model.response.value:.4g}{error} adu / electron")
    ax.legend()
    return ax


def plot_residuals(model: EMGainModel, *, ax: Axes | None = None) -> Axes:
    """The residuals of `plot_fit`, in sigmas."""
    data, ax = _fit_columns(model), _axes(ax)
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
    """The bias map."""
    bias, ax = require_model(model).bias.value, _axes(ax)
    if np.ndim(bias):
        shown = ax.imshow(bias, origin="lower", cmap="cividis")
        ax.figure.colorbar(shown, ax=ax, label="adu", shrink=0.8)
        ax.set(xlabel="x", ylabel="y")
        ax.locator_params(integer=True)
    else:
        ax.text(0.5, 0.5, f"flat, at {bias:.2f} adu", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
    ax.set_title("bias")
    return ax


def calibration_figure(model: EMGainModel, *, fig: Figure | None = None) -> Figure:
    """`plot_fit`, `plot_residuals` and `plot_bias`."""
    _fit_columns(model)
    fig = _figure(fig, (11, 5.5))
    layout: Any = [["fit", "bias"], ["residuals", "bias"]]
    axes = fig.subplot_mosaic(layout, height_ratios=[3, 1], width_ratios=[4, 3])
    axes["residuals"].sharex(axes["fit"])  # first, or it would not take on the fit's scale
    plot_fit(model, ax=axes["fit"]).set_xlabel("")
    plot_residuals(model, ax=axes["residuals"])
    plot_bias(model, ax=axes["bias"])
    return fig


def plot_image(
    image: CCDData,
    *,
    ax: Axes | None = None,
    title: str = "",
    limits: tuple[float, float] | None = None,
) -> Axes:
    """A result on an arcsinh scale between ``limits``, masked pixels red, bins averaged."""
    data, ax = np.ma.masked_invalid(np.ma.array(image.data, mask=image.mask)), _axes(ax)
    data = data.mean(axis=0) if data.ndim == 3 else data
    low, high = limits or (np.quantile(data.compressed(), [0.01, 1]) if data.count() else (0, 1))
    high = max(high, low + 1e-9)
    norm = AsinhNorm(max((high - low) / 12, abs(low)), vmin=min(low, 0), vmax=high)
    shown = ax.imshow(data, origin="lower", cmap="gray", norm=norm)
    shown.set_cmap(shown.get_cmap().with_extremes(bad="C3"))
    label = _FLUX.replace("pixel", "fine pixel") if image.meta.get("EMFINE", 1) > 1 else _FLUX
    bar = ax.figure.colorbar(shown, ax=ax, label=label, shrink=0.8, format="%.3g")
    bar.set_ticks([float(f"{high * share:.1g}") for share in (0, 0.03, 0.1, 0.3, 0.85)])
    bar.minorticks_off()
    ax.set(title=title + " (red: masked)" * bool(np.ma.is_masked(data)), xlabel="x", ylabel="y")
    return ax


def plot_light_curve(cube: CCDData, aperture: Any = None, *, ax: Axes | None = None) -> Axes:
    """The sum over an ``aperture`` (a boolean image; by default, all) in each time bin."""
    bins, ax = bin_times(cube), _axes(ax)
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
    """The image, beside its uncertainty or, for a cube of time bins, the field's light curve."""
    fig = _figure(fig, (11, 4.6))
    left, right = fig.subplots(1, 2)
    plot_image(image, ax=left, title="flux")
    if image.ndim == 3:
        plot_light_curve(image, ax=right).set_title("whole field")
    else:
        errors = CCDData(image.uncertainty.array, unit=image.unit, mask=image.mask)
        plot_image(errors, ax=right, title="uncertainty")
    return fig


def plot_profiles(result: LuckyResult, *, ax: Axes | None = None) -> Axes:
    """The mean flux per raw pixel against distance from the guide star."""
    ax, meta = _axes(ax), result.image.meta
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
    ax.set(xlabel="distance from the guide star (raw pixels)", ylabel=_FLUX)
    ax.legend()
    return ax


def _reach(result: LuckyResult) -> float:
    """A radius that holds the seeing disc."""
    return max(2.5 * float(np.median(np.hypot(*result.frames["shift"].value.T))), 16)


def plot_quality(result: LuckyResult, *, ax: Axes | None = None) -> Axes:
    """The histogram of the frames' quality, with the kept ones marked."""
    ax, quality, kept = _axes(ax), result.frames["quality"], result.frames["kept"]
    parts = [quality[kept], quality[~kept & np.isfinite(quality)]]
    ax.hist(parts, 40, stacked=True, color=["C0", "0.7"], label=["kept", "left out"])
    ax.set(xlabel="share of the light in the brightest speckle", ylabel="frames")
    ax.locator_params("x", nbins=5)
    ax.legend()
    return ax


def lucky_figure(result: LuckyResult, *, fig: Figure | None = None) -> Figure:
    """The long exposure and the lucky image, `plot_profiles` and `plot_quality`."""
    fig = _figure(fig, (10, 8))
    (first, second), (third, fourth) = fig.subplots(2, 2, height_ratios=[4, 3])
    meta = result.image.meta
    plot_image(result.long_exposure, ax=first, title=f"all {len(result.frames)} frames")
    plot_image(result.image, ax=second, title=f"best {meta['NCOMBINE']}, aligned")
    plot_profiles(result, ax=third)
    plot_quality(result, ax=fourth)
    return fig


def plot_plan(table: QTable, *, ax: Axes | None = None) -> Axes:
    """The signal-to-noise ratios from `emccdproc.theory.plan`, with its recommendation."""
    ax, rate, advice = _axes(ax), table["frame_rate"].value, table.meta
    for name in table.colnames[2:-1]:
        ax.semilogx(rate, np.where(table[name] > 0, table[name], np.nan), label=name)
    ax.semilogx(rate, np.where(table["limit"] > 0, table["limit"], np.nan), "k:", label="limit")
    ax.plot(advice["frame_rate"].value, advice["signal_to_noise"], "ko", mfc="none", ms=10)
    ax.set(xlabel="frames per second", ylabel="signal-to-noise ratio", ylim=(0, None))
    ax.set_title(f"{advice['strategy']} at {advice['frame_rate'].value:.3g} frames per second")
    ax.legend()
    return ax
