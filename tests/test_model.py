import pickle
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import emccdproc as em

from .helpers import CAMERA, frames, through_stages

FIXTURES = Path(__file__).parent / "data"


def test_any_two_gains_give_the_third():
    model = em.EMGainModel(em_gain=1000, conversion_gain=5, read_noise=50 * u.electron)
    assert model.response == 200 * u.adu / u.electron
    assert model.read_noise == 10 * u.adu
    assert em.EMGainModel(response=200, conversion_gain=5, read_noise=1).em_gain == 1000
    assert em.EMGainModel(response=200, em_gain=1000, read_noise=1).conversion_gain.value == 5
    assert model.replace(em_gain=500).response.value == 100
    assert model.replace(response=100).em_gain == 500
    assert model.replace(conversion_gain=2).response.value == 200


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"response": None}, "either response"),
        ({"response": -1}, "more than 0"),
        ({"response": np.nan}, "finite"),
        ({"response": 3 * u.s}, "must be in"),
        ({"em_gain": 100, "conversion_gain": 5}, "only two"),
        ({"conversion_gain": 0.001}, "below 1"),
        ({"read_noise": 5 * u.electron}, "needs a conversion_gain"),
        ({"bias": [1, 2]}, "2-D map"),
        ({"stages": 2.5}, "whole number"),
        ({"stages": 3}, "cannot reach"),
        ({"smear": 0.5}, "at most"),
        ({"smear": -0.5}, "at most"),
        ({"smear": 0.2, "smear_tail": [0.2, 0.1]}, "cannot be undone"),
        ({"smear_tail": 0.1}, "list of"),
        ({"noise_shape": [1, 0, 1]}, "rows of three"),
        ({"noise_shape": [[1, 0, 1], [1, 0, 0]]}, "more than 0"),
        ({"noise_shape": [[1, 0, 1], [1, 0, 0.001]]}, "No width"),
        ({"code_step": 2.5}, "whole number"),
        ({"missing_codes": [[7.5, 8, 0.5]]}, "whole numbers"),
        ({"missing_codes": [[7, 8, 0.6], [9, 8, 0.6]]}, "add up"),
        ({"row_time": 0}, "more than 0"),
        ({"transfer": "up"}, "transfer"),
        ({"intervals": {"response": [2, 1]}}, "lower first"),
        ({"readout": "left"}, "readout"),
        ({"bias": 500, "saturation": 400}, "above the bias"),
        ({"errors": {"colour": 1}}, "the names are"),
        ({"meta": {"a": [1]}}, "plain numbers"),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises(em.EMCCDError, match=message) as caught:
        em.EMGainModel(**({"response": 200, "read_noise": 10} | change))
    assert isinstance(caught.value, ValueError)


def test_immutable():
    bias = np.full((2, 2), 500.0)
    model = CAMERA.replace(bias=bias)
    bias[0, 0] = 0
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert copy == model != CAMERA
        assert np.all(copy.bias.value == 500)
        with pytest.raises(AttributeError, match="immutable"):
            copy.smear = 0.1
        with pytest.raises(ValueError, match="read-only"):
            copy.bias[0, 0] = 1 * u.adu


def test_exact_register_reference_values():
    gain = 1.015**591
    model = em.EMGainModel(em_gain=gain, conversion_gain=1, read_noise=0, stages=591)
    assert gain == pytest.approx(6628.74, abs=0.01)
    assert model.excess_noise_factor**2 == pytest.approx(1.97030, abs=1e-5)
    assert 1 - model.sf(0.1 * gain, electrons=1) == pytest.approx(0.0914, abs=1e-4)
    limit = model.replace(stages=None)
    assert 1 - limit.sf(0.1 * gain, electrons=1) == pytest.approx(1 - np.exp(-0.1), abs=1e-5)


