"""Lucky imaging through drift, dithers and a meridian flip."""

import numpy as np
import pytest
from astropy.io import fits

import emccdproc as em

from .helpers import gamma_frames
from .speckle import banded_planet, close_stars, core_height, speckle_images, through_seeing

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:hcipy")
MODEL = em.EMGainModel(response=100, read_noise=10, bias=500, stages=None)
FRAME = np.arange(120)


@pytest.fixture(scope="module")
def images():
    return speckle_images(len(FRAME))


def observe(light, seed=1):
    return gamma_frames(light, light.shape, response=100, seed=seed)


def moved(light, dx):
    """The frames on a sky 160 pixels wide, each moved to the right by its own amount."""
    wide = np.pad(light, [(0, 0), (0, 0), (0, 400)])
    return np.array([np.roll(w, int(x), 1)[:, :160] for w, x in zip(wide, dx, strict=True)]) + 0.02


def turned(light, flipped):
    return np.where(flipped[:, None, None], light[:, ::-1, ::-1], light)


def save(folder, cubes, cards):
    for k, (cube, own) in enumerate(zip(cubes, cards, strict=True)):
        fits.writeto(folder / f"part{k}.fits", cube, fits.Header(own))
    return str(folder / "part?.fits")


def solution(x, y, side=1):
    """The cards of a WCS that has (150, 40) at a pixel."""
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 40.0}
    return axes | {"CRPIX1": x + 1, "CRPIX2": y + 1, "CD1_1": -side * 1e-5, "CD2_2": side * 1e-5}


