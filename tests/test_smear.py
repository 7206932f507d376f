"""Serial smear, against the simulated truth."""

import numpy as np
import pytest

import emccdproc as em

from .helpers import (
    CAMERA,
    STRATEGIES,
    assert_unbiased,
    frames,
)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("response", "readout"), [(200, "+x"), (33, "-y")])
def test_smear(strategy, response, readout):
    model = CAMERA.replace(response=response, smear=0.16, readout=readout)
    scene = np.where(np.indices((96, 96)).sum(axis=0) % 4 == 0, 0.8, 0.05)
    image = em.count_photons(frames(scene, 300, model=model), model, strategy)
    assert_unbiased(image.data[scene > 0.1], 0.8, 0.005)
    assert_unbiased(image.data[scene < 0.1], 0.05, 0.005)
    # Narrow lines keep their errors to themselves.
    for part, tolerance in ((scene > 0, 0.05), (scene > 0.1, 0.1), (scene < 0.1, 0.1)):
        error = np.sqrt(np.mean(image.uncertainty.array[part] ** 2))
        assert np.std((image.data - scene)[part]) == pytest.approx(error, rel=tolerance)
