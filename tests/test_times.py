"""Every frame gets its true time, from each camera's convention, or none."""

from datetime import datetime, timedelta, timezone

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.time import Time

import emccdproc as em
from emccdproc._cli import main
from emccdproc._io import open_frames
from emccdproc._io.order import unscrambled

from . import writers
from .helpers import CAMERA, gamma_frames, sky_wcs
from .writers import RUN_START

CUBE = gamma_frames(0.3, (12, 8, 8))
ISO = "2024-03-01T04:00:00"
MJD = 60370 + 1 / 6
SOLIS = {"OUTPTAMP": "Electron Multiplying", "EXPOSURE": 1.0}
PI = "PI Camera "
LIGHTFIELD = {
    PI + "Adc Quality": "ElectronMultiplied",
    "EXPTIME": "1000",
    PI + "Acquisition FrameRate": "0.5",
    "DATE-OBS": "2024-03-01T04:00:23",
}
STEP = np.arange(12)


def ccd(cards, data=CUBE):
    return CCDData(data, unit="adu", meta=cards)


def iso(seconds, digits="milliseconds"):
    return (datetime(2024, 3, 1, 4) + timedelta(seconds=float(seconds))).isoformat("T", digits)


def singles(seconds, digits="milliseconds", **cards):
    return [ccd({"DATE-OBS": iso(s, digits), **cards}, CUBE[0]) for s in seconds]


def assert_times(frames, expected, atol=2e-6):
    """The middles of the exposures, in seconds from 04:00 UTC."""
    table = em.frame_times(frames)
    np.testing.assert_allclose((table["time"] - Time(ISO)).sec, expected, rtol=0, atol=atol)
    elapsed = table["elapsed"].value
    np.testing.assert_allclose(elapsed - elapsed[0], expected - expected[0], rtol=0, atol=2 * atol)
    return table


# The cards; then the middle of the first frame, and the cycle.
HEADERS = {
    "solis": (SOLIS | {"FRAME": ISO + ".250", "KCT": 1.5}, 0.75, 1.5),
    "chimera": ({"EXPTIME": 1, "KINCYCTI": 1.1, "UTCSTART": "Mar-01-2024-04:00:02.500"}, 3, 1.1),
    "zorro": (SOLIS | {"OBSTIME": RUN_START + 0.125, "KCT": 1.25}, 0.625, 1.25),
    "shoc, gps start": (
        SOLIS
        | {"TRIGGER": "External Start", "GPSSTART": ISO, "FRAME": iso(3), "DATE-OBS": iso(-9)},
        0.5,
        1.00676,
    ),
    "shoc, gps for each frame": (
        SOLIS | {"TRIGGER": "External", "GPSSTART": ISO, "GPS-INT": 2000, "FRAME": iso(3)},
        (2 - 0.00676) / 2,
        2,
    ),
    "shoc, internal": (
        SOLIS | {"INSTRUME": "SHOC", "TRIGGER": "Internal", "FRAME": iso(3), "KCT": 1.1},
        2.5,
        1.1,
    ),
    "lightfield": (LIGHTFIELD | {PI + "Experiment Acquisition FramesToStore": "12"}, 0.5, 2),
    "lightfield, stopped": (LIGHTFIELD | {PI + "Experiment Acquisition FramesToStore": 99}, 0.5, 2),
    "date and time": ({"EXPTIME": 1, "DATE-OBS": "2024-03-01", "TIME-OBS": "04:00:10,5"}, 11, 1),
    "zone": ({"EXPTIME": 1, "DATE-OBS": "2024-03-01T06:00:00+02:00"}, 0.5, 1),
    "mjd": ({"EXPTIME": 1, "MJD-OBS": MJD}, 0.5, 1),
    "mjd at midnight": ({"EXPTIME": 1, "MJD-OBS": 60370.0}, 0.5 - 4 * 3600, 1),
    "rounded mjd": ({"EXPTIME": 1, "DATE-OBS": ISO, "MJD-OBS": round(MJD, 6)}, 0.5, 1),
    "finer mjd": ({"EXPTIME": 1, "DATE-OBS": ISO, "MJD-OBS": MJD + 0.75 / 86400}, 1.25, 1),
    "date-beg": ({"EXPTIME": 1, "DATE-BEG": ISO, "DATE-OBS": iso(6)}, 0.5, 1),
    "date-avg": ({"EXPTIME": 1, "DATE-AVG": iso(6)}, 0.5, 1),
    "date-end": ({"EXPTIME": 1, "DATE-END": iso(12)}, 0.5, 1),
    "comment": ({"EXPTIME": 1, "DATE-OBS": (iso(12), "UTC at end of exposure")}, 0.5, 1),
    "tai": ({"EXPTIME": 1, "DATE-OBS": ISO, "TIMESYS": "TAI"}, 0.5 - 37, 1),
    "gps": ({"EXPTIME": 1, "DATE-OBS": ISO, "TIMESYS": "GPS"}, 0.5 - 18, 1),
    "tt": ({"EXPTIME": 1, "MJD-OBS": MJD, "TIMESYS": "TT(TAI)"}, 0.5 - 69.184, 1),
}


