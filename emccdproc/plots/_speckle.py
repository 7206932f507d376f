"""Figures of speckle interferometry."""

from __future__ import annotations

import numpy as np
from astropy.nddata import CCDData
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from .._speckle.result import GOOD_PHASES, SpeckleResult, pole_name
from ._canvas import FLUX_LABEL, new_axes, new_figure
from ._images import plot_image


def plot_power_spectrum(result: SpeckleResult, *, ax: Axes | None = None) -> Axes:
    """Plot the power spectrum less its photon bias, with a circle at the telescope's cutoff.

    Parameters
    ----------
    result : `~emccdproc.SpeckleResult`
        From `~emccdproc.speckle_interferometry`.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax, power, meta = new_axes(ax), result.power_spectrum.data, result.power_spectrum.meta
    ux, uy = _frequencies(power)
    cutoff = 1 / meta.get("EMDIFLIM", 2.0)
    noise = meta["EMPHBIAS"] / np.sqrt(meta["NCOMBINE"])
    # The seeing peak is far brighter than the fringes, so it is left out of the scale.
    beyond_seeing = power[np.hypot(ux, uy) > 0.15 * cutoff]
    high = max(float(np.quantile(beyond_seeing, 0.995)), 3 * noise)
    norm = AsinhNorm(max(high / 8, 2 * noise), vmin=-noise, vmax=high)
    extent = _extent(power, 1 / power.shape[1], 1 / power.shape[0])
    shown = ax.imshow(power, origin="lower", cmap="gray", norm=norm, extent=extent)
    _colour_bar(ax, shown, high, "electrons$^2$")
    if "EMDIFLIM" in meta:
        angle = np.linspace(0, 2 * np.pi, 200)
        ax.plot(cutoff * np.cos(angle), cutoff * np.sin(angle), ":", color="C1", lw=1)
    ax.set(xlim=extent[:2], ylim=extent[2:], title="power spectrum")
    ax.set(xlabel="cycles per pixel in x", ylabel="cycles per pixel in y")
    return ax


def plot_contrast(result: SpeckleResult, *, ax: Axes | None = None) -> Axes:
    """Plot the contrast curve, with the companions that were found.

    Parameters
    ----------
    result : `~emccdproc.SpeckleResult`
        From `~emccdproc.speckle_interferometry`.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax, curve, stars = new_axes(ax), result.contrast, result.companions
    if "separation" in curve.colnames:
        x, at, unit = curve["separation"].value, stars["separation"].value, "arcsec"
    else:
        x, at, unit = curve["radius"].value, np.hypot(stars["dx"], stars["dy"]).value, "pixels"
    limit = curve["delta_mag"].value
    deepest = np.nanmax([*limit, *stars["delta_mag"].value, 0]) + 0.7
    ax.plot(x, limit, label="5-sigma limit")
    ax.fill_between(x, np.nan_to_num(limit), deepest, color="0.9")
    if len(stars):
        errors = stars["delta_mag_err"].value
        ax.errorbar(at, stars["delta_mag"].value, errors, fmt="*", ms=10, label="companions")
    ax.set(xlabel=f"separation ({unit})", ylabel="delta-mag", title="contrast")
    ax.set(xlim=(0, None), ylim=(deepest, -0.3))
    ax.legend(loc="upper right")
    return ax


