"""Each command's peak memory in windows of every size, and its cost at ten times the frames.

Every command runs in a process of its own, on files, with two threads. Times are CPU times.
"""

import subprocess
import sys

import emccdproc as em
from emccdproc._simulation.scenes import star_field

from .common import CAMERA, report
from .memory import write_cube

#: Rows, columns and frames. Each run fills two batches or more, so that both threads hold one.
WINDOWS = [(8, 8, 500_000), (32, 32, 20_000), (512, 512, 160), (64, 2048, 320), (1024, 1024, 64)]
#: For each task, the frames that it reads, and its command.
TASKS = {
    "count": ("stars", "count {given}"),
    "count --align": ("stars", "count {given} --align stars"),
    "count --follow": ("stars", "count {given} --follow 0.01"),
    "calibrate": ("dark", "calibrate {frames}"),
    "flat": ("flat", "flat {given}"),
    "photometry": ("stars", "photometry {given} --target {x} {y} --frames-per-bin 16"),
    "lucky": ("stars", "lucky {given} --guide {x} {y}"),
    "lucky, Fourier": ("stars", "lucky {given} --guide {x} {y} --selection fourier"),
    "speckle": ("stars", "speckle {given}"),
}
#: These need room for a seeing disc, so they are not run in the smallest window.
NEED_ROOM = ("lucky", "lucky, Fourier", "speckle")

# ru_maxrss would carry the parent's peak across the fork; Linux's VmHWM does not.
_MEASURED = """
import re, sys, time
import emccdproc as em
from emccdproc._cli import main
em.count_photons  # importing is no part of the time
start = time.process_time()
{code}
status = open("/proc/self/status").read()
print(time.process_time() - start, re.search(r"VmHWM:\\s*(\\d+)", status)[1])
"""
_COMBINE = "em.combine_results(em.read_result({path!r}) for _ in range({n}))"


def cost(code):
    """The CPU seconds of some code, and the peak MB of the process that runs it."""
    command = [sys.executable, "-c", _MEASURED.format(code=code)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{code}\n{done.stderr}")
    seconds, kilobytes = map(float, done.stdout.split()[-2:])
    return seconds, kilobytes * 1024 / 1e6


def cost_of_command(line, output):
    arguments = [*line.split(), "--threads", "2", "--overwrite", "-o", str(output)]
    return cost(f"assert main({arguments}) == 0")


def observe(folder, ny, nx, n_frames):
    """Write stars, darks and flats, in which some frames repeat to save time."""
    stars = [(nx // 2, ny // 2, 1000), (nx // 4, ny // 4, 300)][: 1 + (ny > 32)]
    lights = {"stars": 0.02 + star_field((ny, nx), stars, 1.2), "dark": 0.02, "flat": 30}
    for name, light in lights.items():
        frames = em.simulate_frames(light, CAMERA, n_frames // 4, shape=(ny, nx), seed=1).data
        write_cube(folder / f"{name}.fits", frames, 4)


def cost_of_task(folder, task, ny, nx):
    name, line = TASKS[task]
    frames = folder / f"{name}.fits"
    given = f"{frames} --model {folder / 'model.fits'}"
    line = line.format(frames=frames, given=given, x=nx // 2, y=ny // 2)
    return cost_of_command(line, folder / "result.fits")


def report_growth(label, short, long):
    report(f"{label}: time at ten times the size, ratio", long[0] / short[0], most=11)
    report(f"{label}: memory at ten times the size, ratio", long[1] / short[1], most=1.1)


def run(folder):
    CAMERA.write(folder / "model.fits")
    observe(folder, 64, 64, 200)
    for task in TASKS:  # compiles
        cost_of_task(folder, task, 64, 64)
    for ny, nx, n_frames in WINDOWS:
        observe(folder, ny, nx, n_frames)
        for task in (task for task in TASKS if ny > 8 or task not in NEED_ROOM):
            peak = cost_of_task(folder, task, ny, nx)[1]
            most = 400 if (task, ny) == ("lucky", 32) else 500
            report(f"{task}, {n_frames} frames of {nx}x{ny}: peak MB", peak, most=most)

    costs = {}
    for size in (1, 10):
        observe(folder, 256, 256, 640 * size)
        for task in ("flat", "count --align", "count --follow"):
            costs.setdefault(task, []).append(cost_of_task(folder, task, 256, 256))
        code = _COMBINE.format(path=str(folder / "result.fits"), n=10 * size)
        costs.setdefault("combine_results", []).append(cost(code))
    for task, (short, long) in costs.items():
        report_growth(task, short, long)
