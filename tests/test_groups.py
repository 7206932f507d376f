"""Counting in groups of frames: scans, choppers, polarimeters and folded pulsars."""

import re

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st
from photutils.aperture import CircularAperture

import emccdproc as em
from emccdproc._cli import main
from emccdproc._io.times.offline import offline
from emccdproc._preprocess import preprocessor

from .helpers import CAMERA, assert_same, assert_unbiased, gamma_frames
from .moving_fields import moving_field

Y, X = np.indices((48, 48))
STAR = np.exp(-((X - 22) ** 2 + (Y - 25) ** 2) / 4) / (4 * np.pi)
ORDER = 0.7 * ((X - 24) ** 2 + (Y - 24) ** 2) / 24**2
RINGS = [0.01 + 0.6 / (1 + 60 * np.sin(np.pi * (c / 12 - ORDER)) ** 2) for c in range(12)]
PULSES = [0.05 + flux * STAR for flux in (0, 0, 3, 60, 10, 0, 0, 20, 1, 0)]
SCENES = {
    "scan": (RINGS, np.arange(2400) % 12),
    "one slow scan": (RINGS, np.arange(2400) // 200),
    "pulsar": (PULSES, (np.arange(2000) * 3.713).astype(int) % 10),
    "chopper": ([0.1 + 0 * X, 0.5 + 0 * X], np.arange(1000) % 2),
    "lamp": ([level + 0 * X for level in (0.05, 4, 0.05, 0.1)], np.arange(800) // 200),
    "fringes": ([0.05 + (np.sin(X / 3 + k) > 0) for k in range(4)], np.arange(800) // 20 % 4),
    "sharp pulse": ([0.05 + 0 * X] * 19 + [0.05 + 60 * (STAR > 0.07)], np.arange(2000) % 20),
}
START = "2024-03-01T04:00:00.000"


def frames_of(planes, labels, **options):
    light = np.array(planes)[labels]
    return gamma_frames(light, light.shape, **options)


@pytest.mark.parametrize("follow_gain", [None, True])
@pytest.mark.parametrize("scene", SCENES)
def test_each_group_is_a_steady_count(scene, follow_gain):
    planes, labels = SCENES[scene]
    ratios, n_varying = [], []
    for seed in (1, 2, 3):
        frames = frames_of(planes, labels, seed=seed)
        cube = em.count_photons(frames, CAMERA, groups=labels, follow_gain=follow_gain)
        rest, error = cube.data - planes, cube.uncertainty.array
        for own, truth, errors in zip(rest, planes, error, strict=True):
            assert abs(own.sum()) < 0.005 * np.sum(truth) + 4 * np.sqrt(np.sum(errors**2))
        assert np.std(rest / error) == pytest.approx(1, abs=0.05)
        assert cube.meta["EMCOSMIC"] == 0
        assert cube.meta["EMCALREL"] < 0.01
        alone = [em.count_photons(frames[labels == k], CAMERA).data for k in range(len(planes))]
        noise, steady = (np.mean((a - np.array(planes)) ** 2 / planes) for a in (cube.data, alone))
        ratios.append(noise / steady)
        n_varying.append(cube.meta["EMNVARY"])
    # If the sky's gain is three sigmas off by chance, any count turns to the analogue mean.
    assert np.median(ratios) < 1.02
    assert np.median(n_varying) == 0


@pytest.mark.parametrize("scene", ["scan", "chopper"])
def test_a_wrong_gain_is_still_found_and_is_one_for_all(scene):
    planes, labels = SCENES[scene]
    frames = frames_of(planes, labels, response=1.1 * CAMERA.response.value)
    cube = em.count_photons(frames, CAMERA, groups=labels, follow_gain=True)
    assert cube.data.sum() == pytest.approx(np.sum(planes), rel=0.02)
    assert cube.meta["EMGNSPAN"] == 0


def test_time_bins_are_groups_that_follow_each_other():
    run = em.FrameSeries(gamma_frames(0.3, (250, 24, 24)), start=START, exposure=0.1, cycle=0.11)
    bins = em.count_photons(run, CAMERA, frames_per_bin=100, exclude=[5, 130])
    groups = em.count_photons(run, CAMERA, groups=np.arange(250) // 100, exclude=[5, 130])
    assert_same(bins, groups)
    for name in ("first_frame", "n_frames", "elapsed"):
        np.testing.assert_array_equal(em.bin_times(bins)[name], em.bin_times(groups)[name])


@settings(max_examples=15, deadline=None)
@given(st.lists(st.sampled_from("abcd"), min_size=3, max_size=60), st.booleans())
def test_analogue_planes_are_the_plain_means_of_their_frames(labels, as_generator):
    frames, labels = gamma_frames(0.5, (len(labels), 8, 8)), np.array(labels)
    given_frames = iter(frames) if as_generator else frames
    options = {"drift": None, "cosmic_rays": False}
    cube = em.count_photons(given_frames, CAMERA, "analogue", groups=labels, **options)
    means = [frames[labels == name].mean(axis=0) for name in sorted(set(labels))]
    expected = (np.array(means) - CAMERA.bias.value) / CAMERA.response.value
    np.testing.assert_allclose(cube.data, expected, atol=1e-5)


def test_batches_and_threads_agree_with_hits_masks_and_saturation(monkeypatch):
    planes, labels = PULSES[:5], np.arange(400) % 5
    frames = np.ma.array(frames_of(planes, labels), mask=False)
    frames[33, 5, 5], frames[200:, 40, 40] = 30_000, np.ma.masked
    options = {"groups": labels, "drift": None, "exclude": [7]}
    whole = em.count_photons(frames, CAMERA, threads=1, **options)
    monkeypatch.setattr(preprocessor, "_BATCH_SAMPLES", 32 * X.size)
    assert_same(whole, em.count_photons(frames, CAMERA, threads=2, **options))
    assert em.frame_counts(whole)[:, 5, 5].tolist() == [80, 80, 79, 79, 80]
    assert em.frame_counts(whole)[:, 40, 40].tolist() == [40, 40, 39, 40, 40]


def test_a_flash_or_a_lamp_that_no_label_explains_is_still_told_of():
    planes, labels = SCENES["chopper"]
    light = np.array(planes)[labels]
    light[300:340] += 5
    light[701] += 3
    with pytest.warns(em.OutlierWarning) as told:
        cube = em.count_photons(gamma_frames(light, light.shape), CAMERA, groups=labels)
    assert re.search("lamp: (299|300)-339", str(told[0].message))
    assert "frame 701 " in str(told[1].message)
    assert cube.data.mean(axis=(1, 2)) == pytest.approx([0.1, 0.5 + 3 / 480], abs=0.003)


def test_the_table_survives_slices_and_files(tmp_path):
    labels = np.array(["on", "off", "off", "é, 'x'"] * 10)
    run = em.FrameSeries(gamma_frames(0.3, (40, 16, 16)), start=START, exposure=0.5, cycle=1)
    cube = em.count_photons(run, CAMERA, groups=labels, exclude=[0])
    em.write_result(cube, tmp_path / "cube.fits")
    for one in (cube, em.read_result(tmp_path / "cube.fits"), cube.multiply(2, handle_meta="ff")):
        table = em.bin_times(one)
        assert list(table["group"]) == ["off", "on", "é, 'x'"]
        assert list(table["n_frames"]) == [20, 9, 10]
        assert list(table["exposure"].value) == [10, 4.5, 5]
        np.testing.assert_allclose(table["elapsed"].value, [19.75, 20.25, 21.25])
    assert list(em.bin_times(cube[1:])["group"]) == ["on", "é, 'x'"]
    plane = cube[1].meta
    assert (plane["EMGROUP"], plane["NCOMBINE"]) == ("on", 9)
    assert (plane["DATE-BEG"][-9:], plane["DATE-END"][-9:]) == ("04.000000", "36.500000")
    assert cube[2].meta["NCOMBINE"] == 10
    rows = em.aperture_flux(cube, CircularAperture((8, 8), 3))
    assert list(rows["group"]) == ["off", "on", "é, 'x'"]


@pytest.mark.parametrize("planes", [[0, 2], [3, 0, 1, 1], [2], np.arange(4) != 1, np.s_[::-1]])
def test_any_choice_of_planes_keeps_its_rows(tmp_path, planes):
    run = em.FrameSeries(gamma_frames(0.1, (40, 16, 16)), start=START, exposure=1)
    cube = em.count_photons(run, CAMERA, groups=22.5 * (np.arange(40) % 4))
    em.write_result(cube[planes], tmp_path / "part.fits")
    table = em.bin_times(em.read_result(tmp_path / "part.fits")[::-1])
    np.testing.assert_array_equal(table["group"], 22.5 * np.arange(4)[planes][::-1])
    np.testing.assert_allclose(table["elapsed"].value, 18.5 + np.arange(4)[planes][::-1])


def test_a_group_without_frames_is_not_blamed_on_the_apertures():
    frames, labels = gamma_frames(0.1, (40, 16, 16)), np.arange(40) % 2
    cube = em.count_photons(frames, CAMERA, groups=labels, exclude=range(1, 40, 2))
    with pytest.warns(em.EMCCDWarning, match="1 of 2 planes have only masked pixels"):
        rows = em.aperture_flux(cube, CircularAperture((8, 8), 3), sky=np.ones((16, 16), bool))
    assert np.isnan(rows["flux"]).tolist() == [False, True]


def test_the_figure_draws_opposite_beams_apart():
    labels = np.arange(400) % 2
    beams = np.array([np.roll(STAR, shift, axis=1) for shift in (-12, 12)])
    frames = gamma_frames(0.05 + 20 * beams[labels], (400, 48, 48))
    ax = em.plots.groups_figure(em.count_photons(frames, CAMERA, groups=labels)).axes[-1]
    changes = [np.diff(curve[0].get_ydata(orig=False)).item() for curve in ax.containers]
    np.testing.assert_allclose(sorted(changes), [-20, 20], rtol=0.15)


def test_labels_from_cards_tables_and_text(tmp_path):
    angles = np.array([45, 0, 22.5, 0, 45, 22.5])
    labels = np.repeat(angles, 10)
    frames = gamma_frames(0.2 + labels[:, None, None] / 50, (60, 12, 12))
    expected = em.count_photons(frames, CAMERA, groups=labels)
    parts = [
        CCDData(part, unit="adu", meta={"HWP": a})
        for part, a in zip(np.split(frames, 6), angles, strict=True)
    ]
    for k, part in enumerate(parts):
        part.write(tmp_path / f"part{k}.fits")
    table = fits.table_to_hdu(Table({"hwp": labels, "other": labels * 0}))
    fits.HDUList([fits.PrimaryHDU(frames, fits.Header({"HWP": 45})), table]).writeto(
        tmp_path / "run.fits"
    )
    np.savetxt(tmp_path / "one.txt", labels)
    Table({"n": range(60), "hwp": labels}).write(tmp_path / "two.csv")
    for run, groups in (
        (parts, "HWP"),
        (tmp_path / "part?.fits", "hwp"),
        (tmp_path / "run.fits", "HWP"),
        (frames, f"{tmp_path}/run.fits[hwp]"),
        (frames, tmp_path / "one.txt"),
        (frames, f"{tmp_path}/two.csv[hwp]"),
    ):
        cube = em.count_photons(run, CAMERA, groups=groups)
        assert_same(cube, expected)
        assert list(em.bin_times(cube)["group"]) == [0, 22.5, 45]
        assert "HWP" not in cube.meta


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0, 1] * 5, "10 labels, but there are (more|12) frames"),
        ([0, 1] * 7, "14 labels, but there are 12 frames"),
        ([0, np.nan] * 6, "Frame 1 .* has no label"),
        (["a", None] * 6, "Frame 1 .* has no label"),
        (np.ma.masked_equal([0, 0, 1] * 4, 1), "Frame 2 .* has no label"),
        (4, "one label for each frame"),
        ("ANGLE", "no header card or table column|iterator"),
        ("no/such.txt", "does not exist"),
    ],
)
@pytest.mark.parametrize("form", [np.array, iter])
def test_bad_labels(groups, message, form):
    with pytest.raises(em.EMCCDError, match=message):
        em.count_photons(form(gamma_frames(0.3, (12, 8, 8))), CAMERA, groups=groups)


