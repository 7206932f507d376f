"""Draws the README's figure, from simulated frames: ``python docs/readme_figure.py``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage

import emccdproc as em
from emccdproc._simulation.scenes import speckles, star_field

CAMERA = em.EMGainModel(response=200, read_noise=10, bias=500, dark_charge=0.005)
RNG = np.random.default_rng(1)


def image(ax):
    stars = [(*RNG.uniform(4, 92, 2), flux) for flux in np.geomspace(0.04, 3, 30)]
    frames = em.simulate_frames(star_field((96, 96), stars, 1.3) + 0.01, CAMERA, 2000, seed=1)
    result = em.count_photons(frames, CAMERA, dark=CAMERA.dark_charge)
    em.plots.plot_image(result, ax=ax, title="An image: count", limits=(0, 0.1))


def light_curve(ax):
    time = np.linspace(-1, 1, 6000)[:, None, None]
    eclipse = 1 - 0.6 * np.clip((0.3 - np.abs(time)) / 0.15, 0, 1)
    cloud = 1 - 0.2 * np.sin(4 * time) ** 2
    target, comparison = (star_field((32, 64), [(x, 16, 1)], 1.4) for x in (16, 48))
    light = cloud * (6 * eclipse * target + 300 * comparison) + 0.05
    frames = em.simulate_frames(light, CAMERA, len(light), exposure=0.05, seed=2)
    curve = em.light_curve(frames, CAMERA, (16, 16), comparisons=[(48, 16)], frames_per_bin=60)
    em.plots.plot_photometry(curve, ax=ax).set_title("A light curve: photometry")


def pair(ax):
    primary = 2000 * speckles(1000, 96, 10, RNG)
    moved = fft.irfft2(ndimage.fourier_shift(fft.rfft2(primary), (0, -5.2, 8.6), n=96))
    frames = em.simulate_frames(primary + 0.06 * np.maximum(moved, 0) + 0.01, CAMERA, 1000, seed=3)
    result = em.speckle_interferometry(frames, CAMERA, pixel_scale=0.01)
    em.plots.plot_contrast(result, ax=ax).set_title("A close pair: speckle")


if __name__ == "__main__":
    figure = Figure(figsize=(13, 3.5), layout="constrained")
    for draw, ax in zip((image, light_curve, pair), figure.subplots(1, 3), strict=True):
        draw(ax)
    figure.savefig(Path(__file__).parent / "_static" / "three-jobs.png", dpi=90)
