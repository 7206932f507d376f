"""The whole public call with default conditioning, against NumPy and the clean case."""

import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from astropy.io import fits

import emccdproc as em

from .common import CAMERA, best_times, report


def run(folder):
    cube = em.simulate_frames(0.1, CAMERA, 1000, shape=(512, 512), seed=1).data
    in_memory(cube)
    real_cases(cube)
    many_files(cube, folder)
    simulation = best_times({"": lambda: em.simulate_frames(0.1, CAMERA, 200, shape=(512, 512))}, 3)
    report("simulate_frames, Mpixel/s", 200 * 512**2 / simulation[""] / 1e6, least=50)
    command_line(folder)
    vector_instructions(folder)


def count(frames, strategy="optimal"):
    return lambda: em.count_photons(frames, CAMERA, strategy)


def in_memory(cube):
    windows = cube.reshape(-1, 32, 32)[:100_000]
    calls = {"numpy": lambda: (cube > 540).sum(0)}
    calls |= {name: count(cube, name) for name in ("pc", "optimal", "pp")}
    calls |= {f"small {name}": count(windows, name) for name in ("pc", "optimal")}
    with ThreadPoolExecutor(2) as pool:
        halves, copies = np.split(cube, 2), np.split(np.empty_like(cube), 2)
        calls["read"] = lambda: list(pool.map(np.max, halves))
        calls["copy"] = lambda: list(pool.map(np.copyto, copies, halves))
        t = best_times(calls, 15)
    # No count can be faster than the first. Frames that must be turned need the second as well.
    report("memory: one read of the cube on two threads, ms", 1e3 * t["read"])
    report("memory: one copy of it, ms", 1e3 * t["copy"])
    for name, target in (("pc", 4), ("optimal", 2)):
        note = f"{1e3 * t[name]:.0f} ms against {1e3 * t['numpy']:.0f} ms"
        report(
            f"{name}: times as fast as (cube > t).sum(0)",
            t["numpy"] / t[name],
            least=target,
            note=note,
        )
    edges = 500 + em.PoissonProbability().boundaries(CAMERA).value[:12]
    search = best_times({"": lambda: np.searchsorted(edges, cube).sum(0)}, 1)[""]
    note = f"{1e3 * t['pp']:.0f} ms against {1e3 * search:.0f} ms"
    report(
        "pp: times as fast as searchsorted(12 edges).sum(0)", search / t["pp"], least=20, note=note
    )
    for name in ("optimal", "pc"):
        ratio = windows.size / t[f"small {name}"] / (cube.size / t[name])
        report(f"{name}: pixel rate of 32x32 windows over big frames", ratio, least=0.5)


def real_cases(cube):
    """Smear and time bins. ``reading`` has floats and masks, and ``effects`` the drift by row."""
    calls, readouts = {"clean": count(cube)}, ("+x", "-x", "+y", "-y")
    for readout in readouts:
        model = CAMERA.replace(smear=0.15, readout=readout)
        smeared = em.simulate_frames(0.1, model, len(cube), shape=cube.shape[1:], seed=1).data
        calls[readout] = partial(em.count_photons, smeared, model)
    t = best_times(calls, 5)
    for readout in readouts:
        label = f"smear, read along {readout}: time over the clean case"
        report(label, t[readout] / t["clean"], most=1.5)
    for name in ("pc", "optimal"):
        fewer = partial(em.count_photons, cube, CAMERA, name, exclude=range(7, 1000, 59))
        t = best_times({"clean": count(cube, name), "fewer": fewer}, 15)
        label = f"{name}, 17 frames excluded: time over the clean case"
        report(label, t["fewer"] / t["clean"], most=1.1)
    bins = partial(em.count_photons, cube, CAMERA, frames_per_bin=10)
    t = best_times({"clean": count(cube), "bins": bins}, 3)
    report("bins of ten frames: time over the clean case", t["bins"] / t["clean"], most=8)


def many_files(cube, folder):
    header = fits.Header({"EXPTIME": 0.01, "EMGAIN": 300, "DATE-OBS": "2026-01-01T00:00:00"})
    header.update({f"KEY{i}": float(i) for i in range(50)})
    (folder / "frames").mkdir()
    paths = [folder / "frames" / f"frame{i}.fits" for i in range(5000)]
    for path, frame in zip(paths, cube.reshape(-1, 64, 64), strict=False):
        fits.writeto(path, frame, header)
    calls = {
        "headers": lambda: [fits.getheader(p) for p in paths],
        "count": count(folder / "frames"),
    }
    t = best_times(calls, 2)
    note = f"{200 * t['count']:.0f} us against {200 * t['headers']:.0f} us per file"
    report(
        "5000 files of 64x64: time over fits.getheader",
        t["count"] / t["headers"],
        most=1.5,
        note=note,
    )


def command_line(folder):
    darks = CAMERA.replace(dark_charge=0.02)
    for name, flux in (("darks", 0), ("science", 0.1)):
        fits.writeto(folder / f"{name}.fits", em.simulate_frames(flux, darks, 200, seed=2).data)
    command = [sys.executable, "-m", "emccdproc", "count", "science.fits", "--darks", "darks.fits"]
    command += ["-o", "out.fits", "--overwrite"]
    t = best_times(
        {"": lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)}, 2
    )
    report("second run of 'count --darks' on small files, s", t[""], most=3)
    for name, first, most in (("count --darks", command, 15), ("demo", [*command[:3], "demo"], 60)):
        start, cold = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(folder / name)}
        subprocess.run(first, cwd=folder, env=cold, check=True, capture_output=True)
        report(f"first run of '{name}', which compiles, s", time.perf_counter() - start, most=most)


_ASSEMBLY = """
import emccdproc as em
from emccdproc._kernels import accumulate, count_whole
model = em.EMGainModel(response=200, read_noise=10, bias=500)
for strategy in ("pc", "optimal"):
    em.count_photons(em.simulate_frames(0.1, model, 8, seed=1), model, strategy)
for kernel in (accumulate.add_four, count_whole.count_whole):
    print(kernel.inspect_asm(kernel.signatures[0]), "=====")
"""


def vector_instructions(folder):
    """Cached kernels cannot be inspected, so these are compiled afresh."""
    fresh = os.environ | {"NUMBA_CACHE_DIR": str(folder / "assembly")}
    done = subprocess.run(
        [sys.executable, "-c", _ASSEMBLY], env=fresh, check=True, capture_output=True, text=True
    )
    for name, text in zip(("float", "integer"), done.stdout.split("====="), strict=False):
        wide = re.findall(r"^.*(?:%[yz]mm\d|\bv\d+\.(?:4s|8h)).*$", text, re.MULTILINE)
        report(f"vector instructions in the {name} kernel", len(wide), least=10)
