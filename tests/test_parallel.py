"""Threads, processes and a dask cluster all give the serial result."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from distributed import Client, LocalCluster

import emccdproc as em
from emccdproc._cli import main
from emccdproc._preprocess import preprocessor

from .helpers import CAMERA, assert_same, frames
from .moving_fields import moving_field

CUBE = frames(0.3, 330, 48, cosmic_ray_rate=0.02, bias_offsets=np.linspace(0, 5, 330))


def count(source=CUBE, **options):
    return em.count_photons(source, CAMERA, **options)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(preprocessor, "_BATCH_SAMPLES", 24 * CUBE[0].size)


@pytest.mark.usefixtures("small_batches")
def test_threads(monkeypatch):
    serial = count(threads=1, frames_per_bin=50)
    with ThreadPoolExecutor(3) as pool:
        for image in pool.map(lambda n: count(threads=n, frames_per_bin=50), [2, 3, 5]):
            assert_same(image, serial)
    seen = []
    count(progress=lambda done, total: seen.append((done, total)))
    assert seen[0] == (24, 330)
    assert seen[-1] == (330, 330)
    monkeypatch.setenv("EMCCDPROC_THREADS", "many")
    with pytest.raises(ValueError, match="EMCCDPROC_THREADS"):
        count()


@pytest.mark.usefixtures("small_batches")
def test_an_error_in_a_thread_reaches_the_caller():
    wrapped = CUBE.copy()
    wrapped[200:] -= np.uint16(505)
    with pytest.raises(ValueError, match="wrapped"):
        count(wrapped, threads=3)


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods()[:2])
def test_processes(method):
    serial = count(threads=2)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert_same(pool.apply_async(count).get(200), serial)


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.usefixtures("small_batches")
def test_cluster(client, tmp_path):
    fits.writeto(path := tmp_path / "cube.fits", CUBE)
    serial = count()
    for source in (path, CUBE, da.from_array(CUBE, chunks=(24, 24, 48))):
        assert_same(count(source, client=client), serial)
    assert_same(count(path, client=client, frames_per_bin=64), count(frames_per_bin=64))
    CAMERA.write(tmp_path / "model.fits")
    flags = [
        "--model",
        tmp_path / "model.fits",
        "--scheduler",
        client.scheduler.address,
        "-o",
        tmp_path / "out.fits",
    ]
    assert main(["count", *map(str, [path, *flags])]) == 0
    np.testing.assert_allclose(fits.getdata(tmp_path / "out.fits"), serial.data)

    workers = client.run(os.getpid)

    def lose_a_worker(done, total):
        if done == 240:
            held = client.has_what()
            os.kill(workers[max(held, key=lambda address: len(held[address]))], 9)

    assert_same(count(path, client=client, progress=lose_a_worker), serial)
    assert set(client.run(os.getpid).values()) != set(workers.values())


def test_kernels_work_where_no_cache_can_be_written():
    script = """
from numba.core import caching
def refuse(self): raise OSError("read-only")
caching._CacheLocator.ensure_cache_path = refuse
import emccdproc as em
from emccdproc._kernels.register import iterate_stages
print(em.EMGainModel(response=100, read_noise=1).sf(100, electrons=1))
print(type(iterate_stages._cache).__name__)
"""
    chance, cache = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert float(chance) == pytest.approx(np.exp(-1), abs=0.005)
    assert cache == "NullCache"


def test_aligned_count_on_a_cluster(client):
    raw = moving_field("flip").frames()
    assert_same(*(em.count_photons(raw, CAMERA, align="stars", client=c) for c in (None, client)))


def test_groups_on_a_cluster(client):
    raw, labels = moving_field("still").frames(), np.arange(360) % 7
    assert_same(*(em.count_photons(raw, CAMERA, groups=labels, client=c) for c in (None, client)))


def test_long_batches_of_an_array_agree_with_those_of_its_file(tmp_path):
    raw = em.simulate_frames(0.1, CAMERA, 330, shape=(512, 512), seed=1).data
    raw[200, 100, 50] = 30_000
    np.save(tmp_path / "run.npy", raw)
    begun = []
    image = em.count_photons(raw, CAMERA, drift=None, progress=lambda n, _: begun.append(n))
    assert_same(image, em.count_photons(tmp_path / "run.npy", CAMERA, drift=None))
    assert (begun[0], image.meta["EMCOSMIC"]) == (96, 1)
