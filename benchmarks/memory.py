"""Peak memory and time of a process that counts a file, at one and ten times the frames."""

import subprocess
import sys

import numpy as np
from astropy.io import fits

import emccdproc as em

from .common import CAMERA, report

# ru_maxrss would carry the parent's peak across the fork; Linux's VmHWM does not.
_COUNT = """
import re, sys, time
import emccdproc as em
model = em.EMGainModel(response=200, read_noise=10, bias=500)
times = []
for _ in range(3):
    start = time.perf_counter()
    em.count_photons(sys.argv[1], model)
    times.append(time.perf_counter() - start)
print(min(times), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_cube(path, frames, repeats):
    """Write the frames several times over, without holding them all."""
    header = fits.PrimaryHDU(frames[:2]).header
    header["NAXIS3"] = len(frames) * repeats
    words = (frames ^ np.uint16(0x8000)).astype(">u2")
    with open(path, "wb") as file:
        file.write(header.tostring().encode())
        for _ in range(repeats):
            file.write(words)


def run(folder):
    frames = em.simulate_frames(0.1, CAMERA, 500, shape=(512, 512), seed=1).data
    em.count_photons(frames[:8], CAMERA)  # compiles
    results = {}
    for repeats in (2, 20):
        write_cube(folder / "cube.fits", frames, repeats)
        command = [sys.executable, "-c", _COUNT, folder / "cube.fits"]
        seconds, kilobytes = map(float, subprocess.check_output(command).split())
        results[repeats] = seconds, kilobytes * 1024 / 1e6
        report(
            f"peak memory for {500 * repeats} frames of 512x512, MB", results[repeats][1], most=400
        )
    report("memory at ten times the frames, ratio", results[20][1] / results[2][1], most=1.05)
    report("time at ten times the frames, ratio", results[20][0] / results[2][0], most=11)
