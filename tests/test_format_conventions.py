"""What the programs that write our inputs do in practice: their clocks, flags and side files."""

import bz2
import gzip

import ccdproc
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

import emccdproc as em
from emccdproc._io import open_frames

from . import writers
from .helpers import CAMERA, assert_same, gamma_frames
from .test_aborted_runs import load, middles

CUBE = gamma_frames(0.3, (20, 12, 14))
TICKS_AT_START = (62_135_596_800 + int(writers.RUN_START)) * 10**7


@pytest.mark.parametrize("index", [True, False])
def test_ndtiff(index, tmp_path):
    planes = [
        ({"time": t, "position": p, "channel": name}, CUBE[t] + p + 2 * c)
        for t in range(20)
        for p in (0, 1)
        for c, name in enumerate(["GFP", "RFP"])
    ]
    writers.ndtiff(tmp_path, planes, 30, index=index)
    for given in (tmp_path, tmp_path / "run_NDTiffStack_1.tif"):
        series = em.FrameSeries(given, position=1, channel="RFP")
        np.testing.assert_array_equal(load(series), CUBE + 3)
    np.testing.assert_allclose(middles(series), 0.02 + 0.1 * np.arange(20), atol=1e-5)
    with pytest.raises(ValueError, match=r"holds 2 channels. Choose one .0 GFP, 1 RFP"):
        load(em.FrameSeries(tmp_path, position=0))
    (tmp_path / "run_NDTiffStack_1.tif").unlink()
    with pytest.raises(OSError, match=r"run_NDTiffStack_1.tif is missing"):
        load(tmp_path)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("bits", "shift"), [(8, 0), (10, 0), (12, 0), (12, 4), (14, 2), (16, 0)])
def test_ser_byte_order(bits, shift, order, tmp_path):
    rng, top = np.random.default_rng(bits + shift), 2**bits - 1
    for _ in range(40):
        bias, noise = top * rng.uniform(0.005, 0.1) + 8, max(top * 10 ** rng.uniform(-4, -2.7), 1)
        electrons = rng.poisson(rng.choice([0, 0.01, 0.2, 1, 10]), (10, 32, 32))
        signal = rng.gamma(electrons, min(noise * rng.uniform(5, 40), top / 40))
        cube = np.clip(np.rint(rng.normal(bias + signal, noise)), 0, top).astype("u2") << shift
        path = writers.ser(tmp_path / "a.ser", cube, order=order, flag=rng.integers(2))
        np.testing.assert_array_equal(load(path), cube, f"bias {bias}, noise {noise}")


@pytest.mark.parametrize("zone", [-8, 0, 5.75])
@pytest.mark.parametrize("local", [False, True])
def test_ser_trailer_on_either_clock(local, zone, tmp_path):
    path = writers.ser(
        tmp_path / "a.ser", CUBE, writers.RUN_START + 3600 * zone * local + np.arange(20)
    )
    ahead = round(3600e7 * zone) + 1234
    writers.patched(path, (162, "q", TICKS_AT_START + ahead), (170, "q", TICKS_AT_START))
    found = middles(em.FrameSeries(path, exposure=0.5))
    np.testing.assert_allclose(found, 0.25 + np.arange(20), atol=1e-5)


@pytest.mark.parametrize("blank", [[0], [7], range(12, 20), range(3, 20)])
def test_ser_stamps_that_are_zero(blank, tmp_path):
    path = writers.ser(tmp_path / "a.ser", CUBE, writers.RUN_START + 3 * np.arange(20))
    writers.patched(path, *((178 + CUBE.nbytes + 8 * i, "q", 0) for i in blank))
    with pytest.warns(em.EMCCDWarning, match="stamp"):
        found = middles(em.FrameSeries(path, exposure=2))
    np.testing.assert_allclose(
        np.delete(found, blank), np.delete(1 + 3 * np.arange(20), blank), atol=1e-5
    )


def test_sif_milliseconds_and_a_counter_that_wraps(tmp_path):
    micros = 2**32 - 2_000_000 + 500_000 * np.arange(20)
    path = writers.sif(tmp_path / "a.sif", CUBE, micros % 2**32)
    path.write_bytes(path.read_bytes() + b"0\n<Signals><mSec>82</mSec></Signals>SIFX")
    np.testing.assert_allclose(middles(path), 0.082 + 0.125 + micros / 1e6, rtol=0, atol=1e-5)


def winview(path, *fields):
    return writers.patched(writers.spe(path, CUBE, 2.5), *fields)


