"""The figure of a light curve."""

import io

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from astropy.time import Time
from matplotlib.figure import Figure

import emccdproc as em

from .star_runs import Night, camera, measure

START = Time("2024-03-01T23:58:20")


def table(n, cadence=1.0):
    rng, elapsed = np.random.default_rng(1), (np.arange(n) + 0.5) * cadence * u.s
    columns = {"first_frame": np.arange(n), "n_frames": np.ones(n, int), "elapsed": elapsed}
    columns |= {"time": START + elapsed, "flags": np.zeros(n, int)}
    columns |= {"flux": rng.normal(100, 1, n), "flux_err": np.ones(n)}
    return QTable(columns | {name: np.full(n, 3.0) for name in ("x", "y", "fwhm", "sky")})


def drawn(curve):
    figure = em.plots.photometry_figure(curve, fig=Figure())
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure


def panels(figure):
    return [ax.get_ylabel().split("\n")[0] for ax in figure.axes]


def test_header_text_is_not_taken_for_mathematics():
    curve = table(3)
    curve.meta = {"object": "$\\nonsense^$\nb", "filter": "V"}
    assert drawn(curve).get_suptitle() == "$\\nonsense^$ b, filter V, 2024-03-01"


@pytest.mark.parametrize("cadence", [1e-4, 0.02, 1, 100])
def test_ticks_show_the_time_of_day_at_their_place(cadence):
    ax = drawn(table(200, cadence)).axes[-1]
    assert 2 <= len(ax.get_xticks()) <= 9
    for place, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True):
        true, text = Time(START + place * u.s, precision=6).isot[11:], label.get_text()
        assert true.startswith(text)
        assert not true[len(text) :].strip("0:.")


def test_the_upper_axis_is_in_barycentric_days():
    curve = table(50, 60)
    curve["bjd_tdb"] = (curve["time"].jd + 0.004) * u.day
    top = drawn(curve).axes[0]
    expected = START.jd + 0.004 - 2460371 + np.array(top.get_xlim()) / 86400
    np.testing.assert_allclose(top.child_axes[0].get_xlim(), expected, atol=1e-8, rtol=0)
    assert top.child_axes[0].get_xlabel().endswith("2460371")


def test_flagged_rows_set_neither_limits_nor_bins():
    curve = table(200)
    curve["flux"][::7], curve["flags"][::7] = 1e6, 2
    ax = drawn(curve).axes[0]
    assert 90 < min(ax.get_ylim()) < max(ax.get_ylim()) < 110
    good = np.where(curve["flags"] == 0, curve["flux"], np.nan).reshape(-1)[1:196].reshape(-1, 5)
    np.testing.assert_allclose(ax.containers[1][0].get_ydata()[:39], np.nanmean(good, axis=1))
    curve["flux"], curve["flags"] = table(200)["flux"], 32
    figure = drawn(curve)
    assert 90 < min(figure.axes[0].get_ylim()) < 100
    assert figure.legends[0].get_texts()[-1].get_text() == "all flagged: blended"


def test_a_long_curve_is_thinned_but_keeps_a_brief_event():
    curve = table(100_000)
    curve["flux"][54_321] = 0
    curve["flags"][::20] = 2
    ax = drawn(curve).axes[0]
    shown = ax.containers[0][0].get_ydata()
    (crosses,) = (line for line in ax.lines if line.get_marker() == "x")
    assert len(crosses.get_xdata()) / len(shown) == pytest.approx(0.05, abs=0.01)
    assert len(shown) <= 10_000
    assert min(shown) == 0


def test_magnitudes_are_binned_as_fluxes_and_bright_is_up():
    curve = table(100)
    curve["relative_flux"], curve["relative_flux_err"] = np.tile([1, 1, 1, 1, 6.0], 20), 0.1
    curve["mag"], curve["mag_err"] = 12 - 2.5 * np.log10(curve["relative_flux"]), 0.1
    figure = drawn(curve)
    assert panels(figure) == ["magnitude", "target"]
    assert figure.axes[0].yaxis_inverted()
    np.testing.assert_allclose(figure.axes[0].containers[1][0].get_ydata(), 12 - 2.5 * np.log10(2))
    curve["relative_flux"][3], curve["mag"][3] = -1, np.nan
    assert panels(drawn(curve)) == ["magnitude", "target / comparisons", "target"]


def test_only_what_was_measured_has_a_panel():
    night = Night.rough([(16, 20, 600), (46, 19, 1500)], 60, shape=(40, 64), fwhm=3.0)
    measured = ["target / comparisons", "target", "comparisons", "drift", "FWHM", "sky"]
    assert panels(drawn(measure(night))) == measured
    bare = em.light_curve(night.frames(), camera(), (16, 20), track=False, sky=0.1)
    assert panels(drawn(bare)) == ["target"]
