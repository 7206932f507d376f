"""Counting on the stars' grid: its time and memory, and what the check for motion costs."""

import time
import tracemalloc
import warnings
from unittest import mock

import numpy as np

import emccdproc as em
from emccdproc._counting.motion_check import MotionCheck

from .common import CAMERA, best_times, report


def jittering_run(n_frames, side=512):
    """A field of 40 stars that jitters by two pixels."""
    rng, (y, x) = np.random.default_rng(1), np.ogrid[:side, :side]
    light = np.full((side, side), 0.05)
    for a, b in rng.uniform(10, side - 10, (40, 2)):
        flux = 10 ** rng.uniform(0.5, 2.5)
        light += flux * np.exp(-((x - a) ** 2) / 4) * np.exp(-((y - b) ** 2) / 4) / (4 * np.pi)
    still = em.simulate_frames(light, CAMERA, n_frames, seed=1).data
    steps = np.rint(rng.normal(0, 2, (n_frames, 2))).astype(int)
    return still, np.array([np.roll(*pair, (0, 1)) for pair in zip(still, steps, strict=True)])


def run(folder):
    still, moving = jittering_run(1000)

    def unchecked():
        with mock.patch.object(MotionCheck, "add"):
            em.count_photons(still, CAMERA)

    calls = {
        "plain": lambda: em.count_photons(still, CAMERA),
        "unchecked": unchecked,
        "smeared": lambda: em.count_photons(moving, CAMERA),
        "aligned": lambda: em.count_photons(moving, CAMERA, align="stars"),
    }
    with warnings.catch_warnings(action="ignore", category=em.AlignmentWarning):
        times = best_times(calls, 5, time.process_time)
    report(
        "aligned count of 512x512: time over an unaligned one",
        times["aligned"] / times["smeared"],
        most=5,
    )
    report("the same over a count of a still field", times["aligned"] / times["plain"])
    report("check for motion: time over none", times["plain"] / times["unchecked"], most=1.05)
    peaks = []
    for frames in (moving[:200], moving):
        tracemalloc.start()
        em.count_photons(frames, CAMERA, align="stars")
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    report("aligned count: peak memory, MB", peaks[1], most=500)
    report("the same for five times the frames, over that", peaks[1] / peaks[0], most=1.2)
