"""Frames that their headers show to be processed, or not to belong together."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

import emccdproc as em
from emccdproc._cli import main
from emccdproc._io import open_frames

MODEL = em.EMGainModel(em_gain=600, conversion_gain=10, read_noise=5, bias=500, dark_charge=0.05)
RAW = em.simulate_frames(np.full((16, 16), 0.2), MODEL, 20, seed=1).data
DARKS = em.simulate_frames(np.zeros((16, 16)), MODEL, 1000, seed=2).data
SOLIS = {"OUTPTAMP": "Electron Multiplying"}
CHIMERA = {"KINCYCTI": 1.0}
PLACES = [
    ("ROWORDER", "TOP-DOWN", "BOTTOM-UP"),
    ("FLIPX", 0, 1),
    ("SUBRECT", "1, 16, 16, 1", "17, 32, 16, 1"),
    ("XORGSUBF", 0, 100),
    ("HBIN", 1, 2),
]
MIXTURES = [*PLACES, ("FILTER", "r", "R"), ("IMAGETYP", "Light", "Dark"), ("VSHIFT", 3e-7, 3.3e-6)]


def tagged(data, cards, unit="adu"):
    return CCDData(data, unit=unit, meta=cards)


def halves(one, other):
    return [tagged(RAW[:10], one), tagged(RAW[10:], other)]


def saved(path, data, cards):
    fits.writeto(path, data, fits.Header(cards))
    return str(path)


@pytest.mark.parametrize(("card", "one", "other"), MIXTURES)
@pytest.mark.parametrize("form", [list, iter])
def test_a_mixture_is_warned_of_once(card, one, other, form):
    with pytest.warns(em.EMCCDWarning, match=f"{card} = '{other}'.*{card} = '{one}'") as seen:
        em.count_photons(form(halves({card: one}, {card: other})), MODEL)
    assert len(seen) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"groups": "filter"},
        {"groups": [0] * 10 + [1] * 10},
        {"frames_per_bin": 10},
        {"exclude": range(10)},
    ],
)
def test_frames_that_are_kept_apart_may_differ(options):
    em.count_photons(halves({"FILTER": "B"}, {"FILTER": "V"}), MODEL, **options)


def test_groups_that_still_mix_are_warned_of():
    with pytest.warns(em.EMCCDWarning, match="FILTER"):
        em.count_photons(halves({"FILTER": "B"}, {"FILTER": "V"}), MODEL, groups=[0, 1] * 10)


def test_an_accumulator_warns_of_a_mixture():
    blue, green = halves({"FILTER": "B"}, {"FILTER": "V"})
    with pytest.warns(em.EMCCDWarning, match="FILTER"):
        em.PhotonAccumulator(MODEL).add(blue).add(green)


def test_spelling_and_missing_cards_make_no_mixture():
    one = {"IMAGETYP": "Light Frame", "SUBRECT": "1, 16,16,1", "FLIPX": False, "HBIN": 1}
    other = {"OBSTYPE": "OBJECT", "SUBRECT": "1,16,16,1", "FLIPX": 0, "XBINNING": 1.0}
    em.count_photons(halves(one, other | {"FILTER": "V"}), MODEL)
    settings = open_frames(halves(one, other | {"FILTER": "V"})).settings
    found = [settings.trait(name) for name in ("frame type", "filter", "window", "object")]
    assert found == ["light", "V", "1 16 16 1", None]


def test_darks_may_differ_in_filter_and_include_bias_frames():
    one, other = {"FILTER": "B", "IMAGETYP": "DARK"}, {"FILTER": "V", "IMAGETYP": "zero"}
    darks = [tagged(DARKS[:500], one), tagged(DARKS[500:], other)]
    em.master_dark(darks, em.calibrate_gain(darks))


@pytest.mark.parametrize(
    ("camera", "card"), [(CHIMERA, "PREAMPG"), (CHIMERA, "HREADOUT"), (SOLIS, "HSSPEED")]
)
def test_mixed_readout_modes_are_refused_by_name(camera, card):
    with pytest.raises(em.EMCCDError, match=card):
        em.count_photons(halves(camera | {card: "1.0"}, camera | {card: "3.0"}), MODEL)


@pytest.mark.parametrize("card", ["AVGFTRMD", "SPSNFLTR", "PCNTENLD", "SpuriousNoiseFilter"])
def test_frames_that_the_software_processed_are_refused(card):
    em.count_photons(tagged(RAW, SOLIS | {card: 0}), MODEL)
    for frames in (tagged(RAW, {card: 1}), iter(halves({card: 0}, {card: 1}))):
        with pytest.raises(em.EMCCDError, match=card.upper()):
            em.count_photons(frames, MODEL)


def test_photoelectrons_are_refused_only_with_em_gain(tmp_path):
    path = saved(tmp_path / "a.fits", (RAW - 500.0) * 10, {"BUNIT": "photoelectron"})
    with pytest.raises(em.EMCCDError, match="divided by the EM gain"):
        em.count_photons(path, MODEL.replace(bias=0))
    flux = em.count_photons(em.FrameSeries(path, unit="electron"), MODEL.replace(bias=0))
    assert flux.data.mean() == pytest.approx(0.25, abs=0.03)
    plain = em.EMGainModel(em_gain=1, conversion_gain=2, read_noise=3, bias=0)
    frames = 2.0 * em.simulate_frames(100, plain, 20, seed=1).data
    path = saved(tmp_path / "b.fits", frames, {"BUNIT": "photoelectron"})
    assert em.count_photons(path, plain).data.mean() == pytest.approx(100, abs=1)


@pytest.mark.parametrize(("card", "one", "other"), PLACES)
def test_a_model_dark_or_flat_of_another_place(card, one, other, tmp_path):
    darks = tagged(DARKS, {card: one})
    em.calibrate_gain(darks).write(tmp_path / "model.fits")
    cases = {
        "model's darks": {"model": em.EMGainModel.read(tmp_path / "model.fits")},
        "The dark": {"model": MODEL, "dark": em.master_dark(darks, MODEL)},
        "The flat": {"model": MODEL, "flat": tagged(np.ones((16, 16)), {card: one}, "")},
    }
    for name, arguments in cases.items():
        em.count_photons(tagged(RAW, {card: one}), **arguments)
        with pytest.warns(em.EMCCDWarning, match=f"{name}.*{card}"):
            em.count_photons(tagged(RAW, {card: other}), **arguments)


def test_frames_in_the_wrong_role():
    with pytest.warns(em.EMCCDWarning, match="given as a dark.*IMAGETYP"):
        em.master_dark(tagged(DARKS, {"IMAGETYP": "Light Frame"}), MODEL)
    darks = tagged(DARKS, {"IMAGETYP": "Dark Frame"})
    counted = em.count_photons(darks, MODEL)
    with pytest.warns(em.EMCCDWarning, match="should hold light.*IMAGETYP"):
        em.count_photons(darks, MODEL, dark=counted)


def test_the_command_line_names_each_card_once(tmp_path, capsys):
    run = saved(tmp_path / "run.fits", RAW, {"ROWORDER": "TOP-DOWN", "FILTER": "B"})
    darks = saved(tmp_path / "darks.fits", DARKS, {"ROWORDER": "BOTTOM-UP", "FILTER": "V"})
    flat = saved(tmp_path / "flat.fits", np.ones((16, 16)), {"FILTER": "V"})
    assert main(["count", run, "--darks", darks, "--flat", flat, "-o", f"{tmp_path}/o.fits"]) == 0
    said = " ".join(capsys.readouterr().err.split())
    assert said.count("ROWORDER = 'BOTTOM-UP'") == said.count("FILTER = 'V'") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[Cam]\nmatch = "Cam"', "match must be a table"),
        ("[Cam]\nmatch = {SERNO = 5}", "match must be a table"),
        ("[Cam]\nmatch = {}\nexposure = 0.25", "exposure must be the name of a header card"),
        ('[Cam]\nmatch = {}\ntime_unit = "m"', "time_unit must be a unit of time"),
        ('[Cam]\nmatch = {}\nem_port = "("', "em_port must be a regular expression"),
        ('[Cam]\nmatch = {}\ngain = "G"', "has the key gain. The keys are match, gain_setting"),
        ('[Cam]\nexposure = "E"', "lacks the key match"),
        ('exposure = "E"', "exposure must stand under a heading"),
    ],
)
def test_a_faulty_file_of_instruments(text, message, tmp_path, capsys):
    (tmp_path / "i.toml").write_text(text)
    run = saved(tmp_path / "run.fits", RAW, {})
    assert main(["info", run, "--instruments", str(tmp_path / "i.toml")]) != 0
    assert message in " ".join(capsys.readouterr().err.split())