def test_phases_given_as_labels_are_warned_of():
    with pytest.warns(em.EMCCDWarning, match="most planes hold one frame"):
        em.count_photons(gamma_frames(0.3, (30, 8, 8)), CAMERA, groups=np.arange(30) * 0.37 % 1)


def test_groups_on_the_stars_grid():
    field, labels = moving_field("dithers"), np.arange(360) % 3
    frames = field.frames(dark=0.2 * labels[:, None, None])
    cube = em.count_photons(frames, CAMERA, groups=labels, align="stars")
    for k, plane in enumerate(cube.data):
        assert_unbiased((plane - field.still + 0.1)[12:-12, 12:-12], 0.1 + 0.2 * k, 0.01)
        assert plane[28, 32] == pytest.approx(field.still[28, 32], rel=0.1)
    with pytest.warns(em.AlignmentWarning, match="align"):
        em.count_photons(frames, CAMERA, groups=labels)


SITE, CRAB = (-17.88, 28.76, 2400), SkyCoord(83.6332, 22.0145, unit="deg")
BLANK = np.zeros((400, 2, 2), "u2")


def test_barycentric_phases_agree_with_astropy():
    run = em.FrameSeries(BLANK, start=START, exposure=0.001, cycle=9.1234)
    epoch, period, slowing = Time(60355.0, format="mjd", scale="tdb"), 0.0337, 4.2e-13
    with offline():
        times = Time(START, location=EarthLocation.from_geodetic(*SITE))
        times = times + (np.arange(400) * 9.1234 + 0.0005) * u.s
        times.delta_ut1_utc = 0.0
        since = (times.tdb + times.light_travel_time(CRAB) - epoch).sec
    expected = (16 * (since / period - slowing * since**2 / (2 * period**2)) % 16).astype(int)
    options = {"period_derivative": slowing, "site": SITE, "coordinates": CRAB}
    for moment in (epoch, 60355.0, 2460355.5):
        assert np.mean(em.phase_groups(run, period, moment, 16, **options) == expected) > 0.99
    cards = {"SITELONG": "-17:52:48", "SITELAT": 28.76, "SITEELEV": 2400}
    cards |= {"RA": "05:34:31.968", "DEC": "+22:00:52.2"}
    run = em.FrameSeries(
        CCDData(BLANK, unit="adu", meta=cards), start=START, exposure=0.001, cycle=9.1234
    )
    labels = em.phase_groups(run, 1 / (period * u.s), epoch, 16, period_derivative=slowing)
    assert np.mean(labels == expected) > 0.99


