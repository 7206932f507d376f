"""Lucky imaging on planets, pairs and faint stars, and Fourier selection."""

import numpy as np
import pytest
from astropy.io import fits
from distributed import Client, LocalCluster
from scipy import ndimage

import emccdproc as em
from emccdproc._cli import main
from emccdproc._preprocess import preprocessor

from .helpers import assert_drawn, gamma_frames
from .speckle import (
    alignment_error,
    banded_planet,
    close_stars,
    core_height,
    speckle_images,
    stack_as_chosen,
    through_seeing,
)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:hcipy")
MODEL = em.EMGainModel(response=100, read_noise=10, bias=500, stages=None)
Y, X = np.indices((64, 64))
RADIUS = np.hypot(X - 32, Y - 32)


def observe(light, seed=1):
    return gamma_frames(light, light.shape, response=100, seed=seed)


@pytest.fixture(scope="module")
def images():
    return speckle_images(400)


def lunar_surface():
    texture = ndimage.gaussian_filter(
        np.random.default_rng(3).normal(size=(96, 96)), 2, mode="wrap"
    )
    return 30 * (1 + 0.2 * texture / texture.std()).clip(0)


def test_a_planet_is_aligned_on_its_own_image():
    scene = banded_planet()
    light, shifts, blurs = through_seeing(scene, 200)
    result = em.lucky_image(observe(light), MODEL)
    image, kept = result.image, result.frames["kept"]
    assert image.meta["EMALIGN"] == result.frames.meta["align"] == "reference"
    assert alignment_error(result.frames, shifts) < 0.2
    assert blurs[kept].mean() < 0.95  # 0.81 for the very best tenth, and 1.85 by chance
    expected = stack_as_chosen(light, result.frames)
    on_disc = expected > 2
    deviations = ((image.data - expected) / image.uncertainty.array)[on_disc]
    assert deviations.max() < 4.5  # no false star
    assert deviations.std() == pytest.approx(1, abs=0.1)
    assert np.nansum(image.data) == pytest.approx(scene.sum(), rel=0.015)


@pytest.mark.parametrize(
    ("scene", "crop", "most"),
    [
        (lunar_surface(), np.s_[:, 16:-16, 16:-16], 0.25),
        (banded_planet(), np.s_[:, 36:, 20:], 0.3),
        (30 * np.exp(-RADIUS / 6), np.s_[:], 0.3),
        (20.0 * (RADIUS < 7), np.s_[:], 0.15),
    ],
    ids=["surface", "cut by the edge", "galaxy", "small disc"],
)
def test_other_extended_targets(scene, crop, most):
    light, shifts, blurs = through_seeing(scene, 80)
    result = em.lucky_image(observe(light[crop]), MODEL, keep=0.25)
    table = result.frames
    assert result.image.meta.get("EMINFLAT", 0) < 0.03  # a galaxy's nucleus may serve as a star
    assert alignment_error(table, shifts) < most
    assert blurs[table["kept"]].mean() < 1.5


def test_frames_of_the_reference_gain_nothing_by_it(monkeypatch):
    monkeypatch.setattr(preprocessor, "_BATCH_SAMPLES", 64 * 48 * 48)
    light = through_seeing(banded_planet(48, 12, 2.0), 400, blur=(1, 1))[0]
    quality = em.lucky_image(observe(light), MODEL, align="reference").frames["quality"]
    # All frames are alike. Matched with their own noise, the first would lead by over a sigma.
    first, later = quality[:128], quality[128:]
    assert abs(first.mean() - later.mean()) < 0.6 * later.std()


@pytest.mark.parametrize(
    ("level", "motion", "align"), [(5, 2.5, "star"), (0.4, 0, "auto"), (0.05, 1, "reference")]
)
def test_alignment_on_noise_is_warned_of(level, motion, align):
    light = through_seeing(banded_planet(64, 16, level), 100, motion=motion)[0]
    guide = (32, 32) if align == "star" else None  # the disc's brightest spot may be near the edge
    with pytest.warns(em.AlignmentWarning, match="no better than noise"):
        em.lucky_image(observe(light), MODEL, align=align, guide=guide)


def test_a_star_in_poor_seeing_is_still_a_star():
    light = 30000 * speckle_images(24, size=128, d_over_r0=25) + 0.02
    assert em.lucky_image(observe(light), MODEL).image.meta["EMALIGN"] == "star"


def test_a_star_too_faint_to_align(images):
    with pytest.warns(em.AlignmentWarning, match="no better than noise"):
        em.lucky_image(observe(close_stars(images[:150], (10, 0, 0))), MODEL)