def test_exponential_limit_has_the_closed_forms():
    model, x = em.EMGainModel(response=100, read_noise=0, stages=None), np.arange(20.0, 1500, 37)
    for n in (1, 3, 12):
        np.testing.assert_allclose(
            model.sf(x, electrons=n), stats.gamma.sf(x, n, scale=100), atol=1e-6
        )
    for mu in (0.2, 3):
        z = 2 * np.sqrt(mu * x / 100)
        density = np.exp(-mu - x / 100) * np.sqrt(mu / (100 * x)) * special.i1(z)
        np.testing.assert_allclose(model.pdf(x, mu), density, rtol=1e-3, atol=1e-9)


def test_pdf_matches_a_stage_by_stage_simulation():
    rng, size, stages = np.random.default_rng(1), 200_000, 60
    electrons = rng.poisson(0.5, size)
    for _ in range(stages):
        electrons = through_stages(electrons, 300 ** (1 / stages), 1, rng) + rng.poisson(
            0.3 / stages, size
        )
    samples = np.rint(electrons / 10 + rng.normal(0, 2, size))
    model = em.EMGainModel(
        em_gain=300, conversion_gain=10, read_noise=2, serial_cic=0.3, stages=stages
    )
    values = np.arange(-6, 130)
    counts, expected = (
        np.array([np.sum(samples == v) for v in values]),
        size * model.pdf(values, 0.5),
    )
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), len(values)) > 1e-3


@given(st.floats(3, 300), st.floats(0.5, 20), st.floats(0, 4), st.sampled_from([None, 604]))
def test_pdf_has_the_right_moments(gain, noise, flux, stages):
    model = em.EMGainModel(response=gain, read_noise=noise, stages=stages)
    x = np.arange(-200.0, 50 * gain + 200)
    pdf = model.pdf(x, flux)
    assert pdf.sum() == pytest.approx(1, abs=1e-6)
    assert pdf @ x == pytest.approx(flux * gain, rel=1e-4, abs=1e-2)
    variance = model.excess_noise_factor**2 * flux * gain**2 + noise**2 + 1 / 12
    assert pdf @ (x - flux * gain) ** 2 == pytest.approx(variance, rel=2e-3, abs=0.02)


def test_round_trip(tmp_path):
    camera = CAMERA.replace(bias=500 + np.arange(64.0) / 8 * np.ones((64, 1)), dark_charge=0.05)
    model = em.calibrate_gain(frames(0, 50, model=camera), conversion_gain=4.7)
    model.write(tmp_path / "m.fits")
    again = em.EMGainModel.read(tmp_path / "m.fits")
    assert again == model
    assert dict(again.meta) == dict(model.meta)
    assert str(again) == str(model)
    np.testing.assert_array_equal(again._fit.correlation, model._fit.correlation)
    with pytest.raises(OSError, match="exists"):
        CAMERA.write(tmp_path / "m.fits")
    assert em.EMGainModel.read(tmp_path / "m.fits") == model


def test_format_1_opens_whole():
    model = em.EMGainModel.read(FIXTURES / "model-format-1.fits")
    assert (model.response.value, model.em_gain, model.read_noise.value) == (200.5, 1002.5, 10.25)
    assert (model.dark_charge.value, model.serial_cic, model.smear) == (0.02, 0.03, 0.125)
    assert (model.stages, model.readout, model.saturation.value) == (536, "-y", 16383)
    assert model.nominal_gain == 1000
    np.testing.assert_array_equal(model.bias.value, [[500, 501, 502], [503, 504, 505]])
    assert model.errors["response"].value == 1.5
    assert model.errors["bias_map"].value == 0.25
    assert dict(model.meta) == {"exposure": 0.01, "port": "em", "chi2": 40.5, "dof": 42}
    assert model._fit.correlation_of(["response", "dark_charge"])[0, 1] == -0.5
    assert list(model._fit.columns["counts"]) == [90, 10]


def test_format_1_gives_the_model_without_later_effects(tmp_path):
    model = em.EMGainModel.read(FIXTURES / "model-format-1.fits")
    assert (model.smear_tail, model.noise_shape, model.missing_codes) == ((), (), ())
    assert (model.row_time, model.transfer, model.nonlinearity) == (None, None, None)
    assert model.code_step == 1
    np.testing.assert_array_equal(model.intervals["response"].value, [199, 202])
    model.write(tmp_path / "again.fits")
    assert em.EMGainModel.read(tmp_path / "again.fits") == model


