import re
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from matplotlib.figure import Figure

import emccdproc as em
from emccdproc._cli import main
from emccdproc._io import instruments

from .helpers import assert_drawn, assert_unbiased


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder with darks and science frames; give (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(instruments, "_TABLE", list(instruments._TABLE))

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    common = "--dark-charge 0.05 --exposure 0.1 -n 200"
    assert run(f"simulate -o darks.fits {common} --seed 1")[0] == 0
    assert run(f"simulate -o science.fits {common} --seed 2 --flux 0.3")[0] == 0
    return run


def test_calibrate_then_count(run):
    status, out, err = run("calibrate darks.fits -o model.fits --plot fit.png --conversion-gain 5")
    assert (status, err) == (0, "")
    model = em.EMGainModel.read("model.fits")
    assert abs(model.em_gain - 1000) < 4 * model.errors["em_gain"]
    assert str(model) in out
    assert "response" in run("info model.fits")[1]
    assert_drawn("fit.png")
    assert (
        run(
            "count science.fits --model model.fits -o out.fits --strategy pc --threshold 5 "
            "--plot out.png"
        )[0]
        == 0
    )
    expected = em.count_photons("science.fits", model, em.PhotonCounting(5))
    np.testing.assert_array_equal(CCDData.read("out.fits").data, expected.data)
    np.testing.assert_array_equal(fits.getdata("out.fits", "FLAGS"), expected.flags)
    assert_drawn("out.png")


def test_darks_calibrate_and_subtract(run):
    assert run(
        "count science.fits --darks darks.fits -o out.fits.gz --frames-per-bin 50 "
        "--trim [1:60,:] --plot c.png"
    )[::2] == (0, "")
    cube = CCDData.read("out.fits.gz")
    assert cube.shape == (4, 64, 60)
    assert_unbiased(cube.data, 0.3, 3 * cube.meta["EMCALREL"] + 3 * cube.meta["EMCALABS"] / 0.3)
    np.testing.assert_allclose(Table.read("out.fits.gz", "BINS")["elapsed"], [2.5, 7.5, 12.5, 17.5])
    status, out, _ = run("count science.fits --self-calibrate -o self.fits")
    uneven = run("count science.fits --self-calibrate -o uneven.fits --frames-per-bin 199")[1]
    totals = [
        [float(v) for v in re.search(r"total: (\S+) \+/- (\S+)", t).groups()] for t in (out, uneven)
    ]
    assert totals[1] == pytest.approx(totals[0], rel=0.01)
    assert status == 0
    assert "counted with Optimal()" in run("info self.fits")[1]
    assert_unbiased(CCDData.read("self.fits").data, 0.35, 0.005)


def test_time_bins_do_not_average_down_the_darks_error(run):
    camera = em.EMGainModel(response=200, read_noise=10, bias=500)
    hot = np.full((64, 64), 0.02)
    hot[::8, ::8] = 10
    for name, n_frames in (("few", 20), ("many", 400)):
        fits.writeto(f"{name}.fits", em.simulate_frames(hot, camera, n_frames, seed=n_frames).data)
    command = "count many.fits --darks few.fits -o out.fits --overwrite"
    texts = run(command)[1], run(f"{command} --frames-per-bin 40")[1]
    errors = [float(re.search(r"total: \S+ \+/- (\S+)", text)[1]) for text in texts]
    # 64 hot pixels, each of variance 2 * 10 per frame
    assert errors == pytest.approx([np.sqrt(64 * 20 * (1 / 20 + 1 / 400))] * 2, rel=0.1)


def test_photon_transfer(run):
    for flux in (10, 100):
        run(f"simulate -o flat{flux}.fits --flux {flux} --response 20 -n 20 --seed {flux}")
    assert (
        run(
            "calibrate flat*.fits --photon-transfer --bias 500 --read-noise 10 "
            "-o m.fits --plot m.png"
        )[0]
        == 0
    )
    assert em.EMGainModel.read("m.fits").response.value == pytest.approx(20, rel=0.03)
    assert_drawn("m.png")
    panels = em.plots.calibration_figure(em.EMGainModel.read("m.fits"), fig=Figure()).axes
    places = [
        ax.transData.transform(ax.lines[0].get_xydata())[:, 0]
        for ax in panels
        if ax.get_label() in ("fit", "residuals")
    ]
    np.testing.assert_allclose(*places)


def test_demo(run):
    status, out, err = run("demo -o demo")
    assert (status, err) == (0, "")
    stars = re.findall(r"star at \d+, \d+ +(\S+) .* (\S+) \+/- (\S+)", out)
    assert len(stars) == 4
    assert all(abs(float(found) - float(true)) < 4 * float(error) for true, found, error in stars)
    assert CCDData.read("demo/image.fits").shape == (96, 96)
    assert_drawn("demo/comparison.png")
    assert "--overwrite" in run("demo -o demo")[2]


def test_lucky_demo_and_command(run):
    status, out, err = run("demo --lucky -o demo")
    assert (status, err) == (0, "")
    assert re.search(r"offset in x, y +5, 3  5, 3", out)
    assert_drawn("demo/lucky-comparison.png")
    assert (
        run(
            "lucky demo/lucky-science.fits --model demo/lucky-model.fits -o out.fits "
            "--keep 0.02 0.2 --guide 48 48"
        )[0]
        == 0
    )
    assert (
        CCDData.read("out.fits").meta["NCOMBINE"]
        == Table.read("out.fits", "FRAMES")["kept"].sum()
        == 40
    )
    assert (
        CCDData.read("out.fits", hdu="IMAGE_2", hdu_uncertainty="UNCERT_2", hdu_mask="MASK_2").meta[
            "NCOMBINE"
        ]
        == 400
    )


def test_plan(run):
    status, out, _ = run("plan --rate 50 --pixels 9 --max-frame-rate 10 --plot plan.png")
    assert status == 0
    assert 5 < float(re.search(r"Recommended: optimal at (\S+)", out)[1]) <= 10
    assert_drawn("plan.png")


def test_plan_chooses_a_port_and_a_duration(run):
    em.EMGainModel(em_gain=1, response=1, read_noise=5).write("ccd.fits")
    status, out, _ = run(
        "plan --rate 1e5 --fwhm 2 --snr 3000 --response 200 --em-gain 1000 --em-gains 30 1000 "
        "--max-frame-rate 26 --conventional ccd.fits --conventional-frame-rate 3"
    )
    assert status == 0
    assert re.search(r"EM gain 1000 +too near saturation", out)
    seconds = float(re.search(r"Recommended: .* with no EM gain, .* in (\S+) s", out)[1])
    assert seconds == pytest.approx(3000**2 / 1e5, rel=0.03)


def test_info_with_a_users_instruments(run, tmp_path):
    fits.setval("darks.fits", "GAIN", value=250)
    assert "ambiguous" in run("info darks.fits")[1]
    (tmp_path / "ours.toml").write_text('[Ours]\nmatch = {GAIN = ""}\ngain_setting = "GAIN"\n')
    (tmp_path / "bad.fits").write_text("bad")
    status, out, err = run("info bad.fits gone.fits darks.fits --instruments ours.toml")
    assert status == 1
    assert "bad.fits" in err
    assert re.search(r"200 of 64 x 64.*Ours.*0.1 s.*EM gain set +250", out, re.DOTALL)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("count science.fits -o out.fits", "--model"),
        ("count science.fits --darks science.fits -o out.fits", "--self-calibrate"),
        ("count gone.fits --darks darks.fits -o out.fits", "no such file"),
        ("count science.fits --model darks.fits -o out.fits", "not a model"),
        ("count science.fits --darks darks.fits -o science.fits --overwrite", "one of the inputs"),
        ("count science.fits --darks darks.fits -o ./darks.fits --overwrite", "one of the inputs"),
        ("count science.fits --darks darks.fits -o other.fits", "--overwrite"),
        ("count science.fits --darks other.fits -o out.fits", "darks do not match"),
        ("count science.fits --darks darks.fits -o gone/out.fits", "does not exist"),
        ("count science.fits --darks darks.fits -o out.fits --plot out.doc", "must end in"),
        ("count science.fits --darks darks.fits -o out.fits --threshold 5", "no effect"),
        (
            "count science.fits --darks darks.fits -o out.fits --instruments darks.fits",
            "not a TOML",
        ),
        ("lucky science.fits --darks darks.fits -o out.fits", "No guide star"),
        ("calibrate darks.fits --photon-transfer -o out.fits", "needs --bias"),
        ("simulate -o out.fits --flux -1", "not negative"),
        ("plan --rate 0", "more than 0"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(run, tmp_path, command, message):
    run("simulate -o other.fits --exposure 5")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = run(command)
    assert status != 0
    assert message in err
    assert err.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "emccdproc", "count", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--strategy" in done.stdout
    assert "argparse" in done.stderr
    assert "numba" not in done.stderr