def speckle_figure(result: SpeckleResult, *, fig: Figure | None = None) -> Figure:
    """Draw the long exposure, power spectrum, noise floor, autocorrelation, image and contrast.

    Parameters
    ----------
    result : `~emccdproc.SpeckleResult`
        From `~emccdproc.speckle_interferometry`.
    fig : `~matplotlib.figure.Figure`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    fig = new_figure(fig, (14, 8.6))
    top, bottom = fig.subplots(2, 3)
    plot_image(result.long_exposure, ax=top[0], title="long exposure")
    plot_power_spectrum(result, ax=top[1])
    _plot_floor(result, top[2])
    _plot_centred(result, result.autocorrelation, bottom[0], "autocorrelation", "")
    if result.image is None:
        bottom[1].text(0.5, 0.5, "no reconstructed image", ha="center")
        bottom[1].set_axis_off()
    else:
        doubt = " (doubtful)" * (result.image.meta["EMPHASES"] < GOOD_PHASES)
        _plot_centred(result, result.image, bottom[1], f"reconstructed image{doubt}", FLUX_LABEL)
    plot_contrast(result, ax=bottom[2])
    fig.suptitle("\n".join(_headlines(result)))
    return fig


def _headlines(result: SpeckleResult) -> list[str]:
    lines = []
    for row in result.companions:
        place = f"({row['dx'].value:+.2f}, {row['dy'].value:+.2f}) pixels"
        if "separation" in row.colnames:
            place = f"{row['separation']:.4f}, position angle {row['position_angle']:.1f}"
            place += f" from {pole}" if (pole := pole_name(row.meta)) else ""
        brightness = f"{row['delta_mag'].value:.2f} $\\pm$ {row['delta_mag_err'].value:.2f}"
        doubt = "" if row["quadrant_sure"] else " (quadrant unsure)"
        lines.append(f"Companion at {place}{doubt}, delta-mag {brightness}")
    return lines or ["No companion is found" if len(result.contrast) else "No speckles are seen"]


def _frequencies(power: np.ndarray) -> list[np.ndarray]:
    return list(np.meshgrid(*((np.arange(n) - n // 2) / n for n in power.shape[::-1])))


def _extent(image: np.ndarray, step_x: float, step_y: float) -> tuple[float, float, float, float]:
    """Return the edges of an image whose origin is the pixel ``(nx // 2, ny // 2)``."""
    (bottom, left), (ny, nx) = (-(n // 2) - 0.5 for n in image.shape), image.shape
    return left * step_x, (left + nx) * step_x, bottom * step_y, (bottom + ny) * step_y


def _colour_bar(ax: Axes, shown: AxesImage, high: float, label: str) -> None:
    bar = ax.figure.colorbar(shown, ax=ax, label=label, shrink=0.8, format="%.3g")
    bar.set_ticks([float(f"{high * share:.1g}") for share in (0, 0.1, 0.3, 0.7)])
    bar.minorticks_off()


def _plot_floor(result: SpeckleResult, ax: Axes) -> None:
    """Plot the power in rings over the photon bias, which should be zero beyond the cutoff."""
    power, meta = result.power_spectrum.data, result.power_spectrum.meta
    ux, uy = _frequencies(power)
    rings = np.rint(np.hypot(ux, uy) * min(*power.shape, 128)).astype(int)
    for label, wedge in (("near the x axis", abs(ux) > abs(uy)), ("near y", abs(ux) < abs(uy))):
        chosen = wedge & (ux != 0) & (uy != 0)
        counts, sums = np.bincount(rings[chosen]), np.bincount(rings[chosen], power[chosen])
        filled = np.flatnonzero(counts > 3)
        excess = sums[filled] / counts[filled] / meta["EMPHBIAS"]
        ax.plot(filled / min(*power.shape, 128), excess, label=label)
    ax.axhline(0, color="0.5", lw=0.8)
    if "EMDIFLIM" in meta:
        ax.axvline(1 / meta["EMDIFLIM"], ls=":", color="0.3", label="cutoff")
    ax.set_yscale("symlog", linthresh=0.1)
    floor = f"{meta['EMFLOOR']:.3f} of the model's" if "EMFLOOR" in meta else "not measured"
    ax.set(xlabel="cycles per pixel", ylabel="power / photon bias", title=f"noise floor: {floor}")
    ax.set_ylim(bottom=-0.1)
    ax.legend()


def _plot_centred(result: SpeckleResult, image: CCDData, ax: Axes, title: str, label: str) -> None:
    """Plot the middle of an image around the primary, with a ring around each companion."""
    stars, limit = result.companions, image.meta.get("EMDIFLIM", 2.0)
    dx, dy, high = stars["dx"].value, stars["dy"].value, float(image.data.max()) or 1.0
    faintest = 10 ** (-0.4 * max([*stars["delta_mag"].value, 2.0]))
    norm = AsinhNorm(high * faintest / 2, vmin=-high * faintest / 10, vmax=high)
    extent = _extent(image.data, 1, 1)
    shown = ax.imshow(image.data, origin="lower", cmap="gray", norm=norm, extent=extent)
    _colour_bar(ax, shown, high, label)
    ax.plot(dx, dy, "o", ms=24, mfc="none", color="C1")
    reach = 1.3 * np.abs([*dx, *dy, 7 * limit]).max()
    ax.set_xlim(max(-reach, extent[0]), min(reach, extent[1]))
    ax.set_ylim(max(-reach, extent[2]), min(reach, extent[3]))
    ax.set(title=title, xlabel="dx (pixels)", ylabel="dy (pixels)")
