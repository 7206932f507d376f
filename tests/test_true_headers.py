"""Every card of a result is true of that result, in memory and in its file."""

import pickle
from datetime import datetime, timedelta

import ccdproc
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.time import Time
from astropy.wcs import WCS, Sip

import emccdproc as em
from emccdproc._cli import main

from .helpers import CAMERA, assert_same_sky, frames, sky_wcs

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

START = datetime(2025, 6, 7, 22)
RAW = frames(0.2, 24, 16)
FALSE = {"GAIN": 300, "EGAIN": 4.5, "RDNOISE": 45.0, "SATURATE": 65535, "UT": "22:00:00"}
FALSE |= {"JD": 2460834.41667, "DATE": "2025-06-07T23:00:00", "SHUTOPEN": "2025-06-07T22:00:00"}
TRUE = {"OBJECT": "HU Aqr", "RA": "21:07:58", "EMGAIN": 300, "EXPOSURE": 2.0, "EQUINOX": 2000.0}


def iso(seconds):
    return (START + timedelta(seconds=seconds)).isoformat(timespec="microseconds")


def single_frames(cube=RAW):
    """Exposures of 2 s every 3 s, stamped in TAI, as ``CCDData.read`` leaves them."""
    for i, frame in enumerate(cube):
        cards = {"DATE-OBS": iso(37 + 3 * i), "DATE-END": iso(39 + 3 * i), "TIMESYS": "TAI"}
        wcs = sky_wcs()
        wcs.wcs.dateobs, wcs.wcs.dateend, wcs.wcs.timesys = cards.values()
        meta = FALSE | TRUE | {"EXPTIME": 2.0, "AIRMASS": 1.5 + i / 100}
        yield CCDData(frame, unit="adu", wcs=wcs, meta=meta)


def whole_cube(wcs=None, **cards):
    meta = {"DATE-OBS": iso(0), "EXPTIME": 2.0, "KCT": 3.0} | cards
    return CCDData(RAW, unit="adu", wcs=wcs, meta=meta)


def moments(header):
    """The start, middle and end in seconds from START, which every form of them must agree on."""
    found = {}
    for ending in ("OBS", "BEG", "AVG", "END"):
        if date := header.get(f"DATE-{ending}"):
            assert header["TIMESYS"] == "UTC"
            assert header[f"MJD-{ending}"] == pytest.approx(Time(date).mjd, abs=1e-10)
        found[ending] = date and (datetime.fromisoformat(date) - START).total_seconds()
    assert found["OBS"] == found["BEG"]
    return found["BEG"], found["AVG"], found["END"]


def assert_describes(image, used, *, airmass=True):
    used = np.array(used)
    for header in (image.meta, image.to_hdu()[0].header):
        expected = 3 * used.min(), 3 * used.mean() + 1, 3 * used.max() + 2
        assert moments(header) == pytest.approx(expected, abs=2e-6)
        if airmass:
            assert header["AIRMASS"] == pytest.approx(1.5 + used.mean() / 100, abs=1e-6)
            assert {key: header[key] for key in TRUE} == TRUE
            assert {key: header[f"RAW {key}"] for key in FALSE} == FALSE
        assert not set(FALSE) & set(header)


def accumulated(given, model, **options):
    accumulator = em.PhotonAccumulator(model, **options)
    for frame in given:
        accumulator.add(frame)
    return accumulator.result()


TASKS = {
    "count": em.count_photons,
    "iterator": lambda given, *rest, **options: em.count_photons(iter(given), *rest, **options),
    "bins": lambda *given, **options: em.count_photons(*given, frames_per_bin=5, **options),
    "dark": em.master_dark,
    "accumulator": accumulated,
}


@pytest.mark.parametrize("task", TASKS)
def test_a_stack_describes_the_frames_that_were_used(task, tmp_path):
    image = TASKS[task](list(single_frames()), CAMERA, exclude=[0, 1, 7, 23])
    used = sorted(set(range(2, 23)) - {7})
    assert_describes(image, used)
    em.write_result(image, tmp_path / "a.fits")
    assert_describes(em.read_result(tmp_path / "a.fits"), used)
    if image.ndim == 2:
        middle = em.frame_times(CCDData.read(tmp_path / "a.fits"))["time"][0]
        assert (middle - Time(START)).sec == pytest.approx(3 * np.mean(used) + 1, abs=1e-5)


