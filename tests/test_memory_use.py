"""Batches are cut to the memory that a task needs, and saving memory changes no result."""

import astropy.units as u
import numpy as np
import pytest

import emccdproc as em
from emccdproc._calibration import dark_sums
from emccdproc._field.pixels import CUBE_MEMORY, Pixels
from emccdproc._flat import groups, response
from emccdproc._lucky import fourier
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


@pytest.mark.parametrize("light", [0.5, 40])
def test_a_flat_is_the_same_when_made_as_for_large_frames(monkeypatch, light):
    frames = em.simulate_frames(
        light * np.linspace(0.8, 1.2, 45) * np.ones((50, 1)), MODEL, 3000, seed=1
    )
    usual = em.master_flat(frames, MODEL, threads=2)
    monkeypatch.setattr(groups, "LARGE_FRAME", 0)
    monkeypatch.setattr(response, "_BAND_PIXELS", 7 * 45)
    saving = em.master_flat(frames, MODEL, threads=2)
    np.testing.assert_allclose(saving.data, usual.data, rtol=1e-5)
    np.testing.assert_allclose(saving.uncertainty.array, usual.uncertainty.array, rtol=1e-5)


@pytest.mark.parametrize("readout", ["+x", "-y"])
def test_a_calibration_is_the_same_when_made_as_for_large_frames(monkeypatch, readout):
    bias = 500 + 3 * np.sin(np.arange(80) / 5) * np.ones((64, 1))
    camera = MODEL.replace(bias=bias, dark_charge=0.05, readout=readout)
    frames = em.simulate_frames(0, camera, 200, shape=bias.shape, seed=2)
    usual = em.calibrate_gain(frames, readout=readout)
    monkeypatch.setattr(dark_sums, "LARGE_FRAME", 0)
    monkeypatch.setattr(dark_sums, "_SAMPLES_AT_ONCE", 1)
    saving = em.calibrate_gain(frames, readout=readout)
    assert saving.response.value == pytest.approx(usual.response.value, rel=1e-5)
    np.testing.assert_allclose(saving.bias.value, usual.bias.value, atol=0.01)
    assert np.std(saving.bias.value - bias) < 0.3


def test_fourier_selection_is_the_same_when_made_as_for_large_frames(monkeypatch):
    widths = np.random.default_rng(3).uniform(1, 3, 200)
    light = np.array([0.02 + star_field((48, 48), [(24, 24, 1000)], width) for width in widths])
    frames = em.simulate_frames(light, MODEL, len(light), seed=3)
    usual = em.lucky_image(frames, MODEL, guide=(24, 24), selection="fourier").image
    monkeypatch.setattr(fourier, "LARGE_FRAME", 0)
    saving = em.lucky_image(frames, MODEL, guide=(24, 24), selection="fourier").image
    assert np.max(abs(saving.data - usual.data) / usual.uncertainty.array) < 1e-3
    np.testing.assert_allclose(saving.uncertainty.array, usual.uncertainty.array, rtol=1e-3)
