"""Bias drift, overscans and blank frames, against the simulated truth."""

import numpy as np
import pytest
from astropy.nddata import CCDData

import emccdproc as em

from .helpers import (
    CAMERA,
    assert_same_sky,
    assert_unbiased,
    frames,
    sky_wcs,
)

RNG = np.random.default_rng(1)
DRIFTS = {"constant": 10, "ramp": np.linspace(-10, 10, 1500), "jitter": RNG.normal(0, 10, 1500)}


@pytest.mark.parametrize("ratio", [20, 5])
@pytest.mark.parametrize("kind", DRIFTS)
def test_a_drift_of_one_sigma(kind, ratio):
    model = CAMERA.replace(response=10 * ratio)
    cube = frames(0.05, 1500, 64, model, bias_offsets=DRIFTS[kind])
    for strategy in ("optimal", "pc", "analogue"):
        image = em.count_photons(cube, model, strategy)
        assert_unbiased(image.data, 0.05, 0.01, sigmas=2)
    assert image.meta["EMDRIFT"] == pytest.approx(np.mean(DRIFTS[kind]), abs=0.1)


def test_drift_in_a_window_too_small_for_one_frame():
    cube = frames(0.05, 40_000, 5, bias_offsets=np.linspace(0, 10, 40_000))
    assert_unbiased(em.count_photons(cube, CAMERA).data, 0.05, 0.01)


def test_sources_do_not_pull_the_drift():
    y, x = np.indices((96, 96))
    scene = 0.05 + 40 * np.exp(-((x - 40) ** 2 + (y - 50) ** 2) / 200)
    image = em.count_photons(frames(scene, 200, bias_offsets=8), CAMERA)
    assert image.meta["EMDRIFT"] == pytest.approx(8, abs=0.1)


@pytest.mark.parametrize("ratio", [1.6, 2, 3, 5, 20])
@pytest.mark.parametrize("flux", [0.5, 1, 1.5, 2, 2.5, 3, 5])
def test_light_is_not_taken_for_drift(flux, ratio):
    model = CAMERA.replace(response=5 * ratio, read_noise=5)
    image = em.count_photons(frames(flux, 40, 200, model), model, "analogue")
    assert_unbiased(image.data, flux, 0.002)


@pytest.mark.parametrize("overscan", [None, "[257:288,:]"])
def test_rows(overscan):
    cube = frames(
        np.full((32, 256), 0.05),
        500,
        overscan_columns=32,
        bias_offsets=RNG.normal(0, 10, (500, 32)),
    )
    image = em.count_photons(cube, CAMERA, drift="row", overscan=overscan, trim="[1:256,:]")
    assert image.shape == (32, 256)
    assert_unbiased(image.data, 0.05, 0.01, sigmas=2)
    with pytest.warns(em.ModelMismatchWarning):
        em.count_photons(cube, CAMERA)


def test_overscan_under_bright_light_and_a_tail():
    cube = frames(
        np.full((48, 48), 20.0), 100, overscan_columns=24, bias_offsets=np.linspace(-30, 50, 100)
    )
    cube[50, 20, 46] = 60000
    cube[50, 20, 47:] += np.linspace(300, 20, 25).astype(np.uint16)
    raw = CCDData(cube, unit="adu", wcs=sky_wcs())
    image = em.count_photons(raw, CAMERA, overscan="[49:72,:]", trim="[3:48,2:48]")
    assert image.meta["EMDRIFT"] == pytest.approx(10, abs=0.15)
    assert_same_sky(image.wcs, (0, 0), raw.wcs, (2, 1))


def test_a_far_bias_or_other_noise_is_warned_of():
    with pytest.warns(em.ModelMismatchWarning, match="bias lies"):
        assert_unbiased(em.count_photons(frames(0.1, bias_offsets=100), CAMERA).data, 0.1)
    with pytest.warns(em.ModelMismatchWarning, match="read noise"):
        image = em.count_photons(frames(0.1, 200, 64, CAMERA.replace(read_noise=11.3)), CAMERA)
    assert_unbiased(image.data, 0.1, 0.01)


def test_a_step_between_overscan_and_image_is_removed():
    camera = CAMERA.replace(bias=np.where(np.arange(64) < 48, 500.0, 494.0) * np.ones((48, 1)))
    cube = frames(0.05, 400, model=camera, overscan_columns=16)
    image = em.count_photons(cube, CAMERA, "analogue", overscan="[49:64,:]", trim="[1:48,:]")
    assert_unbiased(image.data, 0.05, 0.01)


@pytest.mark.parametrize("offset", [-1, 1, 2])
def test_a_small_drift_in_one_large_frame_at_low_gain(offset):
    model = em.EMGainModel(response=33, read_noise=12, bias=190)
    image = em.count_photons(frames(0.03, 1, 512, model, bias_offsets=offset), model)
    assert image.meta["EMDRIFT"] == pytest.approx(offset, abs=0.25)
    assert image.data.mean() == pytest.approx(0.03, abs=4 * image.meta["EMCALABS"])


def test_dropped_frames_and_dead_pixels():
    cube = frames(0.05, 200)
    good = em.count_photons(np.delete(cube, [50, 51, 199], axis=0), CAMERA, "analogue")
    cube[[50, 51, 199]] = 0
    with pytest.warns(em.EMCCDWarning, match="3 frames are wholly or partly zero"):
        np.testing.assert_allclose(em.count_photons(cube, CAMERA, "analogue").data, good.data)
    cube = frames(0.05, 200)
    cube[:, 0, :4] = 0
    with pytest.warns(em.ModelMismatchWarning, match="4 pixels lie far below"):
        assert em.count_photons(cube, CAMERA).mask.sum() == 4


@pytest.mark.parametrize("smear", [-0.15, 0.15])
def test_drift_under_serial_smear(smear):
    model = CAMERA.replace(smear=smear, response=50)
    image = em.count_photons(frames(0.1, 20, 256, model, bias_offsets=np.arange(20.0)), model)
    assert image.meta["EMDRIFT"] == pytest.approx(9.5, abs=0.1)
    assert_unbiased(image.data, 0.1, 0.01)
