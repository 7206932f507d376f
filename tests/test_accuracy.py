"""Flux and errors under steady light."""

from functools import lru_cache

import numpy as np
import pytest

import emccdproc as em

from .helpers import CAMERA, STRATEGIES, assert_honest, assert_unbiased, frames, gamma_frames

CASES = [(s, mu) for mu in (0.01, 0.1, 1, 3, 18, 50) for s in STRATEGIES if s != "pc" or mu <= 1]


@lru_cache(1)
def even_field(flux):
    return gamma_frames(flux, (100, *[256 if flux < 0.5 else 96] * 2))


@pytest.mark.parametrize(("strategy", "flux"), CASES)
def test_unbiased_with_honest_errors(strategy, flux):
    image = em.count_photons(even_field(flux), CAMERA.replace(stages=None), strategy)
    assert_unbiased(image.data, flux, 0.002)
    assert_honest(image)
    assert not image.mask.any()
    assert not np.any(image.flags & em.PixelFlag.VARYING)


@pytest.mark.parametrize("ratio", [50, 5, 2])
@pytest.mark.parametrize("flux", [0.01, 0.3, 1, 2, 3, 20])
def test_optimal_reaches_the_limit(ratio, flux):
    model = CAMERA.replace(response=10 * ratio)
    image = em.count_photons(frames(flux, 100, 200, model), model)
    limit = em.theory.noise_limit(model, flux) * np.sqrt(flux / 100)
    assert image.data.std() / limit < (1.05 if ratio == 2 else 1.02) + 3 / np.sqrt(2 * 200**2)
    assert_unbiased(image.data, flux, 0.005)


@pytest.mark.parametrize("n_frames", [1, 2, 5, 10])
@pytest.mark.parametrize("flux", [0.01, 0.3, 2, 100])
def test_optimal_with_few_frames(n_frames, flux):
    image = em.count_photons(frames(flux, n_frames, 600 if flux < 0.1 else 200), CAMERA)
    assert_unbiased(image.data, flux, 0.01)
    assert not np.any(image.flags & em.PixelFlag.VARYING)
    assert np.all(image.uncertainty.array > 0)


def test_pc_with_ten_frames_lacks_the_bias_of_inverting_a_mean():
    assert_unbiased(em.count_photons(frames(0.2, 10, 200, seed=3), CAMERA, "pc").data, 0.2, 0.005)


@pytest.mark.parametrize("flux", [0.1, 0.5, 2])
def test_lone_pixels_among_dark_ones(flux):
    scene = np.full((240, 240), 0.005)
    scene[::3, ::3] = flux
    assert_unbiased(em.count_photons(frames(scene, 30), CAMERA).data[::3, ::3], flux, 0.005)


def test_combined_has_no_step():
    ramp = np.geomspace(0.1, 30, 48)
    image = em.count_photons(frames(np.tile(ramp, (400, 1)), 100), CAMERA, "combined")
    pulls = (image.data - ramp).mean(axis=0) / image.data.std(axis=0) * np.sqrt(400)
    assert np.abs(pulls).max() < 4


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("noise", "bias"), [(3, 388.5), (1, 100.3), (0.4, 100)])
def test_whole_numbers_with_little_noise(strategy, noise, bias):
    model = em.EMGainModel(response=8 * noise + 4, read_noise=noise, bias=bias, stages=None)
    cube = gamma_frames(0.03, (300, 96, 96), response=model.response.value, noise=noise, bias=bias)
    assert_unbiased(em.count_photons(cube, model, strategy).data, 0.03, 0.002)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_dark_subtracted_empty_field_averages_zero(strategy):
    model = CAMERA.replace(dark_charge=0.02, serial_cic=0.1)
    cube = frames(0, 100, 160, model)
    image = em.count_photons(cube, model, strategy, dark=model.dark_charge)
    assert_unbiased(image.data, 0)
    assert image.data.min() < 0
    dark = em.count_photons(frames(0, 50, 160, model, seed=2), model, strategy)
    image = em.count_photons(cube, model, strategy, dark=dark)
    assert_unbiased(image.data, 0)
    assert_honest(image)


def test_a_users_strategy_is_corrected_too():
    class ThreeLevels(em.ThresholdStrategy):
        def boundaries(self, model):
            return [45, 260, 500]

    image = em.count_photons(frames(1.5, 100, 96), CAMERA, ThreeLevels())
    assert_unbiased(image.data, 1.5, 0.002)
    assert_honest(image)


def test_calibration_error_is_kept_apart():
    cube, uncertain = frames(5, 100), CAMERA.replace(errors={"response": 4, "bias": 0.2})
    sure, unsure = (em.count_photons(cube, model, "analogue") for model in (CAMERA, uncertain))
    np.testing.assert_allclose(sure.uncertainty.array, unsure.uncertainty.array)
    assert (sure.meta["EMCALREL"], sure.meta["EMCALABS"]) == (0, 0)
    assert unsure.meta["EMCALREL"] == pytest.approx(4 / 200)
    assert unsure.meta["EMCALABS"] == pytest.approx(0.2 / 200)


def test_calibration_error_predicts_the_effect_of_a_wrong_gain():
    cube = frames(0.5, 200, 64)
    stated = em.count_photons(cube, CAMERA.replace(errors={"response": 2}))
    moved = em.count_photons(cube, CAMERA.replace(response=202))
    assert 1 - moved.data.mean() / stated.data.mean() == pytest.approx(
        stated.meta["EMCALREL"], rel=0.15
    )


def test_ten_million_frames_lose_no_precision():
    block = frames(30, 100_000, 2, model := CAMERA.replace(response=20))
    total = em.PhotonAccumulator(model, "analogue", cosmic_rays=False).add([block] * 100)
    assert total.n_frames == 10**7
    np.testing.assert_allclose(total.result().data, (block.mean(axis=0) - 500) / 20, rtol=1e-12)
