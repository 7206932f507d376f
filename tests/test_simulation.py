import numpy as np
import pytest
from scipy import stats

import emccdproc as em

from .helpers import CAMERA, assert_unbiased, frames, through_stages


def test_matches_the_stage_by_stage_register():
    model = em.EMGainModel(em_gain=200, conversion_gain=2, read_noise=3, bias=100, stages=20)
    rng = np.random.default_rng(1)
    slow = through_stages(rng.poisson(0.8, 100_000), 200, 20, rng) / 2 + rng.normal(100, 3, 100_000)
    fast = frames(0.8, 100, 32, model).ravel()
    assert stats.ks_2samp(fast, np.rint(slow)).pvalue > 1e-3
    assert (
        stats.ks_2samp(
            frames(0.8, 100, 32, model.replace(stages=None)).ravel(), np.rint(slow)
        ).pvalue
        < 1e-6
    )


@pytest.mark.parametrize("stages", [None, 604])
@pytest.mark.parametrize("flux", [0.1, 20, 150])
def test_moments(flux, stages):
    model = CAMERA.replace(dark_charge=0.05, serial_cic=0.2, stages=stages)
    samples = frames(flux, 200, 32, model) - 500.0
    serial = 0.2 * 200 / np.log(500)  # events spread evenly over the logarithm of the gain
    assert_unbiased(samples, (flux + 0.05) * 200 + serial, 1e-3)
    variance = model.excess_noise_factor**2 * (flux + 0.05) * 200**2 + 200 * serial + 100
    assert_unbiased((samples - samples.mean()) ** 2, variance, 2e-3)


def test_a_seed_gives_the_same_frames_on_any_threads():
    one, three = (frames(0.1, 40, 128, seed=5, threads=n, cosmic_ray_rate=0.2) for n in (1, 3))
    np.testing.assert_array_equal(one, three)
    assert not np.array_equal(one, frames(0.1, 40, 128, seed=6))
    assert len({frame.tobytes() for frame in one}) == 40


def test_effects():
    scene = np.zeros((4, 6))
    scene[1, 2] = 50
    model = CAMERA.replace(smear=0.2, readout="-y", saturation=12000)
    cube = em.simulate_frames(
        scene, model, 400, seed=1, bias_offsets=7, overscan_columns=2, exposure=0.5
    )
    assert (cube.shape, cube.dtype, cube.unit, cube.meta["EXPTIME"]) == (
        (400, 4, 8),
        np.uint16,
        "adu",
        0.5,
    )
    assert cube.data.max() == 12000
    assert_unbiased(cube.data[:, 0, 2], 507 + 0.2 * 50 * 200)
    assert_unbiased(cube.data[:, 2:], 507)
    speckled = (frames(5, 200, speckle=1) - 500.0) / 200
    assert_unbiased((speckled - 5) ** 2, 2 * 5 + 25, 0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"flux": -1},
        {"flux": np.nan},
        {"flux": [1, 2]},
        {"flux": np.ones((3, 2, 2))},
        {"flux": np.ones((2, 2)), "shape": (3, 3)},
        {"n_frames": 0},
        {"model": "camera"},
        {"bias_offsets": [1, 2]},
        {"shape": 4},
        {"seed": -1},
        {"cosmic_ray_rate": 1e7},
        {"model": CAMERA.replace(serial_cic=1e9)},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(em.EMCCDError):
        em.simulate_frames(**({"flux": 1, "model": CAMERA, "n_frames": 5} | options))


@pytest.mark.parametrize(("flux", "cause"), [(1e15, "too high"), (np.inf, "finite"), (-1, "negat")])
def test_a_refused_flux_is_told_its_cause(flux, cause):
    with pytest.raises(em.EMCCDError, match=cause):
        em.simulate_frames(flux, CAMERA, 5)


@pytest.mark.parametrize(("smear", "tail"), [(-0.1, ()), (0.15, (0.05, 0.02))])
def test_serial_smear_of_either_sign_and_its_tail(smear, tail):
    scene = np.zeros((2, 8))
    scene[:, 5] = 20
    model = CAMERA.replace(smear=smear, smear_tail=tail, readout="-x", bias=2000)
    electrons = (frames(scene, 2000, model=model).mean(axis=(0, 1)) - 2000) / 200
    expected = 20 * np.pad([1 - max(smear, 0) - sum(tail), smear, *tail], (2, 4 - len(tail)))[::-1]
    np.testing.assert_allclose(electrons, expected, rtol=0.02, atol=0.004)
