"""The significance and the limits of aperture sums, against Poisson's law and simulations."""

import astropy.units as u
import numpy as np
import pytest
from photutils.aperture import CircularAnnulus, CircularAperture, RectangularAperture
from scipy import special, stats

import emccdproc as em

MODEL = em.EMGainModel(response=200, read_noise=10, bias=500)


def frames(light, count, model=MODEL, seed=1):
    """Frames of an exponential register, made without the package."""
    rng = np.random.default_rng(seed)
    electrons = rng.gamma(rng.poisson(light, (count, *np.shape(light))))
    noise = rng.normal(0, model.read_noise.value, electrons.shape)
    return np.rint(500 + 200 * electrons + noise).astype(np.uint16)


def grid(cell, n):
    return [
        (x, y) for x in range(cell // 2, cell * n, cell) for y in range(cell // 2, cell * n, cell)
    ]


def assert_rate(happened, low, high):
    """The rate lies in this range, to within three standard errors."""
    slack = [3 * np.sqrt(p * (1 - p) / len(happened)) for p in (low, high)]
    assert low - slack[0] <= np.mean(happened) <= high + slack[1]


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.999])
def test_a_perfect_counter_has_poissons_limits(confidence):
    model = em.EMGainModel(response=20000, read_noise=2, bias=500)
    events, n, sky = np.array([0, 1, 2, 3, 5, 10, 30]), 2000, 0.1
    raw = np.random.default_rng(1).normal(500, 2, (n, 3, 3 * len(events))).round()
    for i, count in enumerate(events):
        raw[np.arange(count) * 7, np.arange(count) % 3, 3 * i + 1] += 20000
    image = em.count_photons(raw, model, em.PhotonCounting(7), drift=None, cosmic_rays=False)
    boxes = RectangularAperture([(3 * i + 1, 1) for i in range(len(events))], 3, 3)
    table = em.aperture_flux(image, boxes, sky=sky / 9 / n, model=model, confidence=confidence)
    upper = stats.gamma.ppf(confidence, events + 1) - sky
    lower = np.maximum(np.nan_to_num(stats.gamma.ppf(1 - confidence, events)) - sky, 0)
    np.testing.assert_allclose(table["upper"].value * n, upper, rtol=0.02, atol=0.15)
    np.testing.assert_allclose(table["lower"].value * n, lower, rtol=0.02, atol=0.1)
    sigmas = stats.norm.isf(stats.poisson.sf(events[1:] - 1, sky))
    np.testing.assert_allclose(table["significance"][1:], sigmas, rtol=0.03)
    assert table["significance"][0] == 0


@pytest.mark.parametrize(
    ("strategy", "noise", "count", "ring"),
    [
        ("optimal", 10, 8, False),
        ("optimal", 40, 8, True),
        ("optimal", 4, 1, True),
        ("pc", 20, 12, False),
        ("pp", 10, 6, False),
        ("combined", 10, 6, False),
    ],
)
def test_limits_fail_as_often_as_they_say(strategy, noise, count, ring):
    model, places = MODEL.replace(read_noise=noise), grid(9, 20)
    y, x = np.indices((9, 9)) - 4
    profile = np.exp(-(x**2 + y**2) / 2) * (np.hypot(x, y) < 2.5)
    profile /= CircularAperture((4, 4), 2).to_mask().get_values(profile).sum()
    level, source = 0.02 / count, 8 / count
    light = level + source * np.tile(profile, (20, 20))
    image = em.count_photons(frames(light, count, model), model, strategy, cosmic_rays=False)
    sky = CircularAnnulus(places, 3.2, 4.4) if ring else level
    table = em.aperture_flux(image, CircularAperture(places, 2), sky=sky, model=model)
    assert_rate(table["upper"].value < source, 0.03, 0.05)
    assert_rate(table["lower"].value > source, 0.03, 0.05)


