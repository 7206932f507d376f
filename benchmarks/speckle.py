"""Speckle interferometry on hcipy atmospheres: 1000 Nyquist-sampled frames of a smeared camera."""

import time
import tracemalloc
import warnings
from functools import cache

import numpy as np
from scipy import fft

import emccdproc as em
from emccdproc._io import open_frames
from emccdproc._pipeline import Driver
from emccdproc._preprocess.options import Options
from emccdproc._preprocess.preprocessor import Preprocessor
from emccdproc._speckle.reducer import SpectrumReducer
from emccdproc._speckle.window import Window
from tests.pairs import SMEARED, measured, observe
from tests.speckle import speckle_images

from .common import best_times, beyond_sampling, report

_FRAMES, _POOL = 1000, 4000
_WHOLE = Window((256, 256), (256, 256))
_SIZES = {7: 64, 20: 128}
# D/r0, electrons, separation in pixels (2 is the diffraction limit), delta-mag, runs
PAIRS = [
    (7, 1000, 2, 0.0, 40),
    (7, 1000, 2, 0.3, 40),
    (7, 1000, 2, 2.0, 40),
    (7, 3000, 12, 4.0, 40),
    (7, 100, 7, 1.0, 40),
    (20, 1000, 2, 0.3, 20),
    (20, 1000, 8, 2.0, 20),
    (20, 10_000, 20, 4.0, 20),
    (20, 300, 6, 0.5, 20),
]
# D/r0, electrons, runs of a single star, and of each kind of injected companion
SINGLES = [(7, 100, 70, 36), (7, 3000, 70, 36), (20, 1000, 24, 15)]


@cache
def pool(d_over_r0):
    return speckle_images(_POOL, size=_SIZES[d_over_r0], d_over_r0=d_over_r0, seed=d_over_r0)