@pytest.mark.parametrize(("photons", "warns"), [(60, True), (1000, False)])
def test_the_inflation_of_the_core(images, photons, warns, recwarn):
    light = close_stars(images, (photons, 0, 0))
    result = em.lucky_image(observe(light), MODEL, keep=0.25)
    assert [w.category for w in recwarn] == [em.AlignmentWarning] * warns
    assert all("inflates its own core" in str(w.message) for w in recwarn)
    x, y = (round(result.image.meta[key]) for key in ("EMGUIDEX", "EMGUIDEY"))
    core = np.s_[y - 1 : y + 2, x - 1 : x + 2]
    true = result.image.data[core].sum() / stack_as_chosen(light, result.frames)[core].sum() - 1
    assert result.image.meta["EMINFLAT"] == pytest.approx(true, rel=0.3, abs=0.03)


@pytest.mark.parametrize(
    "companions",
    [[(1.0, 4, 3)], [(0.6, -5, 2)], [(0.8, 9, -7)], [(0.8, 5, 2), (0.6, -3, 7)]],
    ids=["equal", "unequal", "wide", "triple"],
)
def test_close_stars_leave_no_ghost(images, companions):
    stars = [(1.0, 0, 0), *companions]
    cube = observe(close_stars(1500 * images[:300], *stars))
    result = em.lucky_image(cube, MODEL, keep=0.25)
    assert result.frames.meta["n_stars"] == len(stars)
    image, peak = result.image, core_height(result.image)
    for ratio, dx, dy in companions:
        real, ghost = (core_height(image, side * dx, side * dy) / peak for side in (1, -1))
        real, ghost = sorted([real, ghost], reverse=True) if ratio == 1 else (real, ghost)
        assert real == pytest.approx(ratio, rel=0.1)
        assert abs(ghost) < 0.08  # the halo's speckles alone give 0.02 rms


def test_the_fainter_of_a_wide_pair_can_be_the_guide(images):
    cube = observe(close_stars(images[:150], (1000, -8, 0), (2000, 10, 0)))
    meta = em.lucky_image(cube, MODEL, guide=(24, 32)).frames.meta
    assert (meta["mean_x"], meta["mean_y"]) == pytest.approx((24, 32), abs=1)


@pytest.mark.parametrize("stars", [[(100, 0, 0), (60, 4, 3)], [(1000, 0, 0), (800, 3, 0)]])
def test_a_faint_or_blended_pair_points_to_speckle(images, stars):
    with pytest.warns(em.AlignmentWarning, match="close companion.*speckle_interferometry"):
        em.lucky_image(observe(close_stars(images, *stars)), MODEL)


def test_fourier_selection_says_when_it_has_nothing_to_go_on():
    light = through_seeing(200.0 * (RADIUS == 0), 100, blur=(2, 2))[0]
    with pytest.warns(em.EMCCDWarning, match="whole frames were selected"):
        image = em.lucky_image(cube := observe(light), MODEL, selection="fourier").image
    np.testing.assert_allclose(
        image.data, em.lucky_image(cube, MODEL, "analogue").image.data, atol=1e-4
    )


def wide_pair(images, guide, second):
    """Two stars 64 pixels apart, with empty sky above them."""
    field = np.concatenate([guide * images, second * images], axis=2)
    return np.pad(field, [(0, 0), (0, 40), (0, 0)]) + np.float32(0.05)


@pytest.mark.parametrize(("photons", "gain"), [(1000, 1.25), (5000, 1.35)])
def test_fourier_selection(images, photons, gain):
    cube, options = observe(wide_pair(images, photons, 1000)), {"guide": (32, 32), "fwhm": 2.3}
    whole = em.lucky_image(cube, MODEL, "analogue", **options).image
    image = em.lucky_image(cube, MODEL, selection="fourier", **options).image
    x, y = (round(image.meta[key]) for key in ("EMGUIDEX", "EMGUIDEY"))
    # The ratio scatters by 0.05 in so short a run; the benchmark averages long ones.
    assert image.data[y, x + 64] / whole.data[y, x + 64] > gain
    assert core_height(image) / core_height(image, 64) == pytest.approx(photons / 1000, rel=0.08)
    for half in (np.s_[:, :64], np.s_[:, 64:]):
        assert np.nansum(image.data[half]) == pytest.approx(np.nansum(whole.data[half]), rel=0.015)
    sky = image[80:98, 8:-8]
    assert np.sqrt(np.mean(sky.uncertainty.array**2)) == pytest.approx(sky.data.std(), rel=0.07)
    sums = sky.data.reshape(6, 3, -1, 4).sum(axis=(1, 3))
    assert sums.std() == pytest.approx(np.sqrt(12) * sky.data.std(), rel=0.17)


