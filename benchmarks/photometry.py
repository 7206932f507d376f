"""Light curves beside photutils and sep: precision, bias, speed and memory.

The peers are used well: with a mean sky, the true position of the target from their own centroid of
the comparison, the best of several radii, and a flux that is corrected by the true profile.
"""

import os
import subprocess
import sys
import time
import warnings

import numpy as np
import sep
from astropy.io import fits
from photutils.aperture import CircularAnnulus, CircularAperture, aperture_photometry
from photutils.centroids import centroid_com

import emccdproc as em
from tests import star_runs as sim

from .common import best_times, beyond_sampling, report
from .memory import write_cube

FWHM, RADII, ANNULUS = 4.0, (0.7, 1.0, 1.4, 1.8), (14, 24)
#: The target's electrons per frame, the sky, and the gain over the read noise.
SCENES = [(0.5, 0.02, 20), (5, 0.3, 5), (30, 0.02, 20), (30, 3, 5), (300, 0.3, 20), (3000, 3, 20)]
PLACES = np.array([(25.0, 26.0), (73.0, 27.0)])

_MILLION = """
import re, sys
import emccdproc as em
from tests.star_runs import camera
curve = em.light_curve([sys.argv[1]] * 100, camera(), (40, 60), comparisons=[(90, 70)])
print(len(curve), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def electrons(frame):
    return (frame.astype(np.float32) - sim.BIAS) / sim.RESPONSE


def with_sep(frames, places, radii):
    """The sums of each star in each radius, (frames, radii, stars)."""
    sums, (x, y), ones = [], places.T, np.ones(frames.shape[1:], np.float32)
    for frame in frames:
        image = electrons(frame)
        found = sep.winpos(image - image.mean(), x[-1:], y[-1:], FWHM / 2.355)
        x, y = x + found[0] - x[-1], y + found[1] - y[-1]
        light, area = (sep.sum_circann(a, x, y, *ANNULUS, subpix=1)[0] for a in (image, ones))
        sky = light / area
        sums.append(
            [sep.sum_circle(image, x, y, r, subpix=0)[0] - sky * np.pi * r**2 for r in radii]
        )
    return np.array(sums)


def with_photutils(frames, places, radii):
    sums = []
    for frame in frames:
        image, corner = electrons(frame), np.rint(places[-1]).astype(int) - 6
        box = image[corner[1] : corner[1] + 13, corner[0] : corner[0] + 13]
        places = places + centroid_com(box - image.mean()) + corner - places[-1]
        ring = CircularAnnulus(places, *ANNULUS)
        table = aperture_photometry(image, [ring, *(CircularAperture(places, r) for r in radii)])
        sky = table["aperture_sum_0"] / ring.area_overlap(image)
        sums.append(
            [table[f"aperture_sum_{n}"] - sky * np.pi * r**2 for n, r in enumerate(radii, 1)]
        )
    return np.array(sums)


def peer_residuals(measure, night, frames):
    """The target's errors in each frame, for the radius that does best."""
    radii = FWHM * np.array(RADII)
    alpha2 = night.fwhm[: len(frames), None] ** 2 / 4 / (2 ** (1 / 3) - 1)
    fluxes = measure(frames, PLACES, radii)[..., 0] / (1 - (1 + radii**2 / alpha2) ** -2)
    residuals = fluxes - night.flux(0)[: len(frames), None]
    return residuals[:, np.argmin(residuals.std(axis=0))]


