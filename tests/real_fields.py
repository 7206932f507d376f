"""Two real star fields from ordinary CCDs, as they were taken and through a simulated EMCCD.

The files' tables give the stars' positions from a match that is independent of the package. Star 0
is the target and the others are comparisons.
"""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from astropy.time import Time
from photutils.aperture import CircularAperture
from photutils.background import Background2D
from scipy import ndimage

import emccdproc as em

from .random_nights import read_out

#: HAT-P-32 b: the period in days, the middle of this transit (MJD, UTC), the orbit's radius, the
#: impact parameter and the planet's radius in stellar radii, and quadratic limb darkening.
PERIOD, MID_TRANSIT, ORBIT, IMPACT, PLANET = 2.1500082, 58107.2095, 5.344, 0.1, 0.149
LIMB_DARKENING = (0.4, 0.25)
#: The asteroid's frame that is flooded with stray light.
FLOODED = 7


@dataclass(frozen=True)
class RealField:
    frames: np.ndarray
    model: em.EMGainModel
    #: (frames, stars, 2)
    positions: np.ndarray
    mid_exposure: Time
    #: The radius in pixels of an aperture that holds a whole star.
    radius: float

    @property
    def stars(self):
        """The arguments of `light_curve` that name the stars."""
        return {"target": self.positions[0, 0], "comparisons": list(self.positions[0, 1:])}


def _read(path, model, n_stars, radius):
    with fits.open(path) as hdus:
        frames, table = hdus["SCI"].data.astype(float), hdus["FRAMES"].data
        if "DARK" in hdus:
            frames += model.bias.value - hdus["DARK"].data
        positions = np.stack([table["STAR_X"], table["STAR_Y"]], axis=-1)[:, :n_stars].astype(float)
        middle = Time(
            Time(list(table["DATE-OBS"])).mjd + table["EXPTIME"] / 2 / 86400, format="mjd"
        )
    return RealField(frames.clip(0, 65535).astype(np.uint16), model, positions, middle, radius)


def hatp32(folder):
    """A transit in a crowded field that drifts far. The camera's gain and noise are estimates."""
    model = em.EMGainModel(em_gain=1, conversion_gain=10, read_noise=2, bias=320, saturation=4095)
    return _read(folder / "hatp32.fits", model, 3, radius=7)


def asteroid(folder):
    """A target that moves 20 pixels among the stars, with the dark subtracted."""
    model = em.EMGainModel(
        em_gain=1, conversion_gain=2.07, read_noise=10, bias=100, saturation=60000
    )
    return _read(folder / "asteroid.fits", model, 4, radius=9)


def aperture_flux(image, position, radius):
    """The sum in a circle, less the mean of the sky around it that is clear of stars."""
    around = CircularAperture(position, radius + 13).to_mask(method="center")
    cutout = around.cutout(image, fill_value=np.nan)
    cutout = np.where(np.isnan(cutout), np.nanmedian(cutout), cutout)
    smooth = ndimage.gaussian_filter(cutout, 1.5)
    stars = ndimage.binary_dilation(smooth > np.median(smooth) + 4 * mad_std(smooth), iterations=3)
    sky = cutout[(around.data > 0) & ~stars].mean()
    circle = CircularAperture(position, radius)
    return circle.to_mask().get_values(image).sum() - sky * circle.area


def less_median(field):
    """The frames less their median, which leaves the sky's gradients in them."""
    return field.frames - np.median(field.frames[:, ::3, ::3], axis=(1, 2), keepdims=True)


def less_smooth_sky(field):
    """The frames less a map of their sky, whose vignetting would take a faint scene below zero."""
    return np.array([frame - Background2D(frame, 32).background for frame in 1.0 * field.frames])


def through_emccd(field, images, electrons, sky, repeats, response):
    """Raw EMCCD frames of ``images``, and the target's true flux and position in each.

    The images, which have no sky, are scaled so that the target has ``electrons``, put on a new
    ``sky``, and each read out ``repeats`` times.
    """
    rng, track = np.random.default_rng(electrons), field.positions[:, 0]

    def fluxes(images):
        pairs = zip(images, track, strict=True)
        return np.array([aperture_flux(image, place, field.radius) for image, place in pairs])

    scenes = np.clip(images * (electrons / np.median(fluxes(images))) + sky, 0, None)
    frames = np.empty((len(scenes), repeats, scenes[0].size), np.uint16)
    for scene, readouts in zip(scenes, frames, strict=True):
        # Dealing the photons of all repeats at random is quicker than a draw for each sample.
        pixel = np.repeat(np.arange(scene.size), rng.poisson(repeats * scene.ravel()))
        sample = pixel + scene.size * rng.integers(repeats, size=pixel.size)
        counts = np.bincount(sample, minlength=readouts.size)
        readouts[:] = read_out(counts, rng, response).reshape(readouts.shape)
    frames = frames.reshape(-1, *scenes.shape[1:])
    return frames, fluxes(scenes).repeat(repeats), track.repeat(repeats, axis=0)


def fit_transit(times, ratio):
    """The square of the planet's radius in stellar radii, and the rms of the residuals.

    The transit's shape is fixed. Its depth and a parabola in time are fitted to the logarithm.
    """
    good = np.isfinite(ratio)
    days, logarithm = times.mjd[good] - MID_TRANSIT, np.log(ratio[good])
    # The light that is hidden is the star's mean brightness over a grid on the planet's disc.
    u, v = np.mgrid[-1:1:41j, -1:1:41j]
    u, v = PLANET * np.array([u, v])[:, np.hypot(u, v) <= 1]
    squared = (ORBIT * np.sin(2 * np.pi * days / PERIOD)[:, None] + u) ** 2 + (IMPACT + v) ** 2
    slant, (linear, quadratic) = 1 - np.sqrt(np.clip(1 - squared, 0, 1)), LIMB_DARKENING
    brightness = (squared < 1) * (1 - linear * slant - quadratic * slant**2)
    hidden = brightness.mean(axis=1) / (1 - linear / 3 - quadratic / 6)
    design = np.c_[np.log1p(-(PLANET**2) * hidden) / PLANET**2, np.vander(days, 3)]
    solution = np.linalg.lstsq(design, logarithm, rcond=None)[0]
    return solution[0], np.std(logarithm - design @ solution)
