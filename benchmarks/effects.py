"""Bias drift, frame-transfer smear and non-linearity: what is left of them, and what they cost."""

import tracemalloc

import numpy as np
from astropy.nddata import CCDData

import emccdproc as em

from .common import CAMERA, best_times, report


def run(folder):
    drift_at_low_gain()
    frame_transfer()
    nonlinearity()
    speed()


def _read(adu, rng):
    """Frames from a camera that shares no code with the package."""
    return np.rint(adu + rng.normal(500, 10, adu.shape)).astype(np.uint16)


def drift_at_low_gain():
    """Frames whose level jumps by 0.3 sigma, and the first of which settles by 2 sigma."""
    rng, shape = np.random.default_rng(1), (40, 256, 256)
    drift = rng.normal(0, 3, (shape[0], 1, 1)) * np.ones((shape[1], 1))
    drift[0, :, 0] += 20 * np.expm1(-np.arange(shape[1]) / 60)
    for ratio, flux, gain in ((2, 0.1, 1), (2, 1, 1), (2, 1, 0.8), (2, 1, 1.2), (5, 1, 1)):
        model = em.EMGainModel(response=10 * ratio, read_noise=10, bias=500, stages=None)
        signal = rng.gamma(rng.poisson(flux, shape), 10 * ratio * gain)
        raw = _read(signal + drift, rng)
        frames = np.array([frame.data for frame in em.calibrated_frames(raw, model)])
        left = frames * 10 * ratio - (raw - 500.0 - drift)
        label = f"g/sigma {ratio}, rate {flux}, gain x {gain}"
        level = np.sqrt(np.mean(left.mean(axis=(1, 2)) ** 2))
        report(f"{label}: level left, adu rms", level, most=0.25)
        report(f"{label}: shape left, adu rms", left[0].mean(axis=1).std(), most=0.5)


def frame_transfer():
    """A star of 2 electrons per pixel in the column of a bright one, with 2 % of smear."""
    rng, scene = np.random.default_rng(1), np.full((64, 64), 0.05)
    scene[8:56, 16:48], scene[58:, 16:48] = 200, 2
    light = scene + 0.02 / 64 * scene.sum(axis=0)
    cube = _read(rng.gamma(rng.poisson(light, (1000, 64, 64)), 200), rng)
    raw, faint = CCDData(cube, unit="adu", meta={"EXPTIME": 0.01}), scene == 2
    model = CAMERA.replace(stages=None)
    report("2-electron star without row_time", em.count_photons(raw, model).data[faint].mean())
    image = em.count_photons(raw, model.replace(row_time=0.01 * 0.02 / 64))
    report("2-electron star with row_time", image.data[faint].mean(), least=1.97, most=2.03)
    pulls = ((image.data - scene) / image.uncertainty.array)[scene <= 2]
    report("scatter over error in and beside the streak", pulls.std(), least=0.9, most=1.1)


def nonlinearity():
    """A camera that reads 11 % low at 50,000 adu, measured on ten exposure times."""
    rng, times = np.random.default_rng(1), np.array([0.001, 0.3, 1, 2, 3, 4, 5, 6, 7, 8])
    signals = [rng.gamma(rng.poisson(1 + 32 * t, (10, 128, 128)), 200) for t in times]
    flats = [_read(signal / (1 + signal / 4e5), rng) for signal in signals]
    table = em.calibrate_nonlinearity(flats, CAMERA, exposures=times)
    true = np.linspace(1000, 50000, 50)
    worst = np.abs(table.correct(true / (1 + true / 4e5)) / true - 1).max()
    report("measured non-linearity: worst error, %", 100 * worst, most=0.5)


def speed():
    rng = np.random.default_rng(1)
    cube = em.simulate_frames(0.1, CAMERA, 512, shape=(512, 512), seed=1).data
    masked = np.ma.array(cube, mask=np.broadcast_to(rng.random((512, 512)) < 0.002, cube.shape))

    def count(frames, model=CAMERA, **options):
        return lambda: em.count_photons(frames, model, **options)

    def drifting(*shape):
        return cube + np.rint(rng.normal(0, 3, (512, *shape))).astype(np.int16).view(np.uint16)

    cases = {
        "clean": (count(cube), None),
        "a fixed mask": (count(masked), 1.15),
        "drift='row', steady rows": (count(cube, drift="row"), 2),
        "drift='row', rows of 0.3 sigma": (count(drifting(512, 1), drift="row"), 2),
        "frames that jump by 0.3 sigma": (count(drifting(1, 1)), None),
        "non-linearity": (count(cube, CAMERA.replace(nonlinearity=([0, 6e4], [1, 1.01]))), None),
    }
    times = best_times({name: call for name, (call, _) in cases.items()}, 5)
    for name, (_, most) in list(cases.items())[1:]:
        report(f"{name}: time over the clean case", times[name] / times["clean"], most=most)

    def peak_memory(call):
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    more = peak_memory(cases["a fixed mask"][0]) - peak_memory(cases["clean"][0])
    report("a fixed mask: more memory, MB", more / 1e6, most=10)
