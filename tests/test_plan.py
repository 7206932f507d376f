"""The planner, against simulated observations and closed forms."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable

import emccdproc as em
from emccdproc.theory import plan

EM = em.EMGainModel(em_gain=1000, conversion_gain=5, read_noise=10, bias=500, dark_charge=0.005)
CCD = em.EMGainModel(em_gain=1, conversion_gain=1.5, read_noise=4, bias=500, dark_charge=0.005)


def profile(fwhm, size=9):
    line = np.exp(-4 * np.log(2) * ((np.arange(size) - size // 2) / fwhm) ** 2)
    return np.outer(line, line) / line.sum() ** 2


@pytest.mark.parametrize(
    ("model", "rate", "sky", "strategy", "spacing"),
    [
        (EM, 3, 0.5, "optimal", 9),
        (EM, 100, 1, "optimal", 15),
        (EM, 100, 1, "optimal", 9),
        (EM, 100, 1, "pc", 9),
        (EM, 5000, 1, "optimal", 9),
        (EM.replace(em_gain=30), 2000, 20, "optimal", 9),
        (CCD, 300, 5, "optimal", 9),
        (CCD, 1e6, 5, "optimal", 9),
    ],
)
def test_predictions_agree_with_simulation(model, rate, sky, strategy, spacing):
    """3600 stars give the scatter to 1.2 %, so the promised 5 % is four standard errors."""
    advice = plan(
        model, rate, duration=2, background=sky, fwhm=2.2, max_frame_rate=20, dead_time=0.005,
        strategies=[strategy],
    ).meta  # fmt: skip
    hertz, star = advice["frame_rate"].value, np.tile(profile(2.2, spacing), (60, 60))
    exposure, n_frames = 1 / hertz - 0.005, round(2 * hertz)
    light = (rate * star + sky) * exposure
    frames = em.simulate_frames(light, model, n_frames, seed=1)
    image = em.count_photons(frames, model, strategy, dark=model.dark_charge, drift=None)

    def each_star(pixels):
        return np.nansum(pixels.reshape(60, spacing, 60, spacing), axis=(1, 3))

    variance = em.expected_uncertainty(image, model, light).array ** 2
    weights = star / variance * np.isfinite(image.data)
    flux = each_star(weights * (image.data - sky * exposure)) / each_star(weights * star)
    measured = flux.mean() / flux.std() * np.sqrt(2 * hertz / n_frames)
    assert flux.mean() == pytest.approx(rate * exposure, rel=0.01, abs=4 * flux.std() / 60)
    assert measured == pytest.approx(advice["signal_to_noise"], rel=0.05)


@pytest.mark.parametrize("size", [{"pixels": 9}, {"fwhm": 1.993 * u.pix}])
def test_the_peak_keeps_clear_of_saturation(size):
    table = plan(EM, 5000, max_frame_rate=26, **size)
    light = 5000 * profile(1.993) / table.meta["frame_rate"].value
    assert table.meta["peak"].value == pytest.approx(light.max(), rel=0.01)
    assert em.simulate_frames(light, EM, 5000, seed=1).data.max() < 65535
    assert table["optimal"][0] == 0


def test_the_margin_follows_the_tail_of_the_gain():
    model = EM.replace(saturation=4500)  # 20 electrons
    table = plan(model, 100, frame_rates=np.geomspace(1, 100, 400))
    most = table["peak"][table["limit"] > 0].max().value
    frames = em.simulate_frames(1.25 * most, model, 250, seed=1)
    assert np.mean(frames.data >= 4500) == pytest.approx(1e-4, rel=0.4)  # of 100 samples


def test_the_register_and_the_well_saturate_too():
    coarse = EM.replace(conversion_gain=20, em_gain=1000)
    assert plan(coarse, 50).meta["saturation"].value == 400
    assert plan(coarse, 50, register_capacity=2e5).meta["saturation"].value == 200
    advice = plan(CCD, 1e5, duration=1e4, frame_rates=[1, 2, 4], full_well=5e4).meta
    assert advice["frame_rate"].value == 4


def test_it_says_when_nothing_avoids_saturation():
    with pytest.raises(em.EMCCDError, match=r"saturates at every .* converter is full at 325") as e:
        plan(EM, 1e5, fwhm=2, max_frame_rate=26, snr=100)
    needed = float(str(e.value).split("take ")[1].split()[0])
    assert plan(EM, 1e5, fwhm=2, max_frame_rate=1.01 * needed).meta["frame_rate"].value > 26
    with pytest.warns(em.SaturationWarning, match="lower the EM gain"):
        assert plan(EM, 280, frame_rates=[0.5, 1]).meta["frame_rate"].value == 1


@pytest.mark.parametrize(("rate", "em_gain"), [(5, 1000), (1e5, 1), (3e7, 1)])
def test_it_chooses_the_port(rate, em_gain):
    options = {"fwhm": 3, "duration": 20, "em_gains": [30, 1000]}
    table = plan([EM, CCD], rate, max_frame_rate=[100, 50], **options)
    assert table.meta["modes"] == ["EM gain 30", "EM gain 1000", "no EM gain"]
    assert table.meta["em_gain"] == em_gain
    assert table["frame_rate"][table["mode"] == 2].max().value == pytest.approx(50)


def test_it_lowers_the_gain_for_a_bright_star(tmp_path):
    table = plan(EM, 2e5, fwhm=3, max_frame_rate=26, em_gains=[100, 1000])
    assert table.meta["em_gain"] == 100
    table.write(tmp_path / "plan.ecsv")
    legend = em.plots.plot_plan(QTable.read(tmp_path / "plan.ecsv")).get_legend()
    assert "EM gain 1000 (saturates)" in [text.get_text() for text in legend.get_texts()]


@pytest.mark.parametrize("model", [EM, CCD])
@pytest.mark.parametrize("rate", [0.2, 300])
def test_the_duration_reaches_the_wanted_ratio(model, rate):
    options = {"fwhm": 3, "background": 0.1, "max_frame_rate": 26, "dead_time": 0.002}
    advice = plan(model, rate, snr=50, **options).meta
    assert 50 <= advice["signal_to_noise"] < 51.3  # one frame in 20 more
    again = plan(model, rate, duration=advice["duration"], **options).meta
    assert again["signal_to_noise"] == pytest.approx(50, rel=0.05)


def test_the_duration_in_closed_form():
    variance = 1000 + 0.005 + (4**2 + 1 / 12) * 1.5**2
    advice = plan(CCD, 1000, snr=300, frame_rates=[1]).meta
    assert advice["duration"].value == np.ceil(300**2 * variance / 1000**2)
    assert plan(CCD, 1000, snr=1, frame_rates=[1]).meta["duration"].value == 1


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (EM, {"fwhm": 2, "pixels": 9}, "one of them"),
        (EM, {"fwhm": 0}, "fwhm"),
        (EM, {"snr": -1}, "snr"),
        (EM, {"snr": 1e9}, "would take more"),
        (EM, {"em_gains": [0.5]}, "em_gains"),
        (CCD, {"em_gains": [10]}, "multiplication"),
        (em.EMGainModel(response=200, read_noise=10), {"em_gains": [10]}, "model's own"),
        ([EM, CCD], {"max_frame_rate": [1, 2, 3]}, "each of the 2"),
        ([], {}, "EMGainModel"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(em.EMCCDError, match=message):
        plan(model, 10, **options)
