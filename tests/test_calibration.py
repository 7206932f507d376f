import astropy.units as u
import numpy as np
import pytest
from scipy import ndimage

import emccdproc as em

from .helpers import CAMERA, assert_unbiased, frames, gamma_frames

DARK = CAMERA.replace(dark_charge=0.02)
NAMES = ("response", "read_noise", "bias", "dark_charge", "serial_cic")
Y, X = np.indices((128, 128))


def pull(found, truth, name):
    return float(
        (np.mean(getattr(found, name)) - np.mean(getattr(truth, name))) / found.errors[name]
    )


@pytest.mark.parametrize("serial_cic", [0, 0.2])
def test_ten_million_pixels(serial_cic):
    camera = DARK.replace(response=100, serial_cic=serial_cic)
    model = em.calibrate_gain(frames(0, 40, 500, camera))
    assert model.errors["response"].value < 0.7
    assert all(abs(pull(model, camera, name)) < 3.5 for name in NAMES)
    assert (model.bias.ndim, model.smear) == (0, 0)
    assert model.meta["p_value"] > 1e-3


@pytest.mark.parametrize(
    ("response", "noise", "flux"), [(50, 3, 0.4), (15, 0.5, 0.05), (2000, 8, 0.1), (200, 10, 1.5)]
)
def test_independent_frames_from_no_starting_values(response, noise, flux):
    cube = gamma_frames(flux, (10, 256, 256), response=response, noise=noise, bias=101.3)
    truth = em.EMGainModel(response=response, read_noise=noise, bias=101.3, dark_charge=flux)
    model = em.calibrate_gain(cube, stages=None)
    assert all(abs(pull(model, truth, name)) < 4 for name in NAMES)


@pytest.mark.parametrize("response", [100, 22])
def test_errors_cover_the_truth(response):
    pulls = []
    for seed, serial_cic in enumerate(np.linspace(0, 0.2, 30)):
        camera = DARK.replace(response=response, serial_cic=serial_cic)
        pulls.append(pull(em.calibrate_gain(frames(0, 3, 400, camera, seed)), camera, "response"))
    # The rms of 30 unit normals is 1 +/- 0.13.
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4


@pytest.mark.parametrize(("n_frames", "residual"), [(1, 2.8), (30, 1.6), (1500, 0.45)])
def test_bias_structure_free_of_dark_charge(n_frames, residual):
    rng = np.random.default_rng(1)
    bias = (
        500
        + 0.2 * Y
        + rng.normal(0, 4, 128)
        + rng.normal(0, 3, (128, 1))
        + rng.normal(0, 2, (128, 128))
    )
    camera = CAMERA.replace(bias=bias, dark_charge=0.1)
    model = em.calibrate_gain(frames(0.04 * X / 128, n_frames, model=camera))
    error = model.bias.value - bias
    assert error.std() < residual
    assert abs(error.mean()) < 0.3  # the dark charge holds 24 adu
    assert abs(error[:, 64:].mean() - error[:, :64].mean()) < 0.1 + 0.6 / np.sqrt(n_frames)  # 4 adu
    assert abs(pull(model, camera, "response")) < 4


def test_hot_pixels_cosmic_rays_and_drift_do_not_pull():
    rng = np.random.default_rng(1)
    hot = np.where(rng.random((128, 128)) < 0.003, rng.uniform(0.5, 20, (128, 128)), 0)
    model = em.calibrate_gain(
        frames(hot, 300, model=DARK, cosmic_ray_rate=0.3, bias_offsets=rng.normal(0, 5, 300))
    )
    assert all(abs(pull(model, DARK, name)) < 4 for name in NAMES if name != "bias")
    assert model.meta["bright_pixels"] == pytest.approx(np.count_nonzero(hot), abs=10)


@pytest.mark.parametrize(("response", "readout"), [(200, "+x"), (33, "-y")])
def test_smear_from_darks_to_flux(response, readout):
    camera = CAMERA.replace(response=response, dark_charge=0.05, smear=0.15, readout=readout)
    model = em.calibrate_gain(frames(0, 600, 128, camera))
    assert model.readout == readout
    assert all(abs(pull(model, camera, name)) < 4 for name in (*NAMES, "smear"))
    image = em.count_photons(frames(0.3, 200, 128, camera, seed=2), model, dark=model.dark_charge)
    assert_unbiased(image.data, 0.3, 0.02)


def test_from_science_frames():
    stars = 0.05 + 30 * np.exp(-((X % 64 - 32) ** 2 + (Y % 64 - 32) ** 2) / 18)
    cube = frames(stars, 100, model=DARK)
    for model in (em.calibrate_gain(cube), em.calibrate_gain(cube, mask=stars > 0.06)):
        assert abs(pull(model, DARK, "response")) < 4
        assert model.dark_charge.value == pytest.approx(0.07, rel=0.05)
    model = em.calibrate_gain(frames(20 * (X >= 16), 300, model=DARK), region="[1:16,:]")
    assert all(abs(pull(model, DARK, name)) < 4 for name in NAMES)


