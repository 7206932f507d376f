"""A night's folder: the plan, the results against the single commands', and a second call."""

import os
import shutil
import signal
import subprocess
import sys
import warnings
from html.parser import HTMLParser
from unittest.mock import Mock

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

import emccdproc as em
from emccdproc._cli import main
from emccdproc._night import steps
from emccdproc._night.store import opened_store
from emccdproc._simulation.scenes import star_field

SHAPE = (48, 48)
STARS = [(14, 16, 80), (34, 30, 400), (33, 12, 150)]
FIELD = 0.1 + star_field(SHAPE, STARS, 1.5)
RESPONSE = np.linspace(0.8, 1.2, SHAPE[1]) * np.ones(SHAPE)
TARGETS = "Object;Role;X;Y;Mag\nwd-1;Target;14;16;\nWD 1;comparison;34;30;12,5\nWD 1;check;33;12;\n"


def write(path, light=0.0, n_frames=10, at=0, gain=200, exposure=0.1, shape=SHAPE, **cards):
    """Simulate a file that starts so many seconds after midnight."""
    camera = em.EMGainModel(response=gain, read_noise=10, bias=500, dark_charge=0.02)
    seed = [*path.name.encode(), round(at * 10)]
    light = light * np.ones(shape)
    data = em.simulate_frames(light, camera, n_frames, seed=np.random.default_rng(seed)).data
    header = fits.Header({"EXPTIME": exposure, "KCT": exposure, "EMGAIN": gain} | cards)
    header["DATE-OBS"] = f"2025-03-01T{at // 3600:02.0f}:{at // 60 % 60:02.0f}:{at % 60:06.3f}"
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.writeto(path, data[0] if n_frames == 1 else data, header, overwrite=True)


def rows(log):
    return {row["files"][0]: row for row in log}


def reduce(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=em.EMCCDWarning):
        return em.reduce_night(*arguments, **options)


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.iterdir()}


def changed(folder, before):
    """The results that were written again, without the figures."""
    now = stamps(folder).items()
    return {n for n, t in now if before.get(n) != t and n.endswith((".fits", "curve.ecsv"))}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name == "src"]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    """A night with its results in a subfolder."""
    raw = tmp_path_factory.mktemp("night")
    write(raw / "cal" / "a.fits", 0, 300, IMAGETYP="Dark Frame")
    write(raw / "cal" / "b.fits", 0, 300, 100, gain=80, OBJECT="dark")
    write(raw / "cal" / "c.fits", 60 * RESPONSE, 100, 200, gain=80, OBJECT="dome flat", FILTER="V")
    for number in (1, 2):
        at = 3600 + 6 * number
        write(raw / f"wd_{number}.fits", FIELD * RESPONSE, 60, at, OBJECT="WD 1", FILTER="V")
    write(raw / "blank.fits", 0.1, 60, 7200, OBJECT="Blank", FILTER="V")
    (raw / "targets.csv").write_text(TARGETS, encoding="utf-8-sig")
    reduce(raw, raw / "out", targets=raw / "targets.csv")
    return raw


@pytest.fixture
def night(reduced, tmp_path):
    """A copy to change, and the call that reduces it again."""
    raw = shutil.copytree(reduced, tmp_path / "raw")
    out = raw / "out"
    return raw, out, lambda **options: reduce(raw, out, targets=raw / "targets.csv", **options)


WD, BLANK = "WD-1_V_20250301T010006", "Blank_V_20250301T020000"


def test_results_equal_those_of_the_single_commands(reduced, tmp_path):
    log = rows(QTable.read(reduced / "out" / "log.ecsv"))
    assert {row["status"] for row in log.values()} == {"ok"}
    assert [row["kind"] for row in log.values()] == ["dark", "dark", "flat", "light", "light"]
    flat, image, curve = (tmp_path / name for name in ("flat.fits", "image.fits", "curve.ecsv"))
    given = f"{reduced}/wd_*.fits --darks {reduced}/cal/a.fits --flat {flat}"
    for command in (
        f"flat {reduced}/cal/c.fits --darks {reduced}/cal/b.fits -o {flat}",
        f"count {given} --align stars -o {image}",
        f"photometry {given} --target 14 16 --comparison 34 30 --check 33 12 -o {curve}",
    ):
        assert main(command.split()) == 0
    for ours, theirs in ((log["cal/c.fits"]["image"], flat), (log["wd_1.fits"]["image"], image)):
        ours, theirs = em.read_result(reduced / "out" / ours), em.read_result(theirs)
        np.testing.assert_array_equal(ours.data, theirs.data)
        np.testing.assert_array_equal(ours.uncertainty.array, theirs.uncertainty.array)
    ours = em.read_result(reduced / "out" / log["wd_1.fits"]["curve"])
    for name in ("flux", "relative_flux", "relative_flux_err", "elapsed"):
        np.testing.assert_array_equal(ours[name], em.read_result(curve)[name])
    mag = np.asarray(ours["mag"])
    error = mag.std() / np.sqrt(len(mag))
    assert np.median(mag) == pytest.approx(12.5 + 2.5 * np.log10(400 / 80), abs=5 * error)


