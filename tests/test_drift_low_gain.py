"""A bias that changes between frames where electrons hardly stand out of the read noise."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import emccdproc as em
from emccdproc._io import open_frames
from emccdproc._preprocess.drift_filter import filter_series
from emccdproc._preprocess.options import Options
from emccdproc._preprocess.preprocessor import Preprocessor

from .helpers import CAMERA, assert_unbiased, gamma_frames

MODEL = em.EMGainModel(response=20, read_noise=10, bias=500, stages=None)
SHAPE = (10, 144, 144)
RNG = np.random.default_rng(1)
Y, X = np.indices(SHAPE[1:])
STARS = sum(
    peak * np.exp(-((X - RNG.uniform(0, 144)) ** 2 + (Y - RNG.uniform(0, 144)) ** 2) / 18)
    for peak in np.geomspace(1, 300, 10)
)
JITTER = RNG.normal(0, 3, (SHAPE[0], 1, 1))
SETTLING = (np.arange(SHAPE[0]) == 0)[:, None, None] * 20 * np.expm1(-Y[:, :1] / 40)
LIGHTS = {
    "faint": (0.05, 1),
    "rate 1": (1, 1),
    "gain high": (1, 1.2),
    "gain low": (1, 0.8),
    "cloud and stars": (np.linspace(0.1, 1, SHAPE[0])[:, None, None] * (1 + STARS), 1.2),
    "speckle": (RNG.exponential(1, SHAPE), 1),
    "a bright band": (0.2 + 30 * np.exp(-((Y - 70) ** 2) / 200), 1),
}


def observed(light, drift=0, gain=1, shape=SHAPE):
    return gamma_frames(light, shape, response=20 * gain, bias=500 + drift)


def conditioned(cube, model=MODEL, **options):
    stream = open_frames(cube)
    preprocessor = Preprocessor.for_stream(stream, model, Options(**options))
    return preprocessor.prepare(next(iter(stream.batches(len(cube)))).read())


@pytest.mark.parametrize("light", LIGHTS)
def test_light_and_gain_are_not_taken_for_drift(light):
    flux, gain = LIGHTS[light]
    assert not conditioned(observed(flux, 0, gain)).drift.any()


@pytest.mark.parametrize("jumps", [1, 10])
@pytest.mark.parametrize("light", LIGHTS)
def test_each_frame_s_level_and_shape_are_followed(light, jumps):
    (flux, gain), drift = LIGHTS[light], jumps * JITTER + SETTLING
    batch = conditioned(observed(flux, drift, gain))
    left, error = batch.drift - drift[..., 0], np.sqrt(batch.level_variance.mean())
    # At a rate of 1 the information in 20,736 samples allows 0.2 adu, or 0.01 electrons.
    assert error < 0.3
    assert left.mean(axis=1).std() < 2 * error
    assert abs(left.mean()) < 3 * error
    assert left[0].std() < 4 * error + 0.15


def test_bins_of_single_frames_are_flat_and_their_shared_error_covers_them():
    bins = em.count_photons(observed(0.4, JITTER + SETTLING), MODEL, frames_per_bin=1)
    means, noise = bins.data.mean(axis=(1, 2)), bins.uncertainty.array.mean() / 144
    assert (
        np.sqrt(np.mean((means - 0.4) ** 2)) < 1.7 * np.hypot(noise, bins.meta["EMCALABS"]) < 0.025
    )
    np.testing.assert_allclose(bins.data[0].reshape(6, -1).mean(axis=1), 0.4, atol=0.08)


@pytest.mark.parametrize(("flux", "response"), [(4, 20), (1, 12)])
def test_jitter_that_cannot_be_followed_is_warned_of_and_enters_the_error(flux, response):
    model, gain = MODEL.replace(response=response), response / 20
    with pytest.warns(em.ModelMismatchWarning, match="too much light or too little gain"):
        bins = em.count_photons(
            observed(flux, 2 * JITTER, gain), model, "analogue", frames_per_bin=1
        )
    assert bins.meta["EMCALABS"] == pytest.approx(2 * JITTER.std(ddof=1) / response, rel=0.3)
    # The same changes of the mean, when they come from the light, are no cause for a warning.
    flicker = flux + 2 * JITTER / response * (0.3 if flux == 1 else 1)
    assert em.count_photons(observed(flicker, 0, gain), model, "analogue").meta["EMCALABS"] < 0.01


@pytest.mark.filterwarnings("ignore::emccdproc.VaryingLightWarning")
def test_bright_frames_among_faint_ones_are_warned_of_only_if_the_bias_changes():
    light = np.where(np.arange(10) % 2, 8, 0.3)[:, None, None]
    assert em.count_photons(observed(light, 5), MODEL, "analogue").meta["EMDRIFT"] == pytest.approx(
        5, abs=0.3
    )
    with pytest.warns(em.ModelMismatchWarning, match="5 of the 10 have too much light"):
        em.count_photons(observed(light, JITTER), MODEL, "analogue")


def test_jitter_in_frames_too_small_to_measure_is_warned_of():
    cube = observed(0.3, RNG.normal(0, 5, (4000, 1, 1)), 2, (4000, 4, 4))
    with pytest.warns(em.ModelMismatchWarning, match="too few pixels"):
        em.count_photons(cube, MODEL.replace(response=40), "analogue")


@pytest.mark.parametrize(
    ("flux", "width", "cause"), [(0.1, 8, "too few empty pixels"), (6, 256, "too bright")]
)
def test_drift_by_row_says_when_it_cannot_work(flux, width, cause):
    with pytest.warns(em.ModelMismatchWarning, match=f"drift='row' cannot work .* {cause}"):
        em.count_photons(gamma_frames(flux, (40, 32, width)), CAMERA, "analogue", drift="row")


@pytest.mark.parametrize("response", [20, 200])
def test_rows_are_followed_as_well_as_is_claimed_and_good_ones_are_left_alone(response):
    model, shape = MODEL.replace(response=response), (8, 64, 512)
    offsets = np.random.default_rng(2).normal(0, 5, shape[:2])
    batch = conditioned(observed(0.5, offsets[..., None], response / 20, shape), model, drift="row")
    claimed = np.sqrt(64 * batch.level_variance.mean())
    assert claimed < 1.2
    assert (batch.drift - offsets).std() == pytest.approx(claimed, rel=0.15)

    offsets = np.zeros(shape[:2])
    offsets[3, 20] = 40
    batch = conditioned(observed(0.5, offsets[..., None], response / 20, shape), model, drift="row")
    assert batch.drift[3, 20] == pytest.approx(40, abs=4 * claimed)
    assert np.count_nonzero(batch.drift) == 1


def test_drift_by_row_follows_a_slow_shape_as_well():
    left = conditioned(observed(0.4, SETTLING), drift="row").drift[0] - SETTLING[0, :, 0]
    assert np.abs(left.reshape(6, -1).mean(axis=1)).max() < 1.2


def test_saturated_frames_are_no_peak_of_empty_pixels():
    cube = np.minimum(gamma_frames(60, (20, 64, 64)), 4500)
    assert not conditioned(cube, CAMERA).drift.any()
    high_bias = gamma_frames(0.1, (20, 64, 64), bias=4500)
    np.testing.assert_allclose(conditioned(high_bias, CAMERA).drift, 4000, atol=0.3)


def test_the_filter_averages_a_ramp_and_keeps_quiet_on_noise():
    rng, variance = np.random.default_rng(1), np.ones((1000, 1))
    ramp = np.linspace(-2, 2, 1000)[:, None]
    series = filter_series(ramp + rng.normal(size=(1000, 1)), variance, np.zeros(1000))
    assert np.std(series.change - ramp) < 2 * np.sqrt(series.residual_variance.mean()) < 0.4
    quiet = [
        filter_series(rng.normal(size=(1000, 1)), variance, np.zeros(1000)) for _ in range(200)
    ]
    assert sum(one.change.any() for one in quiet) <= 1


def test_the_filter_follows_periodic_pickup_better_than_it_could_jitter():
    rng, variance = np.random.default_rng(1), np.ones((4096, 1))
    pickup = np.sqrt(2) * np.sin(0.6 * np.arange(4096))[:, None]
    series = filter_series(pickup + rng.normal(size=(4096, 1)), variance, np.zeros(4096))
    # Its octave holds 1/8 of the noise and has a gain of 8/9. Equal jitter would leave 1/2.
    assert np.var(series.change - pickup) == pytest.approx(1 / 9, rel=4 * np.sqrt(2 / 512))


def test_a_real_kinetic_series_is_evenly_lit():
    path = Path(os.environ.get("EMCCDPROC_TEST_DATA", "")) / "ixon_kinetic.fits"
    if not path.is_file():
        pytest.skip("needs the real files")
    raw = fits.getdata(path)
    cube = em.count_photons(raw, em.calibrate_gain(raw[1:]), frames_per_bin=1).data
    assert np.ptp(cube.mean(axis=(1, 2))) < 0.025
    assert_unbiased(cube, 0.39, 0.05)
    np.testing.assert_allclose(cube[0].reshape(6, -1).mean(axis=1), 0.39, atol=0.05)
