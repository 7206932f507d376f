"""Fits weighted by the default errors and by `expected_uncertainty`, and sums in apertures."""

import itertools

import numpy as np
from scipy import special

import emccdproc as em

from .common import CAMERA, report

N_FRAMES, SIDE, ACROSS = 50, 20, 48


def run(folder):
    rng, rows = np.random.default_rng(1), []
    scenes = itertools.product((30, 100, 1000, 10_000), (1.8, 3, 5), (0.4, 4))
    for seed, (electrons, fwhm, background) in enumerate(scenes):
        edges = np.arange(SIDE + 1) - SIDE // 2 - 0.5 - rng.uniform(-0.5, 0.5, (2, ACROSS**2, 1))
        down, across = np.diff(special.ndtr(edges * 2.355 / fwhm))
        profile = down[:, :, None] * across[:, None, :]
        rows.append(measure(profile, electrons / N_FRAMES, background / N_FRAMES, fwhm, seed))
    targets = {
        "default errors: fit over that with the true variance": 0.05,
        "default errors: the fit's scatter over its error": None,
        "default errors: scatter over error, radius of 1 FWHM": 0.15,
        "default errors: scatter over error, radius of 1.8 FWHM": 0.15,
        "expected_uncertainty: fit over that with the true variance": 0.02,
        "expected_uncertainty: the fit's scatter over its error": 0.1,
    }
    for (label, off), values in zip(targets.items(), np.transpose(rows), strict=True):
        bounds = {"least": 1 - off, "most": 1 + off} if off else {}
        worst = values[np.argmax(abs(values - 1))]
        report(label, worst, note=f"{values.min():.3f} to {values.max():.3f}", **bounds)


def measure(profile, flux, sky, fwhm, seed):
    light = sky + flux * profile
    image = em.count_photons(em.simulate_frames(mosaic(light), CAMERA, N_FRAMES, seed=seed), CAMERA)
    signal = stamps(image.data) - sky

    def fit(variance):
        precision = np.sum(profile**2 / variance, axis=(1, 2))
        return np.sum(signal * profile / variance, axis=(1, 2)) / precision, precision**-0.5

    variance = stamps(image.uncertainty.array) ** 2
    ideal, (fitted, error) = fit(light)[0].mean(), fit(variance)
    row = [fitted.mean() / ideal, fitted.std() / np.sqrt(np.mean(error**2))]
    for radius in (fwhm, 1.8 * fwhm):
        inside = np.hypot(*np.indices((SIDE, SIDE)) - SIDE // 2) <= radius
        errors = np.sqrt(variance[:, inside].sum(axis=1))
        row.append(np.std((signal - flux * profile)[:, inside].sum(axis=1) / errors))
    model = mosaic(sky + fitted[:, None, None] * profile)
    fitted, error = fit(stamps(em.expected_uncertainty(image, CAMERA, model).array) ** 2)
    return [*row, fitted.mean() / ideal, fitted.std() / np.sqrt(np.mean(error**2))]


def mosaic(images):
    return images.reshape(ACROSS, ACROSS, SIDE, SIDE).swapaxes(1, 2).reshape(ACROSS * SIDE, -1)


def stamps(image):
    return image.reshape(ACROSS, SIDE, ACROSS, SIDE).swapaxes(1, 2).reshape(-1, SIDE, SIDE)