def test_a_field_without_stars_gets_an_image_and_says_so(reduced):
    row = rows(QTable.read(reduced / "out" / "log.ecsv"))["blank.fits"]
    assert "not aligned" in row["warnings"]
    image = em.read_result(reduced / "out" / row["image"])
    assert np.nanmean(image.data) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    ("name", "cards", "kind"),
    [
        ("a.fits", {"OBJECT": "Dark 100ms"}, "dark"),
        ("a.fits", {"OBJECT": "skyflat_Halpha", "FILTER": "Halpha"}, "flat"),
        ("ixon_bias_03.fits", {}, "bias"),
        ("flat_dark_1.fits", {}, "dark"),
        ("dark_g200.fits", {"OBJECT": "M 31"}, "dark"),
        ("Darks/0001.fits", {}, "dark"),
        ("dark_doodad.fits", {"OBJECT": "Dark Doodad"}, "light"),
        ("dark_cloud.fits", {"OBJECT": "B68"}, "light"),
        ("dark.fits", {"IMAGETYP": "flat"}, "flat"),
    ],
)
def test_kinds(tmp_path, name, cards, kind):
    write(tmp_path / name, **cards)
    assert list(em.night_log(tmp_path)["kind"]) == [kind]


def test_a_name_that_contradicts_the_card_is_told_of(tmp_path):
    write(tmp_path / "dark_1.fits", IMAGETYP="Light Frame")
    (row,) = em.night_log(tmp_path)
    assert row["kind"] == "light"
    assert "suggests a dark run" in row["warnings"]


def test_runs_end_at_a_pause_another_target_or_other_settings(tmp_path):
    files = [(0, {}), (1, {}), (2000, {}), (2001, {"FILTER": "r"}), (2002, {})]
    files += [(2003, {"gain": 100}), (2004, {"OBJECT": "B"}), (2005, {}), (2006, {"exposure": 1})]
    for number, (at, cards) in enumerate(files):
        write(tmp_path / f"{9 - number}.fits", at=at, **{"OBJECT": "A", "FILTER": "R"} | cards)
    log = em.night_log(tmp_path)
    assert list(log["n_frames"]) == [20] + [10] * 7
    assert log["files"][0] == ["9.fits", "8.fits"]
    assert len({name.lower() for name in log["run"]}) == 8
    assert len(em.night_log(tmp_path, max_gap=3000)) == 7


def test_single_frames_that_cycle_through_filters(tmp_path):
    for n in range(12):
        cards = {"OBJECT": f"A_{n:03}", "FILTER": "BV"[n % 2]}
        write(tmp_path / f"a_{n:03}.fits", 0, 1, n, **cards)
    (tmp_path / "a_012.fits").write_bytes((tmp_path / "a_000.fits").read_bytes()[:4000])
    log = em.night_log(tmp_path)
    assert [tuple(row) for row in log["object", "filter", "n_frames"]] == [
        ("A", "B", 6),
        ("A", "V", 6),
    ]
    assert "aborted" in log["warnings"][1]


def test_files_without_headers_go_by_their_names(tmp_path):
    for seed, name in enumerate(["m31", "m32", "hd_1234", "hd_5678", "vega_1", "vega_2"]):
        np.save(tmp_path / name, np.random.default_rng(seed).integers(490, 510, (10, 8, 8)))
    assert list(em.night_log(tmp_path)["n_frames"]) == [10, 10, 10, 10, 20]


