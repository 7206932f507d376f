"""Cosmic rays, against the simulated truth."""

import numpy as np
import pytest

import emccdproc as em

from .helpers import (
    CAMERA,
    assert_honest,
    assert_unbiased,
    frames,
)


@pytest.mark.parametrize("strategy", ["analogue", "pc", "optimal"])
def test_cosmic_rays_and_their_tails(strategy):
    cube = frames(0.02, 400, 128, cosmic_ray_rate=0.15)
    image = em.count_photons(cube, CAMERA, strategy)
    assert_unbiased(image.data, 0.02, 0.003)
    assert_honest(image)
    assert image.meta["EMCOSMIC"] == pytest.approx(60, abs=4 * np.sqrt(60))


def test_a_tail_wraps_into_the_next_row_of_that_frame_only():
    cube = frames(0.02, 40)
    cube[20, 10, 28] = 65535
    cube[20].reshape(-1)[349:409] = 500 + np.geomspace(900, 25, 60)
    counts = em.PhotonCounting().apply(cube, CAMERA)
    assert counts.mask[20].reshape(-1)[348:409].all()
    assert not counts.mask[20, :9].any()
    assert not np.delete(counts.mask, 20, axis=0).any()
    assert not em.PhotonCounting().apply(cube, CAMERA, cosmic_rays=False).mask.any()


@pytest.mark.filterwarnings("ignore::emccdproc.SaturationWarning")
@pytest.mark.parametrize("peak", [30, 200, 2000])
@pytest.mark.parametrize("sigma", [0.4, 1.5])
def test_a_bright_star_is_no_cosmic_ray(peak, sigma):
    y, x = np.indices((32, 32))
    star = peak * np.exp(-((x - 15) ** 2 + (y - 15) ** 2) / (2 * sigma**2))
    assert em.count_photons(frames(star + 0.02, 300), CAMERA).meta["EMCOSMIC"] == 0


def test_a_flash_is_no_cosmic_ray():
    y, x = np.indices((32, 32))
    light = np.full((40, 32, 32), 0.02)
    light[17] += 200 * np.exp(-((x - 15) ** 2 + (y - 15) ** 2) / 4.5)
    with pytest.warns(em.OutlierWarning, match="flash .* in frame 17 "):
        image = em.count_photons(frames(light, 40), CAMERA, "analogue")
    assert image.meta["EMCOSMIC"] == 0
