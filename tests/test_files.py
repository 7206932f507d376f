"""Every way of storing frames gives the result of the clean cube, or a clear error."""

import bz2
import gzip
import sys

import astropy.units as u
import ccdproc
import dask.array as da
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty

import emccdproc as em
from emccdproc._io import open_frames
from emccdproc._output import atomic_output

from .helpers import CAMERA, assert_same, assert_same_sky, frames, sky_wcs
from .writers import spe

CUBE = frames(0.3, 24, 20)[:, :18]


def count(source, **options):
    return em.count_photons(source, CAMERA, **options)


def read(source):
    return np.concatenate([batch.load().data for batch in open_frames(source).batches(10)])


def scaled(path, dtype, scale, zero, **cards):
    fits.writeto(path, np.rint((CUBE.astype(float) - zero) / scale).astype(dtype))
    with fits.open(path, "update", do_not_scale_image_data=True) as hdus:
        hdus[0].header.update(BSCALE=scale, BZERO=zero, **cards)


def extensions(kind):
    return lambda path: fits.HDUList(
        [fits.PrimaryHDU(), *(kind(frame.copy()) for frame in CUBE)]
    ).writeto(path)


def edited(old, new):
    def write(path):
        fits.writeto(path, CUBE, fits.Header({"OBJECT": "x" * 20}))
        path.write_bytes(path.read_bytes().replace(old, new.ljust(len(old))))

    return write


def paged(path):
    with tifffile.TiffWriter(path) as tiff:
        for frame in CUBE:
            tiff.write(frame, compression="zlib")


OBJECT = b"OBJECT  = '" + b"x" * 20 + b"'"
WRITERS = {
    "cube.fits": lambda p: fits.writeto(p, CUBE),
    "\u00e9toile [1] \u661f.FTS": lambda p: fits.writeto(p, CUBE),
    "four-axes.fit": lambda p: fits.writeto(p, CUBE[:, None]),
    "cube.fits.gz": lambda p: fits.writeto(p, CUBE),
    "extensions.fits": extensions(fits.ImageHDU),
    "extensions.fits.gz": extensions(fits.ImageHDU),
    "tiled-extensions.fits": extensions(fits.CompImageHDU),
    "tiled.fits.fz": lambda p: fits.CompImageHDU(CUBE.copy()).writeto(p),
    "tiled-int32.fits": lambda p: fits.CompImageHDU(
        CUBE.astype("i4"), compression_type="GZIP_2"
    ).writeto(p),
    **{
        f"{t}.fits": lambda p, t=t: fits.writeto(p, CUBE.astype(t))
        for t in ("i2", "i4", "u4", "i8", "u8", "f4", "f8")
    },
    "scaled.fits": lambda p: scaled(p, "i4", 0.1, -40, BLANK=-1),
    "shifted.fits": lambda p: scaled(p, "i2", 1, 1000),
    "counts.fits": lambda p: fits.writeto(p, CUBE, fits.Header({"BUNIT": "Counts"})),
    "dn.fits": lambda p: fits.writeto(p, CUBE, fits.Header({"BUNIT": "DN"})),
    "latin.fits": edited(OBJECT, b"OBJECT  = 'caf\xe9'"),
    "unquoted.fits": edited(OBJECT, b"object  = M 31 west"),
    "comma.fits": edited(OBJECT, b"EXPTIME = 0,25"),
    "bad-key.fits": edited(OBJECT, b"A.B*C   = NaN"),
    "stack.tif": lambda p: tifffile.imwrite(p, CUBE),
    "imagej.tiff": lambda p: tifffile.imwrite(p, CUBE, imagej=True, byteorder=">"),
    "pages.tif": paged,
    "lightfield.spe": lambda p: spe(p, CUBE),
    "winview.SPE": lambda p: spe(p, CUBE, 2.5),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(name, tmp_path):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), CUBE)
    image = count(tmp_path)
    assert_same(image, count(CUBE))
    image.write(tmp_path / "out.fits")
    assert_same(CCDData.read(tmp_path / "out.fits"), image)


