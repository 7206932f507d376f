"""Cosmic rays against light, odd frames, clipping and master darks; and what the search costs."""

import time
import warnings

import numpy as np

import emccdproc as em
from tests.sky import MODEL, camera, plain_mean, star, with_event

from .common import report


def cpu_ratio(cube, strategy, repeats=15):
    """The time with the search for outliers over the time without it."""
    times = {True: np.inf, False: np.inf}
    for _ in range(repeats):
        for search in times:
            start = time.process_time()
            em.count_photons(cube, MODEL, strategy, cosmic_rays=search, threads=1)
            times[search] = min(times[search], time.process_time() - start)
    return times[True] / times[False]


def speed():
    for side, n_frames in ((512, 256), (64, 8192)):
        cube = em.simulate_frames(0.1, MODEL, n_frames, shape=(side, side), seed=1).data
        for strategy in ("optimal", "pc"):
            label = f"search over none, clean {side} x {side}, {strategy}"
            report(label, cpu_ratio(cube, strategy), most=1.1 if side == 512 else None)
    cube = em.simulate_frames(0.1, MODEL, 256, shape=(512, 512), cosmic_ray_rate=0.1, seed=1).data
    report("search over none, a hit in every tenth frame", cpu_ratio(cube, "optimal", 5))


def single_events(rng):
    """The share of one-off events that is dropped, by their width."""
    sky = camera(np.full((144, 144), 0.02), 72)
    for fwhm, bounds in ((0.8, {"least": 0.99}), (1.4, {"least": 0.95}), (2, {"most": 0.03})):
        dropped = 0
        for charge in (500, 1500, 1e4, 1e5):
            cube = sky.astype(float)
            for number, cell in enumerate(np.ndindex(6, 6)):
                x, y = 24 * np.array(cell) + rng.uniform(11, 12, 2)
                cube[2 * number] += 200 * rng.gamma(rng.poisson(charge * star(144, x, y, fwhm)))
            cube = np.minimum(cube, 65535).astype(np.uint16)
            dropped += em.count_photons(cube, MODEL, "analogue").meta["EMCOSMIC"]
        report(f"share of one-off events dropped, FWHM {fwhm}", dropped / 144, **bounds)


def sharp_stars(rng):
    """The most light that an undersampled star loses, beside the plain mean."""
    losses = []
    for fwhm in (0.8, 1.2):
        for motion, duty in ((0.3, 0.02), (1.5, 0.1), (1.5, 1), (3, 1), (5, 1)):
            x, y = rng.normal(24, motion, (2, 1000, 1, 1))
            cube = camera(300 * star(48, x, y, fwhm) * (rng.random(x.shape) < duty) + 0.02)
            image = em.count_photons(cube, MODEL, "analogue", drift=None)
            losses.append(1 - (image.data - 0.02).sum() / (plain_mean(cube) - 0.02).sum())
    report("worst loss of a sharp star that moves or flashes, %", 100 * max(losses), most=1)


def faintest_trail(rng):
    y, x = np.indices((512, 512))
    for sky in (0.02, 2):
        cube = np.tile(camera(np.full((128, 512), sky), 32), (1, 4, 1))
        cube = rng.permuted(cube, axis=0)
        for height in np.geomspace(0.25, 32, 8):
            trail = rng.gamma(rng.poisson(height * np.exp(-((y - x) ** 2) / 6)))
            if len(em.outlier_table(em.count_photons(with_event(cube, 15, trail), MODEL))):
                break
        report(f"faintest trail found on a sky of {sky}, electrons per pixel", height)


def master_darks(rng):
    y, x = np.indices((192, 192))
    for kind, rate in {
        "warm pixels": 0.005 + rng.lognormal(np.log(0.003), 1, y.shape),
        "a ramp": 0.005 + y / 19000,
        "columns": 0.01 + rng.normal(0, 0.002, 192) + 0 * y,
        "glow": 0.01 + 0.3 * np.exp(-np.hypot(x, y) / 10),
    }.items():
        dark = em.master_dark(em.simulate_frames(rate, MODEL, 300, seed=1), MODEL)
        light = em.simulate_frames(rate + 0.02, MODEL, 2000, seed=2)
        image = em.count_photons(light, MODEL, dark=dark)
        rest, variance = image.data - image.data.mean(), image.uncertainty.array**2
        for side in (1, 8):
            sums, variances = (
                a.reshape(192 // side, side, -1, side).sum(axis=(1, 3)) for a in (rest, variance)
            )
            label = f"master dark with {kind}: scatter / error, {side} x {side}"
            report(label, np.std(sums / np.sqrt(variances)), least=0.9, most=1.1)


def run(folder):
    rng = np.random.default_rng(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.EMCCDWarning)
        speed()
        single_events(rng)
        sharp_stars(rng)
        faintest_trail(rng)
        master_darks(rng)