def test_merged_accumulators_span_both_and_change_neither():
    given = list(single_frames())
    early, late = (em.PhotonAccumulator(CAMERA).add(part) for part in (given[:8], given[14:]))
    assert_describes((late + early).result(), [*range(8), *range(14, 24)])
    assert_describes(pickle.loads(pickle.dumps(late)).result(), range(14, 24))


def test_pieces_of_a_cube_follow_each_other_in_an_accumulator():
    cube = whole_cube(AIRMASS=1.5)
    image = accumulated([cube[i : i + 4] for i in range(0, 24, 4)], CAMERA)
    assert_describes(image, range(24), airmass=False)
    assert "AIRMASS" not in image.meta


@pytest.mark.filterwarnings("ignore::emccdproc.EMCCDWarning")
def test_lucky_and_speckle_images_describe_their_own_frames():
    y, x = np.mgrid[-16:16, -16:16]
    widths = np.random.default_rng(1).uniform(1, 3, (24, 1, 1))
    light = 900 * np.exp(-(x**2 + y**2) / (2 * widths**2)) / (2 * np.pi * widths**2)
    given = list(single_frames(frames(light, 24)))
    given[0].meta["PIXSCALE"] = 0.1
    lucky = em.lucky_image(given, CAMERA, keep=[0.25, 0.5], exclude=0, oversample=2)
    for fraction, image in lucky.images.items():
        assert_describes(image, np.flatnonzero(lucky.frames["rank"] < round(23 * fraction)))
        assert "PIXSCALE" not in image.meta
    assert_describes(lucky.long_exposure, range(1, 24))
    assert lucky.long_exposure.meta["PIXSCALE"] == 0.1
    speckle = em.speckle_interferometry(given, CAMERA, exclude=0, bispectrum=False)
    for image in (speckle.power_spectrum, speckle.long_exposure):
        assert_describes(image, range(1, 24))


@pytest.mark.parametrize("arrange", [list, iter])
def test_a_calibrated_frame_keeps_its_own_time(arrange, tmp_path):
    frame = list(em.calibrated_frames(arrange(single_frames()), CAMERA))[10]
    assert_describes(frame, [10])
    frame.write(tmp_path / "a.fits")
    for source in (tmp_path / "a.fits", CCDData.read(tmp_path / "a.fits")):
        assert em.frame_times(source)["time"][0].isot == iso(31)


def test_a_written_frame_is_not_read_by_its_cameras_convention():
    cards = {"HIERARCH PI Camera Adc Quality": "ElectronMultiplied", "EXPTIME": "2000"}
    raw = CCDData(RAW, unit="adu", meta=fits.Header(cards | {"DATE-OBS": iso(48)}))
    times = em.frame_times(list(em.calibrated_frames(raw, CAMERA))[3])
    assert (times["time"][0].isot, times["exposure"][0].value) == (iso(7), 2)


def test_the_corrector_claims_only_the_times_that_it_can_know():
    strategy = em.PhotonCounting()
    corrector = em.PhotometricCorrector(strategy, CAMERA)
    counted = [strategy.apply(frame, CAMERA) for frame in single_frames()]
    assert moments(counted[5].meta) == (15, 16, 17)
    header = corrector.correct(ccdproc.combine(counted), n_frames=24).to_hdu()[0].header
    assert moments(header) == (0, None, None)
    assert not {"AIRMASS", *FALSE} & set(header)
    cube = strategy.apply(list(single_frames()), CAMERA)
    assert_describes(cube[5], [5])
    mean = CCDData(cube.data.mean(axis=0), unit=cube.unit, meta=cube.meta, wcs=cube.wcs)
    assert_describes(corrector.correct(mean, n_frames=24), range(24))


def test_given_times_replace_the_headers():
    series = em.FrameSeries(whole_cube(EXPOSURE=2.0), start=iso(60), exposure=1, cycle=5)
    header = em.count_photons(series, CAMERA).meta
    assert moments(header) == (60, 118, 176)
    assert (header["EXPTIME"], "EXPOSURE" in header, "KCT" in header) == (1, False, False)


def test_a_date_that_is_not_utc_is_set_aside():
    header = em.count_photons(whole_cube(TIMESYS="LOCAL"), CAMERA).meta
    assert moments(header) == (None, None, None)
    assert header["RAW DATE-OBS"] == iso(0)
    assert "cannot be turned into UTC" in header["EMTDOUBT"]


