import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

import emccdproc as em
from emccdproc._io import instruments, open_frames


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
