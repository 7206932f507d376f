import warnings

import numpy as np
import pytest

import emccdproc as em

from .helpers import CAMERA, assert_honest, assert_unbiased, frames

Y, X = np.indices((128, 128))
SQUARED = (Y % 32 - 16) ** 2 + (X % 32 - 16) ** 2
STARS, SKY = SQUARED <= 49, SQUARED > 144


def speckled_stars(peak):
    light = peak * np.exp(-SQUARED / 8) * np.random.default_rng(1).exponential(1, (500, 128, 128))
    return frames(light + 0.02, 500), light.mean(axis=0)


@pytest.mark.parametrize("peak", [0.5, 2, 10])
def test_stars_keep_their_flux_and_the_sky_its_advantage(peak):
    cube, truth = speckled_stars(peak)
    image = em.count_photons(cube, CAMERA)
    error = np.sqrt(np.sum(image.uncertainty.array[STARS] ** 2))
    assert np.sum((image.data - 0.02 - truth)[STARS]) == pytest.approx(
        0, abs=0.01 * truth.sum() + 3 * error
    )
    assert image.data[SKY].std() / np.sqrt(0.02 / 500) < 1.15
    varying = (image.flags & em.PixelFlag.VARYING) > 0
    assert varying[SQUARED <= 4].all()
    assert not varying[SKY].any()
    assert image.meta["EMNVARY"] == varying.sum()


@pytest.mark.parametrize("speckle", [0, 1])
@pytest.mark.parametrize("flux", [0.02, 0.1, 0.5, 5])
def test_assuming_speckle_conserves_flux(flux, speckle):
    image = em.count_photons(frames(flux, 300, 128, speckle=speckle), CAMERA, em.Optimal(False))
    assert_unbiased(image.data, flux, 0.01, sigmas=3)
    assert np.all(image.flags & em.PixelFlag.VARYING)
    if not speckle:
        assert_honest(image)


@pytest.mark.parametrize("strategy", ["pc", "pp", "combined", em.Optimal(steady=True)], ids=str)
def test_steady_strategies_warn(strategy):
    with pytest.warns(em.VaryingLightWarning, match="assumes steady light"):
        em.count_photons(speckled_stars(1.5)[0], CAMERA, strategy)


def test_one_threshold_reads_the_logarithm_under_speckle():
    model = CAMERA.replace(response=2000)
    with pytest.warns(em.VaryingLightWarning):
        image = em.count_photons(frames(0.5, 400, 64, model, speckle=1), model, "pc")
    assert_unbiased(image.data, np.log(1.5), 0.005)


@pytest.mark.parametrize("flux", [0.05, 1])
@pytest.mark.parametrize("response", [140, 280])
def test_a_wrong_gain_draws_its_own_warning(flux, response):
    with pytest.warns(em.ModelMismatchWarning, match="gain does not fit"):
        em.count_photons(frames(flux, 200, 96), CAMERA.replace(response=response))


def test_an_eclipse_in_bins():
    depth = np.where(np.arange(650) // 100 == 3, 0.4, 1)[:, None, None]
    cube = em.simulate_frames(depth * np.full((24, 24), 0.8), CAMERA, 650, seed=1, exposure=0.1)
    binned = em.count_photons(cube, CAMERA, frames_per_bin=100)
    assert binned.shape == binned.mask.shape == binned.uncertainty.array.shape == (7, 24, 24)
    for image, truth in zip(binned.data, [0.8, 0.8, 0.8, 0.32, 0.8, 0.8, 0.8], strict=True):
        assert_unbiased(image, truth)
    assert_honest(binned[6])
    times = em.bin_times(binned)
    assert list(times["n_frames"]) == [100] * 6 + [50]
    np.testing.assert_allclose(times["elapsed"].value, [5, 15, 25, 35, 45, 55, 62.5])


@pytest.mark.parametrize("steady", [None, False])
@pytest.mark.parametrize("kind", ["pulsed", "wandering", "pulsed field"])
def test_light_that_varies_more_than_speckle(kind, steady):
    y, x = np.indices((32, 32)) - 16
    offsets = np.random.default_rng(1).normal(0, 3 * (kind == "wandering"), (2, 1500, 1, 1))
    star = np.exp(-((x - offsets[0]) ** 2 + (y - offsets[1]) ** 2) / 2.88) / (2.88 * np.pi)
    pulses = (np.arange(1500) % 33 == 0)[:, None, None]
    light = {
        "pulsed": (2 + 400 * pulses) * star,
        "wandering": 300 * star,
        "pulsed field": 2.0 * pulses + 0 * star,
    }[kind]
    cube = frames(light + 0.02, 1500)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*unless the light of the whole field varies")
        image = em.count_photons(cube, CAMERA, em.Optimal(steady))
    error = np.sqrt(np.sum(image.uncertainty.array**2))
    truth = light.mean(axis=0).sum()
    assert np.sum(image.data - 0.02) == pytest.approx(truth, abs=0.005 * truth + 3 * error)
    assert image.meta["EMCOSMIC"] <= 1