@pytest.mark.parametrize("name", HEADERS)
def test_header_conventions(name):
    cards, first, cycle = HEADERS[name]
    assert_times(ccd(cards), first + cycle * STEP)


@pytest.mark.parametrize(
    ("key", "cards", "shift"),
    [
        ("CTRLTIME", {"EM_CGAIN": 3000, "AMP_TYPE": "1", "EXPOSURE": 500}, -0.25),
        ("FTIMEUTC", {"EMGAIN_C": 1000, "EXPTIME": 0.5, "SCTSRT": ISO}, -0.25),
    ],
)
def test_a_file_for_each_frame_keeps_its_gaps(key, cards, shift):
    seconds = STEP + 60.0 * (STEP > 5)
    table = assert_times([ccd({key: iso(s), **cards}, CUBE[0]) for s in seconds], seconds + shift)
    assert (table.meta["source"][: len(key)], table.meta["n_gaps"]) == (key, 1)


def test_lightfield_exports_of_single_frames(tmp_path):
    assert_times([ccd(LIGHTFIELD, frame) for frame in CUBE], 0.5 + 2 * STEP)
    cards = LIGHTFIELD | {PI + "Experiment Acquisition FramesToStore": 12}
    header = fits.Header({f"HIERARCH {k}" if len(k) > 8 else k: v for k, v in cards.items()})
    for number in (4, 5, 6):
        fits.writeto(tmp_path / f"run-Frame-{number:02}.fits", CUBE[0], header)
    with pytest.warns(em.EMCCDWarning, match="taken to have been completed"):
        assert_times(tmp_path, 0.5 + 2 * STEP[3:6])
    fits.writeto(tmp_path / "run-Frame-12.fits", CUBE[0], header)
    assert_times(sorted(tmp_path.iterdir())[:3], 0.5 + 2 * STEP[3:6])


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("key", ["DATE-OBS", "DATE-BEG"])
def test_times_that_ccddata_moves_into_the_wcs(key, tmp_path):
    header = sky_wcs().to_header()
    header.update({key: ISO, "TIMESYS": "TAI", "EXPTIME": 1.0, "BUNIT": "adu"})
    fits.writeto(path := tmp_path / "a.fits", CUBE[0], header)
    assert_times(CCDData.read(path), np.array([-36.5]))
    frame = next(em.calibrated_frames(path, CAMERA))
    assert (frame.meta["DATE-AVG"], frame.meta["TIMESYS"]) == ("2024-03-01T03:59:23.500000", "UTC")


