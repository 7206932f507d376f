"""A blank or malformed stamp costs only that frame its own time."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import emccdproc as em
from emccdproc._io.times.timing import Timing

from .helpers import CAMERA
from .test_times import CUBE, ISO, STEP, assert_times, ccd, iso
from .writers import RUN_START

HOLES = [[0], [5], [11], [0, 1, 6], [8, 9, 10, 11]]


def frames_without(holes, seconds=3.0 * STEP, text=""):
    stamps = [text if i in holes else iso(s) for i, s in enumerate(seconds)]
    return [ccd({"DATE-OBS": stamp, "EXPTIME": 2.0}, CUBE[i]) for i, stamp in enumerate(stamps)]


@pytest.mark.parametrize("holes", HOLES)
@pytest.mark.parametrize("text", ["", "2024-03-01T04:77:00"])
def test_headers(holes, text):
    with pytest.warns(em.EMCCDWarning, match=f"unreadable for {len(holes)} of 12"):
        table = assert_times(frames_without(holes, text=text), 1 + 3.0 * STEP)
    assert list(np.flatnonzero(table["estimated"])) == holes
    assert table["elapsed"][0].value == pytest.approx(1)


@pytest.mark.parametrize("holes", HOLES)
@pytest.mark.parametrize("blank", [0, np.nan, -999, "none"])
def test_tables(tmp_path, holes, blank):
    stamps = [iso(s) for s in 1 + 3 * STEP] if blank == "none" else RUN_START + 1 + 3.0 * STEP
    column = [blank if i in holes else stamp for i, stamp in enumerate(stamps)]
    primary = fits.PrimaryHDU(CUBE, fits.Header({"EXPTIME": 2.0}))
    fits.HDUList([primary, fits.table_to_hdu(Table({"TIME": column}))]).writeto(tmp_path / "a.fits")
    with pytest.warns(em.EMCCDWarning, match=f"unreadable for {len(holes)} of 12"):
        assert_times(tmp_path, 1 + 3.0 * STEP)


def test_a_hole_before_a_pause_and_a_given_start():
    seconds = 3.0 * STEP + 600 * (STEP > 5)
    series = em.FrameSeries(frames_without([5], seconds), start=iso(100))
    with pytest.warns(em.EMCCDWarning, match="first for frame 5"):
        assert_times(series, 101 + seconds)


def test_tasks_go_on():
    frames = frames_without([0, 7])
    header = em.count_photons(frames, CAMERA).meta
    assert header["DATE-AVG"] == iso(17.5, "microseconds")
    assert "unreadable" in header["EMTDOUBT"]
    with pytest.warns(em.EMCCDWarning, match="unreadable"):
        assert list(em.phase_groups(frames, period=12.0, n_bins=4, epoch=ISO)) == list(STEP % 4)


def test_one_stamp_left_is_counted_from():
    timing = Timing("trailer", RUN_START, np.array([np.nan, 3.0, np.nan]))
    assert (timing.date, timing.frame, timing.offsets) == (RUN_START + 3, 1, None)
    assert not Timing("trailer", RUN_START, np.full(3, np.nan)).stamped


def test_seconds_written_as_60():
    cards = {"DATE-OBS": "2024-03-01T03:59:60.000", "EXPTIME": 1.0}
    assert_times(ccd(cards), 0.5 + STEP)
