"""A night at the telescope, and the limit on its photometry. Neither uses the package's code.

The register is the exponential limit, so a sample is a gamma variate of a Poisson number.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import signal, special, stats

import emccdproc as em

RESPONSE, BIAS = 60.0, 500.0


def camera(gain_over_noise=20, **more):
    noise = RESPONSE / gain_over_noise
    return em.EMGainModel(response=RESPONSE, read_noise=noise, bias=BIAS, stages=None, **more)


def moffat(dx, dy, fwhm, beta=3.0):
    alpha2 = fwhm**2 / 4 / (2 ** (1 / beta) - 1)
    return (beta - 1) / (np.pi * alpha2) / (1 + (dx * dx + dy * dy) / alpha2) ** beta


def gaussian(dx, dy, fwhm):
    variance = fwhm**2 / np.float32(8 * np.log(2))
    return np.exp(-(dx * dx + dy * dy) / (2 * variance)) / (2 * np.pi * variance)


def elliptical(dx, dy, fwhm):
    """Axes of 1.5 to 1, at an angle."""
    return moffat((0.8 * dx + 0.6 * dy) / 1.5**0.5, (0.8 * dy - 0.6 * dx) * 1.5**0.5, fwhm)


def fixed_halo(dx, dy, fwhm):
    """A Gaussian core, and a halo that does not follow the seeing."""
    return 0.85 * gaussian(dx, dy, fwhm) + 0.15 * gaussian(dx, dy, np.float32(10))


def comatic(dx, dy, fwhm):
    """A lopsided star, whose flaw does not follow the seeing."""
    return 0.75 * gaussian(dx + 0.5, dy, fwhm) + 0.25 * gaussian(dx - 1.5, dy - 1, 1.3 * fwhm)


def doughnut(dx, dy, fwhm):
    """A ring of 5 pixels' radius, blurred by the seeing."""
    variance, radius = fwhm**2 / (8 * np.log(2)), np.hypot(dx, dy)
    ring = np.exp(-((radius - 5) ** 2) / (2 * variance)) * special.i0e(5 * radius / variance)
    return ring / (2 * np.pi * variance)


@dataclass
class Night:
    """What is true in each frame. ``stars`` holds (x, y, flux), where a flux may be a series."""

    stars: list
    n_frames: int
    shape: tuple = (64, 96)
    sky: object = 0.3
    fwhm: object = 4.0
    dx: object = 0.0
    dy: object = 0.0
    clear: object = 1.0
    profile: object = moffat
    #: Points along each side of a pixel at which the profile is taken.
    points: int = 1

    @classmethod
    def rough(cls, stars, n_frames, seed=0, fwhm=4.0, jitter=0.4, cloud=0.3, **more):
        """With drift, jitter, changing seeing and thin cloud."""
        rng, t = np.random.default_rng(seed), np.linspace(0, 1, n_frames)
        changes = {
            "dx": 3 * t + rng.normal(0, jitter, n_frames),
            "dy": -2 * t**2 + rng.normal(0, jitter, n_frames),
            "fwhm": fwhm * np.exp(0.2 * np.sin(11 * t) + rng.normal(0, 0.04, n_frames)),
            "clear": 1 - cloud * np.sin(8 * t) ** 2,
        }
        return cls(stars, n_frames, **changes | more)

    def series(self, value):
        return np.broadcast_to(value, self.n_frames)

    def flux(self, star):
        return self.series(self.stars[star][2] * self.clear)

    def star_image(self, star, frames):
        """The share of a star's light in each pixel."""

        def each(value):
            return self.series(value)[frames, None, None].astype(np.float32)

        y, x = (np.float32(axis) for axis in np.ogrid[: self.shape[0], : self.shape[1]])
        dx, dy = x - each(self.stars[star][0] + self.dx), y - each(self.stars[star][1] + self.dy)
        nodes, weights = (np.float32(a / 2) for a in special.roots_legendre(self.points))
        return sum(
            a * b * self.profile(dx + i, dy + j, each(self.fwhm))
            for i, a in zip(nodes, weights, strict=True)
            for j, b in zip(nodes, weights, strict=True)
        )

    def light(self, frames):
        stars = range(len(self.stars))
        lights = (self.flux(n)[frames, None, None] * self.star_image(n, frames) for n in stars)
        return self.series(self.sky)[frames, None, None] + sum(lights, np.zeros(self.shape))

    def frames(self, gain_over_noise=20, seed=1, flat=1.0, dark=0.0, gain=1.0):
        """The raw cube. ``gain`` is the true gain over the model's, and may be a series."""
        rng = np.random.default_rng(seed)
        cube = np.empty((self.n_frames, *self.shape), np.uint16)
        for start in range(0, self.n_frames, 100):
            part = slice(start, start + 100)
            response = RESPONSE * self.series(gain)[part, None, None]
            cube[part] = read_out(self.light(part) * flat + dark, rng, gain_over_noise, response)
        return cube

    def limit(self, star, gain_over_noise=20):
        """The least error of a star's flux in each frame, if all else were known."""
        means, known = information(gain_over_noise)
        errors = np.empty(self.n_frames)
        for start in range(0, self.n_frames, 100):
            part = slice(start, start + 100)
            share = self.star_image(star, part)
            near = share.max(axis=0) > 1e-3 * share.max()
            share = share[:, near]
            mean = self.series(self.sky)[part, None] + self.flux(star)[part, None] * share
            noise = np.interp(mean, means, 1 / known) + 2 * np.maximum(mean - means[-1], 0)
            errors[part] = np.sum(share**2 / noise, axis=1) ** -0.5
        return errors


def read_out(light, rng, gain_over_noise=20, response=RESPONSE):
    """Raw values for this light, in electrons."""
    charge = rng.poisson(light).astype(np.float32)
    lit = charge > 0
    charge[lit] = rng.standard_gamma(charge[lit], dtype=np.float32)
    noise = rng.standard_normal(light.shape, np.float32) * np.float32(RESPONSE / gain_over_noise)
    return np.clip(np.rint(charge * np.float32(response) + noise + BIAS), 0, 65535).astype(
        np.uint16
    )


@cache
def information(gain_over_noise):
    """Fisher's information on the mean of one pixel, by direct convolution."""
    step, noise = 0.01, 1 / gain_over_noise
    edges = (np.arange(-200, 12_000) + 0.5) * step
    electrons = np.arange(100)[:, None]
    cells = np.diff(
        np.where(electrons, special.gammainc(electrons + 1e-12, edges.clip(0)), edges > 0)
    )
    blur = stats.norm.pdf(np.arange(-150, 151) * step, 0, noise)
    cells = signal.fftconvolve(cells, blur[None] / blur.sum(), "same", axes=1).clip(1e-14)
    means = np.geomspace(1e-3, 40, 80)
    weights = stats.poisson.pmf(electrons.T, means[:, None])
    slopes = weights * (electrons.T / means[:, None] - 1)
    return means, np.sum((slopes @ cells) ** 2 / (weights @ cells), axis=1)


def measure(night, frames=None, model=None, positions=None, **options):
    """The light curve of a night's first star, with the others as comparisons."""
    target, *others = positions or [star[:2] for star in night.stars]
    frames = night.frames() if frames is None else frames
    return em.light_curve(frames, model or camera(), target, comparisons=others, **options)


def binned(values, size):
    """The means of whole bins."""
    return np.reshape(values[: len(values) // size * size], (-1, size)).mean(axis=1)
