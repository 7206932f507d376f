import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS, Sip

import emccdproc as em

from .helpers import CAMERA, assert_same, assert_same_sky, assert_unbiased, frames, sky_wcs
from .speckle import double_star, ideal_stack, speckle_images, stack_as_chosen

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:hcipy")
Y, X = np.indices((48, 56))


def wandering_star(n_frames=200, seed=1):
    """Light, true positions and widths of a star whose sharpness varies."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal([[30.3], [22.6]], 2, (2, n_frames))
    width = rng.permutation(np.linspace(1, 3, n_frames))[:, None, None]
    squared = (X - x[:, None, None]) ** 2 + (Y - y[:, None, None]) ** 2
    return (
        0.02 + 2000 * np.exp(-squared / (2 * width**2)) / (2 * np.pi * width**2),
        x,
        y,
        width.ravel(),
    )


LOW_GAIN = CAMERA.replace(response=100)
LIGHT, TRUE_X, TRUE_Y, WIDTH = wandering_star()
CUBE = frames(LIGHT, 200, model=LOW_GAIN)


@pytest.fixture(scope="module")
def images():
    return speckle_images(2000)


@pytest.mark.parametrize(("photons", "share"), [(300, 0.88), (1000, 0.94)])
def test_kolmogorov_speckle(images, photons, share):
    result = em.lucky_image(frames(double_star(images, photons, 200), 2000), CAMERA)
    image, aligned = result.image, stack_as_chosen(images, result.frames)
    # One run's share scatters by 0.01; the benchmark averages many.
    assert aligned.max() / ideal_stack(images, 0.1).max() > share - 0.025
    y, x = np.unravel_index(aligned.argmax(), aligned.shape)
    second = y + 16, x + 80
    assert image.data[second] == pytest.approx(
        200 * aligned.max(), abs=4 * image.uncertainty.array[second]
    )
    for columns, flux in ((slice(0, 80), photons), (slice(80, None), 200)):
        error = np.sqrt(np.nansum(image.uncertainty.array[:96, columns] ** 2))
        assert np.nansum(image.data[:96, columns] - 0.02) == pytest.approx(
            flux, abs=0.01 * flux + 3 * error
        )
    sky = image[100:112, 16:-16]
    assert sky.data.std() / np.sqrt(0.02 / 200) < 1.2
    assert np.sqrt(np.mean(sky.uncertainty.array**2)) == pytest.approx(sky.data.std(), rel=0.1)


def test_table_and_fractions():
    result = em.lucky_image(CUBE, LOW_GAIN, keep=[0.5, 0.1, 1])
    table = result.frames
    assert list(result.images) == [0.5, 0.1, 1]
    assert [image.meta["NCOMBINE"] for image in result.images.values()] == [100, 20, 200]
    assert result.image is result.images[0.5]
    assert table["kept"].sum() == 100
    assert WIDTH[table["rank"] < 20].max() < 1.4
    assert np.std((table["x"].value - TRUE_X)[table["kept"]]) < 0.2
    assert_same(result.images[0.1], em.lucky_image(CUBE, LOW_GAIN, threads=1).image)
    assert_same(result.long_exposure, em.count_photons(CUBE, LOW_GAIN, em.Optimal(False)))


@pytest.mark.parametrize("align", ["star", "reference"])
def test_a_search_radius_beyond_the_frames(align):
    table = em.lucky_image(CUBE[:40], LOW_GAIN, search_radius=1e15, align=align).frames
    assert np.std(table["x"].value - TRUE_X[:40]) < 0.3


def test_aligned_samples_are_counted_as_read():
    mask = np.random.default_rng(1).random(CUBE.shape) < 0.02
    dark = np.random.default_rng(2).uniform(0, 0.1, CUBE.shape[1:])
    result = em.lucky_image(
        np.ma.array(CUBE, mask=mask), LOW_GAIN, "analogue", drift=None, dark=dark
    )
    padded = np.pad(
        np.where(mask, np.nan, (CUBE - 500.0) / 100 - dark),
        [(0, 0), (20, 20), (20, 20)],
        constant_values=np.nan,
    )
    kept = result.frames[result.frames["kept"]]
    moved = [
        np.roll(padded[row["frame"]], row["shift"].value.astype(int), (1, 0))[20:-20, 20:-20]
        for row in kept
    ]
    np.testing.assert_allclose(result.image.data, np.nanmean(moved, axis=0), atol=1e-6)
    np.testing.assert_array_equal(
        result.image.flags == em.PixelFlag.INCOMPLETE, np.isnan(moved).any(axis=0)
    )


@pytest.mark.parametrize("oversample", [1, 2, 3])
def test_wcs_and_flux_follow_the_grid(oversample):
    wcs, terms = sky_wcs(), np.zeros((3, 3))
    terms[2, 0] = 1e-3
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    wcs.sip = Sip(terms, terms.T, None, None, wcs.wcs.crpix)
    result = em.lucky_image(
        CCDData(CUBE, unit="adu", wcs=wcs),
        LOW_GAIN,
        oversample=oversample,
        trim="[4:56,3:48]",
        keep=0.3,
    )
    image, meta = result.image, result.frames.meta
    assert image.shape == (46 * oversample, 53 * oversample)
    light, centre = (
        image.data - 0.02 / oversample**2,
        (image.meta["EMGUIDEX"], image.meta["EMGUIDEY"]),
    )
    assert light.sum() == pytest.approx(2000, rel=0.015)
    y, x = np.indices(image.shape)
    core = light * (np.hypot(x - centre[0], y - centre[1]) < 6 * oversample)
    assert [np.average(a, weights=core) for a in (x, y)] == pytest.approx(
        centre, abs=0.12 * oversample
    )
    assert (meta["mean_x"], meta["mean_y"]) == pytest.approx(
        (TRUE_X.mean(), TRUE_Y.mean()), abs=0.1
    )
    assert_same_sky(image.wcs, centre, wcs, (meta["mean_x"], meta["mean_y"]))


CD = {"CD1_1": -8e-5, "CD1_2": 6e-5, "CD2_1": 6e-5, "CD2_2": 8e-5}
PC = {"PC1_1": 0.8, "PC1_2": -0.6, "PC2_1": 0.6, "PC2_2": 0.8}
CDELT = {"CDELT1": -1e-4, "CDELT2": 1e-4}
PC_IN_DEGREES = {key.replace("CD", "PC"): value for key, value in CD.items()}
DISTORTIONS = {
    "TAN": {},
    "TAN-SIP": {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": -2e-3},
    "TPV": {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 5.0, "PV2_5": -8.0},
}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(
    ("scale", "projection"),
    [
        *((scale, "TAN") for scale in (CDELT | {"CROTA2": 30.0}, CD | CDELT, CD | PC | CDELT)),
        *((scale, "TAN-SIP") for scale in (CD, PC | CDELT, CD | PC_IN_DEGREES, CD | PC | CDELT)),
        *((scale, "TPV") for scale in (CD, CD | PC_IN_DEGREES)),
    ],
)
def test_every_form_of_the_plate_scale(scale, projection, tmp_path):
    cards = {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}", "CRVAL1": 150.0}
    cards |= {"CRVAL2": 2.0, "CRPIX1": 10.0, "CRPIX2": 12.0} | scale | DISTORTIONS[projection]
    fits.writeto(tmp_path / "run.fits", CUBE[:10], fits.Header(cards))
    result = em.lucky_image(tmp_path / "run.fits", LOW_GAIN, oversample=2, trim="[4:56,3:48]")
    em.write_result(result, tmp_path / "lucky.fits")
    image, meta = result.image, result.frames.meta
    for wcs in (image.wcs, WCS(fits.getheader(tmp_path / "lucky.fits"))):
        for dx, dy in ((0, 0), (15, -9), (-12, 14)):
            fine = image.meta["EMGUIDEX"] + 2 * dx, image.meta["EMGUIDEY"] + 2 * dy
            raw = meta["mean_x"] + dx, meta["mean_y"] + dy
            assert_same_sky(wcs, fine, WCS(fits.Header(cards)), raw)


@pytest.mark.parametrize("oversample", [2, 3])
def test_missing_samples_at_each_phase_of_the_grid(oversample):
    mask = np.random.default_rng(1).random(CUBE.shape) < 0.02
    mask[:, :, 33] = True
    cube = CUBE.copy()
    cube[:, 24, 28] = 100  # a dead pixel that nobody has masked
    with pytest.warns(em.ModelMismatchWarning, match="1 pixels lie far below"):
        result = em.lucky_image(
            np.ma.array(cube, mask=mask), LOW_GAIN, "analogue", drift=None, oversample=oversample
        )
    mask[:, 24, 28] = True
    fine = np.where(mask, np.nan, (CUBE - 500.0) / 100).repeat(oversample, 1).repeat(oversample, 2)
    kept = result.frames[result.frames["kept"]]
    padded = np.pad(fine[kept["frame"]], [(0, 0), (40, 40), (40, 40)], constant_values=np.nan)
    steps = np.rint(kept["shift"].value * oversample).astype(int)
    moved = [np.roll(f, s, (1, 0))[40:-40, 40:-40] for f, s in zip(padded, steps, strict=True)]
    mean, seen = np.nanmean(moved, axis=0), np.sum(~np.isnan(moved), axis=0)
    np.testing.assert_allclose(result.image.data * oversample**2, mean, atol=1e-5)
    np.testing.assert_array_equal(result.image.flags == em.PixelFlag.INCOMPLETE, seen < len(kept))
    bright = mean > 20
    variance = (result.image.uncertainty.array * oversample**2) ** 2
    own, errors = 2 * mean[bright] / seen[bright], em.expected_uncertainty
    at_own_flux = (errors(result.image, LOW_GAIN, result.image).array * oversample**2) ** 2
    np.testing.assert_allclose(at_own_flux[bright], own, rtol=0.05)
    # The default errors follow a smoothed flux, which stays within 5.5 sigma of each pixel's own.
    assert np.abs((variance[bright] - own) * seen[bright] / 2 / np.sqrt(own)).max() < 5.5


def test_hits_hot_pixels_and_cut_stars_never_win():
    light, blurred = LIGHT.copy(), np.argsort(WIDTH)[-6:]
    light[:, 20, 24] += 300
    light += 6000 * np.exp(-(X**2 + (Y - 40) ** 2) / 8) / (8 * np.pi)
    cube = frames(light, 200, model=LOW_GAIN)
    for frame in blurred:
        cube[frame, round(TRUE_Y[frame]), round(TRUE_X[frame]) + 2] = 60000 + frame
    result = em.lucky_image(cube, LOW_GAIN, cosmic_rays=False)
    assert result.frames.meta["mean_x"] == pytest.approx(TRUE_X.mean(), abs=0.3)
    assert WIDTH[result.frames["kept"]].max() < 1.5
    result = em.lucky_image(CUBE[:, :, 24:], LOW_GAIN, guide=(6, 23))
    assert np.isnan(result.frames["quality"][TRUE_X < 26.5]).all()
    assert TRUE_X[result.frames["kept"]].min() > 26.5


@pytest.mark.parametrize("selection", ["frame", "fourier"])
def test_frame_transfer_smear_is_removed(selection):
    model = LOW_GAIN.replace(row_time=2e-5)
    cube = em.simulate_frames(LIGHT, model, 200, exposure=0.01, seed=1)
    image = em.lucky_image(cube, model, keep=0.5, selection=selection).image
    x = round(image.meta["EMGUIDEX"])
    assert_unbiased(image.data[4:9, x - 2 : x + 3], 0.02)  # the streak holds 0.7
    assert np.nansum(image.data - 0.02) == pytest.approx(2000, rel=0.015)


def test_saturation_follows_the_shift():
    model = LOW_GAIN.replace(saturation=12000)
    with pytest.warns(em.SaturationWarning):
        image = em.lucky_image(np.minimum(CUBE, 12000), model).image
    assert image.mask[round(image.meta["EMGUIDEY"]), round(image.meta["EMGUIDEX"])]
    assert_unbiased(image.data[5:12, 5:-5], 0.02)


def test_the_papers_recipe_by_name(images):
    with pytest.warns(em.VaryingLightWarning):
        image = em.lucky_image(frames(300 * images + 0.02, 2000), CAMERA, "combined", keep=1).image
    assert image.meta["EMSTRAT"] == "Combined()"


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (iter(CUBE), {}, "read only once"),
        ([CUBE, iter(CUBE)], {}, "read only once"),
        (frames(0.02, model=LOW_GAIN), {}, "No guide star"),
        (CUBE, {"guide": (3, 3)}, "no star near"),
        (CUBE, {"guide": (90, 3)}, "inside the 56 x 48"),
        (CUBE, {"keep": 10}, "fractions"),
        (CUBE, {"oversample": 50}, "at most"),
        (CUBE, {"fwhm": 1e9}, "width of one speckle"),
        (CUBE, {"selection": "best"}, "'frame' or 'fourier'"),
        (CUBE, {"align": None}, "'auto' or 'star' or 'reference'"),
        (CUBE[:, :, 28:], {}, "clear of the edges"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(em.EMCCDError, match=message):
        em.lucky_image(source, LOW_GAIN, **options)
