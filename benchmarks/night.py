"""A whole night: its time over the single commands', a second call, and ten times the frames."""

import contextlib
import io
import shutil
import time
from functools import partial

import numpy as np
from astropy.io import fits

import emccdproc as em
from emccdproc._cli import main
from emccdproc._simulation.scenes import star_field

from .common import CAMERA, best_times, report
from .windows import cost_of_command, report_growth

SHAPE = (128, 128)
FIELD = 0.1 + star_field(SHAPE, [(40, 50, 60), (90, 80, 500), (100, 30, 200)], 1.6)


def observe(folder, name, light, n_frames, n_files, hour):
    frames = em.simulate_frames(light, CAMERA, n_frames, shape=SHAPE, seed=hour).data
    for number, part in enumerate(np.split(frames, n_files)):
        seconds = number * len(part) * 0.02
        header = fits.Header({"OBJECT": name, "EXPTIME": 0.02, "KCT": 0.02, "EMGAIN": 200})
        header["DATE-OBS"] = f"2025-03-01T{hour:02}:{int(seconds // 60):02}:{seconds % 60:06.3f}"
        fits.writeto(folder / f"{name}_{number:04}.fits", part.squeeze(), header)


def commands(lines, output, *, fresh=True):
    """Run them in this process, so that the single commands are not charged for starting Python."""
    if fresh:
        shutil.rmtree(output, ignore_errors=True)
        output.mkdir()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        for line in lines:
            assert main(line.split()) == 0, line


def cost_of_night(folder, n_frames):
    """The CPU seconds and peak MB of a process that reduces a night with one run of stars."""
    (raw := folder / f"night{n_frames}").mkdir()
    observe(raw, "dark", 0.01, 1000, 1, 0)
    observe(raw, "flat", 40, 200, 1, 1)
    observe(raw, "one", FIELD, n_frames, 10, 2)
    return cost_of_command(f"night {raw} --targets {folder}/targets.csv", f"{raw}-out")


def run(folder):
    for label, n_frames, n_files in (("cubes", 2000, 2), ("a file per frame", 500, 500)):
        raw, out, targets = folder / f"raw{n_files}", folder / "out", folder / "targets.csv"
        raw.mkdir()
        observe(raw, "dark", 0.01, 1000, 1, 0)
        observe(raw, "flat", 40, 200, 1, 1)
        darks = f"--darks {raw}/dark_*"
        singles, stars = [f"flat {raw}/flat_* {darks} -o {out}/flat.fits"], "object,role,x,y\n"
        for hour, name in enumerate(("one", "two"), 2):
            observe(raw, name, FIELD, n_frames, n_files, hour)
            stars += f"{name},target,40,50\n{name},comparison,90,80\n"
            given = f"{raw}/{name}_* {darks} --flat {out}/flat.fits"
            singles += [
                f"count {given} --align stars -o {out}/{name}.fits",
                f"photometry {given} --target 40 50 --comparison 90 80 -o {out}/{name}.ecsv",
            ]
        targets.write_text(stars)
        plotted = [f"{line} --plot {out}/{number}.png" for number, line in enumerate(singles)]
        night = [f"night {raw} -o {out} --targets {targets}"]
        calls = {
            "bare": partial(commands, singles, out),
            "singles": partial(commands, plotted, out),
            "night": partial(commands, night, out),
            "again": partial(commands, night, out, fresh=False),
        }
        times = best_times(calls, 1, time.process_time)
        ratio = times["night"] / times["singles"]
        report(f"{label}: time over the commands' with --plot", ratio, most=1.2)
        report(f"{label}: the same without --plot", times["night"] / times["bare"], most=1.2)
        report(f"{label}: a second call over the first", times["again"] / times["night"])
    targets.write_text("object,role,x,y\none,target,40,50\none,comparison,90,80\n")
    short, long = (cost_of_night(folder, n_frames) for n_frames in (2000, 20_000))
    report("a night with 20,000 frames of 128x128: peak MB", long[1], most=500)
    report_growth("night", short, long)
