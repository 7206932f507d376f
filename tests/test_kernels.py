"""Each fast path against plain NumPy. All is small, so that it also runs with the JIT off."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import emccdproc as em
from emccdproc._estimator import variation
from emccdproc._estimator.neighbours import box_sum
from emccdproc._estimator.sums import PixelSums
from emccdproc._kernels import count_whole, decode, register, solve
from emccdproc._preprocess.batch import Batch
from emccdproc._strategies.whole_stack import as_strategy

from .helpers import CAMERA, STRATEGIES, assert_unbiased, frames, gamma_frames


@pytest.mark.parametrize("strategy", STRATEGIES)
@settings(max_examples=20)
@given(
    shape=st.tuples(st.integers(1, 16), st.integers(1, 4), st.integers(1, 37)),
    flux=st.sampled_from([0.3, 20, 290]),
    dtype=st.sampled_from(["u2", "u2", "f4"]),
    drift=st.sampled_from(["none", "none", "frame", "row"]),
    masked=st.booleans(),
)
def test_sums(strategy, shape, flux, dtype, drift, masked):
    check_sums(strategy, shape, flux, dtype, drift, masked)


@pytest.mark.parametrize(
    ("strategy", "shape"),
    [
        ("optimal", (5, 3, 1500)),
        ("optimal", (1030, 1, 3)),
        ("pc", (count_whole.GROUP + 1, 3, count_whole.TILE // 3 + 50)),
        ("pc", (1043, 1, 3)),
    ],
)
def test_sums_across_tiles_and_flushes(strategy, shape):
    check_sums(strategy, shape, 1, "u2", "none", False)


def check_sums(strategy, shape, flux, dtype, drift, masked):
    rng, features = np.random.default_rng(1), as_strategy(strategy)._features(CAMERA)
    raw = gamma_frames(flux, shape).astype(dtype)
    bias = (500 + rng.integers(-80, 80, shape[1:]) / 16).astype("f4")
    offsets = (
        rng.integers(-80, 80, (shape[0], shape[1] if drift == "row" else 1))
        / 16
        * (drift != "none")
    ).astype("f4")
    mask = rng.random(shape) < 0.2 * masked
    batch = Batch(raw, bias, offsets, mask if masked else mask[:0])
    sums, peak = PixelSums.empty(features, bias.size), np.zeros(bias.size, "f4")
    sums.add(features, batch, slice(None), peak)

    x = np.where(mask, 0, raw - bias - offsets[..., None]).astype("f4").reshape(len(raw), -1)
    knots = np.array(features.knots)
    expected = {
        "analogue": lambda: [x],
        "pc": lambda: [x, x > knots[0]],
        "optimal": lambda: features.evaluate(x),
    }.get(
        strategy,
        lambda: [
            x,
            x > knots[0],
            np.searchsorted(np.append(knots, knots[-1] + 200 * np.arange(1, 99)), x),
        ],
    )()
    np.testing.assert_array_equal(sums.sums, np.sum(expected, axis=1, dtype=float))
    np.testing.assert_array_equal(peak, np.where(mask, 0, raw).max(axis=0).ravel())


def test_register_recurrence():
    angles = np.linspace(0, 0.2, 300)
    history = [np.exp(-1j * angles)]
    for _ in range(30):
        history.append(0.9 * history[-1] + 0.1 * history[-1] ** 2)
    electron, inside = register.iterate_stages(angles, 0.1, 30)
    np.testing.assert_allclose(electron, history[-1])
    np.testing.assert_allclose(inside, np.mean(history[:-1], axis=0))


def test_tables_are_interpolated_and_extrapolated():
    nodes, rng = (np.arange(400) / 70) ** 2, np.random.default_rng(1)
    table = np.array([np.log1p(nodes), 1 + 3 * nodes])
    flux = np.concatenate([[-1], nodes, rng.uniform(0, nodes[-1], 100), [50, 5000]]).astype("f4")
    rows, out = ((np.arange(flux.size) % 2) | (flux > nodes[-1])).astype("i2"), np.empty(flux.size)
    solve.look_up(table, 70.0, rows, flux, out)
    expected = np.where(rows, 1 + 3 * np.maximum(flux, 0), np.interp(flux, nodes, table[0]))
    np.testing.assert_allclose(out, expected, rtol=1e-6)


def test_swap_words():
    values = np.arange(0, 65536, 251).astype("u2")
    words = (values.astype("i4") - 32768).astype(">i2").view("u2")
    decode.swap_words(words, 0x8000)
    np.testing.assert_array_equal(words, values)


def test_boxes():
    terms = np.random.default_rng(1).random((3, 7, 9))
    np.testing.assert_allclose(
        box_sum(terms), 25 * ndimage.uniform_filter(terms, (1, 5, 5), mode="constant"), rtol=1e-5
    )


def test_evidence_is_pooled_over_cells_that_the_edges_cut():
    level, gap, variance, n = pixels = np.random.default_rng(1).uniform(0.1, 2, (4, 1, 7, 9))
    sky, noise, tolerance = 0.3, 0.1, variation.Tolerance(0.003, 0.002, 0.01)
    found = variation.Evidence.weigh(pixels, np.array([sky]), np.array([noise]), tolerance)

    def template(source, level):
        return source * (level + sky + variation.BURST) / (2 + 4 * level)

    above, threshold = level - sky, variation.DETECTION_SIGMAS * noise
    source = np.where(above > threshold, above - threshold**2 / above, 0)
    floor = template(noise, sky + noise)
    expected = template(source, level) + floor
    slack = expected * (0.003 * source + 0.002 * level) + 0.01 * floor
    cumulant = variation.GAP_TAIL * expected**3 / variance
    terms = n / variance * [expected * gap, expected**2, cumulant, slack, expected * source]
    cells = np.pad(terms, [(0, 0), (0, 0), (0, 1), (0, 3)]).reshape(5, 1, 2, 4, 3, 4)
    np.testing.assert_allclose(found.terms, cells.sum(axis=(3, 5)), rtol=1e-4)


@pytest.mark.parametrize(
    ("strategy", "drift", "smear"), [("optimal", "frame", 0), ("pc", "row", 0.1)]
)
def test_a_small_count_through_every_kernel(strategy, drift, smear):
    model = CAMERA.replace(smear=smear, serial_cic=0.01, stages=20 if smear else None)
    offsets = np.where(np.arange(24) % 2, 15, -15)
    cube = frames(np.full((6, 130), 0.2), 24, model=model, bias_offsets=offsets)
    cube[10, 2, 60] = 50000
    cube[10, 2, 61:75] += 300
    image = em.count_photons(cube, model, strategy, drift=drift)
    assert_unbiased(image.data, 0.2)
    assert image.meta["EMCOSMIC"] == 1


def test_a_small_calibration():
    model = em.calibrate_gain(frames(0.3, 6, 40, CAMERA.replace(stages=None)), stages=None)
    # About 2900 electrons, each with a relative variance of 2, less those lost in the read noise.
    assert model.response.value == pytest.approx(200, rel=4 * np.sqrt(2 / 2900))
    assert 0.5 < model.errors["response"].value / (200 * np.sqrt(2 / 2900)) < 2
