"""The kernels that look for outliers, on arrays small enough to run without the JIT."""

import numpy as np
from scipy import ndimage

from emccdproc._kernels import condition, cosmic


def test_band_sums():
    raw = np.random.default_rng(1).integers(0, 1000, (3, 40)).astype(np.uint16)
    sums = np.empty((3, 2), np.float32)
    cosmic.band_sums(raw, np.array([[0, 8], [20, 36]]), 4, sums)
    expected = [raw[:, np.r_[0:4, 8:12]].sum(axis=1), raw[:, np.r_[20:24, 36:40]].sum(axis=1)]
    np.testing.assert_array_equal(sums.T, expected)


def test_seeds_cores_and_tails():
    cube = np.zeros((9, 5, 40), np.float32)
    cube[:, 4, 35] = 90  # a star
    cube[2, 1, 3], cube[2, 2, 4], cube[2, 1, 4:20] = 100, 30, 2
    cube[6, 3, 30], cube[7, 0, 0] = 50, 10
    stack = condition.Stack.of_samples(cube)
    seeds = cosmic.find_seeds(stack, cube.max(axis=0).ravel(), 18.0, (7.0, 4.0))
    assert np.transpose(np.unravel_index(seeds, cube.shape)).tolist() == [[2, 1, 3], [6, 3, 30]]
    members, starts = cosmic.grow_cores(stack, seeds, 5.0)
    labels = ndimage.label(cube[2] > 5, np.ones((3, 3)))[0]
    assert sorted(members[: starts[1]] - 400) == np.flatnonzero(labels == labels[1, 3]).tolist()
    assert members[starts[1] :].tolist() == [seeds[1]]
    # The tail is 16 pixels long, and is followed as far again and one step more.
    assert cosmic.tail_end(stack, 2, 44, 1.0, 1.0) == 44 + 2 * 16 + 8
