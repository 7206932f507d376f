"""Runs that are still being written: by the test between updates, or by a slow process."""

import gzip
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

import emccdproc as em
from emccdproc._cli import main
from emccdproc._io import stored
from emccdproc._photometry import follow, live_table

from .helpers import CAMERA, assert_same
from .moving_fields import MovingField

TIME = np.arange(600) / 600
FRAMES = MovingField([(14, 16, 150), (34, 30, 900)], (4 - 3j) * TIME, shape=(48, 48)).frames()
STARS = {"target": (14, 16), "comparisons": [(34, 30)]}
WORDS = "photometry run.fits --model model.fits --target 14 16 --comparison 34 30 -o curve.ecsv"
CARDS = {"DATE-OBS": "2024-03-01T04:00:00.000", "EXPTIME": 0.1, "KCT": 0.11}
WRITER = """
import sys, time
whole = open("whole.fits", "rb").read()
with open("run.fits", "wb", buffering=0) as file:
    for start in range(0, int(len(whole) * float(sys.argv[1])), 50_001):
        file.write(whole[start : start + 50_001])
        time.sleep(0.06)
"""


@pytest.fixture
def whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CAMERA.write("model.fits")
    fits.writeto("whole.fits", FRAMES, fits.Header(CARDS))
    return (tmp_path / "whole.fits").read_bytes()


def assert_close(live, final):
    rows = final[: len(live)]
    for name in ("flux", "relative_flux"):
        pulls = np.array((live[name] - rows[name]) / rows[f"{name}_err"])
        assert np.sqrt(np.mean(pulls**2)) < 0.3
    np.testing.assert_allclose((live["time"] - rows["time"]).sec, 0, atol=1e-6)
    np.testing.assert_array_equal(live["first_frame"], rows["first_frame"])


@pytest.mark.parametrize("bins", [{}, {"frames_per_bin": 7}, {"time_bin_size": 0.6}])
@pytest.mark.parametrize("room_set_aside", [False, True])
def test_a_cube_that_grows(whole, monkeypatch, room_set_aside, bins):
    monkeypatch.setattr(follow, "REVISED_ROWS", 20)
    read, plain = [], stored.Stored.read
    monkeypatch.setattr(
        stored.Stored, "read", lambda s, *a: read.append(s.shape[0]) or plain(s, *a)
    )
    options = STARS | bins
    final = em.light_curve("whole.fits", CAMERA, **options)
    curves = em.follow_light_curve("run.fits", CAMERA, timeout=0, interval=0, **options)
    with open("run.fits", "wb", buffering=0) as file:
        file.truncate(len(whole) * room_set_aside)
        before = 0
        for n in (3, 20, 90, 200, 201, 330, 470, 599):
            file.write(whole[file.tell() : 2880 + FRAMES[:n].nbytes + 1001])
            os.utime("run.fits", (n, n))
            read.clear()
            live = next(curves)
            assert live["n_frames"].sum() == n
            assert live.meta["provisional"]
            assert n <= 200 or sum(read) == n - before
            before = n
        file.write(whole[file.tell() :])
    assert_close(live[:-1], final)
    assert live.meta["warnings"] == ""
    *_, last = curves
    assert "provisional" not in last.meta
    np.testing.assert_array_equal(last["flux"], final["flux"])


def test_a_folder_that_fills(tmp_path):
    def write(numbers, share=1.0):
        for k in numbers:
            date = f"2024-03-01T04:{k // 60:02}:{k % 60:02}.000"
            fits.writeto(
                tmp_path / "one", FRAMES[k], fits.Header({"DATE-OBS": date}), overwrite=True
            )
            raw, name = (tmp_path / "one").read_bytes(), f"run/f{k}.fits"
            raw, name = (gzip.compress(raw), f"{name}.gz") if k == 85 else (raw, name)
            (tmp_path / name).write_bytes(raw[: int(share * len(raw))])

    (tmp_path / "run").mkdir()
    series = em.FrameSeries(tmp_path / "run", exposure=0.5)
    curves = em.follow_light_curve(series, CAMERA, timeout=0, interval=0, **STARS)
    write(range(80)), write([80], 0.1)
    assert len(next(curves)) == 80
    write(range(80, 90)), write([90], 0.6), write([91])
    assert len(next(curves)) == 90
    write(range(90, 120))
    live, final = curves
    assert len(live) == 120
    assert_close(live, final)


def test_it_waits_for_stars_and_tells_of_saturation_at_once(tmp_path):
    field = MovingField([(14, 16, 150), (34, 30, 6000)], 0j * TIME[:64], shape=(48, 48))
    np.save(tmp_path / "a0.npy", field.frames(flat=0, dark=0.1)[:10])
    code = "import os, time; time.sleep(0.3); os.rename('later', 'a1.npy')"
    with open(tmp_path / "later", "wb") as file:
        np.save(file, field.frames())
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path):
        curves = em.follow_light_curve(tmp_path / "a?.npy", CAMERA, timeout=20, **STARS)
        with pytest.warns(em.SaturationWarning):
            assert len(next(curves)) == 74


