"""Speckle interferometry on hcipy atmospheres. The statistics of many runs are in the benchmark."""

import pickle
from functools import cache
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft

import emccdproc as em
from emccdproc._cli import main
from emccdproc._preprocess import preprocessor

from .helpers import assert_drawn, assert_same_sky, sky_wcs
from .pairs import SMEARED, light_of, measured, observe
from .speckle import speckle_images

PAIR = [(5.3, -3.1, 1.5)]


@cache
def points(n_frames=400, d_over_r0=6):
    return speckle_images(n_frames, size=48, d_over_r0=d_over_r0, seed=d_over_r0)


@cache
def pair_frames():
    return observe(points(), 1000, PAIR)


def reduce(frames, model=SMEARED, **options):
    return em.speckle_interferometry(frames, model, **{"threads": 1} | options)


@cache
def pair_result():
    return reduce(pair_frames(), pixel_scale=0.01)


def assert_found(result, companions, largest_error=0.1):
    found, errors = measured(result)
    assert found.shape == (len(companions), 3), str(result)
    assert np.all(errors < largest_error)
    assert np.all(abs(found - companions) < 3.5 * errors), str(result)


def warns_of_the_sky(text):
    """The pulses on the sky draw the warning that they would in a count."""
    return pytest.warns(em.ModelMismatchWarning, match=f"gain does not fit.*{text}")


def streak(length):
    return lambda ux, uy: np.sinc(length * (0.8 * ux + 0.6 * uy))


@pytest.mark.parametrize(
    "changes", [{}, {"readout": "-y", "smear": 0.2}, {"smear": -0.1}, {"serial_cic": 0.3}]
)
def test_the_model_predicts_the_photon_bias(changes):
    """At this low gain, each of the terms is a large part of the floor."""
    camera = SMEARED.replace(response=30, **changes)
    frames = em.simulate_frames(0.1, camera, 600, shape=(40, 48), seed=1)
    with pytest.warns(em.EMCCDWarning, match="no speckles"):
        result = reduce(frames, camera, drift=None)
    power, meta = result.power_spectrum.data, result.power_spectrum.meta
    assert meta["EMFLOOR"] == pytest.approx(1, abs=0.012)
    power[20, 24] = 0
    for profile in (power.mean(axis=0), power.mean(axis=1)):  # each point has an error of 0.8 %
        assert np.abs(profile).max() < 0.04 * meta["EMPHBIAS"]
    assert result.long_exposure.data.mean() == pytest.approx(0.105, abs=0.003)
    assert result.image is None
    assert len(result.companions) == len(result.contrast) == 0
    assert "No speckles" in str(result)


def test_the_power_spectrum_is_that_of_the_light():
    light = light_of(points(), 1000, PAIR) + SMEARED.dark_charge.value
    truth = fft.fftshift(np.mean(abs(fft.fft2(light)) ** 2, axis=0))
    result = pair_result()
    radius = np.hypot(*np.indices(truth.shape) - 24)
    for start, stop in ((0, 3), (3, 10), (10, 18)):
        ring = (radius >= start) & (radius < stop)
        assert result.power_spectrum.data[ring].sum() == pytest.approx(truth[ring].sum(), rel=0.03)
    assert np.corrcoef(result.power_spectrum.data[radius > 8], truth[radius > 8])[0, 1] > 0.99
    assert result.power_spectrum.meta["EMDIFLIM"] == pytest.approx(2, abs=0.08)


def test_a_pair_in_the_table_the_autocorrelation_and_the_image():
    result = pair_result()
    assert_found(result, PAIR, 0.05)
    assert result.companions["quadrant_sure"].all()
    lags, image = result.autocorrelation.data, result.image.data
    here, opposite = np.s_[20:23, 28:31], np.s_[26:29, 18:21]
    centre, ratio = np.s_[23:26, 23:26], 10**-0.6
    assert lags[24, 24] == 1
    assert lags[here].sum() / lags[centre].sum() == pytest.approx(ratio / (1 + ratio**2), rel=0.1)
    assert image.argmax() == 24 * 48 + 24
    assert image[here].sum() / image[centre].sum() == pytest.approx(ratio, rel=0.15)
    assert abs(image[opposite].sum()) < 0.1 * image[here].sum()
    assert image.sum() == pytest.approx(1000, rel=0.1)
    assert repr(result) == "<SpeckleResult: 1 companion in 400 frames>"