FORMS = {
    "quantity": lambda: CUBE * u.adu,
    "big-endian": lambda: CUBE.astype(">u2"),
    "fortran": lambda: np.asfortranarray(CUBE),
    "lists": CUBE.tolist,
    "frames": lambda: [CCDData(frame, unit="adu") for frame in CUBE],
    "nested": lambda: (CUBE[:5], (frame for frame in CUBE[5:9]), [CUBE[9:].astype(float)]),
    "dask": lambda: da.from_array(CUBE, chunks=(5, 9, 20)),
    "hdu": lambda: fits.ImageHDU(CUBE),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert_same(count(FORMS[form]()), count(CUBE))


def test_numbered_files_sort_naturally_and_give_times(tmp_path):
    for number, frame in enumerate(CUBE):
        second = number + 30 * (number >= 16)
        header = fits.Header({"EXPTIME": 0.5, "DATE-OBS": f"2026-03-01T04:00:{second:02d}.0"})
        fits.writeto(tmp_path / f"f{number}.fits", frame[None], header)
    (tmp_path / "notes.txt").write_text("clear night")
    (tmp_path / "._f1.fits").write_text("left by a Mac")
    for source in (tmp_path, tmp_path / "f*.fits"):
        np.testing.assert_array_equal(read(source), CUBE)
    count(tmp_path, frames_per_bin=8).write(tmp_path / "bins.fits")
    times = em.bin_times(CCDData.read(tmp_path / "bins.fits"))
    np.testing.assert_allclose(times["elapsed"].value, [3.75, 11.75, 49.75])
    assert times["time"][2].isot == "2026-03-01T04:00:49.750000"
    with pytest.warns(em.EMCCDWarning, match="more than once"):
        open_frames([tmp_path / "f1.fits", tmp_path / "f1*.fits"])


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_mask_uncertainty_and_wcs_of_a_stored_ccddata(name, tmp_path):
    mask = np.random.default_rng(1).random(CUBE.shape) < 0.1
    ccd = CCDData(
        CUBE,
        unit="adu",
        mask=mask,
        uncertainty=VarianceUncertainty(np.full(CUBE.shape, 4.0)),
        wcs=sky_wcs(),
    )
    ccd.write(tmp_path / name)
    image = count(tmp_path / name)
    assert_same(image, count(ccd))
    assert_same_sky(image.wcs, (1, 2), sky_wcs(), (1, 2))
    assert not {"NAXIS3", "BZERO", "BSCALE", "CRVAL1"} & set(image.meta)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_blank_samples_are_left_out(kind, tmp_path):
    data = CUBE.astype("i2")
    data[:9, 3, 4] = -32768
    hdu = kind(data)
    hdu.header["BLANK"] = -32768
    hdu.writeto(tmp_path / "a.fits")
    assert_same(count(tmp_path / "a.fits"), count(np.ma.masked_equal(data, -32768)))


def with_card(key, value):
    def change(whole):
        at = whole.index(key.ljust(8).encode())
        return whole[:at] + f"{key:<8}= {value:>20}".encode() + whole[at + 30 :]

    return change


DAMAGE = {
    "is empty": lambda whole: b"",
    "not a FITS": lambda whole: b"frames\n" * 500,
    "has no end": lambda whole: whole[:1000],
    "truncated": lambda whole: whole[:2900],
    "NAXIS3 is too small": with_card("NAXIS3", 23),
    "more data": with_card("NAXIS3", 3),
    "8192 x 8192": with_card("NAXIS1", 10**9),
    "limits are": with_card("NAXIS3", 10**15),
    "BITPIX is 17": with_card("BITPIX", 17),
    "NAXIS2 is -4": with_card("NAXIS2", -4),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("message", DAMAGE)
def test_damaged_fits(message, pack, tmp_path):
    fits.writeto(path := tmp_path / "a.fits", CUBE)
    path.write_bytes(pack(DAMAGE[message](path.read_bytes())))
    packed = {"is empty": "not a FITS"}.get(message, message)
    with pytest.raises(em.EMCCDError, match=message if pack is bytes else packed) as caught:
        count(path)
    assert "a.fits" in str(caught.value)


@pytest.mark.parametrize(
    "name",
    [
        "cube.fits.gz",
        "tiled.fits.fz",
        "stack.tif",
        "imagej.tiff",
        "pages.tif",
        "lightfield.spe",
        "winview.SPE",
    ],
)
def test_truncated_before_a_whole_frame(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    length = {"fz": path.stat().st_size * 2 // 3, "spe": 4200}.get(name.lower().split(".")[-1], 300)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(OSError, match="truncated"):
        count(path)


def test_other_refusals(tmp_path, monkeypatch):
    CAMERA.write(tmp_path / "model.fits")
    fits.PrimaryHDU().writeto(tmp_path / "header.fits")
    tifffile.imwrite(tmp_path / "colour.tif", np.zeros((8, 8, 3), "u1"))
    (tmp_path / "empty").mkdir()
    for name, message in {
        "model.fits": "is a model file",
        "header.fits": "holds no image",
        "colour.tif": "colour",
        "empty": "folder with no",
        "night*.fits": "matches no files",
        "gone.fits": "no such file",
    }.items():
        with pytest.raises(em.EMCCDError, match=message):
            count(tmp_path / name)
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(em.EMCCDError, match="pip install tifffile"):
        count(tmp_path / "colour.tif")


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_what_was_there(failure, tmp_path):
    (path := tmp_path / "out.fits").write_text("before")

    def write():
        with atomic_output(path, overwrite=True) as temporary:
            temporary.write_text("half")
            raise failure

    with pytest.raises(type(failure)):
        write()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "before"


def test_extensions_that_are_not_frames(tmp_path):
    def write(name, **images):
        hdus = [fits.ImageHDU(data, name=key) for key, data in images.items()]
        fits.HDUList([fits.PrimaryHDU(header=fits.Header({"OBJECT": "M1"})), *hdus]).writeto(
            tmp_path / name
        )
        return tmp_path / name

    bad = (CUBE[0] > 900).astype("u1")
    image = count(write("a.fits", TIMES=np.ones((24, 2)), DQ=bad, SIGMA=bad, SCI=CUBE, MASK=bad))
    assert_same(image, count(np.ma.array(CUBE, mask=np.broadcast_to(bad, CUBE.shape))))
    assert image.meta["OBJECT"] == "M1"
    with pytest.warns(em.EMCCDWarning, match="BIAS .* is not taken"):
        np.testing.assert_array_equal(read(write("b.fits", SCI=CUBE, BIAS=CUBE[0])), CUBE)
    with pytest.raises(ValueError, match="several detectors"):
        read(path := write("c.fits", CCD1=CUBE[::-1], CCD2=CUBE))
    collection = ccdproc.ImageFileCollection(tmp_path, ext=2, glob_include="c*")
    for chosen in (f"{path}[ccd2]", f"{path}[2]", collection):
        np.testing.assert_array_equal(read(chosen), CUBE)
    with fits.open(path) as hdus, pytest.raises(ValueError, match="Give its path"):
        read(hdus)


def test_repeated_and_disordered_time_stamps():
    def at(*hours):
        return [
            CCDData(CUBE, unit="adu", meta={"EXPTIME": 0.5, "DATE-OBS": f"2026-03-01T0{h}:00:00"})
            for h in hours
        ]

    np.testing.assert_allclose(
        em.bin_times(count(at(1, 1, 1), frames_per_bin=30))["elapsed"].value, [7.5, 22.5, 33]
    )
    with pytest.warns(em.EMCCDWarning, match="order of their time stamps"):
        cube = count(at(1, 3, 2), frames_per_bin=24)
    np.testing.assert_allclose(em.bin_times(cube)["elapsed"].value, [6, 7206, 3606])


def test_trimming_leaves_no_stale_coordinates():
    meta = {"CRPIX1": 1.0, "CRVAL1": 500.0, "CDELT1": 2.0, "CRPIX1A": 5.0, "DATASEC": "[1:20,1:18]"}
    image = count(CCDData(CUBE, unit="adu", meta=meta), trim="[11:20,:]")
    assert image.wcs.pixel_to_world_values(0, 0)[0] == 520
    assert not {"CRPIX1A", "DATASEC"} & set(image.meta)
