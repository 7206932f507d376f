"""The errors of a master dark and of aperture sums, against the scatter of simulated frames."""

import astropy.units as u
import ccdproc
import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from photutils.aperture import CircularAnnulus, CircularAperture, aperture_photometry

import emccdproc as em
from emccdproc._counting.dark_structure import find_structure

from .helpers import sky_wcs
from .sky import MODEL, camera, star

Y, X = np.indices((192, 192))
RNG = np.random.default_rng(1)
DARKS = {
    "even": np.full(X.shape, 0.01),
    "warm pixels": 0.005 + RNG.lognormal(np.log(0.003), 1, X.shape),
    "ramp": 0.005 + Y / 19000,
    "columns": 0.01 + RNG.normal(0, 0.002, 192) + 0 * Y,
    "glow": 0.01 + 0.3 * np.exp(-np.hypot(X, Y) / 10),
    "ripple": 0.01 + 0.002 * np.sin(X / 5) * np.cos(Y / 7),
}


def boxes(image):
    return image.reshape(len(image) // 8, 8, -1, 8).sum(axis=(1, 3))


@pytest.mark.parametrize("kind", DARKS)
def test_structure_that_is_smoothed_away_is_in_the_error(kind):
    """For an ideal counter: 300 darks, and 2000 frames with a sky of 0.02."""
    rng, rate = np.random.default_rng(2), DARKS[kind]
    counted = rng.poisson(300 * rate) / 300
    level, variance, _ = find_structure(counted, counted / 300, 300)
    rest = rng.poisson(2000 * (rate + 0.02)) / 2000 - 0.02 - level
    variance += (rate + 0.02) / 2000
    assert np.sqrt(np.mean(rest**2 / variance)) == pytest.approx(1, abs=0.1)
    assert np.sqrt(np.mean(boxes(rest) ** 2 / boxes(variance))) == pytest.approx(1, abs=0.1)
    most = 0.01 if kind in ("even", "ramp") else 0.8
    assert np.mean((level - rate) ** 2) < most * np.mean((counted - rate) ** 2)


def test_warm_pixels_through_a_whole_count():
    rate = DARKS["warm pixels"][:64, :64]
    dark = em.master_dark(camera(rate, 300), MODEL)
    image = em.count_photons(camera(rate + 0.02, 1000, seed=2), MODEL, dark=dark)
    pulls = (image.data - image.data.mean()) / image.uncertainty.array
    assert pulls.std() == pytest.approx(1, abs=0.1)
    assert np.count_nonzero(pulls > 5) <= 2
    assert image.data.mean() == pytest.approx(0.02, abs=4 * image.meta["EMCALABS"] + 3e-4)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 3), (7, 7), (40, 2)])
def test_a_master_dark_of_a_small_window(shape):
    dark = em.master_dark(camera(np.full(shape, 0.05), 400), MODEL)
    np.testing.assert_allclose(dark.data, 0.05, atol=5 * np.sqrt(0.06 / 400))
    assert np.isfinite(dark.uncertainty.array).all()


def test_stars_in_the_darks_are_named_and_defects_are_not():
    light = np.full((64, 64), 0.02)
    light[20, 40:44], light[:, 12], light[45:47, 30:32] = (30, 5, 1, 0.3), 2, 8
    light += 3 * np.exp(-np.hypot(*np.indices(light.shape)) / 6)  # an amplifier's glow
    em.master_dark(camera(light, 200), MODEL)
    with pytest.warns(em.EMCCDWarning, match=r"a star, at x = 4[456], y = 3[789] \(1 in all"):
        em.master_dark(camera(light + 10 * star(64, 45, 38, 3.5), 200), MODEL)


def test_a_masked_pixel_of_the_darks_stays_masked():
    mask = np.zeros((50, 16, 16), bool)
    mask[:, 3, 4] = True
    dark = em.master_dark(np.ma.array(camera(np.full((16, 16), 0.05), 50), mask=mask), MODEL)
    assert np.argwhere(np.isnan(dark.data)).tolist() == np.argwhere(dark.mask).tolist() == [[3, 4]]


def test_a_dark_that_has_lost_its_dark_charge_is_refused():
    darks = camera(np.full((16, 16), 0.05), 20)
    with pytest.raises(ValueError, match="subtracted from it already"):
        em.count_photons(darks, MODEL, dark=em.count_photons(darks, MODEL, dark=0.05))


POSITIONS = [(12.3, 11.8), (36.0, 12.4)]
STARS, RINGS = CircularAperture(POSITIONS, 5), CircularAnnulus(POSITIONS, 7, 11)
FIELD = (0.2 + 3 * star(48, *POSITIONS[0], 3) + 60 * star(48, *POSITIONS[1], 3))[:24]
RUN = camera(FIELD, 2000)


