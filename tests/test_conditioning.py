"""Drift, overscan, smear and cosmic rays, each against the simulated truth."""

import numpy as np
import pytest
from astropy.nddata import CCDData

import emccdproc as em

from .helpers import (
    CAMERA,
    STRATEGIES,
    assert_honest,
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


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("response", "readout"), [(200, "+x"), (33, "-y")])
def test_smear(strategy, response, readout):
    model = CAMERA.replace(response=response, smear=0.16, readout=readout)
    scene = np.where(np.indices((96, 96)).sum(axis=0) % 4 == 0, 0.8, 0.05)
    image = em.count_photons(frames(scene, 300, model=model), model, strategy)
    assert_unbiased(image.data[scene > 0.1], 0.8, 0.005)
    assert_unbiased(image.data[scene < 0.1], 0.05, 0.005)
    assert np.std(image.data - scene) == pytest.approx(
        np.sqrt(np.mean(image.uncertainty.array**2)), rel=0.05
    )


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
    star = peak * np.exp(-((x - 15) ** 2 + (y - 15) ** 2) / (2 * sigma**2))
    assert em.count_photons(frames(star + 0.02, 300), CAMERA).meta["EMCOSMIC"] == 0


def test_a_flash_is_no_cosmic_ray():
    y, x = np.indices((32, 32))
    light = np.full((40, 32, 32), 0.02)
    light[17] += 200 * np.exp(-((x - 15) ** 2 + (y - 15) ** 2) / 4.5)
    image = em.count_photons(frames(light, 40), CAMERA, "analogue")
    assert image.meta["EMCOSMIC"] == 0


def test_a_step_between_overscan_and_image_is_removed():
    camera = CAMERA.replace(bias=np.where(np.arange(64) < 48, 500.0, 494.0) * np.ones((48, 1)))
    cube = frames(0.05, 400, model=camera, overscan_columns=16)
    image = em.count_photons(cube, CAMERA, "analogue", overscan="[49:64,:]", trim="[1:48,:]")
    assert_unbiased(image.data, 0.05, 0.01)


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


@pytest.mark.parametrize("saturation", [None, 65535])
def test_saturation_after_a_bias_was_subtracted(saturation):
    scene = np.full((16, 16), 0.1)
    scene[4:7, 4:7] = 400
    cube = frames(scene) - np.random.default_rng(1).normal(500, 2, (100, 16, 1))
    with pytest.warns(em.SaturationWarning, match="pile up"):
        image = em.count_photons(cube, CAMERA.replace(bias=0, saturation=saturation))
    np.testing.assert_array_equal(image.mask, scene > 1)


@pytest.mark.parametrize(("dtype", "top"), [("u2", 16383), ("i2", 32767)])
def test_apply_warns_of_saturation(dtype, top):
    with pytest.warns(em.SaturationWarning):
        em.Analogue().apply(np.minimum(frames(200)[0], top).astype(dtype), CAMERA)


@pytest.mark.parametrize("offset", [-1, 1, 2])
def test_a_small_drift_in_one_large_frame_at_low_gain(offset):
    model = em.EMGainModel(response=33, read_noise=12, bias=190)
    image = em.count_photons(frames(0.03, 1, 512, model, bias_offsets=offset), model)
    assert image.meta["EMDRIFT"] == pytest.approx(offset, abs=0.25)
    assert image.data.mean() == pytest.approx(0.03, abs=4 * image.meta["EMCALABS"])