@pytest.mark.parametrize(
    ("electrons", "companions", "largest_error"),
    [
        (2000, [(-1.2, 1.6, 1.0)], 0.1),
        (100, [(-6.0, -4.4, 1.0)], 0.2),
        (3000, [(0.0, 11.2, 4.0)], 0.15),
        (3000, [(5.0, 2.0, 0.4), (-3.0, 7.5, 2.5)], 0.1),
        (3000, [(4.0, 0.0, 1.0), (8.0, 0.0, 1.5)], 0.1),
        (3000, [(9.0, 2.0, 1.0), (10.5, 4.0, 1.5)], 0.1),
    ],
    ids=["at the limit", "faint star", "faint companion", "triple", "in a row", "hierarchical"],
)
def test_companions(electrons, companions, largest_error):
    assert_found(reduce(observe(points(), electrons, companions)), companions, largest_error)


def test_an_equal_pair_has_an_open_quadrant_and_a_finite_error():
    result = reduce(observe(points(), 1000, [(4, 3, 0)]))
    (found,), (errors,) = measured(result)
    assert_allclose(abs(found[:2]), (4, 3), atol=0.04)
    assert found[2] < 3 * errors[2] < 0.6
    assert not result.companions["quadrant_sure"][0]
    assert "unsure" in str(result)


def test_errors_match_the_scatter_of_independent_runs():
    runs = np.split(observe(points(1536), 1000, PAIR), 16)
    found, errors = np.swapaxes([np.array(measured(reduce(run)))[:, 0] for run in runs], 0, 1)
    pulls = (found - PAIR) / errors
    assert pulls.std() == pytest.approx(1, abs=3 / np.sqrt(2 * pulls.size))
    assert np.all(abs(pulls.mean(axis=0)) < 3.5 / np.sqrt(len(runs)))


def test_the_contrast_curve_divides_found_from_missed():
    single = reduce(observe(points(), 1000), diffraction_limit=2 * u.pix)
    assert len(single.companions) == 0
    assert "No companion" in str(single)
    for radius in (3, 12):
        limit = np.interp(radius, single.contrast["radius"].value, single.contrast["delta_mag"])
        for change, count in ((-0.8, 1), (1.2, 0)):
            companion = (0.6 * radius, 0.8 * radius, limit.value + change)
            assert len(reduce(observe(points(), 1000, [companion], seed=2)).companions) == count


def test_a_pair_wider_than_half_the_frame():
    left = np.roll(np.pad(points(), [(0, 0), (0, 0), (16, 16)]), -23, axis=2)
    assert_found(reduce(observe(left, 1000, [(45, 2, 1.5)])), [(45, 2, 1.5)])


def test_light_lost_at_the_edge_is_allowed_for():
    frames = observe(points(), 2000, [(9, 2, 1)])
    with pytest.warns(em.EMCCDWarning, match="off the edge"):
        assert_found(reduce(frames, trim="[1:36,:]"), [(9, 2, 1)], 0.2)


def test_a_reference_in_other_seeing_takes_out_a_ghost_and_a_streak():
    ghost = (-8, -9, 3)
    single = observe(points(400, 8), 3000, [ghost], blur=streak(2), seed=2)
    # The ghost is an image of the whole pair.
    both = [*PAIR, ghost, np.add(PAIR[0], ghost)]
    seen = []
    with pytest.warns(em.EMCCDWarning, match="reference frames: there is a companion"):
        result = reduce(
            observe(points(), 2000, both, blur=streak(2)),
            reference=single,
            progress=lambda *counts: seen.append(counts),
        )
    assert_found(result, PAIR)
    assert result.power_spectrum.meta["EMSPKREF"]
    assert seen == [(400, 800), (800, 800)]


def test_a_faint_reference_adds_no_noise():
    result = reduce(pair_frames(), reference=observe(points(400, 8), 150, seed=2))
    assert_found(result, PAIR)
    assert np.all(measured(result)[1] < 1.3 * measured(pair_result())[1])


@pytest.mark.parametrize("length", [2, 3.5, 5, 8])
def test_streaked_speckles_are_not_a_pair(length):
    with pytest.warns(em.EMCCDWarning, match=r"stretched along a line (3\d|4[0-4]) degrees"):
        assert len(reduce(observe(points(), 3000, blur=streak(length))).companions) == 0


@pytest.mark.parametrize("separation", [2, 3.5])
def test_an_equal_pair_is_not_a_streak(separation):
    offset = separation * np.array([0.8, 0.6])
    (found,), _ = measured(reduce(observe(points(), 3000, [(*offset, 0)])))
    assert_allclose(abs(found[:2]), offset, atol=0.05)


