"""Stored files of groups, flats, aligned images, magnitudes and nights, which must keep opening.

Each was simulated once, so the truths below are those of the simulations. Never write them again.
"""

import shutil
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time

import emccdproc as em
from emccdproc._night.store import opened_store

from .helpers import CAMERA, assert_unbiased, gamma_frames

DATA, START = Path(__file__).parent / "data", Time("2024-03-01T04:00:00")


def test_a_cube_of_groups():
    """200 frames of 0.5 s alternated between two fluxes, and the first was excluded."""
    cube = em.read_result(DATA / "result-2-groups.fits.gz")
    groups = em.bin_times(cube)
    assert list(groups["group"]) == ["off", "on"]
    assert list(groups["n_frames"]) == [99, 100]
    np.testing.assert_allclose((groups["time"] - START).sec, [50.25, 50.25], atol=1e-5)
    assert cube[1].meta["EMGROUP"] == "on"
    assert_unbiased(cube.data[0], 0.2)
    assert_unbiased(cube.data[1], 0.6)


def test_a_master_flat():
    flat, response = em.read_result(DATA / "result-2-flat.fits.gz"), np.linspace(0.9, 1.1, 12)
    assert np.std((flat.data - response) / flat.uncertainty.array) == pytest.approx(1, abs=0.2)
    raw = gamma_frames(0.5, (20, 12, 12))
    plain, flattened = (em.count_photons(raw, CAMERA, flat=one) for one in (None, flat))
    np.testing.assert_allclose(flattened.data * flat.data, plain.data, rtol=1e-5)


def test_an_aligned_image():
    """The field moved by two columns after 30 of 60 frames."""
    image = em.read_result(DATA / "result-2-aligned.fits.gz")
    assert image.meta["EMALIGN"] == "stars"
    assert np.unravel_index(np.nanargmax(image.data), image.shape) == (9, 16)
    assert image.data[5:14, 12:21].sum() - 81 * 0.2 == pytest.approx(400, abs=15)
    incomplete = (image.flags & em.PixelFlag.INCOMPLETE).all(axis=0)
    assert list(np.flatnonzero(incomplete)) == [22, 23]


@pytest.mark.parametrize("suffix", ["fits.gz", "ecsv"])
def test_a_light_curve_with_magnitudes(suffix):
    """The target had 100 electrons, the check star 250, and a star of magnitude 12 had 400."""
    curve = em.read_result(DATA / f"result-2-curve.{suffix}")
    for name, flux in {"mag": 100, "check_mag": 250}.items():
        mean = curve[name].to_value(u.mag).mean()
        assert mean == pytest.approx(12 - 2.5 * np.log10(flux / 400), abs=0.07)
    np.testing.assert_allclose((curve["time"] - START).sec, 2.5 + 5 * np.arange(6), atol=1e-5)
    assert {"mag_err", "airmass", "bjd_tdb"} < set(curve.colnames)
    assert curve.meta["mag_1"] == 12


def test_the_record_of_a_night_still_tells_its_own_files(tmp_path):
    shutil.unpack_archive(DATA / "night-1.zip", tmp_path)
    with opened_store(tmp_path, (), overwrite=False) as store:
        assert store.is_own("log.ecsv")
