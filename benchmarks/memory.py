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
frames_per_bin = int(sys.argv[2]) or None
times = []
for _ in range(3):
    start = time.perf_counter()
    em.count_photons(sys.argv[1], model, frames_per_bin=frames_per_bin)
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


def measure(folder, frames, repeats, frames_per_bin=0):
    """The seconds and the peak bytes of a process that counts the frames, repeated in a file."""
    write_cube(folder / "cube.fits", frames, repeats)
    command = [sys.executable, "-c", _COUNT, folder / "cube.fits", str(frames_per_bin)]
    seconds, kilobytes = map(float, subprocess.check_output(command).split())
    return seconds, kilobytes * 1024


def run(folder):
    frames = em.simulate_frames(0.1, CAMERA, 500, shape=(512, 512), seed=1).data
    em.count_photons(frames[:8], CAMERA)  # compiles
    results = {repeats: measure(folder, frames, repeats) for repeats in (2, 20)}
    for repeats, (_, peak) in results.items():
        report(f"peak memory for {500 * repeats} frames of 512x512, MB", peak / 1e6, most=400)
    report("memory at ten times the frames, ratio", results[20][1] / results[2][1], most=1.05)
    report("time at ten times the frames, ratio", results[20][0] / results[2][0], most=11)
    time_bins(folder, frames[:200, :256, :256])


def time_bins(folder, frames):
    """What each further pixel of the result costs, from a run and one ten times as long."""
    for frames_per_bin, part in ((1, frames[:64]), (10, frames)):
        em.count_photons(part[:20], CAMERA, frames_per_bin=frames_per_bin)  # compiles
        short, long = (measure(folder, part, repeats, frames_per_bin) for repeats in (1, 10))
        per_pixel = (long[1] - short[1]) / (9 * part.size / frames_per_bin)
        label = f"bins of {frames_per_bin}:"
        report(f"{label} bytes per pixel of the result", per_pixel, most=25)
        report(f"{label} time at ten times the frames, ratio", long[0] / short[0], most=11)
