"""Real cameras, against independent fits. These skip unless EMCCDPROC_TEST_DATA is set."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

import emccdproc as em
from emccdproc._cli import main
from emccdproc._io import open_frames

from .helpers import STRATEGIES


@pytest.mark.parametrize(
    ("ms", "rate"), [(10, 0.010), (30, 0.021), (50, 0.032), (70, 0.046), (90, 0.056)]
)
def test_ixon_darks(real_data, ms, rate):
    model = em.calibrate_gain(real_data / f"ixon_dark_{ms}ms.fits")
    assert 187.5 < model.bias.value.mean() < 189.5
    assert model.read_noise.value == pytest.approx(12.3, abs=0.3)
    assert 0.14 < model.smear < 0.18
    # The independent fits saw only the charge that stays in a pixel.
    assert 26.4 < model.response.value * (1 - model.smear) < 29
    assert model.dark_charge.value == pytest.approx(rate, rel=0.1)
    assert 4 < np.ptp(model.bias.value.mean(axis=0)) < 8


def test_the_ion(real_data, tmp_path):
    ion, darks = real_data / "ixon_window_ion.fits", real_data / "ixon_window_dark.fits"
    totals = []
    for strategy in STRATEGIES:
        path = tmp_path / f"{strategy}.fits"
        assert (
            main(["count", *map(str, [ion, "--darks", darks, "-o", path, "--strategy", strategy])])
            == 0
        )
        image = CCDData.read(path)
        assert image.data.argmax() == 24
        totals.append(image.data.sum() * image.meta["EMRESP"])
    assert totals[0] == pytest.approx(251.3, rel=0.015)
    assert min(totals) > 0.95 * max(totals)


def test_speckle_without_darks(real_data, tmp_path):
    path = real_data / "bta_speckle.fits"
    model = em.calibrate_gain(path)
    assert model.response.value == pytest.approx(52.3, rel=0.05)
    assert model.read_noise.value == pytest.approx(3.2, abs=0.15)
    for command in ("count", "lucky"):
        assert (
            main([command, str(path), "--self-calibrate", "-o", str(tmp_path / f"{command}.fits")])
            == 0
        )
        total = np.nansum(CCDData.read(tmp_path / f"{command}.fits").data) * model.response.value
        assert total == pytest.approx(1.18e7, rel=0.06)


def test_photon_transfer(real_data):
    with pytest.warns(em.EMCCDWarning, match="too bright to give the read noise"):
        model = em.calibrate_photon_transfer(
            real_data / "lanl_flat_*", bias=real_data / "lanl_bias.tif", conversion_gain=3.86
        )
    assert model.response.value == pytest.approx(23, rel=0.04)
    assert model.em_gain == pytest.approx(89, rel=0.04)


@pytest.mark.parametrize("setting", [5, 25, 100, 300])
def test_a_lamp_of_known_flux(real_data, setting):
    """The lamp gives 369.9 electrons without multiplication. Each gain comes from the noise."""
    frames, bias, noise = (
        fits.getdata(real_data / "lanl_ladder.fits", f"{name}{setting}")
        for name in ("G", "BIAS", "NOISE")
    )
    model = em.calibrate_photon_transfer(
        [frames], bias=bias, read_noise=float(noise.mean()), conversion_gain=3.86
    )
    image = em.count_photons(frames, model)
    # The variance of 45,000 samples gives the gain to about 1 %, which outweighs the photon noise.
    assert image.meta["EMCALREL"] < 0.015
    assert image.data.mean() == pytest.approx(369.9, rel=3 * image.meta["EMCALREL"])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ixon_no_tail.fits", "no tail"),
        ("ixon_bias_gradient.fits", "no tail"),
        ("sparc4_bias.fits", "no tail"),
        ("resolved_spots.tif", "resolved spots"),
        ("andor_averaged.sif", "average"),
        *(
            (name, "conventional")
            for name in (
                "sparc4_conventional.fits",
                "opd_bias.fits",
                "proem_dark.fits",
                "proem_bias.spe",
            )
        ),
    ],
)
def test_refusals(real_data, name, message):
    with pytest.raises(em.EMCCDError, match=message):
        em.calibrate_gain(real_data / name)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("andor_binned.sif", ["1 of 256 x 256", "mean 1779.57"]),
        ("andor_averaged.sif", ["mean 897.57", "cannot be counted"]),
        ("proem_bias.spe", ["5 of 162 x 127", "mean 601.33", "conventional"]),
        ("proem_dark.fits", ["9.998 s", "conventional"]),
        ("opd_bias.fits", ["1e-05 s", "3.36 electron"]),
        ("sparc4_bias.fits", ["17.2 electron", "electron-multiplying"]),
        ("sparc4_conventional.fits", ["15 s", "none"]),
        ("dasc_sky.FITS", ["int16", "1 s", "set  5"]),
        ("lanl_flat_1.tif", ["5000 of 3 x 3"]),
    ],
)
def test_info(real_data, capsys, name, expected):
    assert main(["info", str(real_data / name)]) == 0
    out = capsys.readouterr().out
    assert [text for text in expected if text not in out] == []


def test_time_stamps_between_spe_frames_are_not_read_as_pixels(real_data):
    cube = next(open_frames(real_data / "proem_bias.spe").batches(5)).load().data
    assert 580 < cube.min() < cube.max() < 620


@pytest.mark.parametrize(
    ("name", "start", "last"),
    [
        ("proem_bias.spe", "2014-05-20T22:00:22.001", 3.999983),
        ("andor_kinetic.sif", "2023-09-05T17:09:24.882", 9.250343),
        ("aurora.h5", "2013-04-14T08:54:10.01", 1 / 53),
        ("dasc_sky.FITS", "2015-10-07T08:23:55.961", 0.5),
    ],
)
def test_times(real_data, name, start, last):
    table = em.frame_times(real_data / name)
    assert (table["time"][0] - table["elapsed"][0]).isot.startswith(start)
    assert table["elapsed"][-1].value == pytest.approx(last, abs=1e-6)


def test_times_of_a_triggered_lightfield_run(real_data):
    with pytest.warns(em.EMCCDWarning, match="paced by a trigger"):
        test_times(real_data, "proem_dark.fits", "2014-05-20T21:49:22.0", 4.999)


def test_spool_hdf5_and_micromanager(real_data):
    def cube(frames):
        return next(open_frames(frames).batches(10)).load().data

    assert cube(real_data / "andor_spool").mean() == pytest.approx(2064.438, abs=0.001)
    assert cube(real_data / "aurora.h5").mean((1, 2)) == pytest.approx([3633.43, 3632.5], abs=0.01)
    for position, mean in ((0, 10652.53), ("Pos1", 9643.98)):
        series = em.FrameSeries(real_data / "181003_*", position=position)
        assert cube(series).mean() == pytest.approx(mean, abs=0.01)
        settings = open_frames(series).settings
        assert (settings.gain_setting, settings.exposure, settings.port) == (100, 0.003, "em")
