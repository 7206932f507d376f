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
import numpy as np
import emccdproc as em
model = em.EMGainModel(response=200, read_noise=10, bias=500)
path = sys.argv[1]
times = []
for _ in range(3):
    start = time.perf_counter()
    em.{task}({arguments})
    times.append(time.perf_counter() - start)
print(min(times), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_cube(path, frames, repeats):
    """Write the frames several times over, without holding them all."""
    header = fits.PrimaryHDU(frames[:2]).header
    header["NAXIS3"] = len(frames) * repeats
    words = frames ^ np.uint16(0x8000) if frames.dtype == np.uint16 else frames
    words = words.astype(frames.dtype.newbyteorder(">"))
    with open(path, "wb") as file:
        file.write(header.tostring().encode())
        for _ in range(repeats):
            file.write(words)


def measure(folder, frames, repeats, arguments="path, model", task="count_photons"):
    """The seconds and the peak bytes of a process that counts the frames, repeated in a file."""
    write_cube(folder / "cube.fits", frames, repeats)
    command = [
        sys.executable,
        "-c",
        _COUNT.format(task=task, arguments=arguments),
        folder / "cube.fits",
    ]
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
    real_cases(folder, frames[:, :256, :256])
    time_bins(folder, frames[:200, :256, :256])


def real_cases(folder, frames):
    """What real data bring must not make a long run cost more per frame than a short one."""
    model = CAMERA.replace(smear=0.15)
    smeared = em.simulate_frames(0.1, model, len(frames), shape=frames.shape[1:], seed=1).data
    cases = {
        "smear along x": (smeared, "path, model.replace(smear=0.15)"),
        "smear along y": (smeared.swapaxes(1, 2), "path, model.replace(smear=0.15, readout='+y')"),
        "mask": (frames, "em.FrameSeries(path, mask=np.eye(256, dtype=bool)), model"),
        "float32": (frames.astype(np.float32), "path, model"),
        "drift by row": (frames, "path, model, drift='row'"),
    }
    for name, (part, arguments) in cases.items():
        part = np.ascontiguousarray(part)
        # The first process may have to compile.
        _, short, long = (measure(folder, part, repeats, arguments) for repeats in (1, 2, 20))
        report(f"{name}: memory at ten times the frames, ratio", long[1] / short[1], most=1.05)
        report(f"{name}: time at ten times the frames, ratio", long[0] / short[0], most=11)


def time_bins(folder, frames):
    """What each further pixel of the result costs, from a run and one ten times as long."""
    for frames_per_bin, part in ((1, frames[:64]), (10, frames)):
        em.count_photons(part[:20], CAMERA, frames_per_bin=frames_per_bin)  # compiles
        arguments = f"path, model, frames_per_bin={frames_per_bin}"
        short, long = (measure(folder, part, repeats, arguments) for repeats in (1, 10))
        per_pixel = (long[1] - short[1]) / (9 * part.size / frames_per_bin)
        label = f"bins of {frames_per_bin}:"
        report(f"{label} bytes per pixel of the result", per_pixel, most=25)
        report(f"{label} time at ten times the frames, ratio", long[0] / short[0], most=11)
