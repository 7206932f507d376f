"""Lucky imaging on Kolmogorov speckle at Nyquist sampling, and on a planet: the best tenth."""

import warnings

import numpy as np
from astropy.io import fits

import emccdproc as em
from tests.speckle import (
    alignment_error,
    banded_planet,
    close_stars,
    core_height,
    double_star,
    ideal_stack,
    speckle_images,
    stack_as_chosen,
    through_seeing,
)

from .common import CAMERA, best_times, report
from .memory import measure

_COMPANION, _TRIALS = 300, 24


def run(folder):
    """Unless a line says otherwise, D/r0 is 7 and there are 2000 frames."""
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
    planet()
    pairs(skies[0])
    faint_guides(skies[0])
    fourier(skies[0], 7)
    fourier(speckle_images(2000, d_over_r0=10), 10)
    speed(skies[0], folder)
    memory(skies[0], folder)


def observe(light, camera=CAMERA, seed=1, **options):
    """The result for this light, and whether it came with an `AlignmentWarning`."""
    frames = em.simulate_frames(light, camera, len(light), seed=seed)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = em.lucky_image(frames, camera, **options)
    return result, any(issubclass(w.category, em.AlignmentWarning) for w in seen)


def planet():
    for level, most in ((5, 0.3), (0.5, None)):
        light, shifts, _ = through_seeing(banded_planet(level=level), 200)
        error = alignment_error(observe(light)[0].frames, shifts)
        report(f"planet of {level} electrons a pixel: error in pixels", error, most=most)


def pairs(images):
    for photons, ratio in ((1000, 1.0), (1000, 0.6), (1000, 0.3), (100, 0.6)):
        result, warned = observe(close_stars(images, (photons, 0, 0), (ratio * photons, 4, 3)))
        heights = [core_height(result.image, side * 4, side * 3) for side in (1, -1)]
        ghost, found = np.sort(heights) / core_height(result.image)
        label = f"pair of {photons} photons, ratio {ratio}:"
        if warned:
            report(f"{label} found over true", found / ratio, note="warned")
        else:
            report(f"{label} found over true", found / ratio, least=0.9, most=1.1)
            report(f"{label} ghost", ghost, most=0.05)


def faint_guides(images):
    for photons in (60, 100, 300, 1000):
        light = close_stars(images, (photons, 0, 0))
        result, warned = observe(light)
        x, y = (round(result.image.meta[key]) for key in ("EMGUIDEX", "EMGUIDEY"))
        core = np.s_[y - 1 : y + 2, x - 1 : x + 2]
        true = result.image.data[core].sum() / stack_as_chosen(light, result.frames)[core].sum() - 1
        note = f"estimated {result.image.meta['EMINFLAT']:.2f}" + ", warned" * warned
        report(f"{photons} photons: inflation of the guide star's core", true, note=note)


def fourier(images, d_over_r0):
    camera = CAMERA.replace(response=20, read_noise=1)  # so that the bright star does not saturate
    for photons, target in ((300, None), (1000, 1.2), (20000, 1.4)):
        light = np.pad(double_star(images, photons, 1000, 0), [(0, 0), (0, 16), (0, 0)]) + 0.02
        whole, image = (
            observe(light, camera, guide=(48, 48), selection=selection)[0].image
            for selection in ("frame", "fourier")
        )
        x, y = (round(image.meta[key]) for key in ("EMGUIDEX", "EMGUIDEY"))
        sky, label = image[112:128, 16:-16], f"Fourier, D/r0 = {d_over_r0}, {photons} photons:"
        gain = image.data[y, x + 64] / whole.data[y, x + 64]
        flux = np.nansum(image.data[:96] - 0.02) / (photons + 1000)
        honesty = np.sqrt(np.mean(sky.uncertainty.array**2)) / sky.data.std()
        report(f"{label} peak over frames'", gain, least=target)
        report(f"{label} flux over truth", flux, least=0.98, most=1.02)
        report(f"{label} error over scatter", honesty, least=0.9, most=1.1)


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


def memory(images, folder):
    light = np.tile(1000 * images[:, 16:48, 16:48] + 0.02, (10, 1, 1))
    frames = em.simulate_frames(light, CAMERA, len(light), seed=1).data
    peak = measure(folder, frames, 1, task="lucky_image")[1]
    report("peak memory for 20000 frames of 32x32, MB", peak / 1e6, most=400)
