"""The settings and units in headers, and the mixtures that they show."""

import astropy.units as u
import ccdproc
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

import emccdproc as em
from emccdproc._cli.files import load_instruments
from emccdproc._io import instruments, open_frames
from emccdproc._preprocess.checks import check_combined, check_darks, check_match

from .helpers import CAMERA, gamma_frames


def settings_of(cards):
    return open_frames(CCDData(np.zeros((2, 2)), unit="adu", meta=cards)).settings


PI = "PI Camera Adc "
# The cards; then exposure, EM gain, electrons per adu and port.
HEADERS = {
    "solis": (
        {"GAIN": 300, "SNTVTY": 4.1, "EXPOSURE": 0.02, "OUTPTAMP": "Electron Multiplying"},
        (0.02, 300, 4.1, "em"),
    ),
    "solis with GAIN rewritten": (
        {"GAIN": 4.1, "SNTVTY": 4.1, "OUTPTAMP": "Electron Multiplying"},
        (None, None, 4.1, "em"),
    ),
    "opd": (
        {"GAIN": "3.36", "CAMGAIN": "1x", "EXPTIME": "0,00001", "OUTPTAMP": "Conventional"},
        (1e-5, None, 3.36, "conventional"),
    ),
    "sparc4": (
        {
            "INSTRUME": "SPARC4",
            "EMMODE": "Electron Multiplying",
            "EMGAIN": 50,
            "GAIN": 17.2,
            "EXPTIME": 2,
        },
        (2, 50, 17.2, "em"),
    ),
    "sparc4 conventional": (
        {"INSTRUME": "SPARC4", "EMMODE": "Conventional", "EMGAIN": 2, "GAIN": 3.4},
        (None, None, 3.4, "conventional"),
    ),
    "dasc": (
        {"OUTAMP": "Electron Multiplying", "OBSSTART": "08:23:55", "EMGAIN": 5, "EXPTIME": 1.0},
        (1, 5, None, "em"),
    ),
    "lightfield": (
        {PI + "EMGain": "80", PI + "Quality": "ElectronMultiplied", "EXPTIME": "9998"},
        (9.998, 80, None, "em"),
    ),
    "nuvu": (
        {"EM_CGAIN": 1000, "KGAIN_01": 15.5, "EXPOSURE": 20, "AMP_TYPE": 1},
        (0.02, 1000, 15.5, "em"),
    ),
    "nuvu, trimmed": ({"EM_CGAIN": 1000, "EFF_EXP": 25}, (0.025, 1000, None, None)),
    "roman": (
        {"EMGAIN_M": -999, "EMGAIN_A": 4800.0, "EMGAIN_C": 5000, "KGAINPAR": 8.7, "EXPTIME": 3},
        (3, 4800, 8.7, None),
    ),
    "chimera": (
        {"EMGAIN": 100, "EXPTIME": 0.1, "KINCYCTI": 0.11, "AMPTYPE": "EMCCD"},
        (0.1, 100, None, "em"),
    ),
    "ambiguous": ({"GAIN": 300, "EMREALGN": 1}, (None, None, None, None)),
    "microseconds": ({"EXPTIME": (40, "Exposure time, usec")}, (4e-5, None, None, None)),
    "unit in the comment": ({"EXPTIME": (40, "[ms] exposure")}, (0.04, None, None, None)),
}


@pytest.mark.parametrize("name", HEADERS)
def test_settings(name):
    cards, expected = HEADERS[name]
    found = settings_of(cards)
    assert (found.exposure, found.gain_setting, found.conversion_gain, found.port) == pytest.approx(
        expected
    )


def test_a_users_entry_comes_first(monkeypatch):
    monkeypatch.setattr(instruments, "_TABLE", list(instruments._TABLE))
    header = fits.Header(
        {"INSTRUME": "OurCam", "OUTPTAMP": "EM", "GAIN": 7, "MYGAIN": 250, "EXPMS": 30}
    )
    assert settings_of(header).gain_setting == 7
    em.register_instrument(
        em.Instrument(
            "Ours", {"instrume": "^our"}, gain_setting="mygain", exposure="EXPMS", time_unit="ms"
        )
    )
    found = settings_of(header)
    assert (found.instrument, found.gain_setting, found.exposure) == ("Ours", 250, 0.03)
    with pytest.raises(ValueError, match="not well formed"):
        em.Instrument("Ours", {}, time_unit="metres")