@pytest.mark.parametrize(
    ("other", "word"),
    [
        ({"exposure": 0.2}, "exposure"),
        ({"exposure": 0, "IMAGETYP": "bias"}, "exposure"),
        ({"gain": 100}, "gain setting"),
        ({"shape": (48, 40)}, "window"),
        ({"SUBRECT": "49,96,1,48"}, "window"),
    ],
)
def test_wrong_darks_are_not_used(tmp_path, other, word):
    write(tmp_path / "a.fits", OBJECT="A", SUBRECT="1,48,1,48")
    write(tmp_path / "b.fits", at=9, **{"IMAGETYP": "dark", "SUBRECT": "1,48,1,48"} | other)
    log = em.night_log(tmp_path)
    assert list(log["status"]) == ["no darks", "unused"]
    assert word in log["reason"][0]


def test_what_the_headers_leave_open_is_told_or_not_guessed(tmp_path):
    write(tmp_path / "a.fits", OBJECT="A")
    fits.delval(tmp_path / "a.fits", "EMGAIN")
    write(tmp_path / "dark1.fits", at=9)
    assert "gain setting" in em.night_log(tmp_path)["warnings"][0]
    write(tmp_path / "dark2.fits", at=19, gain=100)
    assert em.night_log(tmp_path)["status"][0] == "no darks"


def test_flats_need_the_filter_and_darks_of_their_own_mode(tmp_path):
    for at, band in enumerate("BVR"):
        write(tmp_path / f"{band}.fits", at=at, OBJECT="A", FILTER=band)
    write(tmp_path / "dark.fits", at=10)
    write(tmp_path / "dark_late.fits", at=9000)
    write(tmp_path / "flat_B.fits", at=20, FILTER="B", exposure=1)
    write(tmp_path / "flat_V.fits", at=40, FILTER="V", gain=50)
    log = rows(em.night_log(tmp_path))
    assert log["B.fits"]["darks"] == "dark_20250301T000010, dark_20250301T023000"
    assert [log[f"{band}.fits"]["flat"] for band in "BVR"] == [log["flat_B.fits"]["run"], "", ""]
    assert "exposure of 0.1 s, not 1 s" in log["flat_B.fits"]["warnings"]
    assert log["flat_V.fits"]["status"] == "no darks"
    assert "No flat is applied" in log["R.fits"]["warnings"]


def test_a_dry_run_gives_reasons_and_writes_nothing(night, capsys):
    raw, _, _ = night
    before = set(raw.rglob("*"))
    assert main(["night", str(raw), "-o", str(raw / "new"), "--dry-run"]) == 0
    assert set(raw.rglob("*")) == before
    printed = capsys.readouterr().out
    assert "gain setting (200), window (48 x 48), exposure (0.1 s)" in printed
    assert "filter (V)" in printed
    assert "Skipped out/: The results of an earlier reduction" in printed


def test_bad_runs_and_stray_files_do_not_stop_the_rest(night, capsys):
    raw, out, _ = night
    (raw / "notes.txt").write_text("cloud at 3")
    (raw / "finder.jpg").write_bytes(b"\xff\xd8\xff\xe0" + bytes(99))
    (raw / "broken.fits").write_bytes(b"SIMPLE  = nonsense" * 400)
    shutil.copy(out / f"{WD}_image.fits", raw / "old.fits")
    shutil.copy(raw / "cal" / "a.fits", raw / "cal" / "a2.fits")
    write(raw / "long.fits", FIELD, at=9000, exposure=2, OBJECT="Long")
    write(raw / "cut.fits", FIELD, 40, 9100, OBJECT="Cut", FILTER="V")
    os.truncate(raw / "cut.fits", 2880 + 30 * 48 * 48 * 2 + 99)
    (raw / "targets.csv").write_text(TARGETS + "Blank;target;99;9;\nAbsent;target;9;9;\n")
    assert main(["night", str(raw), "-o", str(out), "--targets", str(raw / "targets.csv")]) == 1
    log = QTable.read(out / "log.ecsv")
    strays = {"notes.txt", "finder.jpg", "broken.fits", "old.fits", "cal/a2.fits"}
    assert set(log.meta["skipped"]) == strays
    assert list(log["status"][3:]) == ["ok", "failed", "no darks", "aborted"]
    assert log["n_frames"][-1] == 30
    assert all((out / log["image"][row]).exists() for row in (3, 4, 6))
    for told in (capsys.readouterr().err, Page(out / "index.html").text):
        assert all(
            word in told
            for word in ("outside the frames", "Absent", "incomplete", "broken.fits is left out")
        )