@pytest.mark.parametrize(
    ("date", "local"),
    [(b"01Mar2024", b"050000"), (b"01Mar2024", b"170000"), (b"29Feb2024", b"180000")],
)
def test_winview_start(date, local, tmp_path):
    path = winview(tmp_path / "a.spe", (20, "9s", date), (172, "6s", local), (179, "6s", b"040000"))
    timing = next(open_frames(path).sources()).timing
    assert timing.date == writers.RUN_START
    assert bool(timing.doubt) == (b"Feb" in date)


def test_winview_sums_and_mixed_gains_are_refused(tmp_path):
    with pytest.raises(ValueError, match="sum"):
        em.count_photons(winview(tmp_path / "a.spe", (668, "i", 4)), CAMERA)
    paths = [winview(tmp_path / f"{g}.spe", (4094, "h", 1), (4096, "h", g)) for g in (300, 600)]
    with pytest.raises(ValueError, match="600"):
        em.count_photons(paths, CAMERA)


def test_spe_tracking_numbers_place_frames_that_have_no_stamps(tmp_path):
    numbers = np.delete(np.arange(22), [5, 6])
    path = writers.spe(tmp_path / "a.spe", CUBE, numbers=numbers)
    rate = b"<Acquisition><FrameRate>2</FrameRate></Acquisition><EMGain>"
    path.write_bytes(
        path.read_bytes().replace(b"ExposureStarted", b"Other").replace(b"<EMGain>", rate)
    )
    with pytest.warns(em.EMCCDWarning, match="2 frames were lost"):
        elapsed = em.frame_times(path)["elapsed"].value
    np.testing.assert_allclose(elapsed, 0.125 + 0.5 * numbers)


def test_packed_copies(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", CUBE[:10])
    fits.writeto(tmp_path / "b.fits.gz", CUBE[10:])
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(path.read_bytes()))
    (tmp_path / "a.fits.bz2").write_bytes(bz2.compress(path.read_bytes()))
    collection = ccdproc.ImageFileCollection(tmp_path)
    fits.CompImageHDU(CUBE[:10].copy()).writeto(tmp_path / "a.fits.fz")
    for frames in (tmp_path, tmp_path / "*.fits*", collection):
        with pytest.warns(em.EMCCDWarning, match=r"packed copy of \S*a.fits and"):
            np.testing.assert_array_equal(load(frames), CUBE)
    with pytest.warns(em.EMCCDWarning, match="differ only in packing"):
        assert len(load([path, tmp_path / "a.fits.gz"])) == 20


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("options", [{}, {"frames_per_bin": 10}])
def test_a_tpv_solution(options, tmp_path):
    cards = {
        **{"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "CRVAL1": 150.0, "CRVAL2": 40.0},
        **{"CRPIX1": 8.0, "CRPIX2": 8.0, "CD1_1": -1e-3, "CD2_2": 1e-3},
        **{"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 2.0, "PV2_5": -1.0},
    }
    fits.writeto(path := tmp_path / "a.fits", CUBE, fits.Header(cards))
    image = em.count_photons(CCDData.read(path, unit="adu"), CAMERA, **options)
    assert_same(image, em.count_photons(path, CAMERA, **options))
    image.write(tmp_path / "out.fits")
    written = WCS(fits.getheader(tmp_path / "out.fits"))
    corners = np.array([[0, 0, 0], [13, 11, 0]])
    found = written.all_pix2world(corners[:, : written.naxis], 0)[:, :2]
    expected = WCS(fits.Header(cards)).all_pix2world(corners[:, :2], 0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("value", [33000, 60000, 65535])
@pytest.mark.parametrize("name", ["a.fits", "a.npy"])
def test_unsigned_samples_stored_as_signed(name, value, tmp_path):
    cube = gamma_frames(0.3, (60, 16, 16))
    cube[50:, 3, 4] = value
    (np.save if name == "a.npy" else fits.writeto)(tmp_path / name, cube.astype("i2"))
    with pytest.warns(em.EMCCDWarning) as caught:
        em.count_photons(tmp_path / name, CAMERA)
    assert sum("stored as signed" in str(warning.message) for warning in caught) == 1


def test_signed_samples_that_have_lost_their_bias_are_not_called_wrapped():
    for offset in (480, 500, 600):
        assert not next(open_frames(CUBE.astype("i2") - offset).batches(20)).load().wrapped
    with pytest.raises(ValueError, match="stored as signed"):
        em.count_photons((CUBE ^ 0x8000).astype("i2"), CAMERA)