@pytest.mark.parametrize(
    "card",
    [
        (0.01, "[s] exposure (10 ms)"),
        (0.01, "exposure in seconds, set as 10 ms"),
        (0.01, "min exposure; readout takes 5ms"),
        (0.01, "[Andor] exposure (s), not ms"),
        (1e7, "[ns]"),
        (1e4, "[\u00b5s]"),
        (10, "Exposure time (msec)"),
        (10, "in milliseconds"),
        (0.01 / 60, "[min] exposure"),
        ("10 ms", "[s]"),
        "10,0ms",
        "1.0D-2",
        10 * u.ms,
    ],
    ids=str,
)
def test_exposures_of_ten_milliseconds(card):
    assert settings_of({"EXPTIME": card}).exposure == pytest.approx(0.01)


def test_an_exposure_in_no_known_unit_is_unknown():
    assert settings_of({"EXPTIME": "10 ticks"}).exposure is None


def labelled(**cards):
    return fits.PrimaryHDU(np.zeros((2, 2)), fits.Header(cards))


def test_units():
    for label in ("", "ADU", "DN", "Counts", "ct / pix", "adu/pixel", "Data Value"):
        assert open_frames(labelled(BUNIT=label)).unit == u.adu
    for label in ("electron", "e-", "electrons/pixel", "detected EM electron", "electron pix-1"):
        assert open_frames(labelled(BUNIT=label)).unit == u.electron
    for cards in (
        *({"BUNIT": label} for label in ("Jy", "adu/s", "counts per sec", "detected electron")),
        *({"BUNIT": label} for label in ("ELECTRONS/S", "photons")),
        {"DATATYPE": "Counts (Bg corrected per second)"},
        {"DATATYPE": "Electrons", "OUTPTAMP": "EM"},
        {"CNTCVTMD": 2},
    ):
        with pytest.raises(ValueError, match="Frames must be raw"):
            open_frames(labelled(**cards))
        assert open_frames(em.FrameSeries(labelled(**cards), unit="adu")).unit == u.adu
    assert open_frames(labelled(DATATYPE="INTEGER*2", OUTPTAMP="EM")).unit == u.adu
    assert open_frames(labelled(DATATYPE="Counts (Bg Corrected)")).unit == u.adu
    with pytest.warns(em.EMCCDWarning, match="'greys', which is no known unit"):
        assert open_frames(labelled(BUNIT="greys")).unit == u.adu


RAW = gamma_frames(0.3, (20, 16, 16))


@pytest.mark.parametrize("meta", [dict, fits.Header])
def test_gain_correct_with_a_bare_number(meta):
    frames = [ccdproc.gain_correct(CCDData(1.0 * f, unit="adu", meta=meta()), 5.0) for f in RAW]
    image = em.count_photons(frames, CAMERA.replace(conversion_gain=5))
    np.testing.assert_allclose(image.data, em.count_photons(RAW, CAMERA).data, atol=0.005)
    for gain, message in ((None, "conversion_gain .* is needed"), (4, "with a gain of 5")):
        with pytest.raises(ValueError, match=message):
            em.count_photons(frames, CAMERA.replace(conversion_gain=gain))


@pytest.mark.parametrize(
    ("key", "ours", "same", "other", "message"),
    [
        ("PREAMP", 1.0, "1x", "Gain 2", "preamplifier setting 2"),
        ("READTIME", 1e-7, 1.001e-7, 1e-6, "readout rate 1"),
        ("SNTVTY", 16.0, 16.1, 8.0, "sensitivity"),
    ],
)
def test_frames_in_another_mode_than_the_darks(key, ours, same, other, message, tmp_path):
    def taken(value, data=RAW):
        return CCDData(data, unit="adu", meta={"OUTPTAMP": "EM", key: value})

    em.calibrate_gain(taken(ours, gamma_frames(0.05, (40, 32, 32)))).write(tmp_path / "a.fits")
    model = em.EMGainModel.read(tmp_path / "a.fits")
    check_match(open_frames(taken(same)), model)
    for refused in (
        lambda: check_match(open_frames(taken(other)), model),
        lambda: open_frames([taken(ours), RAW, taken(other)]),
    ):
        with pytest.raises(ValueError, match=message):
            refused()
    with pytest.raises(ValueError, match="darks do not match"):
        check_darks(open_frames(taken(ours)), open_frames(taken(other)))


