"""Lucky imaging on Kolmogorov speckle: D/r0 = 7, Nyquist sampling, 2000 frames, the best tenth."""

import numpy as np
from astropy.io import fits

import emccdproc as em
from tests.speckle import double_star, ideal_stack, speckle_images, stack_as_chosen

from .common import CAMERA, best_times, report

_COMPANION, _TRIALS = 300, 24


def run(folder):
    skies = [speckle_images(2000, seed=seed) for seed in range(_TRIALS // 3)]
    for photons, target in ((300, 0.88), (1000, 0.94)):
        rows = np.array([trial(skies[seed // 3], photons, seed) for seed in range(_TRIALS)])
        mean, error = rows.mean(axis=0), rows.std(axis=0, ddof=1) / np.sqrt(_TRIALS)
        checks = [
            ("second star's peak over the noiseless one", target, None),
            ("the same without the second star's own noise", target, None),
            ("guide star's flux over the truth", 0.98, 1.02),
            ("second star's flux over the truth", 0.98, 1.02),
            ("noise factor on the sky", None, 1.2),
            ("error over scatter on the sky", 0.9, 1.1),
        ]
        for (label, least, most), value, sigma in zip(checks, mean, error, strict=True):
            report(
                f"{photons} photons: {label}",
                value,
                least=least,
                most=most,
                note=f"+/- {sigma:.3f}",
            )
    speed(skies[0], folder)


def trial(images, photons, seed):
    frames = em.simulate_frames(double_star(images, photons, _COMPANION), CAMERA, 2000, seed=seed)
    result = em.lucky_image(frames, CAMERA, guide=(48, 48))
    image, ideal = result.image, ideal_stack(images, 0.1).max()
    light, sky = np.nan_to_num(image.data - 0.02), np.s_[100:112, 16:-16]
    x, y = round(image.meta["EMGUIDEX"]), round(image.meta["EMGUIDEY"])
    return (
        light[y, x + 64] / _COMPANION / ideal,
        stack_as_chosen(images, result.frames).max() / ideal,
        light[:96, :80].sum() / photons,
        light[:96, 80:].sum() / _COMPANION,
        light[sky].std() / np.sqrt(0.02 / 200),
        np.sqrt(np.mean(image.uncertainty.array[sky] ** 2)) / light[sky].std(),
    )


def speed(images, folder):
    cube = em.simulate_frames(0.02, CAMERA, 2000, shape=(512, 512), seed=1).data
    cube[:, 200:264, 200:264] = em.simulate_frames(1000 * images + 0.02, CAMERA, 2000, seed=2).data
    fits.writeto(folder / "cube.fits", cube)
    seconds = best_times({"": lambda: em.lucky_image(folder / "cube.fits", CAMERA)}, 2)[""]
    report("frames of 512x512 per second, from a file", 2000 / seconds, least=500)
