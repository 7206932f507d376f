"""Random, imperfect nights from a simulator that shares no code with the package.

Each night is judged as an observer would: sources less their sky, and over a comparison, beside
the plain mean of the same frames.
"""

import re
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

import emccdproc as em
from emccdproc import count_photons  # now, as importing astropy redirects warnings

NOISE, BIAS, PATCH, ROWS, COLUMNS = 10.0, 500.0, 18, 4, 6
#: Each patch's kind of source: 0 is blank sky, and the last is the comparison.
KINDS = np.array([[0, 1, 2, 1, 2, 0], [1, 2, 3, 0, 1, 2], [2, 1, 0, 3, 2, 1], [0, 2, 1, 2, 1, 0]])


@dataclass(frozen=True)
class Night:
    """Fluxes are electrons per frame, lengths pixels, and changes are shares over the whole run."""

    scene: str = "stars"
    fluxes: tuple = (2.0, 10.0, 300.0)
    n_frames: int = 200
    response: float = 200.0
    sky: float = 0.1
    sky_trend: float = 0.0
    cloud: float = 0.0
    moonlit_cloud: bool = False
    gain_offset: float = 0.0
    gain_drift: float = 0.0
    jitter: float = 0.0
    fwhm: float = 3.0
    seeing: float = 0.0
    hits: int = 0
    warm: float = 0.0

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng([7, seed])

        def between(low, high):
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        def often(value):
            return value * (rng.random() < 0.5)

        faint = between(0.5, 8)
        return cls(
            scene=str(rng.choice(["stars", "stars", "stars", "crowded", "spectrum"])),
            fluxes=(faint, faint * between(3, 10), between(100, 500)),
            n_frames=int(between(60, 500)),
            response=float(rng.choice([50, 100, 200, 200])),
            sky=between(0.01, 5),
            sky_trend=often(rng.uniform(-1.2, 1.2)),
            cloud=often(rng.uniform(0, 0.7)),
            moonlit_cloud=bool(rng.random() < 0.5),
            gain_offset=often(rng.normal(0, 0.08)),
            gain_drift=often(rng.normal(0, 0.05)),
            jitter=often(rng.uniform(0.1, 1.3)),
            fwhm=between(1.5, 4),
            seeing=often(rng.uniform(0, 0.25)),
            hits=int(often(rng.integers(1, 12))),
            warm=often(between(0.001, 0.01)),
        )

    @property
    def model(self):
        return em.EMGainModel(response=self.response, read_noise=NOISE, bias=BIAS, stages=None)

    @property
    def gains(self):
        """The true gain over the model's, in each frame."""
        return 1 + self.gain_offset + self.gain_drift * np.linspace(-0.5, 0.5, self.n_frames)

    def light(self, rng):
        """The mean electrons in each pixel of each frame."""
        n, time = self.n_frames, np.linspace(-0.5, 0.5, self.n_frames)
        waves = rng.normal(size=4) @ np.cos(
            np.outer([3, 7, 13, 29], time) + rng.uniform(0, 7, (4, 1))
        )
        clear = 1 - self.cloud * special.ndtr(waves / waves.std())
        sigma = self.fwhm / 2.355 * np.exp(self.seeing * rng.normal(size=(n, 1)))
        shifts = self.jitter * rng.normal(size=(2, n, 1))
        light = np.zeros((n, ROWS * PATCH, COLUMNS * PATCH), np.float32)

        def profile(centre, shift, size):
            return np.diff(special.ndtr((np.arange(size + 1) - 0.5 - centre - shift) / sigma))

        def add(row, column, flux, x, y):
            across, along = profile(y, shifts[0], PATCH), profile(x, shifts[1], PATCH)
            if self.scene == "spectrum":  # a continuum with one line
                along = (along + 2 / PATCH) / 3
            light[:, *_patch(row, column)] += flux * across[:, :, None] * along[:, None]

        for (row, column), kind in np.ndenumerate(KINDS):
            if kind:
                add(row, column, self.fluxes[kind - 1], *rng.uniform(8, 9, 2))
            for _ in range(3 * (self.scene == "crowded")):
                add(row, column, self.fluxes[0] * rng.lognormal(-0.5, 1), *rng.uniform(0, PATCH, 2))
        sky = self.sky * (1 + self.sky_trend * time) * (2 - clear if self.moonlit_cloud else clear)
        warm = self.warm * rng.lognormal(0, 1, light.shape[1:])
        return light * clear[:, None, None].astype("f4") + sky[:, None, None].astype("f4") + warm

    def observe(self, light, rng):
        """Raw frames, the plain mean that they have without cosmic rays, and the frames hit."""
        electrons = rng.poisson(light)
        adu, lit = np.zeros(light.shape, np.float32), electrons > 0
        adu[lit] = rng.standard_gamma(electrons[lit].astype("f4"), dtype="f4")
        adu *= (self.response * self.gains)[:, None, None].astype("f4")
        adu += BIAS + NOISE * rng.standard_normal(light.shape, "f4")
        adu = np.rint(adu).clip(0, 65535)
        plain = (adu.mean(axis=0, dtype=float) - BIAS) / self.response
        hit = set()
        for _ in range(self.hits):
            frame, y, x = rng.integers(0, np.array(adu.shape) - [0, 1, 1])
            hit.add(int(frame))
            adu[frame, y : y + 2, x : x + 2] += (
                self.response * rng.uniform(60, 300) * rng.random((2, 2)) ** 3
            )
        return adu.clip(0, 65535).astype(np.uint16), plain, hit


