"""The kernels behind drift, orientation and fixed masks, against plain NumPy. All is small."""

import numpy as np
import pytest

import emccdproc as em
from emccdproc._detector.model import conditioned_detector
from emccdproc._estimator.sums import PixelSums
from emccdproc._preprocess.batch import Batch
from emccdproc._preprocess.drift_cells import Cells, band_spans
from emccdproc._preprocess.geometry import orient, oriented_copy
from emccdproc._preprocess.nonlinearity import Linearizer
from emccdproc._preprocess.zero_peak import windows

from .helpers import CAMERA, gamma_frames


@pytest.mark.parametrize("masked", [False, True])
def test_window_moments(masked):
    raw, detector = gamma_frames(0.7, (2, 6, 9)), conditioned_detector(CAMERA)
    raw[0, 2, 3] = 400
    mask = np.broadcast_to(np.eye(6, 9, dtype=bool) & masked, raw.shape)
    drift = np.array([[1], [-2]], "f4")
    batch = Batch(raw, np.full((6, 9), 500, "f4"), drift, mask if masked else mask[:0].copy())
    cells = Cells(
        batch, band_spans((1, 5, 2, 8), 9, 2, 99), np.arange(2), 3.0, detector, 0.0, lit=True
    )

    x = (raw - 503.0 - drift[..., None])[:, 1:5, 2:8][~mask[:, 1:5, 2:8]]
    near, far, depth = windows(detector)
    terms = [
        (1 - u**2) ** 2 * u**k for u in np.clip([x / near, x / far - 1], -1, 1) for k in range(4)
    ]
    expected = np.sum([*terms, x == x, x < -depth], axis=1)
    np.testing.assert_allclose(cells.total(), expected, atol=1e-4)


@pytest.mark.parametrize("region", [(0, 40, 0, 300), (3, 37, 10, 290), (5, 25, 0, 20)])
@pytest.mark.parametrize("wanted", [100, 2000, 10**6])
def test_sampled_spans_stay_in_their_bands_and_never_repeat_a_pixel(region, wanted):
    y0, y1, x0, x1 = region
    for pattern in band_spans(region, 300, 3, wanted):
        y, x = np.divmod(np.concatenate([np.arange(*run) for run in pattern.reshape(-1, 2)]), 300)
        assert len(set(zip(y, x, strict=True))) == y.size
        assert np.all((y >= y0) & (y < y1) & (x >= x0) & (x < x1))
        assert np.ptp(y.reshape(3, -1), axis=1).max() < (y1 - y0) / 3


@pytest.mark.parametrize("readout", ["+x", "-x", "+y", "-y"])
@pytest.mark.parametrize("shape", [(2, 36, 5), (1, 7, 3)])
def test_orientation(readout, shape):
    cube = gamma_frames(20, shape)
    turned = oriented_copy(cube, readout)
    assert turned.flags.c_contiguous
    np.testing.assert_array_equal(turned, orient(cube, readout))
    fixed = oriented_copy(np.broadcast_to(cube[0] > 4000, (5, *shape[1:])), readout)
    assert fixed.strides[0] == 0
    np.testing.assert_array_equal(fixed[3], orient(cube[0] > 4000, readout))


@pytest.mark.parametrize("strategy", [em.Optimal(), em.PhotonCounting()])
def test_a_fixed_mask_gives_the_sums_of_the_same_mask_in_every_frame(strategy):
    raw, features = gamma_frames(1, (9, 3, 4)), strategy._features(CAMERA)
    fixed, results = np.broadcast_to(np.eye(3, 4, dtype=bool), raw.shape), []
    for mask in (fixed, fixed.copy()):
        sums, highest = PixelSums.empty(features, 12), np.zeros(12, "f4")
        for one in (fixed[:0].copy(), mask):
            batch = Batch(raw, np.full((3, 4), 500, "f4"), np.zeros((9, 1), "f4"), one)
            sums.add(features, batch, slice(None), highest)
        results.append(np.vstack([sums.sums, sums.extras["lost"], highest]))
    np.testing.assert_array_equal(*results)
    assert results[0][-2].sum() == 27


def test_linearize():
    table = em.NonLinearity([100, 3000, 9000], [0.98, 1, 1.1])
    raw, bias = gamma_frames([0.1, 5, 30, 90], (3, 2, 4)), np.full((2, 4), 500, "f4")
    batch = Batch(raw, bias, np.zeros((3, 1), "f4"), np.zeros((0, 0, 0), bool), saturation=8000)
    Linearizer(table, 500.0).apply(batch)
    np.testing.assert_allclose(batch.raw, 500 + table.correct(raw - bias), rtol=1e-5)
    assert batch.saturation == pytest.approx(500 + 7500 * 1.075, rel=1e-5)


@pytest.mark.parametrize("drift", ["frame", "row"])
def test_a_far_level_is_found(drift):
    cube = gamma_frames(0.1, (4, 4, 300), bias=np.array([500, 560, 470, 503])[:, None, None])
    image = em.count_photons(cube, CAMERA, "analogue", drift=drift, cosmic_rays=False)
    assert image.meta["EMDRIFT"] == pytest.approx(8.25, abs=0.8)
