"""Non-linearity, against a camera whose response is bent by a formula."""

import pickle
import shlex

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table

import emccdproc as em
from emccdproc._cli import main

from .helpers import CAMERA, assert_drawn, assert_unbiased, frames

# This camera reads s = t / (1 + t / BEND) for a true signal t, so that t = s / (1 - s / BEND).
BEND = 4e5
SIGNALS = np.linspace(0, 65000, 66)
TABLE = em.NonLinearity(SIGNALS, 1 / (1 - SIGNALS / BEND))
LINEAR = CAMERA.replace(stages=None)
GRID = np.array([[np.nan, 10, 1000], [1, 0.9, 1.0], [1000, 0.95, 1.0], [3000, 1.0, 1.1]])


def bent(flux, shape, seed=1, bias=500, top=65535):
    rng = np.random.default_rng(seed)
    true = rng.gamma(rng.poisson(flux, shape), 200)
    return np.rint(true / (1 + true / BEND) + rng.normal(bias, 10, shape)).clip(0, top).astype("u2")


def flat(seconds, lamp=1.0, top=65535, offset=0.0):
    light = offset + 30 * lamp * seconds * np.linspace(0.8, 1.2, 64)
    cube = bent(light, (8, 64, 64), round(100 * seconds * lamp), top=top)
    return CCDData(cube, unit="adu", meta={"EXPTIME": seconds})


@pytest.mark.parametrize("flux", [0.2, 20, 200])
def test_flux_is_restored(flux):
    bias = np.random.default_rng(1).normal(500, 20, (32, 32))
    cube, model = (
        bent(flux, (100, 32, 32), bias=bias),
        LINEAR.replace(bias=bias, nonlinearity=TABLE),
    )
    image = em.count_photons(cube, model)
    assert_unbiased(image.data, flux)
    assert image.data.std() == pytest.approx(image.uncertainty.array.mean(), rel=0.1)
    assert image.meta["EMNONLIN"] == pytest.approx(1 / (1 - 65000 / BEND) - 1)


@pytest.mark.parametrize("named", [True, False])
def test_saturation_is_still_found(named):
    scene = np.full((16, 16), 0.1)
    scene[4:8, 4:8], scene[10:12, 10:12] = 140, 400
    bias = np.random.default_rng(1).normal(500, 20, scene.shape)
    model = LINEAR.replace(bias=bias, nonlinearity=TABLE, saturation=30000 if named else None)
    with pytest.warns(em.SaturationWarning, match="saturate" if named else "saturation=30000"):
        image = em.count_photons(bent(scene, (200, 16, 16), bias=bias, top=30000), model)
    np.testing.assert_array_equal(image.mask, scene == 400)
    assert_unbiased(image.data[scene == 140], 140, 0.003)


def test_the_simulator_bends_as_the_formula_does():
    ours, theirs = (
        frames(200, 20, model=LINEAR.replace(nonlinearity=TABLE)),
        bent(200, (200, 32, 32)),
    )
    assert_unbiased(ours, theirs.mean(), 2e-4)
    table, signals = (
        em.NonLinearity([100, 2000, 3000], [0.9, 1.1, 1.05]),
        np.linspace(-50, 5000, 99),
    )
    np.testing.assert_allclose(table.correct(table.distort(signals)), signals, atol=1e-9)


@pytest.mark.parametrize("name", ["table.ecsv", "table.csv", "table.fits", "table.txt"])
def test_files_round_trip(tmp_path, name):
    TABLE.write(tmp_path / name)
    assert em.NonLinearity.read(tmp_path / name) == TABLE == pickle.loads(pickle.dumps(TABLE))
    assert CAMERA.replace(nonlinearity=tmp_path / name).nonlinearity == TABLE
    with pytest.raises(em.EMCCDError, match="exists"):
        TABLE.write(tmp_path / name)


def test_every_form_of_a_table(tmp_path):
    signal, factor = [0, 1000, 3000], [1, 1.01, 1.05]
    np.savetxt(tmp_path / "plain.txt", np.transpose([signal, factor]))
    for form in (
        (signal, factor),
        (signal * u.adu, factor),
        np.transpose([signal, factor]),
        Table({"correction": factor, "signal": signal}),
        Table({"dn": signal, "factor": factor}),
        tmp_path / "plain.txt",
    ):
        assert CAMERA.replace(nonlinearity=form).nonlinearity == em.NonLinearity(signal, factor)