def test_a_streaked_pair_is_measured():
    companions = [(-2.1, 2.8, 0.5)]
    with pytest.warns(em.EMCCDWarning, match="stretched along a line"):
        assert_found(reduce(observe(points(), 3000, companions, blur=streak(3.5))), companions)


def test_a_faint_companion_is_found_beside_a_streak():
    """Its offset along the streak is biased, so it is tested only to the nearest pixel."""
    with pytest.warns(em.EMCCDWarning, match="stretched along a line"):
        result = reduce(observe(points(), 3000, [(8, 3, 2.5)], blur=streak(3.5)))
    (found,), (errors,) = measured(result)
    assert np.rint(found[:2]).tolist() == [8, 3]
    assert abs(found[2] - 2.5) < 3.5 * errors[2]


def on_sky(*stars, n_frames=40):
    """Frames of 200 by 256 pixels with cubes of light whose corners lie at (x, y)."""
    light = np.full((n_frames, 200, 256), 0.02, np.float32)
    for cube, x, y in stars:
        light[:, y : y + 48, x : x + 48] += cube
    return em.simulate_frames(light, SMEARED, n_frames, seed=1).data


def test_empty_sky_changes_nothing():
    frames, wcs = on_sky((light_of(points()[:40], 3000, [(4, 0, 1)]), 150, 60)), sky_wcs()
    result = reduce([CCDData(frame, unit="adu", wcs=wcs) for frame in frames])
    trimmed, whole = reduce(frames, trim="[111:240,21:150]"), reduce(frames, whole_frame=True)
    assert_found(result, [(4, 0, 1)], 0.15)
    assert_allclose(measured(result), measured(trimmed), atol=1e-3)
    assert_allclose(result.contrast["delta_mag"], trimmed.contrast["delta_mag"], atol=0.01)
    assert len(result.contrast) < len(whole.contrast) / 2
    assert whole.power_spectrum.meta["EMWINDOW"] == "[1:256,1:200]"
    assert_allclose(result.long_exposure.data, whole.long_exposure.data, atol=1e-4)
    assert result.image.data.sum() == pytest.approx(3000, rel=0.05)
    for image in (result.image, result.autocorrelation, result.power_spectrum):
        assert image.shape == (200, 256)
        assert image.data.argmax() == 100 * 256 + 128
    assert_allclose(
        wcs.world_to_pixel(result.image.wcs.pixel_to_world(128, 100)), (174, 84), atol=2
    )
    radius = np.hypot(*np.ix_(*(fft.fftshift(fft.fftfreq(n)) for n in (200, 256))))
    for ring in (radius < 0.05, (radius > 0.1) & (radius < 0.3)):
        ours, theirs = (r.power_spectrum.data[ring] for r in (result, whole))
        assert ours.sum() == pytest.approx(theirs.sum(), rel=0.03)
        assert np.corrcoef(ours, theirs)[0, 1] > 0.9


def test_the_window_holds_a_wide_companion_and_serves_the_reference():
    star = 3000 * points()[:40]
    frames, single = on_sky((star, 60, 70), (star / 10, 130, 80)), on_sky((star[::-1], 190, 20))
    assert_found(reduce(frames, reference=single), [(70, 10, 2.5)], 0.15)


def test_a_star_that_leaves_the_first_window():
    light, early = light_of(points()[:40], 3000, PAIR), np.arange(40)[:, None, None] < 20
    frames = on_sky((light * early, 40, 60), (light * ~early, 120, 60))
    result = reduce(frames)
    assert_found(result, PAIR, 0.15)
    assert result.image.data.sum() == pytest.approx(3000, rel=0.05)
    with pytest.warns(em.EMCCDWarning, match="light outside it"):
        reduce(iter(frames))


def test_a_clip_that_the_model_lacks_is_named():
    with pytest.warns(em.SaturationWarning, match="saturated"):
        reduce(np.minimum(pair_frames(), 8191))


def test_a_masked_column_through_the_star_is_allowed_for():
    mask = np.zeros(pair_frames().shape, bool)
    mask[:, :, 25] = True
    with pytest.warns(em.EMCCDWarning, match="masked pixels"):
        found, _ = measured(reduce(np.ma.array(pair_frames(), mask=mask)))
    assert_allclose(found, measured(pair_result())[0], atol=0.04)


