"""Cosmic rays and other outliers, against the simulated truth and the plain mean."""

import numpy as np
import pytest
from astropy.io import fits
from photutils.aperture import CircularAperture

import emccdproc as em
from emccdproc._cli import main
from emccdproc._preprocess.recurrence import recurring

from .helpers import CAMERA, assert_honest, assert_same, assert_unbiased, frames
from .sky import MODEL, camera, in_small_batches, plain_mean, star, with_event


@pytest.mark.parametrize("strategy", ["analogue", "pc", "optimal"])
def test_cosmic_rays_and_their_tails(strategy):
    cube = frames(0.02, 400, 128, cosmic_ray_rate=0.15)
    image = em.count_photons(cube, CAMERA, strategy)
    assert_unbiased(image.data, 0.02, 0.003)
    assert_honest(image)
    assert image.meta["EMCOSMIC"] == pytest.approx(60, abs=4 * np.sqrt(60))


def test_a_tail_wraps_into_the_next_row_of_that_frame_only():
    cube = frames(0.02, 40)
    cube[20, 10, 28] = 65535
    cube[20].reshape(-1)[349:409] = 500 + np.geomspace(900, 25, 60)
    counts = em.PhotonCounting().apply(cube, CAMERA)
    assert counts.mask[20].reshape(-1)[348:409].all()
    assert not counts.mask[20, :9].any()
    assert not np.delete(counts.mask, 20, axis=0).any()
    assert not em.PhotonCounting().apply(cube, CAMERA, cosmic_rays=False).mask.any()


@pytest.mark.filterwarnings("ignore::emccdproc.SaturationWarning")
@pytest.mark.parametrize("peak", [30, 200, 2000])
@pytest.mark.parametrize("sigma", [0.4, 1.5])
def test_a_bright_star_is_no_cosmic_ray(peak, sigma):
    y, x = np.indices((32, 32))
    image = peak * np.exp(-((x - 15) ** 2 + (y - 15) ** 2) / (2 * sigma**2))
    assert em.count_photons(frames(image + 0.02, 300), CAMERA).meta["EMCOSMIC"] == 0


def test_a_flash_is_no_cosmic_ray():
    y, x = np.indices((32, 32))
    light = np.full((40, 32, 32), 0.02)
    light[17] += 200 * np.exp(-((x - 15) ** 2 + (y - 15) ** 2) / 4.5)
    with pytest.warns(em.OutlierWarning, match="flash .* in frame 17 "):
        image = em.count_photons(frames(light, 40), CAMERA, "analogue")
    assert image.meta["EMCOSMIC"] == 0


SKY = camera(np.full((48, 48), 0.02), 100)
Y, X = np.indices((48, 48))


@pytest.mark.filterwarnings("ignore::emccdproc.AlignmentWarning")
@pytest.mark.parametrize(("fwhm", "motion"), [(0.8, 1.5), (1.2, 3), (1.0, 5), (3, 4)])
@pytest.mark.parametrize("batch", [16, 300])
def test_a_sharp_star_that_moves_keeps_its_flux(monkeypatch, fwhm, motion, batch):
    rng = np.random.default_rng(1)
    x, y = rng.normal(24, motion, (2, 300, 1, 1))
    cube = camera(0.02 + 200 * rng.lognormal(0, 0.1, x.shape) * star(48, x, y, fwhm))
    in_small_batches(monkeypatch, cube, batch)
    image = em.count_photons(cube, MODEL, "analogue", drift=None)
    assert image.data.sum() == pytest.approx(plain_mean(cube).sum(), rel=0.004)