def _patch(row, column):
    return slice(row * PATCH, (row + 1) * PATCH), slice(column * PATCH, (column + 1) * PATCH)


def measurements(image, night):
    """What is published of each source: its sum, that less the sky, and that over a comparison."""
    y, x = np.indices((PATCH, PATCH)) - 8.5
    radius = min(1.3 * np.hypot(night.fwhm, 2.355 * night.jitter) + 0.5, 7)
    inside = np.abs(y) <= radius if night.scene == "spectrum" else np.hypot(x, y) <= radius
    patches = image.reshape(ROWS, PATCH, COLUMNS, PATCH).swapaxes(1, 2)
    sums = patches[..., inside].sum(axis=-1)
    net = sums - patches[KINDS == 0].mean() * inside.sum()
    return np.array([sums, net, net / net[KINDS == 3].mean()])


@dataclass(frozen=True)
class Outcome:
    #: The worst bias beyond the plain mean's, over what the rule allows; and the same after three
    #: standard errors of this comparison.
    excess: float
    sure_excess: float
    #: The variance on blank sky over the plain mean's, and the least that it could be.
    sky_variance: float
    least_sky_variance: float
    #: Of the repeats: the largest error of the flux scale that was left with no word on the gain,
    #: and the warnings that nothing in the night explains.
    silent_scale_error: float
    false_warnings: tuple
    #: The pixels, in all repeats, that were masked although no source saturated them.
    needlessly_masked: int


def _names_hits(text, hit):
    """Whether a warning speaks of hits, and names only frames that had one."""
    named = re.search(r"(?:Cosmic rays|wide hit).* in frames? ([\d, and]+)", text)
    return bool(named) and {int(number) for number in re.findall(r"\d+", named[1])} <= hit


def judge(night, seed, repeats=4, strategy="optimal"):
    """Observe the same light several times, and compare the package with the plain mean."""
    rng = np.random.default_rng([11, seed])
    light = night.light(rng)
    truth = measurements(light.mean(axis=0, dtype=float), night)
    expected = np.einsum("t,tyx->yx", night.gains, light) / night.n_frames
    plain_bias = measurements(expected, night) - truth
    blank = np.kron(KINDS == 0, np.ones((PATCH, PATCH), bool))
    gaps, plains, variances, silent, false, masked = [], [], [], 0.0, [], 0
    for _ in range(repeats):
        raw, plain, hit = night.observe(light, rng)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            image = count_photons(raw, night.model, strategy)
        # Only saturation may cost a pixel. Any other that is masked is light lost to the observer.
        saturated = (raw == 65535).any(axis=0) & (light.max(axis=0) * night.response > 65535 / 4)
        masked += np.count_nonzero(image.mask & ~saturated)
        ours = np.where(image.mask, np.where(saturated, plain, 0), image.data)
        gaps.append(measurements(ours, night) - measurements(plain, night))
        plains.append(measurements(plain, night) - truth - plain_bias)
        used = image.meta.get("EMGNUSED", 1.0)
        variances.append([np.var((i - expected)[blank]) for i in (ours * used, plain)])
        texts = [str(warning.message) for warning in seen]
        if not any("gain does not fit" in text for text in texts):
            silent = max(silent, abs(night.gains.mean() / used - 1))
        causes = {
            "gain does not fit": abs(night.gains.mean() - 1) > 0.02,
            "saturat": raw.max() == 65535,
            "cosmic": night.hits > 0,
        }
        texts = [text for text in texts if not _names_hits(text, hit)]
        false += [t for t in texts if not any(real and c in t for c, real in causes.items())]

    gaps, plains, excesses = np.array(gaps), np.array(plains), []
    for kind in (1, 2, 3):
        chosen = kind == KINDS
        gap, bias = gaps[..., chosen].mean(axis=(0, 2)), plain_bias[:, chosen].mean(axis=1)
        error = np.sqrt(np.mean(plains[..., chosen] ** 2, axis=(0, 2)))
        allowed = np.maximum(0.01 * np.abs(truth[[1, 1, 2]][:, chosen].mean(axis=1)), error / 3)
        # What the sources share, such as the sky, averages down only with the repeats.
        doubt = np.maximum(
            gaps[..., chosen].std(axis=(0, 2)) / np.sqrt(repeats * chosen.sum() - 1),
            gaps[..., chosen].mean(axis=2).std(axis=0, ddof=1) / np.sqrt(repeats),
        )
        worse = np.abs(bias + gap) - np.abs(bias)
        excesses.append([worse / allowed, (worse - 3 * doubt) / allowed])
    level = float(light.mean(axis=0)[blank].mean())
    limit = em.theory.noise_limit(night.model, level) / em.theory.noise_factor(
        "analogue", night.model, level
    )
    ours, plain = np.mean(variances, axis=0)
    worst = np.max(excesses, axis=(0, 2))
    return Outcome(*worst, ours / plain, float(limit) ** 2, silent, tuple(false), masked)