def test_few_frames_are_warned_of():
    with pytest.warns(em.EMCCDWarning, match="errors come from only 12 subsets"):
        assert_found(reduce(pair_frames()[:12]), PAIR, 0.5)


def test_a_cluster_is_warned_of():
    stars = [(*offset, 1.0) for offset in np.random.default_rng(1).uniform(-8, 8, (8, 2))]
    with pytest.warns(em.EMCCDWarning, match="extended"):
        reduce(observe(points(), 3000, stars))


@pytest.mark.parametrize(
    ("changes", "text", "sky"),
    [
        ({"response": 150}, r"floor is 1\.3\d times", "not 150"),
        ({"smear": 0}, "not flat", "more smear"),
    ],
)
def test_a_wrong_model_is_warned_of_and_does_no_harm(changes, text, sky):
    frames = observe(points(), 300, PAIR)
    with warns_of_the_sky(sky), pytest.warns(em.ModelMismatchWarning, match=text):
        assert_found(reduce(frames, SMEARED.replace(**changes)), PAIR, 0.15)


def test_patterns_hum_bad_pixels_and_cosmic_rays_do_no_harm():
    rng, (y, x) = np.random.default_rng(1), np.indices((48, 48))
    hum = 15 * np.sin(2 * np.pi * (11 * x + 5 * y) / 48 + rng.uniform(0, 7, (400, 1, 1)))
    hot = np.zeros((48, 48))
    hot[20, 20] = hot[25, 31] = 600
    frames = observe(points(), 1000, PAIR, cosmic_ray_rate=0.03)
    frames = np.rint(frames + hum + hot + rng.normal(0, 5, (400, 48, 1)) + rng.normal(0, 5, 48))
    mask = np.zeros(frames.shape, bool)
    mask[:, 5:40, 12] = mask[7] = True
    with warns_of_the_sky("or noise than the model"):
        result = reduce(np.ma.array(frames.astype("u2"), mask=mask), drift=None)
    assert_found(result, PAIR)
    assert result.power_spectrum.meta["NCOMBINE"] == 399
    assert em.outlier_table(result)["dropped"].sum() > 3


def test_a_flash_is_an_outlier_unless_it_can_be_a_speckle():
    frames = observe(np.pad(points(), [(0, 0), (0, 0), (0, 32)]), 2000)
    y, x = np.indices(frames.shape[1:])
    for frame, column in ((100, 24), (200, 64)):
        frames[frame] += (30_000 * np.exp(-((x - column) ** 2 + (y - 24) ** 2) / 3)).astype("u2")
    with pytest.warns(em.OutlierWarning, match="in frame 200 "):
        assert em.outlier_table(reduce(frames))["frame"].tolist() == [200]


def test_frame_transfer_smear_is_removed():
    camera = SMEARED.replace(row_time=2e-5)
    frames = em.simulate_frames(light_of(points(), 1000, PAIR), camera, 400, exposure=0.005, seed=1)
    result = reduce(frames, camera, dark=camera.dark_charge)
    assert_found(result, PAIR)
    assert result.long_exposure.data.sum() == pytest.approx(1000, rel=0.015)
    assert result.power_spectrum.meta["EMFLOOR"] == pytest.approx(1, abs=0.03)


def test_saturation_and_undersampling_are_warned_of():
    camera = SMEARED.replace(saturation=8000)
    with pytest.warns(em.SaturationWarning, match="of 400 frames have saturated"):
        reduce(observe(points(), 1000, camera=camera), camera)
    with pytest.warns(em.EMCCDWarning, match="where 2 are needed"):
        result = reduce(pair_frames(), diffraction_limit=1.4)
    assert "EMFLOOR" not in result.power_spectrum.meta


def test_threads_batches_and_generators_agree(monkeypatch):
    expected = measured(pair_result())
    monkeypatch.setattr(preprocessor, "_BATCH_SAMPLES", 56 * 48 * 48)
    assert_allclose(measured(reduce(pair_frames(), threads=3)), expected, atol=1e-3)
    found, errors = measured(reduce(frame for frame in pair_frames()))
    assert_allclose(found, expected[0], atol=1e-3)
    assert_allclose(errors, expected[1], rtol=0.6)  # the subsets are others


def test_excluded_frames_are_as_if_absent():
    kept, excluded = reduce(pair_frames()[350:]), reduce(pair_frames(), exclude=range(350))
    assert_allclose(measured(excluded), measured(kept), atol=1e-3)