def test_header_text_stays_text(night):
    raw, out, again = night
    names = ["../x", "<script>alert(1)</script>", "=cmd()", r"$\a$", "# a"]
    for number, name in enumerate(names):
        write(raw / f"{number}.fits", FIELD, 20, 9000 + 9 * number, OBJECT=name, FILTER=name)
    write(raw / "βü 星.fits", FIELD, 20, 9900)
    (raw / "targets.csv").write_text("object,role,x,y\n$\\a$,target,34,30\n")
    outside = set(raw.parent.rglob("*")) - set(out.iterdir())
    assert set(again()["status"]) == {"ok"}
    assert set(raw.parent.rglob("*")) - set(out.iterdir()) == outside
    log, page = QTable.read(out / "log.ecsv"), Page(out / "index.html")
    assert list(log["object"][5:]) == [*names, "βü 星"]
    assert all(name in page.text for name in log["object"])
    assert "could not be drawn" not in page.text
    assert "script" not in page.tags
    assert len(page.sources) == 12
    assert all(source.startswith("data:image/png") for source in page.sources)


def test_a_second_call_redoes_only_what_changed(night):
    raw, out, again = night
    image, curve, blank = f"{WD}_image.fits", f"{WD}_curve.ecsv", f"{BLANK}_image.fits"

    def redone(**options):
        before = stamps(out)
        made = []
        with pytest.MonkeyPatch.context() as patch:
            begin = steps.Store.begin
            patch.setattr(steps.Store, "begin", lambda s, n: (made.append(n), begin(s, n)))
            assert set(again(**options)["status"]) == {"ok"}
        assert {name.split(".")[0] for name in changed(out, before)} <= set(made)
        return {name.rpartition("_")[2] + name[0] for name in made}

    assert redone(threads=1) == set()
    assert "not aligned" in Page(out / "index.html").text
    (out / image).unlink()
    (out / blank.replace("fits", "png")).unlink()
    assert redone() == {"imageW"}
    assert len(Page(out / "index.html").sources) == 6
    (raw / "targets.csv").write_text(TARGETS.replace("12,5", "11,5"))
    assert redone() == {"curveW"}
    assert redone(frames_per_bin=10) == {"curveW"}
    assert redone(time_bin_size=2, diameter=0.5) == {"curveW"}
    assert list(em.read_result(out / curve)["n_frames"]) == [20] * 6
    write(raw / "wd_3.fits", FIELD * RESPONSE, 60, 3618, OBJECT="WD 1", FILTER="V")
    assert redone() == {"imageW", "curveW"}
    assert len(em.read_result(out / curve)) == 180
    write(raw / "cal" / "b.fits", 0, 300, 100.5, gain=80, OBJECT="dark")
    assert redone() == {"modeld", "flatf", "imageW", "curveW", "imageB"}


def test_files_that_it_did_not_write_are_kept(night):
    _, out, again = night
    (out / f"{WD}_image.fits").write_text("mine")
    name = rows(again())["wd_1.fits"]["image"]
    assert (out / f"{WD}_image.fits").read_text() == "mine"
    assert em.read_result(out / name).shape == SHAPE
    (out / "index.html").write_text("mine")
    with pytest.raises(em.EMCCDError, match="--overwrite"):
        again()
    assert (out / "index.html").read_text() == "mine"
    again(overwrite=True)
    assert WD in Page(out / "index.html").text


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_call_is_taken_up_again(night):
    raw, out, again = night
    expected = em.read_result(out / f"{WD}_curve.ecsv")["flux"]
    for name in (f"{WD}_image.fits", f"{WD}_curve.ecsv"):
        (out / name).unlink()
    script = (
        "import os, sys, emccdproc as em\n"
        "def replace(old, new, real=os.replace):\n"
        "    real(old, new)\n"
        "    if str(new).endswith(os.path.join('out', sys.argv[1])): os.kill(os.getpid(), 9)\n"
        "os.replace = replace\n"
        f"em.reduce_night({str(raw)!r}, {str(out)!r}, targets={str(raw / 'targets.csv')!r})"
    )
    ended = subprocess.run([sys.executable, "-c", script, f"{WD}_curve.ecsv"], check=False)
    assert ended.returncode == -signal.SIGKILL
    before = stamps(out)
    assert rows(again())["wd_1.fits"]["curve"] == f"{WD}_curve.ecsv"
    assert changed(out, before) <= {f"{WD}_curve.ecsv"}
    np.testing.assert_array_equal(em.read_result(out / f"{WD}_curve.ecsv")["flux"], expected)
    assert not list(out.glob(".*partial*"))