def test_corgidrp_files(tmp_path):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(GRID)]).writeto(tmp_path / "grid.fits")
    np.savetxt(tmp_path / "grid.csv", GRID, delimiter=",")
    for source in (tmp_path / "grid.fits", tmp_path / "grid.csv", GRID):
        table = em.EMGainModel(
            em_gain=505, conversion_gain=5, read_noise=9, nonlinearity=source
        ).nonlinearity
        np.testing.assert_allclose(table.correct([-10, 2000, 9000]), [-9.5, 2025, 9450])
    with pytest.raises(em.EMCCDError, match=r"grid.fits: .* gain of the frames is not known"):
        em.NonLinearity.read(tmp_path / "grid.fits")
    with pytest.warns(em.EMCCDWarning, match="nearest curve"):
        assert em.NonLinearity.read(tmp_path / "grid.csv", em_gain=5000).correction[-1] == 1.1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (([0, 1, 1], [1, 1, 1]), "rising order"),
        (([0, 1000, 2000], [0, 1010, 2100]), "factors near 1"),
        (([0, 1000, 1100], [1, 1, 0.5]), "rises with"),
        (([0, 1, 2], [1, np.nan, 1]), "finite"),
        (np.ones((4, 4)), "two columns"),
        ("missing.ecsv", "cannot be read"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(em.EMCCDError, match=message):
        CAMERA.replace(nonlinearity=table)


def test_a_table_that_rescales_single_electrons_belongs_in_the_calibration():
    fitted = em.calibrate_gain(frames(0.05, 100))
    assert fitted.replace(nonlinearity=TABLE).response == fitted.response
    with pytest.warns(em.ModelMismatchWarning, match=r"by -5\.0%"):
        fitted.replace(nonlinearity=([0, 1000, 9000], [0.95, 0.95, 1]))


def test_measured_from_exposure_times():
    flats = [flat(t, offset=1.5) for t in (0.001, 0.1, 0.5, 1, 2, 3, 4, 5, 6, 7, 8)]
    with pytest.warns(em.EMCCDWarning, match="Add a flat of the shortest exposure"):
        em.calibrate_nonlinearity(flats[1:], LINEAR)
    table = em.calibrate_nonlinearity(flats, LINEAR)
    signals = np.linspace(2000, 45000, 20)
    np.testing.assert_allclose(table.correct(signals), TABLE.correct(signals), rtol=0.005)


def test_a_linear_camera_gets_a_flat_table():
    cubes = [frames(30 * t, 8, 64, seed=t) for t in range(1, 8)]
    table = em.calibrate_nonlinearity(cubes, CAMERA, exposures=np.arange(1, 8) * u.ms)
    np.testing.assert_allclose(table.correction, 1, atol=0.004)


def test_flats_that_cannot_be_trusted():
    with pytest.warns(em.SaturationWarning, match="saturate from 5 s on"):
        em.calibrate_nonlinearity([flat(t, top=37000) for t in (0.5, 1, 2, 3, 5, 8)], LINEAR)
    with pytest.warns(em.EMCCDWarning, match="lamp or the gain changed"):
        em.calibrate_nonlinearity([flat(2), flat(0.001), flat(4), flat(7), flat(2, 1.02)], LINEAR)
    with pytest.raises(em.EMCCDError, match="at least 4 exposure times"):
        em.calibrate_nonlinearity([flat(1), flat(2)], LINEAR)
    with pytest.raises(em.EMCCDError, match="Give exposures"):
        em.calibrate_nonlinearity([flat(1).data], LINEAR)
    with pytest.raises(em.EMCCDError, match="signal only goes"):
        em.calibrate_nonlinearity([flat(1)] * 4, LINEAR, exposures=[1, 2, 3, 4])


def test_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LINEAR.write("model.fits")
    for seconds in (0.2, 1, 2, 4, 6, 8):
        flat(seconds).write(f"flat{seconds}.fits")
    assert not main(shlex.split("linearity flat*.fits --model model.fits -o t.ecsv --plot t.png"))
    assert_drawn("t.png")
    assert not main(
        shlex.split("count flat6.fits --model model.fits --nonlinearity t.ecsv -o f.fits")
    )
    assert em.read_result("f.fits").data.mean() == pytest.approx(180, rel=0.005)
