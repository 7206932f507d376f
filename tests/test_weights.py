"""Fits and means that are weighted by a result's errors, against those with the true variance."""

import astropy.units as u
import ccdproc
import numpy as np
import pytest
from astropy.nddata import CCDData
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

import emccdproc as em
from emccdproc._estimator.expected_flux import Noise, expected_flux

from .helpers import STRATEGIES, sky_wcs
from .sky import MODEL, camera, star

N_FRAMES, SIDE, ACROSS = 40, 16, 20
RADII = np.hypot(*np.indices((SIDE, SIDE)) - SIDE // 2)


def profiles(fwhm):
    x, y = SIDE // 2 + np.random.default_rng(0).uniform(-0.5, 0.5, (2, ACROSS**2, 1, 1))
    return star(SIDE, x, y, fwhm)


def mosaic(stamps):
    return stamps.reshape(ACROSS, ACROSS, SIDE, SIDE).swapaxes(1, 2).reshape(ACROSS * SIDE, -1)


def stamps_of(image):
    return image.reshape(ACROSS, SIDE, ACROSS, SIDE).swapaxes(1, 2).reshape(-1, SIDE, SIDE)


def fit(signal, profile, variance, axis=(-2, -1)):
    """The amplitude of a profile by weighted least squares, and its error."""
    weight = np.sum(profile**2 / variance, axis)
    return np.sum(signal * profile / variance, axis) / weight, weight**-0.5


def corrected(raw):
    mean = em.PhotonCounting().apply(raw, MODEL).data.mean(axis=0)
    return em.PhotometricCorrector("pc", MODEL).correct(mean, n_frames=len(raw))


@pytest.mark.parametrize(
    ("electrons", "fwhm", "background", "strategy"),
    [
        (30, 1.8, 0.4, "optimal"),
        (30, 3, 0.4, "optimal"),
        (30, 5, 4, "optimal"),
        (100, 1.8, 4, "optimal"),
        (1000, 1.8, 0.4, "optimal"),
        (60, 2.5, 0.4, "analogue"),
        (30, 2.5, 1, "corrector"),
    ],
)
def test_a_weighted_fit_and_an_aperture(electrons, fwhm, background, strategy):
    profile, flux, sky = profiles(fwhm), electrons / N_FRAMES, background / N_FRAMES
    light = sky + flux * profile
    raw = camera(mosaic(light), N_FRAMES)
    image = corrected(raw) if strategy == "corrector" else em.count_photons(raw, MODEL, strategy)
    signal, variance = stamps_of(image.data) - sky, stamps_of(image.uncertainty.array) ** 2
    # The fit with the true variance has the same noise, which so drops out of the ratio.
    ideal = fit(signal, profile, light)[0].mean()
    fitted = fit(signal, profile, variance)[0]
    assert fitted.mean() / ideal == pytest.approx(1, abs=0.05)

    inside = 1.5 * fwhm >= RADII
    pulls = np.sum(signal - flux * profile, (1, 2), where=inside)
    pulls /= np.sqrt(np.sum(variance, (1, 2), where=inside))
    assert pulls.std() == pytest.approx(1, abs=0.15)

    for _ in range(2):  # as a user would, at the fitted model and not at the truth
        model = mosaic(sky + np.maximum(fitted, 0)[:, None, None] * profile)
        variance = stamps_of(em.expected_uncertainty(image, MODEL, model).array) ** 2
        fitted, error = fit(signal, profile, variance)
    assert fitted.mean() / ideal == pytest.approx(1, abs=0.02)
    assert fitted.std() / np.sqrt(np.mean(error**2)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("electrons", "fwhm"), [(12, 1.8), (12, 3.5), (200, 2.5)])
def test_the_optimal_extraction_of_a_spectrum(electrons, fwhm):
    profile = star(24, 12, 11.7, fwhm).sum(axis=1, keepdims=True) * np.ones(800)
    light = 0.01 + electrons / N_FRAMES * profile
    image = em.count_photons(camera(light, N_FRAMES), MODEL)
    ours, ideal = (
        fit(image.data - 0.01, profile, variance, axis=0)[0].mean()
        for variance in (image.uncertainty.array**2, light)
    )
    assert ours / ideal == pytest.approx(1, abs=0.05)
    pulls = np.sum((image.data - light)[7:17], 0) / np.hypot.reduce(image.uncertainty.array[7:17])
    assert pulls.std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("flux", [0.01, 0.1, 1])
def test_an_even_field(strategy, flux):
    image = em.count_photons(camera(np.full((128, 128), flux), N_FRAMES), MODEL, strategy)
    for error in (image.uncertainty.array, em.expected_uncertainty(image, MODEL, flux).array):
        weighted = np.average(image.data, weights=error**-2)
        assert weighted / image.data.mean() == pytest.approx(1, abs=0.02)
        assert np.std((image.data - flux) / error) == pytest.approx(1, abs=0.06)


def test_ccdproc_combines_images_and_darks_by_their_inverse_variance():
    runs = [camera(np.full((64, 64), 0.02), 30, seed) for seed in range(6)]
    for task in (em.count_photons, em.master_dark):
        images = [task(run, MODEL) for run in runs]
        weights = np.array([image.uncertainty.array**-2 for image in images])
        weighted, plain = ccdproc.combine(images, weights=weights), ccdproc.combine(images)
        assert weighted.data.mean() / plain.data.mean() == pytest.approx(1, abs=0.02)


def test_hot_pixels_keep_their_errors_to_themselves():
    light = np.full((120, 120), 0.02)
    light[5::10, 5::10] = 1
    image = em.count_photons(camera(light, N_FRAMES), MODEL)
    pulls = (image.data - light) / image.uncertainty.array
    assert pulls[5::10, 5::10].std() == pytest.approx(1, abs=3 / np.sqrt(2 * 144))
    beside, far = image.uncertainty.array[5::10, 6::10], image.uncertainty.array[::10, ::10]
    assert beside.mean() / far.mean() == pytest.approx(1, abs=0.1)


def test_time_bins_and_single_frames_of_a_faint_star():
    light = 0.01 + 0.5 * star(24, 12, 12, 3)
    raw, inside = camera(light, 3000), np.hypot(*np.indices(light.shape) - 12) <= 4
    cube, frames = em.count_photons(raw, MODEL, frames_per_bin=5), em.calibrated_frames(raw, MODEL)
    single = np.array([(frame.data, frame.uncertainty.array) for frame in frames]).swapaxes(0, 1)
    for data, error in ((cube.data, cube.uncertainty.array), single):
        sums, variance = data[:, inside].sum(axis=1), np.sum(error[:, inside] ** 2, axis=1)
        assert np.average(sums, weights=1 / variance) / sums.mean() == pytest.approx(1, abs=0.05)
        assert sums.std() / np.sqrt(variance.mean()) == pytest.approx(1, abs=0.1)


def test_the_errors_of_bins_follow_an_eclipse():
    flux = np.where(np.arange(4000) % 100 < 50, 30, 3.0)[:, None, None]
    light, inside = 0.02 + flux * star(20, 10, 10, 3), np.hypot(*np.indices((20, 20)) - 10) <= 5
    cube = em.count_photons(camera(light), MODEL, frames_per_bin=10)
    pulls = np.sum((cube.data - light[::10])[:, inside], axis=1)
    pulls /= np.hypot.reduce(cube.uncertainty.array[:, inside], axis=1)
    for phase in (flux[::10, 0, 0] > 10, flux[::10, 0, 0] < 10):
        assert pulls[phase].std() == pytest.approx(1, abs=3.5 / np.sqrt(400))


@pytest.mark.parametrize(
    "options", [{}, {"oversample": 2}, {"selection": "fourier"}], ids=["whole", "fine", "fourier"]
)
def test_the_sky_of_a_lucky_image(options):
    widths = np.random.default_rng(1).uniform(2, 5, (160, 1, 1))
    raw = camera(0.02 + 1000 * star(96, 12, 12, widths))
    image = em.lucky_image(raw, MODEL, keep=0.25, guide=(12, 12), **options).image
    sky = np.s_[image.shape[0] // 3 : -4, 4:-4]
    data, error = image.data[sky], image.uncertainty.array[sky]
    assert np.average(data, weights=error**-2) / data.mean() == pytest.approx(1, abs=0.05)
    assert np.std((data - data.mean()) / error) == pytest.approx(1, abs=0.1)
    if "selection" not in options:
        expected = em.expected_uncertainty(image, MODEL, data.mean()).array[sky]
        assert data.std() / expected.mean() == pytest.approx(1, abs=0.06)


def test_expected_errors_allow_for_the_dark_lost_frames_and_speckle():
    rng, dark = np.random.default_rng(1), np.full((96, 96), 0.02)
    dark[::2, ::2] = 0.5
    raw = camera(dark + 0.05, 100).astype("f4")
    raw[:75, 48:], raw[:, 0, 1] = np.nan, np.nan
    image = em.count_photons(raw, MODEL, dark=dark)
    error = em.expected_uncertainty(image, MODEL, 0.05 * u.electron).array
    assert np.argwhere(np.isnan(error)).tolist() == [[0, 1]]
    for part in (np.s_[:48:2, ::2], np.s_[48::2, ::2], np.s_[1:48:2], np.s_[49::2]):
        pulls = ((image.data - 0.05) / error)[part]
        assert pulls.std() == pytest.approx(1, abs=4 / np.sqrt(2 * pulls.size))

    light = rng.exponential(3, (100, 64, 64))
    image = em.count_photons(camera(light), MODEL)
    for error in (image.uncertainty, em.expected_uncertainty(image, MODEL, 3)):
        assert np.std((image.data - light.mean(axis=0)) / error.array) == pytest.approx(1, abs=0.05)


def test_expected_errors_hold_the_smear_of_frame_transfer():
    model = MODEL.replace(row_time=1e-3)
    light = 0.02 + 2 * (np.arange(64) < 8)[:, None] * np.ones(96)
    image = em.count_photons(em.simulate_frames(light, model, 100, exposure=0.1, seed=1), model)
    pulls = (image.data - light) / em.expected_uncertainty(image, model, light).array
    assert pulls[8:].std() == pytest.approx(1, abs=0.05)


def test_expected_errors_of_a_combination_on_larger_pixels():
    images = [em.count_photons(camera(np.full((48, 48), 0.1), 50, seed), MODEL) for seed in (1, 2)]
    images[0].wcs = images[1].wcs = sky_wcs()
    both = em.combine_results(images, wcs=sky_wcs()[::2, ::2])[2:22, 2:22]
    error = em.expected_uncertainty(both, MODEL, 0.4).array
    assert both.data.mean() == pytest.approx(0.4, rel=0.03)
    assert error.mean() == pytest.approx(both.uncertainty.array.mean(), rel=0.03)


def test_expected_errors_of_bins_frames_and_a_strategy_of_ones_own():
    class High(em.ThresholdStrategy):
        def boundaries(self, model):
            return [150] * u.adu

    raw = camera(np.full((64, 64), 0.3), 50)
    results = [
        (em.count_photons(raw, MODEL, frames_per_bin=40)[:], None),
        (next(em.calibrated_frames(raw, MODEL)), None),
        (em.count_photons(raw, MODEL, em.PhotonCounting(150 * u.adu)), None),
        (em.count_photons(raw, MODEL, High()), High()),
    ]
    for image, strategy in results:
        error = em.expected_uncertainty(image, MODEL, 0.3, strategy=strategy).array
        pulls = ((image.data - 0.3) / error).reshape(-1, 64 * 64)
        np.testing.assert_allclose(pulls.std(axis=1), 1, atol=0.08)
    with pytest.raises(em.EMCCDError, match="strategy="):
        em.expected_uncertainty(image, MODEL, 0.3)


def test_expected_errors_refuse_what_they_cannot_know():
    raw = camera(np.full((16, 16), 0.3), 20)
    image = em.count_photons(raw, MODEL)
    for arguments, message in [
        ((CCDData(image.data, unit="electron"), MODEL, 1), "with its header"),
        ((image.divide(2 * u.s, handle_meta="first_found"), MODEL, 1), "change of its unit"),
        ((image, MODEL.replace(response=150), 1), "another model"),
        ((image, MODEL, np.ones(16)), "has shape"),
        ((image, MODEL, 1 * u.adu), "must be in electron"),
        ((em.master_dark(raw, MODEL), MODEL, 1), "master dark"),
    ]:
        with pytest.raises(em.EMCCDError, match=message):
            em.expected_uncertainty(*arguments)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(array_shapes(min_dims=3, max_dims=3, max_side=30), st.floats(-3, 6), st.integers(0, 99))
def test_every_pixel_gets_a_finite_error_above_zero(shape, log_flux, seed):
    rng = np.random.default_rng(seed)
    flux = rng.poisson(10**log_flux * rng.random(shape) ** 20) / 10
    counts = 10 * (rng.random(shape) < 0.8)
    level = expected_flux(flux, counts, Noise(1, 0))
    assert np.isfinite(level).all()
    assert np.all(level[counts > 0] > 0)
    assert np.all(level[counts > 0] <= 2 * flux.max() + 0.1)