def test_frames_of_zeros_are_left_out_with_a_warning():
    frames = pair_frames().copy()
    frames[:30] = 0
    with pytest.warns(em.EMCCDWarning, match="30 frames are wholly or partly zero"):
        assert_found(reduce(frames), PAIR)


def test_a_reference_is_read_with_the_flags_of_the_frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pair_frames().astype("<u2").tofile("pair.raw")
    observe(points(400, 8), 2000, seed=2).astype("<u2").tofile("single.raw")
    SMEARED.write("model.fits")
    command = "speckle pair.raw --raw-shape {} {} --model model.fits --reference single.raw"
    assert main([*command.format(*pair_frames().shape[1:]).split(), "-o", "out.fits"]) == 0
    assert_found(em.read_result("out.fits"), PAIR)


def test_without_the_bispectrum():
    result = reduce(pair_frames(), bispectrum=False)
    assert_allclose(abs(measured(result)[0]), abs(measured(pair_result())[0]), atol=1e-3)
    assert result.image is None
    assert not result.companions["quadrant_sure"][0]


@pytest.mark.parametrize("parity", [-1, 1])
def test_separation_and_position_angle(parity):
    wcs, turn = sky_wcs(), np.radians(25)
    wcs.wcs.crval, wcs.wcs.cdelt = [150, 70], [parity * 4e-6, 4e-6]
    wcs.wcs.pc = [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    frames = [CCDData(frame, unit="adu", wcs=wcs) for frame in pair_frames()[:100]]
    result = reduce(frames, trim="[3:48,:]", diffraction_limit=28.8 * u.mas)
    row = result.companions[0]
    primary = wcs.pixel_to_world(24, 24)
    companion = wcs.pixel_to_world(24 + row["dx"].value, 24 + row["dy"].value)
    assert u.isclose(row["separation"], primary.separation(companion), rtol=1e-4)
    assert u.isclose(row["position_angle"], primary.position_angle(companion), atol=0.01 * u.deg)
    sideways = row["position_angle_err"].to_value(u.rad) * row["separation"]
    in_pixels = np.hypot(row["dx_err"], row["dy_err"]).value
    assert u.isclose(np.hypot(row["separation_err"], sideways), in_pixels * 14.4 * u.mas, rtol=1e-3)
    assert result.image.wcs.pixel_to_world(23, 24).separation(primary) < 30 * u.mas
    assert_same_sky(result.long_exposure.wcs, (0, 0), wcs, (2, 0))
    orientation = primary.position_angle(wcs.pixel_to_world(24, 25))
    plate = {
        "pixel_scale": 14.4 * u.mas / u.pix,
        "orientation": orientation,
        "mirrored": parity > 0,
    }
    given = reduce(pair_frames()[:100], trim="[3:48,:]", diffraction_limit=2, **plate).companions[0]
    for name in ("separation", "position_angle"):
        assert u.isclose(given[name], row[name], rtol=1e-4)


def test_position_angles_name_their_pole(tmp_path):
    """North turns by 20.04 arcseconds a year, times sin(ra) / cos(dec)."""
    wcs = sky_wcs()
    wcs.wcs.crval = [90, 70]
    header = wcs.to_header()
    header.update({"DATE-OBS": "2024-01-01T00:00:00", "EXPTIME": 0.02, "KCT": 0.02})
    fits.writeto(tmp_path / "run.fits", pair_frames()[:100], header)
    em.write_result(reduce(tmp_path / "run.fits"), tmp_path / "result.fits")
    result = em.read_result(tmp_path / "result.fits")
    (row,) = result.companions
    turn = 24 * 20.04 * u.arcsec / np.cos(70 * u.deg)
    assert u.isclose(row["position_angle_of_date"] - row["position_angle"], turn, rtol=0.01)
    assert row.meta["EMPAPOLE"] == result.power_spectrum.meta["EMPAPOLE"] == "ICRS"
    assert "from the ICRS pole" in str(result)
    assert "J2024.00" in str(result)
    assert "north as given" in str(pair_result())
    assert "position_angle_of_date" not in pair_result().companions.colnames


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"trim": "[1:12,:]"}, "at least 16"),
        ({"orientation": 10}, "need a pixel_scale"),
        ({"pixel_scale": -1}, "pixel_scale must be more"),
        ({"pixel_scale": 1 * u.m}, "pixel_scale must be in arcsec"),
        ({"diffraction_limit": 0.02}, "at least 1.2"),
        ({"diffraction_limit": 20 * u.mas}, "needs a pixel_scale"),
        ({"reference": np.full((9, 32, 32), 500, "u2")}, "Cut them to one size"),
        ({"reference": em.simulate_frames(0, SMEARED, 50, shape=(48, 48), seed=1)}, "brighter"),
        ({"exclude": range(3, 400)}, r"too few usable frames \(3\)"),
    ],
)
def test_bad_input(options, text):
    with pytest.raises(em.EMCCDError, match=text):
        reduce(pair_frames(), **options)