def flashing_star(every, n_frames=400):
    light = np.full((n_frames, 32, 32), 0.02)
    x, y = np.random.default_rng(1).uniform(14.5, 15.5, (2, n_frames // every, 1, 1))
    light[5::every] += 300 * star(32, x, y + 3, 1.1)
    return camera(light)


@pytest.mark.parametrize(("every", "batch"), [(10, 400), (10, 16), (80, 16), (80, 400)])
@pytest.mark.parametrize("frames_per_bin", [None, 1, 30])
def test_a_sharp_star_that_flashes_is_kept_however_the_run_is_cut(
    monkeypatch, every, batch, frames_per_bin
):
    cube = with_event(flashing_star(every), 200, 500 * star(32, 4, 28, 0.5) / 2)
    in_small_batches(monkeypatch, cube, batch)
    image = em.count_photons(cube, MODEL, "analogue", frames_per_bin=frames_per_bin, drift=None)
    first = np.arange(0, 400, frames_per_bin or 400)
    sums = (cube[:, 12:24, 9:21] - 500.0).sum(axis=(1, 2)) / 200
    expected = np.add.reduceat(sums, first) / np.diff(first, append=400)
    found = image.data[..., 12:24, 9:21].sum(axis=(-2, -1))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)
    assert [tuple(row) for row in em.outlier_table(image)["frame", "x", "y"]] == [(200, 4, 28)]
    assert image.meta["EMCOSMIC"] == 1


@pytest.mark.parametrize(
    ("every", "electrons", "fwhm"),
    [(33, 400, 2.8), (100, 2000, 5.8), (20, 100, 2.8), (5, 400, 4.7)],
)
def test_a_star_that_pulses_is_no_outlier_but_a_flash_of_the_field_is(every, electrons, fwhm):
    pulses = (np.arange(1500) % every == 0)[:, None, None]
    light = 0.02 + (2 + electrons * pulses) * star(32, 16, 16, fwhm)
    assert len(em.outlier_table(em.count_photons(camera(light), MODEL, "analogue"))) == 0
    light[712] += 12
    with pytest.warns(em.OutlierWarning, match="flash .* in frame 712 "):
        em.count_photons(camera(light), MODEL, "analogue")


def test_a_task_that_cannot_put_flashes_back_says_so(monkeypatch):
    cube = flashing_star(80)
    in_small_batches(monkeypatch, cube, 16)
    with pytest.warns(em.OutlierWarning, match=r"recur at \(15, 18\), in frames 5, 85, .*protect="):
        em.Analogue().apply(cube, MODEL)
    assert not em.Analogue().apply(cube, MODEL, protect=(15, 18, 3)).mask.any()


@pytest.mark.parametrize(("fwhm", "charge"), [(0.5, 120), (1.4, 600), (1.4, 1e4), (1.4, 1e5)])
@pytest.mark.parametrize("sky", [0.02, 1])
def test_wide_and_saturated_hits_are_dropped(fwhm, charge, sky):
    clean = camera(np.full((48, 48), sky), 60)
    image = em.count_photons(with_event(clean, 17, charge * star(48, 20.3, 30.1, fwhm)), MODEL)
    (hit,) = em.outlier_table(image)
    assert (hit["frame"], hit["kind"], hit["dropped"]) == (17, "cosmic ray", True)
    assert np.hypot(hit["x"] - 20, hit["y"] - 30) < 2.5
    assert not (image.flags & em.PixelFlag.SATURATED).any()
    box, reference = np.s_[24:37, 14:27], em.count_photons(clean, MODEL)
    error = np.sqrt(np.sum(reference.uncertainty.array[box] ** 2))
    assert image.data[box].sum() == pytest.approx(reference.data[box].sum(), abs=error / 2)


def test_a_wide_hit_on_a_faint_star_is_dropped_but_named():
    cube = with_event(camera(0.02 + 3 * star(32, 16, 16, 3), 200), 77, 1500 * star(32, 15, 17, 1.4))
    with pytest.warns(em.OutlierWarning, match=r"dropped from faint sources in frame 77.*\(15, 17"):
        image = em.count_photons(cube, MODEL)
    assert (image.data - 0.02)[10:23, 10:23].sum() == pytest.approx(3, abs=0.6)


@pytest.mark.parametrize(("fwhm", "flux"), [(1.0, 5), (1.3, 30), (3, 30)])
def test_a_flare_of_one_frame_is_kept_and_named(fwhm, flux):
    light = np.tile(0.02 + flux * star(32, 16.2, 15.9, fwhm), (100, 1, 1))
    light[40] += 450 * star(32, 16.2, 15.9, fwhm)
    cube = camera(light)
    with pytest.warns(em.OutlierWarning, match="flash .* in frame 40 "):
        image = em.count_photons(cube, MODEL, "analogue", drift=None)
    np.testing.assert_allclose(image.data, plain_mean(cube), atol=1e-6)


def test_a_hit_on_a_bright_star_is_dropped_in_silence():
    cube = with_event(camera(0.02 + 100 * star(32, 16, 16, 3), 100), 7, 300 * star(32, 17, 16, 0.3))
    assert em.outlier_table(em.count_photons(cube, MODEL))["dropped"].tolist() == [True]


@pytest.mark.parametrize(
    ("kind", "electrons"),
    [
        ("trail", 40 * np.exp(-((Y - X) ** 2) / 6)),
        ("trail", 3 * np.exp(-((Y - X) ** 2) / 6)),
        ("trail", 60.0 * (Y == X // 2 + 9)),
        ("flash", np.full((48, 48), 0.5)),
        ("flash", np.full((48, 48), 12.0)),
        ("flash", 2000 * star(48, 30, 20, 9)),
        ("glitch", 10.0 * (Y == 30)),
        ("glitch", 20.0 * (X == 5)),
        ("glitch", -1.5 * ((Y > 20) & (Y < 25))),
    ],
)
def test_an_odd_frame_is_named_and_can_be_left_out(kind, electrons):
    rng = np.random.default_rng(2)
    cube = with_event(SKY, 77, electrons if kind == "glitch" else rng.gamma(rng.poisson(electrons)))
    with pytest.warns(em.OutlierWarning, match=f"{kind}.* in frame 77 .*exclude="):
        image = em.count_photons(cube, MODEL, "analogue", drift=None)
    np.testing.assert_allclose(image.data, plain_mean(cube), atol=1e-6)
    table = em.outlier_table(image)
    assert [tuple(row) for row in table["frame", "kind", "dropped"]] == [(77, kind, False)]
    without = em.count_photons(cube, MODEL, exclude=table["frame"])
    reference = em.count_photons(np.delete(cube, 77, axis=0), MODEL)
    np.testing.assert_allclose(without.data, reference.data, atol=1e-3)
    assert (without.meta["NCOMBINE"], without.meta["EMNEXCL"]) == (99, 1)


def ordinary_night(kind, n=300):
    rng, time = np.random.default_rng(3), np.linspace(0, 1, n)[:, None, None]
    a, b, c, d = rng.normal(size=(4, n, 1, 1))
    if kind == "blinking":
        places = rng.uniform(3, 45, (12, 2))
        return 0.05 + sum((rng.random(a.shape) < 0.03) * 200 * star(48, *p, 1.2) for p in places)
    return {
        "seeing": lambda: 0.05 + 300 * np.exp(0.3 * a) * star(48, 24 + b, 24 + c, 3.5 + 0.5 * d),
        "jerks": lambda: 0.1 + 500 * star(48, 24 + 12 * (a > 2.3), 24 + 0.3 * b, 2.5),
        "cloud": lambda: (1 + 300 * star(48, 24, 24, 3)) * (1 - np.exp(-((50 * time - 25) ** 2))),
        "twilight": lambda: 0.1 * np.exp(5 * time) + 0 * X,
        "flicker": lambda: 2 * np.exp(0.3 * a) + 0 * X,
        "speckle": lambda: 3000 * star(48, 24, 24, 16) * rng.exponential(1, (n, 48, 48)),
        "occultation": lambda: 0.1 + 500 * star(48, 24, 24, 3) * (np.abs(time - 0.5) > 0.003),
    }[kind]()


@pytest.mark.parametrize(
    "kind",
    ["seeing", "jerks", "cloud", "twilight", "flicker", "speckle", "occultation", "blinking"],
)
def test_good_data_draw_no_warning_and_lose_nothing(kind):
    image = em.count_photons(camera(ordinary_night(kind)), MODEL, "analogue")
    assert not em.outlier_table(image)["dropped"].any()


def test_hits_that_fall_at_random_do_not_recur():
    rng, found = np.random.default_rng(1), 0
    for n in [3, 10, 100, 1000] * 50:
        y, x = rng.integers(0, 64, (2, n))
        found += recurring(y, x, np.ones(n, int), (64, 64), 0.01).any()
    assert found <= 7  # 2 are expected, and 8 come once in a thousand


HIT = with_event(SKY, 40, 200.0 * ((Y == 12) & (X == 30)))


@pytest.mark.parametrize(
    "protect",
    [
        (30, 12, 2),
        [(5, 5, 1), (30.4, 12, 1.5)],
        "[29:33, 11:15]",
        np.s_[10:14, 28:32],
        np.hypot(X - 30, Y - 12) < 2,
        CircularAperture([(30, 12), (100, 100)], 1),
    ],
)
def test_protect_in_every_form(protect):
    image = em.count_photons(HIT, MODEL, "analogue", protect=protect, trim="[11:48, 5:48]")
    assert image.data[8, 20] == pytest.approx(plain_mean(HIT)[12, 30], abs=0.005)
    assert len(em.outlier_table(image)) == 0


@pytest.mark.parametrize("readout", ["+x", "-x", "+y", "-y"])
def test_positions_are_those_of_the_untrimmed_frames(readout):
    model, cube = MODEL.replace(readout=readout), HIT[:, :40]
    image = em.count_photons(cube, model, protect=(12, 30, 5), trim="[11:48, 5:40]")
    (hit,) = em.outlier_table(image)
    assert (hit["frame"], hit["x"], hit["y"]) == (40, 30, 12)
    assert hit["charge"].to_value("electron") == pytest.approx(200, abs=3)
    assert em.count_photons(cube, model, protect=(30, 12, 1)).meta["EMCOSMIC"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protect": (30, 12)}, "must be a circle"),
        ({"protect": (300, 12, 2)}, "covers no pixel"),
        ({"protect": np.ones((3, 3), bool)}, "has shape"),
        ({"protect": np.ones((48, 48))}, "must be a circle"),
        ({"exclude": [-1]}, "counted from 0"),
        ({"exclude": "77"}, "counted from 0"),
        ({"exclude": [2.5]}, "counted from 0"),
        ({"exclude": slice(None)}, "all 100 frames"),
    ],
)
def test_bad_regions_and_frames_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        em.count_photons(SKY, MODEL, **options)


def test_exclude_in_every_form_and_across_batches(monkeypatch):
    in_small_batches(monkeypatch, SKY, 16)
    gone = np.isin(np.arange(100), [3, *range(10, 60, 7), *range(90, 100)])
    expected = plain_mean(SKY[~gone])
    for exclude in (gone, np.flatnonzero(gone), [3, range(10, 60, 7), slice(90, None)]):
        image = em.count_photons(SKY, MODEL, "analogue", exclude=exclude, drift=None)
        np.testing.assert_allclose(image.data, expected, atol=1e-6)
    numbers = [frame.meta["EMFRAME"] for frame in em.calibrated_frames(SKY, MODEL, exclude=gone)]
    assert numbers == np.flatnonzero(~gone).tolist()
    with pytest.warns(em.OutlierWarning, match="names frame 100, but .* 0 to 99"):
        em.count_photons(SKY, MODEL, exclude=100)


def test_a_bin_has_the_mean_time_of_the_frames_that_are_left():
    run = em.simulate_frames(0.3, MODEL, 30, shape=(8, 8), exposure=1, seed=1)
    cube = em.count_photons(run, MODEL, frames_per_bin=10, exclude=[range(6), range(10, 20)])
    np.testing.assert_allclose(em.bin_times(cube)["elapsed"].value, [8, 15, 25])
    assert cube.mask.all(axis=(1, 2)).tolist() == [False, True, False]


def test_an_accumulator_numbers_frames_as_they_came():
    live = em.PhotonAccumulator(MODEL, "analogue", exclude=[1, 20, 41], drift=None)
    for part in np.split(HIT, [2, 3, 39, 41, 44, 47, 80]):
        live.add(part)
    image = live.result()
    assert em.outlier_table(image)["frame"].tolist() == [40]
    np.testing.assert_allclose(
        image.data[20:], plain_mean(np.delete(HIT, [1, 20, 41], 0))[20:], 0, 1e-6
    )
    both = em.PhotonAccumulator(MODEL).add(SKY[:30]) + em.PhotonAccumulator(MODEL).add(HIT)
    assert em.outlier_table(both.result())["frame"].tolist() == [70]
    with pytest.raises(ValueError, match="cannot merge"):
        live + live


def test_threads_change_nothing(monkeypatch):
    cube = with_event(flashing_star(80), 200, 200 * star(32, 4, 28, 0.5))
    cube[300] = camera(np.full((32, 32), 2.0), 1)[0]
    in_small_batches(monkeypatch, cube, 16)
    with pytest.warns(em.OutlierWarning, match="frame 300 "):
        one, three = (em.count_photons(cube, MODEL, "analogue", threads=n) for n in (1, 3))
    assert_same(one, three)
    assert em.outlier_table(one).as_array().tolist() == em.outlier_table(three).as_array().tolist()


def test_the_table_survives_a_file_and_the_command_line(tmp_path):
    fits.writeto(tmp_path / "run.fits", with_event(HIT, 77, 3.0))
    MODEL.write(tmp_path / "model.fits")
    command = f"count {tmp_path}/run.fits --model {tmp_path}/model.fits -o {tmp_path}/out.fits"
    assert main([*command.split(), "--exclude", "3,75-79", "--protect", "5,5,2"]) == 0
    image = em.read_result(tmp_path / "out.fits")
    expected = em.outlier_table(em.count_photons(HIT, MODEL))
    assert em.outlier_table(image).as_array().tolist() == expected.as_array().tolist()
    assert em.outlier_table(image)["charge"].unit == "electron"
    assert image.meta["NCOMBINE"] == 94
    with pytest.raises(ValueError, match="before any copying"):
        em.outlier_table(image.copy())
    assert len(em.outlier_table(em.count_photons(SKY, MODEL).copy())) == 0


def test_long_exposures_with_many_hits():
    cube = frames(0.02, 30, 128, cosmic_ray_rate=3)
    image = em.count_photons(cube, CAMERA, "analogue")
    assert plain_mean(cube).mean() > 0.2
    assert_unbiased(image.data, 0.02, 0.03)
    assert em.outlier_table(image)["dropped"].all()


@pytest.mark.filterwarnings("ignore::emccdproc.SaturationWarning")
@pytest.mark.parametrize("photons", [1000, 10_000])
def test_speckles_of_a_star_that_tilts_are_neither_hits_nor_flashes(photons):
    rng = np.random.default_rng(1)
    pupil = np.hypot(X - 24, Y - 24) < 11
    spectrum = (np.hypot(*np.meshgrid(*[np.fft.fftfreq(48)] * 2)) + 0.02) ** (-11 / 6)
    phases = np.fft.ifft2(spectrum * np.fft.fft2(rng.normal(size=(300, 48, 48)))).real
    tilts = rng.normal(0, 0.5, (2, 300, 1, 1))
    field = pupil * np.exp(1j * (3 * phases / phases.std() + tilts[0] * X + tilts[1] * Y))
    light = np.abs(np.fft.fftshift(np.fft.fft2(field), axes=(1, 2))) ** 2
    cube = camera(photons * light / light.sum(axis=(1, 2), keepdims=True) + 0.02)
    assert len(em.outlier_table(em.count_photons(cube, MODEL, "analogue"))) == 0


def test_a_sharp_flare_on_a_star_that_only_the_whole_run_shows():
    light = np.tile(0.1 + star(48, 20, 30, 1.2), (400, 1, 1))
    light[100] += 300 * star(48, 20, 30, 1.2)
    with pytest.warns(em.OutlierWarning, match="dropped from faint sources in frame 100,"):
        em.count_photons(camera(light), MODEL)
    light[101] += 100 * star(48, 20, 30, 1.2)
    with pytest.warns(em.OutlierWarning, match="flash .* in frames? 100"):
        assert em.count_photons(camera(light), MODEL).meta["EMCOSMIC"] == 0


def test_a_lamp_that_stays_on_is_no_outlier():
    light = 0.05 + 1.5 * (np.arange(200) >= 160)[:, None, None] * (X < 24)
    for seed in range(3):
        cube = camera(light, seed=seed)
        assert len(em.outlier_table(em.count_photons(cube, MODEL, "analogue"))) == 0
