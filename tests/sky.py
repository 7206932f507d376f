"""Stars, events and a camera that share no code with the package."""

import numpy as np
from scipy import special

import emccdproc as em
from emccdproc._preprocess import preprocessor

from .helpers import gamma_frames

#: The camera of `camera`.
MODEL = em.EMGainModel(response=200, read_noise=10, bias=500, stages=None)


def star(size, x, y, fwhm):
    """A Gaussian of unit flux, integrated over each pixel; a cube if x, y or fwhm are (n, 1, 1)."""
    edges = np.arange(size + 1) - 0.5
    scale = np.asarray(fwhm) / 2.355
    across = np.diff(special.ndtr((edges - x) / scale), axis=-1)
    down = np.diff(special.ndtr((edges[:, None] - y) / scale), axis=-2)
    return across * down


def camera(light, n_frames=None, seed=1):
    shape = (n_frames or len(light), *np.shape(light)[-2:])
    return gamma_frames(np.broadcast_to(light, shape), shape, seed=seed)


def plain_mean(cube):
    return (cube.mean(axis=0) - 500) / 200


def with_event(cube, frame, electrons):
    cube = cube.copy()
    cube[frame] = np.minimum(cube[frame] + 200.0 * electrons, 65535)
    return cube


def in_small_batches(monkeypatch, cube, n_frames):
    monkeypatch.setattr(preprocessor, "_BATCH_SAMPLES", n_frames * cube[0].size)