@pytest.mark.parametrize(
    "dx", [0.8 * FRAME, 70 * (FRAME // 20 % 2)], ids=["fast drift", "jumps to and fro"]
)
def test_a_moving_star_gives_the_image_of_a_still_one(images, dx):
    still, moving = (
        em.lucky_image(observe(moved(1500 * images, x)), MODEL, keep=0.5) for x in (0 * dx, dx)
    )
    assert np.isfinite(moving.frames["quality"]).all()
    assert np.median(np.abs((moving.frames["x"] - still.frames["x"]).value - np.floor(dx))) < 0.3
    # Photon noise changes these by 0.7 % and 2 %.
    assert np.nansum(moving.image.data - 0.02) == pytest.approx(1500, rel=0.03)
    assert np.nanmax(moving.image.data) == pytest.approx(np.nanmax(still.image.data), rel=0.07)


def test_a_jump_after_the_first_frames_is_followed(images):
    light = np.tile(1500 * images[:, 16:48, 16:48], (5, 1, 1))
    dx = 60 * (np.arange(600) >= 550)
    table = em.lucky_image(observe(moved(light, dx)), MODEL).frames
    assert np.median(table["x"].value[550:]) == pytest.approx(76, abs=2)


def test_a_neighbour_does_not_take_over_from_a_guide_that_leaves(images):
    pair = moved(1000 * images, 1.2 * FRAME) + moved(1500 * images, 50 + 1.2 * FRAME)
    table = em.lucky_image(observe(pair), MODEL).frames
    usable = np.isfinite(table["quality"])
    assert usable[:50].all()
    assert np.abs(table["x"].value - 82 - 1.2 * FRAME)[usable].max() < 12


def test_a_drifting_planet_is_followed():
    light, shifts, _ = through_seeing(banded_planet(64, 14), 120)
    table = em.lucky_image(observe(moved(light, 0.7 * FRAME)), MODEL).frames
    assert table.meta["align"] == "reference"
    assert np.std(table["x"].value - shifts[:, 0] - np.floor(0.7 * FRAME)) < 0.3


@pytest.mark.parametrize(
    ("star", "flipped", "selection"),
    [
        ((0.15, 10, 8), FRAME >= 45, "frame"),
        ((0.6, -5, 2), FRAME >= 70, "fourier"),
        ((0.3, 24, 3), (FRAME >= 40) & (FRAME < 85), "frame"),
    ],
    ids=["companion", "close pair", "field star, flipped twice"],
)
def test_a_flip_is_seen_in_the_stars_and_undone(images, star, flipped, selection):
    cube = observe(moved(close_stars(2000 * images, (1, 0, 0), star), 0 * FRAME)[:, :, :96])
    options = {"keep": 0.5, "selection": selection}
    with pytest.warns(em.AlignmentWarning, match=f"at frame {flipped.argmax()}.* turned back"):
        result = em.lucky_image(turned(cube, flipped), MODEL, **options)
    np.testing.assert_array_equal(result.frames["flipped"], flipped)
    assert np.median(result.frames["x"].value[flipped]) == pytest.approx(95 - 32, abs=2)
    unflipped = em.lucky_image(cube, MODEL, **options).image
    for side in (0, 1, -1):
        heights = [
            core_height(i, side * star[1], side * star[2]) for i in (result.image, unflipped)
        ]
        assert heights[0] == pytest.approx(heights[1], abs=0.01 * core_height(unflipped))


@pytest.mark.parametrize("stars", [[], [(1, 6, 4)]], ids=["single", "equal pair"])
def test_a_flip_that_changes_nothing_is_not_warned_of(images, stars):
    light = turned(close_stars(2000 * images, (1, 0, 0), *stars), FRAME >= 60)
    assert "flipped" not in em.lucky_image(observe(light), MODEL).frames.colnames


def test_each_file_has_its_own_wcs(tmp_path):
    y, x = np.indices((48, 64))
    pointings = [(20, 22, 1), (41, 30, 1), (35, 18, -1)]
    cubes = []
    for k, (a, b, side) in enumerate(pointings):
        stars = sum(
            height * np.exp(-((x - a - side * dx) ** 2 + (y - b) ** 2) / 4)
            for height, dx in ((100, 0), (10, 9))
        )
        cubes.append(observe(np.tile(stars + 0.05, (30, 1, 1)), k))
    files = save(tmp_path, cubes, [solution(*pointing) for pointing in pointings])
    image = em.lucky_image(files, MODEL, keep=1, trim="[3:64,5:46]", align="star").image
    row, column = np.unravel_index(np.nanargmax(image.data), image.shape)
    assert image.wcs.world_to_pixel_values(150, 40) == pytest.approx((column, row), abs=0.1)
    assert image.data[row, column + 9] / image.data[row, column] == pytest.approx(0.1, abs=0.02)


def test_a_rotation_in_the_wcs_is_warned_of(images, tmp_path):
    rotated = solution(32, 32) | {"CD1_2": 1e-6, "CD2_1": 1e-6}
    cubes = np.split(observe(2000 * images[:40] + 0.02), 2)
    with pytest.warns(em.AlignmentWarning, match="rotated or rescaled from frame 20"):
        em.lucky_image(save(tmp_path, cubes, [solution(32, 32), rotated]), MODEL)


SIDES = [{"PIERSIDE": "WEST"}, {"PIERSIDE": "EAST"}]


def test_a_change_of_pier_side_that_no_star_confirms(images, tmp_path):
    files = save(tmp_path, np.split(observe(2000 * images + 0.02), 2), SIDES)
    with pytest.warns(em.AlignmentWarning, match="side of the pier at frame 60"):
        em.lucky_image(files, MODEL)


@pytest.mark.parametrize("turns", [True, False])
def test_the_stars_say_what_a_change_of_pier_side_did(images, tmp_path, turns):
    light = turned(close_stars(2000 * images, (1, 0, 0), (0.3, 10, 8)), (FRAME >= 60) & turns)
    result = em.lucky_image(save(tmp_path, np.split(observe(light), 2), SIDES), MODEL, keep=0.5)
    assert ("flipped" in result.frames.colnames) == turns
    ratio = core_height(result.image, 10, 8) / core_height(result.image)
    assert ratio == pytest.approx(0.3, rel=0.15)
