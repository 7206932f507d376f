"""Counting in groups that alternate: its time over that of one image, and its memory."""

import time
import tracemalloc
from functools import partial

import numpy as np

import emccdproc as em

from .common import CAMERA, best_times, report


def run(folder):
    for side, n_frames in ((128, 32_000), (512, 4000)):
        some = em.simulate_frames(0.1, CAMERA, n_frames // 4, shape=(side, side), seed=1).data
        frames = np.concatenate([some] * 4)
        count = partial(em.count_photons, frames, CAMERA)
        calls = {n: partial(count, groups=np.arange(n_frames) % n) for n in (4, 10, 32)}
        times = best_times({1: count, **calls}, 3, time.process_time)
        for n in calls:
            name = f"{n} groups, {n_frames} frames of {side}x{side}: time over one image"
            report(name, times[n] / times[1], most=3)
    peaks = []
    for n_frames in (1000, 4000):
        tracemalloc.start()
        em.count_photons(frames[:n_frames], CAMERA, groups=np.arange(n_frames) % 32)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    report("32 groups of 512x512: peak memory, MB", peaks[1])
    report("the same over that for a quarter of the frames", peaks[1] / peaks[0], most=1.2)