def test_no_time_is_invented():
    assert em.frame_times(CUBE).colnames == ["frame"]
    assert em.frame_times(ccd({"DATE-OBS": ISO})).colnames == ["frame"]
    for cards in ({"DATE-OBS": "2024-03-01", "MJD-OBS": 60370.0}, {"DATE": ISO}, {"MJD-OBS": 0.0}):
        table = em.frame_times(ccd({"EXPTIME": 2, **cards}))
        assert table.colnames == ["frame", "elapsed", "exposure"]
        assert table.meta["assumed"]
    old_shoc = SOLIS | {"TRIGGER": "External Start", "GPSSTART": "", "FRAME": ISO}
    for frames, message in (
        (ccd({"EXPTIME": 1, "DATE-OBS": ISO, "TIMESYS": "LOCAL"}), "TIMESYS"),
        (ccd(old_shoc), "no date in GPSSTART"),
    ):
        with pytest.warns(em.EMCCDWarning, match=message):
            assert "time" not in em.frame_times(frames).colnames
    with pytest.warns(em.EMCCDWarning, match="triggered from outside"):
        em.frame_times(ccd(SOLIS | {"TRIGGER": "External", "FRAME": ISO}))


def test_stamps_of_each_format(tmp_path):
    assert_times(writers.spe(tmp_path / "a.spe", CUBE), 0.125 + 0.3 * STEP)
    assert_times(writers.sif(tmp_path / "a.sif", CUBE), 0.125 + 0.5 * STEP)
    # The SIF's counter of microseconds starts again within this run.
    path = writers.sif(tmp_path / "b.sif", CUBE, 600e6 * STEP % 2**32)
    assert_times(path, 0.125 + 600.0 * STEP)
    path = writers.ser(tmp_path / "a.ser", CUBE, RUN_START + 0.03 * STEP)
    assert_times(path, 0.03 * STEP)
    assert_times(em.FrameSeries(path, exposure=0.02), 0.01 + 0.03 * STEP)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["cube"], file["timestamps"] = CUBE, 250 * STEP
        file["timestamps"].attrs["units"] = "ms since 2024-03-01 04:00:00"
        file.attrs["exposure"] = 0.2
    assert_times(path, 0.1 + 0.25 * STEP)