def test_a_stack_across_a_leap_second_agrees_with_frame_times():
    series = em.FrameSeries(RAW, start="2016-12-31T23:59:50", exposure=1)
    assert em.count_photons(series, CAMERA).meta["DATE-END"] == "2017-01-01T00:00:13.000000"


@pytest.mark.parametrize(("cycle", "expected"), [(0.01, 1.5), (30.0, None)])
def test_one_airmass_stands_only_for_a_short_run(cycle, expected):
    cube = whole_cube(AIRMASS=1.5, EXPTIME=0.01, KCT=cycle)
    assert em.count_photons(cube, CAMERA).meta.get("AIRMASS") == expected


@pytest.mark.parametrize("scale", ["CD{0}_{0}", "CDELT{0}"])
@pytest.mark.parametrize("axis", [1, 2])
def test_a_trim_shifts_a_dispersion_axis(axis, scale):
    cards = {f"CRVAL{axis}": 5000.0, f"CRPIX{axis}": 1.0, scale.format(axis): 2.5}
    image = em.count_photons(whole_cube(**cards), CAMERA, trim="[5:16,3:16]")
    first = WCS(image.to_hdu()[0].header).pixel_to_world_values(0, 0)[axis - 1]
    assert first == 5000 + 2.5 * {1: 4, 2: 2}[axis]


@pytest.mark.parametrize("width", [None, 6])
def test_the_raw_time_axis_is_dropped(width, tmp_path):
    axis = {"CTYPE3": "TIME", "CUNIT3": "s", "CRVAL3": 1.0, "CRPIX3": 1.0, "CDELT3": 3.0}
    whole_cube(**axis).write(tmp_path / "raw.fits")
    CAMERA.write(tmp_path / "model.fits")
    words = ["count", tmp_path / "raw.fits", "--model", tmp_path / "model.fits"]
    words += ["-o", tmp_path / "a.fits", *(["--frames-per-bin", width] if width else [])]
    assert main(list(map(str, words))) == 0
    image = em.read_result(tmp_path / "a.fits")
    assert not set(axis) & set(fits.getheader(tmp_path / "a.fits"))
    assert_describes(image, range(24), airmass=False)
    if width:
        assert_describes(image[1], range(6, 12), airmass=False)


def distorted_wcs():
    wcs, terms = sky_wcs(), np.zeros((3, 3))
    terms[2, 0] = 1e-3
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    wcs.sip = Sip(terms, terms.T, None, None, wcs.wcs.crpix)
    return wcs


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("make_wcs", [sky_wcs, distorted_wcs])
def test_slices_of_a_cube_keep_their_place_and_time(make_wcs, stored, tmp_path):
    cube = em.count_photons(whole_cube(make_wcs()), CAMERA, frames_per_bin=5, exclude=5)
    if stored:
        em.write_result(cube, tmp_path / "cube.fits")
        cube = em.read_result(tmp_path / "cube.fits")
    for image in (cube[1], cube[-4], cube[1, ...], cube[1:3][0], cube[::-1][3], cube.copy()[1]):
        assert type(image) is CCDData
        np.testing.assert_array_equal(image.data, cube.data[1])
        np.testing.assert_array_equal(image.flags, cube.flags[1])
        assert_same_sky(image.wcs, (3, 4), make_wcs(), (3, 4))
        assert_describes(image, range(6, 10), airmass=False)
        assert (image.meta["NCOMBINE"], image.meta["EMTIME"]) == (4, pytest.approx(23.5))
    assert_same_sky(cube[2, 4:, -13:].wcs, (0, 0), make_wcs(), (3, 4))
    assert_same_sky(cube[..., 3:][2].wcs, (0, 4), make_wcs(), (3, 4))
    assert cube[:, 3, 4].shape == (5,)
    assert_describes(cube[[0, 4]], [*range(5), *range(20, 24)], airmass=False)
    assert_describes(cube, [*range(5), *range(6, 24)], airmass=False)
    em.write_result(cube[2::2], tmp_path / "cut.fits")
    cut = em.read_result(tmp_path / "cut.fits")
    assert_describes(cut, [*range(10, 15), *range(20, 24)], airmass=False)
    np.testing.assert_allclose(em.bin_times(cut)["elapsed"].value, [37, 65.5])


def test_a_bin_keeps_its_middle_through_ccdproc():
    cube = em.count_photons(whole_cube(sky_wcs()), CAMERA, frames_per_bin=5)
    flat = ccdproc.flat_correct(cube, CCDData(np.ones((16, 16)), unit="adu"))
    assert moments(flat[1].meta)[1] == 22
