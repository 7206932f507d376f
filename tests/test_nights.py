"""What an observer publishes is never worse than from the plain mean, and the gain is followed."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import emccdproc as em
from emccdproc._cli import main

from .helpers import CAMERA, assert_unbiased, gamma_frames
from .nights import KINDS, PATCH, Night, judge, measurements

MODEL = CAMERA.replace(stages=None)
HARD = {
    "rising sky": Night(fluxes=(5, 15, 100), sky=0.5, sky_trend=1.2),
    "rising sky and jitter": Night(fluxes=(5, 15, 100), sky=0.75, sky_trend=0.5, jitter=0.7),
    "gain 3 % high": Night(fluxes=(5, 15, 100), sky=0.5, gain_offset=0.03),
    "gain 5 % low and jitter": Night(fluxes=(5, 15, 100), sky=0.5, gain_offset=-0.05, jitter=0.3),
    "moonlit cloud": Night(fluxes=(5, 15, 100), sky=0.3, cloud=0.6, moonlit_cloud=True),
}


@pytest.mark.parametrize(
    "night", [*HARD.values(), *map(Night.random, range(4))], ids=[*HARD, *"0123"]
)
def test_never_worse_than_the_plain_mean(night):
    outcome = judge(replace(night, n_frames=min(night.n_frames, 150)), 1, repeats=3)
    assert outcome.sure_excess < 0.5
    assert outcome.excess < 1  # the promise itself, even with this comparison's noise
    assert outcome.needlessly_masked == 0
    assert outcome.false_warnings == ()


@pytest.mark.filterwarnings("ignore::emccdproc.EMCCDWarning")
def test_the_comparison_can_fail():
    assert judge(Night(n_frames=60, jitter=1), 1, repeats=3, strategy="combined").sure_excess > 2


def test_the_comparison_sees_masked_light(monkeypatch):
    def masking_peaks(raw, model, strategy):
        image = em.count_photons(raw, model, strategy)
        image.mask |= image.data > 10
        return image

    monkeypatch.setattr("tests.nights.count_photons", masking_peaks)
    outcome = judge(Night(n_frames=60), 1, repeats=2)
    assert outcome.needlessly_masked > 0
    assert outcome.sure_excess > 2


def test_assuming_speckle_leaves_no_step_at_a_star():
    outcome = judge(Night(fluxes=(5, 15, 100), n_frames=100, sky=0.5), 1, 3, em.Optimal(False))
    assert outcome.excess < 0.5


@pytest.mark.parametrize(
    "change", [{"sky_trend": 1.2}, {"gain_offset": -0.1}, {"gain_offset": 0.1}]
)
def test_a_faint_sky_keeps_its_lead(change):
    outcome = judge(Night(n_frames=100, sky=0.1, **change), 1, repeats=2)
    assert outcome.least_sky_variance < 0.65
    assert outcome.sky_variance < 1.1 * outcome.least_sky_variance


@pytest.mark.parametrize("spacing", [8, 9, 10])
def test_the_sky_between_close_stars_gives_the_gain(spacing):
    """The choice of the sky's pixels must not depend on their own pulses."""
    line = np.exp(-0.5 * (np.arange(spacing) - spacing // 2) ** 2 / 0.93**2)
    light = 0.08 + 7.5 * np.tile(np.outer(line, line) / line.sum() ** 2, (50, 50))
    meta = em.count_photons(gamma_frames(light, (25, *light.shape), seed=spacing), MODEL).meta
    assert meta["EMGNMEAS"] == pytest.approx(1, abs=3 * meta["EMGNERR"])


def test_steady_stars_stay_at_the_limit():
    light = np.full((120, 120), 0.05)
    light.reshape(10, 12, 10, 12)[:, 3:8, :, 3:8] = 0.5
    stars, ratios = light > 0.1, []
    for seed in range(4):
        cube = gamma_frames(light, (100, 120, 120), seed=seed)
        found, best = (
            em.count_photons(cube, MODEL, em.Optimal(s)).data[stars] for s in (None, True)
        )
        ratios.append(found.std() / best.std())
    assert np.mean(ratios) < 1.015  # and steady=True is within 0.5 % of the limit


@pytest.mark.parametrize("flux", [0.02, 0.3, 3, 30])
@pytest.mark.parametrize("factor", [0.95, 1, 1.05])
def test_a_gain_mismatch_is_corrected_or_warned_of(flux, factor):
    cube = gamma_frames(flux, (100, 100, 100), response=200 * factor)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        meta = em.count_photons(cube, MODEL).meta
    assert meta["EMGNMEAS"] == pytest.approx(factor, abs=0.007 + 3 / np.sqrt(1e6 * min(flux, 1)))
    if seen:
        assert ["gain does not fit" in str(warning.message) for warning in seen] == [True]
        assert factor != 1
        assert meta["EMCALREL"] > abs(meta["EMGNUSED"] - factor) - 0.015
    else:
        assert meta["EMGNUSED"] == pytest.approx(factor, abs=0.02 if factor != 1 else 0)


@pytest.mark.parametrize("flux", [1, 10])
def test_a_lower_gain_is_corrected_on_a_wide_sky(flux):
    assert_unbiased(
        em.count_photons(gamma_frames(flux, (30, 300, 300), response=184), MODEL).data, flux, 0.01
    )


@pytest.mark.filterwarnings("ignore::emccdproc.ModelMismatchWarning")
@pytest.mark.parametrize("sky", [0.02, 0.3])
@pytest.mark.parametrize("fault", ["smear", "serial CIC", "row noise", "averaged reads"])
def test_small_pulses_that_the_model_lacks_do_not_move_the_scale(fault, sky):
    light, rng = np.full((64, 96), sky), np.random.default_rng(1)
    light[30:34, 30:34] = 40
    signal = gamma_frames(light, (200, 64, 96)) - 500.0
    signal = {
        "smear": lambda: 0.95 * signal + 0.05 * np.roll(signal, 1, axis=2),
        "serial CIC": lambda: (
            signal
            + gamma_frames(0.03, signal.shape, noise=0, bias=0, seed=2)
            * 1000.0 ** -rng.random(signal.shape)
        ),
        "row noise": lambda: signal + rng.normal(0, 15, (200, 64, 1)),
        "averaged reads": lambda: (signal[::2] + signal[1::2]) / 2,
    }[fault]()
    image = em.count_photons(np.rint(signal + 500).astype("u2"), MODEL)
    assert image.data[30:34, 30:34].mean() == pytest.approx(
        signal[:, 30:34, 30:34].mean() / 200, rel=0.01
    )


def test_the_user_decides_on_the_gain(tmp_path, capsys):
    high, low = (gamma_frames(1, (100, 64, 64), response=g) for g in (220, 180))
    assert_unbiased(em.count_photons(high, MODEL, follow_gain=True).data, 1, 0.005)
    with pytest.warns(em.ModelMismatchWarning, match="gain does not fit.*more smear"):
        assert_unbiased(em.count_photons(low, MODEL, follow_gain=False).data, 0.9, 0.002)
    assert_unbiased(em.count_photons(low, MODEL, "analogue").data, 0.9)
    with pytest.raises(em.EMCCDError, match="follow_gain must be"):
        em.count_photons(low, MODEL, follow_gain="yes")
    np.save(tmp_path / "a.npy", high)
    MODEL.write(tmp_path / "m.fits")
    files = [str(tmp_path / name) for name in ("a.npy", "m.fits", "out.fits")]
    assert (
        main(["count", files[0], "--model", files[1], "-o", files[2], "--follow-gain", "yes"]) == 0
    )
    assert_unbiased(em.read_result(files[2]).data, 1, 0.005)
    assert "gain over the model's: 1." in capsys.readouterr().out


def test_the_models_error_is_weighed_against_the_frames():
    cube = gamma_frames(2, (20, 256, 256), response=197)
    sure, unsure = (
        em.count_photons(cube, MODEL.replace(errors={"response": e})).meta for e in (0.1, 12)
    )
    assert sure["EMGNUSED"] == pytest.approx(1, abs=0.002)
    assert unsure["EMGNUSED"] == pytest.approx(0.985, abs=0.008)
    assert unsure["EMCALREL"] < 0.015  # the model alone would give 0.06


@pytest.mark.parametrize("kind", ["weak hits", "blinking pixels", "a flash"])
def test_other_causes_of_high_samples_do_not_move_the_scale(kind):
    rng, light = np.random.default_rng(2), np.full((300, 64, 64), 0.01)
    if kind == "weak hits":
        light[rng.random(light.shape) < 1e-4] = 8
    elif kind == "blinking pixels":
        light += 2 * (rng.random((64, 64)) < 0.01) * (rng.random(light.shape) < 0.03)
    else:
        light[100] = 1.5
    light[:, 30:34, 30:34] = 40
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.OutlierWarning)
        warnings.filterwarnings("ignore", ".*or weak cosmic rays abound")
        image = em.count_photons(gamma_frames(light, light.shape), MODEL)
    assert_unbiased(image.data[30:34, 30:34], 40, 0.005)


def test_a_drifting_gain_leaves_no_trend():
    night = Night(fluxes=(5, 5, 300), n_frames=800, sky=0.03, gain_offset=-0.04, gain_drift=-0.08)
    rng = np.random.default_rng(1)
    cube = em.count_photons(
        night.observe(night.light(rng), rng)[0], night.model, frames_per_bin=50, follow_gain=True
    )
    _, net, ratios = np.array([measurements(image, night) for image in cube.data]).swapaxes(0, 1)
    faint = ratios[:, (KINDS == 1) | (KINDS == 2)].mean(axis=1) * 60
    for curve in (faint, net[:, KINDS == 3].mean(axis=1) / 300):
        (trend, _), covariance = np.polyfit(np.linspace(0, 1, 16), curve, 1, cov=True)
        assert abs(trend) < 0.02 + 2 * np.sqrt(covariance[0, 0]) < 0.07
    assert cube.meta["EMGNSPAN"] == pytest.approx(0.08, abs=0.025)


def test_an_occultation_within_one_bin_keeps_its_flux():
    light = np.full((1000, PATCH, PATCH), 0.05)
    light[:520, 6:12, 6:12] += 4
    cube = gamma_frames(light, light.shape)
    binned = em.count_photons(cube, MODEL, frames_per_bin=80)
    plain = (cube[480:560, 6:12, 6:12].mean() - 500) / 200
    assert binned.data[6, 6:12, 6:12].mean() == pytest.approx(plain, rel=0.01)
    assert binned.flags[6, 8, 8] & em.PixelFlag.VARYING
