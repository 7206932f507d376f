"""The kernels of speckle interferometry, against plain NumPy."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from emccdproc._kernels import speckle

FRAMES = np.random.default_rng(1).normal(size=(3, 6, 9)).astype("f4")
X = fft.rfft2(FRAMES)
OFFSETS = np.array([(0, 1), (1, 0), (-1, 2)])


def triple_products(transforms):
    products = np.zeros((len(OFFSETS), *transforms.shape[1:]), "c8")
    for product, (vy, vx) in zip(products, OFFSETS, strict=True):
        far = np.roll(transforms, -vy, axis=1)[..., vx:].conj()
        near = transforms[..., : far.shape[2]] * transforms[:, vy, vx, None, None]
        product[:, : far.shape[2]] = np.sum(near * far, axis=0)
    return products


def test_power_and_cross_phase():
    total, power, odd = (np.ones(X.shape[1:], kind) for kind in ("c8", "f4", "f4"))
    speckle.add_power(X, total, power)
    speckle.add_cross_phase(X, other := fft.rfft2(FRAMES**2), odd)
    assert_allclose(total, 1 + X.sum(axis=0), atol=1e-4)
    assert_allclose(power, 1 + np.sum(abs(X) ** 2, axis=0), rtol=1e-5)
    assert_allclose(odd, 1 + np.sum(X * other.conj(), axis=0).imag, atol=1e-3)


def test_smooth_and_square():
    speckle.smooth_and_square(FRAMES, out := np.empty_like(FRAMES), np.empty(11, "f4"))
    weights = np.outer([1, 2, 1], [1, 2, 1])[None] / 16
    assert_allclose(out, ndimage.convolve(FRAMES, weights, mode="nearest") ** 2, atol=1e-6)


def test_bispectrum():
    total = np.zeros((len(OFFSETS), 2, *X.shape[1:]), "f4")
    speckle.add_bispectrum(X.real.copy(), X.imag.copy(), OFFSETS, total)
    assert_allclose(total[:, 0] + 1j * total[:, 1], triple_products(X), atol=1e-3)


def test_exact_closure_phases_give_the_phases_back():
    truth = X[0] / abs(X[0])
    known = np.s_[[0, 0, 1, -1], [0, 1, 0, 0]]
    phasors = np.zeros_like(truth)
    phasors[known] = truth[known]
    closures = triple_products(truth[None])
    order = np.flatnonzero(phasors == 0)
    agreement = speckle.relax_phases(closures, OFFSETS, order, phasors)
    assert_allclose(phasors, truth, atol=1e-4)
    assert agreement >= len(order)
