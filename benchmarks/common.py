"""The camera that the benchmarks share, timing, and reporting."""

import time

import numpy as np

import emccdproc as em

CAMERA = em.EMGainModel(response=200, read_noise=10, bias=500)
#: The labels of the figures that have missed their targets.
MISSED = []


def best_times(calls, repeats=7, clock=time.perf_counter):
    """Each call's shortest time, after one to warm up. They take turns, so they share any noise."""
    times = dict.fromkeys(calls, np.inf)
    for repeat in range(repeats + 1):
        for name, call in calls.items():
            start = clock()
            call()
            if repeat:
                times[name] = min(times[name], clock() - start)
    return times


def report(label, value, *, least=None, most=None, note=""):
    """Print one figure, and whether it meets its target."""
    target = " ".join(
        f"{sign} {bound:g}" for sign, bound in ((">=", least), ("<=", most)) if bound is not None
    )
    missed = (least is not None and not value >= least) or (most is not None and not value <= most)
    MISSED.extend([label] * bool(missed))
    verdict = "MISSED" if missed else "ok" if target else ""
    print(f"{label:<58}{value:9.4g}  {target:<17}{verdict:<7}{note}".rstrip(), flush=True)


def bias_of(image, truth):
    """The mean's error and its standard error, in per cent."""
    return 100 * (np.mean(image) / truth - 1), 100 * np.std(image) / truth / np.sqrt(np.size(image))


def beyond_sampling(bias, error):
    """The part of a bias that two standard errors do not explain."""
    return max(abs(bias) - 2 * error, 0)