MIDDLES = 0.5 + 1.5 * STEP
TABLES = {
    "speckle cameras": ("Time", RUN_START + MIDDLES + 0.5, {"EXTNAME": "Frame timings"}),
    "unix": ("TIME", RUN_START + MIDDLES, {}),
    "mjd": ("MJD_START", MJD + (MIDDLES - 0.5) / 86400, {}),
    "text": ("DATE-OBS", [iso(s - 0.5) for s in MIDDLES], {}),
    "astropy": ("time", Time(ISO) + MIDDLES * u.s, {}),
    "from the header": ("TIME", (MIDDLES - 0.5) * 1000 * u.ms, {}),
    "standard": (
        "TIME",
        MIDDLES + 0.5 + 37,
        {"MJDREF": MJD, "TIMESYS": "TAI", "TIMEPIXR": 1.0},
    ),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("suffix", ["fits", "fits.gz"])
def test_fits_time_tables(name, suffix, tmp_path):
    column, values, cards = TABLES[name]
    table = fits.table_to_hdu(Table({"PEAK": STEP, column: values}))
    table.header.update(cards)
    primary = fits.PrimaryHDU(CUBE, fits.Header({"EXPTIME": 1.0, "DATE-OBS": ISO}))
    fits.HDUList([primary, table]).writeto(path := tmp_path / f"a.{suffix}")
    assert column in assert_times(path, MIDDLES).meta["source"]


def test_a_time_table_that_was_not_filled_in(tmp_path):
    table = fits.table_to_hdu(Table({"TIME": np.where(STEP < 8, RUN_START + 0.5 + STEP, 0)}))
    primary = fits.PrimaryHDU(CUBE, fits.Header({"EXPTIME": 1.0, "DATE-OBS": ISO}))
    fits.HDUList([primary, table]).writeto(tmp_path / "a.fits")
    with pytest.warns(em.EMCCDWarning, match="unreadable for 4 of 12"):
        assert_times(tmp_path, 0.5 + STEP)


def test_lost_frames(tmp_path):
    kept = np.delete(np.arange(15), [4, 9, 10])
    for frames, first, cycle in (
        (writers.spe(tmp_path / "a.spe", CUBE, numbers=kept), 0.125, 0.3),
        (writers.ser(tmp_path / "a.ser", CUBE, RUN_START + 0.3 * kept), 0, 0.3),
        (singles(0.3 * kept, EXPTIME=0.2), 0.1, 0.3),
    ):
        with pytest.warns(em.EMCCDWarning, match="3 frames were lost, the first after frame 3"):
            assert assert_times(frames, first + cycle * kept).meta["n_lost"] == 3


def test_stamps_that_a_busy_computer_wrote_late_are_no_losses(tmp_path):
    rng = np.random.default_rng(1)
    seconds = 0.01 * np.arange(2000) + rng.uniform(0, 0.001, 2000)
    for frame in range(100, 1900, 100):  # three frames wait, and arrive together
        seconds[frame : frame + 3] = seconds[frame + 3] - [3e-4, 2e-4, 1e-4]
    path = writers.ser(tmp_path / "a.ser", np.resize(CUBE, (2000, 2, 2)), RUN_START + seconds)
    assert assert_times(path, seconds).meta["n_lost"] == 0


@pytest.mark.parametrize("cards", [{"EXPTIME": 0.05, "KCT": 0.07}, {"EXPTIME": 0.05}, {}])
def test_stamps_too_coarse_for_the_frame_rate(cards):
    truth = 0.6 + 0.07 * np.arange(100)
    frames = singles(truth, "seconds", **cards)
    with pytest.warns(em.EMCCDWarning, match="steps of 1 s, which is too coarse"):
        table = assert_times(frames, truth + cards.get("EXPTIME", 0) / 2, atol=0.035)
    assert table.meta["tick"] == 1
    times = np.concatenate([batch.times for batch in open_frames(frames).batches(16)])
    np.testing.assert_array_equal(times, table["elapsed"].value)


def test_coarse_stamps_with_a_stall_and_between_cubes():
    truth = 0.1 * np.arange(80) + 0.5 * (np.arange(80) > 33)
    with pytest.warns(em.EMCCDWarning, match="too coarse") as caught:
        assert_times(singles(truth + 1e-6, "seconds", EXPTIME=0.1), truth + 0.05, atol=0.5)
    assert len(caught) == 1
    cubes = [ccd({"DATE-OBS": iso(s, "seconds"), "EXPTIME": 0.15}) for s in (0, 1.8, 3.6)]
    with pytest.warns(em.EMCCDWarning, match="too coarse"):
        assert_times(cubes, 0.075 + 0.15 * np.arange(36))


def test_frames_out_of_order():
    with pytest.warns(em.EMCCDWarning, match=r"frame 2 \(frames\[2\]\) began 1 s before"):
        assert_times(singles([0, 2, 1, 3], "seconds", EXPTIME=1), np.array([0.5, 2.5, 1.5, 3.5]))


def test_given_start_exposure_and_cycle():
    east = timezone(timedelta(hours=2))
    for start in (ISO, Time(ISO).tai, datetime(2024, 3, 1, 6, tzinfo=east), np.datetime64(ISO)):
        series = em.FrameSeries(
            iter([CUBE[:5], CUBE[5:]]), start=start, exposure=100 * u.ms, cycle=0.25
        )
        assert_times(series, 0.05 + 0.25 * STEP)
    two = [ccd({"DATE-OBS": iso(s), "EXPTIME": 1.0}, CUBE[:6]) for s in (7200, 7300)]
    later = 100.0 * (STEP > 5)
    assert_times(em.FrameSeries(two, start=ISO), 0.5 + STEP % 6 + later)
    assert_times(em.FrameSeries(two, cycle=2), 7200.5 + 2 * (STEP % 6) + later)
    with pytest.warns(em.EMCCDWarning, match="does not fit the given start and cycle"):
        assert_times(em.FrameSeries(two, start=ISO, cycle=2), 0.5 + 2 * STEP)
    runs = [em.FrameSeries(CUBE[:6], start=iso(s), exposure=1) for s in (0, 100)]
    assert_times(runs, 0.5 + STEP % 6 + later)


def test_given_times(tmp_path):
    seconds = 3 + STEP**2 / 4
    dates, parts = Time(ISO) + seconds * u.s, [CUBE[:5], CUBE[5:]]
    for times in (dates, dates.tt, dates.isot, dates.datetime64, list(dates), RUN_START + seconds):
        assert_times(em.FrameSeries(parts, times=times, exposure=0.1), seconds)
    for times in (seconds, seconds * 1000 * u.ms):
        table = assert_times(em.FrameSeries(parts, times=times, start=ISO, exposure=0.1), seconds)
        np.testing.assert_allclose(table["elapsed"].value, seconds)
        table = em.frame_times(em.FrameSeries(parts, times=times))
        np.testing.assert_allclose(table["elapsed"].value, seconds)
    for name in ("a.ecsv", "a.csv"):
        assert_times(em.FrameSeries(CUBE, times=dates), seconds).write(tmp_path / name)
        assert_times(em.FrameSeries(CUBE, times=tmp_path / name), seconds)
    for column in (dates.tai, (seconds * u.s).to(u.min)):
        Table({"time": column}).write(path := tmp_path / "b.ecsv", overwrite=True)
        assert_times(em.FrameSeries(ccd({"DATE-OBS": ISO}), times=path), seconds)
    rows = "".join(f"{i};{MJD + s / 86400:.12f}\r\n" for i, s in enumerate(seconds))
    (path := tmp_path / "excel.txt").write_text(f"Nr;MJD\r\n{rows}".replace(".", ","), "utf-16")
    assert_times(em.FrameSeries(CUBE, times=path), seconds)
    path.write_text("# from the GPS card\n" + "\n".join(dates.iso))
    assert_times(em.FrameSeries(CUBE, times=path), seconds)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": STEP[1:]}, "11 times, but more frames"),
        ({"times": np.arange(13)}, "13 times for 12 frames"),
        ({"times": STEP[::-1]}, "must rise"),
        ({"times": MJD + STEP}, "Julian dates"),
        ({"times": STEP, "cycle": 1}, "not both"),
        ({"times": RUN_START + STEP, "start": ISO}, "dates already"),
        ({"times": ["soon"] * 12}, "one time for each frame"),
        ({"start": "2024-03-01"}, "date and time"),
        ({"exposure": 2, "cycle": 1}, "longer than the cycle"),
        ({"exposure": 1e30}, "must be from"),
        ({"unit": "parsec"}, "raw, in adu"),
        ({"dtype": "u2"}, "need a shape"),
        ({"shape": (8, 8), "dtype": "words"}, "dtype must be"),
    ],
)
def test_bad_series(given, message):
    with pytest.raises(ValueError, match=message):
        em.frame_times(em.FrameSeries(CUBE, **given))


