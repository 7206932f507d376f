"""Blank, saturated, repeated and lit frames; clocks in the first pixels; and skipped frames."""

import warnings

import numpy as np
import pytest
from astropy.io import fits

import emccdproc as em
from emccdproc._cli import main
from emccdproc._preprocess import preprocessor
from emccdproc._preprocess.embedded_clock import clock_length

from .helpers import CAMERA, assert_unbiased, gamma_frames

Y, X = np.indices((32, 32))
STAR = 0.1 + 15 * np.exp(-((X - 16) ** 2 + (Y - 15) ** 2) / 6)
BAD = [30, 31, 32, 33]
NAMES = {
    "zero": "4 frames are wholly or partly zero: 30-33",
    "constant": "4 frames are blank.*: 30-33",
    "full": "4 frames are saturated.*: 30-33",
    "14 bits": "4 frames are saturated.*: 30-33",
    "repeated": "4 frames are repeated.*: 30-33",
    "lit": "4 frames are lit.*: 30-33",
}


def run(light=STAR, n_frames=100, seed=1):
    return gamma_frames(light, (n_frames, 32, 32), seed=seed)


def spoiled(cube, fault):
    cube = cube.copy()
    values = {"zero": 0, "constant": 500, "full": 65535, "14 bits": 16383, "repeated": cube[29]}
    cube[BAD] = values[fault] if fault in values else run(STAR + 3, 4, seed=2)
    return cube


def in_batches(monkeypatch, n_frames):
    monkeypatch.setattr(preprocessor, "_BATCH_SAMPLES", n_frames * STAR.size)


@pytest.mark.parametrize("fault", NAMES)
def test_a_count_equals_one_without_the_bad_frames(fault):
    cube = run()
    with pytest.warns(em.OutlierWarning, match=NAMES[fault]):
        image = em.count_photons(spoiled(cube, fault), CAMERA, "analogue", drift=None)
    np.testing.assert_allclose(image.data, (np.delete(cube, BAD, 0).mean(axis=0) - 500) / 200)
    assert (image.meta["NCOMBINE"], image.meta["EMNEXCL"]) == (96, 4)


def accumulated(cube, **options):
    accumulator = em.PhotonAccumulator(CAMERA, **options)
    return accumulator.add(cube[:20]).add(cube[20:]).result().data


def binned(cube, **options):
    result = em.count_photons(cube, CAMERA, frames_per_bin=20, **options)
    return np.append(result.data, em.bin_times(result)["n_frames"])


def curve(cube, **options):
    table = em.light_curve(cube, CAMERA, (16, 15), frames_per_bin=10, **options)
    return np.array([table["flux"].value, table["n_frames"], table["flags"]])


TASKS = {
    "accumulator": accumulated,
    "bins": binned,
    "frames": lambda cube, **o: [
        f.meta["EMFRAME"] for f in em.calibrated_frames(cube, CAMERA, **o)
    ],
    "curve": curve,
    "lucky": lambda cube, **o: em.lucky_image(cube, CAMERA, keep=1, **o).image.data,
}


@pytest.mark.parametrize("fault", ["full", "lit"])
@pytest.mark.parametrize("task", TASKS)
def test_every_task_treats_bad_frames_as_excluded_ones(task, fault):
    with pytest.warns(em.OutlierWarning, match=NAMES[fault]):
        found = TASKS[task](spoiled(run(), fault))
    np.testing.assert_allclose(found, TASKS[task](run(), exclude=BAD))


def test_frames_stored_twice_do_not_shrink_the_errors():
    cube = run(0.3, 60)
    with pytest.warns(em.OutlierWarning, match="60 frames are repeated"):
        twice = em.count_photons(np.repeat(cube, 2, axis=0), CAMERA, "analogue", drift=None)
    once = em.count_photons(cube, CAMERA, "analogue", drift=None)
    np.testing.assert_allclose(twice.uncertainty.array, once.uncertainty.array, rtol=0.01)


@pytest.mark.parametrize("task", ["bins", "curve", "lucky"])
def test_tasks_start_again_without_a_lamp_that_no_batch_shows(task, monkeypatch):
    in_batches(monkeypatch, 16)
    with pytest.warns(em.OutlierWarning, match=NAMES["lit"]):
        found = TASKS[task](spoiled(run(), "lit"))
    np.testing.assert_allclose(found, TASKS[task](run(), exclude=BAD))


def test_a_lamp_that_outlasts_a_batch(monkeypatch):
    in_batches(monkeypatch, 16)
    cube = run(0.1, 200)
    cube[40:90] = run(4, 50, seed=2)
    with pytest.warns(em.OutlierWarning, match="50 frames are lit.*: 40-89"):
        image = em.count_photons(cube, CAMERA, "analogue")
    assert_unbiased(image.data, 0.1)
    with pytest.warns(em.OutlierWarning, match="Frames 40-89 .* were kept"):
        em.count_photons(iter(cube), CAMERA, "analogue")


