"""Files that were cut short or corrupted give a clear error at once, or else frames."""

import faulthandler
import gc
import time
import warnings
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import emccdproc as em
from emccdproc._errors import AbortedRunWarning
from emccdproc._io import open_frames

from . import writers
from .helpers import gamma_frames

CUBE = gamma_frames(0.3, (6, 8, 10))
STAMPS = writers.RUN_START + np.arange(6)
HEADER = fits.Header({"EXPTIME": 0.5, "DATE-OBS": "2024-03-01T04:00:00", "CRVAL1": 1.0})
ATTEMPTS = 20


def with_extensions(path):
    table = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", array=STAMPS)])
    mask = fits.ImageHDU((CUBE > 700).astype("u1"), name="MASK")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(CUBE, HEADER), mask, table]).writeto(path)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("cube", data=CUBE, compression="gzip").attrs["EXPTIME"] = 0.5
        file["time"] = STAMPS


WRITERS = {
    "a.fits": lambda p: fits.writeto(p, CUBE, HEADER),
    "extensions.fits": with_extensions,
    "a.fits.gz": lambda p: fits.writeto(p, CUBE, HEADER),
    "a.fits.bz2": with_extensions,
    "a.fits.fz": lambda p: fits.CompImageHDU(CUBE.copy(), HEADER).writeto(p),
    "a.tif": lambda p: tifffile.imwrite(p, CUBE),
    "lzw.tif": lambda p: tifffile.imwrite(p, CUBE, compression="lzw", metadata=None),
    "imagej.tif": lambda p: tifffile.imwrite(p, CUBE, imagej=True),
    "run_1.ome.tif": lambda p: writers.split_ome(p.parent, CUBE, 3),
    "run_MMStack.tif": lambda p: writers.micromanager(
        p, {(0, t, 0): frame for t, frame in enumerate(CUBE)}, n_frames=6
    ),
    "run_NDTiffStack.tif": lambda p: writers.ndtiff(
        p.parent, [({"time": t}, f) for t, f in enumerate(CUBE)]
    ),
    "a.sif": lambda p: writers.sif(p, CUBE, 5e5 * np.arange(6)),
    "Spooled files.sifx": lambda p: writers.spool(p.parent, CUBE),
    "acquisitionmetadata.ini": lambda p: writers.spool(p.parent, CUBE),
    "2000000000spool.dat": lambda p: writers.spool(p.parent, CUBE),
    "3.spe": lambda p: writers.spe(p, CUBE),
    "2.spe": lambda p: writers.spe(p, CUBE, 2.5),
    "a.ser": lambda p: writers.ser(p, CUBE, STAMPS),
    "a.h5": hdf5,
    "a.npy": lambda p: np.save(p, CUBE),
}


@pytest.fixture(autouse=True)
def no_hanging():
    faulthandler.dump_traceback_later(300, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def attempt(folder):
    """The frames, or None after an error of the package's own that names the place.

    With them comes whether the run was said to be aborted.
    """
    began = time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore", em.EMCCDWarning)
            warnings.simplefilter("always", AbortedRunWarning)
            stream = open_frames(folder)
            cube = np.concatenate([batch.load().data for batch in stream.batches(4)])
            assert stream.header is not None
            assert len(stream.times().columns()["n_frames"]) == len(cube)
    except em.EMCCDError as error:
        cube, message = None, str(error)
    assert cube is not None or str(folder) in message
    assert time.process_time() - began < 10
    return cube, bool(caught)


# tifffile does not close the other files of a series after an error.
@pytest.mark.filterwarnings("ignore:unclosed file.*ome.tif:ResourceWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_cut_and_corrupted(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    whole, rng = path.read_bytes(), np.random.default_rng(zlib.crc32(name.encode()))
    np.testing.assert_array_equal(next(open_frames(tmp_path).batches(9)).load().data, CUBE)
    noticed = 0
    for length in rng.integers(0, len(whole), ATTEMPTS):
        path.write_bytes(whole[:length])
        cube, aborted = attempt(tmp_path)
        if cube is not None:  # with no warning, only padding or an appendix was lost
            expected = CUBE[: len(cube)] if aborted else CUBE
            np.testing.assert_array_equal(cube, expected, f"cut to {length} bytes")
        noticed += cube is None or aborted
    assert noticed
    # Headers are mostly blank, so the damage is aimed at the bytes that say something.
    places = np.flatnonzero(~np.isin(np.frombuffer(whole, "u1"), [0, 32]))
    for _ in range(ATTEMPTS):
        damaged = bytearray(whole)
        for at in rng.choice(places, 3):
            damaged[at] = rng.choice([0, 255, ord("9"), ord("-"), rng.integers(256)])
        path.write_bytes(damaged)
        attempt(tmp_path)
    if "ome" in name:
        gc.collect()


def test_a_sif_header_that_runs_into_zeros(tmp_path):
    (tmp_path / "a.sif").write_bytes(writers.sif_header(CUBE.shape)[:60] + bytes(1 << 22))
    with pytest.raises(OSError, match="field with no end"):
        open_frames(tmp_path)


@pytest.mark.parametrize("name", ["a.ser", "a.npy", "a.sif", "3.spe"])
def test_a_frame_count_that_is_too_small(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    whole = bytearray(path.read_bytes())
    if name in ("a.ser", "3.spe"):
        whole[38 if name == "a.ser" else 1446] = 4
    path.write_bytes(whole.replace(b"(6, 8, 10)", b"(4, 8, 10)").replace(b" 6 1 480", b" 4 1 480"))
    with pytest.raises(OSError, match=r"would be lost|disagree"):
        open_frames(path)