def test_bins_and_single_frames_have_the_frames_times(tmp_path):
    seconds = 0.5 + STEP + np.random.default_rng(1).uniform(0, 0.01, 12)
    series = em.FrameSeries(CUBE, times=seconds, start=ISO)
    em.write_result(em.count_photons(series, CAMERA, frames_per_bin=5), tmp_path / "a.fits")
    bins = em.bin_times(em.read_result(tmp_path / "a.fits"))
    expected = [seconds[:5].mean(), seconds[5:10].mean(), seconds[10:].mean()]
    np.testing.assert_allclose((bins["time"] - Time(ISO)).sec, expected, rtol=0, atol=1e-5)
    frames = list(em.calibrated_frames(series, CAMERA))
    np.testing.assert_allclose([frame.meta["EMTIME"] for frame in frames], seconds)
    em.frame_times(series).write(tmp_path / "times.fits")


def test_bin_cards_of_the_first_release():
    cards = {"NCOMBINE": 8, "EMNFRAME": 28, "EMTZERO": ISO, "EMTSTEP": 8.0, "EMTKNOWN": False}
    table = em.bin_times(ccd(cards | {"EMT00000": 3.75, "EMT00002": 49.75}, CUBE[:4]))
    np.testing.assert_allclose(table["elapsed"].value, [3.75, 11.75, 49.75, 57.75])
    assert table["time"][2].isot == "2024-03-01T04:00:49.750000"


