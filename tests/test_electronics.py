"""Calibrating and counting with imperfect electronics, on independently simulated frames."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import signal

import emccdproc as em
from emccdproc._calibration.codes import find_code_step, find_missing_codes
from emccdproc._calibration.histogram import Histogram, highest_fitted
from emccdproc._calibration.likelihood import HistogramModel, Peak
from emccdproc._detector.physics import Detector

from .helpers import CAMERA, assert_unbiased, frames

SHAPE = (400, 48, 64)
SCENE = np.where(np.indices(SHAPE[1:])[0] % 8 == 0, 0.5, 0.02)
LAGS = np.arange(1, 60)


def electrons(flux, shape=SHAPE, seed=1):
    """The register's output in units of the response."""
    rng = np.random.default_rng(seed)
    return rng.gamma(rng.poisson(flux, shape))


def digitised(adu, noise=10, bias=500, seed=2):
    return np.rint(np.random.default_rng(seed).normal(adu + bias, noise)).astype(np.uint16)


def exponential(total, length):
    return total * np.exp(-LAGS / length) / np.exp(-LAGS / length).sum()


def assert_calibrates_and_counts(camera, response, strategies=("optimal", "pc")):
    model = em.calibrate_gain(camera(electrons(0.02)), stages=None)
    error = model.errors["response"].value
    assert abs(model.response.value - response) < min(3 * error, 0.02 * response)
    assert error < 0.02 * response  # 25,000 events allow 0.7 %
    lit = camera(electrons(SCENE, seed=3))
    for strategy in strategies:
        image = em.count_photons(lit, model, strategy).data
        for flux in (0.02, 0.5):
            assert_unbiased(image[flux == SCENE], flux, 2 * error / response)
    return model


def without_code_7(charge):
    raw = digitised(40 * charge, noise=3)
    return raw + (raw % 16 == 7).astype(np.uint16)


def with_pickup(charge):
    phases = np.random.default_rng(4).uniform(0, 2 * np.pi, (len(charge), 1, 1))
    return digitised(200 * charge + 20 * np.sin(phases + 0.3 * np.arange(3072).reshape(48, 64)))


def with_wings(charge):
    return digitised(200 * charge + 10 * np.random.default_rng(4).standard_t(5, SHAPE), noise=0)


def with_jumps(charge):
    return digitised(200 * charge + 35 * (np.random.default_rng(4).random(SHAPE) < 0.05))


def with_skew(charge):
    return digitised(200 * charge + np.random.default_rng(4).exponential(6, SHAPE))


@pytest.mark.parametrize(("step", "first_code"), [(4, 0), (16, 5)])
def test_codes_that_lie_several_adu_apart(step, first_code):
    def camera(charge):
        return digitised(10 * charge, noise=0.8, bias=60.3) * step + first_code

    model = assert_calibrates_and_counts(camera, 10 * step)
    assert model.code_step == step
    assert model.read_noise.value == pytest.approx(0.8 * step, rel=0.005)


@pytest.mark.parametrize("level", [0, 500])
@pytest.mark.parametrize("scale", [2.5, 3.7, 1.25, 0.4])
def test_frames_that_were_scaled_by_no_whole_number(scale, level):
    scaled = scale * (digitised(40 * electrons(0.02), noise=3) - 500.25 + level)
    model = em.calibrate_gain(scaled, stages=None)
    assert model.response.value == pytest.approx(40 * scale, abs=3 * model.errors["response"].value)
    assert em.count_photons(scaled, model).data.mean() == pytest.approx(0.02, rel=0.05)
    assert (model.code_step, model.missing_codes) == (1, ())


def test_a_missing_code():
    model = assert_calibrates_and_counts(without_code_7, 40, ("optimal", "analogue"))
    # 503 lies one sigma above the bias and 504 at 4/3: the first holds 59 % of both.
    assert model.missing_codes[0] == (503, 504, pytest.approx(0.595, abs=0.01))


@pytest.mark.parametrize(
    ("camera", "noise"),
    [
        (with_pickup, 300**0.5),
        (with_wings, 500**0.5 / 3**0.5),
        (with_skew, 136**0.5),
        (with_jumps, 158.2**0.5),
    ],
)
def test_read_noise_that_is_not_gaussian(camera, noise):
    model = assert_calibrates_and_counts(camera, 200)
    assert model.read_noise.value == pytest.approx(noise, rel=0.02)
    assert len(model.noise_shape) > 1


