import warnings

import numpy as np
import pytest

import emccdproc as em
from emccdproc._estimator.blocks import Blocks
from emccdproc._preprocess.preprocessor import Preprocessor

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


def long_slit(n_frames, seed):
    """Flexure, sky lines that vary by 30 %, and seeing: the frames and their mean light."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((24, 160))
    t = np.arange(n_frames)[:, None, None] / n_frames
    lines = sum(peak * np.exp(-((x - t - at) ** 2) / 3) for at, peak in ((10, 1), (25, 3)))
    width = 1.5 * np.exp(0.2 * rng.normal(size=t.shape))
    star = 0.12 / width * np.exp(-((y - 12) ** 2) / (2 * width**2))
    light = 0.03 + (1 + 0.3 * np.sin(6 * np.pi * t)) * lines + star
    return frames(light, n_frames, seed=seed), light.mean(axis=0)


def test_a_deep_image_is_as_precise_as_the_mean_of_its_bins():
    noise = []
    for seed in range(1, 7):  # the ratio of the noises scatters by 0.012 in each
        cube, truth = long_slit(1200, seed)
        deep = em.count_photons(cube, CAMERA).data
        binned = em.count_photons(cube, CAMERA, frames_per_bin=40).data.mean(axis=0)
        plain = em.count_photons(cube, CAMERA, "analogue").data
        noise.append([np.std((image - truth)[10:15, 40:]) for image in (deep, binned, plain)])
        assert deep[:, 5:30].sum() == pytest.approx(plain[:, 5:30].sum(), rel=0.005)
    of_deep, of_bins, of_plain = np.mean(noise, axis=0)
    assert of_deep < 1.02 * of_bins < 0.9 * of_plain


@pytest.mark.parametrize("flux", [0.15, 0.6, 3])
def test_slow_variation_leaves_no_bias_and_honest_errors(flux):
    change = 1 + 0.7 * np.sin(np.linspace(0, 4 * np.pi, 800))
    light = 0.02 + flux * change[:, None, None] * (X[:64] >= 88)
    cube, lit = frames(light, 800), np.s_[:, 92:]
    image, plain = em.count_photons(cube, CAMERA), em.count_photons(cube, CAMERA, "analogue")
    assert image.data[lit].mean() == pytest.approx(plain.data[lit].mean(), rel=0.01)
    error = np.sqrt(np.mean(image.uncertainty.array[lit] ** 2))
    assert image.data[lit].std() == pytest.approx(error, rel=0.05)  # 3 standard errors
    if flux < 1:
        assert image.data[lit].std() < 0.92 * plain.data[lit].std()


def test_slow_variation_does_not_depend_on_how_the_frames_come(monkeypatch):
    cube = long_slit(500, 2)[0]
    cube[77, 3, 25] = 60000  # a hit
    options = {"exclude": range(90, 135), "drift": None}
    whole = em.count_photons(cube, CAMERA, threads=1, **options)
    accumulator = em.PhotonAccumulator(CAMERA, **options)
    for part in np.split(cube, [1, 3, 50, 51, 170, 173, 333]):
        accumulator.add(part)
    np.testing.assert_allclose(accumulator.result().data, whole.data, atol=1e-6)

    monkeypatch.setattr(Preprocessor, "batch_size", 23)
    most_open, join = [0], Blocks._join

    def watched(blocks, *arguments):
        join(blocks, *arguments)
        most_open[0] = max(most_open[0], len(blocks.unfinished))

    monkeypatch.setattr(Blocks, "_join", watched)
    threaded = em.count_photons(cube, CAMERA, threads=2, **options)
    np.testing.assert_allclose(threaded.data, whole.data, atol=1e-6)
    assert 0 < most_open[0] <= 5  # two for each thread, and the last


def swept(name):
    """960 frames of a pattern that goes round in 24, and their mean light."""
    (y, x), phase = np.indices((64, 64)), np.arange(960)[:, None, None] % 24 / 24
    order = 0.7 * ((x - 32) ** 2 + (y - 32) ** 2) / 32**2
    light = {
        "rings": lambda: 0.01 + 0.6 / (1 + 60 * np.sin(np.pi * (phase - order)) ** 2),
        "chopper": lambda: 0.05 + 0.5 * ((x < 32) ^ (phase < 0.5)),
        "fringes": lambda: 0.5 + 0.45 * np.sin(2 * np.pi * (x / 11 + y / 9 + phase)),
        "line": lambda: 0.02 + 0.8 * np.exp(-(((y - 64 * phase) % 64 - 32) ** 2) / 8),
    }[name]()
    return frames(light, 960), light.mean()


@pytest.mark.parametrize("name", ["rings", "chopper", "fringes", "line"])
def test_light_that_sweeps_the_field_is_not_taken_for_a_gain(name):
    cube, truth = swept(name)
    for options in ({}, {"follow_gain": True}, {"frames_per_bin": 96}):
        image = em.count_photons(cube, CAMERA, **options)
        assert image.data.mean() == pytest.approx(truth, rel=0.01)
        assert image.meta["EMCALREL"] < 0.01


def test_a_wrong_gain_is_found_under_light_that_sweeps_the_field():
    (cube, truth), model = swept("rings"), CAMERA.replace(response=220)
    with pytest.warns(em.ModelMismatchWarning, match="gain does not fit"):
        em.count_photons(cube, model)
    image = em.count_photons(cube, model, follow_gain=True)
    assert image.data.mean() == pytest.approx(truth, abs=2 * image.meta["EMCALREL"] * truth)
    assert image.meta["EMCALREL"] < 0.02