def test_an_overscan_does_not_dilute_the_dark_charge():
    model = em.calibrate_gain(
        frames(0 * X, 200, model=DARK, overscan_columns=32), overscan="[129:160,:]"
    )
    assert abs(pull(model, DARK, "dark_charge")) < 4


def test_a_generator_longer_than_the_pilot():
    model = em.calibrate_gain(frames(0, 16, 512, DARK, seed) for seed in range(6))
    assert model.meta["n_frames"] == 96
    assert abs(pull(model, DARK, "response")) < 4


def spots():
    rng = np.random.default_rng(1)
    points = (rng.random((4, 256, 256)) < 0.003) * rng.exponential(2000, (4, 256, 256))
    return np.rint(
        ndimage.gaussian_filter(points, (0, 1.5, 1.5)) + rng.normal(500, 5, points.shape)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda c: frames(0, 20, 128), "no tail"),
        (lambda c: frames(0.05, 20, 128, CAMERA.replace(response=3)), "no tail"),
        (lambda c: frames(30, 20, 128), "lit everywhere"),
        (lambda c: spots(), "resolved spots"),
        (lambda c: c.reshape(4, -1, 128, 128).mean(axis=0), "average of 4"),
        (lambda c: np.maximum(c, 495), "clipped"),
        (lambda c: np.minimum(c, 700), "clipped"),
        (lambda c: c - np.uint16(500), "wrapped"),
        (lambda c: c[:2, :9, :9], "usable samples"),
        (lambda c: 0 * c + 7, "constant"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(em.EMCCDError, match=message):
        em.calibrate_gain(make(frames(0, 40, 128, DARK)))


def test_few_events_draw_a_warning():
    with pytest.warns(em.EMCCDWarning, match="hardly any tail"):
        em.calibrate_gain(frames(0.006, 2, 100))


def test_master_dark():
    truth = np.where(X > 110, 0.03, 0.0)
    truth[7, 9] = 2
    dark = em.master_dark(frames(truth, 300, model=DARK), DARK)
    assert dark.data[7, 9] == pytest.approx(2.02, abs=4 * dark.uncertainty.array[7, 9])
    assert dark.data[:, 116:].mean() == pytest.approx(0.05, abs=0.003)
    assert np.ptp(dark.data[20:, :80]) == 0
    assert dark.data[50, 50] == pytest.approx(0.02, abs=4 * dark.meta["EMLEVERR"] + 1e-4)


def flats(camera, levels=(10, 50, 300)):
    rng, pattern = np.random.default_rng(1), 1 + 0.1 * np.sin(X[:64, :64])
    return [
        frames(f * pattern * rng.normal(1, 0.03, (20, 1, 1)), 20, model=camera, seed=f)
        for f in levels
    ]


@pytest.mark.parametrize("em_gain", [100, 3])
def test_photon_transfer(em_gain):
    camera = em.EMGainModel(em_gain=em_gain, conversion_gain=4, read_noise=5, bias=500)
    model = em.calibrate_photon_transfer(
        flats(camera), bias=frames(0, 20, 64, camera), conversion_gain=4
    )
    assert abs(pull(model, camera, "response")) < 4
    assert abs(pull(model, camera, "read_noise")) < 4
    assert model.errors["response"] < 0.01 * model.response


def test_photon_transfer_warns_and_refuses():
    camera = CAMERA.replace(response=25)
    with pytest.warns(em.SaturationWarning):
        model = em.calibrate_photon_transfer(
            flats(camera, (10, 100, 2600)), bias=500 * u.adu, read_noise=10
        )
    assert abs(pull(model, camera, "response")) < 4
    with pytest.warns(em.EMCCDWarning, match="share their noise"):
        model = em.calibrate_photon_transfer(
            flats(camera.replace(smear=0.15)), bias=500, read_noise=10
        )
    assert abs(pull(model, camera, "response")) < 4
    for given, message in (
        (flats(camera, (50,)), "two or more clearly"),
        (list(flats(camera)[0]), "two or more"),
    ):
        with pytest.raises(em.EMCCDError, match=message):
            em.calibrate_photon_transfer(given, bias=500)


def test_a_ramp_survives_darks_whose_levels_differ_slightly():
    bias = 190 - 7 * np.exp(-np.arange(256) / 40) * np.ones((256, 1))
    camera = em.EMGainModel(response=33, read_noise=12, bias=bias, dark_charge=0.03)
    model = em.calibrate_gain(
        frames(0, 5, model=camera, bias_offsets=[0, 1, 0, 1, -0.6]), drift=None
    )
    assert np.std(model.bias.value - bias) < 0.5


def test_photon_transfer_with_a_wrong_bias_warns():
    with pytest.warns(em.EMCCDWarning, match="no straight line"):
        em.calibrate_photon_transfer(flats(CAMERA.replace(response=25)), bias=400, read_noise=10)


@pytest.mark.parametrize("conversion_gain", [1e-15, 1e15])
def test_a_conversion_gain_that_no_camera_has(conversion_gain):
    with pytest.raises(ValueError, match="electrons per adu, not"):
        em.calibrate_gain(np.zeros((4, 8, 8)), conversion_gain=conversion_gain)
