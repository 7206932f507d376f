"""Formats other than plain FITS; and one input, in any container, gives one result."""

import bz2
import gzip
import pickle
import tracemalloc

import ccdproc
import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from hypothesis import given, settings
from hypothesis import strategies as st

import emccdproc as em
from emccdproc._cli import main
from emccdproc._io import Chunk, open_frames, separate_inputs

from . import writers
from .helpers import CAMERA, assert_same, gamma_frames

CUBE = gamma_frames(0.3, (23, 10, 12))


def load(frames, size=9):
    """Through pickled batches, as a cluster's workers get them."""
    batches = open_frames(frames).batches(size)
    return Chunk.join([pickle.loads(pickle.dumps(batch)).load() for batch in batches])


def assert_reads(frames, expected=CUBE):
    np.testing.assert_array_equal(load(frames).data, expected)


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, data in datasets.items():
            file.create_dataset(f"entry/{name}", data=data, compression="gzip")
    return path


WRITERS = {
    "a.ser": lambda p: writers.ser(p, CUBE),
    "by-the-book.ser": lambda p: writers.ser(p, CUBE, flag=1),
    "big.ser": lambda p: writers.ser(p, CUBE, order=">"),
    "big-flagged.ser": lambda p: writers.ser(p, CUBE, order=">", flag=1),
    "a.sif": lambda p: writers.sif(p, CUBE),
    "spool": lambda p: writers.spool(p, CUBE),
    "a.h5": lambda p: hdf5(p, cube=CUBE, flat=CUBE[0], gain=[1.0]),
    "axis.hdf5": lambda p: hdf5(p, cube=CUBE[None].astype(">f8")),
    "a.npy": lambda p: np.save(p, CUBE),
    "float.npy": lambda p: np.save(p, CUBE.astype("f4")),
    "fortran.npy": lambda p: np.save(p, np.asfortranarray(CUBE.astype(">i4"))),
    "lzw.tif": lambda p: tifffile.imwrite(p, CUBE, compression="lzw", predictor=True),
    "tiles.tif": lambda p: tifffile.imwrite(p, CUBE, tile=(16, 16), bigtiff=True),
    "a.ome.tif": lambda p: tifffile.imwrite(p, CUBE, metadata={"axes": "TYX"}),
    "unnamed.ome.tif": lambda p: tifffile.imwrite(p, CUBE),
    "one-page.tif": lambda p: tifffile.imwrite(p, CUBE, imagej=True, truncate=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_reads(tmp_path / name)
    assert load(tmp_path / name).data.dtype == np.uint16
    assert_reads(tmp_path / name if name == "spool" else tmp_path)


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.ser", "a.tif", "a.fits.gz"])
def test_files_are_streamed(name, tmp_path):
    cube, path = np.full((400, 100, 100), 500, "u2"), tmp_path / name
    {
        "npy": lambda: np.save(path, cube),
        "h5": lambda: hdf5(path, cube=cube),
        "ser": lambda: writers.ser(path, cube),
        "tif": lambda: tifffile.imwrite(path, cube, compression="zlib"),
        "gz": lambda: fits.writeto(path, cube),
    }[name.rpartition(".")[2]]()
    next(open_frames(path).batches(10)).load()  # compiles
    tracemalloc.start()
    total = sum(int(batch.load().data.sum()) for batch in open_frames(path).batches(10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 500 * cube.size
    assert peak < cube.nbytes / 3


def test_ser_depths(tmp_path):
    assert_reads(writers.ser(tmp_path / "a.ser", CUBE // 16, depth=8), CUBE // 16)
    assert_reads(writers.ser(tmp_path / "b.ser", CUBE * 16, depth=12, flag=1), CUBE * 16)


def test_raw_files(tmp_path):
    (path := tmp_path / "a.raw").write_bytes(b"\x1f\x8bhead" + CUBE.astype(">f4").tobytes())
    assert_reads(em.FrameSeries(tmp_path, shape=(10, 12), dtype=">f4", offset=6))
    with pytest.warns(em.EMCCDWarning, match="no whole number of frames of 12 x 10 uint16"):
        load(em.FrameSeries(path, shape=(10, 12)))
    CUBE.tofile(path)
    with pytest.raises(ValueError, match="--raw-shape"):
        load(path)


def test_a_folders_camera_files_come_first(tmp_path):
    fits.writeto(tmp_path / "a.fits", CUBE)
    np.save(tmp_path / "mask.npy", CUBE[0])
    assert_reads(tmp_path)


def test_hdf5_choices(tmp_path):
    path = hdf5(tmp_path / "a.h5", darks=CUBE[::-1], light=CUBE)
    with pytest.raises(ValueError, match=r"several sets of images: /entry/darks \(23, 10, 12\)"):
        load(path)
    assert_reads(f"{path}[/entry/light]")
    assert_reads(em.FrameSeries(path, dataset="entry/darks"), CUBE[::-1])
    with pytest.raises(ValueError, match="no images in a dataset /flats"):
        load(f"{path}[flats]")
    with h5py.File(path, "w") as file:
        file.create_dataset("cube", CUBE.shape, "u2", chunks=(1, 10, 12))[:20] = CUBE[:20]
    with pytest.raises(ValueError, match="never written"):
        load(path)


def test_spools(tmp_path):
    folder = writers.spool(tmp_path / "a", CUBE)
    with pytest.raises(ValueError, match="Give the folder"):
        load(folder / "*.dat")
    (folder / "0100000000spool.dat").unlink()
    with pytest.raises(OSError, match="lacks the file 0100000000spool"):
        load(folder)
    (bare := tmp_path / "b").mkdir()
    (bare / "run.sifx").write_bytes(writers.sif_header(CUBE.shape))
    CUBE.astype("<i4").tofile(bare / "0000000000spool.dat")
    assert_reads(bare)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_an_ome_series_in_several_files_is_read_once(compression, tmp_path):
    paths = writers.split_ome(tmp_path, CUBE, 8, compression=compression)
    for frames in (paths, paths[0], paths[2], tmp_path):
        assert_reads(frames)
    assert {str(path) for path in paths} == set(open_frames(paths[0]).paths)
    np.testing.assert_allclose(em.frame_times(paths)["elapsed"].value, 0.01 + 0.05 * np.arange(23))
    paths[2].unlink()
    with pytest.raises(OSError, match=r"run_2.ome.tif is missing"):
        load(paths[0])


@pytest.mark.parametrize("name", ["a.ome.tif", "imagej.tif"])
def test_channels(name, tmp_path):
    both, path = np.stack([CUBE[::-1], CUBE], axis=1), tmp_path / name
    tifffile.imwrite(path, both, imagej=name == "imagej.tif", metadata={"axes": "TCYX"})
    with pytest.raises(ValueError, match=r"holds 2 channels.*--channel"):
        load(path)
    assert_reads(em.FrameSeries(path, channel=1))
    assert_reads(em.FrameSeries(path, channel=0), CUBE[::-1])
    with pytest.raises(ValueError, match="has no channel 2"):
        load(em.FrameSeries(path, channel=2))


def test_ome_positions(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as tiff:
        for name, cube in (("left", CUBE[::-1]), ("right", CUBE)):
            tiff.write(cube, metadata={"axes": "TYX", "Name": name})
    with pytest.raises(ValueError, match=r"holds 2 positions. Choose one .0 left, 1 right"):
        load(path)
    assert_reads(em.FrameSeries(path, position="right"))


@pytest.mark.parametrize("folder", ["night", "night [1]"])
def test_micromanager_run_that_was_split_and_stopped_early(folder, tmp_path):
    (folder := tmp_path / folder).mkdir()
    for name, frames in (("run_MMStack", range(12)), ("run_MMStack_1", range(12, 23))):
        planes = {(c, t, 0): CUBE[t] + 1 - c for t in frames for c in (0, 1)}
        writers.micromanager(folder / f"{name}.ome.tif", planes, n_frames=50, channels=2)
    series = em.FrameSeries(folder, channel="RFP")
    assert_reads(series)
    assert open_frames(series).settings.mode == {"port": "em", "gain_setting": 250, "preamp": 2}
    times = em.frame_times(series)
    np.testing.assert_allclose(times["elapsed"].value, 0.02 + 0.1 * np.arange(23), atol=1e-6)
    assert times["time"][0].isot == "2024-03-01T04:00:00.020000"


def test_micromanager_positions_in_files_of_their_own_are_not_mixed(tmp_path):
    for p in (0, 1):
        planes = {(0, t, p): frame + p for t, frame in enumerate(CUBE)}
        path = tmp_path / f"run_MMStack_Pos{p}.ome.tif"
        writers.micromanager(path, planes, n_frames=23, positions=2)
    assert_reads(path, CUBE + 1)
    assert_reads(em.FrameSeries(tmp_path, position=1), CUBE + 1)
    with pytest.raises(ValueError, match=r"position 1.*position 0"):
        load(tmp_path)


def test_valid_files_that_cannot_be_read_are_called_unsupported(tmp_path):
    writers.ser(tmp_path / "bayer.ser", CUBE, colour=8)
    writers.spool(tmp_path / "spool", CUBE, encoding="Mono12Packed")
    np.savez(tmp_path / "a.npz", CUBE)
    np.save(tmp_path / "complex.npy", CUBE * 1j)
    tifffile.imwrite(
        tmp_path / "z.tif", CUBE[:10].reshape(5, 2, 10, 12), imagej=True, metadata={"axes": "TZYX"}
    )
    tifffile.imwrite(tmp_path / "jpeg.tif", CUBE.astype("u1"), compression="jpeg")
    fits.CompImageHDU(CUBE.copy()).writeto(tmp_path / "twice.fits.gz")
    for path in tmp_path.iterdir():
        with pytest.raises(OSError, match="unsupported") as caught:
            load(path)
        assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


def test_choices_that_a_format_lacks_are_refused(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", CUBE)
    with pytest.raises(ValueError, match="no channel can be chosen"):
        load(em.FrameSeries(path, channel=1))


def test_the_flags_reach_frames_and_darks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gamma_frames(0.05, (300, 10, 12), seed=2).tofile("darks.raw")
    CUBE.tofile("light.bin")
    bad = np.zeros((10, 12), "u1")
    bad[3, 4] = 1
    np.save("bad.npy", bad)
    assert main(["calibrate", "darks.raw", "--raw-shape", "10", "12", "-o", "model.fits"]) == 0
    flags = "--raw-shape 10 12 --bad-pixels bad.npy --darks darks.raw -o out.fits.gz"
    assert main(f"count light.bin {flags}".split()) == 0
    image = CCDData.read("out.fits.gz")
    np.testing.assert_array_equal(image.mask, bad)
    assert np.nanmean(image.data) == pytest.approx(0.25, abs=0.05)
    assert (tmp_path / "out.fits.gz").read_bytes()[
        10:19
    ] == b"out.fits\0"  # the name in the archive


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--saturation 1e400", "out of range"),
        ("--saturation nan", "out of range"),
        ("--exposure 1e-300", "out of range"),
        (f"--threads {10**30}", "out of range"),
        ("--threads 3000000000", "at most 1024"),
        (f"--frames-per-bin {2**63}", "at most 2147483648"),
        ("--raw-shape 100000 100000", "no shape can be chosen"),
        ("--cycle 1e12", "must be from"),
    ],
)
def test_absurd_numbers_get_one_line(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", CUBE)
    CAMERA.write("model.fits")
    with pytest.raises(SystemExit) as stopped:
        raise SystemExit(main(f"count a.npy --model model.fits -o out.fits {flags}".split()))
    assert stopped.value.code
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def extensions(data, mask, error, kind=fits.ImageHDU, numbered=False, grouped=False):
    """An extension for each frame, with its mask and uncertainty."""
    parts = {"SCI": data, "MASK": mask.astype("u1"), "UNCERT": error}
    order = [(name, i) for i in range(len(data)) for name in parts]
    hdus = [fits.PrimaryHDU()]
    for name, i in sorted(order) if grouped else order:
        hdus.append((fits.ImageHDU if name == "UNCERT" else kind)(parts[name][i].copy()))
        hdus[-1].header["EXTNAME"] = f"{name}{i}" if numbered else name
        if grouped:
            hdus[-1].header["EXTVER"] = i + 1
    return fits.HDUList(hdus)


def containers(folder, data, mask, error):
    def ccd(data, mask, error):
        return CCDData(data, unit="adu", mask=mask, uncertainty=StdDevUncertainty(error))

    whole = ccd(data, mask, error)
    yield whole
    yield ccd(da.from_array(data, chunks=(3, -1, 2)), mask, error)
    yield (ccd(*parts) for parts in zip(data, mask, error, strict=True))
    yield em.FrameSeries(ccd(data, None, error), mask=mask)
    files = [
        whole.to_hdu(),
        whole.to_hdu(as_image_hdu=True),
        extensions(data, mask, error),
        extensions(data, mask, error, numbered=True),
        extensions(data, mask, error, grouped=True),
    ]
    for number, hdus in enumerate(files):
        if not isinstance(hdus[0], fits.PrimaryHDU):
            hdus.insert(0, fits.PrimaryHDU())
        hdus.writeto(path := folder / f"{number}.fits")
        yield path
        (packed := folder / f"{number}.packed").write_bytes(
            (bz2 if number == 2 else gzip).compress(path.read_bytes(), 1)
        )
        yield packed
    if data.dtype.kind != "f":
        extensions(data, mask, error, fits.CompImageHDU).writeto(folder / "tiles.fits")
        yield folder / "tiles.fits"


@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    dtype=st.sampled_from(["u2", "i2", "i4", "f4", "f8"]),
    shift=st.sampled_from([0, -600, 0.25]),
    fixed=st.booleans(),
    size=st.integers(1, 12),
)
def test_one_input_in_any_container(tmp_path_factory, seed, dtype, shift, fixed, size):
    rng = np.random.default_rng(seed)
    shape = (int(rng.integers(2, 12)), 3, 5)
    data = (rng.integers(400, 3000, shape) + (0 if dtype == "u2" else shift)).astype(dtype)
    mask = np.broadcast_to(rng.random(shape[1:] if fixed else shape) < 0.3, shape).copy()
    mask[:, 0, 0] = True
    error = rng.integers(1, 9, shape).astype("f4")
    for frames in containers(tmp_path_factory.mktemp("all"), data, mask, error):
        chunk = load(frames, size)
        np.testing.assert_array_equal(chunk.data, data, str(frames))
        np.testing.assert_array_equal(chunk.mask, mask, str(frames))
        np.testing.assert_array_equal(chunk.variance, error**2, str(frames))
        assert chunk.integers == bool(np.all(data % 1 == 0))
        assert chunk.mask.strides[0] == 0 or not fixed


def test_one_mask_for_all_extensions_and_the_mask_of_a_named_one(tmp_path):
    mask = CUBE > 700
    hdus = extensions(CUBE, mask, np.ones(CUBE.shape), grouped=True)
    hdus.writeto(path := tmp_path / "a.fits")
    chunk = load(f"{path}[SCI,2]")
    np.testing.assert_array_equal(chunk.data, CUBE[1:2])
    np.testing.assert_array_equal(chunk.mask, mask[1:2])
    frames = [hdu for hdu in hdus if hdu.name in ("PRIMARY", "SCI")]
    fits.HDUList([*frames, fits.ImageHDU(mask[5].astype("u1"), name="MASK")]).writeto(
        path, overwrite=True
    )
    np.testing.assert_array_equal(load(path).mask, np.broadcast_to(mask[5], CUBE.shape))


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_zblank(dtype, tmp_path):
    data, blank = CUBE.astype(dtype), CUBE > 900
    data[blank] = -999 if dtype == "i2" else np.nan
    hdu = fits.CompImageHDU(data, quantize_level=-0.01)
    if dtype == "i2":
        hdu.header["BLANK"] = -999
    hdu.writeto(path := tmp_path / "a.fits")
    path.write_bytes(path.read_bytes().replace(b"BLANK   =", b"ZBLANK  ="))
    np.testing.assert_array_equal(load(path).mask, blank)


def test_a_znaxis3_that_would_drop_frames(tmp_path):
    fits.CompImageHDU(CUBE.copy()).writeto(path := tmp_path / "a.fits")
    card = b"ZNAXIS3 = " + b" " * 18
    path.write_bytes(path.read_bytes().replace(card + b"23", card + b"20"))
    with pytest.raises(OSError, match="ZNAXIS3 is too small"):
        load(path)


@pytest.mark.parametrize("key", ["DETSEC", "CCDSEC", "AMPNAME"])
@pytest.mark.parametrize("names", [("IM1", "IM2"), ("SCI", "SCI"), ("", "")])
def test_amplifiers_are_not_frames(key, names, tmp_path):
    def write(*values):
        hdus = [
            fits.ImageHDU(CUBE + i, fits.Header({key: value}), name or None)
            for i, (name, value) in enumerate(zip(names, values, strict=True))
        ]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.fits", overwrite=True)
        return hdus

    hdus = write("[1:12,1:10]", "[13:24,1:10]")
    with pytest.raises(ValueError, match="several detectors or amplifiers"):
        load(tmp_path)
    with pytest.raises(ValueError, match=f"{key} = .13:24"):
        load(hdus)
    assert_reads(tmp_path / "a.fits[2]", CUBE + 1)
    write("[1:12,1:10]", "[1:12, 1:10]")
    assert_reads(tmp_path, np.concatenate([CUBE, CUBE + 1]))


@pytest.mark.parametrize("ext", [0, 2, "SCI", ("SCI", 2)])
def test_a_collection_gives_what_ccdproc_gives(ext, tmp_path):
    for i in range(3):
        images = [fits.ImageHDU(CUBE[3 * i + v], name="SCI", ver=v) for v in (1, 2)]
        fits.HDUList([fits.PrimaryHDU(CUBE[3 * i]), *images]).writeto(tmp_path / f"{i}.fits")
    collection = ccdproc.ImageFileCollection(tmp_path, ext=ext)
    assert_reads(collection, list(collection.data()))


def test_brackets_in_paths(tmp_path):
    for name in ("night [1]", "night 1"):
        (folder := tmp_path / "m31" / name).mkdir(parents=True)
        for i, frame in enumerate(CUBE[:12] + ("[" not in name)):
            images = [
                fits.ImageHDU(data, name="SCI", ver=v + 1)
                for v, data in enumerate([0 * frame, frame])
            ]
            fits.HDUList([fits.PrimaryHDU(), *images]).writeto(folder / f"f{i}.fits")
    assert_reads(tmp_path / "m31/night [1]/f*.fits[SCI,2]", CUBE[:12])
    assert_reads(tmp_path / "m31/night [1]/f[0-3].fits[2]", CUBE[:4])


def test_a_series_mask_is_as_good_as_the_frames_own(tmp_path):
    fixed = CUBE[0] > 700
    fits.writeto(tmp_path / "bad.fits", fixed.astype("u1"))
    fits.writeto(tmp_path / "a.fits.gz", CUBE[:11])
    series = em.FrameSeries([tmp_path / "a.fits.gz", CUBE[11:]], mask=tmp_path / "bad.fits")
    expected = np.ma.array(CUBE, mask=np.broadcast_to(fixed, CUBE.shape))
    assert_same(em.count_photons(series, CAMERA), em.count_photons(expected, CAMERA))
    for mask, message in ((fixed.T, "has shape"), (CUBE[:5], "5 frames"), (fixed[0], "an image")):
        with pytest.raises(ValueError, match=message):
            load(em.FrameSeries(CUBE, mask=mask))


def test_flats_are_told_apart_inside_a_series_or_collection(tmp_path):
    for i in (1, 2):
        (CUBE + i).tofile(tmp_path / f"{i}.raw")
        images = [fits.ImageHDU(CUBE + i * v, name="SCI") for v in (1, 5)]
        fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / f"{i}.fits")
    for flats in (
        em.FrameSeries(tmp_path, shape=(10, 12)),
        ccdproc.ImageFileCollection(tmp_path, ext="SCI"),
    ):
        first, second = separate_inputs(flats)
        assert_reads(first, CUBE + 1)
        assert_reads(second, CUBE + 2)