def test_ctrl_c_leaves_a_log_of_what_was_done(night, monkeypatch):
    _, out, again = night
    (out / f"{BLANK}_image.fits").unlink()
    monkeypatch.setattr(steps, "count_photons", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        again()
    assert list(QTable.read(out / "log.ecsv")["status"]) == ["ok"] * 4 + ["planned"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_two_calls_do_not_share_a_folder(night):
    _, out, again = night
    with opened_store(out, (), overwrite=False), pytest.raises(em.EMCCDError, match="Another"):
        again()


def test_progress_and_a_cluster(night):
    distributed = pytest.importorskip("distributed")
    _, out, again = night
    expected, seen = em.read_result(out / f"{WD}_image.fits"), []
    (out / f"{WD}_image.fits").unlink()
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        again(client=client, progress=lambda done, total: seen.append((done, total)))
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1]
    np.testing.assert_allclose(em.read_result(out / f"{WD}_image.fits").data, expected.data, 1e-5)
    assert seen == sorted(seen)
    assert seen[-1] == (1000, 1000)


def test_files_of_bare_samples(tmp_path):
    camera = em.EMGainModel(response=200, read_noise=10, bias=500, dark_charge=0.02)
    for seed, (name, light) in enumerate({"dark": 0 * FIELD, "star": FIELD}.items()):
        frames = em.simulate_frames(light, camera, 300, seed=seed).data
        frames.astype("<u2").tofile(tmp_path / f"{name}.raw")
    (tmp_path / "notes.txt").write_text("a" * 2 * FIELD.size)
    assert main(f"night {tmp_path} -o {tmp_path}/out --raw-shape 48 48".split()) == 0
    log = QTable.read(tmp_path / "out" / "log.ecsv")
    assert list(log.meta["skipped"]) == ["notes.txt"]
    image = em.read_result(tmp_path / "out" / log["image"][1])
    assert np.nansum(image.data) == pytest.approx(FIELD.sum(), rel=4 * image.meta["EMCALREL"])


def test_the_conventional_port(tmp_path):
    camera = em.EMGainModel(em_gain=1, response=0.5, read_noise=4, bias=500)
    for seed, (name, light) in enumerate({"dark": 0 * FIELD, "star": 100 * FIELD}.items()):
        header = fits.Header({"EXPTIME": 1, "OUTPTAMP": "Conventional", "OBJECT": name})
        frames = em.simulate_frames(light, camera, 40, seed=seed).data
        fits.writeto(tmp_path / f"{name}.fits", frames, header)
    assert "conversion" in reduce(tmp_path, tmp_path)["error"][1]
    log = reduce(tmp_path, tmp_path, conversion_gain=2)
    total = np.nansum(em.read_result(tmp_path / log["image"][1]).data)
    assert total == pytest.approx(100 * FIELD.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("object,x,y\nA,1,2", "no column headed role"),
        ("object,role,x,y\nA,guide,1,2", "line 2.*target, comparison or check"),
        ("object,role,x,y\nA,check,1,2", "no row for 'A' with the role target"),
        ("object,role,x,y\nA,target,1,", "y is empty"),
        ("object,role,ra,dec\nA,target,10,95", "no position"),
    ],
)
def test_a_bad_targets_file_is_refused_before_any_work(tmp_path, text, message):
    (tmp_path / "targets.csv").write_text(text)
    with pytest.raises(em.EMCCDError, match=message):
        em.reduce_night(tmp_path, tmp_path / "out", targets=tmp_path / "targets.csv")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--threads", "0"], "threads must be a whole number"),
        (["--conversion-gain", "0"], "conversion_gain must be more than 0"),
        (["--nominal-gain", "0.5"], "nominal_gain must be at least 1"),
        (["--overscan", "[1:2,:]", "--drift", "none"], "overscan is of no use"),
    ],
)
def test_options_that_would_fail_every_run_are_refused_first(tmp_path, capsys, flags, message):
    write(tmp_path / "dark.fits")
    assert main(["night", str(tmp_path), "-o", str(tmp_path / "out"), *flags]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_targets_on_the_sky_and_by_filter(night):
    raw, out, again = night
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": -0.5}
    cards |= {"CRPIX1": 35, "CRPIX2": 31, "CDELT1": -1e-3, "CDELT2": 1e-3}
    write(raw / "sky.fits", FIELD * RESPONSE, 40, 9000, OBJECT="S", FILTER="V", **cards)
    (raw / "targets.csv").write_text(
        "object,role,ra,dec,filter\nS,target,10:00:00,-00:30:00,\n"
        "S,comparison,150.02,-0.514,V\nS,comparison,150.001,-0.518,R\n"
    )
    curve = em.read_result(out / again()["curve"][-1])
    assert float(curve["flux"].mean() / curve["flux_1"].mean()) == pytest.approx(5, rel=0.1)
    assert "flux_2" not in curve.colnames


def test_the_demo(tmp_path, capsys):
    assert main(["demo", "--night", "-o", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert not printed.err
    lines = [line.split() for line in printed.out.splitlines() if "eclipse" in line]
    assert len(lines) == 2
    for *_, true, found, _, error in lines:
        assert float(found) == pytest.approx(float(true), abs=4 * float(error))


def test_a_gain_that_only_the_card_gain_states_keeps_runs_and_darks_apart(tmp_path):
    for at, gain in enumerate((150, 200)):
        for kind, light, start in (("light", 1, 0), ("dark", 0, 100)):
            path = tmp_path / f"{kind}_{at}.fits"
            write(path, light, 100, start + 10 * at, gain, IMAGETYP=kind, OBJECT="M 1", GAIN=gain)
            fits.delval(path, "EMGAIN")
    log = rows(em.night_log(tmp_path))
    for at in (0, 1):
        assert log[f"light_{at}.fits"]["darks"] == log[f"dark_{at}.fits"]["run"]
    em.calibrate_gain(tmp_path / "dark_0.fits").write(model := tmp_path / "model.fits")
    with pytest.warns(em.EMCCDWarning) as caught:
        em.count_photons(tmp_path / "light_1.fits", em.EMGainModel.read(model))
    assert any("GAIN = '200'" in str(warning.message) for warning in caught)
    # A measured gain differs a little from file to file.
    fits.setval(tmp_path / "light_1.fits", "GAIN", value=150.4)
    assert rows(em.night_log(tmp_path))["light_0.fits"]["n_frames"] == 200


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("SSCyg-{n:04d}{band}", "SSCyg"),
        ("SSCyg-{n:03d}_{band}", "SSCyg"),
        ("SSCyg-{n:04d}{band}_bin2", None),
        ("2025-03-01_00-00-{n:02d}_SSCyg_-9.{n}0_{n:04d}", "SSCyg"),
    ],
)
def test_single_frames_join_whatever_else_their_names_hold(tmp_path, pattern, name):
    bands = "VB" if name == "SSCyg" and "band" in pattern else "V"
    for n in range(1, 5):
        for at, band in enumerate(bands):
            path = tmp_path / f"{pattern.format(n=n, band=band)}.fit"
            write(path, 1, 1, 2 * n + at, FILTER=band)
    log = em.night_log(tmp_path)
    assert list(log["n_frames"]) == [4] * len(bands)
    assert name is None or set(log["object"]) == {name}


def test_windows_in_different_cards_are_not_said_to_agree(tmp_path):
    write(tmp_path / "dark.fits", XORGSUBF=0, YORGSUBF=0)
    write(tmp_path / "star.fits", 1, at=10, SUBRECT="101, 148, 148, 101")
    row = rows(em.night_log(tmp_path))["star.fits"]
    assert "window position" not in str(row["reason"])
    assert "window position" in str(row["warnings"])


def test_one_set_of_magnitudes_for_two_filters_draws_a_warning(tmp_path):
    for at, band in enumerate("VB"):
        write(tmp_path / "raw" / f"{band}.fits", at=at, OBJECT="WD 1", FILTER=band)
    (targets := tmp_path / "targets.csv").write_text(TARGETS)
    log = reduce(tmp_path / "raw", tmp_path / "out", targets=targets)
    assert "filters V and B, but the same magnitudes" in log.meta["warnings"][0]
    targets.write_text(
        "object,role,x,y,mag,filter\nWD 1,target,14,16,,\n"
        "WD 1,comp,34,30,12.5,V\nWD 1,comp,34,30,13.1,B\n"
    )
    assert not reduce(tmp_path / "raw", tmp_path / "out", targets=targets).meta["warnings"]