@pytest.mark.parametrize(("noise", "level"), [(10, 1e-4), (10, 0.01), (40, 1e-3)])
def test_blank_sky_in_single_frames_is_as_significant_as_chance(noise, level):
    """Gaussian read noise with rare, large events is far from both a Poisson and a normal law."""
    model = MODEL.replace(read_noise=noise)
    raw = frames(np.full((12, 12), level), 200, model)
    cube = em.count_photons(raw, model, frames_per_bin=1, drift=None, cosmic_rays=False)
    table = em.aperture_flux(cube, RectangularAperture(grid(3, 4), 3, 3), sky=level, model=model)
    assert_rate(table["significance"] > 3, 0, special.ndtr(-3))
    assert_rate(table["lower"] > 0, 0, 0.05)
    # With no electron in 5 % of the trials, the limit is 3; read noise widens it.
    assert 2.3 < np.median(table["upper"].value) < 3.6


def test_ten_electrons_are_found_at_five_sigma():
    light = (0.1 + 10 * np.tile(np.pad(np.ones((3, 3)), 3), (16, 16))) / 9 / 20
    image = em.count_photons(frames(light, 20), MODEL)
    boxes = RectangularAperture(grid(9, 16), 3, 3)
    table = em.aperture_flux(image, boxes, sky=0.1 / 180, model=MODEL)
    assert np.mean(table["significance"] > 5) > 0.8


@pytest.mark.parametrize(("strategy", "level"), [("optimal", 3), ("pc", 0.5), ("analogue", 60)])
def test_many_photons_give_the_gaussian_limits(strategy, level):
    light = np.full((32, 32), float(level))
    light[15:18, 15:18] *= 1.5
    image = em.count_photons(frames(light, 300), MODEL, strategy)
    star, ring = CircularAperture((16, 16), 4), CircularAnnulus((16, 16), 6, 10)
    row = em.aperture_flux(image, star, sky=ring, model=MODEL, confidence=0.9)[0]
    width = stats.norm.ppf(0.9) * row["flux_err"]
    assert u.allclose([row["upper"] - row["flux"], row["flux"] - row["lower"]], width, rtol=0.06)
    assert row["significance"] == pytest.approx(float(row["flux"] / row["flux_err"]), rel=0.06)


@pytest.mark.parametrize("hot", [0.01, 0.3])
def test_a_subtracted_dark_counts_as_a_measured_background(tmp_path, hot):
    level = np.full((60, 60), 0.01)
    level[1::3, 1::3] = hot
    dark = em.count_photons(frames(level, 30, seed=2), MODEL)
    image = em.count_photons(frames(level, 30), MODEL, dark=dark)
    boxes = RectangularAperture(grid(3, 20), 3, 3)
    table = em.aperture_flux(image, boxes, model=MODEL)
    assert_rate(table["significance"] > 3, 0, special.ndtr(-3))
    assert_rate(table["lower"] > 0, 0.03, 0.05)

    em.write_result(image, tmp_path / "image.fits")
    again = em.aperture_flux(em.read_result(tmp_path / "image.fits"), boxes, model=MODEL)
    for name in ("significance", "lower", "upper"):
        assert u.allclose(again[name], table[name])


def test_limits_are_nan_where_the_flux_is_and_follow_the_unit():
    image = em.count_photons(em.simulate_frames(0.1, MODEL, 20, exposure=0.5, seed=1), MODEL)
    stars = CircularAperture([(-20, 5), (20, 20)], 3)
    rate = image.divide(0.5 * u.s, handle_meta="first_found")
    with pytest.warns(em.EMCCDWarning, match="cross the edge"):
        tables = [em.aperture_flux(one, stars, model=MODEL) for one in (image, rate)]
    assert np.isnan(tables[0]["upper"][0])
    assert u.isclose(tables[0]["upper"][1] / (0.5 * u.s), tables[1]["upper"][1])
    assert "upper" not in em.aperture_flux(image, stars[1]).colnames


def test_limits_refuse_what_they_cannot_use():
    image = em.count_photons(frames(np.full((16, 16), 0.1), 10), MODEL)
    star = CircularAperture((8, 8), 3)
    with pytest.raises(em.EMCCDError, match="confidence must lie between"):
        em.aperture_flux(image, star, model=MODEL, confidence=95)
    with pytest.raises(em.EMCCDError, match="EMSTRAT"):
        em.aperture_flux(image.multiply(2), star, model=MODEL)
    with pytest.warns(em.EMCCDWarning, match="give the image's model"):
        em.aperture_flux(image, star, model=MODEL.replace(response=50))
