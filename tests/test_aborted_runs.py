"""A run that was aborted gives its whole frames, at their own times, with a warning."""

import gzip
import warnings
import zlib

import numpy as np
import pytest
import tifffile
from astropy.io import fits

import emccdproc as em
from emccdproc._errors import AbortedRunWarning
from emccdproc._io import open_frames

from . import writers
from .helpers import gamma_frames

CUBE = gamma_frames(0.3, (20, 12, 14))
HEADER = fits.Header({"EXPTIME": 0.5, "KCT": 1.0, "DATE-OBS": "2024-03-01T04:00:00"})
PLANES = [({"time": t}, frame) for t, frame in enumerate(CUBE)]


def load(frames):
    return np.concatenate([batch.load().data for batch in open_frames(frames).batches(9)])


def assert_aborted(frames, expected):
    with pytest.warns(AbortedRunWarning, match="aborted") as caught:
        np.testing.assert_array_equal(load(frames), expected)
    assert len(caught) == 1


def middles(frames):
    with warnings.catch_warnings(action="ignore", category=AbortedRunWarning):
        return em.frame_times(frames)["time"].unix - writers.RUN_START


def cut(path, frame=12, into=100):
    """End a file inside one of the frames, however they are stored."""
    data = path.read_bytes()
    forms = [CUBE[frame].astype(t) for t in ("<u2", "<f4")] + [(CUBE[frame] ^ 0x8000).astype(">u2")]
    at = max(data.find(form[0].tobytes()) for form in forms)
    assert at > 0
    path.write_bytes(data[: at + into])
    return path


def extensions(path, cubes):
    images = [fits.ImageHDU(cube, name="SCI") for cube in cubes]
    fits.HDUList([fits.PrimaryHDU(header=HEADER), *images]).writeto(path)


def pages(path, **options):
    with tifffile.TiffWriter(path, **options) as tiff:
        for frame in CUBE:
            tiff.write(frame, metadata=None)


