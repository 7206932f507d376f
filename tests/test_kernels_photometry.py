"""The photometry's kernels on tiny frames, so that these also run without the compiler."""

import numba
import numpy as np
import pytest

import emccdproc as em
from emccdproc._detector.model import conditioned_detector
from emccdproc._field.follower import Follower, Guides
from emccdproc._field.pixels import Pixels
from emccdproc._io import open_frames
from emccdproc._kernels import compile_ahead, photometry, stacking, stamps, tracking
from emccdproc._observation import Observation
from emccdproc._photometry import expected
from emccdproc._photometry.likelihood import pixel_estimator
from emccdproc._photometry.psf import Psf

from .star_runs import Night, camera, gaussian, measure


@pytest.mark.parametrize(("readout", "trim"), [("+x", None), ("-y", "[2:6, 3:7]")])
def test_the_cube_holds_the_preprocessor_s_samples(readout, trim):
    rng = np.random.default_rng(1)
    frames = np.ma.array(rng.integers(490, 700, (5, 8, 9)), mask=rng.random((5, 8, 9)) < 0.1)
    stream, model = open_frames(frames), camera(readout=readout, smear=0.1)
    observation = Observation.of(stream, model, {"trim": trim, "drift": None})
    preprocessor = observation.preprocessor
    batch = preprocessor.prepare(next(stream.batches(5)).read())
    cube = Pixels.of(observation).read(batch)
    np.testing.assert_allclose(cube.samples, preprocessor.samples(batch), atol=1e-3)


@pytest.fixture
def spoiled():
    """Frames with all kinds of bad samples, their camera, and their light by plain numpy."""
    rng = np.random.default_rng(2)
    cube = rng.uniform(0, 100, (4, 6, 7)).astype(np.float32)
    cube[0, 1, 2], cube[1, 2, 3], cube[2, 3, 1] = np.nan, -np.inf, np.inf
    flat, dark = rng.uniform(0.8, 1.2, (6, 7)), rng.uniform(0, 0.5, (4, 6, 7))
    usable = np.ones((6, 7), bool)
    usable[4, 4] = False
    maps = flat.astype(np.float32), dark.astype(np.float32), usable
    light = (np.where(cube > -np.inf, np.minimum(cube, 150), np.nan) * 0.1 - 0.2 - dark) / flat
    return cube, stamps.Camera(*maps, 0.1, 0.2, 2.0, 0.01, 150.0), light


def test_the_mean_of_a_box_that_overhangs_the_frame(spoiled):
    cube, maps, light = spoiled
    out = np.empty((2, 7, 7), np.float32)
    tracking.mean_box(cube, maps, np.arange(3), -2, 1, out)
    box = np.pad(light[:3], [(0, 0), (0, 2), (2, 0)], constant_values=np.nan)[:, 1:, :7]
    box[:, 3, 6] = np.nan
    count = np.isfinite(box).sum(axis=0)
    np.testing.assert_array_equal(out[1], count)
    np.testing.assert_allclose(out[0], np.nansum(box, axis=0) / np.maximum(count, 1), atol=1e-5)


VIEWS = np.array([[0.2 + 0.1j, 1], [2.7 - 1.2j, 1], [7.1 + 6.2j, -1], [1.1 + 0.3j, np.exp(0.3j)]])


def on_the_grid(frame, shape):
    """The row and column at which each pixel of a frame lies, and whether that is on the grid."""
    y, x = np.indices((6, 7))
    at = VIEWS[frame, 0] + VIEWS[frame, 1] * (x + 1j * y)
    j, i = np.rint(at.imag).astype(int), np.rint(at.real).astype(int)
    return j, i, (j >= 0) & (j < shape[0]) & (i >= 0) & (i < shape[1])


def test_shifted_flipped_and_turned_frames_are_summed_on_both_grids(spoiled):
    cube, maps, light = spoiled
    clearness = np.random.default_rng(3).random((8, 9), np.float32)
    skies, field, detector = np.array([0.1, 0.5, 0, 2]), np.zeros((8, 9, 3)), np.zeros((6, 7, 5))
    stacking.add_aligned(cube, maps, np.arange(4), VIEWS, skies, clearness, field, detector)
    for frame in range(4):
        j, i, inside = on_the_grid(frame, clearness.shape)
        for y, x in np.argwhere(inside & np.isfinite(light[frame])):
            value, weight = light[frame, y, x] - skies[frame], clearness[j[y, x], i[y, x]]
            detector[y, x] -= weight * value, weight, weight**2, 1, value
            if maps.usable[y, x]:
                field[j[y, x], i[y, x]] -= value, 1, cube[frame, y, x] == np.inf
    np.testing.assert_allclose(field, 0, atol=1e-4)
    np.testing.assert_allclose(detector, 0, atol=1e-4)


