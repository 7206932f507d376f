"""Saturation, against the simulated truth."""

import warnings

import numpy as np
import pytest

import emccdproc as em
from emccdproc._estimator.censored import restore_flux

from .helpers import (
    CAMERA,
    frames,
)
from .sky import MODEL, camera, in_small_batches, plain_mean, star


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


def jittering_star(flux=600, n=600):
    a, b, c = np.random.default_rng(1).normal(size=(3, n, 1, 1))
    return flux * star(24, 12 + 0.5 * a, 12 + 0.5 * b, 3 + 0.45 * c)


def through_register(light, shape_of_output, n_frames=300):
    """Frames from a register whose output, in adu, is bent before the read noise is added."""
    rng = np.random.default_rng(1)
    output = 200 * rng.gamma(rng.poisson(light, (n_frames, *light.shape[-2:])))
    return np.rint(shape_of_output(output) + rng.normal(500, 10, output.shape)).astype(np.uint16)


@pytest.mark.parametrize("saturation", [None, 16383])
@pytest.mark.parametrize(("batch", "frames_per_bin"), [(600, None), (8, None), (16, 100)])
def test_rare_clipping_is_restored_and_flagged(monkeypatch, saturation, batch, frames_per_bin):
    whole = camera(jittering_star())
    cube = np.minimum(whole, 16383)
    in_small_batches(monkeypatch, cube, batch)
    with pytest.warns(em.SaturationWarning, match=" 0 of them"):
        image = em.count_photons(
            cube, MODEL.replace(saturation=saturation), frames_per_bin=frames_per_bin
        )
    assert not image.mask.any()
    data, flags = image.data.reshape(-1, 24, 24), image.flags.reshape(-1, 24, 24)
    clipped = (cube == 16383).reshape(len(data), -1, 24, 24).any(axis=1)
    assert (flags[clipped] & em.PixelFlag.SATURATED).all()
    assert np.count_nonzero(flags & em.PixelFlag.SATURATED) <= clipped.sum() + 3
    core = clipped.any(axis=0)
    truth, plain = plain_mean(whole)[core].sum(), plain_mean(cube)[core].sum()
    assert abs(data.mean(axis=0)[core].sum() - truth) < 0.7 * (truth - plain)


@pytest.mark.parametrize(
    "light",
    [
        lambda rng, shape: 50 * rng.lognormal(0, 0.3, shape),
        lambda rng, shape: 70 * np.exp(-rng.exponential(0.3, shape)),
        lambda rng, shape: 72.0 * (rng.random(shape) < 0.5),
        lambda rng, shape: rng.exponential(20, shape),
        lambda rng, shape: 1 + 200 * (rng.random(shape) < 0.03),
    ],
    ids=["scintillation", "jitter", "on and off", "speckle", "pulses"],
)
def test_restoring_varying_light_beats_the_plain_mean_and_has_a_fair_error(light):
    rng = np.random.default_rng(1)
    light = light(rng, (1000, 100))
    samples, truth = rng.gamma(rng.poisson(light)), light.mean(axis=0)
    clipped, saturated = np.minimum(samples, 80).mean(axis=0), (samples >= 80).sum(axis=0)
    restored = restore_flux(clipped, 80, saturated, np.full(100, 1000))
    assert abs(np.mean(restored.flux - truth)) < abs(np.mean(clipped - truth))
    variance = np.mean(restored.variance + 2 * truth / 1000)
    assert 0.3 < np.sqrt(np.mean((restored.flux - truth) ** 2) / variance) < 1.5


def test_a_register_that_fills_is_found_under_the_read_noise():
    light = 1200 * star(24, 12, 12, 3)
    cube = through_register(light, lambda output: np.minimum(output, 20000))
    with pytest.warns(em.SaturationWarning, match=r"saturates at 20(499|50[01]) adu"):
        image = em.count_photons(cube, MODEL)
    assert np.argwhere(image.mask).tolist() == [[12, 12]]
    near = (light > 70) & ~image.mask
    assert (image.flags[near] & em.PixelFlag.SATURATED).all()
    assert not (image.flags[light < 40] & em.PixelFlag.SATURATED).any()
    pulls = (image.data - light)[near] / image.uncertainty.array[near]
    assert np.abs(pulls).max() < 3.5


def test_a_register_that_fills_gradually_is_found_from_the_missing_variance():
    light = 1500 * star(24, 12, 12, 3)
    cube = through_register(light, lambda output: 25000 * np.tanh(output / 25000))
    with pytest.warns(em.SaturationWarning, match="register is full there\\."):
        image = em.count_photons(cube, MODEL)
    loses = 125 * np.tanh(light / 125) < 0.93 * light
    assert (image.flags[loses] & em.PixelFlag.SATURATED).all()
    assert image.mask[12, 12]
    assert not (image.flags[light < 20] & em.PixelFlag.SATURATED).any()


@pytest.mark.parametrize("scale", [0.7, 1, 1.3])
@pytest.mark.parametrize("light", [1200 * star(24, 12, 12, 3), np.full((24, 24), 100.0)])
def test_bright_light_alone_is_no_saturation(scale, light):
    cube = through_register(light, lambda output: scale * output)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.ModelMismatchWarning)
        image = em.count_photons(cube, MODEL, "analogue")
    assert not (image.flags & em.PixelFlag.SATURATED).any()


@pytest.mark.parametrize("top", [16383, 65535])
def test_one_saturated_hit_never_masks_a_pixel(top):
    cube = camera(np.full((24, 24), 0.05), 50)
    cube[20, 10:12, 10:12] = top
    clean = em.count_photons(cube, MODEL)
    assert not clean.mask.any()
    assert clean.data[10:12, 10:12].max() < 0.3
    with pytest.warns(em.SaturationWarning, match=" 0 of them"):
        kept = em.count_photons(cube, MODEL, "analogue", cosmic_rays=False)
    assert not kept.mask.any()