@pytest.mark.parametrize("epoch", [START, Time(START), 0, 0 * u.s, Time(START).mjd, -0.08])
def test_phases_are_those_of_the_middles(epoch):
    run = em.FrameSeries(BLANK, start=START, exposure=0.008, cycle=0.013)
    expected = (np.arange(400) * 13 + 4) % 80 // 10
    clear = (np.arange(400) * 13 + 4) % 10 > 0
    np.testing.assert_array_equal(em.phase_groups(run, 0.08, epoch, 8)[clear], expected[clear])


@pytest.mark.parametrize("epoch", [0.005, "2024-03-01T04:00:00.005"])
def test_frames_on_the_edges_of_phase_bins_all_fall_in_the_later_one(epoch):
    frames = np.full((400, 2, 2), 500)
    run = em.FrameSeries(frames, exposure=0.01, cycle=0.01, start="2024-03-01T04:00:00")
    np.testing.assert_array_equal(em.phase_groups(run, 0.04, epoch, 4), np.arange(400) % 4)


def test_doubtful_folds():
    def fold(run, period=0.1, epoch=0, **options):
        return em.phase_groups(run, period, epoch, 10, **options)

    timed = em.FrameSeries(BLANK, start=START, exposure=0.005, cycle=0.0137)
    with pytest.warns(em.EMCCDWarning, match="exposure of 0.03 s is longer than a phase bin"):
        fold(em.FrameSeries(BLANK, exposure=0.03, cycle=0.0317))
    with pytest.warns(em.EMCCDWarning, match="5 of the 10 phase bins get no frame"):
        fold(em.FrameSeries(BLANK, exposure=0.005, cycle=0.02))
    coarse = CCDData(
        BLANK, unit="adu", meta={"DATE-OBS": START[:19], "EXPTIME": 0.005, "KCT": 0.0137}
    )
    with pytest.warns(em.EMCCDWarning, match="precision of only 1 s"):
        fold(coarse, epoch=START)
    with pytest.warns(em.EMCCDWarning, match="epoch is barycentric"):
        fold(timed, epoch=Time(START, scale="tdb"))
    with pytest.warns(em.EMCCDWarning, match="may have moved the phases by 8.6 s"):
        fold(timed, epoch=Time(START).mjd - 1)
    fold(timed, epoch=Time(START).mjd)
    for options, message in (
        ({"run": timed, "site": SITE, "coordinates": (83.6, 22.0)}, "must be one SkyCoord"),
        ({"run": BLANK}, "no time for its frames"),
        ({"run": em.FrameSeries(BLANK, cycle=0.0137), "epoch": START}, "have no date"),
        ({"run": timed, "site": SITE}, "source's coordinates"),
        ({"run": timed, "period": -1}, "positive time"),
        ({"run": timed, "epoch": "noon"}, "epoch must be"),
    ):
        with pytest.raises(em.EMCCDError, match=message):
            fold(**options)


