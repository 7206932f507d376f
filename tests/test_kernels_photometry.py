"""The photometry's kernels on tiny frames, so that these also run without the compiler."""

import numpy as np
import pytest
from emccdproc._photometry.pixels import Pixels, Workspace

import emccdproc as em
from emccdproc._io import open_frames
from emccdproc._observation import Observation

from .star_runs import Night, camera, measure


@pytest.mark.parametrize(("readout", "trim"), [("+x", None), ("-y", "[2:6, 3:7]")])
def test_the_cube_holds_the_preprocessor_s_samples(readout, trim):
    rng = np.random.default_rng(1)
    frames = np.ma.array(rng.integers(490, 700, (5, 8, 9)), mask=rng.random((5, 8, 9)) < 0.1)
    stream, model = open_frames(frames), camera(readout=readout, smear=0.1)
    observation = Observation.of(stream, model, {"trim": trim, "drift": None})
    preprocessor = observation.preprocessor
    batch = preprocessor.prepare(next(stream.batches(5)).read())
    cube = Pixels.of(observation).read(batch, Workspace())
    np.testing.assert_allclose(cube.samples, preprocessor.samples(batch), atol=1e-3)


@pytest.mark.parametrize("uneven", [False, True])
def test_two_stars_under_a_cloud(uneven):
    clear = np.array([1, 1, 0, 0, 1, 1, 1, 1.0])
    night = Night([(6, 9, 1000), (11, 7, 2000)], 8, shape=(18, 24), fwhm=2.0, clear=clear)
    flat = np.linspace(0.9, 1.1, 24) * np.ones((18, 1)) if uneven else None
    curve = measure(
        night, night.frames(flat=flat if uneven else 1), flat=flat, drift=None, follow_gain=False
    )
    assert np.abs((curve["flux"].value - night.flux(0)) / curve["flux_err"].value).max() < 4
    assert curve["flags"][2] == em.LightCurveFlag.NO_COMPARISON
