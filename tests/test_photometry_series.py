"""Expected values and comparison stars, on simulated series of fluxes."""

import tracemalloc

import numpy as np
import pytest

from emccdproc import LightCurveFlag as Flag
from emccdproc._photometry.comparisons import relative_flux, varying_comparisons
from emccdproc._photometry.expected import expected_values
from emccdproc._photometry.series import Series

SKY = 0.5


def observe(flux, seed=1, usable=None, variance_scale=1.0):
    """Poisson counts less the sky, their expected values, and their errors in sigmas."""
    values = np.random.default_rng(seed).poisson(flux + SKY) - SKY
    slope = np.full(values.shape, variance_scale)
    usable = np.ones(values.shape, bool) if usable is None else usable
    expected, _ = expected_values(np.where(usable, values, np.nan), SKY * slope, slope, usable)
    return values, expected, (values - flux) / np.sqrt(SKY + np.maximum(expected, 0))


def test_a_chance_dip_keeps_the_error_of_the_steady_light_and_a_deep_one_gets_its_own():
    def expected_in_dip(level, dip):
        values, ones = np.full(500, float(level)), np.ones(500)
        values[250] = dip
        return expected_values(values, 4 * ones, 2 * ones, ones > 0)[0][250]

    # The first dip has 6 sigmas, on the scale on which the noise is even, and the second 25.
    assert expected_in_dip(40, 3) > 36
    assert expected_in_dip(400, 3) == pytest.approx(3)
    steps = np.diff([expected_in_dip(level, 3) for level in np.arange(20, 90, 0.25)])
    assert np.abs(steps).max() < 2


def pulses(period, width, peak, n=12_000):
    return 0.1 + peak * np.exp(-0.5 * ((np.arange(n) / period % 1 - 0.5) / width) ** 2)


def assert_unit_scatter(pulls):
    # Three standard errors, with the kurtosis of a few counts, and 5 % for the model.
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.05 + 3 / np.sqrt(len(pulls)))


@pytest.mark.parametrize("peak", [3, 12, 300])
@pytest.mark.parametrize(
    ("period", "width"), [(2.31, 0.1), (6, 0.05), (16.85, 0.03), (71.3, 0.01), (410.7, 0.02)]
)
def test_errors_fit_on_and_off_a_pulse(period, width, peak):
    flux = pulses(period, width, peak)
    usable = np.random.default_rng(2).random(len(flux)) > 0.05
    pulls = observe(flux, usable=usable)[2]
    assert_unit_scatter(pulls[usable & (flux > peak / 2)])
    assert_unit_scatter(pulls[usable & (flux < 0.2)])


def flicker(mean, memory):
    noise = np.random.default_rng(3).normal(size=8000)
    return mean * np.exp(0.8 * np.convolve(noise, np.ones(memory) / np.sqrt(memory), "same"))


@pytest.mark.parametrize("mean", [3, 30, 1000])
@pytest.mark.parametrize("memory", [1, 5])
def test_errors_fit_light_that_flickers(mean, memory):
    assert_unit_scatter(observe(flicker(mean, memory))[2])


TOO_FAINT = pytest.mark.xfail(reason="Three counts hardly tell a dim point from a bright one.")


@pytest.mark.parametrize("mean", [pytest.param(3, marks=TOO_FAINT), 30, 1000])
@pytest.mark.parametrize("memory", [1, 5])
def test_errors_fit_the_bright_and_the_dim_half_of_a_flicker(mean, memory):
    flux = flicker(mean, memory)
    pulls = observe(flux)[2]
    assert_unit_scatter(pulls[flux > np.median(flux)])
    assert_unit_scatter(pulls[flux < np.median(flux)])


@pytest.mark.parametrize("shape", [(60_000,), (600, 100), (60, 1000)])
@pytest.mark.parametrize(("flux", "variance_scale"), [(0.1, 1), (3, 1), (3, 0.85)])
def test_steady_light_is_expected_without_its_own_noise(shape, flux, variance_scale):
    values, expected, _ = observe(np.full(shape, flux), variance_scale=variance_scale)
    values, expected = values - values.mean(axis=0), expected - expected.mean(axis=0)
    # Leaving a point out of the mean of n gives a slope of -1 / n.
    assert -1.5 / len(values) - 0.005 < np.sum(values * expected) / np.sum(values**2) < 0.005


