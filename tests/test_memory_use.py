"""Batches are cut to the memory that a task needs."""

import astropy.units as u
import pytest

import emccdproc as em
from emccdproc._field.pixels import CUBE_MEMORY, Pixels
from emccdproc._observation import Observation
from emccdproc._photometry.field import Field
from emccdproc._photometry.matching import Request
from emccdproc._photometry.run import learn_field
from emccdproc._preprocess.memory import MemoryUse
from emccdproc._preprocess.options import Options
from emccdproc._preprocess.preprocessor import Preprocessor
from emccdproc._simulation.scenes import star_field

MODEL = em.EMGainModel(response=200, read_noise=10, bias=500)


@pytest.mark.parametrize("shape", [(8, 8), (32, 32), (64, 2048), (512, 512), (1024, 1024)])
def test_a_batch_fits_in_the_memory_of_a_thread(shape):
    plain = Preprocessor(MODEL, shape, u.adu, Options())
    size = plain.sized_for(MemoryUse(per_sample=6, per_frame=1000)).batch_size
    assert 40e6 < size * (6 * shape[0] * shape[1] + 1000) <= 52e6
    assert size < plain.batch_size
    assert plain.sized_for(MemoryUse(per_sample=1e9)).batch_size == 8


def test_large_frames_come_in_short_cubes_but_a_full_one_is_learnt_from():
    light = 0.02 + star_field((512, 512), [(256, 256, 20_000)], 1.2)
    frames = em.simulate_frames(light, MODEL.replace(response=20), 80, seed=1)
    observation = Observation.of(frames, MODEL.replace(response=20), {})
    field = Field(Pixels.of(observation, CUBE_MEMORY), Request())
    assert [len(cube) for cube in learn_field(field, observation)] == [32, 32, 16]
    assert field.n_first_frames == 64
