"""Light curves for other programs: PyOTE's stamps and the AAVSO's extended format."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

import emccdproc as em
from emccdproc._cli import main

from .star_runs import camera

START = Time("2024-03-01T23:59:50")
TARGET, FIRST, SECOND, CHECK = (14, 14), (44, 14), (20, 40), (38, 40)
FLUXES = {TARGET: 1000, FIRST: 2000, SECOND: 1500, CHECK: 500}
FIELDS = "star date mag err filter trans type cname cmag kname kmag airmass group chart notes"
LIMITS = (30, 16, 8, 6, 5, 3, 3, 20, 8, 20, 8, 7, 5, 20, 1000)


def magnitude(star):
    return 20 - 2.5 * np.log10(FLUXES[star])


@pytest.fixture(scope="module")
def frames():
    """The target vanishes at the start of frame 103."""
    y, x = np.indices((56, 60))
    stars = [f * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 4) for (a, b), f in FLUXES.items()]
    light = sum(stars[1:]) + stars[0] * (np.arange(140) < 103)[:, None, None]
    return np.asarray(em.simulate_frames(light / (4 * np.pi) + 0.1, camera(), 140, seed=1))


@pytest.fixture(scope="module")
def run(frames, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    cards = {"DATE-OBS": START.isot, "EXPTIME": 0.1, "OBJECT": "SS Cyg", "FILTER": "V"}
    fits.writeto(folder / "run.fits", frames[:100], fits.Header(cards))
    camera().write(folder / "model.fits")
    return folder / "run.fits"


def calibrated(run, comparisons, **options):
    options |= {"comparisons": comparisons, "magnitudes": list(map(magnitude, comparisons))}
    return em.light_curve(run, camera(), TARGET, check=CHECK, **options)


@pytest.fixture(scope="module")
def curve(run):
    place = {"site": (0, 30, 0), "coordinates": SkyCoord(160, 0, unit="deg")}
    return calibrated(run, [FIRST, SECOND], frames_per_bin=30, **place)


def pyote(curve, folder):
    """The comments, and each row's seconds of the day and flux."""
    em.write_light_curve(curve, folder / "a.csv", format="pyote", overwrite=True)
    lines = (folder / "a.csv").read_text().splitlines()
    rows = [line.split(",") for line in lines[3:]]
    seconds = [np.array(row[1].strip("[]").split(":"), float) @ [3600, 60, 1] for row in rows]
    return lines[1], np.array(seconds), np.array([float(row[2]) for row in rows])


def test_pyote_finds_an_edge_at_its_time(frames, tmp_path):
    series = em.FrameSeries(frames, exposure=0.1, cycle=0.1)
    curve = em.light_curve(series, camera(), TARGET, comparisons=[FIRST], frames_per_bin=10)
    for table in (curve, curve[[name for name in curve.colnames if name != "elapsed_start"]]):
        _, seconds, flux = pyote(table, tmp_path)
        np.testing.assert_allclose(seconds, np.arange(14), atol=1e-6)
        assert seconds[10] + flux[10] / flux[:10].mean() == pytest.approx(10.3, abs=0.03)


@pytest.mark.parametrize("width", [1, 7])
def test_pyote_stamps_with_dead_time_a_pause_excluded_frames_and_midnight(frames, tmp_path, width):
    starts = 0.25 * np.arange(100) + 30 * (np.arange(100) >= 60)
    series = em.FrameSeries(frames[:100], times=START + starts * u.s, exposure=0.1, stamp="start")
    exclude = [0, 1, 15, 20, 99]
    curve = em.light_curve(series, camera(), TARGET, frames_per_bin=width, exclude=exclude)
    date, seconds, _ = pyote(curve, tmp_path)
    first = [n for n in range(0, 100, width) if width > 1 or n not in exclude]
    np.testing.assert_allclose(seconds, (86390 + starts[first]) % 86400, atol=2e-6, rtol=0)
    assert date.endswith("2024-03-01")
    if width == 7:  # this row begins before midnight, and has its middle after it
        assert pyote(curve[5:], tmp_path)[0].endswith("2024-03-01")
        assert pyote(curve[6:], tmp_path)[0].endswith("2024-03-02")


