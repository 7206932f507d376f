"""What a count does with its inputs, and what its result carries."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from hypothesis import given
from hypothesis import strategies as st

import emccdproc as em

from .helpers import (
    CAMERA,
    STRATEGIES,
    assert_same,
    assert_same_sky,
    assert_unbiased,
    frames,
    sky_wcs,
)


def test_result():
    raw = CCDData(
        frames(0.3),
        unit="adu",
        wcs=sky_wcs(),
        meta={"object": "M\u00e9rope", "exptime": 20 * u.ms, "bad": np.nan},
    )
    before = raw.data.copy()
    image = em.count_photons(raw, CAMERA)
    assert type(image) is CCDData
    assert image.unit == u.electron
    assert isinstance(image.uncertainty, StdDevUncertainty)
    assert (image.meta["NCOMBINE"], image.meta["EXPTIME"], image.meta["OBJECT"]) == (
        100,
        0.02,
        "M?rope",
    )
    assert (image.meta["EMSTRAT"], image.meta["EMCCDVER"]) == ("Optimal()", em.__version__)
    assert_same_sky(image.wcs, (3, 4), raw.wcs, (3, 4))
    image.to_hdu().verify("exception")
    np.testing.assert_array_equal(raw.data, before)
    assert list(raw.meta) == ["object", "exptime", "bad"]
    cube = em.count_photons(raw, CAMERA, frames_per_bin=50)
    assert_same_sky(cube[1:, 2:, 1:].wcs.celestial, (2, 2), raw.wcs, (3, 4))


@pytest.mark.parametrize("strategy", STRATEGIES[:3])
@pytest.mark.parametrize("how", ["masked array", "nan", "ccddata"])
def test_masked_samples_lower_one_pixels_frames_and_nothing_else(strategy, how):
    cube, mask = frames(0.4, 200, 16), np.zeros((200, 16, 16), bool)
    mask[120:, 3, 4] = mask[:, 8, 8] = True
    spoiled = np.where(mask, 60000, cube).astype(np.uint16)
    given = {
        "masked array": np.ma.array(spoiled, mask=mask),
        "nan": np.where(mask, np.nan, cube),
        "ccddata": CCDData(spoiled, unit="adu", mask=mask),
    }[how]
    image, whole, part = (em.count_photons(c, CAMERA, strategy) for c in (given, cube, cube[:120]))
    np.testing.assert_array_equal(image.mask, mask.all(axis=0))
    assert np.isnan(image.data[8, 8])
    assert image.data[3, 4] == pytest.approx(part.data[3, 4])
    # Its error is that of 120 frames, at the flux that all frames of its neighbours show.
    error = whole.uncertainty.array[3, 4] * np.sqrt(200 / 120)
    assert image.uncertainty.array[3, 4] == pytest.approx(error, rel=0.02)
    np.testing.assert_allclose(image.data[~mask[-1]], whole.data[~mask[-1]])
    np.testing.assert_array_equal(image.flags == em.PixelFlag.INCOMPLETE, mask[-1])


@pytest.mark.parametrize("strategy", ["analogue", "pp", "combined", "optimal"])
@pytest.mark.parametrize("flux", [8, 16, 60])
def test_saturation_is_made_good_or_masked(strategy, flux):
    model = CAMERA.replace(saturation=4500)
    with pytest.warns(em.SaturationWarning):
        image = em.count_photons(frames(flux, 200, model=model), model, strategy)
    if flux == 60:
        assert image.mask.all()
    else:
        assert image.mask.mean() < 0.01
        assert_unbiased(image.data[~image.mask], flux, 0.005)


def test_saturation_that_the_model_does_not_name():
    scene = np.full((16, 16), 0.1)
    scene[4:7, 4:7] = 100
    with pytest.warns(em.SaturationWarning, match="saturation=16383"):
        image = em.count_photons(np.minimum(frames(scene), 16383), CAMERA)
    np.testing.assert_array_equal(image.mask, scene > 1)


def test_pc_pixel_that_always_fires_is_masked():
    cube = frames(0.1)
    cube[:, 5, 5] = 1000
    with pytest.warns(em.SaturationWarning, match="too bright"):
        image = em.count_photons(cube, CAMERA, "pc")
    assert np.argwhere(image.mask).tolist() == [[5, 5]]


def test_a_master_bias_uncertainty_is_carried():
    cube = frames(1).astype(float)
    plain = em.count_photons(cube, CAMERA, "analogue")
    for sigma, added in ((3, (3 / 200) ** 2), (10, 0), (50, (50**2 - 100) / 200**2 / 100)):
        raw = CCDData(cube, unit="adu", uncertainty=StdDevUncertainty(np.full(cube.shape, sigma)))
        variance = em.count_photons(raw, CAMERA, "analogue").uncertainty.array ** 2
        np.testing.assert_allclose(variance - plain.uncertainty.array**2, added, atol=1e-9)


def test_frames_in_electrons():
    cube, model = frames(0.3), CAMERA.replace(conversion_gain=4.3)
    assert_same(em.count_photons(cube * 4.3 * u.electron, model), em.count_photons(cube, model))
    with pytest.raises(ValueError, match="conversion_gain"):
        em.count_photons(cube * u.electron, CAMERA)


@given(st.lists(st.integers(1, 59), max_size=4), st.sampled_from(STRATEGIES))
def test_accumulators_merge_to_the_whole(cuts, strategy):
    cube = frames(0.3, 60, 12)
    parts = [part for part in np.split(cube, sorted(cuts)) if len(part)]
    total = sum(
        pickle.loads(pickle.dumps(em.PhotonAccumulator(CAMERA, strategy).add(p))) for p in parts
    )
    assert_same(total.result(), em.count_photons(cube, CAMERA, strategy))


def test_live_acquisition_into_one_buffer():
    cube, live = frames(0.3, 70, 16), em.PhotonAccumulator(CAMERA)
    cube[30, 8, 8] = 60000
    buffer = np.empty_like(cube[0])

    def camera():
        for frame in cube:
            buffer[:] = frame
            yield buffer

    for number, frame in enumerate(camera(), 1):
        live.add(frame)
        if number == 20:
            assert_same(live.result(), em.count_photons(cube[:20], CAMERA))
    assert live.result().meta["EMCOSMIC"] == 1
    assert live.result().data[8, 8] < 0.6
    assert_same(em.count_photons(camera(), CAMERA), em.count_photons(cube, CAMERA))


def test_a_failed_add_changes_nothing():
    total = em.PhotonAccumulator(CAMERA).add(frames(0.3))
    with pytest.raises(ValueError, match="shape"):
        total.add(iter([frames(0.3), frames(0.3, side=8)]))
    assert_same(total.result(), em.count_photons(frames(0.3), CAMERA))
    with pytest.raises(ValueError, match="gain setting 300"):
        total.add(exposed(frames(0.3), EMGAIN=100)).add(exposed(frames(0.3), EMGAIN=300))
    with pytest.raises(ValueError, match="merge only"):
        total + em.PhotonAccumulator(CAMERA, "pc")
    with pytest.raises(ValueError, match="No frames"):
        em.PhotonAccumulator(CAMERA).result()


def exposed(cube, **cards):
    return CCDData(cube, unit="adu", meta=fits.Header(cards))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda c: c - 500.0, {}, "bias subtracted already"),
        (lambda c: c - np.uint16(500), {}, "wrapped around"),
        (lambda c: c.reshape(5, 20, 32, 32).mean(axis=0), {}, "average of 5"),
        (lambda c: exposed(c, NCOMBINE=4), {}, "average or sum"),
        (lambda c: exposed(c, OUTPTAMP="Conventional"), {}, "conventional port"),
        (lambda c: exposed(c, EMGAIN=100), {}, "gain setting 100"),
        (lambda c: [exposed(c, EXPTIME=1), exposed(c, EXPTIME=2)], {}, "exposure 2"),
        (lambda c: [exposed(c, EMGAIN=300), exposed(c, EMGAIN=200)], {}, "gain setting 200"),
        (lambda c: [c, c[:, :8]], {}, "shape"),
        (lambda c: em.count_photons(c, CAMERA), {}, "counted already"),
        (lambda c: c * u.Jy, {}, "must be raw"),
        (lambda c: c[0, 0], {}, "one image, or a cube"),
        (lambda c: c[:0], {}, "no frames"),
        (lambda c: [], {}, "no frames"),
        (lambda c: c > 0, {}, "real numbers"),
        (lambda c: 3, {}, "must be an array"),
        (lambda c: c, {"strategy": "best"}, "must be one of"),
        (lambda c: c, {"frames_per_bin": 0}, "whole number"),
        (lambda c: c, {"dark": np.zeros((3, 3))}, "dark has shape"),
        (lambda c: c, {"dark": 2 * u.adu}, "must be in electrons"),
        (
            lambda c: exposed(c, EXPTIME=5),
            {"dark": CAMERA.replace(dark_charge=0.01).dark_charge},
            "darks do not match",
        ),
        (lambda c: c, {"trim": "[1:99,:]"}, "outside"),
        (lambda c: c, {"trim": "[5,1:10]"}, "FITS section"),
        (lambda c: c, {"overscan": "left"}, "FITS section"),
        (lambda c: c, {"drift": "column"}, "drift must be"),
    ],
)
def test_refusals(make, options, message):
    model = CAMERA.replace(dark_charge=0.01, meta={"gain_setting": 300, "exposure": 1})
    with pytest.raises(em.EMCCDError, match=message):
        em.count_photons(make(frames(0.05)), model, **options)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_model_without_read_noise(strategy):
    model = CAMERA.replace(read_noise=0)
    assert_unbiased(em.count_photons(frames(0.5, model=model), model, strategy).data, 0.5, 0.005)


def test_too_large_a_dark_is_warned_of():
    with pytest.warns(em.EMCCDWarning, match="averages -0.4"):
        em.count_photons(frames(0.05), CAMERA, dark=0.5)
    with pytest.raises(ValueError, match="master_dark"):
        em.count_photons(frames(0.05), CAMERA, dark=True)
