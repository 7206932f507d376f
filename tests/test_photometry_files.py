"""Light curves: times, files, figures and the command."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord, get_body_barycentric
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time
from astropy.timeseries import TimeSeries
from matplotlib.figure import Figure

import emccdproc as em
from emccdproc._cli import main
from emccdproc._photometry import output

from . import random_nights as nights
from .helpers import assert_drawn, sky_wcs
from .star_runs import Night, camera, measure

NIGHT = Night.rough([(16, 20, 60), (46, 19, 1500)], 200, shape=(40, 64), fwhm=3.0)
START, STAR = Time("2024-03-01T04:00:00"), SkyCoord(150 * u.deg, -21.5 * u.deg)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    header = fits.Header({"DATE-OBS": START.isot, "EXPTIME": 0.5})
    fits.writeto(folder / "run.fits", NIGHT.frames(), header)
    camera().write(folder / "model.fits")
    return folder


@pytest.fixture(scope="module")
def curve(folder):
    return measure(
        NIGHT, folder / "run.fits", frames_per_bin=10, site=(20.8, -32.4, 1800), coordinates=STAR
    )


def command(folder, *words):
    given = [folder / "run.fits", "--model", folder / "model.fits", *words]
    return main(["photometry", *map(str, given)])


def test_times_are_of_mid_exposure(curve):
    np.testing.assert_allclose(curve["elapsed"].value, 2.5 + 5 * np.arange(20))
    assert abs(curve["time"][0] - START - 2.5 * u.s) < 1 * u.us
    assert len(TimeSeries(curve)) == 20


def test_barycentric_times_against_vectors(curve):
    times = curve["time"]
    site = EarthLocation.from_geodetic(20.8, -32.4, 1800).geocentric
    # The Earth's rotation angle; precession moves the site by under 0.1 ms of light.
    angle = 2 * np.pi * (0.7790572732640 + 1.00273781191135448 * (times.jd - 2451545))
    turned = (site[0] + 1j * site[1]) * np.exp(1j * angle)
    place = get_body_barycentric("earth", times).xyz + u.Quantity(
        [turned.real, turned.imag, site[2] * np.ones(20)]
    )
    delay = (STAR.cartesian.xyz @ place).to_value(u.km) / 299792.458
    assert delay[0] > 400
    np.testing.assert_allclose(
        (curve["bjd_tdb"].value - times.tdb.jd) * 86400, delay, atol=2e-4, rtol=0
    )


@pytest.mark.parametrize("suffix", ["ecsv", "csv", "fits"])
def test_files_are_read_by_timeseries(curve, tmp_path, suffix):
    em.write_light_curve(curve, path := tmp_path / f"curve.{suffix}")
    series = TimeSeries.read(path, time_column="time")
    assert abs(series.time - curve["time"]).max() < 1 * u.us
    for name in ("flux", "relative_flux_err", "flags", "bjd_tdb"):
        np.testing.assert_array_equal(np.asarray(series[name]), np.asarray(curve[name]))
    with pytest.raises(em.EMCCDError, match="exists"):
        em.write_light_curve(curve, path)


def test_a_result_file_keeps_units_and_meta(curve, tmp_path):
    em.write_result(curve, tmp_path / "curve.fits")
    again = em.read_result(tmp_path / "curve.fits")
    assert again.colnames == curve.colnames
    assert again.meta == pytest.approx(curve.meta)
    assert np.all(again["flux_err_1"] == curve["flux_err_1"])


def test_the_gain_ratio_is_not_written_as_electrons_per_adu(curve, tmp_path):
    em.write_light_curve(curve, path := tmp_path / "curve.fits")
    header = fits.getheader(path, "LIGHTCURVE")
    assert "GAIN" not in header
    assert header["EMGNUSED"] == em.read_result(path).meta["gain"] == curve.meta["gain"]
    header.rename_keyword("EMGNUSED", "GAIN")  # as in older files
    fits.update(path, fits.getdata(path, "LIGHTCURVE"), header, "LIGHTCURVE")
    assert em.read_result(path).meta["gain"] == curve.meta["gain"]


def test_occultation_layouts(curve, tmp_path):
    em.write_light_curve(curve, tmp_path / "a.csv", format="pyote")
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert "PyMovie" in lines[0]
    assert lines[2] == "FrameNum,timeInfo,signal-target,signal-comparison1"
    assert lines[4].startswith(f"10,[04:00:05.000000],{curve['flux'][1].value:.7g},")
    em.write_light_curve(curve, tmp_path / "a.dat", format="sora")
    time, flux, _ = np.loadtxt(tmp_path / "a.dat").T
    np.testing.assert_allclose((time - START.jd) * 86400, curve["elapsed"].value, atol=1e-4)
    np.testing.assert_allclose(flux, curve["relative_flux"], rtol=1e-6)
    with pytest.raises(em.EMCCDError, match="needs times"):
        em.write_light_curve(
            curve["first_frame", "flux", "flux_err"], tmp_path / "b", format="sora"
        )


def test_the_command(curve, folder, tmp_path, capsys):
    words = [
        "--target",
        16,
        20,
        "--comparison",
        46,
        19,
        "--frames-per-bin",
        10,
        "--site",
        20.8,
        -32.4,
        1800,
    ]
    words += ["--coordinates", "10:00:00", "-21:30:00", "--plot", tmp_path / "a.png"]
    assert command(folder, *words, "-o", tmp_path / "a.ecsv") == 0
    written = QTable.read(tmp_path / "a.ecsv")
    np.testing.assert_allclose(written["relative_flux"], curve["relative_flux"])
    np.testing.assert_array_equal(written["bjd_tdb"], curve["bjd_tdb"])
    assert "comparison 1 at x = 46" in capsys.readouterr().out
    assert_drawn(tmp_path / "a.png")


@pytest.mark.parametrize(("words", "rate"), [([0.04, -0.02], (0.04, -0.02)), ([0], (0, 0))])
def test_the_command_takes_the_motion(tmp_path, words, rate):
    """The target is too faint to see, so only the given rate can move it."""
    frame, rng = np.arange(160), np.random.default_rng(2)
    stars = [(20 + rate[0] * frame, 30 + rate[1] * frame, 0.2), (52, 40, 1500), (50, 14, 900)]
    fits.writeto(tmp_path / "run.fits", nights.read_out(nights.round_stars(stars, 160, rng), rng))
    nights.camera().write(tmp_path / "model.fits")
    given = ["--target", 20, 30, "--comparison", 52, 40, "--motion", *words]
    assert command(tmp_path, *given, "-o", tmp_path / "a.ecsv") == 0
    curve = QTable.read(tmp_path / "a.ecsv")
    moved = [np.polyfit(frame, curve[axis].value, 1)[0] for axis in "xy"]
    assert moved == pytest.approx(rate, abs=0.002)


def test_the_list_of_stars(folder, tmp_path):
    assert (
        command(folder, "--list-stars", "-o", tmp_path / "a.csv", "--plot", tmp_path / "a.png") == 0
    )
    assert list(np.round(QTable.read(tmp_path / "a.csv")["x"])) == [46, 16]
    assert_drawn(tmp_path / "a.png")


def test_the_chart_of_a_rich_field_numbers_only_the_brightest(folder):
    stars, image = em.find_stars(folder / "run.fits", camera(), threads=1)
    many = stars[np.arange(1200) % 2]
    many["number"] = np.arange(1, 1201)
    many["x"], many["y"] = np.random.default_rng(0).uniform(0, 39, (2, 1200)) * u.pix
    ax = em.plots.plot_finder_chart(many, image, ax=Figure().add_subplot())
    assert [int(text.get_text()) for text in ax.texts] == list(range(1, 41))
    assert "40 of 1200" in ax.get_title()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--target", 16, 20, "-o", "a.txt"], "must end in .ecsv"),
        (["--target-sky", "noon", 3, "-o", "a.csv"], "not a place on the sky"),
        (["--list-stars", "--sky", 1, "-o", "a.csv"], "--sky has no effect"),
        (["--list-stars", "--motion", 0, "-o", "a.csv"], "--motion has no effect"),
        (["--target", 16, 20, "--motion", 0.5, "-o", "a.csv"], "--motion takes 0, or two"),
        (["--target", 16, 20, "--motion", 1, 2, 3, "-o", "a.csv"], "--motion takes 0, or two"),
    ],
)
def test_mistakes_get_one_line(folder, tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    assert command(folder, *words) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_demo(tmp_path, capsys):
    assert main(["demo", "--photometry", "-o", str(tmp_path)]) == 0
    *_, true, found, _, error = capsys.readouterr().out.split()
    assert abs(float(found) - float(true)) < 3 * float(error) < 0.05
    assert_drawn(tmp_path / "photometry-comparison.png")


def test_the_ion_fades_and_goes_dark(real_data, tmp_path):
    words = [real_data / "ixon_window_ion.fits", "--darks", real_data / "ixon_window_dark.fits"]
    words += ["--target", 3, 3, "--frames-per-bin", 50, "-o", tmp_path / "ion.ecsv"]
    assert main(["photometry", *map(str, words)]) == 0
    curve = QTable.read(tmp_path / "ion.ecsv")
    flux, seconds = curve["flux"].value, curve["elapsed"].value
    # The window has no room for the sky, so the flux is all its light above the darks'.
    ion, dark = (fits.getdata(words[k]) for k in (0, 2))
    summed = np.sum(ion[:200].mean(axis=0) - dark.mean(axis=0)) / 29.8
    assert flux[:4].mean() == pytest.approx(summed, rel=0.08)
    assert flux[-20:].mean() == pytest.approx(8, abs=0.7)
    assert np.all(flux[(seconds > 36.5) & (seconds < 37.5)] < 3)
    assert not curve["flags"].any()


def test_a_curve_says_what_it_is_in_its_files(tmp_path):
    cards = {"DATE-OBS": START.isot, "EXPTIME": 0.5, "OBJECT": "HU Aqr", "FILTER": "r"}
    header = fits.Header(cards | {"SITELONG": "-17 52 48", "SITELAT": 28.76})
    header.extend(sky_wcs().to_header())
    names = [f"{'long name ' * 4}\u00e9{number}.fits" for number in (1, 2)]
    for name, part in zip(names, np.split(NIGHT.frames(), 2), strict=True):
        fits.writeto(tmp_path / name, part, header)
    curve = measure(NIGHT, [tmp_path / name for name in names], frames_per_bin=10)
    place = sky_wcs().pixel_to_world(curve.meta["x"], curve.meta["y"])
    expected = {"object": "HU Aqr", "filter": "r", "exptime": 0.5, "n_files": 2}
    expected |= {"sitelong": -17.88, "sitelat": 28.76, "emresp": camera().response.value}
    expected |= {"files": ", ".join(names).replace("\u00e9", r"\xe9"), "folder": str(tmp_path)}
    for suffix in ("fits", "ecsv"):
        em.write_light_curve(curve, tmp_path / f"curve.{suffix}")
        meta = em.read_result(tmp_path / f"curve.{suffix}").meta
        assert {name: meta[name] for name in expected} == pytest.approx(expected)
        assert place.separation(SkyCoord(meta["ra"], meta["dec"], unit="deg")).arcsec < 1
        assert (Time(meta["date-end"]) - START).sec == pytest.approx(100)
    for layout in ("pyote", "sora"):
        em.write_light_curve(curve, tmp_path / layout, format=layout)
        assert "exptime = 0.5" in (tmp_path / layout).read_text()


def test_a_curve_records_the_site_and_position_of_its_barycentric_times(curve):
    recorded = [curve.meta[name] for name in ("sitelong", "sitelat", "siteelev", "ra", "dec")]
    assert recorded == pytest.approx([20.8, -32.4, 1800, STAR.ra.deg, STAR.dec.deg])


@pytest.mark.parametrize("suffix", ["fits.gz", "ecsv"])
def test_curves_of_the_first_release_open_whole(suffix):
    path = Path(__file__).parent / "data" / f"result-1-curve.{suffix}"
    curve = em.read_result(path)
    stored = Table.read(path, hdu="LIGHTCURVE") if "fits" in suffix else Table.read(path)
    assert curve.colnames == [name for name in stored.colnames if name != "mjd"]
    for name in set(curve.colnames) - {"time"}:
        np.testing.assert_array_equal(np.asarray(curve[name]), np.asarray(stored[name]))
    assert {key.lower() for key in stored.meta} - {"extname", "timesys"} == set(curve.meta)
    assert curve["time"][0].isot == "2024-03-01T04:00:05.000000"
    assert curve["flux_1"].unit == u.electron
    assert curve.meta["method"] == "weighted"


@pytest.mark.parametrize("suffix", ["ecsv", "csv"])
@pytest.mark.parametrize("added", [None, "masked", "text"])
def test_text_written_in_pieces_is_astropys_file(curve, tmp_path, monkeypatch, suffix, added):
    curve = curve.copy()
    if added == "masked":
        curve["mine"] = np.ma.masked_greater(np.arange(len(curve)), 15)
    elif added == "text":
        curve["mine"] = ["cloud\nand wind", *["clear"] * (len(curve) - 1)]
    whole = curve if suffix == "ecsv" else output._with_text_times(curve)
    whole.write(tmp_path / "whole", format=f"ascii.{suffix}")
    monkeypatch.setattr(output, "_ROWS_AT_ONCE", 7)
    em.write_light_curve(curve, path := tmp_path / f"pieces.{suffix}")
    assert path.read_bytes() == (tmp_path / "whole").read_bytes()