def test_a_peak_that_no_shape_fits_draws_a_warning_and_leaves_the_gain():
    exact = 40 * electrons(0.02) + np.random.default_rng(2).normal(500, 3, SHAPE)
    uneven = np.rint(exact + 0.15 * np.sin(np.pi * exact))  # odd codes are 86 % wider than even
    with pytest.warns(em.EMCCDWarning, match="poorly"):
        model = em.calibrate_gain(uneven, stages=None)
    assert model.response.value == pytest.approx(40, rel=0.02)


@pytest.mark.parametrize(
    ("response", "readout"),
    [
        ([1, -0.13], "+x"),
        ([1, -0.1], "-y"),
        ([0.83, 0.1, 0.05, 0.02], "-x"),
        ([0.9, *exponential(0.1, 10)], "+x"),
        ([1, *exponential(-0.1, 4)], "+x"),
    ],
)
def test_smear_of_either_sign_and_any_length(response, readout):
    axis, order = -1 if readout[1] == "x" else -2, 1 if readout[0] == "+" else -1

    def camera(charge):
        turned = charge.swapaxes(axis, -1)[..., ::order]
        return digitised(200 * signal.lfilter(response, 1, turned)[..., ::order].swapaxes(axis, -1))

    model = assert_calibrates_and_counts(camera, 200, ["optimal"])
    assert model.readout == readout
    assert model.smear == pytest.approx(response[1], abs=4 * model.errors["smear"])
    assert sum(model.smear_tail) == pytest.approx(sum(response[2:]), abs=0.012)
    assert model.replace(smear=0).smear_tail == ()


def test_correlated_read_noise_is_no_smear():
    noise = signal.lfilter([1, 0.4, -0.2], 1, np.random.default_rng(2).normal(0, 10, SHAPE))
    model = em.calibrate_gain(digitised(35 * electrons(0.05) + noise, noise=0), stages=None)
    assert (model.smear, model.smear_tail) == (0, ())


@pytest.mark.parametrize("fall", [0, 40])
def test_one_lit_frame_at_low_gain_gets_only_the_bias_structure_that_it_has(fall):
    bias = 220 - fall * np.exp(-np.arange(512)[:, None] / 60) * np.ones(512)
    model = em.calibrate_gain(digitised(21 * electrons(1.45, (512, 512)), 16, bias), stages=None)
    assert model.bias.ndim == (2 if fall else 0)
    # A row's 512 samples measure its bias to 2 adu.
    assert np.sqrt(np.mean((model.bias.value - bias) ** 2)) < 2
    assert model.response.value == pytest.approx(21, abs=3 * model.errors["response"].value)


@pytest.mark.parametrize(("n_frames", "most_error"), [(1, 0.07), (2, 0.03)])
def test_hot_pixels_do_not_pull_the_gain_of_few_darks(n_frames, most_error):
    rng = np.random.default_rng(5)
    hot = (rng.random((512, 512)) < 0.003) * rng.uniform(0.5, 20, (512, 512))
    model = em.calibrate_gain(
        digitised(200 * electrons(0.02 + hot, (n_frames, 512, 512))), stages=None
    )
    error = model.errors["response"].value
    assert abs(model.response.value - 200) < min(2.5 * error, 10)
    assert error < most_error * 200


def test_intervals_reach_further_towards_the_gain_that_serial_cic_would_mean():
    camera = CAMERA.replace(response=26, dark_charge=0.02, serial_cic=0.04)
    model = em.calibrate_gain(frames(0, 1, 512, camera), conversion_gain=4)
    low, high = (model.intervals["response"] - model.response).value
    assert model.serial_cic == 0
    assert high > -1.5 * low >= 0
    np.testing.assert_allclose(model.intervals["em_gain"], 4 * model.intervals["response"].value)


@pytest.mark.parametrize("peak", list(Peak))
def test_the_fit_predicts_what_the_model_does_and_has_its_derivatives(peak):
    histogram = Histogram.empty(60, 6, 0.3, code_step=2)
    histogram.add(np.full(1000, 0.0))
    data = histogram.binned(6, 60, highest_fitted(60, 6, 0.3))
    family = HistogramModel(data, Detector(60, 6, 0.1, 500, 604, code_step=2), 0.3, peak, hot=True)
    x = family.first + 0.05 * (np.arange(family.first.size) > 5)
    expected, slopes = family.predict(x)
    for i in np.flatnonzero(family.free):
        nudge = 1e-5 * (np.arange(x.size) == i)
        change = (family.predict(x + nudge)[0] - family.predict(x - nudge)[0]) / 2e-5
        np.testing.assert_allclose(slopes[:, i], change, atol=1e-3)

    x[-5:] = 0
    found = family.detector(x)
    model = em.EMGainModel(
        response=60,
        read_noise=found.noise,
        serial_cic=0.1,
        noise_shape=found.noise_shape.components,
    )
    expected = family.predict(x)[0] / (1 + 0.05 * (x.size - 11))
    np.testing.assert_allclose(expected, -1000 * np.diff(model.sf(data.edges, 0.3)), atol=2e-3)