def trial(d_over_r0, electrons, separation, delta_mag, seed):
    """The result of one run, the companion in it, and the number of warnings.

    Atmospheres are slow to make, so each run draws from a pool and turns or mirrors each image.
    """
    rng = np.random.default_rng([seed, d_over_r0, electrons, round(100 * (separation + delta_mag))])
    parts = np.split(pool(d_over_r0)[rng.choice(_POOL, _FRAMES, replace=False)], 8)
    turned = [np.rot90(part, k, (1, 2))[:, :: 1 - 2 * (k // 4)] for k, part in enumerate(parts)]
    angle, points = rng.uniform(0, 2 * np.pi), rng.permutation(np.concatenate(turned))
    truth = np.array([separation * np.cos(angle), separation * np.sin(angle), delta_mag])
    frames = observe(points, electrons, [truth] if separation else [], seed=rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return em.speckle_interferometry(frames, SMEARED), truth, len(caught)


def pairs(d_over_r0, electrons, separation, delta_mag, runs):
    """Report one kind of pair, and return its errors in units of the stated ones."""
    print(f"D/r0 {d_over_r0}, {electrons} electrons, {separation} pixels, {delta_mag} mag")
    misses, errors, right, sure, warned = [], [], [], [], 0
    for seed in range(runs):
        result, truth, n_warnings = trial(d_over_r0, electrons, separation, delta_mag, seed)
        warned += bool(n_warnings)
        if len(result.companions):
            found, error = (rows[0] for rows in measured(result))
            side, outwards = np.sign(found[:2] @ truth[:2]), truth[:2] / separation
            miss = found * (side, side, 1) - truth
            misses.append([*miss, miss[:2] @ outwards])
            errors.append(error)
            right.append(side > 0)
            sure.append(result.companions["quadrant_sure"][0])
    misses, right = np.array(misses), np.array(right)
    report("  found", len(misses) / runs, least=0.95, note=f"{warned} of {runs} warned")
    for label, miss in (("delta-mag", misses[:, 2]), ("separation, pixels", misses[:, 3])):
        error = miss.std(ddof=1) / np.sqrt(len(miss))
        note = f"bias {miss.mean():+.3f} +/- {error:.3f}, scatter {miss.std(ddof=1):.3f}"
        # Fainter stars need only be unbiased within their errors.
        most = 0.03 if electrons >= 1000 else miss.std()
        excess = beyond_sampling(miss.mean(), error)
        report(f"  bias beyond sampling in {label}", excess, most=most, note=note)
    if delta_mag >= 0.3:
        note = f"{np.mean(sure):.0%} called sure, {np.sum(sure & ~right)} of them wrongly"
        report("  right quadrant", right.mean(), least=0.95, note=note)
    pulls = misses[:, :3] / errors
    report("  scatter over stated error", np.sqrt(np.mean(pulls**2)), least=0.8, most=1.2)
    return pulls


def singles(d_over_r0, electrons, runs):
    """The number of single stars with a false companion, and their median contrast curve."""
    results = [trial(d_over_r0, electrons, 0, 0, seed)[0] for seed in range(runs)]
    radii = np.array([2, 6, 20])
    curves = [
        np.interp(radii, r.contrast["radius"].value, r.contrast["delta_mag"].value) for r in results
    ]
    false, limits = sum(len(r.companions) > 0 for r in results), np.median(curves, axis=0)
    print(f"D/r0 {d_over_r0}, {electrons} electrons: {limits.round(1)} mag at {radii} pixels")
    report(f"  single stars of {runs} with a companion", false)
    return false, list(zip(radii, limits, strict=True))


def injected(d_over_r0, electrons, curve, runs):
    """Report how often companions on a contrast curve, and a magnitude above it, are found."""
    for above, least, most in ((0, 0.3, 0.7), (1, 0.9, None)):
        found = 0
        for seed in range(runs):
            radius, limit = curve[seed % len(curve)]
            result, truth, _ = trial(d_over_r0, electrons, radius, limit - above, seed)
            offsets = measured(result)[0][:, :2]
            found += any(np.hypot(*(s * xy - truth[:2])) < 1 for xy in offsets for s in (1, -1))
        report(f"  found {above} mag above the curve", found / runs, least=least, most=most)


def speed():
    cube = em.simulate_frames(0, SMEARED, _FRAMES, shape=(256, 256), seed=1).data
    cube[:, 64:192, 64:192] = observe(pool(20)[:_FRAMES], 3000, [(9, 4, 2)])
    floats, stream = cube.astype(np.float32), open_frames(cube)
    preprocessor = Preprocessor.for_stream(stream, SMEARED, Options())
    calls = {
        # The fastest way to call it: on float32, a few frames at a time.
        "fft": lambda: [fft.rfft2(part).shape for part in np.split(floats, 250)],
        "power": lambda: Driver().run(
            SpectrumReducer(preprocessor, _FRAMES, False, "", _WHOLE), stream
        ),
        "all": lambda: em.speckle_interferometry(cube, SMEARED, threads=1),
    }
    times = best_times(calls, 3, time.process_time)
    report("power spectrum over rfft2, CPU time", times["power"] / times["fft"], most=2)
    note = f"{times['all']:.1f} s for 1000 frames of 256x256"
    report("whole analysis over rfft2, CPU time", times["all"] / times["fft"], most=10, note=note)
    memory(cube)


def peak_megabytes(call, *arguments, **options):
    tracemalloc.start()
    call(*arguments, **options)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return peak


def memory(cube):
    """Only the pass sees the frames. The fit's memory depends on how many companions it tries."""
    whole = peak_megabytes(em.speckle_interferometry, cube, SMEARED, threads=1)
    report("memory beside 1000 frames of 256x256, MB", whole, most=200)
    peaks = []
    for repeats in (1, 10):
        stream = open_frames(np.split(cube, 5) * repeats)
        preprocessor = Preprocessor.for_stream(stream, SMEARED, Options())
        reducer = SpectrumReducer(preprocessor, stream.n_frames, True, "", _WHOLE)
        peaks.append(peak_megabytes(Driver().run, reducer, stream))
    report("memory of the pass at ten times the frames, ratio", peaks[1] / peaks[0], most=1.1)
    large = em.simulate_frames(0, SMEARED, 48, shape=(1024, 1024), seed=1).data
    large[:, 448:576, 448:576] = cube[:48, 64:192, 64:192]
    peak = peak_megabytes(em.speckle_interferometry, large, SMEARED, threads=1)
    report("memory beside frames of 1024x1024, MB", peak, most=500)


def run(folder):
    pulls = np.vstack([pairs(*case) for case in PAIRS])
    for name, column in zip(("dx", "dy", "delta-mag"), pulls.T, strict=True):
        rms = np.sqrt(np.mean(column**2))
        report(f"all pairs: scatter over stated error of {name}", rms, least=0.8, most=1.2)
    false = 0
    for d_over_r0, electrons, runs, injections in SINGLES:
        count, curve = singles(d_over_r0, electrons, runs)
        injected(d_over_r0, electrons, curve, injections)
        false += count
    report("single stars with a companion", false / sum(case[2] for case in SINGLES), most=0.02)
    speed()