def assert_equal_results(first, second):
    assert str(first) == str(second)
    for name in ("companions", "contrast"):
        one, other = getattr(first, name), getattr(second, name)
        assert one.colnames == other.colnames
        for column in one.colnames:
            assert_array_equal(u.Quantity(one[column]), u.Quantity(other[column]))
    for name in ("power_spectrum", "autocorrelation", "image", "long_exposure"):
        if (image := getattr(first, name)) is None:
            assert getattr(second, name) is None
        else:
            assert_array_equal(image.data, getattr(second, name).data)
            assert image.unit == getattr(second, name).unit


def test_results_survive_a_file_and_a_pickle(tmp_path):
    with pytest.warns(em.EMCCDWarning, match="no speckles"):
        blank = reduce(em.simulate_frames(0, SMEARED, 20, shape=(17, 21), seed=1))
    for result in (pair_result(), blank):
        em.write_result(result, tmp_path / "result.fits", overwrite=True)
        assert_equal_results(result, em.read_result(tmp_path / "result.fits"))
        assert_equal_results(result, pickle.loads(pickle.dumps(result)))


def test_a_stored_result_opens():
    result = em.read_result(Path(__file__).parent / "data" / "result-1-speckle.fits.gz")
    assert_found(result, [(3.0, -2.0, 1.0)])
    assert u.isclose(result.companions["position_angle"][0], 236.3 * u.deg, atol=1 * u.deg)
    assert result.contrast["separation"].unit == u.arcsec
    assert result.power_spectrum.unit == u.electron**2
    assert result.image.shape == result.autocorrelation.shape == result.long_exposure.shape
    assert "quadrant is sure" in str(result)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fits.writeto("pair.fits", pair_frames())
    fits.writeto("single.fits", observe(points(400, 8), 2000, seed=2))
    SMEARED.write("model.fits")
    command = "speckle pair.fits --model model.fits --reference single.fits --pixel-scale 0.01"
    assert main(f"{command} --orientation 90 -o out.fits --plot out.png".split()) == 0
    printed = capsys.readouterr()
    assert "position angle 3" in printed.out
    assert not printed.err
    result = em.read_result("out.fits")
    assert_found(result, PAIR)
    assert u.isclose(result.companions["position_angle"][0], 329.7 * u.deg, atol=0.6 * u.deg)
    assert_drawn("out.png")
    assert main(f"{command} -o single.fits --overwrite".split()) == 1
    assert "one of the inputs" in capsys.readouterr().err


def test_the_demo(tmp_path, capsys):
    assert main(["demo", "--speckle", "-o", str(tmp_path)]) == 0
    assert not capsys.readouterr().err
    assert_found(em.read_result(tmp_path / "speckle-image.fits"), [(4.3, -2.6, 1.5)])


def test_five_real_frames(real_data):
    """No truth is known. The peaks of the frames' own autocorrelation give the offset."""
    path = real_data / "bta_speckle.fits"
    with warns_of_the_sky("serial CIC"), pytest.warns(em.EMCCDWarning, match="only 5 subsets"):
        result = reduce(path, em.EMGainModel(response=52.3, read_noise=3.2, bias=388.5))
    meta = result.power_spectrum.meta
    assert meta["EMFLOOR"] == pytest.approx(1, abs=0.04)
    assert abs(meta["EMRIPPLE"]) < 0.02
    radius = np.hypot(*np.ix_(fft.fftfreq(512), fft.rfftfreq(512)))
    power = np.mean(abs(fft.rfft2(fits.getdata(path))) ** 2, axis=0)
    lags = fft.irfft2(power * (radius > 0.02) * np.exp(-((radius / 0.2) ** 2)))
    dy, dx = np.unravel_index(np.roll(lags, 40, 0)[:80, 8:40].argmax(), (80, 32))
    (found,), _ = measured(result)
    assert_allclose(found[:2] * np.sign(found[0]), (dx + 8, dy - 40), atol=0.7)
    assert "does not match" in str(result)