def test_only_an_order_that_sorting_made_is_mended():
    a, b = ([f"{name}-{i}.fits" for i in range(1, 120)] for name in "ab")
    by_locale = sorted(a, key=lambda name: name.replace(".", ""))  # 100, 101, ..., 10, 110
    assert unscrambled(sorted(a)) == unscrambled(by_locale) == a
    assert unscrambled(sorted(b) + sorted(a)) == b + a
    nights = [[f"night{n}/{name}" for name in a] for n in (2, 1)]
    assert unscrambled(sorted(nights[0]) + sorted(nights[1])) == nights[0] + nights[1]
    for own in (a, a[::-1], b + a, list(np.random.default_rng(1).permutation(a)), ["b2", "a10"]):
        assert unscrambled(own) == own


def test_a_glob_that_the_shell_sorted(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    CAMERA.write("model.fits")
    rising = gamma_frames(STEP[:, None, None] + 1.0, (12, 16, 16))
    for number, frame in enumerate(rising, 1):
        fits.writeto(f"run-{number}.fits", frame)
    names = sorted(f"run-{number}.fits" for number in STEP + 1)
    flags = f"--model model.fits --frames-per-bin 3 -o out.fits --start {ISO} --cycle 2".split()
    assert main(["count", *names, *flags]) == 0
    assert "run-12.fits before run-2.fits" in capsys.readouterr().err
    np.testing.assert_allclose(fits.getdata("out.fits").mean((1, 2)), [2, 5, 8, 11], atol=0.6)
    np.testing.assert_allclose(fits.getdata("out.fits", "BINS")["elapsed"], [2, 8, 14, 20])
    with pytest.warns(em.EMCCDWarning, match="sorted as text"):
        cube = em.count_photons(names, CAMERA, "analogue", frames_per_bin=3)
    assert cube.data[0].mean() == pytest.approx((1 + 10 + 11) / 3, abs=0.6)
    em.count_photons(names, CAMERA, "analogue")  # the order does not matter
    for i, name in enumerate(names):  # stamps that bear the order out
        fits.setval(name, "DATE-OBS", value=iso(i))
    assert_times(names, 1.0 * STEP)


def test_info_shows_times(tmp_path, capsys):
    path = writers.spe(tmp_path / "a.spe", CUBE, numbers=np.delete(np.arange(13), 5))
    assert main(["info", str(path)]) == 0
    out, err = capsys.readouterr()
    for text in ("2024-03-01T04:00:00.000 UTC", "SPE stamps", "0.3 s", "3.85 s", "1 frames lost"):
        assert text in out
    assert "lost" in err
    np.save(path := tmp_path / "a.npy", CUBE)
    assert main(["info", str(path), str(tmp_path / "a.npy"), "--start", ISO, "--cycle", "2"]) == 0
    assert "24 of 8 x 8" in capsys.readouterr().out


def test_stamps_with_no_date(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["cube"], file["time"] = CUBE, 5000 + 0.25 * STEP
    assert "time" not in em.frame_times(path).colnames
    assert_times(em.FrameSeries(path, start=ISO, exposure=0.2), 0.1 + 0.25 * STEP)
    assert_times(em.FrameSeries(path, start=ISO, exposure=0.2, cycle=2), 0.1 + 2.0 * STEP)


def test_damaged_stamps_are_not_used(tmp_path):
    path = writers.spe(tmp_path / "a.spe", CUBE, numbers=[*range(11), 10**15])
    with pytest.warns(em.EMCCDWarning, match="span decades"):
        assert em.frame_times(path).colnames == ["frame", "exposure"]


AXIS = {"CTYPE3": "TIME", "CUNIT3": "ms", "CDELT3": 2000.0}
MIDNIGHT = "2024-03-01T00:00:00"


@pytest.mark.parametrize(
    ("cards", "cycle"),
    [
        ({"DATE-OBS": MIDNIGHT, "TIME-OBS": "04:00:00"}, 1),
        ({"DATE-OBS": MIDNIGHT + ".000", "UT": "04:00:00", "MJD-OBS": 60370.0}, 1),
        ({"DATE-OBS": MIDNIGHT, "MJD-OBS": MJD}, 1),
        ({"DATE-BEG": ISO, "DATE-END": iso(23)}, 2),
        ({"DATE-OBS": ISO, "DATE-END": iso(13, "seconds")}, 1),
        ({"DATE-OBS": ISO, "DATE-END": iso(24.5), "KCT": 2}, 2),
        ({"DATE-OBS": ISO, **AXIS}, 2),
        ({"DATE-OBS": (iso(7200), "local time"), "MJD-OBS": MJD}, 1),
        ({"DATE-OBS": (iso(7200) + "+02:00", "local time")}, 1),
        ({"DATE-OBS": (ISO, "UTC, not local time"), "TREFPOS": "TOPOCENTER"}, 1),
        ({"DATE-OBS": ISO, "TIMEUNIT": "ms", "EXPTIME": 1000}, 1),
        ({"DATE-OBS": ISO, "TIMEUNIT": "d", "EXPTIME": (1, "[s]")}, 1),
    ],
)
def test_cards_that_complete_a_stamp(cards, cycle):
    assert_times(ccd({"EXPTIME": 1, **cards}), 0.5 + cycle * STEP)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("cards", [AXIS, {"DATE-END": iso(23)}])
def test_a_cycle_that_ccddata_moves_into_the_wcs(cards, tmp_path):
    header = sky_wcs().to_header()
    header.update({"WCSAXES": 3, "DATE-OBS": ISO, "EXPTIME": 1.0, "BUNIT": "adu", **cards})
    fits.writeto(path := tmp_path / "a.fits", CUBE, header)
    assert_times(CCDData.read(path), 0.5 + 2 * STEP)
    assert_times(CCDData.read(path)[:4], 0.5 + 2 * STEP[:4])


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"MJD-OBS": MJD + 2 / 24}, "MJD-OBS that is 2 h"),
        ({"DATE-END": iso(3)}, "DATE-END 3 s after"),
        ({"DATE-END": iso(60), "KCT": 1}, "DATE-END 60 s after"),
        ({"TIMEOFFS": 10}, "TIMEOFFS = 10"),
        ({"TIMEUNIT": "d"}, "TIMEUNIT"),
    ],
)
def test_cards_that_cast_doubt(cards, message):
    with pytest.warns(em.EMCCDWarning, match=message):
        assert_times(ccd({"EXPTIME": 1, "DATE-OBS": ISO, **cards}), 0.5 + STEP)