def test_format_2_opens_whole(tmp_path):
    model = em.EMGainModel.read(FIXTURES / "model-format-2.fits")
    assert (model.response.value, model.smear, model.smear_tail) == (200.5, -0.125, (0.02, 0.01))
    assert model.noise_shape == ((0.5, -0.6, 0.8), (0.5, 0.6, 0.8))
    assert (model.code_step, model.missing_codes) == (4, ((508, 512, 0.625),))
    assert (model.row_time, model.transfer) == (5e-7 * u.s, "+x")
    assert model.nonlinearity.correct([100, 20000]).tolist() == [100, 22500]
    np.testing.assert_array_equal(model.intervals["response"].value, [200, 203])
    np.testing.assert_array_equal(model.bias.value, [[500, 501, 502], [503, 504, 505]])
    assert list(model._fit.columns["counts"]) == [90, 10]
    assert "200.5 +/- 1.5 (200 to 203)" in str(model)
    assert "response" not in model.replace(response=100).intervals
    model.write(tmp_path / "again.fits")
    assert em.EMGainModel.read(tmp_path / "again.fits") == model


def test_noise_shape_and_code_step_in_the_pdf():
    shape, x = [[3, 0, 1], [1, 4, 2]], np.arange(-80.0, 84, 4)
    model = em.EMGainModel(response=100, read_noise=4.75**0.5 * 3, noise_shape=shape, code_step=4)

    def below(x):  # the mixture has a mean of 1 and a variance of 4.75
        return 0.75 * stats.norm.cdf(x / 3 + 1) + 0.25 * stats.norm.cdf(x / 3 + 1, 4, 2)

    np.testing.assert_allclose(4 * model.pdf(x, 0), below(x + 2) - below(x - 2), atol=1e-9)
    rng = np.random.default_rng(1)
    noise = (
        3 * np.where(rng.random(200_000) < 0.75, *rng.normal([0, 4], [1, 2], (200_000, 2)).T) - 3
    )
    samples = noise + rng.exponential(100, noise.size)
    expected = model.replace(stages=None).sf(x, electrons=1)
    np.testing.assert_allclose((samples > x[:, None]).mean(axis=1), expected, atol=0.005)


@pytest.mark.parametrize(
    "change", [{"stages": 300}, {"smear": 0.2}, {"smear_tail": [0.01]}, {"code_step": 2}]
)
def test_a_new_distribution_drops_the_goodness_of_fit(change):
    model = em.EMGainModel.read(FIXTURES / "model-format-1.fits")
    assert dict(model.replace(**change).meta) == {"exposure": 0.01, "port": "em"}


def test_bad_model_files(tmp_path):
    whole = (FIXTURES / "model-format-1.fits").read_bytes()
    (tmp_path / "short.fits").write_bytes(whole[: 2880 * 5])
    (tmp_path / "newer.fits").write_bytes(whole)
    fits.setval(tmp_path / "newer.fits", "EMFORMAT", value=99)
    fits.writeto(tmp_path / "frames.fits", np.zeros((2, 2)))
    (tmp_path / "text.fits").write_text("text")
    for name, message in {
        "short": "truncated",
        "newer": "Upgrade",
        "frames": "not a model",
        "text": "cannot be read",
        "missing": "no such",
    }.items():
        with pytest.raises(em.EMCCDError, match=message):
            em.EMGainModel.read(tmp_path / f"{name}.fits")


def test_replacing_a_fitted_value_drops_what_described_the_fit():
    model = em.EMGainModel.read(FIXTURES / "model-format-1.fits")
    assert model.replace(bias=0).meta["chi2"] == 40.5
    assert dict(model.replace(dark_charge=0.1).meta) == {"port": "em"}
    with pytest.raises(ValueError, match="no fit to show"):
        em.plots.plot_fit(model.replace(response=100))
