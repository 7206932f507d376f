"""Counting on the grid of the stars, and the warning when a moving field is counted without."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from hypothesis import given
from hypothesis import strategies as st

import emccdproc as em
from emccdproc._cli import main
from emccdproc._kernels.moving import move_image
from emccdproc._preprocess import preprocessor

from . import real_fields
from .helpers import CAMERA, assert_same, assert_unbiased, gamma_frames, sky_wcs
from .moving_fields import DITHERS, SKY, STARS, MovingField, moving_field

KINDS = ["still", "dithers", "drift", "jitter", "rotation", "flip", "faint dithers", "faint drift"]
Y, X = np.indices((64, 64))


def aligned(frames, **options):
    return em.count_photons(frames, CAMERA, align="stars", **options)


def assert_like_a_still_field(image, field, flux_share=0.02):
    error, truth = image.uncertainty.array, field.still
    for aperture, flux in zip(field.apertures(), field.fluxes, strict=True):
        noise = np.sqrt(np.sum(error[aperture] ** 2))
        assert abs(np.sum((image.data - truth)[aperture])) < flux_share * flux + 3 * noise
    first = field.apertures()[0]
    light = (image.data - SKY)[first]
    assert abs(light @ (X + 1j * Y)[first] / light.sum() - field.places[0]) < 0.5
    peak = np.unravel_index(truth.argmax(), truth.shape)
    assert image.data[peak] > 0.9 * truth[peak] - 2 * error[peak]
    sky = ~field.apertures(7).any(axis=0) & ~image.mask
    assert_unbiased(image.data[sky], SKY, 0.01)
    assert np.std(((image.data - SKY) / error)[sky]) == pytest.approx(1, abs=0.06)
    return sky


@pytest.mark.parametrize("kind", KINDS)
def test_the_image_is_that_of_a_still_field(kind):
    field = moving_field(kind, 900 if "faint" in kind else 360)
    image = aligned(field.frames())
    sky = assert_like_a_still_field(image, field)
    assert image.meta["NCOMBINE"] > 0.95 * len(field.shift)
    # A plain mean has twice the photon noise's variance.
    assert np.mean(((image.data - SKY) ** 2 * em.frame_counts(image))[sky]) < 0.75 * 2 * SKY


def test_each_pixel_has_its_number_of_frames(tmp_path):
    image = aligned(moving_field("dithers").frames())
    at = X + 1j * Y + DITHERS[:, None, None]
    seen = (np.abs(at.real - 31.5) < 32) & (np.abs(at.imag - 31.5) < 32)
    em.write_result(image, tmp_path / "deep.fits")
    for one in (image, em.read_result(tmp_path / "deep.fits")):
        np.testing.assert_array_equal(em.frame_counts(one), 60 * seen.sum(axis=0))


@pytest.mark.parametrize("frames_per_bin", [None, 90])
def test_dark_flat_and_mask_stay_on_the_detector(frames_per_bin):
    field, rng = moving_field("dithers"), np.random.default_rng(3)
    flat = (1 - 0.3 * np.hypot(X - 20, Y - 40) / 50) * rng.normal(1, 0.05, X.shape)
    flat /= np.median(flat)
    dark = 0.02 + 0.1 * (X > 40) + 15.0 * (rng.random(X.shape) < 0.01)
    frames = field.frames(flat, dark)
    frames[:, :, 33] = 4000
    result = aligned(
        frames, flat=flat, dark=CCDData(dark, unit="electron"), mask=X == 33,
        frames_per_bin=frames_per_bin,
    )  # fmt: skip
    if frames_per_bin is None:
        assert not result.mask[12:-12, 12:-12].any()
        assert_like_a_still_field(result, field)
        return
    pulls = (result.data - field.still) / result.uncertainty.array
    assert result.shape == (4, 64, 64)
    assert np.nanstd(pulls) == pytest.approx(1, abs=0.06)
    for plane in result.data:
        assert np.nanmean(plane[:, 45:] - field.still[:, 45:]) == pytest.approx(0, abs=0.008)


def test_hot_pixels_are_left_out_without_a_dark():
    field = moving_field("dithers")
    hot = 8.0 * (np.random.default_rng(3).random(X.shape) < 0.005)
    assert_like_a_still_field(aligned(field.frames(dark=hot)), field)


def test_the_errors_of_apertures_are_right():
    field, pulls = moving_field("jitter", 120), []
    for seed in range(3):
        image = aligned(field.frames(seed=seed))
        rest, variance, light = (
            a[4:60, 4:60].reshape(8, 7, 8, 7).sum(axis=(1, 3))
            for a in (image.data - field.still, image.uncertainty.array**2, field.still)
        )
        pulls.append((rest / np.sqrt(variance))[light < 1.01 * 49 * SKY])
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_batches_threads_and_generators_agree(monkeypatch):
    frames = moving_field("dithers").frames()
    whole = aligned(frames, drift=None, threads=1)
    monkeypatch.setattr(preprocessor, "_BATCH_SAMPLES", 64 * X.size)
    assert_same(whole, aligned(iter(frames), drift=None, threads=2))


def test_frames_under_cloud_are_left_out_and_told_of():
    field = moving_field("dithers")
    frames = field.frames()
    frames[100:190] = gamma_frames(SKY, (90, 64, 64), seed=7)
    with pytest.warns(em.EMCCDWarning, match="not be found in 90 of 360 frames, from frame 100"):
        image = aligned(frames)
    assert (image.meta["NCOMBINE"], image.meta["EMNLOST"]) == (270, 90)
    assert_like_a_still_field(image, field)


def test_a_saturated_star_is_flagged_where_it_is_in_the_image():
    field = MovingField([(32, 28, 4500), *STARS[1:]], moving_field("dithers").shift)
    with pytest.warns(em.SaturationWarning):
        image = aligned(field.frames())
    y, x = np.nonzero(image.flags & em.PixelFlag.SATURATED)
    assert np.hypot(x - 32, y - 28).max() < 2


def test_trim_and_wcs_through_the_command(tmp_path):
    field, wcs = moving_field("dithers"), sky_wcs()
    for k, (frames, dither) in enumerate(zip(np.split(field.frames(), 6), DITHERS, strict=True)):
        own = wcs.deepcopy()
        own.wcs.crpix += [dither.real, dither.imag]
        fits.writeto(tmp_path / f"d{k}.fits", frames, own.to_header())
    CAMERA.write(tmp_path / "model.fits")
    words = [tmp_path / "d?.fits", "--model", tmp_path / "model.fits", "-o", tmp_path / "deep.fits"]
    assert main(["count", *map(str, words), "--align", "stars", "--trim", "[6:60,4:62]"]) == 0
    image = em.read_result(tmp_path / "deep.fits")
    y, x = np.unravel_index(np.nanargmax(image.data), image.shape)
    star = wcs.pixel_to_world_values(*STARS[0][:2])
    assert image.wcs.world_to_pixel_values(*star) == pytest.approx((x, y), abs=0.01)


def dithered_files(folder, cloud, scale=1, n_frames=60, seed=0):
    """Three files, each with the WCS of its own pointing, and the brightest star on the sky."""
    stars = [(20, 22, 60), (44, 18, 25), (18, 46, 20), (42, 44, 15)]
    for k, (dx, dy) in enumerate([(0, 0), (9, -7), (-5, 2)]):
        light = sum(f * np.exp(-((X - x - dx) ** 2 + (Y - y - dy) ** 2) / 3) for x, y, f in stars)
        light = SKY + scale * light / (3 * np.pi) * (k > 0 or not cloud)
        wcs = sky_wcs()
        wcs.wcs.crpix += dx, dy
        frames = gamma_frames(light, (n_frames, 64, 64), seed=3 * seed + k)
        fits.writeto(folder / f"{k}.fits", frames, wcs.to_header())
    return sorted(folder.glob("*.fits")), sky_wcs().pixel_to_world(20, 22)


@pytest.mark.filterwarnings("ignore:The stars could not be found")
@pytest.mark.parametrize("as_generator", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"align": "stars"},
        {"align": "stars", "exclude": range(60), "trim": "[3:62,5:60]"},
        {"align": "stars", "exclude": range(60), "frames_per_bin": 180},
        {"exclude": range(120)},
    ],
)
def test_the_wcs_is_that_of_the_first_frame_used(tmp_path, options, as_generator):
    paths, star = dithered_files(tmp_path, cloud="exclude" not in options)
    image = em.count_photons(iter(paths) if as_generator else paths, CAMERA, **options)
    image = image[0] if image.ndim == 3 else image
    peak = np.unravel_index(np.nanargmax(image.data), image.shape)[::-1]
    np.testing.assert_allclose(image.wcs.world_to_pixel(star), peak, atol=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_faint_stars_after_cloud_lie_where_the_wcs_puts_them(tmp_path, seed):
    paths, star = dithered_files(tmp_path, True, 0.17, 150, seed)
    with pytest.warns(em.AlignmentWarning, match="could not be found"):
        image = aligned(paths)
    x, y = image.wcs.world_to_pixel(star)
    assert np.sum((image.data - SKY)[np.hypot(X - x, Y - y) < 4]) == pytest.approx(10.2, rel=0.1)


def test_stars_are_placed_on_the_sky_by_the_first_frame_used(tmp_path):
    paths, star = dithered_files(tmp_path, cloud=False)
    stars, chart = em.find_stars(paths, CAMERA, exclude=range(60))
    place = stars["x"][0].value, stars["y"][0].value
    np.testing.assert_allclose(chart.wcs.world_to_pixel(star), place, atol=0.3)
    curve = em.light_curve(paths, CAMERA, star, exclude=range(60))
    assert np.nanmean(curve["flux"].value) == pytest.approx(60, rel=0.1)


def test_an_untrimmed_dark_is_trimmed_with_the_frames():
    level = 0.02 + X / 500
    dark = em.count_photons(gamma_frames(level, (50, 64, 64)), CAMERA)
    frames = gamma_frames(level + 0.1, (50, 64, 64), seed=2)
    whole, cut = (
        em.count_photons(frames, CAMERA, dark=one, trim="[3:62,5:60]")
        for one in (dark, dark[4:60, 2:62])
    )
    np.testing.assert_array_equal(whole.data, cut.data)
    np.testing.assert_array_equal(whole.uncertainty.array, cut.uncertainty.array)
    assert_unbiased(whole.data, 0.1)


def test_bad_input():
    with pytest.raises(em.EMCCDError, match="No star can be followed"):
        aligned(gamma_frames(SKY, (100, 64, 64)))
    with pytest.raises(em.EMCCDError, match="align must be None or 'stars'"):
        em.count_photons(gamma_frames(SKY, (10, 8, 8)), CAMERA, align=True)


@pytest.mark.parametrize("kind", ["dithers", "drift", "rotation", "flip", "faint dithers"])
def test_a_moving_field_is_warned_of(kind):
    with pytest.warns(em.EMCCDWarning, match="field seems to move.*align"):
        em.count_photons(moving_field(kind, 900).frames(), CAMERA)


def test_a_still_field_is_not_though_its_stars_vary_and_it_is_hit():
    field, t = moving_field("still"), np.linspace(0, 1, 360)[:, None, None]
    light = SKY + (field.light() - SKY) * np.where(Y < 36, 1 - t, 1.2 - t / 2)
    light[5, 10, 10] = light[355, 50, 12] = 300
    light[:, 20, 50] = 30
    image = em.count_photons(gamma_frames(light, light.shape), CAMERA)
    assert image.meta["EMCOSMIC"] == 2


@given(st.complex_numbers(max_magnitude=30), st.floats(-4, 4) | st.sampled_from([0.0, 1e-3]))
def test_the_kernel_takes_the_nearest_pixel(shift, angle):
    image, rotation = np.arange(1, 14 * 20 + 1, dtype="f4").reshape(14, 20), np.exp(1j * angle)
    moved = np.empty_like(image)
    move_image(image, complex(shift), complex(rotation), 0.0, moved)
    at = shift + rotation * (X + 1j * Y)[:14, :20] + 0.5 + 0.5j
    x, y = np.floor(at.real).astype(int), np.floor(at.imag).astype(int)
    expected = np.where((x >= 0) & (x < 20) & (y >= 0) & (y < 14), 20 * y + x + 1, 0)
    clear = np.minimum(*(np.abs(part - np.rint(part)) for part in (at.real, at.imag))) > 1e-9
    np.testing.assert_array_equal(moved[clear], expected[clear])


@pytest.mark.filterwarnings("ignore::emccdproc.EMCCDWarning")
def test_a_real_field_that_drifts_far(real_data):
    field = real_fields.hatp32(real_data)
    image = em.count_photons(field.frames, field.model, align="stars")
    assert image.meta["NCOMBINE"] >= len(field.frames) - 2
    single = [
        real_fields.aperture_flux(10.0 * frame, place, 5)
        for frame, place in zip(field.frames, field.positions[:, 0], strict=True)
    ]
    stacked = real_fields.aperture_flux(image.data, field.positions[0, 0], 5)
    assert stacked == pytest.approx(np.mean(single), rel=0.02)


def test_the_rings_of_a_slow_scan_are_no_moving_field():
    order, channel = 0.7 * ((X - 32) ** 2 + (Y - 32) ** 2) / 32**2, np.arange(960) // 40 / 24
    light = 0.01 + 0.6 / (1 + 60 * np.sin(np.pi * (channel[:, None, None] - order)) ** 2)
    image = em.count_photons(gamma_frames(light, light.shape), CAMERA)
    assert image.data.mean() == pytest.approx(light.mean(), rel=0.01)


def test_the_wcs_holds_if_the_first_pointing_is_left_out():
    field, wcs, parts = moving_field("dithers"), sky_wcs(), []
    for frames, dither in zip(np.split(field.frames(), 6), DITHERS, strict=True):
        own = wcs.deepcopy()
        own.wcs.crpix += [dither.real, dither.imag]
        parts.append(CCDData(frames, unit="adu", wcs=own))
    image = aligned(parts, exclude=range(60))
    y, x = np.unravel_index(np.nanargmax(image.data), image.shape)
    star = wcs.pixel_to_world_values(*STARS[0][:2])
    assert image.wcs.world_to_pixel_values(*star) == pytest.approx((x, y), abs=0.01)
    with pytest.warns(em.AlignmentWarning, match="grid of frame 60, .* that of frame 0"):
        aligned(CCDData(field.frames(), unit="adu", wcs=wcs), exclude=range(60))