WRITERS = {
    "a.fits": lambda p: fits.writeto(p, CUBE, HEADER),
    "frames.fits": lambda p: extensions(p, CUBE),
    "cubes.fits": lambda p: extensions(p, [CUBE[:10], CUBE[10:]]),
    "a.ser": lambda p: writers.ser(p, CUBE, writers.RUN_START + np.arange(20)),
    "2.spe": lambda p: writers.spe(p, CUBE, 2.5),
    "3.spe": lambda p: writers.spe(p, CUBE),
    "open.spe": lambda p: writers.patched(writers.spe(p, CUBE), (678, "Q", 0), (1446, "i", 0)),
    "open-2.spe": lambda p: writers.patched(writers.spe(p, CUBE, 2.5), (1446, "i", 0)),
    "open.ser": lambda p: writers.patched(writers.ser(p, CUBE), (38, "i", 0)),
    "a.sif": lambda p: writers.sif(p, CUBE, 5e5 * np.arange(20)),
    "a.npy": lambda p: np.save(p, CUBE),
    "a.tif": lambda p: tifffile.imwrite(p, CUBE),
    "imagej.tif": lambda p: tifffile.imwrite(p, CUBE, imagej=True),
    "one-page.tif": lambda p: tifffile.imwrite(p, CUBE, imagej=True, truncate=True),
    "pages.tif": pages,
    "big.tif": lambda p: pages(p, bigtiff=True),
    "run_NDTiffStack.tif": lambda p: writers.ndtiff(p.parent, PLANES),
    "run_MMStack.ome.tif": lambda p: writers.micromanager(
        p, {(0, t, 0): frame for t, frame in enumerate(CUBE)}, n_frames=20
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_whole_frames_are_read(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    assert_aborted(cut(path), CUBE[:12])
    with pytest.raises(OSError, match="truncated"):
        load(cut(path, 0))


@pytest.mark.parametrize(
    "name",
    ["a.fits", "frames.fits", "cubes.fits", "a.sif", "run_NDTiffStack.tif", "run_MMStack.ome.tif"],
)
def test_times_are_those_of_the_whole_file(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    whole = middles(path)
    np.testing.assert_allclose(middles(cut(path)), whole[:12], rtol=0, atol=1e-5)


def test_a_stamp_of_the_end_belongs_to_the_last_frame_that_was_promised(tmp_path):
    cards = {"EXPTIME": 0.5, "KCT": 1.0, "DATE-END": "2024-03-01T04:00:19.500"}
    fits.writeto(path := tmp_path / "a.fits", CUBE, fits.Header(cards))
    np.testing.assert_allclose(middles(cut(path)), 0.25 + np.arange(12), atol=1e-5)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("stated", [0, 1, 20, 1000])
@pytest.mark.parametrize("zeros", [0, 1000, 30000])
def test_naxis3_that_was_never_updated(stated, zeros, pack, tmp_path):
    fits.writeto(path := tmp_path / "a.fits", CUBE, HEADER)
    data = cut(path).read_bytes().replace(b"NAXIS3  = %20d" % 20, b"NAXIS3  = %20d" % stated)
    path.write_bytes(pack(data + bytes(zeros)))
    assert_aborted(path, CUBE[:12])


def test_room_for_frames_that_were_never_taken(tmp_path):
    cube = CUBE.copy()
    cube[15:] = cube[14, 6:] = 32768  # stored as zeros
    fits.writeto(tmp_path / "a.fits", cube)
    assert_aborted(tmp_path, CUBE[:14])
    taken = np.arange(20) < 14
    path = writers.sif(tmp_path / "a.sif", CUBE * taken[:, None, None], 5e5 * np.arange(20) * taken)
    assert_aborted(path, CUBE[:14])


def test_a_gzip_stream_that_has_no_end(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", CUBE, HEADER)
    packer = zlib.compressobj(wbits=31)
    path.write_bytes(packer.compress(cut(path).read_bytes()) + packer.flush(zlib.Z_SYNC_FLUSH))
    assert_aborted(path, CUBE[:12])


@pytest.mark.parametrize("suffix", ["fits", "fits.gz", "tif", "npy"])
@pytest.mark.parametrize("share", [0, 0.1, 0.55])
def test_the_last_of_several_files(suffix, share, tmp_path):
    write = {"tif": tifffile.imwrite, "npy": np.save}.get(suffix, fits.writeto)
    paths = [tmp_path / f"{i}.{suffix}" for i in range(4)]
    for path, frame in zip(paths, CUBE, strict=False):
        write(path, frame)
    paths[3].write_bytes(paths[3].read_bytes()[: int(share * paths[3].stat().st_size)])
    assert_aborted(tmp_path, CUBE[:3])
    assert_aborted(paths, CUBE[:3])
    with pytest.raises(OSError, match=r"truncated|empty"):
        load(paths[::-1])


def test_raw_files_and_spools(tmp_path):
    (tmp_path / "a.raw").write_bytes(CUBE.tobytes()[:-5])
    assert_aborted(em.FrameSeries(tmp_path / "a.raw", shape=(12, 14)), CUBE[:19])
    folder = writers.spool(tmp_path / "spool", CUBE, per_file=8)
    (folder / "2000000000spool.dat").unlink()
    cut(folder / "1000000000spool.dat")
    assert_aborted(folder, CUBE[:12])


def test_channels_are_kept_apart(tmp_path):
    both = np.stack([CUBE + 1, CUBE], axis=1)
    tifffile.imwrite(tmp_path / "a.tif", both, imagej=True, metadata={"axes": "TCYX"})
    planes = [({"time": t, "channel": "AB"[c]}, both[t, c]) for t in range(20) for c in (0, 1)]
    writers.ndtiff(tmp_path, planes)
    for name in ("a.tif", "run_NDTiffStack.tif"):
        path = cut(tmp_path / name)
        assert_aborted(em.FrameSeries(path, channel=1), CUBE[:12])
        assert_aborted(em.FrameSeries(path, channel=0), CUBE[:13] + 1)
        with pytest.raises(ValueError, match="holds 2 channels"):
            load(path)


@pytest.mark.parametrize("stated", [0, 1, 500])
def test_a_ser_trailer_after_a_wrong_count(stated, tmp_path):
    path = writers.ser(tmp_path / "a.ser", CUBE, writers.RUN_START + np.arange(20))
    series = em.FrameSeries(writers.patched(path, (38, "i", stated)), exposure=0.5)
    assert_aborted(series, CUBE)
    np.testing.assert_allclose(middles(series), 0.25 + np.arange(20), atol=1e-5)


def test_positions_in_files_of_their_own_are_kept_apart(tmp_path):
    for p in (0, 1):
        planes = {(0, t, p): frame + 1 - p for t, frame in enumerate(CUBE)}
        path = tmp_path / f"run_MMStack_Pos{p}.ome.tif"
        writers.micromanager(path, planes, n_frames=20, positions=2)
    assert_aborted(cut(path), CUBE[:12])
    assert_aborted(em.FrameSeries(tmp_path, position=1), CUBE[:12])
    with (
        pytest.warns(AbortedRunWarning),
        pytest.raises(ValueError, match=r"position 1.*position 0"),
    ):
        load(tmp_path)
