"""Every clock in a header is read and compared, and what had to be assumed is told."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

import emccdproc as em
from emccdproc._cli import main

from .helpers import CAMERA, sky_wcs
from .test_times import CUBE, ISO, LIGHTFIELD, MJD, PI, SOLIS, STEP, assert_times, ccd, iso
from .writers import RUN_START

# Exposures of 2 s, whose starts are not whole seconds.
STARTS = 0.7 + 3.3 * STEP
NUVU = {"AMP_TYPE": 1, "EM_CGAIN": 1000, "EXPOSURE": 2000}
ROMAN = {"EMGAIN_C": 1000.0}


def jd(seconds):
    return 2400000.5 + MJD + seconds / 86400


def each(cards, starts=STARTS):
    return [ccd({"EXPTIME": 2.0} | cards(s), CUBE[0]) for s in starts]


QUIET = {
    "EXP": lambda s: {"DATE-OBS": iso(s), "EXPTIME": None, "EXP": 2.0},
    "XPOSURE": lambda s: {"DATE-BEG": iso(s), "EXPTIME": None, "XPOSURE": 2.0},
    "OBSTIME": lambda s: {"OBSTIME": iso(s)},
    "two cards": lambda s: {"DATE-OBS": ISO[:10], "UT-START": iso(s)[11:]},
    "another day card": lambda s: {"UTDATE": ISO[:10], "OBSTIME": iso(s)[11:]},
    "MIDTIME": lambda s: {"DATE-OBS": ISO[:10], "MIDTIME": iso(s + 1)[11:]},
    "finer JD": lambda s: {"DATE-OBS": iso(s, "seconds"), "JD": jd(s)},
    "finer time": lambda s: {"DATE-OBS": iso(s, "seconds"), "TIME-OBS": iso(s)[11:]},
    "finer middle": lambda s: {"DATE-OBS": iso(s, "seconds"), "DATE-AVG": iso(s + 1)},
    "padded": lambda s: {"DATE-OBS": iso(s, "seconds") + ".000", "JD": jd(s)},
    "JD of the middle": lambda s: {"JD": (jd(s + 1), "Julian date at mid-exposure")},
    "JD of another moment": lambda s: {"DATE-OBS": iso(s), "JD": jd(s + 2)},
    "rounded JD": lambda s: {"DATE-OBS": iso(s), "JD": round(jd(s), 3)},
    "all three": lambda s: {"DATE-OBS": iso(s), "DATE-AVG": iso(s + 1), "DATE-END": iso(s + 2.1)},
    "SharpCap": lambda s: {"DATE-OBS": (iso(s), "System Clock:Est. Frame Start")},
    "TAI in a comment": lambda s: {
        "DATE-OBS": (iso(s + 37), "TAI"),
        "MJD-OBS": (MJD + s / 86400, "UTC"),
    },
    "Nuvu": lambda s: NUVU | {"CTRLTIME": iso(s + 2), "DATE": iso(s + 9)},
    "old SHOC": lambda s: SOLIS | {"EXPOSURE": 2.0, "SERNO": 6448, "FRAME": iso(s + 2)},
    "NESSI": lambda s: SOLIS | {"EXPSTART": (RUN_START + s, "TAI"), "EXPOSURE": 40, "NUMKIN": 20},
    "CHIMERA": lambda s: {"KINCYCTI": 3.3, "UTCSTART": "March-01-2024-" + iso(s)[11:]},
    "Roman start": lambda s: ROMAN | {"FTIMEUTC": "-999", "MJDSRT": MJD + s / 86400},
    "Roman UTC": lambda s: ROMAN | {"SCTSRT": (iso(s + 2), "first packet, UTC")},
    "Roman TAI": lambda s: ROMAN | {"SCTSRT": (iso(s + 39), "first packet, TAI")},
}


@pytest.mark.parametrize("name", QUIET)
def test_good_headers_are_read_quietly(name):
    assert_times(each(QUIET[name]), STARTS + 1, atol=1e-4)


@pytest.mark.parametrize(
    ("cards", "message", "settling"),
    [
        (lambda s: {"JULIAN": jd(s)}, "what its JULIAN marks", {"stamp": "start"}),
        (lambda s: {"DATE-OBS": (iso(s + 2), "Frame Received")}, "received", {"stamp": "end"}),
        (lambda s: NUVU | {"DATE": iso(s + 2)}, "file was made", {"stamp": "end"}),
        (lambda s: ROMAN | {"SCTSRT": iso(s + 39)}, "TAI is assumed", {"start": iso(0.7)}),
        (lambda s: {"DATE-OBS": iso(s), "EXPOSURE": 3}, "EXPOSURE = 3", {"exposure": 2}),
        (lambda s: {"DATE-OBS": iso(s), "JD": jd(s - 37)}, "JD that is 37 s", {"start": iso(0.7)}),
        (
            lambda s: {"DATE-OBS": iso(s), "DATE-AVG": iso(s)},
            "AVG that is 1 s",
            {"start": iso(0.7)},
        ),
    ],
)
def test_assumptions_and_disagreements_are_told_once(cards, message, settling):
    with pytest.warns(em.EMCCDWarning, match=message) as told:
        assert_times(each(cards), STARTS + 1, atol=1e-4)
    assert len(told) == 1
    assert_times(em.FrameSeries(each(cards), **settling), STARTS + 1, atol=1e-4)


def test_a_time_of_day_past_midnight():
    cards = {"DATE-OBS": "2024-02-29T23:59:59.5", "MIDTIME": "00:00:00.5", "EXPTIME": 2}
    assert_times(ccd(cards, CUBE[0]), np.array([0.5 - 4 * 3600]))


@pytest.mark.parametrize(("stamp", "shift"), [("start", 1), ("middle", 0), ("end", -1)])
def test_stamp_overrides_every_convention(stamp, shift):
    for frames, given in (
        (each(lambda s: {"DATE-OBS": (iso(s), "end of exposure")}), {}),
        (ccd({"DATE-OBS": iso(0.7), "EXPTIME": 2, "KCT": 3.3}), {}),
        (CUBE, {"times": Time(ISO) + STARTS * u.s, "exposure": 2}),
    ):
        assert_times(em.FrameSeries(frames, stamp=stamp, **given), STARTS + shift)


def test_stamp_on_the_command_line(tmp_path, capsys):
    fits.writeto(path := tmp_path / "a.fits", CUBE, fits.Header({"DATE-OBS": iso(7), "EXPTIME": 2}))
    CAMERA.write(tmp_path / "m.fits")
    flags = ["--model", str(tmp_path / "m.fits"), "-o", str(tmp_path / "b.fits")]
    main(["count", str(path), "--stamp", "end", *flags])
    assert fits.getval(tmp_path / "b.fits", "DATE-BEG") == iso(5, "microseconds")
    with pytest.raises(em.EMCCDError, match="stamp must be"):
        em.FrameSeries(path, stamp="mid")


def with_table(path, name, stamps, cards):
    table = fits.table_to_hdu(Table({"Time": RUN_START + stamps}))
    table.name = name
    primary = fits.PrimaryHDU(CUBE, fits.Header({"EXPTIME": 0.06, **cards}))
    fits.HDUList([primary, table]).writeto(path, overwrite=True)
    return path


def test_a_table_is_compared_with_the_header(tmp_path):
    path, starts, zorro = tmp_path / "a.fits", 0.061 * STEP, {"OBSTIME": RUN_START}
    assert_times(with_table(path, "End of Frame UTC", starts + 0.06, zorro), starts + 0.03)
    for name, stamps, cards, middles, message in (
        ("End of Frame UTC", starts, zorro, starts + 0.03, "taken as starts"),
        ("End of Frame UTC", starts + 0.5, zorro, starts + 0.47, "may be starts or ends"),
        ("STAMPS", starts + 0.06, {"DATE-OBS": iso(0)}, starts + 0.03, "taken as ends"),
        ("STAMPS", starts + 0.03, {"DATE-OBS": iso(-37)}, starts + 0.03, "37 s from"),
    ):
        with pytest.warns(em.EMCCDWarning, match=message):
            assert_times(with_table(path, name, stamps, cards), middles)


def test_a_lightfield_run_that_was_stopped_under_a_trigger(tmp_path):
    cards = LIGHTFIELD | {PI + "Experiment Acquisition FramesToStore": 9999}
    cards[PI + "HardwareIO TriggerResponse"] = "ReadoutPerTrigger"
    header = fits.Header({f"HIERARCH {k}" if len(k) > 8 else k: v for k, v in cards.items()})
    for number in STEP:
        fits.writeto(tmp_path / f"run-Frame-{number + 1:02}.fits", CUBE[0], header)
    with pytest.warns(em.EMCCDWarning, match="stopped after frame 12|paced by a trigger") as told:
        assert_times(sorted(tmp_path.iterdir())[:5], 0.5 + 2 * STEP[:5])
    assert len(told) == 2


def test_the_wcs_of_zorro_is_not_used(tmp_path):
    header = sky_wcs().to_header()
    header.update(CTYPE1="DEC--TAN", CTYPE2="RA--TAN", CRVAL1=20.0)
    fits.writeto(tmp_path / "a.fits", CUBE, header)
    with pytest.warns(em.EMCCDWarning, match="RA--TAN"):
        image = em.count_photons(tmp_path / "a.fits", CAMERA)
    assert image.wcs is None
    assert "CTYPE2" not in image.meta