def test_sums_are_those_of_photutils():
    image = em.count_photons(RUN[:200], MODEL)
    image.wcs = sky_wcs()
    sums, rings = (aperture_photometry(image.data, a)["aperture_sum"] for a in (STARS, RINGS))
    np.testing.assert_allclose(em.aperture_flux(image, STARS)["flux"].value, sums)
    table = em.aperture_flux(image, STARS.to_sky(image.wcs), sky=RINGS)
    np.testing.assert_allclose(table["flux"].value, sums - rings / RINGS.area * STARS.area, 1e-6)
    np.testing.assert_allclose(np.transpose([table["x"], table["y"]]), POSITIONS)
    known = em.aperture_flux(image, [STARS[0], STARS[1]], sky=0.2 * u.electron)
    np.testing.assert_allclose(known["flux"].value, sums - 0.2 * STARS.area)
    blank = FIELD < 0.2001
    for options in ({"sky": blank}, {"sky": np.ones_like(blank), "sky_mask": ~blank}):
        found = em.aperture_flux(image, STARS, **options)["sky"].value
        np.testing.assert_allclose(found, image.data[blank].mean())


def test_errors_match_the_scatter_of_time_bins():
    table = em.aperture_flux(em.count_photons(RUN, MODEL, frames_per_bin=5), STARS, sky=RINGS)
    for number, truth in ((1, 3), (2, 60)):
        rows = table[table["id"] == number]
        flux, error = rows["flux"].value, np.sqrt(np.mean(rows["flux_err"].value ** 2))
        assert rows["first_frame"].tolist() == list(range(0, 2000, 5))
        assert flux.mean() == pytest.approx(truth, abs=4 * error / 20)
        assert flux.std() / error == pytest.approx(1, abs=3.5 / np.sqrt(800))


def test_errors_that_pixels_and_bins_share(tmp_path):
    model = MODEL.replace(errors={"response": 4, "bias": 0.2})
    image = em.count_photons(RUN[:100], model, "analogue", drift=None)
    plain, local = (em.aperture_flux(image, STARS, sky=sky)[1] for sky in (None, RINGS))
    assert float(local["calibration_err"] / local["flux"]) == pytest.approx(0.02, rel=1e-3)
    expected = np.hypot(0.02 * plain["flux"].value, 0.001 * STARS.area)
    assert plain["calibration_err"].value == pytest.approx(expected, rel=1e-3)
    flat = ccdproc.flat_correct(image, CCDData(np.ones(image.shape), unit=u.electron))
    assert em.aperture_flux(flat, STARS)[1]["calibration_err"] == plain["calibration_err"]

    error = StdDevUncertainty(np.full(FIELD.shape, 0.5))
    dark = CCDData(np.zeros(FIELD.shape), unit=u.electron, uncertainty=error)
    cubes = [em.count_photons(RUN[:100], MODEL, frames_per_bin=50, dark=d) for d in (None, dark)]
    em.write_result(cubes[1], tmp_path / "cube.fits")
    without, read = (
        em.aperture_flux(cube, STARS[0])
        for cube in (cubes[0], em.read_result(tmp_path / "cube.fits"))
    )
    np.testing.assert_allclose(read["flux_err"], without["flux_err"], rtol=1e-4)
    shared = 0.5 * np.sqrt(np.sum(STARS[0].to_mask().data ** 2))
    np.testing.assert_allclose(read["calibration_err"].value, shared, rtol=0.01)


def test_missing_pixels_are_never_silent():
    image = em.count_photons(RUN[:50], MODEL)
    image.mask[12, [12, 36, 45]], image.data[12, [12, 36, 45]] = True, np.nan
    image.flags[12, 36] |= np.uint8(em.PixelFlag.SATURATED)
    with pytest.warns(em.EMCCDWarning, match=r"2 of 2 apertures \(id 1, 2\) hold masked"):
        table = em.aperture_flux(image, STARS, sky=RINGS)
    assert np.isnan(table["flux"]).tolist() == [False, True]
    with pytest.warns(em.EMCCDWarning, match="cross the edge"):
        table = em.aperture_flux(image, CircularAperture([(1, 1), (-50, 1)], 3))
    assert np.isnan(table["flux"]).tolist() == [False, True]
    with pytest.warns(em.EMCCDWarning, match="no unmasked sky"):
        table = em.aperture_flux(image, CircularAperture((24, 5), 3), sky=FIELD < 0)
    assert np.isnan(table["flux"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": FIELD}, "as a CCDData"),
        ({"aperture": (12, 12, 5)}, "photutils aperture"),
        ({"aperture": STARS.to_sky(sky_wcs())}, "no WCS"),
        ({"aperture": STARS[0], "sky": RINGS}, "2 positions"),
        ({"sky": FIELD}, "boolean image"),
        ({"sky_mask": FIELD > 1}, "no effect"),
    ],
)
def test_bad_apertures_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        em.aperture_flux(
            **{"image": em.count_photons(RUN[:8], MODEL), "aperture": STARS} | arguments
        )