def read_report(path):
    lines = path.read_text(encoding="ascii").splitlines()
    assert lines[:2] == ["#TYPE=EXTENDED", "#OBSCODE=ABC"]
    assert lines[3:6] == ["#DELIM=,", "#DATE=JD", "#OBSTYPE=CCD"]
    rows = [line.split(",") for line in lines if line[0] != "#"]
    for row in rows:
        assert all(0 < len(text) <= most for text, most in zip(row, LIMITS, strict=True))
    return Table(rows=rows, names=FIELDS.split())


def report(curve, folder, **options):
    path = folder / "report.txt"
    em.write_light_curve(curve, path, format="aavso", **{"observer": "abc"} | options)
    return read_report(path)


def test_a_report_on_an_ensemble(curve, tmp_path):
    rows = report(curve, tmp_path, check_name="133")
    seconds = (rows["date"].astype(float) - START.jd) * 86400
    np.testing.assert_allclose(seconds, [1.5, 4.5, 7.5, 9.5], atol=1e-3)
    np.testing.assert_allclose(rows["mag"].astype(float), magnitude(TARGET), atol=0.06)
    np.testing.assert_allclose(rows["kmag"].astype(float), magnitude(CHECK), atol=0.08)
    np.testing.assert_allclose(rows["airmass"].astype(float), 1 / np.cos(np.pi / 6), atol=0.01)
    texts = rows["star", "filter", "trans", "type", "cname", "cmag", "kname", "group", "chart"][0]
    assert list(texts) == ["SS Cyg", "V", "NO", "STD", "ENSEMBLE", "na", "133", "na", "na"]


def test_a_report_on_one_comparison_has_instrumental_magnitudes(run, tmp_path):
    rows = report(calibrated(run, [FIRST], frames_per_bin=50), tmp_path)
    for name, star in (("cmag", FIRST), ("kmag", CHECK)):
        np.testing.assert_allclose(rows[name].astype(float), magnitude(star) - 20, atol=0.05)
    assert list(rows["cname", "kname", "airmass"][0]) == ["x44 y14", "x38 y40", "na"]
    assert f"|CREFMAG={magnitude(FIRST):.4f}" in rows["notes"][0]


def test_unsound_rows_are_left_out_and_text_stays_in_its_field(curve, tmp_path):
    curve = curve.copy()
    curve["flags"][0], curve["mag"][1], curve["check_flags"][2] = 1, np.nan, 1
    curve.meta["object"] = '#a,b\n"\u00e9"'
    with pytest.warns(em.EMCCDWarning, match="2 of 4 rows.*1 flagged .saturated. and 1 without"):
        rows = report(curve, tmp_path, notes="thin,\r\ncloud|")
    assert list(rows["star"]) == ["a b e"] * 2
    assert rows["notes"][0].startswith("thin cloud|VMAGINS")
    assert [text == "na" for text in rows["kmag"]] == [True, False]
    with pytest.raises(em.EMCCDError, match="No row"):
        report(curve[:2], tmp_path)


@pytest.mark.parametrize(
    ("name", "code"),
    [("R", "R"), ("r", "SR"), ("g'", "SG"), ("SDSS-i", "SI"), ("Bessell V", "V"), ("Ic", "I")],
)
def test_filter_codes(curve, tmp_path, name, code):
    curve = curve.copy()
    curve.meta["filter"] = name
    assert report(curve, tmp_path)["filter"][0] == code


def test_what_a_report_lacks_is_asked_for(curve, tmp_path):
    curve = curve.copy()
    for name in ("Clear", "Red", "O", ""):
        curve.meta["filter"] = name
        with pytest.raises(em.EMCCDError, match="--filter"):
            report(curve, tmp_path)
    for name, value in (("observer", None), ("observer", "A\nB"), ("star_id", "x" * 31)):
        with pytest.raises(em.EMCCDError, match=f"{name}="):
            report(curve, tmp_path, filter="CV", **{name: value})
    with pytest.raises(em.EMCCDError, match="only for the format aavso"):
        em.write_light_curve(curve, tmp_path / "a.ecsv", observer="ABC")
    assert not list(tmp_path.iterdir())
    assert report(curve, tmp_path, filter="cv")["filter"][0] == "CV"


