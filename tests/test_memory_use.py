"""Batches are cut to the memory that a task needs."""

import astropy.units as u
import pytest

import emccdproc as em
from emccdproc._preprocess.memory import MemoryUse
from emccdproc._preprocess.options import Options
from emccdproc._preprocess.preprocessor import Preprocessor

MODEL = em.EMGainModel(response=200, read_noise=10, bias=500)


@pytest.mark.parametrize("shape", [(8, 8), (32, 32), (64, 2048), (512, 512), (1024, 1024)])
def test_a_batch_fits_in_the_memory_of_a_thread(shape):
    plain = Preprocessor(MODEL, shape, u.adu, Options())
    size = plain.sized_for(MemoryUse(per_sample=6, per_frame=1000)).batch_size
    assert 40e6 < size * (6 * shape[0] * shape[1] + 1000) <= 52e6
    assert size < plain.batch_size
    assert plain.sized_for(MemoryUse(per_sample=1e9)).batch_size == 8