@pytest.mark.parametrize(
    ("comment", "cards"),
    [("local time (UTC+2)", {}), ("barycentric", {}), ("", {"TREFPOS": "BARYCENTER"})],
)
def test_another_clock_gives_intervals_but_no_date(comment, cards):
    seconds = STEP + 60.0 * (STEP > 5)
    frames = [ccd({"DATE-OBS": (iso(s), comment), "EXPTIME": 1, **cards}, CUBE[0]) for s in seconds]
    with pytest.warns(em.EMCCDWarning, match="date is not used"):
        table = em.frame_times(frames)
    assert "time" not in table.colnames
    np.testing.assert_allclose(table["elapsed"].value, 0.5 + seconds)
    assert_times(em.FrameSeries(frames, start=iso(9)), 9.5 + seconds)


def with_table(path, column, values, **cards):
    table = fits.table_to_hdu(Table({column: values}))
    table.header.update(cards)
    primary = fits.PrimaryHDU(CUBE, fits.Header({"EXPTIME": 1.0, "DATE-OBS": ISO}))
    fits.HDUList([primary, table]).writeto(path, overwrite=True)
    return path


def test_units_offsets_and_places_of_time_columns(tmp_path):
    path, days = tmp_path / "a.fits", MIDDLES / 86400 * u.day
    assert_times(
        with_table(path, "TIME", days, MJDREF=60370, TIMEZERO=1 / 6, TIMEUNIT="d"), MIDDLES
    )
    assert_times(with_table(path, "TIME", RUN_START + MIDDLES - 10, TIMEOFFS=10), MIDDLES)
    assert_times(with_table(path, "BJD_TDB", 2460370.67 + days.value), MIDDLES, atol=1e-4)
    assert_times(with_table(path, "TIME_MS", 1500 * STEP), MIDDLES)
    for per_second in (1e3, 1e6, 1e9):
        assert_times(with_table(path, "TIMESTAMP", (RUN_START + MIDDLES) * per_second), MIDDLES)
    with pytest.warns(em.EMCCDWarning, match="taken as milliseconds"):
        assert_times(with_table(path, "TIMESTAMP", 1500 * STEP), MIDDLES)
    for key, value in (("TIMEZERO", 0.25), ("TREFPOS", "BARYCENTER")):
        with pytest.warns(em.EMCCDWarning, match=key):
            table = em.frame_times(with_table(path, "TIME", days, MJDREF=MJD, **{key: value}))
        assert "time" not in table.colnames
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["cube"], file["timestamps"] = CUBE, 1000 * RUN_START + 1500 * STEP
        file.attrs["exposure"] = 1.0
    assert_times(path, MIDDLES)