def test_bad_input(tmp_path):
    with pytest.raises(em.EMCCDError, match="files, folders or globs"):
        em.follow_light_curve(FRAMES, CAMERA, (14, 16), timeout=1)
    with pytest.raises(TypeError, match="comparison"):
        em.follow_light_curve("a.fits", CAMERA, (14, 16), timeout=1, comparison=[])
    with pytest.raises(em.EMCCDError, match="no such file"):
        next(em.follow_light_curve(tmp_path / "a.fits", CAMERA, (14, 16), timeout=0.1))


@pytest.mark.parametrize("format", ["ecsv", "csv"])
def test_the_live_file_is_the_whole_table(tmp_path, monkeypatch, format):
    monkeypatch.setattr(live_table, "REVISED_ROWS", 5)
    curve, sizes = em.light_curve(FRAMES[:60], CAMERA, **STARS), []

    def write(rows, path):
        sizes.append(len(rows))
        em.write_light_curve(rows, path, format=format, overwrite=True)

    table = live_table.LiveTable(tmp_path / f"live.{format}", format, write)
    for n in (3, 20, 40, 60):
        table.replace(curve[:n])
    assert sizes == [3, 20, 25, 25]
    write(curve, tmp_path / f"whole.{format}")
    assert (tmp_path / f"live.{format}").read_text() == (tmp_path / f"whole.{format}").read_text()


@pytest.mark.parametrize("n_rows", [10, 60])
def test_the_live_file_drops_its_rows_when_the_run_is_measured_anew(tmp_path, monkeypatch, n_rows):
    monkeypatch.setattr(live_table, "REVISED_ROWS", 5)
    curve = em.light_curve(FRAMES[:60], CAMERA, **STARS)
    curve["flux"][0] *= np.nan  # as when the first frame is excluded
    table = live_table.LiveTable(tmp_path / "live.ecsv", "ecsv", em.write_light_curve)
    table.replace(curve[:40])
    curve["flux"] *= 2
    table.replace(curve[:n_rows])
    written = QTable.read(tmp_path / "live.ecsv")
    np.testing.assert_array_equal(written["flux"], curve["flux"][:n_rows])


def test_the_commands_follow_a_slow_writer(whole):
    final = em.light_curve("whole.fits", CAMERA, **STARS)
    with subprocess.Popen([sys.executable, "-c", WRITER, "1"]):
        assert main([*WORDS.split(), "--follow", "2", "--plot", "curve.png"]) == 0
    np.testing.assert_array_equal(QTable.read("curve.ecsv")["flux"], final["flux"])


@pytest.mark.parametrize("extra", [[], ["--align", "stars"]])
def test_a_count_follows_too(whole, monkeypatch, extra):
    seen, plain = [], em.write_result

    def write(image, *arguments, **options):
        seen.append(image)
        plain(image, *arguments, **options)

    monkeypatch.setattr(em, "write_result", write)
    words = ["count", "run.fits", "--model", "model.fits", "-o", "image.fits", "--follow", "2"]
    with subprocess.Popen([sys.executable, "-c", WRITER, "1"]):
        assert main(words + extra) == 0
    assert seen[0].meta["NCOMBINE"] < seen[-1].meta["NCOMBINE"] == 600
    assert_same(em.read_result("image.fits"), seen[-1])
    for image in seen[1:]:
        light = (FRAMES[: image.meta["NCOMBINE"], 10:40, 8:44].mean() - 500) / 200
        assert image.data[10:40, 8:44].mean() == pytest.approx(light, rel=0.02)
    assert main([*words[:1], ".", *words[2:], "--overwrite"]) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGINT to send")
def test_ctrl_c_keeps_what_was_measured(whole):
    def rows():
        return len(QTable.read("curve.ecsv")) if os.path.exists("curve.ecsv") else 0

    final = em.light_curve("whole.fits", CAMERA, **STARS)
    root = os.path.dirname(os.path.dirname(em.__file__))
    command = subprocess.Popen(
        [sys.executable, "-m", "emccdproc", *WORDS.split(), "--follow", "300"],
        env=os.environ | {"PYTHONPATH": root},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        subprocess.run([sys.executable, "-c", WRITER, "0.5"], check=True)
        deadline = time.monotonic() + 200
        while rows() < 300 and command.poll() is None and time.monotonic() < deadline:
            time.sleep(0.2)
        command.send_signal(signal.SIGINT)
        assert command.wait(60) == 130
    finally:
        command.kill()
    assert rows() >= 300
    assert_close(QTable.read("curve.ecsv"), final)
    assert not [name for name in os.listdir() if name.startswith(".partial")]
