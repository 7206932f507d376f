"""The strategies and the corrector, alone and between ccdproc's own steps."""

import astropy.units as u
import ccdproc
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

import emccdproc as em

from .helpers import CAMERA, IDEAL, assert_honest, assert_same_sky, assert_unbiased, frames, sky_wcs

THRESHOLDS = [em.Analogue(), em.PhotonCounting(), em.PoissonProbability()]


def assert_survives(image, raw_pixel):
    assert image.unit == u.electron
    assert np.argwhere(image.mask).tolist() == [[2, 3]]
    assert image.header["OBJECT"] == "field"
    assert_same_sky(image.wcs, (0, 0), sky_wcs(), raw_pixel)


@pytest.mark.parametrize("strategy", THRESHOLDS, ids=repr)
def test_frame_by_frame_chain(strategy):
    rng, pattern = np.random.default_rng(1), np.random.default_rng(2).normal(0, 4, (40, 40))
    camera = CAMERA.replace(bias=np.pad(pattern, [(0, 0), (0, 24)]) + 500)
    cube = em.simulate_frames(
        0.4, camera, 60, seed=1, overscan_columns=24, bias_offsets=rng.normal(0, 20, 60)
    )
    mask = np.zeros((40, 64), bool)
    mask[2, 3] = True
    model, counted = CAMERA.replace(bias=0), []
    for frame in cube.data:
        ccd = CCDData(
            frame.astype(float),
            unit="adu",
            mask=mask,
            wcs=sky_wcs(),
            meta=fits.Header({"OBJECT": "field"}),
        )
        ccd = ccdproc.subtract_overscan(ccd, fits_section="[41:64,:]")
        ccd = ccdproc.trim_image(ccd, fits_section="[1:40,:]")
        ccd = ccdproc.subtract_bias(ccd, CCDData(pattern, unit="adu"))
        counted.append(strategy.apply(ccd, model))
    assert counted[0].shape == counted[0].uncertainty.array.shape == (40, 40)
    with np.errstate(all="ignore"), pytest.warns(RuntimeWarning):  # ccdproc, on the masked pixel
        mean = ccdproc.combine(counted)
    image = em.PhotometricCorrector(strategy, model).correct(mean, n_frames=60)
    assert_survives(image, (0, 0))
    assert_unbiased(image.data[3:], 0.4, 0.005)
    assert_honest(image[3:])


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_collection_chain(tmp_path):
    model, flat = CAMERA.replace(dark_charge=0.05), np.tile(np.linspace(0.7, 1.3, 40), (40, 1))
    mask = np.zeros((40, 40), bool)
    mask[2, 3] = True
    for kind, flux, seed in (("light", 0.4 * flat, 1), ("dark", 0 * flat, 2)):
        for number, frame in enumerate(frames(flux, 60, model=model, seed=seed)):
            meta = {"IMAGETYP": kind, "EXPTIME": 0.1, "OBJECT": "field"}
            CCDData(frame, unit="adu", mask=mask, wcs=sky_wcs(), meta=meta).write(
                tmp_path / f"{kind}{number}.fits"
            )
    files = ccdproc.ImageFileCollection(tmp_path)
    light, dark = (
        em.count_photons(files.filter(imagetyp=kind), model) for kind in ("light", "dark")
    )
    image = ccdproc.subtract_dark(light, dark, exposure_time="EXPTIME", exposure_unit=u.s)
    ccdproc.flat_correct(image, CCDData(flat, unit="electron")).write(tmp_path / "out.fits")
    image = CCDData.read(tmp_path / "out.fits")
    assert_survives(image, (0, 0))
    assert (image.header["NCOMBINE"], image.header["EXPTIME"]) == (60, 0.1)
    assert_unbiased(image.data[3:], 0.4, 0.005)
    assert_honest(image[3:])