def test_the_command_checks_first_and_then_reports(run, tmp_path, capsys, monkeypatch):
    words = ["photometry", run, "--model", run.with_name("model.fits"), "--target", *TARGET]
    words += ["--comparison", *FIRST, "--format", "aavso", "-o", tmp_path / "a.txt"]
    observer, magnitudes = ["--observer", "ABC"], ["--magnitudes", 11.7]
    with monkeypatch.context() as patch:
        patch.setattr(em, "light_curve", lambda *_, **__: pytest.fail("The work was begun."))
        for more, missing in (
            (observer, "--magnitudes"),
            (magnitudes, "--observer"),
            ([*observer, *magnitudes, "--filter", "Clear"], "--filter"),
        ):
            assert main(list(map(str, words + more))) != 0
            assert missing in capsys.readouterr().err
    more = [*observer, *magnitudes, "--frames-per-bin", 50, "--comparison-name", 117]
    assert main(list(map(str, words + more))) == 0
    assert list(read_report(tmp_path / "a.txt")["cname"]) == ["117"] * 2


def test_a_curve_that_gives_no_report_is_kept_and_drawn(run, tmp_path, capsys):
    (tmp_path / "a.txt.ecsv").write_text("kept")
    words = ["photometry", run, "--model", run.with_name("model.fits"), "--target", *TARGET]
    words += ["--comparison", *FIRST, "--magnitudes", 11.7, "--format", "aavso", "--observer", "A"]
    words += ["--saturation", 3000, "-o", tmp_path / "a.txt", "--plot", tmp_path / "a.png"]
    assert main(list(map(str, words))) == 1
    assert "No row is fit" in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"a.txt.ecsv", "a.txt.2.ecsv", "a.png"}
    assert (tmp_path / "a.txt.ecsv").read_text() == "kept"
    assert np.count_nonzero(em.read_result(tmp_path / "a.txt.2.ecsv")["flags"]) == 100


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "csv"])
def test_every_column_is_read_back(curve, tmp_path, suffix):
    em.write_light_curve(curve, path := tmp_path / f"a.{suffix}")
    again = Table.read(path) if suffix == "csv" else em.read_result(path)
    assert again.colnames == curve.colnames
    for name in set(curve.colnames) - {"time"}:
        np.testing.assert_array_equal(np.asarray(again[name]), np.asarray(curve[name]))
        assert suffix == "csv" or again[name].unit == curve[name].unit
    if suffix != "csv":
        assert again.meta == pytest.approx(curve.meta)
        assert len(report(again, tmp_path)) == len(curve)


def test_the_occultation_layouts_take_a_calibrated_curve(curve, tmp_path):
    np.testing.assert_allclose(pyote(curve, tmp_path)[2], curve["flux"].value, rtol=1e-6)
    assert "signal-comparison2,signal-check\n" in (tmp_path / "a.csv").read_text()
    em.write_light_curve(curve, tmp_path / "a.dat", format="sora")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a.dat")[:, 1], curve["relative_flux"], 1e-6)


def test_bins_of_a_duration_in_every_format(frames, tmp_path):
    starts = 0.25 * np.arange(100) + 30 * (np.arange(100) >= 60)
    series = em.FrameSeries(frames[:100], times=START + starts * u.s, exposure=0.1, stamp="start")
    curve = calibrated(series, [FIRST, SECOND], time_bin_size=1.9, diameter=1, exclude=[60])
    assert len(set(curve["n_frames"])) > 1
    expected = (86390 + starts[curve["first_frame"]]) % 86400
    np.testing.assert_allclose(pyote(curve, tmp_path)[1], expected, atol=2e-6, rtol=0)
    dates = report(curve, tmp_path, star_id="SS Cyg", filter="V")["date"].astype(float)
    np.testing.assert_allclose(dates, curve["time"].jd, atol=1e-8, rtol=0)
    for suffix in ("ecsv", "fits"):
        em.write_light_curve(curve, tmp_path / f"a.{suffix}")
        again = em.read_result(tmp_path / f"a.{suffix}")
        assert all(np.all(again[n] == curve[n]) for n in ("n_frames", "flux_err_photon", "mag"))