def test_roman_frames_are_grouped_by_the_commanded_gain():
    def frame(commanded, i):
        cards = {"EMGAIN_C": commanded, "EMGAIN_A": 1002.0 + 3 * i, "EMGAIN_M": 980.0 + 7 * i}
        return CCDData(RAW[i], unit="adu", meta=cards)

    assert open_frames([frame(1000, i) for i in range(8)]).n_frames == 8
    with pytest.raises(ValueError, match="commanded gain 2000"):
        open_frames([frame(1000, 0), frame(2000, 0)])


@pytest.mark.parametrize("key", ["ACCUM", "NUMACC", "NCOMBINE"])
def test_summed_reads(key):
    cards = {"OUTPTAMP": "EM", "OBSTIME": 1577908800.0, "NUMACC": 1}
    assert not settings_of(cards).averaged
    with pytest.raises(ValueError, match="average or sum"):
        em.count_photons(CCDData(RAW, unit="adu", meta=cards | {key: 4}), CAMERA)


def test_two_gains_do_not_merge_through_an_accumulator_that_has_none():
    none, low, high = (
        em.PhotonAccumulator(CAMERA).add(CCDData(RAW, unit="adu", meta=meta))
        for meta in ({}, {"EMGAIN": 100}, {"EMGAIN": 300})
    )
    for merged in (none + low, low + none):
        with pytest.raises(ValueError, match="gain setting 300"):
            merged + high


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_an_instruments_file_in_any_encoding(encoding, tmp_path, monkeypatch):
    monkeypatch.setattr(instruments, "_TABLE", list(instruments._TABLE))
    text = '# Cam\u00e9ra\r\n[Ours]\r\nmatch = { INSTRUME = "Ours" }\r\ngain_setting = "G"\r\n'
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    load_instruments(str(tmp_path / "a.toml"))
    assert settings_of({"INSTRUME": "Ours", "G": 30}).gain_setting == 30


@pytest.mark.parametrize(
    ("method", "flux"), [("average", 0.5), ("average", 20), ("sum", 0.5), ("median", 20)]
)
def test_frames_that_ccdproc_combined(method, flux):
    bias = np.random.default_rng(1).normal(500, 1, (40, 40))
    frames = [CCDData(f - bias, unit="adu") for f in gamma_frames(flux, (9, 40, 40))]
    with pytest.raises(ValueError, match=r"as by ccdproc\.combine"):
        em.count_photons(ccdproc.combine(frames, method=method), CAMERA.replace(bias=0))


def test_a_combination_with_no_uncertainty_shows_in_its_read_noise():
    median = np.median(gamma_frames(0.05, (9, 48, 48)), axis=0)
    with pytest.warns(em.ModelMismatchWarning, match="read noise is about 0.4.*combining frames"):
        em.count_photons(median, CAMERA)


@pytest.mark.parametrize("flux", [0, 0.05, 20])
def test_other_uncertainties_are_not_taken_for_a_combination(flux):
    zeros = [CCDData(1.0 * f, unit="adu") for f in gamma_frames(0, (3, 40, 40), seed=2)]
    master = ccdproc.combine(zeros).uncertainty.array ** 2
    frame = gamma_frames(flux, (40, 40)) - 500.0
    shot = 400 * np.maximum(frame, 0)
    for variance in (
        master,
        100 + master,
        100 + shot,
        100 + shot + master,
        0 * master + frame.var(),
    ):
        check_combined(frame, variance, "frame")
    with pytest.raises(ValueError, match="several frames"):
        check_combined(frame, frame.var() * master / master.mean(), "frame")