def test_the_command_folds_and_groups(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = ((np.arange(1000) * 0.0137 + 0.0025) % 0.1 * 100).astype(int)
    header = fits.Header({"DATE-OBS": START, "EXPTIME": 0.005, "KCT": 0.0137})
    fits.writeto("run.fits", frames_of(PULSES, labels), header)
    CAMERA.write("model.fits")
    np.savetxt("labels.txt", labels, "%d")
    common = ["count", "run.fits", "--model", "model.fits"]
    assert main([*common, "--fold", "0.1", "10", "-o", "a.fits", "--plot", "a.png"]) == 0
    assert main([*common, "--group-by", "labels.txt", "-o", "b.fits", "--plot", "b.png"]) == 0
    for name in ("a.fits", "b.fits"):
        rows = em.aperture_flux(em.read_result(name), CircularAperture((22, 25), 5), sky=0.05)
        truth = np.array([0, 0, 3, 60, 10, 0, 0, 20, 1, 0])
        assert np.all(abs(rows["flux"].value - truth) < 4 * rows["flux_err"].value + 0.01 * truth)
    assert main([*common, "--epoch", "0", "-o", "c.fits"]) != 0
    line = em.plots.result_figure(em.read_result("a.fits")).axes[-1].lines[0]
    assert line.get_xdata()[line.get_ydata().argmax()] == pytest.approx(0.35)
