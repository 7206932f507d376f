"""Bias, scatter and errors of the default strategy on simulated frames."""

import numpy as np

import emccdproc as em

from .common import CAMERA, beyond_sampling, bias_of, report

FLUXES = (0.01, 0.03, 0.1, 0.3, 1, 2, 5, 20, 100)


def run(folder):
    for n_frames, most in ((100, 0.5), (10, 1.5)):
        for ratio in (50, 20, 5, 2):
            steady(ratio, n_frames, most)
    speckle()


def steady(ratio, n_frames, most):
    model, rows = em.EMGainModel(response=5 * ratio, read_noise=5, bias=300), []
    for seed, flux in enumerate(FLUXES):
        side = int(np.sqrt(np.clip(4e6 / flux / n_frames, 4e4, 4e7 / n_frames)))
        frames = em.simulate_frames(flux, model, n_frames, shape=(side, side), seed=seed + n_frames)
        image = em.count_photons(frames, model)
        scatter = image.data.std()
        over_limit = scatter / np.sqrt(flux / n_frames) / em.theory.noise_limit(model, flux)
        honesty = np.sqrt(np.mean(image.uncertainty.array**2)) / scatter
        rows.append((beyond_sampling(*bias_of(image.data, flux)), over_limit, honesty))
    bias, over_limit, honesty = np.transpose(rows)
    label, strict = f"g/sigma {ratio}, {n_frames} frames:", n_frames >= 100
    report(f"{label} worst bias beyond sampling, %", bias.max(), most=most)
    limit = (1.05 if ratio == 2 else 1.02) if strict else None
    report(f"{label} worst scatter over the limit", over_limit[:-1].max(), most=limit)
    worst = np.argmax(abs(honesty - 1))
    bounds = {"least": 0.95, "most": 1.05} if strict else {}
    report(
        f"{label} worst error over scatter", honesty[worst], note=f"at {FLUXES[worst]}", **bounds
    )


def speckle():
    y, x = np.indices((256, 256))
    squared = (y % 32 - 16) ** 2 + (x % 32 - 16) ** 2
    rng = np.random.default_rng(1)
    for peak in (0.5, 2, 10):
        stars = peak * np.exp(-squared / 8) * rng.exponential(1, (500, 256, 256)).astype(np.float32)
        frames = em.simulate_frames(stars + 0.02, CAMERA, 500, seed=2)
        truth = stars.mean(axis=0)[squared <= 49].sum()
        for steady, most in ((None, 2), (False, 1)):
            image = em.count_photons(frames, CAMERA, em.Optimal(steady)).data
            bias = 100 * (np.sum(image[squared <= 49] - 0.02) / truth - 1)
            note = f"sky noise factor {image[squared > 144].std() / np.sqrt(0.02 / 500):.2f}"
            report(
                f"speckle, peak {peak}, steady={steady}: aperture bias, %",
                bias,
                least=-most,
                most=most,
                note=note,
            )