def test_even_codes_are_left_alone():
    values = digitised(200 * electrons(0.02, (20000,))).astype(float)
    assert find_code_step(values) == find_code_step(values / 3) == 1
    assert find_code_step(np.rint(values * 65535 / 4095)) == 16
    assert find_missing_codes(values, 1) == find_missing_codes(values * 4, 4) == []


def test_the_simulator_has_the_models_electronics():
    model = CAMERA.replace(
        noise_shape=[[0.9, 0, 1], [0.1, 0, 3]], code_step=2, missing_codes=[[506, 508, 0.5]]
    )
    raw = frames(0, 200, model=model)
    assert set(np.unique(raw % 2)) == {0}
    assert 506 not in raw
    assert np.mean(raw > 531) == pytest.approx(model.sf(31, 0), rel=0.1)  # 2000 samples


def blinking(width):
    rng, (y, x) = np.random.default_rng(1), np.indices((64, 64))
    y0, x0 = rng.integers(3, 61, (2, 60, 1, 1))
    spots = 80 * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2))
    return 10 + np.tensordot(rng.random((20, 60)) < 0.7, spots, 1)


@pytest.mark.parametrize("width", [1.3, 0.1])
def test_photon_transfer_refuses_light_that_varies(width):
    movie = digitised(5 * electrons(blinking(width), None))
    with pytest.raises(em.EMCCDError, match=r"light in .* varies"):
        em.calibrate_photon_transfer([movie], bias=500, read_noise=10)


def test_photon_transfer_takes_a_steady_scene_under_a_flickering_lamp():
    light = blinking(1.3)[0] * np.random.default_rng(2).normal(1, 0.2, (8, 1, 1))
    flat = digitised(5 * electrons(light, None))
    model = em.calibrate_photon_transfer([flat], bias=500, read_noise=10, stages=None)
    assert model.response.value == pytest.approx(5, abs=3 * model.errors["response"].value)


def test_photon_transfer_says_that_one_unlit_frame_is_not_enough():
    flat = digitised(5 * electrons(30, (10, 64, 64)))
    with pytest.raises(em.EMCCDError, match=r"single unlit frame.*not enough"):
        em.calibrate_photon_transfer([flat], bias=digitised(np.zeros((64, 64))))


def test_calibrations_hand_on_the_opt_in_effects():
    effects = {"row_time": 1e-6, "transfer": "+y", "nonlinearity": ([0, 5000], [1.1, 1.1])}
    darks = em.calibrate_gain(
        digitised(200 * electrons(0.05, (100, 64, 64))), stages=None, **effects
    )
    flats = em.calibrate_photon_transfer(
        [digitised(200 * electrons(10, (100, 64, 64)))],
        bias=500,
        read_noise=11,
        stages=None,
        **effects,
    )
    for model in (darks, flats):
        assert (model.row_time.value, model.transfer) == (1e-6, "+y")
        assert model.nonlinearity.correct(100) == pytest.approx(110)
        assert model.response.value == pytest.approx(220, rel=0.025)


def test_real_undershoot(real_data):
    model = em.calibrate_gain(real_data / "ixon_undershoot.fits")
    assert (model.readout, model.smear) == ("+x", pytest.approx(-0.15, abs=0.02))
    assert model.response.value == pytest.approx(21, rel=0.1)
    # The means of its rows span 40 adu, and those of its columns 15.
    assert 40 < np.ptp(model.bias.value) < 70
    raw = fits.getdata(real_data / "ixon_undershoot.fits")
    image = em.count_photons(raw, model, "analogue").data
    image = image - image.mean()
    assert abs(np.mean(image[:, 1:] * image[:, :-1]) / image.var()) < 0.03


def test_real_darks_hold_their_common_gain_in_their_intervals(real_data):
    models = [em.calibrate_gain(path) for path in sorted(real_data.glob("ixon_dark_*"))]
    lows, highs = np.transpose([model.intervals["response"].value for model in models])
    assert lows.max() < highs.min()
    assert np.all(highs - lows < 0.25 * lows)