def test_columns_are_independent():
    flux = np.column_stack([pulses(7.3, 0.05, 20, 900), np.full(900, 4.0)] * 8)
    values, expected, _ = observe(flux)
    for column in (0, 1, 14, 15):
        ones = np.ones(900)
        alone, _ = expected_values(values[:, column], SKY * ones, ones, ones > 0)
        np.testing.assert_allclose(expected[:, column], alone)


def test_two_eclipses_predict_no_third():
    flux = np.full(3000, 100.0)
    flux[500:600] = flux[1500:1600] = 10
    assert observe(flux)[1][2400:2700].min() > 80


def test_a_long_series_needs_little_more_memory_than_its_result():
    ones, usable = np.ones(500_000, np.float32), np.ones(500_000, bool)
    expected_values(ones[:99], ones[:99], ones[:99], usable[:99])
    tracemalloc.start()
    expected_values(ones, ones, ones, usable)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 9 * len(ones) + 3e6


def stars_of(flux, seed=1):
    counts = np.random.default_rng(seed).poisson(flux + 20) - 20.0
    n = flux.shape[1]
    return [
        Series(values, true, true + 20, np.zeros(n), np.zeros(n, np.uint8))
        for values, true in zip(counts, flux, strict=True)
    ]


def rough_night(n_stars, n, seed):
    """Steady stars that scintillate by 4 %, under cloud that at times hides them."""
    rng = np.random.default_rng(seed)
    cloud = np.clip(0.7 + 0.8 * np.sin(np.arange(n) / n * 17), 0, 1)
    levels = np.exp(rng.uniform(np.log(2000), np.log(50_000), (n_stars, 1)))
    return levels * cloud * rng.lognormal(0, 0.04, (n_stars, n))


@pytest.mark.parametrize("n", [30, 150, 2000])
@pytest.mark.parametrize("n_stars", [3, 4, 8, 60])
def test_scintillation_and_cloud_make_no_star_vary(n_stars, n):
    for seed in range(5):
        stars = stars_of(rough_night(n_stars, n, seed), seed)
        stars[1].flags[: n // 3] = Flag.EDGE
        stars[1].flux[: n // 3] *= 0.5
        assert varying_comparisons(stars[0], stars[1:]) == {}


@pytest.mark.parametrize("n_stars", [4, 6, 301])
def test_a_meridian_flip_makes_no_star_vary(n_stars):
    flux = rough_night(n_stars, 2000, 1)
    flux[:, 1130:] *= 1 + np.linspace(-0.04, 0.04, n_stars)[:, None]  # errors of the flat field
    stars = stars_of(flux)
    assert varying_comparisons(stars[0], stars[1:]) == {}


@pytest.mark.parametrize("change", ["wave", "step"])
@pytest.mark.parametrize(("n_stars", "varying"), [(3, [2]), (4, [2]), (8, [1, 5]), (301, [7, 99])])
def test_the_comparisons_that_vary_are_named(n_stars, varying, change):
    flux, time = rough_night(n_stars, 2000, 2), np.arange(2000)
    for order, number in enumerate(varying):
        wave = np.sqrt(2) * np.sin(time / (70 + 30 * order))
        shape = wave if change == "wave" else np.where(time > 900 + 100 * order, 1, -1)
        flux[number] *= 1e5 / flux[number].max() * (1 + 0.05 * shape)
    stars = stars_of(flux)
    found = varying_comparisons(stars[0], stars[1:])
    assert found == {(number,): pytest.approx(0.05, rel=0.2) for number in varying}


def test_stars_that_are_never_seen_are_not_judged():
    stars = stars_of(rough_night(5, 200, 1))
    for star in stars:
        star.flux[:] = np.nan
        assert varying_comparisons(stars[0], stars[1:]) == {}


@pytest.mark.parametrize("bit", [Flag.BLENDED, Flag.COSMIC_RAY, Flag.MASKED, 128])
def test_flags_pass_to_the_ratio_by_their_share(bit):
    target, *stars = stars_of(np.array([500, 8800, 600, 600])[:, None] * np.ones(7))
    stars[0].flags[0] = bit
    stars[1].flags[1] = bit  # 6 % of the combination
    stars[1].flags[2] = stars[2].flags[2] = bit  # 12 %
    stars[0].flags[3], stars[1].flags[3] = Flag.SATURATED, bit  # half of what is left
    stars[0].flags[4] = Flag.SATURATED | bit  # left out
    stars[0].flags[5], stars[0].flux[5] = bit, np.nan
    flags = relative_flux(target, stars).flags
    assert flags.dtype == np.uint8
    assert list(flags) == [bit, 0, bit, bit, 0, 0, 0]