def test_frames_that_ccdproc_wrapped_around():
    raw, bias = (
        CCDData(a, unit="adu") for a in (frames(0.05)[0], np.full((32, 32), 500, np.uint16))
    )
    subtracted = ccdproc.subtract_bias(raw, bias)
    if subtracted.dtype != np.uint16:
        pytest.skip("this astropy subtracts in floating point")
    with pytest.raises(ValueError, match="wrapped around"):
        em.PhotonCounting().apply(subtracted, CAMERA.replace(bias=0))


def test_levels():
    signal = np.array([[0, 1, 713, 715, 1892, 1893, 30_500, 400_500]])
    assert em.PoissonProbability().apply(signal, IDEAL).data.tolist() == [
        [0, 1, 1, 2, 2, 3, 31, 401]
    ]
    model = em.EMGainModel(response=200, conversion_gain=5, read_noise=10)
    for threshold in (4, 40 * u.adu, 200 * u.electron):
        assert em.PhotonCounting(threshold).apply([[40, 41]], model).data.tolist() == [[0, 1]]


@pytest.mark.parametrize("strategy", THRESHOLDS, ids=repr)
def test_the_corrector_agrees_with_counting(strategy):
    cube = frames(0.7, 80)
    counts = strategy.apply(cube, CAMERA)
    assert np.sqrt(np.mean(counts.uncertainty.array**2)) == pytest.approx(
        counts.data.std(), rel=0.1
    )
    mean = CCDData(counts.data.mean(axis=0, dtype=float), unit="electron", meta={"NCOMBINE": 80})
    image, direct = (
        em.PhotometricCorrector(strategy, CAMERA).correct(mean),
        em.count_photons(cube, CAMERA, strategy),
    )
    np.testing.assert_allclose(image.data, direct.data, rtol=1e-5)
    np.testing.assert_allclose(image.uncertainty.array, direct.uncertainty.array, rtol=1e-4)


def test_the_papers_pc_formula():
    mean = np.array([[0.1, 0.6]])
    image = em.PhotometricCorrector("pc", IDEAL, method="paper").correct(mean, n_frames=10_000)
    np.testing.assert_allclose(image.data, -np.log(1 - mean))
    np.testing.assert_allclose(
        image.uncertainty.array, np.sqrt(mean / (1 - mean) / 10_000), rtol=0.01
    )


def test_corrector_refusals():
    corrector, mean = em.PhotometricCorrector("pc", CAMERA), np.full((2, 2), 0.3)
    for call, message in (
        (lambda: corrector.correct(mean), "give n_frames"),
        (lambda: corrector.correct(10 * mean, n_frames=9), "not a sum"),
        (lambda: corrector.correct(corrector.correct(mean, n_frames=9)), "already"),
        (
            lambda: corrector.correct(em.Analogue().apply(frames(0.1)[0], CAMERA), n_frames=9),
            "thresholded with",
        ),
        (
            lambda: corrector.correct(
                em.PhotonCounting().apply(frames(0.1)[0], CAMERA.replace(dark_charge=0.5)),
                n_frames=9,
            ),
            "another model",
        ),
        (lambda: em.PhotometricCorrector("optimal", CAMERA), "needs the frames"),
        (lambda: em.PhotometricCorrector("pc", CAMERA, method="guess"), "method"),
        (lambda: em.PhotonCounting(-1), "at least 0"),
    ):
        with pytest.raises(em.EMCCDError, match=message):
            call()
    with pytest.warns(em.SaturationWarning):
        assert corrector.correct([[0.3, 1]], n_frames=9).mask.tolist() == [[False, True]]


def test_the_corrector_keeps_a_wcs_from_the_header_and_a_threshold_of_either_type():
    counts = em.PhotonCounting(5).apply(frames(0.1)[0], CAMERA)
    counts.meta.update(sky_wcs().to_header())
    image = em.PhotometricCorrector(em.PhotonCounting(5.0), CAMERA).correct(
        counts.multiply(0.5, handle_meta="first_found"), n_frames=2
    )
    assert_same_sky(image.wcs, (1, 1), sky_wcs(), (1, 1))
