"""Result files, single calibrated frames, and what a result says of its origin."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from matplotlib.figure import Figure

import emccdproc as em
from emccdproc._io.cards import CARDS

from .helpers import CAMERA, assert_drawn, assert_same_sky, assert_unbiased, frames, sky_wcs

DATA = Path(__file__).parent / "data"


def assert_identical(read, written):
    for part in (
        lambda i: i.data,
        lambda i: i.uncertainty.array,
        lambda i: i.mask,
        lambda i: i.flags,
    ):
        np.testing.assert_array_equal(part(read), part(written))
    assert read.unit == written.unit
    for key in set(written.meta) & set(CARDS):
        assert read.meta[key] == pytest.approx(written.meta[key]), key


@pytest.mark.parametrize("width", [None, 30])
def test_a_result_comes_back_whole(tmp_path, width):
    mask = np.zeros((100, 32, 32), bool)
    mask[:, 3, 4] = mask[5, 6, 7] = True
    raw = CCDData(frames(0.3), unit="adu", mask=mask, wcs=sky_wcs(), meta={"EXPTIME": 0.1})
    image = em.count_photons(raw, CAMERA, frames_per_bin=width)
    em.write_result(image, tmp_path / "a.fits")
    read = em.read_result(tmp_path / "a.fits")
    assert_identical(read, image)
    assert read.flags.any()
    assert read.wcs.naxis == image.ndim
    assert_same_sky(read.wcs.celestial, (3, 4), sky_wcs(), (3, 4))
    if width:
        np.testing.assert_allclose(em.bin_times(read)["elapsed"].value, [1.5, 4.5, 7.5, 9.5])
        assert list(fits.getdata(tmp_path / "a.fits", "BINS")["n_frames"]) == [30, 30, 30, 10]
    with pytest.raises(em.EMCCDError, match="exists"):
        em.write_result(image, tmp_path / "a.fits")
    em.write_result(read, tmp_path / "a.fits", overwrite=True)
    assert_identical(em.read_result(tmp_path / "a.fits"), image)


@pytest.mark.parametrize("name", ["image", "bins", "lucky"])
def test_files_of_the_first_release_open_whole(tmp_path, name):
    path = DATA / f"result-1-{name}.fits.gz"
    em.write_result(em.read_result(path), tmp_path / "again.fits")
    with fits.open(path) as old, fits.open(tmp_path / "again.fits") as new:
        for hdu in old:
            if hdu.is_image:
                np.testing.assert_array_equal(new[hdu.name].data, hdu.data)
            else:
                for column in hdu.data.names:
                    np.testing.assert_allclose(new[hdu.name].data[column], hdu.data[column], 1e-14)
            assert set(hdu.header) - set(new[hdu.name].header) == set()


def test_other_files_are_refused(tmp_path):
    fits.writeto(tmp_path / "raw.fits", frames(0.3, 2))
    (tmp_path / "text.fits").write_text("no FITS")
    for name, cause in {"raw": "not a result", "text": "cannot be read", "none": "No such"}.items():
        with pytest.raises(em.EMCCDError, match=cause):
            em.read_result(tmp_path / f"{name}.fits")
    with pytest.raises(em.EMCCDError, match="takes a result"):
        em.write_result(np.zeros((3, 3)), tmp_path / "a.fits")


def test_the_manual_explains_every_card():
    manual = (Path(__file__).parents[1] / "docs" / "reference" / "formats.rst").read_text()
    assert [card for card in CARDS if card not in manual] == []


def test_calibrated_frames_average_to_the_analogue_count():
    model = CAMERA.replace(serial_cic=0.05, dark_charge=0.1, smear=0.1)
    cube = frames(1, 40, 48, model, bias_offsets=np.linspace(-8, 8, 40))
    cube[7, 20, 20] = 60000
    raw = CCDData(cube, unit="adu", meta={"EXPTIME": 0.5, "DATE-OBS": "2024-03-01T04:00:00"})
    options = {"dark": model.dark_charge, "trim": "[3:48,:]"}
    single = list(em.calibrated_frames(raw, model, **options))
    data, errors = np.array([(f.data, f.uncertainty.array) for f in single]).swapaxes(0, 1)
    counted = em.count_photons(raw, model, "analogue", **options)
    np.testing.assert_allclose(np.nanmean(data, axis=0), counted.data, atol=2e-3)
    assert_unbiased(data[~np.isnan(data)], 1)
    assert np.sqrt(np.nanmean(errors**2)) == pytest.approx(np.nanstd(data), rel=0.03)
    assert single[7].mask[20, 18]
    assert not single[6].mask.any()
    assert single[3].meta["DATE-AVG"].startswith("2024-03-01T04:00:01.750")


def test_calibrated_frames_refuse_at_the_call_and_mask_saturation():
    with pytest.raises(em.EMCCDError, match="drift must be"):
        em.calibrated_frames(frames(1), CAMERA, drift="column")
    light = np.full((8, 8), 0.2)
    light[2, 3] = 400
    for frame in em.calibrated_frames(frames(light, 3), CAMERA):
        assert np.argwhere(frame.mask).tolist() == [[2, 3]]
        assert frame.flags[2, 3] == em.PixelFlag.SATURATED


def test_a_dark_is_the_models_only_if_it_came_from_the_model():
    model = CAMERA.replace(dark_charge=0.02, errors={"dark_charge": 0.001})
    cube = frames(0.1, model=model)
    own = em.count_photons(cube, model, dark=model.dark_charge).meta
    assert (own["EMDARKSB"], own["EMCALABS"]) == ("model", pytest.approx(0.001, rel=0.2))
    for dark in (0.02 * u.electron, 0.0200001 * u.electron, 1 * model.dark_charge, 0.02):
        given = em.count_photons(cube, model, dark=dark).meta
        assert given["EMDARKSB"] == "given"
        assert given["EMCALABS"] < 0.0005


@pytest.mark.filterwarnings("ignore::emccdproc.SaturationWarning")
@pytest.mark.parametrize("strategy", [em.Analogue(), em.PoissonProbability()])
def test_the_corrector_flags_saturation_as_counting_does(strategy):
    model, light = CAMERA.replace(saturation=16383), np.full((8, 8), 1.0)
    light[2], light[5] = 68, 200
    cube = frames(light, 200, model=model)
    mean = strategy.apply(cube, model, cosmic_rays=False).data.mean(axis=0)
    corrected = em.PhotometricCorrector(strategy, model).correct(mean, n_frames=200)
    for image in (corrected, em.count_photons(cube, model, strategy)):
        np.testing.assert_array_equal(image.flags & em.PixelFlag.SATURATED > 0, light > 1)


def test_empty_axes_do_not_count_as_drawn(tmp_path):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    left.plot([1, 3, 2])
    right.set(title="a title", xlabel="x")
    figure.savefig(tmp_path / "a.png")
    with pytest.raises(AssertionError, match="empty"):
        assert_drawn(tmp_path / "a.png")
    right.plot([1, 3, 2])
    figure.savefig(tmp_path / "a.png")
    assert_drawn(tmp_path / "a.png")


def test_calibrated_frames_warn_of_another_gain():
    with pytest.warns(
        em.ModelMismatchWarning, match="gain does not fit.*not 220.*follow_gain=True"
    ):
        list(em.calibrated_frames(frames(0.3, 30, 64), CAMERA.replace(response=220)))


@pytest.mark.parametrize("width", [None, 150, 300])
def test_a_result_knows_each_pixels_frames_and_dark(tmp_path, width):
    from emccdproc._cli import main
    from emccdproc._counting.pixel_maps import frame_counts, subtracted_dark

    model = em.EMGainModel(response=200, read_noise=10, bias=500)
    raw = em.simulate_frames(0.3, model, 600, shape=(8, 8), seed=1).data.astype("f4")
    raw[:100, 2, 3] = np.nan
    expected = np.isfinite(raw).reshape(-1, width or 600, 8, 8).sum(axis=1).squeeze()
    dark = CCDData(np.linspace(0, 0.1, 64).reshape(8, 8), unit="electron")
    em.write_result(
        em.count_photons(raw, model, dark=dark, frames_per_bin=width), tmp_path / "a.fits"
    )
    image = em.read_result(tmp_path / "a.fits")
    np.testing.assert_array_equal(frame_counts(image), expected)
    np.testing.assert_array_equal(subtracted_dark(image)[0], dark.data)
    assert np.all(frame_counts(image.copy()) == (width or 600))
    assert subtracted_dark(image.copy()) == pytest.approx((0.05, 0))

    # The command line writes a cube in parts.
    model.write(tmp_path / "model.fits")
    fits.writeto(tmp_path / "raw.fits", raw)
    bins = ["--frames-per-bin", str(width)] if width else []
    files = [str(tmp_path / name) for name in ("raw.fits", "model.fits", "b.fits")]
    assert main(["count", files[0], "--model", files[1], "-o", files[2], *bins]) == 0
    np.testing.assert_array_equal(frame_counts(em.read_result(files[2])), expected)
