"""Nothing is downloaded, even once astropy's table of leap seconds has expired."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from astropy.time import Time, core
from astropy.utils import iers

import emccdproc as em

from .helpers import CAMERA
from .test_times import CUBE, ISO, ccd


@pytest.fixture
def expired(monkeypatch):
    """A function that makes astropy look for leap seconds again, and the downloads it tries."""
    attempts = []

    def download(url, *args, **kwargs):
        attempts.append(url)
        raise OSError("no network")

    today = Time("2090-01-01", scale="tai")
    monkeypatch.setattr(iers.LeapSeconds, "_today", staticmethod(lambda: today))
    monkeypatch.setattr(iers.iers, "download_file", download)
    monkeypatch.setattr(iers.iers, "clear_download_cache", lambda url: None)

    def begin():
        if hasattr(core, "_LEAP_SECONDS_CHECK"):  # newer versions never look
            monkeypatch.setattr(core, "_LEAP_SECONDS_CHECK", core._LeapSecondsCheck.NOT_STARTED)

    with iers.conf.set_temp("auto_download", True):
        yield begin, attempts


def test_no_task_downloads_leap_seconds(expired, tmp_path):
    begin, attempts = expired
    frames = ccd({"DATE-OBS": ISO, "EXPTIME": 1.0})
    bins = em.count_photons(frames, CAMERA, frames_per_bin=6)
    curve = QTable({"first_frame": [0, 1], "elapsed": [1, 2] * u.s, "flux": np.ones(2)})
    curve["flux_err"], curve["n_frames"] = np.ones(2), [1, 1]
    for call in (
        lambda: em.frame_times(frames),
        lambda: em.count_photons(ccd({"DATE-OBS": ISO, "TIMESYS": "TAI"}), CAMERA),
        lambda: em.FrameSeries(CUBE, start=Time(ISO, scale="tt")),
        lambda: em.bin_times(bins),
        lambda: em.phase_groups(frames, period=4.0, n_bins=2, epoch=ISO),
        lambda: em.write_light_curve(curve, tmp_path / "a.csv", format="pyote"),
    ):
        begin()
        call()
        assert not attempts
        assert iers.conf.auto_download
