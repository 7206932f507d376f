"""The kernels that undo smear and sum darks, against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import signal

from emccdproc._detector.smear import Smear
from emccdproc._kernels import condition, histogram
from emccdproc._preprocess.batch import Batch

from .helpers import gamma_frames


@pytest.mark.parametrize("nx", [5, 60])
@pytest.mark.parametrize(
    ("shares", "response"),
    [
        ((0.2,), [0.8, 0.2]),
        ((0.01,), [0.99, 0.01]),
        ((-0.13,), [1, -0.13]),
        ((0.05, 0.03, 0.02, 0.01, 0.01), [0.88, 0.05, 0.03, 0.02, 0.01, 0.01]),
    ],
)
def test_smear_is_undone_by_the_inverse_filter(shares, response, nx):
    raw = gamma_frames(1, (2, 3, nx))
    bias, drift = np.full((3, nx), 500, "f4"), np.arange(6, dtype="f4").reshape(2, 3)
    stack = Batch(raw, bias, drift, np.zeros((0, 0, 0), bool), Smear(shares)).stack()
    expected = signal.lfilter([1], response, raw - 500.0 - drift[..., None])
    rows = condition.condition_rows(stack, np.arange(6), 0.0)
    np.testing.assert_allclose(rows, expected.reshape(6, nx), atol=0.02)
    # A span may start anywhere and cross rows, whatever room it is given.
    for start, room in ((3, nx), (nx - 2, 4 * nx), (nx + nx // 2, nx + 9)):
        out = np.empty(3 * nx - 1 - start, "f4")
        condition.condition_span(stack, 1, start, 3 * nx - 1, 0.0, out, np.empty(room, "f4"))
        np.testing.assert_allclose(out, expected[1].ravel()[start:-1], atol=0.02)


@pytest.mark.parametrize("shares", [(0.2,), (-0.05, -0.03, -0.02, -0.01)])
@pytest.mark.parametrize(
    ("nx", "start", "drift_rows"), [(5, 7, 1), (40, 0, 4), (40, 43, 4), (40, 30, 1)]
)
def test_four_frames_at_once_are_as_one_by_one(shares, nx, start, drift_rows):
    raw, rng = gamma_frames(1, (5, 4, nx)), np.random.default_rng(1)
    bias, drift = rng.normal(500, 3, (4, nx)).astype("f4"), rng.random((5, drift_rows), "f4")
    stack = Batch(raw, bias, drift, np.zeros((0, 0, 0), bool), Smear(shares)).stack()
    work, peak = np.full((8, 256), 9e9, "f4"), np.zeros(4 * nx - start - 2, "f4")
    condition.restore_four(stack, 1, start, peak, work)
    expected = condition.condition_rows(stack, np.arange(4, 20), 0.0).reshape(4, -1)
    np.testing.assert_allclose(work[:4, : peak.size], expected[:, start:-2], atol=1e-3)
    np.testing.assert_array_equal(peak, raw[1:].max(axis=0).ravel()[start:-2])


def test_lagged_products():
    first, second = np.random.default_rng(1).normal(size=(2, 2100)).astype("f4")
    lags, sums = np.array([0, 3, -70, 2099, -3000]), np.zeros(5)
    histogram.add_lagged_products(first, second, lags, sums)
    whole = np.correlate(second, first, "full")
    np.testing.assert_allclose(sums, [*whole[lags[:4] + 2099], 0], atol=1e-3)


def test_dark_samples():
    samples = np.random.default_rng(1).uniform(-2, 9, (3, 4, 5)).astype("f4")
    samples[0, 0, 0] = np.nan
    roles, score = np.full((2, 4, 5), histogram.FITTED, np.uint8), np.arange(12.0) ** 2
    roles[1, 3] = histogram.BIAS_ONLY
    counts, per_pixel = np.zeros(12, np.int64), np.zeros((3, 2, 4, 5))
    neighbours = np.zeros((2, histogram.N_COLUMNS))
    histogram.add_dark_samples(
        samples, 1, roles, (-2.0, 1.0, 4.0), score, (counts, *per_pixel, neighbours)
    )
    fitted = np.where(roles[[1, 0, 1]] == histogram.FITTED, samples, np.nan)
    np.testing.assert_array_equal(counts, np.histogram(fitted, np.arange(-2.5, 10))[0])
    terms = np.array([samples * 0 + 1, np.rint(samples + 2) ** 2, np.maximum(samples - 4, 0)])
    np.testing.assert_allclose(per_pixel[:, 0], terms[:, 1], rtol=1e-6)
    np.testing.assert_allclose(per_pixel[:, 1], np.nansum(terms[:, ::2], axis=1), rtol=1e-6)
    heights = np.maximum(fitted - 4, 0) * (fitted < 8.5)
    halo = heights[..., 1:-1] * (fitted[..., 2:] + fitted[..., :-2]) / 2
    assert neighbours[0, histogram.HALO] == pytest.approx(np.nansum(halo), rel=1e-5)
