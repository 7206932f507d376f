"""The paper's figures: theory as curves, and a Monte Carlo of the register as points."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np

import emccdproc as em
from emccdproc import theory

STAGES, GAIN, NOISE = 591, 1.015**591, 50
QUIET = em.EMGainModel(em_gain=GAIN, conversion_gain=1, read_noise=0, stages=STAGES)
FLUXES, POINTS = np.geomspace(0.01, 20, 80), (0.03, 0.1, 0.3, 1, 2, 4, 10)
GAINS, GAIN_POINTS = np.geomspace(100, 1e4, 25), (150, 500, 1500, 5000)
STRATEGIES = {"PP": em.PoissonProbability(), "PC": em.PhotonCounting(), "analogue": em.Analogue()}
FLUX_LABEL = "electrons per pixel per frame"


def register(electrons, gain=GAIN):
    """Pass electrons through the stages, one binomial draw at a time."""
    rng, charge = np.random.default_rng(1), electrons[electrons > 0]
    for _ in range(STAGES):
        charge = charge + rng.binomial(charge, gain ** (1 / STAGES) - 1)
    output = np.zeros(electrons.size)
    output[electrons > 0] = charge
    return output


@cache
def poisson_light(flux, gain=GAIN):
    """Input electrons and the register's output, for about 12,000 lit samples."""
    electrons = np.random.default_rng(2).poisson(flux, round(12_000 / -np.expm1(-flux)))
    return electrons, register(electrons, gain)


def counts(strategy, output, model=QUIET):
    return strategy.apply(output[None], model, drift=None).data[0].astype(float)


def noisy(gain):
    return em.EMGainModel(em_gain=gain, conversion_gain=1, read_noise=NOISE, stages=STAGES)


def histogram_points(ax, output, top, colour):
    found, edges = np.histogram(output[output > 0] / GAIN, 25, (0, top))
    ax.plot(edges[1:] - top / 50, found / output.size * 25 / top, "o", color=colour, ms=3)


def output_distributions():
    ax, x = plt.subplots()[1], np.linspace(0.02, 8, 300)
    for n in range(1, 5):
        (line,) = ax.plot(x, QUIET.pdf(x * GAIN, electrons=n) * GAIN, label=f"n = {n}")
        histogram_points(ax, register(np.full(12_000, n)), 8, line.get_color())
    ax.set(xlabel="output / gain", ylabel="probability density")
    ax.legend()


def crossings():
    ax, x = plt.subplots()[1], np.linspace(0.02, 8, 300)
    for flux in range(1, 5):
        (line,) = ax.plot(x, QUIET.pdf(x * GAIN, flux) * GAIN, label=f"mean of {flux}")
        histogram_points(ax, poisson_light(flux)[1], 8, line.get_color())
    for boundary in em.PoissonProbability.crossings(3):
        ax.axvline(boundary, color="0.6", ls=":")
    ax.set(xlabel="output / gain", ylabel="probability density")
    ax.legend()


def read_noise_curve(ax, sigmas, flux, label):
    """PP's mean count with read noise, over that without."""
    strategy, plain = em.PoissonProbability(sigmas), em.PoissonProbability()
    curve = [theory.response(strategy, noisy(gain), flux) for gain in GAINS]
    (line,) = ax.semilogx(GAINS, curve / theory.response(plain, QUIET, flux), label=label)
    for gain in GAIN_POINTS:
        output = poisson_light(flux, gain)[1]
        read = output + np.random.default_rng(3).normal(0, NOISE, output.size)
        without = counts(plain, output, noisy(gain).replace(read_noise=0)).mean()
        ax.plot(
            gain,
            counts(strategy, read, noisy(gain)).mean() / without,
            "o",
            color=line.get_color(),
            ms=4,
        )
    ax.set(xlabel="mean gain", ylabel="counts over those without read noise")
    ax.legend()


def read_noise_by_threshold():
    ax = plt.subplots()[1]
    for sigmas in range(1, 7):
        read_noise_curve(ax, sigmas, 1, f"threshold at {sigmas} sigma")


def read_noise_by_flux():
    ax = plt.subplots()[1]
    for flux in (10, 1, 0.1, 0.01):
        read_noise_curve(ax, 4, flux, f"mean of {flux}")


def against_flux(predict, measure, label, top):
    ax = plt.subplots()[1]
    for name, strategy in STRATEGIES.items():
        (line,) = ax.semilogx(FLUXES, predict(strategy), label=name)
        for flux in POINTS:
            electrons, output = poisson_light(flux)
            ax.plot(
                flux,
                measure(counts(strategy, output), electrons),
                "o",
                color=line.get_color(),
                ms=4,
            )
    ax.set(xlabel=FLUX_LABEL, ylabel=label, ylim=(0, top))
    ax.legend()
    return ax


def excess_noise():
    against_flux(
        lambda strategy: theory.excess_noise_factor(strategy, QUIET, FLUXES),
        lambda found, electrons: np.sqrt(electrons.mean() * found.var()) / found.mean(),
        "the paper's excess noise factor",
        1.6,
    )


def estimated_over_true():
    ax = against_flux(
        lambda strategy: theory.response(strategy, QUIET, FLUXES) / FLUXES,
        lambda found, electrons: found.mean() / electrons.mean(),
        "estimated / true flux",
        1.9,
    )
    corrector = em.PhotometricCorrector("pp", QUIET, method="paper")
    corrected = corrector.correct(theory.response("pp", QUIET, FLUXES)[None], n_frames=10**6)
    ax.plot(FLUXES, corrected.data[0] / FLUXES, "k--", lw=1, label="PP, by the paper's correction")
    ax.legend()


def misfit():
    ax = against_flux(
        lambda strategy: theory.misfit(strategy, QUIET, FLUXES),
        lambda found, electrons: np.mean((found - electrons) ** 2) / electrons.mean(),
        "misfit",
        2,
    )
    ax.plot(FLUXES, theory.misfit("pp", QUIET, FLUXES, rescaled=True), "C0--", label="PP, rescaled")
    ax.legend()


def two_measures():
    ax = plt.subplots()[1]
    for colour, name in (("C0", "PP"), ("C1", "PC")):
        strategy = STRATEGIES[name]
        ax.semilogx(
            FLUXES,
            theory.noise_factor(strategy, QUIET, FLUXES),
            colour,
            label=f"{name}: noise factor",
        )
        paper = theory.excess_noise_factor(strategy, QUIET, FLUXES)
        ax.plot(FLUXES, paper, colour, ls="--", label=f"{name}: the paper's ENF")
    ax.plot(FLUXES, theory.noise_limit(QUIET, FLUXES), "k:", label="limit")
    ax.set(xlabel=FLUX_LABEL, ylim=(0.7, 1.6))
    ax.legend()


def noise_factors():
    """Also the README's figure."""
    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    model = em.EMGainModel(response=200, read_noise=10)
    for name in ("optimal", "combined", "pp", "pc", "analogue"):
        width = 3 if name == "optimal" else 1.3
        ax.semilogx(FLUXES, theory.noise_factor(name, model, FLUXES), lw=width, label=name)
    ax.plot(FLUXES, theory.noise_limit(model, FLUXES), "k:", label="statistical limit")
    ax.set(
        xlabel=FLUX_LABEL,
        ylabel="noise factor",
        ylim=(1, 1.55),
        title="Response 20 times the read noise",
    )
    ax.legend(loc="lower right", ncols=2)
    return figure