def test_only_sound_samples_of_empty_sky_are_returned(spoiled):
    cube, (y, x) = spoiled[0], np.indices((6, 7))
    empty = np.float32(np.random.default_rng(4).random((8, 9)) < 0.7)
    samples = stacking.empty_sky(cube, np.arange(4), VIEWS, (x + 1j * y).ravel(), empty)
    for frame in range(4):
        j, i, inside = on_the_grid(frame, empty.shape)
        sound = inside & (empty[j % 8, i % 9] > 0) & np.isfinite(cube[frame])
        np.testing.assert_array_equal(samples[frame], np.where(sound, cube[frame], np.nan).ravel())


@pytest.mark.parametrize("stride", [1, 3])
def test_the_sums_over_a_ring_that_overhangs_the_frame(spoiled, stride):
    cube, maps, light = spoiled
    starlight, (y, x) = np.random.default_rng(5).random((8, 9), np.float32), np.indices((6, 7))
    flat, place, plane = maps.flat * maps.usable, 3.3 + 2.4j, np.array([2.0, 0.1, -0.2])
    sums = photometry.sum_sky(
        cube, maps._replace(flat=flat), pixel_estimator(conditioned_detector(camera())).tables,
        np.full((4, 1), place), np.array([[1.2, 4.4, 0.8]]), starlight, VIEWS, np.full(4, 0.5),
        np.tile(plane, (4, 1, 1)), stride,
    )  # fmt: skip
    dx, dy = x - place.real, y - place.imag
    for frame in range(4):
        j, i, inside = on_the_grid(frame, starlight.shape)
        stars = inside * starlight[j % 8, i % 9]
        used = np.isfinite(cube[frame]) & maps.usable & (stars <= 0.8) & ((y - frame) % stride == 0)
        used &= (np.hypot(dx, dy) > 1.2) & (np.hypot(dx, dy) < 4.4)
        rest = flat * (light[frame] - plane[0] - plane[1] * dx - plane[2] * dy - 0.5 * stars)
        for column, terms in (
            (photometry.SKY_PIXELS, flat),
            (photometry.SKY_PLAIN, rest),
            (photometry.SKY_XX, flat * dx**2),
            (photometry.SKY_BY_Y, rest * dy),
        ):
            assert sums[frame, 0, column] == pytest.approx(terms[used].sum(), abs=1e-3)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_the_second_process_compiles_the_types_that_a_light_curve_uses(monkeypatch):
    signatures, used = compile_ahead.signatures(), {}
    for kernel in signatures:

        def record(*values, kernel=kernel):
            used.setdefault(kernel, set()).add(tuple(map(numba.typeof, values)))
            return kernel(*values)

        monkeypatch.setattr(f"{kernel.py_func.__module__}.{kernel.__name__}", record)
        monkeypatch.setattr(expected, kernel.__name__, record, raising=False)
    measure(Night([(15, 20, 1000), (45, 20, 2000)], 50, shape=(40, 60)))
    assert used == {kernel: {types} for kernel, types in signatures.items()}


def test_guide_stars_are_followed_to_a_fraction_of_a_pixel():
    places, fluxes = np.array([8 + 9j, 20 + 12j]), np.array([3000, 2000.0])
    steps = np.array([0, 0.4 - 0.3j, 1.3 + 0.2j, 0.8 + 1.6j])
    y, x = np.indices((22, 30))
    offsets = x + 1j * y - (places[:, None] + steps)[..., None, None]
    cube = np.float32(1 + np.tensordot(fluxes, gaussian(offsets.real, offsets.imag, 3.0), 1))
    ones = np.ones((22, 30), np.float32)
    maps = stamps.Camera(ones, 0 * ones[None], ones > 0, 1.0, 0.0, 2.0, 0.01, 1e9)
    follower = Follower(Guides(places, fluxes, 3.0, places, places[:0], fluxes[:0]))
    path = follower.follow(cube, maps, np.ones(4, bool))
    assert np.abs(path.to_frames(places) - places - steps[:, None]).max() < 0.05
    np.testing.assert_array_equal(path.pooled, 1)
    np.testing.assert_allclose(path.transparency, 1, atol=0.08)


def test_a_star_is_drawn_as_its_table_gives_it():
    psf, image, (y, x) = Psf.usual(3.0), np.zeros((15, 17)), np.indices((15, 17))
    psf.add_stars(image, np.array([7.3 + 6.6j]), np.array([100.0]), np.zeros((1, 3)))
    true = 100 * psf.at(x + 1j * y - (7.3 + 6.6j))
    np.testing.assert_allclose(image, true, atol=0.01 * true.max())


@pytest.mark.parametrize("uneven", [False, True])
def test_two_stars_under_a_cloud(uneven):
    clear = np.array([1, 1, 0, 0, 1, 1, 1, 1.0])
    night = Night([(6, 9, 1000), (11, 7, 2000)], 8, shape=(18, 24), fwhm=2.0, clear=clear)
    flat = np.linspace(0.9, 1.1, 24) * np.ones((18, 1)) if uneven else None
    curve = measure(
        night, night.frames(flat=flat if uneven else 1), flat=flat, drift=None, follow_gain=False
    )
    assert np.abs((curve["flux"].value - night.flux(0)) / curve["flux_err"].value).max() < 4
    assert curve["flags"][2] & ~em.LightCurveFlag.BLENDED == em.LightCurveFlag.NO_COMPARISON