def precision(n_frames=6000):
    for seed, (flux, sky, ratio) in enumerate(SCENES):
        stars = [(*PLACES[0], flux), (*PLACES[1], max(3000, 3 * flux))]
        night = sim.Night.rough(stars, n_frames, seed, shape=(54, 102), sky=sky)
        frames, truth, limit = night.frames(ratio, seed), night.flux(0), night.limit(0, ratio)
        curve = sim.measure(night, frames, sim.camera(ratio))
        residuals, error = curve["flux"].value - truth, curve["flux_err"].value
        ours, label = np.std(residuals / limit), f"{flux:g} e, sky {sky:g}, g/sigma {ratio}:"
        report(f"{label} scatter over the limit", ours, most=1.06)
        report(f"{label} scatter over error", np.std(residuals / error), least=0.95, most=1.05)
        bias, noise = (100 * s / truth.sum() for s in (residuals.sum(), np.sqrt(np.sum(error**2))))
        note = f"{bias:+.2f} +/- {noise:.2f}"
        report(f"{label} bias beyond 2 sigma, %", beyond_sampling(bias, noise), most=1, note=note)
        for name, measure, n in (("sep", with_sep, n_frames), ("photutils", with_photutils, 1000)):
            theirs = peer_residuals(measure, night, frames[:n])
            time_needed = np.var(theirs / limit[:n]) / np.var((residuals / limit)[:n])
            bias, noise = (
                100 * np.array([theirs.mean(), theirs.std() / np.sqrt(n)]) / truth[:n].mean()
            )
            note = f"its bias {bias:+.2f} +/- {noise:.2f} %"
            report(f"{label} observing time that {name} needs", time_needed, note=note)


def plain_sep_loop(frames, places):
    """The least that a user of sep must do: centre both stars and sum them, over a mean sky."""
    x, y = places.T
    for frame in frames:
        image = electrons(frame)
        image -= image.mean()
        x, y, _ = sep.winpos(image, x, y, FWHM / 2.355)
        sep.sum_circle(image, x, y, 1.8 * FWHM)


def speed_and_memory(folder, memory=True):
    places = np.array([(40.0, 60.0), (90.0, 70.0)])
    stars = [(*places[0], 30), (*places[1], 3000)]
    night = sim.Night.rough(stars, 1000, shape=(128, 128), dx=np.resize([0, 0.5, -0.4], 1000), dy=0)
    frames = night.frames()
    long_run = np.tile(frames, (20, 1, 1))
    calls = {
        "light_curve": (lambda: sim.measure(night, long_run, threads=2), len(long_run)),
        "sep": (lambda: plain_sep_loop(long_run[:2000], places), 2000),
        "photutils": (lambda: with_photutils(frames[:100], places, [1.8 * FWHM]), 100),
    }
    times = best_times({name: call for name, (call, _) in calls.items()}, 3)
    rates = {name: n_frames / times[name] for name, (_, n_frames) in calls.items()}
    for name, rate in rates.items():
        report(f"{name}: frames per second, two stars in 128x128", rate)
    report(
        "frames per second over sep's, on two cores", rates["light_curve"] / rates["sep"], least=3
    )
    if memory:
        write_cube(folder / "cube.fits", frames, 10)
        command = [sys.executable, "-W", "ignore", "-c", _MILLION, folder / "cube.fits"]
        rows, kilobytes = map(int, subprocess.check_output(command).split())
        report(
            f"peak memory for {rows} rows from 128x128 frames, MB", kilobytes * 1.024e-3, most=600
        )


def first_run(folder):
    night = sim.Night.rough([(*PLACES[0], 30), (*PLACES[1], 3000)], 1000, shape=(54, 102))
    fits.writeto(folder / "stars.fits", night.frames(), overwrite=True)
    sim.camera().write(folder / "camera.fits", overwrite=True)
    command = [sys.executable, "-m", "emccdproc", "photometry", "stars.fits", "-o", "curve.ecsv"]
    command += ["--model", "camera.fits", "--target", "25", "26", "--comparison", "73", "27"]
    start, cold = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(folder / "photometry")}
    subprocess.run(command, cwd=folder, env=cold, check=True, capture_output=True)
    report("first run of 'photometry', which compiles, s", time.perf_counter() - start, most=15)


def run(folder):
    with warnings.catch_warnings():
        # Frames that are repeated pile up at their highest value, and the faintest star is unseen.
        warnings.simplefilter("ignore", em.EMCCDWarning)
        precision()
        speed_and_memory(folder)
    first_run(folder)