@pytest.mark.parametrize("oversample", [1, 2])
def test_fourier_selection_with_gaps_and_a_dark(images, oversample):
    light = close_stars(images[:200], (3000, 0, 0))
    dark = np.where((X == 45) & (Y == 30), 20.0, 0.0)
    mask = np.zeros(light.shape, bool)
    mask[:, :, 29] = mask[7] = True
    cube = observe(light + dark)
    options = {"selection": "fourier", "oversample": oversample, "keep": [0.2, 1]}
    spoiled = np.ma.array(np.where(mask, 30000, cube), mask=mask)
    result = em.lucky_image(spoiled, MODEL, dark=dark[4:, 2:], trim="[3:64,5:64]", **options)
    clean = em.lucky_image(observe(light), MODEL, trim="[3:64,5:64]", **options)
    assert [image.meta["NCOMBINE"] for image in result.images.values()] == [40, 199]
    for image, other in zip(result.images.values(), clean.images.values(), strict=True):
        assert np.nansum(image.data) == pytest.approx(np.nansum(other.data), rel=0.015)
        assert np.nanmax(image.data) == pytest.approx(np.nanmax(other.data), rel=0.1)
        peak = np.unravel_index(np.nanargmax(image.data), image.shape)
        assert peak == pytest.approx((image.meta["EMGUIDEY"], image.meta["EMGUIDEX"]), abs=0.5)


@pytest.mark.parametrize("selection", ["frame", "fourier"])
def test_few_frames_take_the_gain_of_the_whole_run(images, selection):
    light = np.pad(2000 * images[:300], [(0, 0), (0, 48), (0, 0)]) + 0.1
    cube = gamma_frames(light, light.shape, response=85)
    with pytest.warns(em.ModelMismatchWarning, match="gain"):
        result = em.lucky_image(cube, MODEL, keep=0.03, selection=selection, follow_gain=True)
    assert result.image.meta["EMGNUSED"] == pytest.approx(result.long_exposure.meta["EMGNUSED"])
    assert np.nansum(result.image.data[:72] - 0.1) == pytest.approx(2000, rel=0.05)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_gives_the_result_of_threads(images, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(preprocessor, "_BATCH_SAMPLES", 40 * 64 * 64)
    monkeypatch.chdir(tmp_path)
    fits.writeto("pair.fits", observe(close_stars(images[:150], (1500, 0, 0), (900, 5, 3))))
    fits.writeto("planet.fits", observe(through_seeing(banded_planet(64, 14), 150)[0]))
    MODEL.write("model.fits")

    def assert_same_result(first, second):
        np.testing.assert_array_equal(first.frames["rank"], second.frames["rank"])
        for one, other in (
            (first.image, second.image),
            (first.long_exposure, second.long_exposure),
        ):
            np.testing.assert_allclose(one.data, other.data, rtol=1e-6, atol=1e-6)
            np.testing.assert_allclose(one.uncertainty.array, other.uncertainty.array, rtol=1e-5)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, processes=False, protocol="tcp", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for name, selection in (("pair.fits", "fourier"), ("planet.fits", "frame")):
            threads = em.lucky_image(name, MODEL, selection=selection, threads=3)
            assert_same_result(
                em.lucky_image(name, MODEL, selection=selection, client=client), threads
            )
            command = f"lucky {name} --model model.fits --selection {selection} -o out.fits"
            flags = f"--overwrite --plot out.png --scheduler {client.scheduler.address}"
            assert main(f"{command} {flags}".split()) == 0
            assert_same_result(em.read_result("out.fits"), threads)
            assert_drawn("out.png")
    out = capsys.readouterr().out
    assert "the brightest of 2 close stars" in out
    assert "Extended target at x = 3" in out


def test_empty_sky_adds_nothing_to_the_flux_of_the_star(images):
    """The darkest quarter of a noisy sky lies below its mean, and would add 40 % here."""
    cube = observe(np.pad(300 * images[:100], [(0, 0), (48, 48), (48, 48)]) + 0.3)
    flux = em.speckle_interferometry(cube, MODEL).power_spectrum.meta["EMFLUX"]
    assert flux == pytest.approx(300, rel=0.08)  # the noise is 2 %, and the far wings hold 4 %
