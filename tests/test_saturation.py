"""Saturation, against the simulated truth."""

import numpy as np
import pytest

import emccdproc as em

from .helpers import (
    CAMERA,
    frames,
)


@pytest.mark.parametrize("saturation", [None, 65535])
def test_saturation_after_a_bias_was_subtracted(saturation):
    scene = np.full((16, 16), 0.1)
    scene[4:7, 4:7] = 400
    cube = frames(scene) - np.random.default_rng(1).normal(500, 2, (100, 16, 1))
    with pytest.warns(em.SaturationWarning, match="pile up"):
        image = em.count_photons(cube, CAMERA.replace(bias=0, saturation=saturation))
    np.testing.assert_array_equal(image.mask, scene > 1)


@pytest.mark.parametrize(("dtype", "top"), [("u2", 16383), ("i2", 32767)])
def test_apply_warns_of_saturation(dtype, top):
    with pytest.warns(em.SaturationWarning):
        em.Analogue().apply(np.minimum(frames(200)[0], top).astype(dtype), CAMERA)