def test_a_cycle_shorter_than_the_exposure():
    cards = {"EXPTIME": 0.5, "DATE-OBS": ISO}
    for frames in (ccd(cards | {"KCT": 0.2}), em.FrameSeries(ccd(cards), cycle=0.1)):
        with pytest.warns(em.EMCCDWarning, match="shorter than its exposure"):
            assert em.frame_times(frames).colnames == ["frame", "exposure"]
    with pytest.warns(em.EMCCDWarning, match="less than the exposure"):
        em.frame_times(singles(STEP, EXPTIME=500))


@pytest.mark.parametrize("timed_by", ["KCT", "DATE-END", "table"])
def test_chosen_extensions_keep_their_places(timed_by, tmp_path):
    hdus = [fits.PrimaryHDU(header=fits.Header({"EXPTIME": 1.0, "DATE-OBS": ISO}))]
    hdus += [fits.ImageHDU(frame, name="SCI", ver=i + 1) for i, frame in enumerate(CUBE)]
    if timed_by == "table":
        hdus.append(fits.table_to_hdu(Table({"TIME": RUN_START + MIDDLES})))
    else:
        hdus[0].header[timed_by] = 1.5 if timed_by == "KCT" else iso(17.5)
    fits.HDUList(hdus).writeto(path := tmp_path / "a.fits")
    assert_times(path, MIDDLES)
    assert_times([f"{path}[SCI,3]", f"{path}[SCI,6]"], MIDDLES[[2, 5]])


def test_a_chosen_detector_is_no_later_frame(tmp_path):
    hdus = [fits.PrimaryHDU(header=fits.Header({"EXPTIME": 1.0, "DATE-OBS": ISO}))]
    hdus += [fits.ImageHDU(CUBE, fits.Header({"AMPNAME": name}), "SCI") for name in "AB"]
    fits.HDUList(hdus).writeto(path := tmp_path / "a.fits")
    assert_times(f"{path}[2]", 0.5 + STEP)
