"""Outputs never replace inputs, signals leave nothing partial, and absurd options end at once."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import emccdproc as em
from emccdproc._cli import main

MODEL = em.EMGainModel(response=200, read_noise=10, bias=500)
RAW = np.random.default_rng(1).normal(500, 10, (20, 32, 32)).astype("u2")
COUNT = "count night/a.fits --model m.fits"
# With the true home folder, in which astropy may make folders.
ENVIRONMENT = dict(os.environ)
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and links")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("night").mkdir()
    fits.writeto("night/a.fits", RAW)
    MODEL.write("m.fits")
    return tmp_path


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@posix
@pytest.mark.parametrize(
    "command",
    [
        "count night --model=~/m.fits -o m.fits",
        "count night --model m.fits --output=~/night/../m.fits",
        "count ~/night --model m.fits -o night/a.fits",
        "count night/*.fits[0] --model m.fits -o hard.fits",
        "count night/a.fits[0] --model m.fits -o soft.fits",
        f"{COUNT} --times=~/t.png -o x.fits --plot t.png",
        f"{COUNT} --group-by=~/t.png[label] -o x.fits --plot t.png",
        "calibrate flats.fits --photon-transfer --bias night -o soft.fits",
        "simulate --flux night -o hard.fits",
        "linearity night --model=~/m.fits -o m.fits",
        "plan --rate 1 --conventional=~/t.png --plot t.png",
    ],
)
def test_no_output_replaces_an_input(command, capsys):
    os.link("night/a.fits", "hard.fits")
    os.symlink("night/a.fits", "soft.fits")
    Path("t.png").write_text("1\n")
    fits.writeto("flats.fits", RAW)
    before = contents()
    assert main([*command.split(), "--overwrite"]) == 1
    assert "one of the inputs" in capsys.readouterr().err
    assert contents() == before


def test_a_file_that_no_flag_names_is_kept(monkeypatch, capsys):
    (index := Path("night/index")).write_text("where the frames are")
    monkeypatch.setattr("emccdproc._cli.count.run", lambda args: index.read_text())
    assert main(f"{COUNT} -o night/index --overwrite".split()) == 1
    assert "one of the inputs" in capsys.readouterr().err


def test_an_earlier_result_can_be_replaced():
    Path("count").mkdir()
    Path("count/x.fits").write_text("old")
    assert main(f"{COUNT} -o count/x.fits --overwrite".split()) == 0
    assert em.read_result("count/x.fits").shape == (32, 32)


def test_a_misleading_extension_draws_a_warning():
    table = em.NonLinearity([10, 1000], [1, 1.01])
    for thing, name in [(MODEL, "x.ecsv"), (MODEL, "x.tif"), (table, "x.fits.gz")]:
        with pytest.warns(em.EMCCDWarning, match="extension"):
            thing.write(name)
    for thing, name in [(MODEL, "y.FIT"), (MODEL, "y.fits.gz"), (MODEL, "y.2"), (table, "y.csv")]:
        thing.write(name)


def test_a_name_that_the_terminal_cannot_encode(monkeypatch):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(f"{COUNT} -o βCyg.fits".split()) == 0
    out.flush()
    assert b"Wrote \\u03b2Cyg.fits" in out.buffer.getvalue()


def stopped(body):
    """Run the program, with this as the body of a command."""
    script = f"""
import os, signal, sys, time
from emccdproc._cli import plan, run
from emccdproc._kernels.jit import kernel
from emccdproc._output import atomic_output
from emccdproc._threads import run_parallel
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
def command(args):
{body}
plan.run = command
run()
"""
    return subprocess.run(
        [sys.executable, "-c", script, "plan", "--rate", "1"],
        env=ENVIRONMENT | {"PYTHONPATH": str(Path(em.__file__).parents[1])},
        capture_output=True,
        text=True,
        timeout=100,
    )


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", -15), ("SIGHUP", -1)])
def test_a_signal_leaves_nothing_partial(name, status):
    before = contents()
    done = stopped(f"""
    with atomic_output("x.fits", overwrite=False) as path:
        path.write_text("half")
        signal.raise_signal(signal.{name})
        time.sleep(1000)""")
    assert (done.returncode, done.stderr) == (status, "emccdproc: interrupted\n")
    assert contents() == before


@posix
def test_ctrl_c_does_not_wait_for_the_compiler():
    done = stopped("""
    import threading
    slow, others = kernel(lambda x: x), threading.Semaphore(0)
    def compile_for_ever(types):
        others.release()
        time.sleep(1000)
    def interrupt():
        others.acquire(), others.acquire()
        os.kill(os.getpid(), signal.SIGINT)
    slow.compile = compile_for_ever
    threading.Thread(target=interrupt).start()
    run_parallel(lambda item, worker: slow(item), range(9), 2)""")
    assert (done.returncode, done.stderr) == (128 + signal.SIGINT, "emccdproc: interrupted\n")


@posix
def test_a_command_can_catch_ctrl_c_that_a_finaliser_swallowed():
    done = stopped("""
    class Swallows:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)
    try:
        Swallows()
        while True:
            time.sleep(0.01)
    except KeyboardInterrupt:
        print("saved", kernel(lambda x: x + 1)(1))""")
    assert (done.returncode, done.stdout, done.stderr) == (0, "saved 2\n", "")


@pytest.mark.parametrize("kind", [em.PhotonCounting, em.PoissonProbability, em.Combined])
def test_a_threshold_that_no_sample_can_pass(kind):
    for sigmas in (1000, 1e15):
        with pytest.raises(em.EMCCDError, match=r"[Nn]o sample"):
            em.count_photons(RAW, MODEL, kind(sigmas))
    with pytest.raises(em.EMCCDError, match="saturates first"):
        em.count_photons(RAW, MODEL.replace(saturation=1000), kind(50))
    with pytest.warns(em.EMCCDWarning, match="hardly any sample"):
        em.count_photons(RAW, MODEL, kind(400))


def test_a_star_wider_than_the_frames():
    with pytest.raises(em.EMCCDError, match="fwhm of 1e"):
        em.light_curve(RAW, MODEL, (9, 9), fwhm=1e6)


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("count", 0),
        ("count --frames-per-bin 5", 0),
        ("count --align stars", 1),
        ("photometry --list-stars", 1),
    ],
)
def test_frames_that_are_all_nan(command, status, capsys):
    fits.writeto("nan.fits", np.full(RAW.shape, np.nan, "f4"))
    assert main(f"{command} nan.fits --model m.fits -o x.fits".split()) == status
    out, err = capsys.readouterr()
    assert err.count("\n") == 1
    assert "+/-" not in out