T = np.arange(240)[:, None, None]
REAL_VARIATION = {
    "pulses": 0.1 + 5 * (T % 40 < 4),
    "chopped": 0.1 + 5 * (T // 60 % 2),
    "cloud": 0.1 + 5 * np.exp(-(((T - 120) / 15) ** 2)),
    "fading flash": 0.1 + 20 * (T >= 100) * np.exp(-abs(T - 100) / 6),
    "scan": 0.1 + 30 * (abs(X - (T - 100)) < 3),
    "flare": STAR + 20 * (STAR - 0.1) * (abs(T - 100) < 8),
}


@pytest.mark.filterwarnings("ignore:There is:emccdproc.OutlierWarning")
@pytest.mark.filterwarnings("ignore::emccdproc.SaturationWarning")
@pytest.mark.parametrize("name", REAL_VARIATION)
@pytest.mark.parametrize("batch", [64, 240])
def test_real_variation_stays_in(name, batch, monkeypatch):
    in_batches(monkeypatch, batch)
    image = em.count_photons(run(REAL_VARIATION[name], 240), CAMERA, "analogue")
    assert image.meta["NCOMBINE"] == 240


def test_a_step_of_the_bias_is_not_light():
    cube = run(0.1)
    cube[BAD] += 400
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.EMCCDWarning)
        assert em.count_photons(cube, CAMERA).meta["NCOMBINE"] == 100


def test_darks_lose_every_kind_of_bad_frame():
    darks = run(0.05, 400)
    darks[:3], darks[5], darks[8], darks[40:70] = 0, 65535, darks[7], run(0.6, 30, seed=2)
    darks[100] = run(3, 1, seed=3)
    named = "zero: 0-2.*saturated.*: 5.*repeated.*: 8.*31 frames are lit.*: 40-69, 100"
    with pytest.warns(em.OutlierWarning, match=named):
        model = em.calibrate_gain(darks, stages=None)
    assert model.meta["n_frames"] == 364
    assert abs(model.response.value - 200) < 4 * model.errors["response"].value < 12
    with pytest.warns(em.OutlierWarning, match=named):
        dark = em.master_dark(darks, CAMERA.replace(stages=None))
    assert dark.data.mean() == pytest.approx(0.05, abs=4 * np.sqrt(0.05 / 364 / 1024))


def test_calibration_takes_exclude_and_threads(tmp_path):
    darks = run(0.05, 200)
    darks[:120] = gamma_frames(0.05, (120, 32, 32), response=100)
    fits.writeto(tmp_path / "darks.fits", darks)
    output = tmp_path / "model.fits"
    flags = ["--exclude", "0-119", "--threads", "1", "--stages", "0", "-o", str(output)]
    main(["calibrate", str(tmp_path / "darks.fits"), *flags])
    model = em.EMGainModel.read(output)
    assert model.meta["n_frames"] == 80
    assert abs(model.response.value - 200) < 4 * model.errors["response"].value < 25
    with pytest.raises(em.EMCCDError, match="exclude leaves out all"):
        em.calibrate_gain(darks, exclude=range(200))


def test_a_run_with_nothing_to_use():
    with pytest.raises(em.EMCCDError, match="None of the 20 frames can be used"):
        em.count_photons(np.zeros((20, 32, 32), np.uint16), CAMERA)
    with pytest.warns(em.EMCCDWarning, match="no usable sample"):
        assert em.count_photons(np.full((20, 32, 32), np.nan), CAMERA).mask.all()


def test_a_column_of_flags_is_not_taken_for_frame_numbers():
    state = np.arange(100) % 2
    with pytest.raises(em.EMCCDError, match="all 0 or 1"):
        em.count_photons(run(), CAMERA, exclude=state)
    assert em.count_photons(run(), CAMERA, exclude=state == 1).meta["NCOMBINE"] == 50
    assert em.count_photons(run(), CAMERA, exclude=[0, 0, 1]).meta["NCOMBINE"] == 98


def clock(kind):
    frames = np.arange(100)
    ticks = 638448624000000000 + 10**6 * frames + np.random.default_rng(1).integers(0, 10**5, 100)
    if kind == "counter":
        return 7000 + frames[:, None]
    if kind == "decimal":
        digits = np.column_stack([0 * frames, frames // 60, frames % 60, ticks // 10 % 100])
        return digits // 10 * 16 + digits % 10
    return ticks.astype(f"{kind}i8").view(f"{kind}u2").reshape(100, 4)


@pytest.mark.parametrize("kind", ["<", ">", "counter", "decimal"])
def test_a_clock_in_the_first_pixels_is_masked(kind):
    cube, words = run(), clock(kind)
    assert clock_length(cube) == 0
    clean, n = em.count_photons(cube, CAMERA, "analogue", drift=None), words.shape[1]
    cube[:, 0, :n] = words
    image = em.count_photons(cube, CAMERA, "analogue", drift=None)
    np.testing.assert_array_equal(np.flatnonzero(image.mask), np.arange(n))
    np.testing.assert_allclose(image.data.ravel()[n:], clean.data.ravel()[n:])


@pytest.mark.parametrize("strategy", ["pc", "pp", "optimal"])
@pytest.mark.parametrize("smear", [0, 0.1])
def test_skipping_frames_equals_masking_them(strategy, smear):
    model, left_out = CAMERA.replace(smear=smear), [0, 3, 4, 17, 50, 99]
    cube = em.simulate_frames(STAR / 10, model, 100, seed=1).data
    cube[left_out], cube[60, 5, 5] = 40_000, 30_000
    mask = np.zeros(cube.shape, bool)
    mask[left_out] = True
    skipped = em.count_photons(cube, model, strategy, exclude=left_out)
    masked = em.count_photons(np.ma.array(cube, mask=mask), model, strategy)
    assert skipped.meta["EMCOSMIC"] == 1
    np.testing.assert_allclose(skipped.data, masked.data, atol=1e-5)  # float32 sums, with a smear
