"""Time bins: however they are counted and stored, each is the image of its own frames."""

import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

import emccdproc as em
from emccdproc._cli import main
from emccdproc._counting import bin_fluxes
from emccdproc._preprocess import preprocessor

from .helpers import CAMERA, STRATEGIES, assert_drawn, assert_same, frames, sky_wcs


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(preprocessor, "_BATCH_SAMPLES", 1)
    monkeypatch.setattr(bin_fluxes, "_AT_ONCE", 2000)


def awkward_run(n_frames=130):
    """With a star that saturates now and then, a hit, a mask and an uncertainty."""
    light = np.full((24, 30), 0.3)
    light[10, 12] = 60
    cube = frames(light, n_frames, model=CAMERA.replace(saturation=16383))
    cube[77, 3, 4] = 15000
    mask = np.zeros(cube.shape, bool)
    mask[:, 20, 20] = mask[50:55, 5] = True
    error = StdDevUncertainty(np.full(cube.shape, 3.0))
    return CCDData(
        cube, unit="adu", mask=mask, uncertainty=error, wcs=sky_wcs(), meta={"EXPTIME": 0.1}
    )


@pytest.mark.filterwarnings("ignore::emccdproc.SaturationWarning")
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("width", [25, 60])
@pytest.mark.usefixtures("small_batches")
def test_each_bin_is_the_image_of_its_frames(strategy, width):
    run, model = awkward_run(150 if width == 25 else 120), CAMERA.replace(saturation=16383)
    options = {"trim": "[2:30,:]", "drift": None, "dark": 0.05}
    cube = em.count_photons(run, model, strategy, frames_per_bin=width, **options)
    for index in range(len(cube.data)):
        part = slice(index * width, (index + 1) * width)
        own = CCDData(
            run.data[part],
            unit="adu",
            mask=run.mask[part],
            uncertainty=StdDevUncertainty(run.uncertainty.array[part]),
        )
        image = em.count_photons(own, model, strategy, **options)
        np.testing.assert_array_equal(cube.mask[index], image.mask)
        np.testing.assert_array_equal(cube.flags[index], image.flags)
        # The bins share one measurement of the gain, which moves a counted flux a little.
        pulls = (cube.data[index] - image.data) / image.uncertainty.array
        assert np.sqrt(np.nanmean(pulls**2)) < (0.1 if strategy == "optimal" else 1e-3)
        errors = cube.uncertainty.array[index] / image.uncertainty.array
        # A bin's errors also draw on the other bins, so only their typical size is the same.
        assert np.nanmedian(np.abs(errors - 1)) < 0.02
        assert np.nanmean(errors**2) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("width", [1, 7, 50, 1000])
@pytest.mark.usefixtures("small_batches")
def test_threads_and_generators_give_the_same_cube(width):
    cube = frames(0.3, 130, 20)
    expected = em.count_photons(cube, CAMERA, frames_per_bin=width, threads=1)
    assert len(expected.data) == -(-130 // width)
    for source in (cube, iter(cube), [cube[:33], cube[33:]]):
        assert_same(em.count_photons(source, CAMERA, frames_per_bin=width, threads=3), expected)


@pytest.mark.filterwarnings("ignore::emccdproc.SaturationWarning")
@pytest.mark.parametrize("name", ["out.fits", "out.fits.gz"])
@pytest.mark.usefixtures("small_batches")
def test_the_command_streams_the_file_that_python_writes(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    model = CAMERA.replace(saturation=16383, row_time=1e-5)
    awkward_run().write("run.fits")
    model.write("model.fits")
    assert (
        main(f"count run.fits --model model.fits --frames-per-bin 9 -o {name} --plot a.png".split())
        == 0
    )
    em.write_result(em.count_photons("run.fits", model, frames_per_bin=9), "python.fits")
    assert fits.FITSDiff(name, "python.fits").report().strip().endswith("No differences found.")
    assert_drawn("a.png")
    assert {path.name for path in tmp_path.iterdir()} == {
        "run.fits",
        "model.fits",
        name,
        "a.png",
        "python.fits",
    }


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.usefixtures("small_batches")
def test_bins_take_little_more_memory_than_their_result(width):
    cube, peaks = frames(0.3, 200 * width, 48), []
    for n_bins in (4, 40, 200):  # the first makes the tables
        tracemalloc.start()
        em.count_photons(cube[: n_bins * width], CAMERA, frames_per_bin=width, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert 10 < (peaks[2] - peaks[1]) / (160 * 48**2) < 25


def test_excluded_frames_do_not_count_in_their_bins(tmp_path):
    exclude = [range(5), slice(20, 30), *range(31, 45, 2)]
    em.write_result(
        em.count_photons(frames(0.3, 45, 8), CAMERA, frames_per_bin=10, exclude=exclude),
        tmp_path / "a.fits",
    )
    cube = em.read_result(tmp_path / "a.fits")
    assert em.bin_times(cube)["n_frames"].tolist() == [5, 10, 0, 5, 3]
    assert cube.mask.all(axis=(1, 2)).tolist() == [False, False, True, False, False]
