import numpy as np
import pytest

import emccdproc as em
from emccdproc import theory

from .helpers import CAMERA, IDEAL, STRATEGIES, frames

MU = np.array([0.01, 0.1, 0.5, 1, 2, 5, 10, 20])
# Computed apart from this package, for no read noise in the exponential limit.
PP_MEAN = [1.7199, 1.6854, 1.5551, 1.4337, 1.2803, 1.1127, 1.0525, 1.0255]
PP_CORRECTED = [1.0141, 1.0142, 1.0097, 0.9998, 0.9863, 1.0028, 1.0309, 1.0248]
PP_ENF = [1.1450, 1.1375, 1.1141, 1.1056, 1.1322, 1.2605, 1.3424, 1.3797]
PP_MISFIT = [1.452, 1.426, 1.330, 1.245, 1.145, 1.058, 1.031, 1.016]
PP_NOISE = [1.1477, 1.1631, 1.2262, 1.2908, 1.3721, 1.4216, 1.4179, 1.4157]
PC_NOISE = [1.0025, 1.0255, 1.1391, 1.3108, 1.7873, 5.4298, 46.93]
LIMIT = [1.0025, 1.0243, 1.1084, 1.1880, 1.2852, 1.3721, 1.3953, 1.4051]
NOISY_LIMIT = {
    50: [1.040, 1.055, 1.129, 1.201, 1.287, 1.366, 1.387, 1.397],
    20: [1.095, 1.096, 1.156, 1.218, 1.295, 1.366, 1.387, 1.397],
    5: [1.385, 1.292, 1.271, 1.291, 1.327, 1.372, 1.389, 1.397],
    2: [2.146, 1.717, 1.490, 1.432, 1.401, 1.394, 1.398, 1.401],
}


def test_table_1():
    table = [
        0.7140,
        1.8922,
        2.9336,
        3.9514,
        4.9616,
        5.9682,
        6.9728,
        7.9763,
        8.9790,
        9.9811,
        10.9828,
    ]
    np.testing.assert_allclose(em.PoissonProbability.crossings(11), table, atol=6e-5)


def test_reference_columns():
    mean = theory.response("pp", IDEAL, MU)
    np.testing.assert_allclose(mean / MU, PP_MEAN, atol=2e-4)
    np.testing.assert_allclose(theory.excess_noise_factor("pp", IDEAL, MU), PP_ENF, atol=2e-4)
    np.testing.assert_allclose(theory.misfit("pp", IDEAL, MU), PP_MISFIT, atol=1e-3)
    np.testing.assert_allclose(theory.noise_factor("pp", IDEAL, MU), PP_NOISE, atol=2e-4)
    np.testing.assert_allclose(theory.noise_factor("pc", IDEAL, MU[:-1]), PC_NOISE, rtol=3e-4)
    np.testing.assert_allclose(theory.noise_limit(IDEAL, MU), LIMIT, atol=2e-4)
    paper = em.PhotometricCorrector("pp", IDEAL, method="paper").correct(mean[None], n_frames=10**6)
    np.testing.assert_allclose(paper.data[0] / MU, PP_CORRECTED, atol=2e-4)


def test_analogue_in_closed_form():
    np.testing.assert_allclose(theory.noise_factor("analogue", IDEAL, MU), np.sqrt(2))
    np.testing.assert_allclose(theory.misfit("analogue", IDEAL, MU), 1)
    assert theory.misfit("pp", IDEAL, 0.1, rescaled=True) < 0.4


@pytest.mark.parametrize("ratio", NOISY_LIMIT)
def test_optimal_is_at_the_limit_and_never_worse(ratio):
    model = em.EMGainModel(response=10 * ratio, em_gain=2000, read_noise=10)
    limit, optimal = theory.noise_limit(model, MU), theory.noise_factor("optimal", model, MU)
    np.testing.assert_allclose(limit, NOISY_LIMIT[ratio], atol=2e-3)
    assert np.all((optimal > 0.9995 * limit) & (optimal < 1.01 * limit))
    for other in STRATEGIES[:-1]:
        assert np.all(optimal < 1.007 * theory.noise_factor(other, model, MU))


@pytest.mark.parametrize("strategy", [*STRATEGIES, em.Optimal(steady=False)], ids=str)
def test_noise_factor_is_what_counting_gives(strategy):
    scatter = em.count_photons(frames(0.3, 200, 128), CAMERA, strategy).data.std()
    predicted = theory.noise_factor(strategy, CAMERA, 0.3) * np.sqrt(0.3 / 200)
    assert scatter == pytest.approx(predicted, rel=4 / np.sqrt(2 * 128**2))


def test_plan_predicts_a_simulated_observation():
    model = CAMERA.replace(dark_charge=0.02)
    table = theory.plan(model, 10, duration=5, background=2, frame_rates=[1, 40, 4000])
    assert table.meta["strategy"] == "optimal"
    assert table.meta["frame_rate"].value == 40
    image = em.count_photons(frames(12 / 40, 200, 128, model), model)
    assert 0.25 / image.data.std() == pytest.approx(
        table["optimal"][1], rel=4 / np.sqrt(2 * 128**2)
    )
    assert theory.plan(model, 1e4, frame_rates=[1, 1000])["optimal"][0] == 0  # saturated


@pytest.mark.parametrize(
    "call",
    [
        lambda: theory.noise_limit(CAMERA, 0),
        lambda: theory.response("best", CAMERA, 1),
        lambda: theory.plan(CAMERA, -1),
        lambda: theory.plan(CAMERA, 1, frame_rates=[100], dead_time=0.1),
        lambda: theory.plan(CAMERA, 1e9, frame_rates=[1]),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(em.EMCCDError):
        call()
